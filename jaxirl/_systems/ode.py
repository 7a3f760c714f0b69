"""Nonlinear and time-varying plants, integrated by Diffrax between samples."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.types import Array
from jaxirl._systems.linear import PARTS, LinearPlant

PlantFunction = Callable[[Array, Array, Array, dict[str, Array]], Array]

SOLVERS = {"tsit5": "Tsit5", "dopri5": "Dopri5", "dopri8": "Dopri8", "kvaerno3": "Kvaerno3", "kvaerno5": "Kvaerno5"}


def full_state(time: Array, x: Array, u: Array, parameters: dict[str, Array]) -> Array:
    return x


class OdePlant(eqx.Module):
    """dx/dt = dynamics(t, x, u, parameters) and y = output(t, x, u, parameters)."""

    dynamics: PlantFunction = eqx.field(static=True)
    output: PlantFunction = eqx.field(static=True)
    parameters: dict[str, Array]
    x0: Float[Array, " n"]
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    solver: str = eqx.field(static=True)
    solver_steps: int = eqx.field(static=True)

    discrete: ClassVar[bool] = False

    def values(self) -> dict[str, Array]:
        return {**self.parameters, "x0": self.x0}

    def with_values(self, values: dict[str, Array]) -> Self:
        merged = self.values() | values
        x0 = merged.pop("x0")
        return dataclasses.replace(self, parameters=merged, x0=x0)

    def sampled(self, dt: Array, unrolled: bool = False) -> Self:
        return self

    def advance(self, time: Array, dt: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Array:
        """The state after holding `u` for `dt`, or NaN if the solver runs out of steps."""
        import diffrax  # Slow to import, and linear plants never need it.

        # A failed run integrates over no time, or it would hold its whole batch to the step limit.
        alive = jnp.isfinite(x).all() & jnp.isfinite(u).all()
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, state, args: jnp.asarray(self.dynamics(t, state, *args), state.dtype)),
            getattr(diffrax, SOLVERS[self.solver])(),
            t0=time,
            t1=time + jnp.where(alive, dt, 0),
            dt0=dt,
            y0=jnp.where(alive, x, self.x0),
            args=(jnp.where(alive, u, 0), self.parameters),
            stepsize_controller=diffrax.PIDController(rtol=self.rtol, atol=self.atol),
            adjoint=diffrax.DirectAdjoint(),  # The one adjoint with both forward and reverse mode.
            max_steps=self.solver_steps,
            throw=False,
        )
        assert solution.ys is not None
        return jnp.where(alive & (solution.result == diffrax.RESULTS.successful), solution.ys[0], jnp.nan)

    def measure(self, time: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " p"]:
        return jnp.atleast_1d(jnp.asarray(self.output(time, x, u, self.parameters), x.dtype))

    def between(self, time: Array, dt: Array, x: Array, u: Array, unrolled: bool = False) -> Array:
        """The outputs at the end of each part of a sample, from each row of x. `u` has a row for each part."""

        def part(now: tuple[Array, Array], held: Array) -> tuple[tuple[Array, Array], Array]:
            later = now[0] + dt / PARTS, jax.vmap(self.advance, (0, None, 0, 0))(now[0], dt / PARTS, now[1], held)
            return later, jax.vmap(self.measure)(*later, held)

        return jax.lax.scan(part, (time, x), u)[1]

    def tangent(self, time: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> LinearPlant:
        """The plant in deviations from (x, u)."""

        def both(x: Array, u: Array) -> tuple[Array, Array]:
            return jnp.asarray(self.dynamics(time, x, u, self.parameters), x.dtype), self.measure(time, x, u)

        (A, B), (C, D) = jax.jacfwd(both, (0, 1))(x, u)
        return LinearPlant(A, B, C, D, jnp.zeros_like(x))

    def linearised(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> tuple[LinearPlant, Float[Array, " p"]]:
        """The plant in deviations from (x, u) at time zero, and the output there."""
        with jax.enable_x64(True):
            at_start = jax.jit(lambda t, x, u: (self.tangent(t, x, u), self.measure(t, x, u)))
            model, y = jax.tree.map(np.asarray, at_start(np.zeros(()), x, u))
        return dataclasses.replace(model, D=model.D if model.D.any() else None), y


Plant = LinearPlant | OdePlant
