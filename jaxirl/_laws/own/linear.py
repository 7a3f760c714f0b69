"""A linear system as the controller."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxirl._base.numerics import in_float64, pick
from jaxirl._base.types import Array
from jaxirl._laws.own.given import FixedController
from jaxirl._loop.stepper import Action
from jaxirl._loop.tuning import Named
from jaxirl._plants.formula import Recipe, stored
from jaxirl._plants.linear import tustin, zero_order_hold
from jaxirl._plants.system import System


class LinearController(FixedController):
    """Its matrices follow from its numbers by `recipe`.

    Attributes:
        method: how to sample it, or None if it is discrete.
        sees_both: whether its input is [y; r] and not the error.
    """

    states: int = eqx.field(static=True)
    recipe: Recipe = eqx.field(static=True, default=stored)
    method: str | None = eqx.field(static=True, default=None)
    sees_both: bool = eqx.field(static=True, default=False)

    @property
    def work(self) -> int:
        return (self.states + self.wiring.model.inputs) ** 2

    @property
    def order(self) -> int:
        return self.states

    def sampled(self) -> Self:
        dt = self.wiring.dt
        A, B, C, D = (jnp.asarray(matrix, dt.dtype) for matrix in self.recipe(in_float64(self.own), jnp))
        if self.method == "zoh":
            A, B = zero_order_hold(A, B, dt)
        elif self.method == "tustin":
            A, B, C, D = tustin((A, B, C, D), dt)
        return dataclasses.replace(self, own={"A": A, "B": B, "C": C, "D": D}, recipe=stored, method=None)

    def _as_given(self) -> System:
        """From [y; reference] to u."""
        A, B, C, D = (np.asarray(matrix, float) for matrix in self.recipe(self.own, np))
        p = self.wiring.model.outputs
        seen = self._seen(*np.split(np.eye(p + len(self.wiring.tracked)), [p]))
        return System(A, B @ seen, C, D @ seen, None if self.method else float(self.wiring.dt))

    def unsampled(self) -> System:
        system = self._as_given()
        p = self.wiring.model.outputs
        return dataclasses.replace(system, B=-system.B[:, :p], D=-system.D[:, :p])

    def as_system(self) -> System:
        dt = float(self.wiring.dt)
        system = self._as_given()
        if self.method == "tustin":
            system = System(*tustin((system.A, system.B, system.C, system.D), dt), dt)
        return system.sampled(dt)

    def _seen(self, y: Array, reference: Array) -> Array:
        if self.sees_both:
            return y.__array_namespace__().concat([y, reference])
        return reference - pick(y, self.wiring.tracked)

    def init(self, key: Array) -> Named:
        return {"x": jnp.zeros(self.states, self.wiring.dt.dtype), "u": jnp.zeros_like(self.wiring.resting_input())}

    def control(self, state: Named, y: Array, reference: Array, sample: Array) -> tuple[Named, Action]:
        A, B, C, D = stored(self.own, jnp)
        seen = self._seen(y, reference)
        u = self.wiring.limits.apply(C @ state["x"] + D @ seen, state["u"], self.wiring.dt)
        return {"x": A @ state["x"] + B @ seen, "u": u}, Action(u)
