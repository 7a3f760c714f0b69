"""Numerics whose gradients stay finite."""

from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.types import Array

Tree = TypeVar("Tree")


def safe_sqrt(x: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def solve_small(matrix: Float[Array, "m m"], vector: Float[Array, " m"]) -> Float[Array, " m"]:
    """Gaussian elimination in plain arithmetic, which vectorises across runs as LAPACK does not.

    A zero pivot leaves its unknown at zero. There is no pivoting: the matrices are near positive definite.
    """
    pivot = matrix[0, 0]
    inverse = jnp.where(pivot == 0, 0, 1 / jnp.where(pivot == 0, 1, pivot))
    if len(vector) == 1:
        return vector * inverse
    factors = matrix[1:, 0] * inverse
    rest = solve_small(matrix[1:, 1:] - jnp.outer(factors, matrix[0, 1:]), vector[1:] - factors * vector[0])
    return jnp.concatenate([(vector[:1] - matrix[0, 1:] @ rest) * inverse, rest])


def solve_any(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss–Jordan elimination in plain arithmetic. Adding lower rows to the pivot's takes the place of swapping."""
    xp = matrix.__array_namespace__()
    n = len(matrix)
    rows = xp.concat([matrix, right], axis=1)
    for k in range(n):
        column = rows[k:, 0]
        weights = column / xp.max(xp.abs(column))
        own = xp.where(column[0] < 0, -1, 1).astype(rows.dtype)
        pivot = own * rows[k] + weights[1:] @ rows[k + 1 :] if k + 1 < n else rows[k]
        pivot = pivot[1:] / pivot[0]
        others = rows[:, 1:] - xp.outer(rows[:, 0], pivot)
        rows = xp.concat([part for part in (others[:k], pivot[None], others[k + 1 :]) if len(part)])
    return rows


def pick(values: Array, indices: Sequence[int]) -> Array:
    """`values[indices]` as slices, for NumPy or JAX: a gather would not unroll."""
    return values.__array_namespace__().concat([values[i : i + 1] for i in indices])


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def larger(old: Array, new: Array) -> Array:
    """`maximum` without its care for NaN, which costs as much again. A new NaN leaves the old value."""
    return jnp.where(new > old, new, old)


def largest(values: Array) -> Array:
    """`larger` along the first axis."""
    while len(values) > 1:
        half = len(values) // 2
        values = larger(values[: len(values) - half], values[half:])
    return values[0]


def whole_samples(samples: Array) -> Array:
    """Rounded down, unless only rounding keeps it from the next."""
    return jnp.floor(samples + 16 * jnp.finfo(samples.dtype).eps * samples)


def in_float64(tree: Tree) -> Tree:
    """With every real array widened, for the sums that are done once in a run."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.float64) if eqx.is_inexact_array(x) else x, tree)


def upper(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`triu`, in one operation."""
    return jax.lax.select(np.tri(len(matrix), dtype=bool).T, matrix, jnp.zeros_like(matrix))


def in_precision(tree: Tree, dtype: str) -> Tree:
    """As NumPy arrays, with the real ones of this type."""

    def converted(leaf: Array) -> np.ndarray:
        leaf = np.array(leaf)
        return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    with np.errstate(over="ignore"):
        return jax.tree.map(converted, tree)
