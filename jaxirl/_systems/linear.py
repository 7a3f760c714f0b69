"""Linear plants, sampled exactly."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxirl._base.types import Array

# Enough to be exact in float64 while the fastest pole times the sample time is under 1e11.
_SQUARINGS = 48
# Parts of a sample at which the output is looked at. A prime, so that no round frequency hides between them too.
PARTS = 31
# The same for the measures of a step, which are taken in every sample. A peak is then missed by under 1% of a ripple.
STEP_PARTS = 13


class LinearPlant(eqx.Module):
    """dx/dt = Ax + Bu, or x⁺ = Ax + Bu when `discrete`, with y = Cx + Du."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"] | None
    x0: Float[Array, " n"]
    discrete: bool = eqx.field(static=True, default=False)

    spread: ClassVar[tuple[str, ...]] = ("A", "B")
    delay_states: ClassVar[int] = 0

    @property
    def states(self) -> int:
        return len(self.x0)

    @property
    def inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        return self.C.shape[-2]

    def values(self) -> dict[str, Array]:
        """What an uncertainty or a mid-run change can name."""
        named = {"A": self.A, "B": self.B, "C": self.C, "D": self.D, "x0": self.x0}
        return {name: value for name, value in named.items() if value is not None}

    def with_values(self, values: dict[str, Array]) -> Self:
        return dataclasses.replace(self, **values)

    def resolved(self, dt: Array, factors: Mapping[str, Array] | None = None) -> Self:
        """The plant to simulate, with named values multiplied by `factors`."""
        return self.with_values({name: self.values()[name] * factor for name, factor in (factors or {}).items()})

    def without_delay(self) -> Self:
        return self

    def between(self, time: Array, dt: Array, x: Array, u: Array) -> Array:
        """The outputs at the end of each part of a sample, from each row of x. `u` has a row for each part."""
        A, B = zero_order_hold(self.A, self.B, dt / len(u))

        def part(x: Array, held: Array) -> tuple[Array, Array]:
            x = x @ A.T + held @ B.T
            return x, x @ self.C.T if self.D is None else x @ self.C.T + held @ self.D.T

        return lax.scan(part, x, u)[1]

    def inside(self, dt: Array) -> Callable[[Array, Array, Array], Array]:
        """The outputs at equal intervals inside a sample, as a function of its time, its state and its input."""
        n = self.states
        basis = np.eye(n + self.inputs, dtype=self.A.dtype)
        effects = self.between(None, dt, basis[:, :n], np.tile(basis[:, n:], (STEP_PARTS, 1, 1)))[:-1]
        return lambda time, x, u: jnp.einsum("z,kzp->kp", jnp.concatenate([x, u]), effects)

    def without_whole_samples(self, refinement: Array) -> tuple[Self, tuple[int, ...], Array]:
        """As `DelayedPlant`'s."""
        return self, tuple(range(self.inputs)), jnp.zeros(self.inputs)

    def sampled(self, dt: Array) -> Self:
        if self.discrete:
            return self
        A, B = zero_order_hold(self.A, self.B, dt)
        return dataclasses.replace(self, A=A, B=B, discrete=True)

    def advance(self, time: Array, dt: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Array:
        """The next state of a sampled plant."""
        return self.A @ x + self.B @ u

    def measure(self, time: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " p"]:
        return self.C @ x if self.D is None else self.C @ x + self.D @ u


def zero_order_hold(A: Array, B: Array, dt: Array) -> tuple[Array, Array]:
    """The top rows of exp([[A, B], [0, 0]] dt), by scaling and squaring.

    Squaring E = exp − I as 2E + E² loses nothing to a small scale, so one fixed count suits every plant and no
    branch is left. `jax.scipy.linalg.expm` costs more than a whole run when batched.
    """
    n = len(A)
    small = jnp.concatenate([A, B], axis=1) * (dt * 0.5**_SQUARINGS)
    series = small
    for order in (4, 3, 2):
        series = small + small[:, :n] @ series / order
    excess, _ = lax.scan(lambda E, _: (2 * E + E[:, :n] @ E, None), series, length=_SQUARINGS)
    return excess[:, :n] + jnp.eye(n, dtype=excess.dtype), excess[:, n:]
