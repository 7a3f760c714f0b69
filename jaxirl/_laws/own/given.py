"""What every form of a user's controller has in common."""

import abc
import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._design import feedback
from jaxirl._loop.protocol import Policy
from jaxirl._loop.states import linear_step
from jaxirl._loop.tunable import POSITIVE, UNBOUNDED, Tunable
from jaxirl._loop.tuning import Named
from jaxirl._plants.system import System

_KEEP_THEIR_SIGN = ("kp", "ki", "kd", "ti", "td", "derivative_filter", "gain", "time_constant", "frequency", "damping")
# The size of a unit move of an array that is all zeros.
_FROM_ZERO = 0.1


class GivenController(Policy):
    """A controller whose numbers are the user's. `own` holds them by name."""

    own: dict[str, Array]

    compared = is_designed = False
    speed = "the controller's gains"

    def users_numbers(self) -> Named:
        return self.own

    def against_harm(self) -> str:
        return "Slow the controller's adaptation."

    def against_instability(self) -> str:
        return "The loop is not stable. Lower the controller's gains, check its sign, or shorten simulation.dt."

    def tunable(self) -> dict[str, Tunable]:
        if not self.own:
            raise InputError("controller: it has no real numbers to tune. Make them fields of the controller.")
        bare = {name: name.removeprefix("zero_").removeprefix("inner.") for name in self.own}
        bounds = {name: POSITIVE if bare[name] in _KEEP_THEIR_SIGN else UNBOUNDED for name in self.own}
        return {f"controller.{name}": Tunable(f"controller.{name}", bounds[name]) for name in sorted(self.own)}

    def moved(self, tunable: Tunable, name: str, start: Named, basis: PyTree, point: Named) -> Array:
        if tunable.bounds != UNBOUNDED:
            return tunable.moved(start[name], point[name])
        size = jnp.sqrt(jnp.mean(start[name] ** 2))
        return start[name] + jnp.where(size > 0, size, _FROM_ZERO) * point[name]


class FixedController(GivenController):
    """One that is linear and does not learn.

    Attributes:
        continuous: whether it stands for a continuous controller, since nobody stated a sample time.
    """

    continuous: bool = eqx.field(static=True, default=False, kw_only=True)

    def every(self, dt: Array) -> Self:
        return dataclasses.replace(self, wiring=dataclasses.replace(self.wiring, dt=dt))

    def filters(self) -> Named:
        """The time constants that it has chosen for itself or was given, by the names that would set them."""
        return {}

    def refined(self, times: int) -> Self | None:
        return self.every(self.wiring.dt / times) if self.continuous else None

    def continuous_form(self) -> System | None:
        return self.unsampled() if self.continuous else None

    @abc.abstractmethod
    def unsampled(self) -> System:
        """In NumPy, from −y of all the outputs to u, as it was given."""

    @abc.abstractmethod
    def as_system(self) -> System:
        """In NumPy, from [y; reference] to u, as it steps. Its wiring must be bare."""

    def stepped(self, like: Named) -> System:
        """`as_system`, for one whose step takes NumPy arrays with a further axis. `like` is one of its states."""

        def step(state: Named, y: Array, reference: Array) -> tuple[Named, Array]:
            after, action = self.control(state, y, reference, None)
            return after, action.u

        return linear_step(step, like, self.wiring)

    def closed_round(self, plant: System, sign: float = 1.0) -> System:
        """From a load to u, round a plant that `feedback.as_measured` gave."""
        system = self.as_system()
        system = dataclasses.replace(system, C=sign * system.C, D=sign * system.D)
        return feedback.at_the_input(feedback.closed(plant, system, self.wiring.tracked), self.wiring.model.inputs)
