"""PID loops on the tracked outputs, each perhaps round an inner one."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._laws.own.given import FixedController
from jaxirl._loop.stepper import Action
from jaxirl._loop.tuning import Named
from jaxirl._plants.system import System
from jaxirl._plants.transfer import Matrices, in_series

INNER = "inner."
# The usual limit on the derivative's gain, beside the proportional one.
_DERIVATIVE_GAIN = 10


def parallel(own: Named, prefix: str = "") -> Named:
    """One layer's numbers, with kp, ki and perhaps kd even if they were given in the standard form."""
    gains = {name.removeprefix(prefix): x for name, x in own.items() if name.startswith(prefix)}
    if "ti" in gains:
        gains["ki"] = gains["kp"] / gains["ti"]
    if "td" in gains:
        gains["kd"] = gains["kp"] * gains["td"]
    return gains


def derivative_filter(gains: Named, dt: Array) -> Array:
    """Its time constant: as given, or a tenth of the derivative time, but no less than half a sample."""
    xp = gains["kp"].__array_namespace__()
    kp = abs(gains["kp"])
    usual = xp.where(kp > 0, abs(gains["kd"]) / (_DERIVATIVE_GAIN * xp.where(kp > 0, kp, 1)), 0)
    return gains.get("derivative_filter", xp.maximum(usual, dt / 2))


class _Layer(NamedTuple):
    """The outer loops or the inner ones. `prefix` begins the names of their numbers and their state."""

    gains: Named
    prefix: str
    dt: Array
    tustin: bool

    @property
    def step(self) -> Array:
        return self.gains["ki"] * self.dt

    @property
    def direct(self) -> Array:
        """The gain on the present error, apart from the derivative's."""
        return self.gains["kp"] + self.step / 2 if self.tustin else self.gains["kp"]

    def _derivative(self, memory: Array, error: Array) -> tuple[Array, Array]:
        """The derivative action, and what to remember of it."""
        xp = error.__array_namespace__()
        if "kd" not in self.gains:
            return xp.zeros_like(error), xp.zeros_like(error)
        dt = self.dt
        lag = derivative_filter(self.gains, dt)
        decay = (2 * lag - dt) / (2 * lag + dt) if self.tustin else xp.exp(-dt / lag)
        kick = self.gains["kd"] / (lag + dt / 2 if self.tustin else lag) * error
        return memory + kick, decay * (memory + kick) - kick

    def acted(self, state: Named, reference: Array, y: Array) -> tuple[Named, Array]:
        """Its part of the next state, and what it asks for."""
        gains = self.gains
        error = reference - y
        weighted = gains["derivative_weight"] * reference - y if "derivative_weight" in gains else error
        derivative, memory = self._derivative(state[f"{self.prefix}derivative"], weighted)
        integral = state[f"{self.prefix}integral"]
        wanted = self.direct * error + integral + derivative
        if "setpoint_weight" in gains:
            wanted = wanted + gains["kp"] * (gains["setpoint_weight"] - 1) * reference
        # Without integral action there is no pole at 1 either.
        integral = (self.step != 0).astype(error.dtype) * integral + self.step * error
        return {f"{self.prefix}integral": integral, f"{self.prefix}derivative": memory}, wanted

    def wound_back(self, state: Named, lacking: Array) -> tuple[Named, Array]:
        """By back-calculation over the integral time, and with what its reference would have had to lack."""
        step = abs(self.step)
        rate = step / jnp.where(step == 0, 1, jnp.maximum(abs(self.gains["kp"]), step))
        name = f"{self.prefix}integral"
        gain = jnp.where(self.direct == 0, self.step, self.direct)
        return state | {name: state[name] + rate * lacking}, lacking / jnp.where(gain == 0, 1, gain)

    def unsampled(self) -> Matrices:
        """From the error to what it asks for."""
        gains = {"kd": 0 * self.gains["kp"]} | self.gains
        lag = derivative_filter(gains, self.dt)
        kept = np.r_[gains["ki"] != 0, gains["kd"] != 0]
        A = np.diag(np.r_[0 * lag, -1 / lag])
        B = np.vstack([np.eye(len(lag)), np.diag(1 / lag)])
        C = np.hstack([np.diag(gains["ki"]), np.diag(-gains["kd"] / lag)])
        return A[np.ix_(kept, kept)], B[kept], C[:, kept], np.diag(gains["kp"] + gains["kd"] / lag)


class Pid(FixedController):
    """kp + ki/s + kd·s/(derivative_filter·s + 1) for each tracked output.

    Attributes:
        drives: the input of each loop.
        tustin: whether it is sampled by Tustin's method, and not with a zero-order hold.
        measures: in a cascade, the output of each inner loop, to which the outer one gives its reference.
    """

    drives: tuple[int, ...] = eqx.field(static=True)
    tustin: bool = eqx.field(static=True, default=True)
    anti_windup: bool = eqx.field(static=True, default=True)
    measures: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def work(self) -> int:
        return 2 * self.order

    @property
    def order(self) -> int:
        return 2 * (len(self.drives) + len(self.measures))

    @property
    def _routes(self) -> Float[np.ndarray, "m q"]:
        return np.eye(self.wiring.model.inputs, dtype=self.wiring.dt.dtype)[:, list(self.drives)]

    @property
    def _layers(self) -> list[tuple[_Layer, tuple[int, ...]]]:
        """From the outside in, each with the outputs that it measures."""
        measured = {"": self.wiring.tracked, INNER: self.measures}
        return [(_Layer(parallel(self.own, x), x, self.wiring.dt, self.tustin), y) for x, y in measured.items() if y]

    def filters(self) -> Named:
        """The time constant of each derivative's filter, by the name that would set it."""
        layers = [layer for layer, _ in self._layers if "kd" in layer.gains]
        return {f"{layer.prefix}derivative_filter": derivative_filter(layer.gains, layer.dt) for layer in layers}

    def refined(self, times: int) -> Self | None:
        """With the same filters, which would otherwise follow the sample time."""
        faster = super().refined(times)
        return faster and dataclasses.replace(faster, own=self.own | self.filters())

    def unsampled(self) -> System:
        outputs = np.eye(self.wiring.model.outputs)
        q = len(self.drives)
        A, B, C, D = (np.zeros((rows, columns)) for rows in (0, q) for columns in (0, len(outputs)))
        for layer, measured in self._layers:
            A, B, C, D = in_series((A, B, C, D + outputs[list(measured)]), layer.unsampled(), np)
        return System(A, B, self._routes @ C, self._routes @ D)

    def init(self, key: Array) -> Named:
        zero = self.own["kp"].__array_namespace__().zeros_like(self.own["kp"])
        names = [layer.prefix + name for layer, _ in self._layers for name in ("integral", "derivative")]
        return dict.fromkeys(names, zero) | {"u": self._routes @ zero}

    def as_system(self) -> System:
        columns = dataclasses.replace(self, own={name: gain[:, None] for name, gain in self.own.items()})
        return columns.stepped(self.init(None))

    def control(self, state: Named, y: Array, reference: Array, sample: Array) -> tuple[Named, Action]:
        wiring = self.wiring
        after: Named = {}
        wanted = reference
        for layer, measured in self._layers:
            own, wanted = layer.acted(state, wanted, pick(y, measured))
            after |= own
        u = wiring.limits.apply(self._routes @ wanted, state["u"], wiring.dt)
        if self.anti_windup and wiring.limits.active:
            lacking = self._routes.T @ u - wanted
            for layer, _ in reversed(self._layers):
                after, lacking = layer.wound_back(after, lacking)
        return after | {"u": u}, Action(u)
