"""A jaxpr as a flat graph, and the choice of which of its values a CPU should store."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from jaxirl._batching.unroll import ELEMENTWISE

CALLS = {"jit", "closed_call", "custom_jvp_call", "remat2", "checkpoint"}
_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "slice"}
_CHEAP = {"add", "add_any", "sub", "mul", "neg", "select_n", "broadcast_in_dim", "convert_element_type"}
# Extra operations that cost less than a store and a load. A matrix falls out of the cache, so it is worth more.
_SPARE_FOR_A_VECTOR, _SPARE_FOR_A_MATRIX = 3, 16


@dataclasses.dataclass(eq=False)
class Node:
    """An equation on other nodes, one result of an equation that has several, or a given `value`.

    Attributes:
        varies: whether it differs between runs. An equation with several results has a flag for each.
    """

    shape: tuple[int, ...]
    varies: Any
    equation: Any = None
    operands: tuple["Node", ...] = ()
    result: int | None = None
    value: Any = None

    @property
    def name(self) -> str:
        return "" if self.equation is None else self.equation.primitive.name


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Those that a CPU may run, at every depth."""
    for equation in jaxpr.eqns:
        yield equation
        inner = list(core.jaxprs_in_params(equation.params))
        platforms = equation.params.get("branches_platforms") or ()
        for body in [inner[i] for i, names in enumerate(platforms) if "cpu" in (names or ())] or inner:
            yield from equations(body)


def scan_sizes(equation: Any) -> tuple[int, int]:
    """How many constants and carries a scan has, told from shapes because its parameters change between releases."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(variable.aval.ndim == aval.ndim for variable, aval in zip(outer, inner, strict=True))

    carries = unstacked(equation.outvars, body.out_avals)
    return unstacked(equation.invars, body.in_avals) - carries, carries


def branches_together(equation: Any, index_varies: bool) -> bool:
    """Whether this is a `cond` in which every run takes the same branch."""
    return equation.primitive.name == "cond" and not index_varies and not equation.params.get("branches_platforms")


def _for_every_platform(equation: Any) -> Any:
    """The branch of a choice by platform that CPUs and GPUs share, if any. `jnp.diag` makes such a choice."""
    platforms = equation.params.get("branches_platforms") or ()
    if None not in platforms or any({"cpu", "cuda", "rocm"} & set(names or ()) for names in platforms):
        return None
    return equation.params["branches"][platforms.index(None)]


def _varying(equation: Any, flags: list[bool]) -> list[bool]:
    """Which results differ between runs. A loop counter must not seem to, or every branch on it would be run."""

    def through(body: Any, flags: list[bool]) -> list[bool]:
        return [node.varies for node in Graph().add(body, [Node((), flag) for flag in flags])]

    if any(flags) and equation.primitive.name == "scan":
        constants, carries = scan_sizes(equation)
        while True:
            results, before = through(equation.params["jaxpr"], flags), flags[constants : constants + carries]
            after = [a or b for a, b in zip(before, results, strict=False)]
            if after == before:
                return after + results[carries:]
            flags = flags[:constants] + after + flags[constants + carries :]
    if any(flags) and branches_together(equation, flags[0]):
        return [*map(any, zip(*(through(branch, flags[1:]) for branch in equation.params["branches"]), strict=True))]
    return [any(flags)] * len(equation.outvars)


class Graph:
    """Nodes in the order of computing, with calls inlined and equal equations merged."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._seen: dict[Any, Any] = {}

    def add(self, body: Any, inputs: Sequence[Node]) -> list[Node]:
        """Add a jaxpr, open or closed, and return its outputs."""
        jaxpr, constants = getattr(body, "jaxpr", body), getattr(body, "consts", ())
        nodes = {v: Node(v.aval.shape, False, value=x) for v, x in zip(jaxpr.constvars, constants, strict=True)}
        nodes.update(zip(jaxpr.invars, inputs, strict=True))

        def read(variable: Any) -> Node:
            if not isinstance(variable, core.Literal):
                return nodes[variable]
            literal = Node(np.shape(variable.val), False, value=variable.val)
            return self._seen.setdefault((np.asarray(variable.val).tobytes(), variable.aval), literal)

        for equation in jaxpr.eqns:
            results = self._equation(equation, tuple(map(read, equation.invars)))
            nodes.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _equation(self, equation: Any, operands: tuple[Node, ...]) -> list[Node]:
        if equation.primitive.name in CALLS:
            return self.add(equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands)
        if (branch := _for_every_platform(equation)) is not None:
            return self.add(branch, operands[1:])
        key = (equation.primitive, *operands, *equation.params.items())
        if key not in self._seen:
            shapes, flags = [v.aval.shape for v in equation.outvars], _varying(equation, [x.varies for x in operands])
            if equation.primitive.multiple_results:
                whole = Node((), flags, equation, operands)
                self._seen[key] = [Node(shapes[i], flags[i], None, (whole,), i) for i in range(len(shapes))]
                self.nodes.append(whole)
            else:
                self._seen[key] = [Node(shapes[0], flags[0], equation, operands)]
            self.nodes += self._seen[key]
        return self._seen[key]

    def invariants(self, outputs: Sequence[Node], changing: Sequence[Node]) -> list[Node]:
        """The values that a loop needs but that do not depend on what changes in it, and so can be computed before."""
        moving, needed, found = set(changing), set(outputs), []
        for node in self.nodes:
            if any(operand in moving for operand in node.operands):
                moving.add(node)
        for node in reversed(self.nodes):
            if node in needed and (node in moving or node.name in _VIEWS):
                needed.update(node.operands)
            elif node in needed:
                found.append(node)
        return found[::-1]

    def without(self, given: Collection[Node]) -> "Graph":
        graph = Graph()
        graph.nodes = [node for node in self.nodes if node not in given]
        return graph

    def loops(self, outputs: Sequence[Node]) -> dict[Node, list[Node]]:
        """Each node to store, with the elementwise nodes to compute on the way to it, all in order.

        XLA writes a loop for every value that two others need. A cheap one is better computed in both.
        """
        shared = self._loops(outputs, set())
        needed_by: dict[Node, int] = {}
        for stored, members in shared.items():
            for operand in {operand for node in (*members, stored) for operand in node.operands}:
                needed_by[operand] = needed_by.get(operand, 0) + 1
        repeated: set[Node] = set()
        cost: dict[Node, int] = {}
        for stored, members in shared.items():
            group = (*members, stored)
            if stored.varies is not True or stored in outputs or any(node.name not in _CHEAP for node in group):
                continue
            cost[stored] = sum(node.name != "broadcast_in_dim" for node in group)
            cost[stored] += sum(cost[x] for x in {x for node in group for x in node.operands} & repeated)
            spare = _SPARE_FOR_A_MATRIX if sum(size > 1 for size in stored.shape) > 1 else _SPARE_FOR_A_VECTOR
            if cost[stored] * (needed_by[stored] - 1) <= spare:
                repeated.add(stored)
        return self._loops(outputs, repeated.union(*(shared[stored] for stored in repeated)))

    def _loops(self, outputs: Sequence[Node], repeated: set[Node]) -> dict[Node, list[Node]]:
        loops: dict[Node, list[Node]] = {}
        wanted: dict[Node, set[Node]] = {node: {node} for node in outputs}
        for node in reversed(self.nodes):
            if node not in wanted:
                continue
            fusible = node.varies is True and (node.name in ELEMENTWISE or node.name == "broadcast_in_dim")
            if node in wanted[node] or not fusible or (len(wanted[node]) > 1 and node not in repeated):
                wanted[node], loops[node] = {node}, []
            for stored in wanted[node] - {node}:
                loops[stored].append(node)
            for operand in node.operands:
                wanted.setdefault(operand, set()).update(wanted[node])
        return {stored: members[::-1] for stored, members in reversed(loops.items())}
