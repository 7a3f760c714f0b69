"""What lies between a controller and its plant. An imperfection that is None costs nothing."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base import random
from jaxirl._base.numerics import whole_samples
from jaxirl._base.types import Array
from jaxirl._plants.disturbances import PREFIX, Disturbance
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
        is_reached = jnp.asarray(False)
        for value, limit in pairs:
            if limit is not None:
                is_reached |= jnp.any(value >= limit - 1e-5 * jnp.abs(limit))
        return is_reached


class Channel(eqx.Module):
    """A signal path: noise, then quantisation, then delay.

    Attributes:
        taps: the samples that it remembers.
        exact: whether it delays by whole samples only, and leaves `fraction` to a continuous plant. If not, a delay
            between two samples interpolates them.
    """

    noise: Float[Array, " c"] | None = None
    resolution: Float[Array, " c"] | None = None
    delay: Float[Array, ""] | None = None
    taps: int = eqx.field(static=True, default=0)
    exact: bool = eqx.field(static=True, default=False)

    def fraction(self, dt: Array) -> Float[Array, ""] | None:
        """The part of its delay, in samples, that the plant has to simulate."""
        if self.delay is None or not self.exact:
            return None
        beyond = self.delay / dt - whole_samples(self.delay / dt)
        return jnp.where(beyond < 0, 0, beyond)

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
        """The new history and what arrives now."""
        signal = add_noise(signal, self.noise, key, sample)
        if self.resolution is not None:
            size = jnp.where(self.resolution > 0, self.resolution, 1)
            signal = jnp.where(self.resolution > 0, size * jnp.round(signal / size), signal)
        if self.delay is None:
            return past, signal
        line = jnp.concatenate([signal[None], past])
        samples = jax.lax.stop_gradient(whole_samples(self.delay / dt)) if self.exact else self.delay / dt
        weights = delay_weights(jnp.arange(len(line), dtype=line.dtype), samples)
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
    disturbances: tuple[Disturbance, ...] = ()

    def quiet(self) -> Self:
        """Without noise or quantisation."""
        return dataclasses.replace(
            self,
            sensor=self.sensor.quiet(),
            actuator=self.actuator.quiet(),
            process_noise=None,
            disturbances=tuple(each.quiet() for each in self.disturbances),
        )

    def held_at(self, time: Array) -> Self:
        """Quiet, and with every load and disturbance kept at the value that it has at this time."""
        quiet = self.quiet()
        held = dataclasses.replace(quiet, disturbances=tuple(each.held_at(time) for each in quiet.disturbances))
        if self.load is None:
            return held
        return dataclasses.replace(held, load=self.loaded(time, 0 * self.load), load_time=0 * time)

    @property
    def is_random(self) -> bool:
        sizes = [self.sensor.noise, self.process_noise, *(x.amplitude for x in self.disturbances if x.kind == "noise")]
        return any(np.any(size) for size in sizes)

    def values(self) -> dict[str, Array]:
        """The numbers of the disturbances, which a study draws as it does the plant's."""
        each = enumerate(self.disturbances)
        return {f"{PREFIX}{number}.{name}": x for number, one in each for name, x in one.values_by_name().items()}

    def with_values(self, values: Mapping[str, Array]) -> Self:
        changed = list(self.disturbances)
        for key, value in values.items():
            _, number, name = key.split(".")
            changed[int(number)] = dataclasses.replace(changed[int(number)], **{name: value})
        return dataclasses.replace(self, disturbances=tuple(changed))

    def events(self) -> list[Array]:
        """The times at which something sets in. One that is of size zero never does."""
        events = [each.event for each in self.disturbances]
        # An offset acts from the start, whenever the rest of its disturbance begins.
        events += [jnp.where(jnp.any(each.offset != 0), 0 * each.start, jnp.inf) for each in self.disturbances]
        if self.load is not None and self.load_time is not None:
            events.append(jnp.where(jnp.any(self.load != 0), self.load_time, jnp.inf))
        return events

    def noises_after(self, before: tuple | None, key: Array, sample: Array, dt: Array) -> tuple[Array | None, ...]:
        """The state of each disturbance that is noise. Each has random numbers of its own."""
        return tuple(
            each.noise_after(before and before[number], random.run_key(key, number), sample, dt)
            for number, each in enumerate(self.disturbances)
        )

    def seen(self, time: Array, y: Float[Array, " p"], noises: tuple) -> Float[Array, " p"]:
        """The outputs, with what disturbs them."""
        for each, noise in zip(self.disturbances, noises, strict=True):
            if each.place == "outputs":
                y = y + each.entering @ each.at(time, noise)
        return y

    def entrances(self) -> Float[Array, "n k"] | None:
        """How the disturbances of the states enter dx/dt. The plant takes them as further inputs."""
        columns = [each.entering for each in self.disturbances if each.place == "states"]
        return jnp.concatenate(columns, axis=1) if columns else None

    def driving(self, time: Array, dt: Array, u: Float[Array, " m"], noises: tuple, discrete: bool) -> Array:
        """All that the plant is given during one sample: the disturbed input, and then those further inputs."""
        further = []
        for each, noise in zip(self.disturbances, noises, strict=True):
            value = each.at(time, noise) if discrete else each.held(time, dt, noise)
            if each.place == "inputs":
                u = u + each.entering @ value
            elif each.place == "states":
                further.append(value)
        return jnp.concatenate([self.loaded(time, u), *further])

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
