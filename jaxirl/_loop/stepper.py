"""How a controller steps: a pure `init` and `control`, with the state passed explicitly."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self

import equinox as eqx
from jaxtyping import Float, PyTree

from jaxirl._base.types import Array
from jaxirl._loop.wiring import Wiring


class Action(NamedTuple):
    """What one step gives: the input, the controller's estimate of the output, and signals for plots."""

    u: Float[Array, " m"]
    estimate: Float[Array, " p"] | None = None
    signals: Mapping[str, Array] = {}


class Stepper(eqx.Module):
    """A controller as a simulation, a hardware loop and exported C run it. A law writes `init` and `control`."""

    wiring: Wiring

    @abc.abstractmethod
    def init(self, key: Array) -> PyTree:
        """The controller's state before the first sample. What it learns belongs in a part that is named `weights`."""

    @abc.abstractmethod
    def control(self, state: PyTree, y: Array, reference: Array, sample: Array) -> tuple[PyTree, Action]:
        """The next state and the action, in deviations from the operating point. The input keeps to `wiring.limits`."""

    def step(self, state: PyTree, y: Array, reference: Array, sample: Array) -> tuple[PyTree, Action]:
        """`control` on the absolute signals that the plant has."""
        wiring = self.wiring
        state, action = self.control(state, wiring.output_deviation(y), wiring.reference_deviation(reference), sample)
        if wiring.operating_input is None:
            return state, action
        estimate = None if action.estimate is None else action.estimate + wiring.operating_output
        return state, Action(action.u + wiring.operating_input, estimate, action.signals)

    def sampled(self) -> Self:
        """The controller with its desired model discretised, as `step` needs it."""
        model = self.wiring.model.sampled(self.wiring.dt)
        return dataclasses.replace(self, wiring=dataclasses.replace(self.wiring, model=model))
