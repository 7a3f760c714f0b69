"""Limits on the answer to a step: overshoot, settling time and rise time."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.numerics import choose, larger
from jaxirl._base.types import Array
from jaxirl._design.robustness import SETTLING_BAND
from jaxirl._loop.requirements import Course
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.step_response import is_in_step, is_stepped
from jaxirl._requirements.protocol import Drawn, Envelope, Evidence, Measurement, SignalRequirement
from jaxirl._scenario.values import Magnitudes

# The usual definition of a rise, as in python-control's step_info.
_RISE_LEVELS = (0.1, 0.9)
# An output that stays short of its rise by this share of the step counts as a whole limit late.
_UNRISEN = 0.1


class _OfAStep(SignalRequirement):
    needs_step = True
    why_undecided = (
        "the output starts on the reference, or a load, a change or the end comes before the step has settled"
    )


class Overshoot(_OfAStep):
    """How far the output passes the reference, in percent of the step."""

    key = "overshoot"
    accepts = Magnitudes
    unit = "%"

    def measured(self, run: Evidence) -> Measurement:
        return Measurement(run.trace.step.overshoot, ~run.trace.step.unfinished)

    def shortfall(self, run: Evidence) -> Array:
        # A limit of no overshoot at all is allowed.
        return (jnp.where(run.trace.bounded, run.trace.step.overshoot, 0) + 1) / (self.limit + 1)

    def envelopes(self, drawn: Drawn) -> Iterator[Envelope]:
        size = drawn.step_size
        edge = drawn.reference + size * self.limit / 100
        yield Envelope(drawn.in_step, np.where(size < 0, edge, np.nan), np.where(size > 0, edge, np.nan))


class SettlingTime(_OfAStep):
    """The time from the step until the output stays within 2% of it."""

    key = "settling_time"
    unit = " s"
    when_infinite = "never settles"

    def measured(self, run: Evidence) -> Measurement:
        step = run.trace.step
        return Measurement(step.settling_time, ~step.unfinished, jnp.minimum(step.settling_time, step.window))

    def shortfall(self, run: Evidence) -> Array:
        return run.trace.step.late_error / SETTLING_BAND

    def envelopes(self, drawn: Drawn) -> Iterator[Envelope]:
        band = SETTLING_BAND * np.abs(drawn.step_size)
        is_late = drawn.time >= drawn.simulation.reference.start + self.limit
        yield Envelope(drawn.in_step & is_late, drawn.reference - band, drawn.reference + band)


class _Rise(NamedTuple):
    """The share of the step that each output has covered, now and at most, and its time between the two levels."""

    progress: Float[Array, " q"]
    furthest: Float[Array, " q"]
    time: Float[Array, " q"]


class RiseTime(_OfAStep):
    """The time from when the output first covers 10% of the step to when it first covers 90%."""

    key = "rise_time"
    unit = " s"
    when_infinite = "never rises"

    def empty_tally(self, simulation: Simulation) -> _Rise:
        return _Rise(*[jnp.zeros_like(simulation.reference.amplitude)] * len(_Rise._fields))

    def tallied(self, tally: _Rise, simulation: Simulation, course: Course) -> _Rise:
        """The output is taken to move in a straight line from each point to the next."""
        interval = simulation.controller.wiring.dt / len(course.errors)
        before, furthest, time = tally
        for now in 1 - course.errors / jnp.where(course.step_size == 0, 1, course.step_size):
            short = []
            for level in _RISE_LEVELS:
                crosses = (furthest < level) & (now >= level)
                share = (level - before) / jnp.where(crosses, now - before, 1)
                short.append(jnp.where(crosses, share, (furthest < level).astype(now.dtype)))
            time = time + interval * (short[1] - short[0])
            furthest = larger(furthest, now)
            before = now
        return choose(is_in_step(simulation, course.sample), _Rise(before, furthest, time), tally)

    def _progress(self, run: Evidence) -> tuple[Array, Array]:
        """The time spent rising, and the share of the step by which each output stayed short of the upper level."""
        tally: _Rise = run.trace.tallies[self.key]
        seen = run.trace.step.seen
        unrisen = jnp.maximum(_RISE_LEVELS[1] - jnp.where(seen, tally.furthest, 0), 0)
        return jnp.where(seen, tally.time, 0), jnp.where(is_stepped(run.simulation), unrisen, 0)

    def measured(self, run: Evidence) -> Measurement:
        time, unrisen = self._progress(run)
        return Measurement(jnp.where(unrisen > 0, jnp.inf, time), ~(run.trace.step.unfinished & (unrisen > 0)), time)

    def shortfall(self, run: Evidence) -> Array:
        time, unrisen = self._progress(run)
        return time / self.limit + unrisen / _UNRISEN
