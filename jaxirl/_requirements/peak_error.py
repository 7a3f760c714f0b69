"""A limit on the largest error of a run."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxirl._base.numerics import larger, largest
from jaxirl._base.types import Array
from jaxirl._loop.events import end_of, first_event, last_event, outlasts_its_events
from jaxirl._loop.requirements import Course
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.step_response import HELD_SHARE, is_stepped, moments_after, rounding
from jaxirl._plants.reference import reached
from jaxirl._requirements.protocol import Drawn, Envelope, Evidence, Measurement, SignalRequirement

# An error that ends at its peak, and has lately grown by this factor, may have a higher peak to come.
_STILL_GROWING = 1.02
# An error of over so many times the step is not its answer, but that of the first state or of another output's step.
_MOST_STEPS = 2


class _Peaks(NamedTuple):
    """The largest error of each tracked output.

    Attributes:
        latest: in the last sample.
        before_latest: between the last event and that sample.
        earlier: the same, until the last quarter of the time after that event.
    """

    overall: Float[Array, " q"]
    latest: Float[Array, " q"]
    before_latest: Float[Array, " q"]
    earlier: Float[Array, " q"]


def _step_size(simulation: Simulation) -> Float[Array, " q"]:
    """The jump of the reference, or the distance to it from where the output starts if that is more."""
    reference = simulation.reference
    first = reference.offset if simulation.yardstick is None else simulation.yardstick.first_output
    return jnp.maximum(jnp.abs(reference.amplitude), jnp.abs(reference.offset + reference.amplitude - first))


class PeakError(SignalRequirement):
    """The largest error in the whole run, but for the answer to a step that comes before every event."""

    key = "peak_error"
    follows_reference = True

    @staticmethod
    def _is_excused(simulation: Simulation) -> Bool[Array, " q"]:
        """The outputs whose error from the start of the reference to the first event is only that of a step."""
        event = first_event(simulation)
        is_alone = ~reached(simulation.reference.start, event) & (event < jnp.inf)
        return is_stepped(simulation) & is_alone & (simulation.reference.kind == "step")

    def empty_tally(self, simulation: Simulation) -> _Peaks:
        return _Peaks(*[jnp.zeros_like(simulation.reference.amplitude)] * len(_Peaks._fields))

    def tallied(self, tally: _Peaks, simulation: Simulation, course: Course) -> _Peaks:
        dt = simulation.controller.wiring.dt
        parts = len(course.errors)
        next_times = moments_after(simulation, course.sample, parts, 0 * dt, np.False_)
        margin = 1e-3 * dt / parts
        in_step = (next_times > simulation.reference.start + margin) & (next_times <= first_event(simulation) + margin)
        sizes = jnp.abs(course.errors)
        is_excused = in_step & self._is_excused(simulation) & (sizes <= _MOST_STEPS * _step_size(simulation))
        latest = largest(jnp.where(is_excused, 0, sizes))
        elapsed = course.sample.astype(dt.dtype) * dt - last_event(simulation)
        before_latest = jnp.where(elapsed > 0, larger(tally.before_latest, tally.latest), 0)
        is_earlier = elapsed < (1 - HELD_SHARE) * (end_of(simulation) - last_event(simulation))
        earlier = jnp.where(is_earlier, before_latest, tally.earlier)
        return _Peaks(larger(tally.overall, latest), latest, before_latest, earlier)

    def measured(self, run: Evidence) -> Measurement:
        peaks: _Peaks = run.trace.tallies[self.key]
        has_grown = peaks.latest > _STILL_GROWING * peaks.earlier + rounding(run.simulation)
        is_growing = has_grown & (peaks.latest > peaks.before_latest)
        return Measurement(peaks.overall, outlasts_its_events(run.simulation) & ~is_growing)

    def notes(self, simulation: Simulation) -> Iterator[str]:
        if self._is_excused(simulation).any():
            yield (
                f"peak_error leaves out the answer to the step, from {simulation.reference.start:g} s until the first "
                f"event at {first_event(simulation):g} s."
            )

    def envelopes(self, drawn: Drawn) -> Iterator[Envelope]:
        applies = ~(drawn.in_step & np.asarray(self._is_excused(drawn.simulation)))
        yield Envelope(applies, drawn.reference - self.limit, drawn.reference + self.limit)
