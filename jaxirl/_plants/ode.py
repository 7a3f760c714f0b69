"""Nonlinear and time-varying plants, integrated by Diffrax between samples."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from jaxirl._base.types import Array
from jaxirl._plants.dynamics import Dynamics
from jaxirl._plants.linear import LinearPlant
from jaxirl._plants.protocol import Plant, Values
from jaxirl._plants.runge_kutta import integrate
from jaxirl._plants.unmodelled import CORNER, GAIN, Unmodelled

PlantFunction = Callable[[Array, Array, Array, dict[str, Array]], Array]

SOLVERS = {"tsit5": "Tsit5", "dopri5": "Dopri5", "dopri8": "Dopri8", "kvaerno3": "Kvaerno3", "kvaerno5": "Kvaerno5"}


def full_state(time: Array, x: Array, u: Array, parameters: dict[str, Array]) -> Array:
    return x


class OdePlant(Plant, Dynamics):
    """dx/dt = dynamics(t, x, u, parameters) and y = output(t, x, u, parameters).

    Attributes:
        identity: a digest of what the functions compute, so that no cache outlives an edit.
        unmodelled: dynamics at the input, whose states follow the plant's own.
        resting: the input from which those act.
        batched: whether to step an explicit method in plain arithmetic, and not through Diffrax.
        entering: takes any further inputs to dx/dt.
        time_varying: whether the Jacobian of the functions depends on t.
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
    entering: Float[Array, "n k"] | None = None
    time_varying: bool = eqx.field(static=True, default=False)

    discrete = False
    has_solver = True

    @property
    def spread(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if name not in (GAIN, CORNER))

    @property
    def states(self) -> int:
        return len(self.x0) + (0 if self.resting is None else 2 * len(self.resting))

    @property
    def is_stiff(self) -> bool:
        return self.solver.startswith("kvaerno")

    @property
    def varies_with_time(self) -> bool:
        return self.time_varying

    def resolved(self, dt: Array, factors: Values | None = None) -> Self:
        x0 = jnp.concatenate([self.x0, jnp.zeros(self.states - len(self.x0), self.x0.dtype)])
        return self.multiplied(factors).with_values({"x0": x0})

    def in_plain_arithmetic(self) -> Self:
        return dataclasses.replace(self, batched=True)

    def is_finite(self, u: Array) -> bool:
        time, x, u, parameters = jax.tree.map(jnp.asarray, (0.0, self.x0, u, self.parameters))
        return bool(np.isfinite(np.asarray(self.dynamics(time, x, u, parameters))).all())

    def with_unmodelled(self, weight: Unmodelled, values: Values, resting: Array) -> Self:
        return dataclasses.replace(self, unmodelled=weight, resting=resting).with_values(values)

    def with_further_inputs(self, entering: Array) -> Self:
        return dataclasses.replace(self, entering=entering)

    def _through_unmodelled(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """The plant's own state, the input that reaches it, and the rate of the other states."""
        if self.entering is not None:
            u = u[: -self.entering.shape[1]]
        if self.unmodelled is None:
            return x, u, x[:0]
        A, B, C, D = (M.astype(x.dtype) for M in self.unmodelled.matrices(self.parameters, range(len(u))))
        hidden = x[-len(A) :]
        deviation = u - self.resting
        return x[: -len(A)], self.resting + C @ hidden + D @ deviation, A @ hidden + B @ deviation

    def rate(self, time: Array, x: Array, u: Array) -> Array:
        own, arriving, hidden = self._through_unmodelled(x, u)
        rate = jnp.asarray(self.dynamics(time, own, arriving, self.parameters), x.dtype)
        if self.entering is not None:
            rate = rate + self.entering @ u[-self.entering.shape[1] :]
        return jnp.concatenate([rate, hidden]) if len(hidden) else rate

    def advance(self, time: Array, dt: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Array:
        """The state after holding `u` for `dt`, or NaN if the solver runs out of steps."""

        # A failed run integrates over no time, or it would hold its whole batch to the step limit.
        alive = jnp.isfinite(x).all() & jnp.isfinite(u).all()
        span = jnp.where(alive, dt, 0)
        x = jnp.where(alive, x, self.x0)
        u = jnp.where(alive, u, 0)
        if self.batched and not self.is_stiff:
            return jnp.where(alive, _stepped((self, time, span, x, u)), jnp.nan)
        import diffrax  # Slow to import, and linear plants never need it.

        solver = getattr(diffrax, SOLVERS[self.solver])()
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

    def tangent(self, time: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> LinearPlant:

        def both(x: Array, u: Array) -> tuple[Array, Array]:
            return self.rate(time, x, u), self.measure(time, x, u)

        (A, B), (C, D) = jax.jacfwd(both, (0, 1))(x, u)
        return LinearPlant(A, B, C, D, jnp.zeros_like(x))


def _integrated(given: tuple[OdePlant, Array, Array, Array, Array]) -> Array:
    import diffrax

    plant, time, span, x, u = given
    tableau = getattr(diffrax, SOLVERS[plant.solver]).tableau
    return integrate(
        functools.partial(plant.rate, u=u), tableau, time, span, x, (plant.rtol, plant.atol), plant.solver_steps
    )


_stepped = eqx.filter_custom_jvp(_integrated)


@_stepped.def_jvp
def _stepped_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """JAX cannot take a loop that adapts in reverse. Its Jacobian is small, and is found forwards."""
    is_moved = jax.tree.map(lambda tangent: tangent is not None, tangents[0], is_leaf=lambda x: x is None)
    moved, fixed = eqx.partition(primals[0], is_moved, is_leaf=lambda x: x is None)
    point, unflatten = ravel_pytree(moved)
    jacobian, x = jax.jacfwd(lambda flat: (_integrated(eqx.combine(unflatten(flat), fixed)),) * 2, has_aux=True)(point)
    return x, jacobian @ ravel_pytree(tangents[0])[0]
