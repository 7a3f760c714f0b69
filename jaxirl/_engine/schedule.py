"""Drop what no result needs, and put the rest in order.

Each node is computed in the outermost block that it can be, depth first from the stores, which keeps few values alive
at once. Values pass between blocks through memory. A loop's state stays there too: it is loaded again at each use, and
stored as soon as the old value has been read for the last time.
"""

import collections
import dataclasses
from collections.abc import Iterator

from jaxirl._engine.graph import Address, Area, Block, Column, Graph, Store
from jaxirl._engine.operations import Op


@dataclasses.dataclass(eq=False)
class Routine:
    """A block in the order of its execution.

    Attributes:
        order: nodes to compute, stores to make and routines to run.
        exports: where it leaves the nodes that routines inside it need.
        imports: where it finds those of the routines round it.
        passes: about how often it runs in one run of the program.
    """

    block: Block
    passes: int
    order: list["int | Store | Routine"] = dataclasses.field(default_factory=list)
    computed: set[int] = dataclasses.field(default_factory=set)
    exports: dict[int, Address] = dataclasses.field(default_factory=dict)
    imports: dict[int, Address] = dataclasses.field(default_factory=dict)

    def all(self) -> Iterator["Routine"]:
        yield self
        for item in self.order:
            if isinstance(item, Routine):
                yield from item.all()


# Guesses of how often a loop with no length repeats, and of how often a branch is taken in a whole run.
_USUAL_REPEATS = 4
_USUAL_BRANCHINGS = 8


class Schedule:
    """The routines of a graph, from `main` inwards.

    Attributes:
        reloaded: the nodes that are not computed but read from memory wherever they are used.
        read: the columns that anything needs.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.reloaded = {n: x for n, x in graph.addresses.items() if x.column.area is Area.SCRATCH and x.moving is None}
        self._live: set[Store | Block] = set()
        self._needed: set[int] = set()
        self.read: dict[Column, None] = {}
        self._mark()
        self._open: list[Routine] = []
        self.main = self._routine(graph.root, 1)

    def _mark(self) -> None:
        graph = self.graph
        stores = [x for x in _stores(graph.root) if x.address.column.area is Area.RESULT]
        read = self.read
        while stores:
            store = stores.pop()
            self._live.add(store)
            waiting = _needed_by(store)
            block: Block | None = store.block
            while block is not None and block not in self._live:
                self._live.add(block)
                waiting += block.flags
                block = block.parent
            while waiting:
                if (node := waiting.pop()) not in self._needed:
                    self._needed.add(node)
                    waiting += graph.operands[node]
                    if (address := graph.addresses.get(node)) and address.column not in read:
                        read[address.column] = None
                        stores += address.column.stores

    def _routine(self, block: Block, passes: int) -> Routine:
        routine = Routine(block, passes)
        self._open.append(routine)
        for step in block.steps:
            self._step(step, routine)
        self._update(routine)
        for commit in block.commits:
            routine.order += [self._inner(commit, routine)] if commit in self._live else []
        return self._open.pop()

    def _inner(self, block: Block, outer: Routine) -> Routine:
        if block.is_loop:
            return self._routine(block, outer.passes * (_USUAL_REPEATS if block.length is None else block.length))
        return self._routine(block, min(outer.passes, _USUAL_BRANCHINGS))

    def _step(self, step: Store | Block, routine: Routine) -> None:
        if step not in self._live:
            return
        if isinstance(step, Store):
            self._require(_needed_by(step))
            routine.order.append(step)
            return
        self._require([] if step.is_loop else step.flags)
        routine.order.append(self._inner(step, routine))

    def _update(self, routine: Routine) -> None:
        graph = self.graph
        first = len(routine.order)
        updates = []
        for store in sorted((x for x in routine.block.updates if x in self._live), key=lambda store: store.value):
            value = store.value
            if value in self.reloaded:  # It may be another part of the state, which must be read before it changes.
                value = graph.apply(Op.COPY, graph.dtypes[value], value)
            self._require([value])
            updates.append(dataclasses.replace(store, value=value))
        for commit in routine.block.commits:
            self._require(commit.flags if commit in self._live else [])
        tail = routine.order[first:]
        last: dict[object, int] = {}
        for place, node in enumerate(tail):
            assert isinstance(node, int)
            last[node] = place
            last.update((self.reloaded[x].column, place) for x in graph.operands[node] if x in self.reloaded)
        due = collections.defaultdict(list)
        for store in updates:
            due[max(last.get(store.value, -1), last.get(store.address.column, -1))].append(store)
        routine.order[first:] = due[-1] + [item for place, node in enumerate(tail) for item in (node, *due[place])]

    def _place_of(self, node: int, user: Routine) -> Routine:
        """Out of every loop that it does not change in, but into a branch that alone has needed it so far."""
        graph = self.graph
        depth = graph.homes[node].depth
        if node not in graph.addresses:
            while depth < user.block.depth and not self._open[depth + 1].block.is_loop:
                depth += 1
        return self._open[depth]

    def _require(self, nodes: list[int]) -> None:
        """Make them available in the innermost open routine."""
        graph = self.graph
        waiting = [(node, self._open[-1], False) for node in reversed(nodes)]
        while waiting:
            node, user, is_ready = waiting.pop()
            if is_ready:
                user.order.append(node)
                user.computed.add(node)
            elif node in graph.constants or node in self.reloaded or node in user.computed or node in user.imports:
                continue
            elif tile := graph.tiles.get(node):
                alike = [x for x in tile if x in self._needed and graph.homes[x] is graph.homes[node]]
                tile.clear()  # All its nodes share the list, so this is done once.
                waiting += [(node, user, False), *((x, self._place_of(x, user), False) for x in reversed(alike))]
            elif graph.operations[node] is not Op.COUNTER:
                owner = next((x for x in self._open[: user.block.depth] if node in x.computed), None)
                if owner is None:
                    owner = self._place_of(node, user)
                    waiting.append((node, owner, True))
                    waiting += [(operand, owner, False) for operand in reversed(graph.operands[node])]
                if owner is not user:
                    user.imports[node] = owner.exports.setdefault(node, Address(Column(graph.dtypes[node])))


def _needed_by(store: Store) -> list[int]:
    return [store.value] if store.address.moving is None else [store.value, store.address.moving]


def _stores(block: Block) -> Iterator[Store]:
    for step in block.steps:
        yield from [step] if isinstance(step, Store) else _stores(step)
