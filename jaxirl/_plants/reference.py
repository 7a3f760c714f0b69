"""What the tracked outputs should follow."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.types import Array
from jaxirl._engine.tables import tabulated

# k·dt misses a round time by rounding alone, which must not move an edge by a whole sample.
_ROUNDING = 16
_BLOCK = 2048


def reached(time: Array, moment: Array) -> Array:
    return time >= moment - _ROUNDING * np.finfo(time.dtype).eps * abs(moment)  # Never, for an infinite moment.


def scored_from(steps: int) -> int:
    """The first sample of the last quarter, over which a run is judged."""
    return 3 * steps // 4


class Extent(NamedTuple):
    """A reference's extremes, and its mean square from each of some origins, over the run and over its last quarter."""

    lowest: Float[Array, " q"]
    highest: Float[Array, " q"]
    overall: Float[Array, "origins q"]
    late: Float[Array, "origins q"]


class Reference(eqx.Module):
    """offset + amplitude · shape(t − start), and the offset alone before `start`."""

    kind: str = eqx.field(static=True)
    amplitude: Float[Array, " q"]
    offset: Float[Array, " q"]
    start: Float[Array, ""]
    frequency: Float[Array, ""]
    time: Float[Array, " rows"] | None = None
    values: Float[Array, "rows columns"] | None = None
    function: Callable[[Array], Array] | None = eqx.field(static=True, default=None)
    identity: str = eqx.field(static=True, default="")  # Of the function, so that no cache outlives an edit.

    @property
    def is_wave(self) -> bool:
        return self.kind in ("sine", "square")

    def sample(self, times: Float[Array, " steps"]) -> Float[Array, "steps q"]:
        shapes = jax.vmap(lambda t: jnp.atleast_1d(self._shape(t)))(jnp.maximum(times - self.start, 0))
        started = reached(times, self.start)[:, None]
        return self.offset + self.amplitude * jnp.where(started, shapes.astype(times.dtype), 0)

    def extent(self, dt: Array, steps: int, origins: Float[Array, "origins q"]) -> Extent:
        return tabulated(functools.partial(Reference._extent, steps=steps), self, dt, origins)

    def _extent(self, dt: Array, origins: Array, steps: int) -> Extent:
        """A long run is taken in blocks, so that memory does not grow with it."""
        late = scored_from(steps)

        def block(first: Array) -> Extent:
            samples = first + jnp.arange(min(steps, _BLOCK), dtype=jnp.int32)
            values = self.sample(
                (samples if steps <= _BLOCK else jnp.minimum(samples, steps - 1)).astype(dt.dtype) * dt
            )
            squares = jnp.where((samples < steps)[:, None], (values - origins[:, None]) ** 2, 0)
            return Extent(
                jnp.min(values, axis=0),
                jnp.max(values, axis=0),
                jnp.sum(squares, axis=1) / steps,
                jnp.sum(jnp.where((samples >= late)[:, None], squares, 0), axis=1) / (steps - late),
            )

        if steps <= _BLOCK:
            return block(0)
        parts = jax.lax.map(jax.checkpoint(block), jnp.arange(0, steps, _BLOCK, dtype=jnp.int32))
        return Extent(parts.lowest.min(0), parts.highest.max(0), parts.overall.sum(0), parts.late.sum(0))

    def _shape(self, t: Array) -> Array:
        match self.kind:
            case "step":
                return jnp.ones_like(t)
            case "ramp":
                return t
            case "sine":
                return jnp.sin(2 * jnp.pi * self.frequency * t)
            case "square":
                half_periods = 2 * self.frequency * t * (1 + _ROUNDING * jnp.finfo(t.dtype).eps)
                return 1 - 2 * (jnp.floor(half_periods) % 2)
            case "paper":
                early = 1 + jnp.exp(-0.01 * t) * jnp.cos(1.5 * t / 20)
                return jnp.where(reached(jnp.full_like(t, 10), t), early, 0.5 * (1 + jnp.exp(-0.01 * (t - 10))))
            case "table":
                assert self.time is not None and self.values is not None
                return jax.vmap(jnp.interp, (None, None, 1))(t, self.time, self.values)
        assert self.function is not None
        return jnp.asarray(self.function(t))
