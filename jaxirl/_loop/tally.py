"""The running sums and extremes of a run. A compiler drops those that nobody asks for."""

import jax.numpy as jnp

from jaxirl._base.numerics import larger, pick
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation

Tally = dict[str, Array]


def scored_from(simulation: Simulation) -> int:
    """The first sample of the last quarter."""
    return 3 * simulation.steps // 4


def empty(simulation: Simulation) -> Tally:
    wiring = simulation.controller.wiring
    zero, each = jnp.zeros((), wiring.dt.dtype), jnp.zeros(len(wiring.tracked), wiring.dt.dtype)
    tally = dict.fromkeys(("observer", "overall", "effort", "bounded", "last_size"), zero)
    tally |= dict.fromkeys(("tracking", "settled", "peak_error"), each)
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
        "peak_error": larger(tally["peak_error"], squares),
        "peak_input": larger(tally["peak_input"], jnp.abs(signals["u"])),
    }
