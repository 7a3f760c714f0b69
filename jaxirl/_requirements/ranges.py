"""Limits on the range of a signal at all times."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.errors import InputError
from jaxirl._base.numerics import larger
from jaxirl._base.types import Array
from jaxirl._design.plan import Plan
from jaxirl._loop.events import outlasts_its_events
from jaxirl._loop.requirements import Course
from jaxirl._loop.simulation import Simulation
from jaxirl._plants.build import Plants
from jaxirl._requirements.protocol import SLACK, Evidence, Finding, Measurement, SignalRequirement
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import Span

Extremes = Float[Array, "signals 2"]


class PeakInput(SignalRequirement):
    """The largest size of each input."""

    key = "peak_input"
    signals = "inputs"

    def measured(self, run: Evidence) -> Measurement:
        return Measurement(run.trace.peak_input)

    def spans(self) -> dict[tuple[str, int], tuple[float, float]]:
        return {("inputs", number): (-peak, peak) for number, peak in enumerate(self.limit.tolist())}


class Within(SignalRequirement):
    """The lowest and the highest value of any inputs, outputs or states. Its limit and its values have both ends.

    Attributes:
        watched: the kind and the number of each signal.
    """

    watched: tuple[tuple[str, int], ...] = eqx.field(static=True)

    key = "within"
    accepts = dict[str, Span]
    is_metric = False

    @classmethod
    def build(cls, stated: Any, specification: Specification, plan: Plan, plants: Plants) -> Self:
        bounds = [
            (signal, span)
            for name, span in stated.items()
            for signal in specification.labels.signals_named("requirements.within", name, plants.counts)
        ]
        if specification.settings.plant.is_transfer_function and any(kind == "states" for (kind, _), _ in bounds):
            raise InputError(
                "requirements.within: a transfer function has no states of yours. Give A and B, or an output."
            )
        return cls(np.array([span for _, span in bounds]), tuple(signal for signal, _ in bounds))

    @classmethod
    def limit_text(cls, stated: Any) -> str:
        return "; ".join(f"{signal} from {low:g} to {high:g}" for signal, (low, high) in stated.items())

    @property
    def states(self) -> int:
        return max((number + 1 for kind, number in self.watched if kind == "states"), default=0)

    def empty_tally(self, simulation: Simulation) -> Extremes:
        return jnp.zeros_like(self.limit) + np.array([np.inf, -np.inf], self.limit.dtype)

    def tallied(self, tally: Extremes, simulation: Simulation, course: Course) -> Extremes:
        watched = [getattr(course, kind)[:, number] for kind, number in self.watched]
        lowest = -larger(-tally[:, 0], -jnp.stack([*map(jnp.min, watched)]))
        return jnp.stack([lowest, larger(tally[:, 1], jnp.stack([*map(jnp.max, watched)]))], axis=1)

    def measured(self, run: Evidence) -> Measurement:
        return Measurement(run.trace.tallies[self.key], outlasts_its_events(run.simulation))

    def values(self, run: Evidence) -> Extremes:
        return jnp.where(run.trace.bounded, self.measured(run).value, np.array([-np.inf, np.inf], self.limit.dtype))

    def _range_used(self, extremes: Array) -> Extremes:
        """How near each signal came to each of its limits: 1 at the limit, and 0 half way between the two."""
        xp = extremes.__array_namespace__()
        finite = xp.isfinite(self.limit)
        ends = xp.where(finite, self.limit, 0)
        scale = xp.where(finite.all(axis=1), (ends[:, 1] - ends[:, 0]) / 2, abs(ends.sum(axis=1)))[:, None]
        beyond = (extremes - ends) * np.array([-1, 1], self.limit.dtype)
        return xp.where(finite, 1 + beyond / xp.where(scale > 0, scale, 1), -np.inf)

    def finding(self, run: Evidence) -> Finding:
        extremes, complete, _ = self.measured(run)
        inside = run.trace.bounded & jnp.all(self._range_used(extremes) <= SLACK)
        return Finding(inside & complete, ~inside)

    def shortfall(self, run: Evidence) -> Array:
        return jnp.maximum(self._range_used(jnp.where(run.trace.bounded, self.measured(run).value, 0)), 0).ravel()

    def worst(self, values: np.ndarray) -> tuple[int, float, float]:
        place = np.unravel_index(np.argmax(self._range_used(values)), values.shape)
        return int(place[0]), float(values[place]), float(self.limit[place])

    def spans(self) -> dict[tuple[str, int], tuple[float, float]]:
        return {signal: (low, high) for signal, (low, high) in zip(self.watched, self.limit.tolist(), strict=True)}
