"""Measures of a step, taken from where the output starts, between samples too, and only up to the next event."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxirl._base.numerics import larger, largest
from jaxirl._base.types import Array
from jaxirl._design.robustness import SETTLING_BAND
from jaxirl._loop.events import next_event
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import StepMeasures
from jaxirl._plants.reference import reached

# An output that has been in the band for less than this share of the time before an event may only be passing through.
HELD_SHARE = 0.25


def is_stepped(simulation: Simulation) -> Bool[Array, " q"]:
    """The outputs that are asked to move: by the reference, or by starting away from it."""
    reference = simulation.reference
    stepped = reference.amplitude != 0
    if simulation.yardstick is None:
        return stepped
    away = abs(simulation.yardstick.first_output - reference.offset) > rounding(simulation)
    return stepped | (away & (reference.start == 0))


def is_in_step(simulation: Simulation, sample: Array) -> Bool[Array, ""]:
    """Whether a sample lies between the start of the reference and the next event."""
    time = sample.astype(simulation.threshold.dtype) * simulation.controller.wiring.dt
    return reached(time, simulation.reference.start) & ~reached(time, next_event(simulation))


def moments_after(simulation: Simulation, sample: Array, parts: int, since: Array, is_last: Array) -> Array:
    """For each of the points of a sample, the time of the next one, counted from `since`. The last of all has none."""
    dt = simulation.controller.wiring.dt
    shares = np.arange(1, parts + 1, dtype=dt.dtype)[:, None] / parts
    return jnp.where(is_last & (shares == 1), jnp.inf, sample.astype(dt.dtype) * dt - since + dt * shares)


def rounding(simulation: Simulation) -> Float[Array, " q"]:
    reference = simulation.reference
    level = abs(reference.offset) + abs(reference.amplitude)
    if simulation.yardstick is not None:
        level = level + simulation.yardstick.natural_size
    return 64 * np.finfo(level.dtype).eps * level


class StepTally(eqx.Module):
    """What has been seen of the step so far, for each tracked output and in its units.

    Attributes:
        size: from the output at the moment of the step to the reference.
        beyond: the furthest that the output has passed the reference.
        settling_time: from the step until the output last entered the band.
        late_error: the largest error after the settling time that is required.
    """

    size: Float[Array, " q"]
    beyond: Float[Array, " q"]
    settling_time: Float[Array, " q"]
    late_error: Float[Array, " q"]

    @classmethod
    def empty(cls, simulation: Simulation) -> Self:
        zero = jnp.zeros_like(simulation.reference.amplitude)
        return cls(*[zero] * len(dataclasses.fields(cls)))

    def add(self, simulation: Simulation, y: Float[Array, "parts q"], sample: Array) -> Self:
        """`y` holds the tracked outputs at this sample, and at equal intervals until the next."""
        reference = simulation.reference
        dt = simulation.controller.wiring.dt
        event = next_event(simulation)
        is_open = is_in_step(simulation, sample)
        is_last = (sample == simulation.steps - 1) | reached((sample + 1).astype(dt.dtype) * dt, event)

        error = y - (reference.offset + reference.amplitude)
        had_begun = (sample > 0) & reached((sample - 1).astype(dt.dtype) * dt, reference.start)
        size = jnp.where(had_begun, self.size, -error[0])

        next_times = moments_after(simulation, sample, len(y), reference.start, is_last)
        inside = jnp.abs(error) < SETTLING_BAND * jnp.abs(size)
        seen = {
            "beyond": jnp.where(size < 0, -1, 1).astype(dt.dtype) * error,
            "settling_time": jnp.where(inside, 0, next_times),
        }
        if (deadline := simulation.requirements.limit("settling_time")) is not None:
            seen["late_error"] = jnp.where(next_times > deadline + 1e-6 * dt, jnp.abs(error), 0)
        extremes = {
            name: larger(getattr(self, name), jnp.where(is_open, largest(values), 0)) for name, values in seen.items()
        }
        return dataclasses.replace(self, size=size, **extremes)

    def measures(self, simulation: Simulation) -> StepMeasures:
        reference = simulation.reference
        dt = simulation.controller.wiring.dt
        last = (simulation.steps - 1) * dt
        event = next_event(simulation)
        stepped = is_stepped(simulation)
        seen = stepped & (jnp.abs(self.size) > rounding(simulation)) & reached(last, reference.start)
        inverse = jnp.where(seen, 1 / jnp.where(seen, jnp.abs(self.size), 1), 0)
        window = event - reference.start
        cut_short = seen & reached(last, event) & ~(self.settling_time <= (1 - HELD_SHARE) * window)
        return StepMeasures(
            highest=1 + self.beyond * inverse,
            late_error=self.late_error * inverse,
            settling_time=jnp.where(seen, self.settling_time, 0),
            unfinished=(stepped & ~seen) | cut_short,
            window=window,
            seen=seen,
        )
