"""PID loops, from r − y of the tracked outputs to u."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._laws.own.given import FixedController
from jaxirl._loop.protocol import Action, Named
from jaxirl._loop.states import linear_step
from jaxirl._plants.system import System

# The usual limit on the derivative's gain, beside the proportional one.
_DERIVATIVE_GAIN = 10


def derivative_filter(gains: Named, dt: Array) -> Array:
    """Its time constant: as given, or a tenth of the derivative time, but no less than half a sample."""
    xp = gains["kp"].__array_namespace__()
    kp = abs(gains["kp"])
    usual = xp.where(kp > 0, abs(gains["kd"]) / (_DERIVATIVE_GAIN * xp.where(kp > 0, kp, 1)), 0)
    return gains.get("derivative_filter", xp.maximum(usual, dt / 2))


class Pid(FixedController):
    """kp + ki/s + kd·s/(derivative_filter·s + 1) for each tracked output.

    Attributes:
        drives: the input of each loop.
        tustin: whether it is sampled by Tustin's method, and not with a zero-order hold.
    """

    drives: tuple[int, ...] = eqx.field(static=True)
    tustin: bool = eqx.field(static=True, default=True)
    anti_windup: bool = eqx.field(static=True, default=True)

    @property
    def work(self) -> int:
        return 4 * len(self.drives)

    @property
    def order(self) -> int:
        return 2 * len(self.drives)

    @property
    def _routes(self) -> Float[np.ndarray, "m q"]:
        return np.eye(self.wiring.model.inputs, dtype=self.wiring.dt.dtype)[:, list(self.drives)]

    def refined(self, times: int) -> Self | None:
        """With the same filter, which would otherwise follow the sample time."""
        if (faster := super().refined(times)) is None or "kd" not in self.own:
            return faster
        return dataclasses.replace(
            faster, own=self.own | {"derivative_filter": derivative_filter(self.own, self.wiring.dt)}
        )

    def unsampled(self) -> System:
        gains = {"kd": 0 * self.own["kp"]} | self.own
        lag = derivative_filter(gains, self.wiring.dt)
        kept = np.r_[gains["ki"] != 0, gains["kd"] != 0]
        A = np.diag(np.r_[0 * lag, -1 / lag])
        B = np.vstack([np.eye(len(lag)), np.diag(1 / lag)])
        C = np.hstack([np.diag(gains["ki"]), np.diag(-gains["kd"] / lag)])
        D = np.diag(gains["kp"] + gains["kd"] / lag)
        return System(A[np.ix_(kept, kept)], B[kept], self._routes @ C[:, kept], self._routes @ D)

    def as_system(self) -> System:
        columns = dataclasses.replace(self, own={name: gain[:, None] for name, gain in self.own.items()})
        like = {"integral": self.own["kp"], "derivative": self.own["kp"], "u": self._routes[:, 0]}

        def step(state: Named, y: Array, reference: Array) -> tuple[Named, Array]:
            after, action = columns.control(state, y, reference, None)
            return after, action.u

        return linear_step(step, like, self.wiring)

    def init(self, key: Array) -> Named:
        zero = jnp.zeros_like(self.own["kp"])
        return {"integral": zero, "derivative": zero, "u": jnp.zeros_like(self.wiring.resting_input())}

    def _derivative(self, memory: Array, error: Array) -> tuple[Array, Array]:
        """The derivative action, and what to remember of it."""
        xp = error.__array_namespace__()
        if "kd" not in self.own:
            return xp.zeros_like(error), xp.zeros_like(error)
        dt = self.wiring.dt
        lag = derivative_filter(self.own, dt)
        decay = (2 * lag - dt) / (2 * lag + dt) if self.tustin else xp.exp(-dt / lag)
        kick = self.own["kd"] / (lag + dt / 2 if self.tustin else lag) * error
        return memory + kick, decay * (memory + kick) - kick

    def control(self, state: Named, y: Array, reference: Array, sample: Array) -> tuple[Named, Action]:
        wiring = self.wiring
        kp = self.own["kp"]
        step = self.own["ki"] * wiring.dt
        error = reference - pick(y, wiring.tracked)
        derivative, memory = self._derivative(state["derivative"], error)
        wanted = (kp + step / 2 if self.tustin else kp) * error + state["integral"] + derivative
        u = wiring.limits.apply(self._routes @ wanted, state["u"], wiring.dt)
        # Without integral action there is no pole at 1 either.
        integral = (step != 0).astype(error.dtype) * state["integral"] + step * error
        if self.anti_windup and wiring.limits.active:
            # Back-calculation, with the integral time as its time constant.
            rate = abs(step) / jnp.where(step == 0, 1, jnp.maximum(abs(kp), abs(step)))
            integral += rate * (self._routes.T @ u - wanted)
        return {"integral": integral, "derivative": memory, "u": u}, Action(u)
