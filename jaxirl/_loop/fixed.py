"""Controllers that do not learn: PID loops and linear systems, from r − y of the tracked outputs to u."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxirl._base.numerics import pick, solve_any
from jaxirl._base.types import Array
from jaxirl._loop.protocol import Action, Policy
from jaxirl._systems.formula import Recipe, stored
from jaxirl._systems.linear import zero_order_hold

DERIVATIVE_GAIN = 10


def derivative_filter(gains: dict[str, Array], dt: Array, xp: Any) -> Array:
    """Its time constant: as given, or a tenth of the derivative time, but no less than half a sample."""
    kp = abs(gains["kp"])
    usual = xp.where(kp > 0, abs(gains["kd"]) / (DERIVATIVE_GAIN * xp.where(kp > 0, kp, 1)), 0)
    return gains.get("derivative_filter", xp.maximum(usual, dt / 2))


class Pid(Policy):
    """kp + ki/s + kd·s/(derivative_filter·s + 1) for each tracked output.

    Attributes:
        own: the gains by name.
        drives: the input of each loop.
        continuous: whether it stands for a continuous controller, since nobody stated a sample time.
    """

    own: dict[str, Array]
    drives: tuple[int, ...] = eqx.field(static=True)
    tustin: bool = eqx.field(static=True, default=True)
    anti_windup: bool = eqx.field(static=True, default=True)
    continuous: bool = eqx.field(static=True, default=False)

    def refined(self, times: int) -> Policy | None:
        if not self.continuous:
            return None
        own = dict(self.own)
        if "kd" in own:
            own["derivative_filter"] = derivative_filter(own, self.wiring.dt, jnp)
        return dataclasses.replace(self, own=own, wiring=dataclasses.replace(self.wiring, dt=self.wiring.dt / times))

    @property
    def work(self) -> int:
        return 4 * len(self.drives)

    @property
    def order(self) -> int:
        return 2 * len(self.drives)

    def init(self, key: Array) -> dict[str, Array]:
        zero = jnp.zeros_like(self.own["kp"])
        return {"integral": zero, "derivative": zero, "u": jnp.zeros_like(self.wiring.resting_input())}

    def _derivative(self, memory: Array, error: Array) -> tuple[Array, Array]:
        """The derivative action, and what to remember of it."""
        if "kd" not in self.own:
            return (jnp.zeros_like(error),) * 2
        dt, kd = self.wiring.dt, self.own["kd"]
        lag = derivative_filter(self.own, dt, jnp)
        decay = (2 * lag - dt) / (2 * lag + dt) if self.tustin else jnp.exp(-dt / lag)
        kick = kd / (lag + dt / 2 * self.tustin) * error
        return memory + kick, decay * (memory + kick) - kick

    def control(self, state: Any, y: Array, reference: Array, sample: Array) -> tuple[Any, Action]:
        wiring, kp, step = self.wiring, self.own["kp"], self.own["ki"] * self.wiring.dt
        error = reference - pick(y, wiring.tracked)
        derivative, memory = self._derivative(state["derivative"], error)
        wanted = (kp + step / 2 * self.tustin) * error + state["integral"] + derivative
        routes = np.eye(wiring.model.inputs, dtype=error.dtype)[list(self.drives)]
        u = wiring.limits.apply(wanted @ routes, state["u"], wiring.dt)
        # Without integral action there is no pole at 1 either.
        integral = (step != 0).astype(error.dtype) * state["integral"] + step * error
        if self.anti_windup and wiring.limits.active:
            # Back-calculation, with the integral time as its time constant.
            integral += abs(step) / (jnp.maximum(abs(kp), abs(step)) + (step == 0)) * (routes @ u - wanted)
        return {"integral": integral, "derivative": memory, "u": u}, Action(u, None, {})


class LinearController(Policy):
    """Attributes:
    own: its numbers by name, from which `recipe` makes A, B, C and D.
    method: how to sample it, or None if it is discrete.
    sees_both: whether its input is [y; r] and not the error.
    continuous: as for `Pid`.
    """

    own: dict[str, Array]
    states: int = eqx.field(static=True)
    recipe: Recipe = eqx.field(static=True, default=stored)
    method: str | None = eqx.field(static=True, default=None)
    sees_both: bool = eqx.field(static=True, default=False)
    continuous: bool = eqx.field(static=True, default=False)

    def refined(self, times: int) -> Policy | None:
        if not self.continuous:
            return None
        return dataclasses.replace(self, wiring=dataclasses.replace(self.wiring, dt=self.wiring.dt / times))

    @property
    def work(self) -> int:
        return (self.states + self.wiring.model.inputs) ** 2

    @property
    def order(self) -> int:
        return self.states

    def sampled(self) -> Self:
        dt, n = self.wiring.dt, self.states
        A, B, C, D = (jnp.asarray(matrix, dt.dtype) for matrix in self.recipe(self.own, jnp))
        if self.method == "zoh":
            A, B = zero_order_hold(A, B, dt)
        elif self.method == "tustin":
            eye = np.eye(n, dtype=dt.dtype)
            solved = solve_any(eye - A * dt / 2, jnp.concatenate([eye, B * dt], axis=1))
            A, B, C, D = 2 * solved[:, :n] - eye, solved[:, n:], C @ solved[:, :n], D + C @ solved[:, n:] / 2
        return dataclasses.replace(self, own={"A": A, "B": B, "C": C, "D": D}, recipe=stored, method=None)

    def init(self, key: Array) -> dict[str, Array]:
        return {"x": jnp.zeros(self.states, self.wiring.dt.dtype), "u": jnp.zeros_like(self.wiring.resting_input())}

    def control(self, state: Any, y: Array, reference: Array, sample: Array) -> tuple[Any, Action]:
        wiring, (A, B, C, D) = self.wiring, stored(self.own, jnp)
        seen = jnp.concatenate([y, reference]) if self.sees_both else reference - pick(y, wiring.tracked)
        u = wiring.limits.apply(C @ state["x"] + D @ seen, state["u"], wiring.dt)
        return {"x": A @ state["x"] + B @ seen, "u": u}, Action(u, None, {})
