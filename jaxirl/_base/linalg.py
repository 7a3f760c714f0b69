"""LAPACK calls that are safe to batch.

On a CPU, jaxlib splits a batched LAPACK call over the thread pool that is running it, and waits. With as many
such calls in flight as there are cores, all wait for ever. These take a large batch one matrix at a time instead,
and their derivatives need only products.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from jaxirl._base.types import Array


def is_split(shape: tuple[int, ...]) -> bool:
    """Whether jaxlib may split a LAPACK call on a batch of this shape. It has a wide margin."""
    return len(shape) > 2 and math.prod(shape) * shape[-1] > 20_000


def _never_split(function: Callable[..., Array]) -> Callable[..., Array]:
    guarded = custom_vmap(function)

    @guarded.def_vmap
    def rule(size: int, batched: list[bool], *matrices: Array) -> tuple[Array, bool]:
        stacks = [
            x if flag else jnp.broadcast_to(x, (size, *x.shape)) for x, flag in zip(matrices, batched, strict=True)
        ]
        if any(is_split(stack.shape) for stack in stacks):
            return lax.map(lambda each: guarded(*each), stacks), True
        return _never_split(jax.vmap(function))(*stacks), True

    return guarded


def _lapack(function: Callable[..., Array], *matrices: Array) -> Array:
    return lax.platform_dependent(*matrices, cpu=_never_split(function), default=function)


# The engine knows these two by their names, and has versions that work across its lanes.
@jax.jit
def jaxirl_solve(matrix: Array, right: Array) -> Array:
    return _lapack(jnp.linalg.solve, matrix, right)


@jax.jit
def jaxirl_triangular_factor(matrix: Array) -> Array:
    return _lapack(lambda tall: jnp.linalg.qr(tall, mode="r"), matrix)


@jax.custom_jvp
def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return jaxirl_solve(matrix, right)


def _inverse(matrix: Array) -> Array:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    solution = solve(*primals)
    return solution, _inverse(primals[0]) @ (tangents[1] - tangents[0] @ solution)


@jax.custom_jvp
def triangular_factor(matrix: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """R of the QR factorisation of a matrix of full column rank. The sign of each row is arbitrary."""
    return jaxirl_triangular_factor(matrix)


@triangular_factor.defjvp
def _triangular_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = triangular_factor(primals[0])
    inverse = _inverse(factor)
    turned = (primals[0] @ inverse).T @ tangents[0] @ inverse
    return factor, (jnp.triu(turned) + jnp.triu(turned.T, 1)) @ factor
