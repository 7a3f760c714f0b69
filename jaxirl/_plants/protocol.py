"""What the rest of the package asks of any plant. Nothing outside this layer asks which kind a plant is."""

import abc
import dataclasses
from collections.abc import Iterable, Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._plants.dynamics import Dynamics, Stateful
from jaxirl._plants.transfer import Matrices
from jaxirl._plants.unmodelled import Unmodelled

Values = Mapping[str, Array]


class Plant(eqx.Module, Stateful):
    """A plant with named values, which a study draws, a change multiplies and a gradient reaches.

    A subclass has the fields `parameters` and `x0`, or writes `values` and `with_values`.

    Attributes:
        is_linear: whether the loop round it needs no trial of whether it comes to rest.
        has_solver: whether a sample takes steps that adapt. They are slow, and they can fail.
        takes_dead_time: whether `with_added_delay` gives each input a delay of its own.
    """

    is_linear: ClassVar[bool] = False
    has_solver: ClassVar[bool] = False
    takes_dead_time: ClassVar[bool] = False

    @abc.abstractmethod
    def resolved(self, dt: Array, factors: Values | None = None) -> Dynamics:
        """What to simulate, with named values multiplied by `factors`."""

    def values(self) -> dict[str, Array]:
        return {**vars(self)["parameters"], "x0": self.x0}

    def with_values(self, values: Values) -> Self:
        merged = self.values() | dict(values)
        changes = {"x0": merged.pop("x0"), "parameters": merged}
        return dataclasses.replace(self, **changes)

    def multiplied(self, factors: Values | None) -> Self:
        return self.with_values({name: self.values()[name] * factor for name, factor in (factors or {}).items()})

    def changeable(self) -> dict[str, Array]:
        """What a change during the run can name."""
        return {name: value for name, value in self.values().items() if name != "x0"}

    @property
    def spread(self) -> tuple[str, ...]:
        """The values that a spread varies."""
        return tuple(self.changeable())

    @property
    def states(self) -> int:
        """With those of its dead times and unmodelled dynamics."""
        return len(self.x0)

    @property
    def delay_states(self) -> int:
        return 0

    @property
    def by_matrices(self) -> bool:
        """Whether its values are the matrices A, B, C and D themselves."""
        return False

    @property
    def is_stiff(self) -> bool:
        return False

    @property
    def varies_with_time(self) -> bool:
        """Whether its answer to a small change of its state or its input depends on the time."""
        return False

    def with_smooth_changes(self) -> Self:
        """With an output that does not jump at a change of its values, if its states are not the user's."""
        return self

    def linear_form(self) -> Matrices | None:
        """In NumPy and without dead time, if it is linear and its states are the user's."""
        return None

    def first_output(self, u: Array) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self.resolved(np.ones(())).measure(np.zeros(()), jnp.asarray(self.x0), u))

    def is_finite(self, u: Array) -> bool:
        """Whether its equations are finite at the start, as they are not with a mass of zero."""
        return True

    def in_plain_arithmetic(self) -> Self:
        """In a form that the engine can compile, if its usual one calls a library that the engine cannot."""
        return self

    def with_added_delay(self, seconds: Float[Array, " m"]) -> "Plant":
        return self

    def with_room_for(self, draws: Iterable[Values], dt: float, growth: float = 1) -> Self:
        """With memory for `growth` times the longest dead time that it has at any of these values."""
        return self

    def with_feedthrough(self, zeros: Float[Array, "p m"]) -> Self:
        """With a value D for other plants to replace, if it is given by its matrices."""
        return self

    def with_unmodelled(self, weight: Unmodelled, values: Values, resting: Array) -> "Plant":
        """Behind unmodelled dynamics, which act on the input's deviation from `resting`."""
        raise InputError("uncertainty.unmodelled: this kind of plant cannot be given unmodelled dynamics. Remove it.")
