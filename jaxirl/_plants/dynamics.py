"""A plant at given values, as the loop steps it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array

# From the time, the state and the input at a sample to the outputs at equal intervals inside it.
Inside = Callable[[Array, Array, Array], Array]
# The outputs at the end of each of these parts of a sample cost a step of the solver each, so they are few.
SOLVED_PARTS = 5


class Stateful:
    """What every plant has, as a field or a property: its first state, and whether it has values only at samples."""

    x0: Float[Array, " n"]
    discrete: bool


class Dynamics(eqx.Module, Stateful):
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

    def delayed(self, samples: Array, resting: Float[Array, " m"]) -> "Dynamics":
        """This continuous plant behind a further dead time of under one sample, which starts filled with `resting`."""
        return InputDelay(self, samples, resting)

    def output_after(self, dt: Array, share: Array) -> Inside:
        """A function that gives the outputs when this share of a sample has passed."""
        span = share * dt
        plant = self.sampled(span)
        return lambda time, x, u: plant.measure(time + span, plant.advance(time, span, x, u), u)

    def inside(self, dt: Array, states: int = 0, parts: int | None = None) -> Inside:
        """A function that gives the outputs, and so many of the first states, between the parts of a sample."""
        count = parts or SOLVED_PARTS
        length = dt / count

        def outputs(time: Array, x: Array, u: Array) -> Array:
            def part(x: Array, start: Array) -> tuple[Array, Array]:
                x = self.advance(start, length, x, u)
                return x, jnp.concatenate([self.measure(start + length, x, u), x[:states]])

            return jax.lax.scan(part, x, time + length * np.arange(count - 1, dtype=x.dtype))[1]

        return outputs

    def without_whole_samples(self, refinement: Array) -> tuple["Dynamics", tuple[int, ...], Array]:
        """Of a linear plant: itself with only the fraction of each delay, each path's input, and its whole samples.

        Samples are `refinement` times as short as its own.
        """
        raise NotImplementedError


class InputDelay(Dynamics):
    """Any continuous plant behind a dead time of under one sample. The state is the plant's, and then the last input.

    Attributes:
        samples: the share of each sample for which the last input still acts.
        resting: the input before the run. Any further inputs of the plant are not delayed.
    """

    plant: Dynamics
    samples: Float[Array, ""]
    resting: Float[Array, " m"]

    discrete = False

    @property
    def x0(self) -> Array:  # type: ignore[override]
        return jnp.concatenate([self.plant.x0, self.resting])

    def with_further_inputs(self, entering: Array) -> Self:
        return dataclasses.replace(self, plant=self.plant.with_further_inputs(entering))

    def _visited(self, time: Array, dt: Array, x: Array, u: Array, ends: Array) -> tuple[Array, Array]:
        """The plant's state and its outputs at some rising shares of a sample."""
        n = len(self.plant.x0)
        inputs = jnp.stack([jnp.concatenate([x[n:], u[len(self.resting) :]]), u])

        def held(now: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (start, state), (end, acting) = now, given
            return (end, self.plant.advance(time + start * dt, (end - start) * dt, state, acting)), None

        def part(now: tuple[Array, Array], end: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            switch = jnp.clip(self.samples, now[0], end)
            later, _ = jax.lax.scan(held, now, (jnp.stack([switch, end]), inputs))
            y = self.plant.measure(time + end * dt, later[1], jnp.where(end > self.samples, u, inputs[0]))
            return later, (later[1], y)

        return jax.lax.scan(part, (jnp.zeros_like(dt), x[:n]), ends)[1]

    def advance(self, time: Array, dt: Array, x: Array, u: Array) -> Array:
        states, _ = self._visited(time, dt, x, u, jnp.ones(1, x.dtype))
        return jnp.concatenate([states[0], u[: len(self.resting)]])

    def measure(self, time: Array, x: Array, u: Array) -> Array:
        return self.plant.measure(time, x[: len(self.plant.x0)], u)

    def output_after(self, dt: Array, share: Array) -> Inside:
        return lambda time, x, u: self._visited(time, dt, x, u, share[None])[1][0]

    def between(self, time: Array, dt: Array, x: Array, u: Array) -> Array:
        ends = np.arange(1, len(u) + 1, dtype=x.dtype) / len(u)
        return jax.vmap(lambda time, x, u: self._visited(time, dt, x, u, ends)[1], out_axes=1)(time, x, u[0])

    def inside(self, dt: Array, states: int = 0, parts: int | None = None) -> Inside:
        count = parts or SOLVED_PARTS

        def outputs(time: Array, x: Array, u: Array) -> Array:
            visited, y = self._visited(time, dt, x, u, np.arange(1, count, dtype=x.dtype) / count)
            return jnp.concatenate([y, visited[:, :states]], axis=1)

        return outputs
