"""Long arrays that are the same for all runs, such as a reference at every sample. JAX works them out beforehand."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import numpy as np
from jax.extend import core

from jaxirl._base.identity import digest
from jaxirl._engine.graph import NUMPY, Area, Column, Graph, computed
from jaxirl._engine.values import Rows, Value

NAME = "jaxirl_table"
Found = TypeVar("Found")
_COMPILED: dict[tuple, Callable[..., list[np.ndarray]]] = {}


def tabulated(function: Callable[..., Found], *arguments: object) -> Found:
    """`function(*arguments)`, marked as too long to write out entry by entry. To JAX the mark means nothing."""

    def jaxirl_table(*given: object) -> Found:
        return function(*given)

    return jax.jit(jaxirl_table)(*arguments)


def is_shared(graph: Graph, values: Sequence[Value]) -> bool:
    """Whether they follow from the shared inputs by a little arithmetic."""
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
            if address.column.area is not Area.SHARED or address.moving is not None:
                return False
        elif graph.operations[node] not in (*NUMPY, "constant", "convert", "bitcast"):
            return False
        waiting += set(graph.operands[node]) - seen
        seen.update(graph.operands[node])
    return True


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

    def operand_values(self, graph: Graph, shared: Sequence[np.ndarray]) -> list[np.ndarray]:
        def numbers(column: Column) -> np.ndarray:
            return shared[cast(int, column.array)].reshape(-1, column.width)[:, column.place]

        @functools.cache
        def number(node: int) -> np.ndarray:
            if node in graph.addresses:
                return numbers(graph.addresses[node].column)[graph.addresses[node].first]
            if node in graph.constants:
                return graph.constants[node]
            return computed(graph.operations[node], graph.dtypes[node], *map(number, graph.operands[node]))

        def whole(value: Value) -> np.ndarray:
            if isinstance(value, Rows):
                found = np.transpose(
                    [numbers(x)[value.first :: value.step][: value.length] for x in value.columns.flat]
                )
            else:
                found = value.data if value.known else np.array([*map(number, value.data.flat)])
            return found.astype(value.dtype).reshape(value.shape)

        return [*map(whole, self.operands)]


def evaluate(tables: Sequence[Table], graph: Graph, shared: list[np.ndarray]) -> None:
    """Fill in their results."""
    for table in tables:
        found = table.function(*table.operand_values(graph, shared))
        shared[table.first : table.first + len(found)] = map(np.asarray, found)
