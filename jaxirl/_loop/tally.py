"""The running sums and extremes of a run. A compiler drops those that nobody asks for."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jaxirl._base.numerics import larger, pick
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.reference import scored_from


class Tally(NamedTuple):
    """Sums of squares, and the largest values so far.

    Attributes:
        tracking, observer: over the last quarter.
        settled: over the samples that are judged.
        bounded: how many samples have passed without a break in which all outputs were within their limits.
        peak_error: squared.
    """

    tracking: Float[Array, " q"]
    settled: Float[Array, " q"]
    peak_error: Float[Array, " q"]
    peak_input: Float[Array, " m"]
    observer: Float[Array, ""]
    overall: Float[Array, ""]
    effort: Float[Array, ""]
    bounded: Float[Array, ""]
    last_size: Float[Array, ""]

    @classmethod
    def empty(cls, wiring: Wiring) -> "Tally":
        zero = jnp.zeros((), wiring.dt.dtype)
        each = jnp.zeros(len(wiring.tracked), wiring.dt.dtype)
        return cls(each, each, each, jnp.zeros_like(wiring.resting_input()), zero, zero, zero, zero, zero)

    def add(
        self, simulation: Simulation, signals: dict[str, Array], reference: Array, sample: Array, is_settled: Array
    ) -> "Tally":
        wiring = simulation.controller.wiring
        y = signals["y"]
        estimate: Array = signals.get("estimate", y)
        squares = (reference - pick(y, wiring.tracked)) ** 2
        weight = (sample >= scored_from(simulation.steps)).astype(y.dtype)
        # Outputs and not states: a state that no output sees may ramp for ever while the loop tracks.
        within = jnp.all((jnp.abs(y) < simulation.output_limit) & (jnp.abs(estimate) < simulation.output_limit))
        unbroken = within & (self.bounded == sample.astype(y.dtype))
        excursion = jnp.max(jnp.abs(wiring.output_deviation(y)) / simulation.output_limit)
        return Tally(
            tracking=self.tracking + weight * squares,
            settled=self.settled + is_settled.astype(y.dtype) * squares,
            peak_error=larger(self.peak_error, squares),
            peak_input=larger(self.peak_input, jnp.abs(signals["u"])),
            observer=self.observer + weight * jnp.sum((y - estimate) ** 2),
            overall=self.overall + jnp.sum(squares),
            effort=self.effort + jnp.sum((signals["u"] - wiring.resting_input()) ** 2),
            bounded=jnp.where(unbroken, self.bounded + 1, self.bounded),
            last_size=jnp.where(jnp.all(y == y), excursion, self.last_size),
        )
