"""Matrix products, entry by entry where they are small or sparse, and as a loop over rows where they are not."""

import itertools
import math

import numpy as np

from jaxirl._base.types import Plain
from jaxirl._engine.flow import Flow
from jaxirl._engine.operations import Op
from jaxirl._engine.values import Entries, Value, as_entries

# A loop is taken for a product of at least so many terms, if it makes the code this many times as short.
_MANY_TERMS = 1500
_SHORTER = 3
# So many sums stay in a processor's sixteen registers, beside their factors.
_SUMS = 10
_TILE_SIDE = 2


def _written_out(flow: Flow, left: np.ndarray, right: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Each row of one times each row of the other."""
    product = np.empty((len(left), len(right)), np.int64)
    width = int(np.clip(len(right), 1, max(_TILE_SIDE, _SUMS // max(len(left), 1))))
    height = _SUMS // width
    for i, j in itertools.product(range(0, len(left), height), range(0, len(right), width)):
        product[i : i + height, j : j + width] = _tile(flow, left[i : i + height], right[j : j + width], dtype)
    return product


def _tile(flow: Flow, left: np.ndarray, right: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A few sums that grow side by side, so that a factor is loaded once for all of them."""
    graph = flow.graph
    zero = flow.zero(dtype)
    first_new = len(graph.operations)
    rows = left.tolist()
    columns = right.tolist()
    present = np.argwhere((left.T[:, :, None] != zero) & (right.T[:, None] != zero)).tolist()
    terms = [(i, j, graph.apply(Op.MUL, dtype, rows[i][k], columns[j][k])) for k, i, j in present]
    if len(rows) == len(columns) == 1:
        return np.array(flow.total([term for _, _, term in terms], dtype))
    sums = [[zero] * len(columns) for _ in rows]
    tile = []
    for i, j, term in terms:
        sums[i][j] = graph.apply(Op.ADD, dtype, sums[i][j], term)
        if sums[i][j] >= first_new:
            tile.append(sums[i][j])
    graph.tiles.update(dict.fromkeys(tile, tile))
    return np.array(sums)


def _product(flow: Flow, left: np.ndarray, right: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if len(left) < len(right):
        return _product(flow, right, left, dtype).T
    zero = flow.zero(dtype)
    # Rows that are nearly empty cost little as they are, and keep their zeros.
    full = np.sum(left != zero, axis=1) > left.shape[1] / _SHORTER
    terms = np.sum(left[full] != zero, axis=0) @ np.sum(right != zero, axis=0)
    if terms < max(_MANY_TERMS, _SHORTER * (left[full].size + right.size + full.sum() * len(right))):
        return _written_out(flow, left, right, dtype)

    def one_row(_: list[Value], rows: list[Entries]) -> tuple[list[Value], list[Value]]:
        return [], [Entries(_written_out(flow, rows[0].data[None], right, dtype)[0], dtype)]

    product = np.empty((len(left), len(right)), np.int64)
    product[~full] = _written_out(flow, left[~full], right, dtype)
    product[full] = flow.entries(flow.scan(one_row, [], [Entries(left[full], dtype)], int(full.sum()))[1][0]).data
    product[:, np.all(right == zero, axis=1)] = zero
    return product


def dot_general(flow: Flow, parameters: Plain, a: Entries, b: Entries) -> Entries:
    dtype = np.dtype(parameters["preferred_element_type"] or a.dtype)
    summed, batch = parameters["dimension_numbers"]
    batch_shape = [a.shape[axis] for axis in batch[0]]
    shape = list(batch_shape)
    matrices = []
    for side, value in enumerate((a, b)):
        free = [axis for axis in range(len(value.shape)) if axis not in (*summed[side], *batch[side])]
        sizes = [math.prod(value.shape[axis] for axis in axes) for axes in (batch[side], free, summed[side])]
        matrices.append(
            flow.nodes(flow.converted(value, dtype)).transpose((*batch[side], *free, *summed[side])).reshape(sizes)
        )
        shape += [value.shape[axis] for axis in free]
    return as_entries([_product(flow, left, right, dtype) for left, right in zip(*matrices, strict=True)], shape, dtype)
