"""The arrays of a jaxpr while it is read into a graph, and arithmetic on them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jaxirl._engine.graph import BOOL, INDEX, Address, Area, Column, Graph
from jaxirl._engine.operations import FOLDABLE, Op, computed

# An array with more entries than this is searched for repeats before it is worked through.
_WORTH_SORTING = 48
# A longer sum is split in two, so that a core need not wait for each addition before the next.
_LONG_SUM = 8
# In columns. Two numbers for each of them fit in a processor's registers.
_STRIP = 5


@dataclasses.dataclass(eq=False)
class Entries:
    """An array of nodes or, if it is `known`, of the numbers themselves."""

    data: np.ndarray
    dtype: np.dtype
    known: bool = False

    @classmethod
    def of(cls, value: ArrayLike, dtype: np.dtype | None = None) -> Self:
        array = np.asarray(value, dtype)
        return cls(array, array.dtype, True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def rearranged(self, how: Callable[[np.ndarray], ArrayLike]) -> "Entries":
        return Entries(np.asarray(how(self.data)), self.dtype, self.known)


@dataclasses.dataclass(eq=False)
class Rows:
    """An array whose first axis lies in memory, with a `Column` for each entry of a row."""

    columns: np.ndarray
    dtype: np.dtype
    length: int
    first: int = 0
    step: int = 1

    @classmethod
    def new(cls, shape: Sequence[int], dtype: np.dtype, area: Area = Area.SCRATCH, array: object = None) -> Self:
        width = math.prod(shape[1:])
        array = object() if array is None else array
        columns = np.array([Column(dtype, shape[0], area, array, place, width) for place in range(width)], object)
        return cls(columns.reshape(shape[1:]), dtype, shape[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.length, *self.columns.shape

    def addresses(self, row: int = 0, index: int | None = None) -> list[Address]:
        return [Address(column, self.first + self.step * row, index, self.step) for column in self.columns.flat]


Value = Entries | Rows
Operand = Entries | float


def as_entries(nodes: ArrayLike, shape: Sequence[int], dtype: np.dtype) -> Entries:
    return Entries(np.array(nodes, np.int64).reshape(shape), dtype)


class Algebra:
    """Operations on whole arrays, each of which adds nodes to a graph."""

    def __init__(self) -> None:
        self.graph = Graph()

    def nodes(self, value: Entries) -> np.ndarray:
        if not value.known:
            return value.data
        flat = value.data.reshape(-1)
        if len(flat) <= _WORTH_SORTING:
            return as_entries([self.graph.constant(each) for each in flat], value.shape, value.dtype).data
        _, first, where = np.unique(flat.view(f"u{flat.itemsize}"), return_index=True, return_inverse=True)
        return np.array([self.graph.constant(each) for each in flat[first]])[where].reshape(value.shape)

    def flat(self, value: Entries) -> list[int]:
        return self.nodes(value).reshape(-1).tolist()

    def row(self, rows: Rows, row: int = 0, index: int | None = None) -> Entries:
        return as_entries([*map(self.graph.load, rows.addresses(row, index))], rows.shape[1:], rows.dtype)

    def put_row(self, rows: Rows, value: Entries, row: int = 0, index: int | None = None) -> None:
        for address, node in zip(rows.addresses(row, index), self.flat(value), strict=True):
            self.graph.store(address, node)

    def entries(self, value: Value) -> Entries:
        if isinstance(value, Entries):
            return value
        loads = [self.graph.load(address) for row in range(value.length) for address in value.addresses(row)]
        return as_entries(loads, value.shape, value.dtype)

    def together(self, how: Callable[..., ArrayLike], *values: Entries) -> Entries:
        """Several arrays of one type rearranged into one."""
        known = all(value.known for value in values)
        parts = [value.data if known else self.nodes(value) for value in values]
        return Entries(np.asarray(how(*parts)), values[0].dtype, known)

    def apply(self, operation: Op, *operands: Operand, dtype: np.dtype | None = None) -> Entries:
        """Entry by entry, with broadcasting. A plain number takes the type of the last array."""
        like = [each for each in operands if isinstance(each, Entries)][-1].dtype
        values = [each if isinstance(each, Entries) else Entries.of(each, like) for each in operands]
        dtype = dtype or (BOOL if operation.rule.compares else like)
        if all(each.known for each in values) and operation in FOLDABLE:
            return Entries.of(computed(operation, dtype, *(each.data for each in values)), dtype)
        arrays = [self.nodes(each) for each in values]
        if any(each.shape != arrays[0].shape for each in arrays):
            arrays = list(np.broadcast_arrays(*arrays))
        shape = arrays[0].shape
        arrays = [each.reshape(-1) for each in arrays]
        one = functools.partial(self.graph.apply, operation, dtype)
        if len(arrays[0]) <= _WORTH_SORTING:
            return as_entries([*map(one, *(each.tolist() for each in arrays))], shape, dtype)
        # Three nodes fit in one whole number, since a graph has fewer than 2²¹.
        keys = functools.reduce(lambda key, each: key << 21 | each, arrays)
        _, first, where = np.unique(keys, return_index=True, return_inverse=True)
        # Results are stored in the order of their making. In strips, what all rows share stays in registers.
        order = np.lexsort([first, first % shape[-1] // _STRIP])
        result = np.empty_like(first)
        result[order] = [*map(one, *(each[first[order]].tolist() for each in arrays))]
        return Entries(result[where].reshape(shape), dtype)

    def converted(self, value: Entries, dtype: np.dtype) -> Entries:
        if dtype == value.dtype:
            return value
        return self.apply(Op.NE, value, 0) if dtype == BOOL else self.apply(Op.CONVERT, value, dtype=dtype)

    def extreme(self, a: Entries, b: Entries, largest: bool) -> Entries:
        """The larger or the smaller, and NaN if either is."""
        if a.dtype == BOOL:
            return self.apply(Op.OR if largest else Op.AND, a, b)
        if b.known:
            a, b = b, a
        # Processors have one instruction for this choice, which gives b if either is NaN.
        extreme = self.apply(Op.SELECT, self.apply(Op.LT, b, a) if largest else self.apply(Op.LT, a, b), a, b)
        return self.apply(Op.SELECT, self.apply(Op.NE, a, a), a, extreme) if a.dtype.kind == "f" else extreme

    def clamped(self, index: Entries, last: int) -> Entries:
        index = self.extreme(index, Entries.of(0, index.dtype), True)
        last = min(last, np.iinfo(index.dtype).max)
        return self.converted(self.extreme(index, Entries.of(last, index.dtype), False), INDEX)

    def total(self, terms: list[int], dtype: np.dtype) -> int:
        add = functools.partial(self.graph.apply, Op.ADD, dtype)
        if len(terms) > _LONG_SUM:
            return add(functools.reduce(add, terms[::2]), functools.reduce(add, terms[1::2]))
        return functools.reduce(add, terms) if terms else self.zero(dtype)

    def zero(self, dtype: np.dtype) -> int:
        return self.graph.constant(dtype.type(0))
