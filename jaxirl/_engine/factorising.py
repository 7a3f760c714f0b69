"""What takes the place of LAPACK, in arithmetic that is the same in every lane. Each is a loop with a short body."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxirl._base.types import Array

_COLUMNS = 6


class _Pass(NamedTuple):
    """The pivot's row is the sum of all rows by `weights`, and `factors` times it is taken from the others."""

    weights: Float[Array, " n"]
    factors: Float[Array, " n-1"]


def _solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss–Jordan elimination. Adding the unused rows to the pivot's takes the place of swapping, as in `solve_any`.

    Each pass clears the first column and drops it, and moves the pivot's row to the end, so all passes are alike.
    The passes are then repeated on a few columns of the right side at a time, which stay in the fastest cache.
    """
    n, count = right.shape

    def applied(rows: Array, change: _Pass) -> Array:
        pivot = change.weights @ rows
        return lax.concatenate([rows[1:] - change.factors[:, None] * pivot, pivot[None]], 0)

    def eliminate(rows: Array, unused: Array) -> tuple[Array, _Pass]:
        column = jnp.where(np.arange(n, dtype=np.int32) < unused, rows[:, 0], 0)
        own = jnp.where(column[:1] < 0, -1, 1).astype(rows.dtype)
        weights = jnp.concatenate([own, column[1:] * (1 / jnp.max(jnp.abs(column)))])
        change = _Pass(weights * (1 / (weights @ column)), rows[1:, 0])
        return jnp.pad(applied(rows[:, 1:], change), ((0, 0), (0, 1))), change

    _, passes = lax.scan(eliminate, matrix, np.arange(n, 0, -1, dtype=np.int32))

    def solved(columns: Array) -> Array:
        return lax.scan(lambda rows, change: (applied(rows, change), None), columns, passes)[0]

    width = min(count, _COLUMNS)
    strips = jnp.pad(right, ((0, 0), (0, -count % width))).reshape(n, -1, width).swapaxes(0, 1)
    return lax.map(solved, strips).swapaxes(0, 1).reshape(n, -1)[:, :count]


def _triangular_factor(matrix: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """Givens rotations fold one row after another into the triangle."""
    n = matrix.shape[1]

    def fold(triangle: list[Array], row: Array) -> tuple[list[Array], None]:
        turned = []
        for kept in triangle:
            size = lax.sqrt(kept[:1] * kept[:1] + row[:1] * row[:1])
            is_empty = size == 0
            inverse = 1 / lax.select(is_empty, lax.full_like(size, 1), size)
            cosine = lax.select(is_empty, inverse, kept[:1] * inverse)
            sine = row[:1] * inverse
            turned.append(lax.concatenate([size, cosine * kept[1:] + sine * row[1:]], 0))
            row = cosine * row[1:] - sine * kept[1:]
        return turned, None

    triangle, _ = lax.scan(fold, [np.zeros(n - i, matrix.dtype) for i in range(n)], matrix)
    return lax.concatenate(
        [part for i, row in enumerate(triangle) for part in (np.zeros(i, row.dtype), row)], 0
    ).reshape(n, n)


# By the name of the jitted function in `_base.linalg` that each replaces.
SUBSTITUTES: dict[str, Callable[..., Array]] = {
    "jaxirl_solve": _solve,
    "jaxirl_triangular_factor": _triangular_factor,
}
