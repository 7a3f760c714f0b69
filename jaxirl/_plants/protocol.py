"""What the rest of the package asks of any plant. Nothing outside this layer asks which kind a plant is."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._plants.transfer import Matrices
from jaxirl._plants.unmodelled import Unmodelled

Values = Mapping[str, Array]
# From the time, the state and the input at a sample to the outputs at equal intervals inside it.
Inside = Callable[[Array, Array, Array], Array]
# The outputs at the end of each of these parts of a sample cost a step each, so they are few.
_STEP_PARTS = 5


class _Stateful:
    """What every plant has, as a field or a property: its first state, and whether it has values only at samples."""

    x0: Float[Array, " n"]
    discrete: bool


class Dynamics(eqx.Module, _Stateful):
    """A plant at given values, as the loop steps it."""

    @abc.abstractmethod
    def advance(self, time: Array, dt: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " n"]:
        """The state after `u` has been held for `dt`."""

    @abc.abstractmethod
    def measure(self, time: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " p"]:
        """The outputs."""

    def sampled(self, dt: Array) -> Self:
        """With whatever `advance` needs worked out beforehand."""
        return self

    def tangent(self, time: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> "Dynamics":
        """The linear plant that it is near (x, u), in deviations. One that is not linear must write this."""
        return self

    def between(self, time: Array, dt: Array, x: Array, u: Array) -> Array:
        """The outputs at the end of each part of a sample, from each row of x. `u` has a row for each part."""

        def part(now: tuple[Array, Array], held: Array) -> tuple[tuple[Array, Array], Array]:
            later = now[0] + dt / len(u), jax.vmap(self.advance, (0, None, 0, 0))(now[0], dt / len(u), now[1], held)
            return later, jax.vmap(self.measure)(*later, held)

        return jax.lax.scan(part, (time, x), u)[1]

    def with_further_inputs(self, entering: Float[Array, "n k"]) -> "Dynamics":
        """With k more inputs after its own, which this matrix takes to dx/dt at once."""
        raise InputError("disturbances: this kind of plant cannot be disturbed at its states. Use an input or output.")

    def inside(self, dt: Array, states: int = 0) -> Inside:
        """So many of the first states follow the outputs."""
        length = dt / _STEP_PARTS

        def outputs(time: Array, x: Array, u: Array) -> Array:
            def part(x: Array, start: Array) -> tuple[Array, Array]:
                x = self.advance(start, length, x, u)
                return x, jnp.concatenate([self.measure(start + length, x, u), x[:states]])

            return jax.lax.scan(part, x, time + length * np.arange(_STEP_PARTS - 1, dtype=x.dtype))[1]

        return outputs

    def without_whole_samples(self, refinement: Array) -> tuple["Dynamics", tuple[int, ...], Array]:
        """Of a linear plant: itself with only the fraction of each delay, each path's input, and its whole samples.

        Samples are `refinement` times as short as its own.
        """
        raise NotImplementedError


class Plant(eqx.Module, _Stateful):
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
