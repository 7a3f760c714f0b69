"""Diffrax's explicit methods, stepped in plain arithmetic that vectorises across runs and never calls the host.

The coefficients and the error test are those of `diffeqsolve`, which `simulate` and stiff plants use.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxirl._base.types import Array

# A step is taken this much shorter than the error allows, and shrinks or grows by at most these factors.
_SAFETY = 0.85
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 5


def _combined(weights: np.ndarray, stages: list[Array]) -> Array:
    first, *rest = (float(weight) * stage for weight, stage in zip(weights, stages, strict=True) if weight)
    return sum(rest, first)


def integrate(
    rate: Callable[[Array, Array], Array],
    tableau: Any,
    time: Array,
    span: Array,
    x: Array,
    tolerances: tuple[Array, Array],
    most: int,
) -> Array:
    """x after `span`, or NaN if `most` steps do not reach it. Each run adapts its own step."""
    rtol, atol = tolerances

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, left, wanted, count = state
        now = time + (span - left)
        size = jnp.minimum(wanted, left)
        stages = [rate(now, x)]
        for weights, share in zip(tableau.a_lower, tableau.c, strict=True):
            stages.append(rate(now + float(share) * size, x + size * _combined(weights, stages)))
        moved = x + size * _combined(tableau.b_sol, stages)
        allowed = atol + rtol * jnp.maximum(jnp.abs(x), jnp.abs(moved))
        squared = lax.stop_gradient(jnp.mean((size * _combined(tableau.b_error, stages) / allowed) ** 2))
        # The error's power −1/4, since square roots vectorise. NaN shortens the step.
        growth = _SAFETY / jnp.sqrt(jnp.sqrt(jnp.sqrt(squared + 1e-12)))
        accept = squared <= 1
        growth = jnp.where(growth > _MOST_SHRINKING, jnp.minimum(growth, _MOST_GROWTH), _MOST_SHRINKING)
        return jnp.where(accept, moved, x), jnp.where(accept, left - size, left), size * growth, count + 1

    start = (x, span, span, jnp.zeros_like(span))
    x, left, _, _ = lax.while_loop(lambda state: (state[1] > 0) & (state[3] < most), attempt, start)
    return jnp.where(left > 0, jnp.nan, x)
