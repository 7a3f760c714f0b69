"""A signal that disturbs the plant: any shape that a reference can have, or coloured noise."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from jaxirl._base import random
from jaxirl._base.types import Array
from jaxirl._plants.reference import Reference, reached

PREFIX = "disturbances."


class Disturbance(Reference):
    """It has k channels. Noise has `amplitude` as its standard deviation.

    Attributes:
        place: "inputs", "outputs" or "states", where it adds to dx/dt.
        entering: takes its channels to the signals of that place.
        bandwidth: of noise, in rad/s.
        quiet_for: how long a table stays at zero.
    """

    place: str = eqx.field(static=True, kw_only=True)
    entering: Float[Array, "signals k"] = eqx.field(kw_only=True)
    bandwidth: Float[Array, ""] | None = None
    quiet_for: Float[Array, ""] | None = None

    def values_by_name(self) -> dict[str, Array]:
        """The numbers that a study can draw."""
        names = {"noise": ("bandwidth",), "sine": ("frequency",), "square": ("frequency",)}.get(self.kind, ())
        return {name: getattr(self, name) for name in ("amplitude", "offset", "start", *names)}

    @property
    def event(self) -> Array:
        """When it sets in. One of size zero never does."""
        onset = self.start if self.quiet_for is None else self.start + self.quiet_for
        return jnp.where(jnp.any(self.amplitude != 0), onset, jnp.inf)

    def in_sample_means(self, dt: float) -> Self:
        """A table as its mean over each sample, so that a pulse between two samples still pushes as it should."""
        assert self.time is not None and self.values is not None
        # Away from the rows the table is straight, and its mean is its value in the middle of the sample.
        firsts = dt * np.unique(np.floor(self.time / dt)[:, None] + [-1, 0, 1])
        areas = scipy.integrate.cumulative_trapezoid(self.values, self.time, axis=0, initial=0)

        def area_until(moments: np.ndarray) -> np.ndarray:
            row = (np.searchsorted(time, moments, "right") - 1).clip(0)
            reached_values = np.transpose([np.interp(moments, time, column) for column in values.T])
            return areas[row] + (moments - time[row])[:, None] * (values[row] + reached_values) / 2

        time = self.time
        values = self.values
        means = (area_until(firsts + dt) - area_until(firsts)) / dt
        return dataclasses.replace(self, time=firsts + dt / 2, values=means)

    def quiet(self) -> Self:
        return dataclasses.replace(self, amplitude=0 * self.amplitude) if self.kind == "noise" else self

    def held_at(self, time: Array) -> Self:
        """The constant that it is at this time. Noise must have been made quiet."""
        if self.kind == "noise":
            return self
        constant = {"offset": self.at(time, None), "amplitude": 0 * self.amplitude, "time": None, "values": None}
        return dataclasses.replace(self, kind="step", **constant)

    def noise_after(self, before: Array | None, key: Array, sample: Array, dt: Array) -> Array | None:
        """First-order noise of unit variance, at the next sample. With nothing before, it starts at its usual size."""
        if self.bandwidth is None:
            return None
        fresh = random.normal(key, sample, len(self.amplitude)).astype(dt.dtype)
        if before is None:
            return fresh
        loss = -jnp.expm1(-self.bandwidth * dt)
        return (1 - loss) * before + jnp.sqrt(loss * (2 - loss)) * fresh

    def at(self, time: Array, noise: Array | None) -> Float[Array, " k"]:
        shape = self._shape(jnp.maximum(time - self.start, 0)) if noise is None else noise
        return self.offset + self.amplitude * jnp.where(reached(time, self.start), shape.astype(time.dtype), 0)

    def held(self, time: Array, dt: Array, noise: Array | None) -> Float[Array, " k"]:
        """The constant that stands for it during one sample, for a continuous plant."""
        if self.bandwidth is not None and noise is not None:
            # Noise that is faster than the samples averages out within them. This keeps its power at low frequency.
            half = self.bandwidth * dt / 2
            noise = noise * jnp.sqrt(jnp.tanh(half) / half)
        return self.at(time + dt / 2, noise)

    def faster_share(self, speed: float) -> np.ndarray:
        """The share of the variance of noise that is too fast for a loop of this bandwidth."""
        assert self.bandwidth is not None
        return self.bandwidth / (self.bandwidth + speed)

    def white_intensity(self, speed: float) -> np.ndarray:
        """The white noise on each channel that moves such a loop about as far as this noise does."""
        return self.amplitude * np.sqrt(2 * self.faster_share(speed) / self.bandwidth)
