"""The one verdict: whether a run tracks, whether it meets its requirements, and why not."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp

from jaxirl._base.numerics import safe_sqrt
from jaxirl._base.types import Array
from jaxirl._loop.demands import Requirements, Yardstick
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._loop.step_response import SETTLING_BAND
from jaxirl._loop.tally import scored_from
from jaxirl._systems.ode import OdePlant

# Stored studies hold indices into this, so add only at its end.
CAUSES = (
    "none", "outputs diverged", "weights diverged", "no update accepted", "error too large",
    "solver failed", "ripple between samples", "invalid plant",
)  # fmt: skip
# The causes that say nothing of the loop.
NOT_SIMULATED = ("solver failed", "invalid plant")
# A table or function that moves by less than this share of its level is a constant with jitter.
_JITTER = 1e-3
# An output within this many scales when the solver gave up was not running away.
_MODERATE = 100
# An input at a limit of 24 meets a requirement of 24, and so does a time at a whole sample.
_SLACK = 1 + 1e-9


def judge(simulation: Simulation, outcome: Outcome) -> Outcome:
    """The outcome with its verdict: each tracked output by itself, in its own units."""
    measures, bounded = outcome.measures, outcome.bounded

    def if_bounded(value: Array) -> Array:
        return jnp.where(bounded, value, jnp.inf)

    ripple, sampled = _ripple(simulation, measures["between"]), jnp.where(bounded, measures["settled_rmse"], 0)
    error = if_bounded(safe_sqrt(sampled**2 + jnp.where(bounded, ripple, 0)))
    allowed, regulated = _allowed(simulation, measures["peak_error"])
    transients = {
        "overshoot": 100 * jnp.maximum(measures["highest"] - 1, 0),
        "settling_time": measures["settling_time"],
    }
    stepped = simulation.reference.kind == "step"
    measures = measures | {
        name: if_bounded(x) if stepped else jnp.full_like(x, jnp.nan) for name, x in transients.items()
    }
    tracks = bounded & measures["valid"] & (error <= allowed)
    measures |= {"error": error, "allowed": allowed, "regulated": regulated, "tracks": tracks}
    measures |= {"error_ratio": if_bounded(jnp.where(bounded, error, 0) / allowed)}
    measures |= {"peak_input": if_bounded(measures["peak_input"])}
    return dataclasses.replace(outcome, tracks=jnp.all(measures["tracks"]), measures=measures)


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
    yardstick, reference = _yardstick(simulation), simulation.reference
    dt, origins = simulation.controller.wiring.dt, jnp.stack([reference.offset, yardstick.first_output])
    wanted = reference.extent(dt, simulation.steps, scored_from(simulation), origins)
    level = jnp.maximum(wanted["highest"], -wanted["lowest"])
    precision = 1e-9 if dt.dtype == jnp.float64 else 1e-5
    rounding = precision * jnp.maximum(level, yardstick.natural_size) + jnp.finfo(dt.dtype).tiny
    late = safe_sqrt(wanted["late"])
    swing, from_start = jnp.where(late > rounding, late, safe_sqrt(wanted["overall"]))
    if reference.kind in ("table", "function"):
        swing = wanted["highest"] - wanted["lowest"]
        swing = jnp.where(swing > _JITTER * level, swing, 0)
    # A start that is already on the reference, as far as the sensor can tell, asks for no change.
    from_start = jnp.where(from_start > jnp.maximum(rounding, yardstick.noise_floor), from_start, jnp.inf)
    asked = jnp.minimum(from_start, jnp.where(swing > rounding, swing, jnp.inf))
    regulated = jnp.isinf(asked)
    holding = jnp.maximum(simulation.threshold * jnp.where(upset < jnp.inf, upset, 0), yardstick.noise_floor)
    return jnp.maximum(
        jnp.where(regulated, holding, simulation.threshold * jnp.where(regulated, 0, asked)), rounding
    ), regulated


def measured(outcome: Outcome, requirement: str) -> Array:
    """What a requirement limits, for each output or input."""
    return outcome.measures["error" if requirement == "tolerance" else requirement]


def _limits(requirements: Requirements) -> dict[str, Array]:
    return {name: getattr(requirements, name) for name in requirements.stated if name != "stable"}


def needs_tracking(requirements: Requirements) -> bool:
    """A tolerance takes the place of the usual test, and stability alone asks for nothing else."""
    return requirements.tolerance is None and requirements.stated != ["stable"]


class Finding(NamedTuple):
    """A requirement is met, is missed, or is neither and so not decided. Only the first is a pass."""

    met: Array
    missed: Array

    @property
    def undecided(self) -> Array:
        return ~self.met & ~self.missed

    def together_with(self, other: "Finding") -> "Finding":
        return Finding(self.met & other.met, self.missed | other.missed)


def was_simulated(cause: Array) -> Array:
    return functools.reduce(operator.and_, [cause != CAUSES.index(name) for name in NOT_SIMULATED])


def findings(simulation: Simulation, outcome: Outcome) -> dict[str, Finding]:
    """For each requirement but stability, which needs the loop's poles, and under "" for all of them together."""
    measures = outcome.measures
    simulated = was_simulated(failure_cause(simulation, outcome))
    found = {}
    for name, limit in _limits(simulation.requirements).items():
        value = least = measured(outcome, name)
        complete = jnp.asarray(True)
        if name in ("overshoot", "settling_time"):
            # What was seen of a step that an event cut short is only a lower bound.
            complete = ~(measures["step_unfinished"] & outcome.bounded)
            if name == "settling_time":
                least = jnp.where(complete, value, jnp.minimum(value, measures["step_window"]))
        met = jnp.all(complete & (value <= limit * _SLACK))
        found[name] = Finding(simulated & met, simulated & jnp.any(least > limit * _SLACK))
    basis = outcome.tracks if needs_tracking(simulation.requirements) else outcome.bounded
    whole = functools.reduce(Finding.together_with, found.values(), Finding(simulated & basis, simulated & ~basis))
    return found | {"": whole}


def shortfalls(simulation: Simulation, outcome: Outcome) -> Array:
    """For each output and requirement a number that passes 1 where it is missed, and that has a gradient."""
    measures, limits = outcome.measures, _limits(simulation.requirements)
    ratios = [measures["error_ratio"]] if simulation.requirements.tolerance is None else []
    for name, limit in limits.items():
        if name == "settling_time":
            ratios.append(jnp.where(outcome.bounded, measures["late_error"] / SETTLING_BAND, jnp.inf))
        else:
            floor = 1 if name == "overshoot" else 0  # A limit of no overshoot at all is allowed.
            finite = jnp.where(outcome.bounded, measured(outcome, name), 0)
            ratios.append(jnp.where(outcome.bounded, (finite + floor) / (limit + floor), jnp.inf))
    return jnp.concatenate(ratios)


def failure_cause(simulation: Simulation, outcome: Outcome) -> Array:
    """An index into CAUSES."""
    measures = outcome.measures
    left = outcome.bounded_samples < simulation.steps
    calm = measures["last_size"] * simulation.weight_limit < _MODERATE
    gave_up = calm & ~jnp.all(measures["final_state"] == measures["final_state"])
    first_that_holds = {
        "none": outcome.tracks,
        "invalid plant": ~measures["valid"],
        "solver failed": left & gave_up & isinstance(simulation.plant, OdePlant),
        "outputs diverged": left,
        "weights diverged": ~outcome.bounded,
        "no update accepted": simulation.controller.starved(outcome.state),
        "ripple between samples": jnp.all(measures["settled_rmse"] <= measures["allowed"]),
    }
    cause = jnp.asarray(CAUSES.index("error too large"))
    for name, holds in reversed(first_that_holds.items()):
        cause = jnp.where(holds, CAUSES.index(name), cause)
    return cause.astype(jnp.int8)
