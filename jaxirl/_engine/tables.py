"""Long arrays that are the same for all runs, such as a reference at every sample. JAX works them out beforehand."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import numpy as np
from jax.extend import core

from jaxirl._base.identity import digest
from jaxirl._engine.graph import Area, Column, Graph
from jaxirl._engine.operations import FOLDABLE, Op, computed
from jaxirl._engine.values import Rows, Value

NAME = "jaxirl_table"
Found = TypeVar("Found")
_COMPILED: dict[tuple, Callable[..., list[np.ndarray]]] = {}


def tabulated(function: Callable[..., Found], *arguments: object) -> Found:
    """`function(*arguments)`, marked as too long to write out entry by entry. To JAX the mark means nothing."""

    def jaxirl_table(*given: object) -> Found:
        return function(*given)

    return jax.jit(jaxirl_table)(*arguments)


def is_shared(graph: Graph, values: Sequence[Value], counter: int | None = None) -> bool:
    """Whether they follow from the shared inputs, perhaps at the row of a loop's counter, by a little arithmetic."""
    waiting = []
    for value in values:
        if isinstance(value, Rows):
            if any(column.area is not Area.SHARED for column in value.columns.flat):
                return False
        elif not value.known:
            waiting += value.data.reshape(-1).tolist()
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        if address := graph.addresses.get(node):
            if address.column.area is not Area.SHARED or address.moving not in (None, counter):
                return False
            continue
        if graph.operations[node] not in (*FOLDABLE, Op.CONSTANT):
            return False
        waiting += set(graph.operands[node]) - seen
        seen.update(graph.operands[node])
    return True


class _Numbers:
    """The value of nodes that are shared. One that moves with a loop has a value for each of its `passes`."""

    def __init__(self, graph: Graph, shared: Sequence[np.ndarray], passes: int = 0) -> None:
        self._graph = graph
        self._shared = shared
        self._passes = np.arange(passes)
        self.of_node = functools.cache(self._of_node)

    def _of_column(self, column: Column) -> np.ndarray:
        return self._shared[cast(int, column.array)].reshape(-1, column.width)[:, column.place]

    def _of_node(self, node: int) -> np.ndarray:
        graph = self._graph
        if node in graph.addresses:
            column, first, moving, step = graph.addresses[node]
            return self._of_column(column)[first if moving is None else first + step * self._passes]
        if node in graph.constants:
            return graph.constants[node]
        return computed(graph.operations[node], graph.dtypes[node], *map(self.of_node, graph.operands[node]))

    def of_value(self, value: Value) -> np.ndarray:
        if isinstance(value, Rows):
            columns = [self._of_column(each)[value.first :: value.step] for each in value.columns.flat]
            entries = np.transpose([each[: value.length] for each in columns])
        else:
            entries = value.data if value.known else np.array([*map(self.of_node, value.data.flat)])
        return entries.astype(value.dtype).reshape(value.shape)


@dataclasses.dataclass
class Waves:
    """The sines or cosines of some nodes in each pass of a loop. They are the shared array of the number `first`."""

    function: np.ufunc
    nodes: list[int]
    passes: int
    first: int

    def results(self, graph: Graph, shared: Sequence[np.ndarray]) -> list[np.ndarray]:
        numbers = _Numbers(graph, shared, self.passes)
        with np.errstate(invalid="ignore"):
            return [self.function(np.stack([np.broadcast_to(numbers.of_node(x), self.passes) for x in self.nodes], 1))]


@dataclasses.dataclass
class Table:
    """A marked call. Its results are the shared arrays from the number `first` on."""

    body: core.ClosedJaxpr
    operands: list[Value]
    first: int

    @functools.cached_property
    def function(self) -> Callable[..., list[np.ndarray]]:
        """Several programs of one scenario have the same tables, which are compiled once."""
        plain = core.jaxpr_as_fun(self.body)
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in self.operands]
        return _COMPILED.setdefault((digest(plain, *shapes), *shapes), jax.jit(plain))

    def results(self, graph: Graph, shared: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self.function(*map(_Numbers(graph, shared).of_value, self.operands))


def evaluate(tables: Sequence[Table | Waves], graph: Graph, shared: list[np.ndarray]) -> None:
    """Fill in their results."""
    for table in tables:
        results = table.results(graph, shared)
        shared[table.first : table.first + len(results)] = map(np.asarray, results)
