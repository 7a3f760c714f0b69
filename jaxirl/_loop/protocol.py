"""What the closed loop asks of any controller."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._learning.learner import Learner
from jaxirl._systems.imperfections import Limits
from jaxirl._systems.linear import LinearPlant


class Wiring(eqx.Module):
    """All that a controller knows of its plant, besides measurements.

    Attributes:
        model: the desired model, in deviations from the operating point.
        limits: the actuator's limits, in deviations too.
        identity: a digest of what a user's law or controller computes, so that no cache outlives an edit.
    """

    model: LinearPlant
    dt: Float[Array, ""]
    tracked: tuple[int, ...] = eqx.field(static=True)
    limits: Limits = Limits()
    operating_input: Float[Array, " m"] | None = None
    operating_output: Float[Array, " p"] | None = None
    identity: str = eqx.field(static=True, default="")

    def resting_input(self) -> Float[Array, " m"]:
        zero = jnp.zeros(self.model.inputs, self.dt.dtype)
        return zero if self.operating_input is None else self.operating_input

    def unconstrained(self) -> "Wiring":
        return dataclasses.replace(self, limits=Limits(), operating_input=None, operating_output=None)

    def output_deviation(self, y: Float[Array, " p"]) -> Float[Array, " p"]:
        return y if self.operating_output is None else y - self.operating_output

    def reference_deviation(self, reference: Float[Array, "... q"]) -> Float[Array, "... q"]:
        if self.operating_output is None:
            return reference
        return reference - pick(self.operating_output, self.tracked)


class Action(eqx.Module):
    """What one step gives: the input, the controller's estimate of the output, and signals for plots."""

    u: Float[Array, " m"]
    estimate: Float[Array, " p"] | None
    signals: dict[str, Array]


class Policy(eqx.Module):
    """A controller: pure `init` and `step`, with its state passed explicitly."""

    wiring: Wiring

    @property
    def learners(self) -> dict[str, Learner]:
        return {}

    @property
    def work(self) -> int:
        """About how many numbers one step touches."""
        return len(self.wiring.model.A) ** 2

    @property
    def order(self) -> int:
        """About how many states it has once its weights are fixed."""
        return len(self.wiring.model.A)

    @property
    def unrolls(self) -> bool:
        """Whether its step is small arithmetic alone, which can be written out entry by entry."""
        return True

    @property
    def is_linear(self) -> bool:
        """Whether it is linear once its weights are fixed."""
        return True

    @property
    def is_random(self) -> bool:
        return False

    def frozen(self) -> Self:
        """The same controller without learning or probing. One that has neither returns itself."""
        return self

    def held(self) -> "Policy":
        """The controller that goes on from any state of this one, but learns no more."""
        return self.frozen()

    def linear(self, final: Any, y: Array, reference: Array) -> tuple["Policy", Any]:
        """The linear controller that it ends as, in deviations and without limits, and a state of it."""
        return dataclasses.replace(self.held(), wiring=self.wiring.unconstrained()), final

    def refined(self, times: int) -> "Policy | None":
        """If it stands for a continuous controller, the same one sampled so many times as fast."""
        return None

    def packed(self, state: Any) -> Any:
        """The state in the form that is quickest to step. `unpacked` turns it back."""
        return state

    def unpacked(self, state: Any) -> Any:
        return state

    def sound(self, first: Any, last: Any, limit: Array) -> Array:
        """Whether its weights are finite, and have grown by less than `limit` times."""
        return jnp.asarray(True)

    def starved(self, state: Any) -> Array:
        """Whether it had to learn before it could act, and never did."""
        return jnp.asarray(False)

    def sampled(self) -> Self:
        """Call once before `step`."""
        model = self.wiring.model.sampled(self.wiring.dt)
        return dataclasses.replace(self, wiring=dataclasses.replace(self.wiring, model=model))

    @abc.abstractmethod
    def init(self, key: Array) -> Any:
        """The state before the first sample."""

    @abc.abstractmethod
    def control(self, state: Any, y: Array, reference: Array, sample: Array) -> tuple[Any, Action]:
        """One sample, in deviations from the operating point."""

    def weights(self, state: Any) -> dict[str, tuple[Array, Array]]:
        """The critic and actor of each loop, in the user's units."""
        return {}

    def step(self, state: Any, y: Array, reference: Array, sample: Array) -> tuple[Any, Action]:
        """Measure, learn, act."""
        wiring = self.wiring
        y, reference = wiring.output_deviation(y), wiring.reference_deviation(reference)
        state, action = self.control(state, y, reference, sample)
        if wiring.operating_input is None:
            return state, action
        estimate = None if action.estimate is None else action.estimate + wiring.operating_output
        return state, Action(action.u + wiring.operating_input, estimate, action.signals)
