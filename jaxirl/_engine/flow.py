"""Loops and branches. Each run takes its own way, and a block is skipped only if no run in the lanes needs it."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxirl._engine.graph import Address, Area, Block, Column
from jaxirl._engine.operations import Op
from jaxirl._engine.values import Algebra, Entries, Rows, Value, as_entries

Body = Callable[[list[Value], list[Entries]], tuple[Sequence[Value], Sequence[Value]]]
# So much of a loop's state, if one rare branch is all that changes it, is not rewritten in the other passes.
_WORTH_A_BRANCH = 32


class Flow(Algebra):
    """The algebra, with memory and control flow.

    Attributes:
        shared: the shape and type of each array that all runs are given, and the array itself if it is known.
        replaceable: the arrays whose next update may be made in place.
    """

    def __init__(self) -> None:
        super().__init__()
        self.shared: list[tuple[tuple[int, ...], np.dtype, np.ndarray | None]] = []
        self.replaceable: set[Rows] = set()
        self._branch_results: set[Column] = set()

    def shared_rows(self, shape: tuple[int, ...], dtype: np.dtype, known: np.ndarray | None = None) -> Rows:
        self.shared.append((shape, dtype, known))
        return Rows.new(shape, dtype, Area.SHARED, len(self.shared) - 1)

    @contextlib.contextmanager
    def _within(self, block: Block, into: list | None = None) -> Iterator[Block]:
        outer = self.graph.block
        self.graph.block = block
        yield block
        self.graph.block = outer
        (outer.steps if into is None else into).append(block)

    def copy(self, value: Value, target: Rows) -> Rows:
        if isinstance(value, Entries) and (value.shape[0] < 2 or np.any(value.data != value.data[0])):
            for row, values in enumerate(value.data):
                self.put_row(target, Entries(np.asarray(values), value.dtype, value.known), row)
        elif target.length:
            with self._within(Block(self.graph.block, target.length)):
                counter = self.graph.counter()
                each = self.row(value, 0, counter) if isinstance(value, Rows) else value.rearranged(lambda x: x[0])
                self.put_row(target, each, 0, counter)
        return target

    def _rows(self, value: Value) -> Rows:
        if isinstance(value, Rows):
            return value
        if value.known:
            return self.shared_rows(value.shape, value.dtype, value.data)
        return self.copy(value, Rows.new(value.shape, value.dtype))

    def _held(self, value: Value) -> Rows:
        """In memory, as one row."""
        rows = Rows.new((1, *value.shape), value.dtype)
        self.put_row(rows, self.entries(value))
        return rows

    def _update(self, held: Sequence[Rows], values: Sequence[Value]) -> None:
        """End a pass of a loop with its next state."""
        graph = self.graph
        block = graph.block
        changes = [
            (address, graph.load(address), node)
            for rows, value in zip(held, values, strict=True)
            for address, node in zip(rows.addresses(), self.flat(self.entries(value)), strict=True)
        ]
        by_flag = collections.defaultdict(list)
        for address, old, new in changes:
            if new != old:
                by_flag[self._sole_flag(old, new)].append((address, new))
        for flag, stores in by_flag.items():
            if flag is None or len(stores) < _WORTH_A_BRANCH:
                for address, new in stores:
                    graph.store(address, new, block.updates)
                continue
            with self._within(Block(block, flags=[flag]), block.commits):
                for address, new in stores:
                    # Loads of this block's own, so that the choice is made here and not in every pass.
                    taken = graph.operands[new][1]
                    if taken not in graph.constants:
                        taken = graph.load(graph.addresses[taken])
                    graph.store(address, graph.apply(Op.SELECT, address.column.dtype, flag, taken, graph.load(address)))

    def _sole_flag(self, old: int, new: int) -> int | None:
        """That of the branch whose result alone replaces the old value."""
        graph = self.graph
        if graph.operations[new] is not Op.SELECT:
            return None
        flag, taken, otherwise = graph.operands[new]
        is_result = taken in graph.addresses and graph.addresses[taken].column in self._branch_results
        is_result |= taken in graph.constants
        # The flag of a branch is computed, and so is not itself state that has been replaced by then.
        return flag if is_result and otherwise == old and graph.operations[flag] is Op.EQ else None

    def scan(
        self,
        body: Body,
        carry: Sequence[Value],
        xs: Sequence[Value],
        length: int,
        reverse: bool = False,
        in_place: Sequence[int] = (),
    ) -> tuple[list[Value], list[Value]]:
        """`in_place` numbers the parts of the carry that the body only replaces rows of."""
        sources = [*map(self._rows, xs)]
        held = [
            self.copy(value, Rows.new(value.shape, value.dtype)) if number in in_place else self._held(value)
            for number, value in enumerate(carry)
        ]
        self.replaceable.update(held[number] for number in in_place)
        moving = [number for number in range(len(held)) if number not in in_place]

        def state() -> list[Value]:
            return [rows if number in in_place else self.row(rows) for number, rows in enumerate(held)]

        with self._within(Block(self.graph.block, length, reverse)) as block:
            counter = self.graph.counter()
            after, ys = body(state(), [self.row(rows, 0, counter) for rows in sources])
            stacked = [Rows.new((length, *y.shape), y.dtype, array=block) for y in ys]
            for rows, y in zip(stacked, ys, strict=True):
                self.put_row(rows, self.entries(y), 0, counter)
            self._update([held[number] for number in moving], [after[number] for number in moving])
            last = {number: self.flat(self.entries(after[number])) for number in moving}
        self.replaceable.difference_update(held)
        final = state()
        for number in moving if length else ():
            # What every pass sets to the same value need not be stored at all, unless the next pass reads it.
            pairs = zip(self.flat(self.entries(final[number])), last[number], strict=True)
            nodes = [new if self.graph.homes[new].depth < block.depth else loaded for loaded, new in pairs]
            final[number] = as_entries(nodes, final[number].shape, final[number].dtype)
        return final, list(stacked)

    def repeat(
        self,
        test: Callable[[Sequence[Value]], Entries],
        body: Callable[[Sequence[Value]], Sequence[Value]],
        carry: Sequence[Value],
    ) -> list[Entries]:
        """A loop that goes on until its last run is done, and leaves the others as they ended."""
        held = [*map(self._held, (test(carry), *carry))]
        with self._within(Block(self.graph.block, repeats=True)) as block:
            going, *old = (self.row(rows) for rows in held)
            block.flags = self.flat(going)
            new = []
            for before, after in zip(old, body(old), strict=True):
                # Under an inner vmap the test has that batch's axes, which lead in every part of the carry.
                flags = Entries(
                    going.data.reshape(going.shape + (1,) * (len(before.shape) - len(going.shape))), going.dtype
                )
                new.append(self.apply(Op.SELECT, flags, self.entries(after), before))
            self._update(held, [test(new), *new])
        return [self.row(rows) for rows in held[1:]]

    def branch(self, flag: Entries, body: Callable[[], Sequence[Value]]) -> list[Entries]:
        """What the body gives, which means something only in the runs that have the flag set."""
        graph = self.graph
        first_new = len(graph.operations)
        columns: dict[int, Column] = {}
        with self._within(Block(graph.block, flags=self.flat(flag))):
            results = [self.entries(each) for each in body()]
            for node in (node for each in results if not each.known for node in self.flat(each)):
                if node >= first_new and node not in graph.constants and node not in columns:
                    columns[node] = Column(graph.dtypes[node])
                    graph.store(Address(columns[node]), node)
        self._branch_results.update(columns.values())
        loads = {node: graph.load(Address(column)) for node, column in columns.items()}
        return [
            x if x.known else as_entries([loads.get(n, n) for n in self.flat(x)], x.shape, x.dtype) for x in results
        ]
