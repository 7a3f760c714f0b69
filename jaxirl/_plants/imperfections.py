"""What lies between a controller and its plant. An imperfection that is None costs nothing."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxirl._base import random
from jaxirl._base.numerics import whole_samples
from jaxirl._base.types import Array
from jaxirl._plants.reference import reached


class Limits(eqx.Module):
    """The actuator's range and rate. Controllers know them, and so do not wind up."""

    lower: Float[Array, " m"] | None = None
    upper: Float[Array, " m"] | None = None
    rate: Float[Array, " m"] | None = None

    @property
    def active(self) -> bool:
        return any(limit is not None for limit in (self.lower, self.upper, self.rate))

    def apply(self, wanted: Float[Array, " m"], previous: Float[Array, " m"], dt: Array) -> Float[Array, " m"]:
        """The input that the actuator can give. With no limits it is the one that was wanted."""
        if self.rate is not None:
            wanted = jnp.clip(wanted, previous - self.rate * dt, previous + self.rate * dt)
        return wanted if self.lower is None and self.upper is None else jnp.clip(wanted, self.lower, self.upper)

    def reached(self, u: Float[Array, " m"], previous: Float[Array, " m"], dt: Array) -> Array:
        """Whether an input that `apply` gave is at one of the limits."""
        pairs = [(u, self.upper), (-u, None if self.lower is None else -self.lower)]
        pairs.append((jnp.abs(u - previous), None if self.rate is None else self.rate * dt))
        found = jnp.asarray(False)
        for value, limit in pairs:
            if limit is not None:
                found |= jnp.any(value >= limit - 1e-5 * jnp.abs(limit))
        return found


class Channel(eqx.Module):
    """A signal path: noise, then quantisation, then delay."""

    noise: Float[Array, " c"] | None = None
    resolution: Float[Array, " c"] | None = None
    delay: Float[Array, ""] | None = None
    taps: int = eqx.field(static=True, default=0)

    def init(self, resting: Float[Array, " c"]) -> Float[Array, "taps c"]:
        return jnp.broadcast_to(resting, (self.taps, len(resting)))

    def quiet(self) -> Self:
        return dataclasses.replace(self, noise=None, resolution=None)

    def fits(self, dt: Array) -> Array:
        """Whether it remembers enough samples for its delay."""
        if self.delay is None:
            return jnp.asarray(True)
        return (self.delay >= 0) & (self.delay <= (self.taps + 1e-6) * dt)

    def without_whole_samples(self, dt: Array) -> tuple[Self, Array]:
        """With only the fraction of a sample of its delay, and the whole samples."""
        if self.delay is None:
            return self, 0
        whole = whole_samples(self.delay / dt)
        return dataclasses.replace(self, delay=jnp.maximum(self.delay - whole * dt, 0), taps=1), whole

    def transmit(self, past: Array, signal: Array, key: Array, sample: Array, dt: Array) -> tuple[Array, Array]:
        """The new history and what arrives now. A delay between two samples interpolates them."""
        signal = add_noise(signal, self.noise, key, sample)
        if self.resolution is not None:
            size = jnp.where(self.resolution > 0, self.resolution, 1)
            signal = jnp.where(self.resolution > 0, size * jnp.round(signal / size), signal)
        if self.delay is None:
            return past, signal
        line = jnp.concatenate([signal[None], past])
        weights = delay_weights(jnp.arange(len(line), dtype=line.dtype), self.delay / dt)
        return line[:-1], jnp.where(self.fits(dt), weights, jnp.nan) @ line


def delay_weights(ages: Float[Array, " taps"], samples: Array) -> Float[Array, " taps"]:
    """The weight of each past value in one that is delayed by so many samples, by linear interpolation."""
    return ages.__array_namespace__().maximum(1 - abs(ages - samples), 0)


def add_noise(signal: Array, deviation: Array | None, key: Array, sample: Array) -> Array:
    if deviation is None:
        return signal
    return signal + deviation * random.normal(key, sample, len(signal)).astype(signal.dtype)


class Imperfections(eqx.Module):
    """The two signal paths, and what disturbs the plant."""

    sensor: Channel = Channel()
    actuator: Channel = Channel()
    process_noise: Float[Array, " n"] | None = None
    load: Float[Array, " m"] | None = None
    load_time: Float[Array, ""] | None = None
    input_gain: Float[Array, " m"] | None = None

    def quiet(self) -> Self:
        """Without noise or quantisation."""
        return dataclasses.replace(self, sensor=self.sensor.quiet(), actuator=self.actuator.quiet(), process_noise=None)

    def events(self) -> list[Array]:
        """The times at which something sets in. One that is of size zero never does."""
        if self.load is None or self.load_time is None:
            return []
        return [jnp.where(jnp.any(self.load != 0), self.load_time, jnp.inf)]

    def amplified(self, u: Float[Array, " m"], resting: Float[Array, " m"]) -> Float[Array, " m"]:
        return u if self.input_gain is None else resting + self.input_gain * (u - resting)

    def loaded(self, time: Array, u: Float[Array, " m"]) -> Float[Array, " m"]:
        return u if self.load is None else u + jnp.where(reached(time, self.load_time), self.load, 0)

    def disturbed(self, x: Float[Array, " n"], key: Array, sample: Array, dt: Array) -> Float[Array, " n"]:
        """White noise on dx/dt, so that its effect does not depend on the sample time."""
        if self.process_noise is None:
            return x
        n = len(self.process_noise)  # Any further states belong to dead times and unmodelled dynamics.
        return jnp.concatenate([add_noise(x[:n], self.process_noise * jnp.sqrt(dt), key, sample), x[n:]])


class Change(eqx.Module):
    """From `time` on, each named value of the plant is multiplied by its factor."""

    time: Float[Array, ""]
    factors: dict[str, Array]

    @property
    def event(self) -> Array:
        """Its time, or infinity if it changes nothing."""
        changes = jnp.any(jnp.stack([jnp.any(factor != 1) for factor in self.factors.values()]))
        return jnp.where(changes, self.time, jnp.inf)
