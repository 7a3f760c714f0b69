"""A limit on the time to recover from each load, disturbance or change."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxirl._base.numerics import larger, largest
from jaxirl._base.types import Array
from jaxirl._loop.events import end_of, events, first_event, outlasts_its_events
from jaxirl._loop.requirements import Course
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.step_response import HELD_SHARE, is_stepped, moments_after, rounding
from jaxirl._plants.reference import reached
from jaxirl._requirements.protocol import Drawn, Envelope, Evidence, Measurement, SignalRequirement
from jaxirl._requirements.tolerance import Tolerance

# With no tolerance, the error has recovered once it stays within this share of its peak.
_BAND = 0.05
_WIDE, _NARROW = 0, 1


class _Upset(NamedTuple):
    """The present upset of each tracked output, and the worst of all so far.

    If events overlap, it is not known whose peak is whose. So two bands are followed: a wide one from the peak of them
    all, and a narrow one from the peak before the second came.

    Attributes:
        since: when the present upset began.
        overlaps: whether a further event has come during it.
        peak: the one that each band is taken from.
        recovery: for each band, the time from `since` until the error last entered it.
        longest: that time for the worst of the earlier upsets.
        late_error: the largest error after the time that is required, over the narrow band.
    """

    since: Float[Array, " q"]
    overlaps: Bool[Array, " q"]
    peak: Float[Array, "2 q"]
    recovery: Float[Array, "2 q"]
    longest: Float[Array, "2 q"]
    late_error: Float[Array, " q"]


class RecoveryTime(SignalRequirement):
    """The longest time from an event until the error stays within the tolerance, or within 5% of its peak.

    The clock starts again at a later event only if the error has recovered by then, so no event hides another.
    """

    key = "recovery_time"
    unit = " s"
    when_infinite = "never recovers"
    follows_reference = True
    why_undecided = (
        "the run ends too soon after an event, so lengthen simulation.duration; or events overlap and the band of one "
        "is not known, so give requirements.tolerance"
    )

    def empty_tally(self, simulation: Simulation) -> _Upset:
        zero = jnp.zeros_like(simulation.reference.amplitude)
        zeros = jnp.stack([zero, zero])
        first = first_event(simulation)
        return _Upset(zero + jnp.where(first < jnp.inf, first, 0), zero > 0, zeros, zeros, zeros, zero)

    def tallied(self, tally: _Upset, simulation: Simulation, course: Course) -> _Upset:
        dt = simulation.controller.wiring.dt
        since, overlaps, peak, recovery, longest, late_error = tally
        next_time = (course.sample + 1).astype(dt.dtype) * dt
        for event in (simulation.reference.start, *events(simulation)):
            is_now = reached(event, next_time - dt) & ~reached(event, next_time) & (event > since)
            begins = is_now & (recovery[_NARROW] <= (1 - HELD_SHARE) * (event - since))
            overlaps = (overlaps | is_now) & ~begins
            longest = jnp.where(begins, larger(longest, recovery), longest)
            since = jnp.where(begins, event, since)
            peak = jnp.where(begins, 0, peak)
            recovery = jnp.where(begins, 0, recovery)

        parts = len(course.errors)
        next_times = moments_after(simulation, course.sample, parts, since, course.sample == simulation.steps - 1)
        margin = 1e-3 * dt / parts
        size = jnp.where(next_times > margin, jnp.abs(course.errors), 0)
        highest = larger(peak[_WIDE], largest(size))
        peak = jnp.stack([highest, jnp.where(overlaps, peak[_NARROW], highest)])
        # The peak so far serves as well as the final one, since the error is outside the band at the final peak.
        bands = [_band(simulation, each) for each in peak]
        recovery = larger(recovery, jnp.stack([largest(jnp.where(size > band, next_times, 0)) for band in bands]))
        late = largest(jnp.where(next_times > self.limit + margin, size, 0))
        return _Upset(since, overlaps, peak, recovery, longest, larger(late_error, late / bands[_NARROW]))

    def measured(self, run: Evidence) -> Measurement:
        upset: _Upset = run.trace.tallies[self.key]
        window = end_of(run.simulation) - upset.since
        # An error that has only just come into the band may be passing through it.
        is_held = (upset.recovery[_NARROW] <= (1 - HELD_SHARE) * window) & outlasts_its_events(run.simulation)
        times = jnp.maximum(upset.longest, upset.recovery)
        is_known = (times[_NARROW] == times[_WIDE]) | (times[_NARROW] <= self.limit)
        least = jnp.maximum(upset.longest[_WIDE], jnp.minimum(upset.recovery[_WIDE], window))
        return Measurement(times[_NARROW], is_held & is_known, least)

    def notes(self, simulation: Simulation) -> Iterator[str]:
        first = first_event(simulation)
        if simulation.reference.start < first < np.inf and is_stepped(simulation).any():
            yield f"recovery_time is counted from the first event at {first:g} s, and says nothing of the time before."

    def shortfall(self, run: Evidence) -> Array:
        return run.trace.tallies[self.key].late_error

    def envelopes(self, drawn: Drawn) -> Iterator[Envelope]:
        if (band := drawn.simulation.requirements.limit(Tolerance.key)) is None:
            return
        starts = [float(time) for time in events(drawn.simulation) if time < np.inf] or [0.0]
        applies = drawn.time >= min(starts) + self.limit
        for start in (*starts, float(drawn.simulation.reference.start)):
            applies &= (drawn.time < start) | (drawn.time >= start + self.limit)
        yield Envelope(applies, drawn.reference - band, drawn.reference + band)


def _band(simulation: Simulation, peak: Array) -> Array:
    if (tolerance := simulation.requirements.limit(Tolerance.key)) is not None:
        return tolerance
    return jnp.maximum(_BAND * peak, rounding(simulation) + jnp.sqrt(jnp.finfo(peak.dtype).tiny))
