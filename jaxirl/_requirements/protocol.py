"""What a requirement is. A new one subclasses `SignalRequirement` or `MarginRequirement`, and joins the registry."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxirl._base.errors import InputError
from jaxirl._base.text import brief
from jaxirl._base.types import Array
from jaxirl._design.margins import AtEachPoint, LoopAnalysis
from jaxirl._design.plan import Plan
from jaxirl._loop.requirements import Limit, Requirements
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import Trace
from jaxirl._plants.build import Plants
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import PositiveNumbers, vector

# An input at a limit of 24 meets a requirement of 24, and so does a time at a whole sample.
SLACK = 1 + 1e-9
# The shortfall of a loop that has no margin left. It is finite, so that such loops still rank by how fast they grow.
_FAR_SHORT = 1e3


class Finding(NamedTuple):
    """A requirement is met, is missed, or is neither and so not decided. Only the first is a pass."""

    met: Array
    missed: Array

    @property
    def undecided(self) -> Array:
        return ~self.met & ~self.missed

    def together_with(self, other: "Finding") -> "Finding":
        return Finding(self.met & other.met, self.missed | other.missed)


class Requirement(Limit):
    """One key of `[requirements]`, with the limit that the user gave it.

    Attributes:
        accepts: the type of its value in a scenario.
        unit: what follows a number of it, or None for the unit of the signal that it limits.
        is_minimum: whether the limit is a lowest value, and not a highest.
        when_infinite: what to say of a signal or a loop whose measure is infinite.
    """

    accepts: ClassVar[object] = PositiveNumbers
    unit: ClassVar[str | None] = None
    is_minimum: ClassVar[bool] = False
    when_infinite: ClassVar[str] = "has no limit"

    @classmethod
    def build(cls, stated: Any, specification: Specification, plan: Plan, plants: Plants) -> Self:
        return cls(np.asarray(stated))

    @classmethod
    def title(cls) -> str:
        return cls.key.replace("_", " ")

    @classmethod
    def limit_text(cls, stated: Any) -> str:
        return f"at {'least' if cls.is_minimum else 'most'} {brief(stated)}{cls.unit or ''}"


class Evidence(NamedTuple):
    """A run, and the final error of each tracked output, between the samples too."""

    simulation: Simulation
    trace: Trace
    final_error: Float[Array, " q"]


class Measurement(NamedTuple):
    """What a requirement limits, for each of its signals.

    Attributes:
        complete: whether the value was seen in full before an event or the end of the run.
        least: if it was not, the least that it can be. By default that is the value.
    """

    value: Array
    complete: Array = np.True_
    least: Array = None


class Envelope(NamedTuple):
    """For figures: the times at which a requirement applies, and the lowest and highest output that it allows."""

    applies: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


class Drawn(NamedTuple):
    """What an `Envelope` is drawn round.

    Attributes:
        step_size: from each tracked output at the start of the reference to the reference.
        in_step: whether each time lies between that start and the next event, for each output that moves.
    """

    simulation: Simulation
    time: Float[np.ndarray, "time 1"]
    reference: Float[np.ndarray, "time q"]
    step_size: Float[np.ndarray, " q"]
    in_step: np.ndarray


class SignalRequirement(Requirement):
    """A highest value of something that is measured in time, on each tracked output or on each input.

    Attributes:
        signals: "outputs" or "inputs".
        is_metric: whether a study keeps its worst value under its key.
        why_undecided: what to say if its measurement is not complete.
    """

    signals: ClassVar[str] = "outputs"
    is_metric: ClassVar[bool] = True
    why_undecided: ClassVar[str] = (
        "the run ends too soon after an event, or while the error still grows, so lengthen simulation.duration"
    )

    @classmethod
    def build(cls, stated: Any, specification: Specification, plan: Plan, plants: Plants) -> Self:
        reference = plan.reference
        starts_away = not np.allclose(plants.first_output[list(plan.tracked)], reference.offset, rtol=1e-12, atol=0)
        moves = reference.amplitude.any() or (starts_away and not reference.start)
        if cls.needs_step and (reference.kind != "step" or not moves):
            fault = "its amplitude is 0" if reference.kind == "step" else f"it is {reference.kind!r}"
            raise InputError(
                f"requirements.{cls.key} needs a step as the reference, but {fault}. Use a step, or remove it."
            )
        counts = {"inputs": (plan.model.B.shape[1], "input"), "outputs": (len(plan.tracked), "tracked output")}
        return cls(vector(f"requirements.{cls.key}", stated, *counts[cls.signals]))

    @abc.abstractmethod
    def measured(self, run: Evidence) -> Measurement:
        """Its measurement on a run that stayed bounded."""

    def values(self, run: Evidence) -> Array:
        """Its value for each signal, which is infinite if the run diverged."""
        return jnp.where(run.trace.bounded, self.measured(run).value, jnp.inf)

    def finding(self, run: Evidence) -> Finding:
        value, complete, least = self.measured(run)
        limit = self.limit * SLACK
        certain = value if least is None else jnp.where(complete, value, least)
        bounded = run.trace.bounded
        return Finding(bounded & jnp.all(complete & (value <= limit)), ~bounded | jnp.any(certain > limit))

    def shortfall(self, run: Evidence) -> Array:
        """For each signal, a number that passes 1 where the requirement is missed, and that has a gradient."""
        return jnp.where(run.trace.bounded, self.measured(run).value, 0) / self.limit

    def worst(self, values: np.ndarray) -> tuple[int, float, float]:
        """The signal whose value is nearest to its limit or furthest past it, with that value and that limit."""
        channel = int(np.argmax(values / np.maximum(self.limit, 1e-30)))
        return channel, float(values[channel]), float(self.limit[channel])

    def notes(self, simulation: Simulation) -> Iterator[str]:
        """Sentences on any part of this run that it does not cover."""
        yield from ()

    def envelopes(self, drawn: Drawn) -> Iterator[Envelope]:
        """The limits that it puts on the tracked outputs over time."""
        yield from ()

    def spans(self) -> dict[tuple[str, int], tuple[float, float]]:
        """The constant limits that it puts on signals, by the kind and the number of each."""
        return {}


class LoopRequirement(Requirement):
    """A requirement on the final loop, and not on a signal."""


class Perturbation(NamedTuple):
    """What is put into a simulated loop at one point: a factor, which may turn the phase, and a delay in seconds."""

    words: str
    factor: complex = 1
    delay: float = 0.0


class MarginRequirement(LoopRequirement):
    """A limit on the margins of the final loop. An unstable loop has the value `when_unstable`.

    To be confirmed by simulation, it writes `perturbations`, or sets `uses_response` and writes `of_response`.
    """

    when_unstable: ClassVar[float] = 0.0
    uses_response: ClassVar[bool] = False
    is_minimum = True

    @abc.abstractmethod
    def at_each_point(self, analysis: LoopAnalysis) -> AtEachPoint:
        """Its measure at each point of some stable loops, with the other points closed."""

    def measured(self, analysis: LoopAnalysis) -> Float[np.ndarray, " runs"]:
        return self.at_each_point(analysis).min(axis=1)

    def ratio(self, value: np.ndarray) -> np.ndarray:
        """A number that passes 1 where the requirement is missed."""
        return self.limit / value if self.is_minimum else value / self.limit

    def shortfall(self, value: np.ndarray) -> np.ndarray:
        """The `ratio`, kept finite. It is NaN where the value is not decided."""
        with np.errstate(divide="ignore"):
            return np.minimum(self.ratio(value), _FAR_SHORT)

    def perturbations(self, share: float) -> list[Perturbation]:
        """Those that a loop must bear at each of its points, if it has this share of the required margin."""
        return []

    def of_response(self, inputs: Complex[np.ndarray, "w m m"], outputs: Complex[np.ndarray, "w p p"]) -> float:
        """Its measure from the simulated sensitivity among the inputs and the outputs. It may be too lenient."""
        raise NotImplementedError


def needs_final_loop(requirements: Requirements) -> bool:
    return bool(requirements.of_kind(LoopRequirement))


def of_the_loop_alone(requirements: Requirements) -> bool:
    """Whether something is required of the final loop, and nothing of any signal."""
    return needs_final_loop(requirements) and not requirements.of_kind(SignalRequirement)
