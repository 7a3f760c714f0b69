"""Linear plants, sampled exactly."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxirl._base.numerics import solve_any
from jaxirl._base.types import Array
from jaxirl._plants.protocol import Dynamics, Inside
from jaxirl._plants.transfer import Matrices

# Enough to be exact in float64 while the fastest pole times the sample time is under 1e11.
_SQUARINGS = 48
# Parts of a sample at which the output is looked at. A prime, so that no round frequency hides between them too.
PARTS = 31
# The same for the measures of a step, which are taken in every sample. A peak is then missed by under 1% of a ripple.
STEP_PARTS = 17


class LinearPlant(Dynamics):
    """dx/dt = Ax + Bu, or x⁺ = Ax + Bu when `discrete`, with y = Cx + Du."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"] | None
    x0: Float[Array, " n"]
    discrete: bool = eqx.field(static=True, default=False)

    @property
    def matrices(self) -> Matrices:
        return self.A, self.B, self.C, np.zeros((self.outputs, self.inputs)) if self.D is None else self.D

    @property
    def inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        return self.C.shape[-2]

    def between(self, time: Array, dt: Array, x: Array, u: Array) -> Array:
        A, B = zero_order_hold(self.A, self.B, dt / len(u))

        def part(x: Array, held: Array) -> tuple[Array, Array]:
            x = x @ A.T + held @ B.T
            return x, x @ self.C.T if self.D is None else x @ self.C.T + held @ self.D.T

        return lax.scan(part, x, u)[1]

    def with_further_inputs(self, entering: Array) -> "LinearPlant":
        k = entering.shape[1]
        B = jnp.concatenate([self.B, jnp.pad(entering, ((0, len(self.A) - len(entering)), (0, 0)))], axis=1)
        D = None if self.D is None else jnp.pad(self.D, ((0, 0), (0, k)))
        return dataclasses.replace(self, B=B, D=D)

    def showing(self, states: int) -> "LinearPlant":
        """With so many of its first states as further outputs."""
        C = jnp.concatenate([self.C, np.eye(states, len(self.A), dtype=self.A.dtype)])
        return dataclasses.replace(self, C=C, D=None if self.D is None else jnp.pad(self.D, ((0, states), (0, 0))))

    def inside(self, dt: Array, states: int = 0) -> Inside:
        n = len(self.x0)
        basis = np.eye(n + self.inputs, dtype=self.A.dtype)
        effects = self.showing(states).between(None, dt, basis[:, :n], np.tile(basis[:, n:], (STEP_PARTS, 1, 1)))[:-1]
        return lambda time, x, u: jnp.einsum("z,kzp->kp", jnp.concatenate([x, u]), effects)

    def without_whole_samples(self, refinement: Array) -> tuple[Self, tuple[int, ...], Array]:
        return self, tuple(range(self.inputs)), jnp.zeros(self.inputs)

    def sampled(self, dt: Array) -> Self:
        if self.discrete:
            return self
        A, B = zero_order_hold(self.A, self.B, dt)
        return dataclasses.replace(self, A=A, B=B, discrete=True)

    def advance(self, time: Array, dt: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Array:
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


def tustin(matrices: Matrices, dt: Array) -> Matrices:
    """A continuous system sampled by Tustin's method, s = (2/δ)(z − 1)/(z + 1), in NumPy or JAX."""
    A, B, C, D = matrices
    n = len(A)
    eye = np.eye(n, dtype=A.dtype)
    solved = solve_any(eye - A * dt / 2, A.__array_namespace__().concat([eye, B * dt], axis=1))
    return 2 * solved[:, :n] - eye, solved[:, n:], C @ solved[:, :n], D + C @ solved[:, n:] / 2
