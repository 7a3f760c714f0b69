"""A number that `tune` may move, in a coordinate where zero is its start, one is a large move, and all are valid."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxirl._base.types import Array

POSITIVE = (0.0, math.inf)
UNBOUNDED = (-math.inf, math.inf)
# Past this coordinate, rounding would reach the bound.
_FURTHEST = 15
# A number that starts on a bound is moved inside by this share of its range.
_INSIDE = 0.01


class Tunable(NamedTuple):
    """One number or array of a controller.

    Attributes:
        key: where it stands in a scenario.
        bounds: the open interval that it stays in.
        usual: whether it is tuned unless the user chooses.
        loop: the loop that it belongs to, whose numbers are held together if they make gradients explode.
        is_step_size: whether making it smaller calms a run that diverges.
    """

    key: str
    bounds: tuple[float, float] = UNBOUNDED
    usual: bool = True
    loop: str = ""
    is_step_size: bool = False

    def moved(self, start: Array, move: Array) -> Array:
        low, high = self.bounds
        if self.bounds == UNBOUNDED:
            return start + jnp.where(start == 0, 1, jnp.abs(start)) * move
        move = jnp.clip(move, -_FURTHEST, _FURTHEST)
        if math.isinf(high):
            return low + (start - low) * jnp.exp(move)
        if math.isinf(low):
            return high + (start - high) * jnp.exp(move)
        share = (start - low) / (high - low)
        share = jnp.where(share <= 0, _INSIDE, jnp.where(share >= 1, 1 - _INSIDE, share))
        return low + (high - low) * jax.nn.sigmoid(jax.scipy.special.logit(share) + move)
