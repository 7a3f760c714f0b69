"""How far an event takes the outputs from the reference and for how long, and the extremes of any signal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.numerics import larger, largest
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.step_response import moments_after, next_event, rounding
from jaxirl._loop.trace import UpsetMeasures

# With no tolerance, the error has recovered once it stays within this share of its peak.
RECOVERY_BAND = 0.05


def upset_time(simulation: Simulation) -> Float[Array, ""]:
    """That of the first event after the start of the reference, or else the start of the run."""
    event = next_event(simulation)
    return jnp.where(event < jnp.inf, event, 0)


class UpsetTally(NamedTuple):
    """The fields of `UpsetMeasures` so far, with the late error in the output's units."""

    peak_error: Float[Array, " q"]
    recovery_time: Float[Array, " q"]
    late_error: Float[Array, " q"]

    @classmethod
    def empty(cls, simulation: Simulation) -> "UpsetTally":
        zero = jnp.zeros_like(simulation.reference.amplitude)
        return cls(zero, zero, zero)

    def add(self, simulation: Simulation, error: Float[Array, "parts q"], sample: Array) -> "UpsetTally":
        """`error` is at this sample, and at equal intervals until the next."""
        since = upset_time(simulation)
        next_times = moments_after(simulation, sample, len(error), since, sample == simulation.steps - 1)
        margin = 1e-3 * simulation.controller.wiring.dt / len(error)
        size = jnp.where(next_times > margin, jnp.abs(error), 0)
        peak = larger(self.peak_error, largest(size))
        deadline = simulation.requirements.recovery_time
        if deadline is None:
            return self._replace(peak_error=peak)
        # The peak so far serves as well as the final one, since the error is outside the band at the final peak.
        outside = jnp.where(size > _band(simulation, peak), next_times, 0)
        late = jnp.where(next_times > deadline + margin, size, 0)
        return UpsetTally(peak, larger(self.recovery_time, largest(outside)), larger(self.late_error, largest(late)))

    def measures(self, simulation: Simulation) -> UpsetMeasures:
        window = (simulation.steps - 1) * simulation.controller.wiring.dt - upset_time(simulation)
        late_error = self.late_error / _band(simulation, self.peak_error)
        return UpsetMeasures(self.peak_error, self.recovery_time, late_error, window)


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
