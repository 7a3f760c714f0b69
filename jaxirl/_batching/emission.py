"""Ways to write a value so that XLA's code for a CPU is vectorised. None changes the value."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxirl._base.types import Array

_MOST_PARTS = 6


def kept_apart(array: Array) -> Array:
    """The same value, divided by a one that XLA cannot foresee but LLVM can, so that the division costs nothing.

    XLA takes a sum or a concatenation for cheap, and would repeat it for each entry of a matrix that uses it. A
    quotient it stores. An optimisation barrier would say this better, but is removed before loops are fused.
    """
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    bits = lax.bitcast_convert_type(array, jnp.int64 if array.dtype == jnp.float64 else jnp.int32)
    one = lax.full_like(bits, 1)
    return lax.div(array, lax.convert_element_type(lax.bitwise_and(lax.bitwise_or(bits, one), one), array.dtype))


def joined(parts: list[Array], axis: int) -> Array:
    """A concatenation that chooses between its parts entry by entry. XLA's own branches, and then is not vectorised."""
    starts, whole = np.cumsum([0, *(part.shape[axis] for part in parts)]), None
    if len(parts) > _MOST_PARTS or 0 in parts[0].shape:
        return lax.concatenate(parts, axis)
    shape = (*parts[0].shape[:axis], int(starts[-1]), *parts[0].shape[axis + 1 :])
    for part, start in zip(parts, starts, strict=False):
        if size := part.shape[axis]:
            places = np.clip(np.arange(starts[-1], dtype=np.int32) - int(start), 0, size - 1)
            spread = jnp.broadcast_to(part, shape) if size == 1 else jnp.take(part, places, axis, mode="clip")
            whole = (
                spread
                if whole is None
                else lax.select(lax.broadcasted_iota(np.int32, shape, axis) >= int(start), spread, whole)
            )
    return whole


def in_halves(terms: Callable[[int, int], Array], length: int, combine: Callable[..., Array]) -> Array:
    """The total of `terms(first, count)` along a first axis, as two partial totals that are stored.

    XLA would join several long sums in one loop, and LLVM gives up vectorising a loop of over 250 loads.
    """
    pair = kept_apart(functools.reduce(combine, (terms(first, 2) for first in range(0, length - 1, 2))))
    return functools.reduce(combine, [pair[:1], pair[1:], *([terms(length - 1, 1)] if length % 2 else [])])
