"""The running sums and extremes of a run. A compiler drops those that nobody asks for."""

import jax.numpy as jnp

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation

SETTLING_BAND = 0.02
Tally = dict[str, Array]


def scored_from(simulation: Simulation) -> int:
    """The first sample of the last quarter."""
    return 3 * simulation.steps // 4


def empty(simulation: Simulation) -> Tally:
    wiring = simulation.controller.wiring
    zero, each = jnp.zeros((), wiring.dt.dtype), jnp.zeros(len(wiring.tracked), wiring.dt.dtype)
    tally = dict.fromkeys(("observer", "overall", "effort", "bounded", "last_size"), zero)
    tally |= dict.fromkeys(("tracking", "settled", "peak_error", "highest", "settling_time", "late_error"), each)
    return tally | {"peak_input": jnp.zeros_like(wiring.resting_input())}


def add(tally: Tally, simulation: Simulation, signals: Tally, reference: Array, sample: Array, settled: Array) -> Tally:
    wiring, y = simulation.controller.wiring, signals["y"]
    estimate: Array = signals.get("estimate", y)
    tracked = pick(y, wiring.tracked)
    squares = (reference - tracked) ** 2
    scored = (sample >= scored_from(simulation)).astype(y.dtype)
    # Outputs and not states: a state that no output sees may ramp for ever while the loop tracks.
    within = jnp.all((jnp.abs(y) < simulation.output_limit) & (jnp.abs(estimate) < simulation.output_limit))
    unbroken = within & (tally["bounded"] == sample.astype(y.dtype))
    excursion = jnp.max(jnp.abs(wiring.output_deviation(y)) / simulation.output_limit)
    return {
        "tracking": tally["tracking"] + scored * squares,
        "settled": tally["settled"] + settled.astype(y.dtype) * squares,
        "observer": tally["observer"] + scored * jnp.sum((y - estimate) ** 2),
        "overall": tally["overall"] + jnp.sum(squares),
        "effort": tally["effort"] + jnp.sum((signals["u"] - wiring.resting_input()) ** 2),
        "bounded": jnp.where(unbroken, tally["bounded"] + 1, tally["bounded"]),
        "last_size": jnp.where(jnp.all(y == y), excursion, tally["last_size"]),
        "peak_error": _larger(tally["peak_error"], squares),
        "peak_input": _larger(tally["peak_input"], jnp.abs(signals["u"])),
        **_step_response(tally, simulation, tracked, sample),
    }


def _larger(old: Array, new: Array) -> Array:
    """`maximum` without its care for NaN, which costs as much again."""
    return jnp.where(new > old, new, old)


def _step_response(tally: Tally, simulation: Simulation, y: Array, sample: Array) -> Tally:
    """In shares of the step. An output whose step is zero counts as already there."""
    reference, dt = simulation.reference, simulation.controller.wiring.dt
    since, stepped = sample.astype(dt.dtype) * dt - reference.start, reference.amplitude != 0
    risen = jnp.where(since >= -dt / 2, y - reference.offset, 0)
    share = jnp.where(stepped, risen * (1 / jnp.where(stepped, reference.amplitude, 1)), 1)
    miss, deadline = jnp.abs(share - 1), simulation.requirements.settling_time
    next_time = jnp.where(sample == simulation.steps - 1, jnp.inf, since + dt)
    late = False if deadline is None else next_time > deadline + 1e-6 * dt
    return {
        "highest": _larger(tally["highest"], share),
        "settling_time": jnp.where(miss < SETTLING_BAND, tally["settling_time"], jnp.maximum(next_time, 0)),
        "late_error": _larger(tally["late_error"], jnp.where(late, miss, 0)),
    }
