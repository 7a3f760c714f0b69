"""The operations that read and write at indices, which may be known or differ between runs."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from jaxirl._base.types import Plain
from jaxirl._engine.graph import INDEX, Address
from jaxirl._engine.operations import Op
from jaxirl._engine.values import Algebra, Entries, Rows, Value, as_entries


def _flat_index(algebra: Algebra, indices: Sequence[Entries], shape: Sequence[int]) -> Entries:
    flat = Entries.of(0, INDEX)
    for index, size in zip(indices, shape, strict=True):
        flat = algebra.apply(Op.ADD, algebra.apply(Op.PRODUCT, flat, size), index)
    return flat


def _in_one_column(algebra: Algebra, x: Entries) -> Rows:
    """With one more row, for what is written out of bounds."""
    rows = Rows.new([x.data.size + 1], x.dtype)
    for row, node in enumerate(algebra.flat(x)):
        algebra.graph.store(Address(rows.columns.item(), row), node)
    return rows


def _take(algebra: Algebra, x: Value, indices: list[Entries], shape: tuple[int, ...]) -> Entries:
    """`indices` has an array for each axis of x, within its bounds."""
    indices = [each.rearranged(lambda array: np.broadcast_to(array, shape)) for each in indices]
    if isinstance(x, Rows) and all(each.known for each in indices[1:]):
        rows = x
        columns = np.broadcast_to(x.columns[tuple(each.data for each in indices[1:])], shape)
        index = indices[0]
    elif all(each.known for each in indices):
        return algebra.entries(x).rearranged(
            lambda array: np.broadcast_to(array[tuple(i.data for i in indices)], shape)
        )
    else:
        rows = _in_one_column(algebra, algebra.entries(x))
        columns = np.broadcast_to(rows.columns, shape)
        index = _flat_index(algebra, indices, x.shape)
    pairs = zip(columns.flat, algebra.flat(index), strict=True)
    return as_entries([algebra.graph.load(Address(c, rows.first, i, rows.step)) for c, i in pairs], shape, x.dtype)


def _put(algebra: Algebra, x: Entries, flat: Entries, updates: Entries, operation: Op | None) -> Entries:
    """Each update in turn replaces an entry, or is joined to it by `operation`. An index past the end drops it."""
    graph = algebra.graph
    flat = flat.rearranged(lambda array: np.broadcast_to(array, updates.shape))
    if flat.known:
        nodes = [*algebra.flat(x), algebra.zero(x.dtype)]
        for place, new in zip(flat.data.flat, algebra.flat(updates), strict=True):
            nodes[place] = graph.apply(operation, x.dtype, nodes[place], new) if operation else new
        return as_entries(nodes[:-1], x.shape, x.dtype)
    column = _in_one_column(algebra, x).columns.item()
    for index, new in zip(algebra.flat(flat), algebra.flat(updates), strict=True):
        address = Address(column, 0, index)
        graph.store(address, graph.apply(operation, x.dtype, graph.load(address), new) if operation else new)
    return as_entries([graph.load(Address(column, row)) for row in range(x.data.size)], x.shape, x.dtype)


def _window(algebra: Algebra, whole: Sequence[int], part: Sequence[int], starts: Sequence[Entries]) -> list[Entries]:
    """The indices of a part, which is moved so that it lies within the whole."""
    places = []
    for size, length, start, offsets in zip(whole, part, starts, np.indices(part, INDEX, sparse=True), strict=True):
        first = Entries.of(0, INDEX) if size == length else algebra.clamped(start, size - length)
        places.append(algebra.apply(Op.ADD, first, Entries.of(offsets)))
    return places


def _dynamic_slice(algebra: Algebra, parameters: Plain, x: Value, *starts: Entries) -> Entries:
    shape = tuple(parameters["slice_sizes"])
    return _take(algebra, x, _window(algebra, x.shape, shape, starts), shape)


def _dynamic_update_slice(algebra: Algebra, _: Plain, x: Value, part: Value, *starts: Entries) -> Entries:
    flat = _flat_index(algebra, _window(algebra, x.shape, part.shape, starts), x.shape)
    return _put(algebra, algebra.entries(x), flat, algebra.entries(part), None)


def update_in_place(algebra: Algebra, rows: Rows, part: Entries, start: Entries) -> Rows:
    """Replace whole rows of an array that nothing else reads any more."""
    (index,) = algebra.flat(algebra.clamped(start, rows.length - part.shape[0]))
    for row, values in enumerate(part.data):
        algebra.put_row(rows, Entries(np.asarray(values), part.dtype, part.known), row, index)
    return rows


def _windows(
    algebra: Algebra, whole: Sequence[int], starts: Entries, shape: Sequence[int], numbers: Sequence[Sequence[int]]
) -> tuple[list[Entries], Entries]:
    """For a gather or a scatter, the index of each entry along each axis, and whether its window lies in bounds."""
    window_axes, collapsed, indexed, batching, batching_of_starts = numbers
    grid = np.indices(shape, INDEX, sparse=True)
    batch = [grid[axis] for axis in range(len(shape)) if axis not in window_axes]
    spanned = dict(zip([i for i in range(len(whole)) if i not in (*collapsed, *batching)], window_axes, strict=True))
    windows = []
    inside = Entries.of(True)
    for axis, size in enumerate(whole):
        index = Entries.of(grid[spanned[axis]] if axis in spanned else 0, INDEX)
        if axis in batching:
            index = Entries.of(batch[batching_of_starts[batching.index(axis)]])
        if axis in indexed:
            start = Entries(np.asarray(starts.data[(*batch, indexed.index(axis))]), starts.dtype, starts.known)
            clamped = algebra.clamped(start, size - (shape[spanned[axis]] if axis in spanned else 1))
            inside = algebra.apply(Op.AND, inside, algebra.apply(Op.EQ, algebra.converted(clamped, start.dtype), start))
            index = algebra.apply(Op.ADD, clamped, index)
        windows.append(index)
    return windows, inside


def _gather(algebra: Algebra, parameters: Plain, x: Value, starts: Value) -> Entries:
    numbers = parameters["dimension_numbers"]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    lengths = iter(size for axis, size in enumerate(parameters["slice_sizes"]) if axis not in dropped)
    batch = iter(starts.shape[:-1])
    rank = len(numbers.offset_dims) + len(starts.shape) - 1
    shape = tuple(next(lengths if axis in numbers.offset_dims else batch) for axis in range(rank))
    indices, inside = _windows(algebra, x.shape, algebra.entries(starts), shape, numbers)
    gathered = _take(algebra, x, indices, shape)
    if parameters["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return algebra.apply(Op.SELECT, inside, gathered, parameters["fill_value"])
    return gathered


def _scatter(operation: Op | None, algebra: Algebra, parameters: Plain, *operands: Value) -> Entries:
    x, starts, updates = map(algebra.entries, operands)
    indices, inside = _windows(algebra, x.shape, starts, updates.shape, parameters["dimension_numbers"])
    flat = _flat_index(algebra, indices, x.shape)
    if parameters["mode"] != lax.GatherScatterMode.CLIP:
        flat = algebra.apply(Op.SELECT, inside, flat, x.data.size)
    return _put(algebra, x, flat, updates, operation)


RULES: dict[str, Callable[..., Entries]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, Op.ADD),
    "scatter-mul": functools.partial(_scatter, Op.MUL),
}
