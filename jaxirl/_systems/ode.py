"""Nonlinear and time-varying plants, integrated by Diffrax between samples."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.types import Array
from jaxirl._systems.formula import FormulaPlant
from jaxirl._systems.linear import LinearPlant
from jaxirl._systems.runge_kutta import integrate
from jaxirl._systems.unmodelled import CORNER, GAIN, Unmodelled

PlantFunction = Callable[[Array, Array, Array, dict[str, Array]], Array]

# Each part of a sample at which a step is measured costs an integration, so there are fewer than for a linear plant.
_STEP_PARTS = 5
SOLVERS = {"tsit5": "Tsit5", "dopri5": "Dopri5", "dopri8": "Dopri8", "kvaerno3": "Kvaerno3", "kvaerno5": "Kvaerno5"}


def full_state(time: Array, x: Array, u: Array, parameters: dict[str, Array]) -> Array:
    return x


class OdePlant(eqx.Module):
    """dx/dt = dynamics(t, x, u, parameters) and y = output(t, x, u, parameters).

    Attributes:
        identity: a digest of what the functions compute, so that no cache outlives an edit.
        unmodelled: dynamics at the input, whose states follow the plant's own.
        resting: the input from which those act.
        batched: whether to step an explicit method for a batch of runs, which has no reverse-mode derivative.
    """

    dynamics: PlantFunction = eqx.field(static=True)
    output: PlantFunction = eqx.field(static=True)
    parameters: dict[str, Array]
    x0: Float[Array, " n"]
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    solver: str = eqx.field(static=True)
    solver_steps: int = eqx.field(static=True)
    identity: str = eqx.field(static=True, default="")
    unmodelled: Unmodelled | None = None
    resting: Float[Array, " m"] | None = None
    batched: bool = eqx.field(static=True, default=False)

    discrete: ClassVar[bool] = False
    delay_states: ClassVar[int] = 0

    @property
    def spread(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if name not in (GAIN, CORNER))

    @property
    def states(self) -> int:
        return len(self.x0) + (0 if self.resting is None else 2 * len(self.resting))

    @property
    def explicit(self) -> bool:
        return not self.solver.startswith("kvaerno")

    def resolved(self, dt: Array, factors: Mapping[str, Array] | None = None) -> Self:
        changed = {name: self.values()[name] * factor for name, factor in (factors or {}).items()}
        x0 = jnp.concatenate([self.x0, jnp.zeros(self.states - len(self.x0), self.x0.dtype)])
        return self.with_values(changed | {"x0": x0})

    def _through_unmodelled(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """The plant's own state, the input that reaches it, and the rate of the other states."""
        if self.unmodelled is None:
            return x, u, x[:0]
        A, B, C, D = (M.astype(x.dtype) for M in self.unmodelled.matrices(self.parameters, range(len(u))))
        hidden, deviation = x[-len(A) :], u - self.resting
        return x[: -len(A)], self.resting + C @ hidden + D @ deviation, A @ hidden + B @ deviation

    def rate(self, time: Array, x: Array, u: Array) -> Array:
        own, arriving, hidden = self._through_unmodelled(x, u)
        rate = jnp.asarray(self.dynamics(time, own, arriving, self.parameters), x.dtype)
        return jnp.concatenate([rate, hidden]) if len(hidden) else rate

    def values(self) -> dict[str, Array]:
        return {**self.parameters, "x0": self.x0}

    def with_values(self, values: dict[str, Array]) -> Self:
        merged = self.values() | values
        x0 = merged.pop("x0")
        return dataclasses.replace(self, parameters=merged, x0=x0)

    def sampled(self, dt: Array) -> Self:
        return self

    def advance(self, time: Array, dt: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Array:
        """The state after holding `u` for `dt`, or NaN if the solver runs out of steps."""
        import diffrax  # Slow to import, and linear plants never need it.

        # A failed run integrates over no time, or it would hold its whole batch to the step limit.
        alive = jnp.isfinite(x).all() & jnp.isfinite(u).all()
        span, x, u = jnp.where(alive, dt, 0), jnp.where(alive, x, self.x0), jnp.where(alive, u, 0)
        solver = getattr(diffrax, SOLVERS[self.solver])()
        if self.batched and self.explicit:
            rate, tolerances = lambda t, state: self.rate(t, state, u), (self.rtol, self.atol)
            return jnp.where(
                alive, integrate(rate, solver.tableau, time, span, x, tolerances, self.solver_steps), jnp.nan
            )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, state, args: args[0].rate(t, state, args[1])),
            solver,
            t0=time,
            t1=time + span,
            dt0=dt,
            y0=x,
            args=(self, u),
            stepsize_controller=diffrax.PIDController(rtol=self.rtol, atol=self.atol),
            adjoint=diffrax.DirectAdjoint(),  # The one adjoint with both forward and reverse mode.
            max_steps=self.solver_steps,
            throw=False,
        )
        assert solution.ys is not None
        return jnp.where(alive & (solution.result == diffrax.RESULTS.successful), solution.ys[0], jnp.nan)

    def measure(self, time: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " p"]:
        return jnp.atleast_1d(
            jnp.asarray(self.output(time, *self._through_unmodelled(x, u)[:2], self.parameters), x.dtype)
        )

    def between(self, time: Array, dt: Array, x: Array, u: Array) -> Array:
        """The outputs at the end of each part of a sample, from each row of x. `u` has a row for each part."""

        def part(now: tuple[Array, Array], held: Array) -> tuple[tuple[Array, Array], Array]:
            later = now[0] + dt / len(u), jax.vmap(self.advance, (0, None, 0, 0))(now[0], dt / len(u), now[1], held)
            return later, jax.vmap(self.measure)(*later, held)

        return jax.lax.scan(part, (time, x), u)[1]

    def inside(self, dt: Array) -> Callable[[Array, Array, Array], Array]:
        """The outputs at equal intervals inside a sample, as a function of its time, its state and its input."""
        length = dt / _STEP_PARTS

        def outputs(time: Array, x: Array, u: Array) -> Array:
            def part(x: Array, start: Array) -> tuple[Array, Array]:
                x = self.advance(start, length, x, u)
                return x, self.measure(start + length, x, u)

            return jax.lax.scan(part, x, time + length * np.arange(_STEP_PARTS - 1, dtype=x.dtype))[1]

        return outputs

    def tangent(self, time: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> LinearPlant:
        """The plant in deviations from (x, u)."""

        def both(x: Array, u: Array) -> tuple[Array, Array]:
            return self.rate(time, x, u), self.measure(time, x, u)

        (A, B), (C, D) = jax.jacfwd(both, (0, 1))(x, u)
        return LinearPlant(A, B, C, D, jnp.zeros_like(x))

    def linearised(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> tuple[LinearPlant, Float[Array, " p"]]:
        """The plant in deviations from (x, u) at time zero, and the output there."""
        with jax.enable_x64(True):
            at_start = jax.jit(lambda t, x, u: (self.tangent(t, x, u), self.measure(t, x, u)))
            model, y = jax.tree.map(np.asarray, at_start(np.zeros(()), x, u))
        return dataclasses.replace(model, D=model.D if model.D.any() else None), y


Plant = LinearPlant | FormulaPlant | OdePlant
