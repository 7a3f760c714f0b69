"""The one verdict: whether a run tracks, whether it meets its requirements, and why not."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxirl._base.numerics import safe_sqrt
from jaxirl._base.types import Array
from jaxirl._loop.requirements import Yardstick
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import Trace
from jaxirl._requirements.protocol import Evidence, Finding, SignalRequirement
from jaxirl._requirements.tolerance import Tolerance, needs_tracking
from jaxirl._verdict.cause import Cause, was_simulated
from jaxirl._verdict.outcome import Outcome

# A table or function that moves by less than this share of its level is a constant with jitter.
_JITTER = 1e-3
# An output within this many scales when the solver gave up was not running away.
_MODERATE = 100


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

    def evidence(self, simulation: Simulation) -> Evidence:
        return Evidence(simulation, self.trace, self.error)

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
            "final_state": trace.final_state,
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
        overshoot=of_a_step(trace.step.overshoot),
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
        Cause.NO_UPDATE_ACCEPTED: simulation.controller.accepted_no_update(trace.final.controller),
        Cause.RIPPLE_BETWEEN_SAMPLES: jnp.all(trace.settled_rmse <= judged.allowed),
    }
    first_cause = jnp.asarray(Cause.ERROR_TOO_LARGE.value)
    for cause, holds in reversed(first_that_holds.items()):
        first_cause = jnp.where(holds, cause.value, first_cause)
    return first_cause.astype(jnp.int8)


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


def findings(simulation: Simulation, judged: Judged) -> dict[str, Finding]:
    """For each requirement that does not need the final loop, and under "" for all of them together."""
    simulated = was_simulated(failure_cause(simulation, judged))
    run = judged.evidence(simulation)
    each = {x.key: x.finding(run) for x in simulation.requirements.of_kind(SignalRequirement)}
    basis = judged.tracks if needs_tracking(simulation.requirements) else judged.trace.bounded
    each[""] = functools.reduce(Finding.together_with, each.values(), Finding(basis, ~basis))
    return {key: Finding(simulated & met, simulated & missed) for key, (met, missed) in each.items()}


def signal_values(simulation: Simulation, judged: Judged) -> dict[str, Array]:
    """What each requirement on signals limits, by its key."""
    return {x.key: x.values(judged.evidence(simulation)) for x in simulation.requirements.of_kind(SignalRequirement)}


def shortfall_of(requirement: SignalRequirement, simulation: Simulation, judged: Judged) -> Array:
    """For each of its signals, a number that passes 1 where it is missed, and that has a gradient."""
    return jnp.where(judged.trace.bounded, requirement.shortfall(judged.evidence(simulation)), jnp.inf)


def shortfalls(simulation: Simulation, judged: Judged) -> Array:
    """Those of tracking, unless a tolerance takes its place, and of every requirement on signals."""
    required = simulation.requirements
    tracking = [] if required.of_kind(Tolerance) else [judged.error_ratio]
    return jnp.concatenate(
        [*tracking, *(shortfall_of(x, simulation, judged) for x in required.of_kind(SignalRequirement))]
    )
