"""How far an event takes the outputs from the reference and for how long, and the extremes of any signal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxirl._base.numerics import larger, largest
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.step_response import HELD_SHARE, events, moments_after, next_event, rounding
from jaxirl._loop.trace import UpsetMeasures

# With no tolerance, the error has recovered once it stays within this share of its peak.
RECOVERY_BAND = 0.05
# An event has shown what it does after this share of the run, or after so many samples.
_SHARE_AFTER = 0.05
_SAMPLES_AFTER = 500
# An error that ends at its peak, and has lately grown by this factor, may have a higher peak to come.
_STILL_GROWING = 1.02


def upset_time(simulation: Simulation) -> Float[Array, ""]:
    """That of the first event after the start of the reference, or else the start of the run."""
    event = next_event(simulation)
    return jnp.where(event < jnp.inf, event, 0)


def _last_event(simulation: Simulation) -> Float[Array, ""]:
    last = jnp.zeros_like(simulation.reference.start)
    for event in events(simulation):
        last = jnp.where(event < jnp.inf, larger(last, event), last)
    return last


def _end(simulation: Simulation) -> Float[Array, ""]:
    return (simulation.steps - 1) * simulation.controller.wiring.dt


def outlasts_its_events(simulation: Simulation) -> Bool[Array, ""]:
    """Whether the run goes on for long enough after the last of them to show what it does."""
    samples = min(_SHARE_AFTER * simulation.steps, _SAMPLES_AFTER)
    return _end(simulation) - _last_event(simulation) >= samples * simulation.controller.wiring.dt


class UpsetTally(NamedTuple):
    """The fields of `UpsetMeasures` so far, with the late error in the output's units.

    Attributes:
        latest: the error in the last sample.
        before_latest: the largest between the last event and that sample.
        earlier: the same, until the last quarter of the time after that event.
    """

    peak_error: Float[Array, " q"]
    recovery_time: Float[Array, " q"]
    late_error: Float[Array, " q"]
    latest: Float[Array, " q"]
    before_latest: Float[Array, " q"]
    earlier: Float[Array, " q"]

    @classmethod
    def empty(cls, simulation: Simulation) -> "UpsetTally":
        return cls(*[jnp.zeros_like(simulation.reference.amplitude)] * len(cls._fields))

    def add(self, simulation: Simulation, error: Float[Array, "parts q"], sample: Array) -> "UpsetTally":
        """`error` is at this sample, and at equal intervals until the next."""
        dt = simulation.controller.wiring.dt
        since = upset_time(simulation)
        next_times = moments_after(simulation, sample, len(error), since, sample == simulation.steps - 1)
        margin = 1e-3 * dt / len(error)
        size = jnp.where(next_times > margin, jnp.abs(error), 0)
        latest = largest(size)
        peak = larger(self.peak_error, latest)
        last_event = _last_event(simulation)
        elapsed = sample.astype(dt.dtype) * dt - last_event
        before_latest = jnp.where(elapsed > 0, larger(self.before_latest, self.latest), 0)
        is_earlier = elapsed < (1 - HELD_SHARE) * (_end(simulation) - last_event)
        earlier = jnp.where(is_earlier, before_latest, self.earlier)
        tally = self._replace(peak_error=peak, latest=latest, before_latest=before_latest, earlier=earlier)
        deadline = simulation.requirements.recovery_time
        if deadline is None:
            return tally
        # The peak so far serves as well as the final one, since the error is outside the band at the final peak.
        outside = jnp.where(size > _band(simulation, peak), next_times, 0)
        late = jnp.where(next_times > deadline + margin, size, 0)
        return tally._replace(
            recovery_time=larger(self.recovery_time, largest(outside)),
            late_error=larger(self.late_error, largest(late)),
        )

    def measures(self, simulation: Simulation) -> UpsetMeasures:
        late_error = self.late_error / _band(simulation, self.peak_error)
        has_grown = self.latest > _STILL_GROWING * self.earlier + rounding(simulation)
        is_growing = has_grown & (self.latest > self.before_latest)
        window = _end(simulation) - upset_time(simulation)
        return UpsetMeasures(self.peak_error, self.recovery_time, late_error, window, is_growing)


def _band(simulation: Simulation, peak: Array) -> Array:
    if (tolerance := simulation.requirements.tolerance) is not None:
        return tolerance
    return jnp.maximum(RECOVERY_BAND * peak, rounding(simulation) + jnp.finfo(peak.dtype).tiny)


def no_extremes(simulation: Simulation) -> Float[Array, "signals 2"] | None:
    within = simulation.requirements.within
    return None if within is None else jnp.zeros_like(within) + np.array([np.inf, -np.inf], within.dtype)


def with_extremes(simulation: Simulation, extremes: Array, signals: dict[str, Array]) -> Float[Array, "signals 2"]:
    """`signals` has those of each kind, with a row for each point of one sample."""
    watched = [signals[kind][:, number] for kind, number in simulation.requirements.watched]
    lowest = -larger(-extremes[:, 0], -jnp.stack([*map(jnp.min, watched)]))
    return jnp.stack([lowest, larger(extremes[:, 1], jnp.stack([*map(jnp.max, watched)]))], axis=1)
