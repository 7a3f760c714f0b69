"""The one verdict: whether a run tracks, whether it meets its requirements, and why not."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxirl._base.numerics import safe_sqrt
from jaxirl._base.types import Array
from jaxirl._design.robustness import SETTLING_BAND
from jaxirl._loop.requirements import OF_SIGNALS, Requirements, Yardstick
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.step_response import HELD_SHARE
from jaxirl._loop.trace import Trace
from jaxirl._loop.upsets import outlasts_its_events
from jaxirl._verdict.cause import Cause, was_simulated
from jaxirl._verdict.outcome import Outcome

# A table or function that moves by less than this share of its level is a constant with jitter.
_JITTER = 1e-3
# An output within this many scales when the solver gave up was not running away.
_MODERATE = 100
# An input at a limit of 24 meets a requirement of 24, and so does a time at a whole sample.
_SLACK = 1 + 1e-9
# An output that stays short of its rise by this share of the step counts as a whole limit late.
_UNRISEN = 0.1


class Judged(eqx.Module):
    """A run with its verdict on each tracked output, in that output's own units.

    Attributes:
        error: the final error, between the samples too.
        regulated: whether the output is only being held against an upset.
        overshoot, settling_time: NaN unless the reference is a step.
    """

    trace: Trace
    tracks: Bool[Array, ""]
    outputs_track: Bool[Array, " q"]
    error: Float[Array, " q"]
    allowed: Float[Array, " q"]
    error_ratio: Float[Array, " q"]
    regulated: Bool[Array, " q"]
    overshoot: Float[Array, " q"]
    settling_time: Float[Array, " q"]
    peak_input: Float[Array, " m"]

    def measured(self, requirement: str) -> Array:
        """What a requirement limits, for each output or input."""
        trace = self.trace
        if requirement == "rise_time":
            value = jnp.where(trace.step.unrisen > 0, jnp.inf, trace.step.rise_time)
        elif requirement in ("peak_error", "recovery_time"):
            value = getattr(trace.upset, requirement)
        else:
            return getattr(self, "error" if requirement == "tolerance" else requirement)
        return jnp.where(trace.bounded, value, jnp.inf)

    def outcome(self) -> Outcome:
        trace = self.trace
        measures = {name: x for name, x in vars(self).items() if name not in ("trace", "outputs_track")}
        measures |= {
            name: getattr(trace, name) for name in ("settled_rmse", "peak_error", "between", "valid", "last_size")
        }
        measures |= {
            "tracks": self.outputs_track,
            "tracking_rmse": trace.output_rmse,
            "highest": trace.step.highest,
            "late_error": trace.step.late_error,
            "final_state": trace.final.x,
            "final_input": trace.final.u,
        }
        shared = {name: value for name, value in vars(trace).items() if name in Outcome.__dataclass_fields__}
        return Outcome(**shared, tracks=self.tracks, state=trace.final.controller, measures=measures)


def judge(simulation: Simulation, trace: Trace) -> Judged:
    def finite(value: Array) -> Array:
        """For a diverged run, a value whose gradient is harmless."""
        return jnp.where(trace.bounded, value, 0)

    def if_bounded(value: Array) -> Array:
        return jnp.where(trace.bounded, value, jnp.inf)

    def of_a_step(value: Array) -> Array:
        return if_bounded(value) if simulation.reference.kind == "step" else jnp.full_like(value, jnp.nan)

    error = if_bounded(safe_sqrt(finite(trace.settled_rmse) ** 2 + finite(_ripple(simulation, trace.between))))
    allowed, regulated = _allowed(simulation, trace.peak_error)
    outputs_track = trace.bounded & trace.valid & (error <= allowed)
    return Judged(
        trace,
        tracks=jnp.all(outputs_track),
        outputs_track=outputs_track,
        error=error,
        allowed=allowed,
        error_ratio=if_bounded(finite(error) / allowed),
        regulated=regulated,
        overshoot=of_a_step(100 * jnp.maximum(trace.step.highest - 1, 0)),
        settling_time=of_a_step(trace.step.settling_time),
        peak_input=if_bounded(trace.peak_input),
    )


def failure_cause(simulation: Simulation, judged: Judged) -> Array:
    """The number of a `Cause`."""
    trace = judged.trace
    left = trace.bounded_samples < simulation.steps
    calm = trace.last_size * simulation.weight_limit < _MODERATE
    gave_up = calm & ~jnp.all(trace.final.x == trace.final.x)
    first_that_holds = {
        Cause.NONE: judged.tracks,
        Cause.INVALID_PLANT: ~trace.valid,
        Cause.SOLVER_FAILED: left & gave_up & simulation.plant.has_solver,
        Cause.OUTPUTS_DIVERGED: left,
        Cause.WEIGHTS_DIVERGED: ~trace.bounded,
        Cause.NO_UPDATE_ACCEPTED: simulation.controller.starved(trace.final.controller),
        Cause.RIPPLE_BETWEEN_SAMPLES: jnp.all(trace.settled_rmse <= judged.allowed),
    }
    found = jnp.asarray(Cause.ERROR_TOO_LARGE.value)
    for cause, holds in reversed(first_that_holds.items()):
        found = jnp.where(holds, cause.value, found)
    return found.astype(jnp.int8)


def _ripple(simulation: Simulation, between: Array | None) -> Array:
    """The mean square of what the samples miss: how far an output strays outside its values at the two nearest.

    It is measured where scoring starts and where it ends, and taken to change exponentially in between.
    """
    if between is None:
        return jnp.zeros_like(simulation.reference.amplitude)
    y = jnp.stack([between[..., i] for i in simulation.controller.wiring.tracked], axis=-1)
    outside = y - jnp.clip(y, jnp.minimum(y[0], y[-1]), jnp.maximum(y[0], y[-1]))
    first, last = jnp.sum(jnp.where(outside == outside, outside, 0) ** 2, axis=0) / (len(y) - 1)
    # Close to the logarithmic mean, and defined where one of the two is zero.
    return (first + 4 * safe_sqrt(first) * safe_sqrt(last) + last) / 6


def _yardstick(simulation: Simulation) -> Yardstick:
    if simulation.yardstick is not None:
        return simulation.yardstick
    zero = jnp.zeros_like(simulation.reference.amplitude)
    return Yardstick(simulation.controller.wiring.reference_deviation(zero) * -1, zero, zero)


def _allowed(simulation: Simulation, upset: Array) -> tuple[Array, Array]:
    """The error that each output may keep, and whether it is only being held against an upset."""
    yardstick = _yardstick(simulation)
    reference = simulation.reference
    dt = simulation.controller.wiring.dt
    origins = jnp.stack([reference.offset, yardstick.first_output])
    wanted = reference.extent(dt, simulation.steps, origins)
    level = jnp.maximum(wanted.highest, -wanted.lowest)
    precision = 1e-9 if dt.dtype == jnp.float64 else 1e-5
    rounding = precision * jnp.maximum(level, yardstick.natural_size) + jnp.finfo(dt.dtype).tiny
    late = safe_sqrt(wanted.late)
    swing, from_start = jnp.where(late > rounding, late, safe_sqrt(wanted.overall))
    if reference.kind in ("table", "function"):
        swing = wanted.highest - wanted.lowest
        swing = jnp.where(swing > _JITTER * level, swing, 0)
    # A start that is already on the reference, as far as the sensor can tell, asks for no change.
    from_start = jnp.where(from_start > jnp.maximum(rounding, yardstick.noise_floor), from_start, jnp.inf)
    asked = jnp.minimum(from_start, jnp.where(swing > rounding, swing, jnp.inf))
    regulated = jnp.isinf(asked)
    holding = jnp.maximum(simulation.threshold * jnp.where(upset < jnp.inf, upset, 0), yardstick.noise_floor)
    return jnp.maximum(
        jnp.where(regulated, holding, simulation.threshold * jnp.where(regulated, 0, asked)), rounding
    ), regulated


def needs_tracking(requirements: Requirements) -> bool:
    """A tolerance takes the place of the usual test, and stability and margins alone ask for nothing else."""
    return requirements.tolerance is None and not requirements.of_the_loop_alone


def range_used(within: Array, extremes: Array) -> Float[Array, "signals 2"]:
    """How near each signal came to each of its limits: 1 at the limit, and 0 half way between the two."""
    xp = extremes.__array_namespace__()
    finite = xp.isfinite(within)
    ends = xp.where(finite, within, 0)
    scale = xp.where(finite.all(axis=1), (ends[:, 1] - ends[:, 0]) / 2, abs(ends.sum(axis=1)))[:, None]
    beyond = (extremes - ends) * np.array([-1, 1], within.dtype)
    return xp.where(finite, 1 + beyond / xp.where(scale > 0, scale, 1), -np.inf)


def _certain(simulation: Simulation, judged: Judged, name: str) -> tuple[Array, Array]:
    """Whether each value of a requirement was seen in full, and the least that it can be."""
    step = judged.trace.step
    upset = judged.trace.upset
    value = judged.measured(name)
    if name in ("overshoot", "settling_time"):
        return ~step.unfinished, jnp.minimum(value, step.window) if name == "settling_time" else value
    if name == "rise_time":
        return ~(step.unfinished & (step.unrisen > 0)), step.rise_time
    if upset is not None and name == "peak_error":
        return outlasts_its_events(simulation) & ~upset.is_growing, value
    if upset is not None and name == "recovery_time":
        # An error that has only just come into the band may be passing through it.
        is_held = (value <= (1 - HELD_SHARE) * upset.window) & outlasts_its_events(simulation)
        return is_held, jnp.minimum(value, upset.window)
    return jnp.asarray(True), value


class Finding(NamedTuple):
    """A requirement is met, is missed, or is neither and so not decided. Only the first is a pass."""

    met: Array
    missed: Array

    @property
    def undecided(self) -> Array:
        return ~self.met & ~self.missed

    def together_with(self, other: "Finding") -> "Finding":
        return Finding(self.met & other.met, self.missed | other.missed)


def findings(simulation: Simulation, judged: Judged) -> dict[str, Finding]:
    """For each requirement that does not need the final loop, and under "" for all of them together."""
    simulated = was_simulated(failure_cause(simulation, judged))
    bounded = judged.trace.bounded
    found = {}
    for name, limit in simulation.requirements.limits(OF_SIGNALS).items():
        value = judged.measured(name)
        complete, least = _certain(simulation, judged, name)
        met = jnp.all(complete & (value <= limit * _SLACK))
        missed = jnp.any(jnp.where(complete | ~bounded, value, least) > limit * _SLACK)
        found[name] = Finding(simulated & met, simulated & missed)
    if (within := simulation.requirements.within) is not None:
        met = bounded & jnp.all(range_used(within, judged.trace.extremes) <= _SLACK)
        found["within"] = Finding(simulated & met & outlasts_its_events(simulation), simulated & ~met)
    basis = judged.tracks if needs_tracking(simulation.requirements) else judged.trace.bounded
    whole = functools.reduce(Finding.together_with, found.values(), Finding(simulated & basis, simulated & ~basis))
    return found | {"": whole}


def shortfalls(simulation: Simulation, judged: Judged) -> Array:
    """For each output and requirement a number that passes 1 where it is missed, and that has a gradient."""
    trace = judged.trace
    required = simulation.requirements
    ratios = []
    for name, limit in required.limits(OF_SIGNALS).items():
        if name == "settling_time":
            ratios.append(trace.step.late_error / SETTLING_BAND)
        elif name == "recovery_time" and trace.upset is not None:
            ratios.append(trace.upset.late_error)
        elif name == "rise_time":
            ratios.append(trace.step.rise_time / limit + trace.step.unrisen / _UNRISEN)
        else:
            floor = 1 if name == "overshoot" else 0  # A limit of no overshoot at all is allowed.
            ratios.append((jnp.where(trace.bounded, judged.measured(name), 0) + floor) / (limit + floor))
    if required.within is not None and trace.extremes is not None:
        ratios.append(jnp.maximum(range_used(required.within, jnp.where(trace.bounded, trace.extremes, 0)), 0).ravel())
    tracking = [judged.error_ratio] if required.tolerance is None else []
    return jnp.concatenate([*tracking, *(jnp.where(trace.bounded, ratio, jnp.inf) for ratio in ratios)])
