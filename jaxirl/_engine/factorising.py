"""What takes the place of LAPACK, in arithmetic that is the same in every lane. Each is a loop with a short body."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxirl._base.types import Array


def _solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss–Jordan elimination. Adding the unused rows to the pivot's takes the place of swapping, as in `solve_any`.

    Each pass clears the first column and drops it, and moves the pivot's row to the end, so all passes are alike.
    """
    n = len(matrix)

    def eliminate(rows: Array, unused: Array) -> tuple[Array, None]:
        column = jnp.where(np.arange(n, dtype=np.int32) < unused, rows[:, 0], 0)
        own = jnp.where(column[:1] < 0, -1, 1).astype(rows.dtype)
        pivot = jnp.concatenate([own, column[1:] * (1 / jnp.max(jnp.abs(column)))]) @ rows
        pivot = pivot[1:] * (1 / pivot[0])
        others = rows[1:]
        rest = jnp.concatenate([others[:, 1:] - others[:, :1] * pivot, pivot[None]])
        return jnp.concatenate([rest[:, : n - 1], jnp.zeros_like(rest[:, :1]), rest[:, n - 1 :]], axis=1), None

    return lax.scan(eliminate, jnp.concatenate([matrix, right], axis=1), np.arange(n, 0, -1, dtype=np.int32))[0][:, n:]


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
