"""Feedback from every output, with feedforward and integral action."""

import equinox as eqx
import numpy as np

from jaxirl._base.numerics import pick, solve_small
from jaxirl._base.types import Array
from jaxirl._laws.own.given import FixedController
from jaxirl._loop.stepper import Action
from jaxirl._loop.tunable import Tunable
from jaxirl._loop.tuning import Named
from jaxirl._plants.system import System


class StateFeedback(FixedController):
    """u = −K·y + kr·r + ki·∫(r − tracked y). Either of kr and ki may be left out."""

    tustin: bool = eqx.field(static=True, default=True)
    anti_windup: bool = eqx.field(static=True, default=True)

    @property
    def work(self) -> int:
        return sum(gain.size for gain in self.own.values())

    @property
    def order(self) -> int:
        return len(self.wiring.tracked)

    def tunable(self) -> dict[str, Tunable]:
        """The entries of a matrix may change sign."""
        return {key: Tunable(key) for key in super().tunable()}

    def unsampled(self) -> System:
        tracked = np.eye(self.wiring.model.outputs)[list(self.wiring.tracked)]
        ki = self.own.get("ki", np.zeros((self.wiring.model.inputs, len(tracked))))
        return System(np.zeros((len(tracked),) * 2), tracked, ki, self.own["K"])

    def init(self, key: Array) -> Named:
        dtype = self.wiring.dt.dtype
        return {"integral": np.zeros(self.order, dtype), "u": np.zeros(self.wiring.model.inputs, dtype)}

    def as_system(self) -> System:
        return self.stepped(self.init(None))

    def control(self, state: Named, y: Array, reference: Array, sample: Array) -> tuple[Named, Action]:
        wiring = self.wiring
        wanted = -self.own["K"] @ y
        integral = 0 * state["integral"]
        if "kr" in self.own:
            wanted = wanted + self.own["kr"] @ reference
        if (ki := self.own.get("ki")) is not None:
            step = wiring.dt * (reference - pick(y, wiring.tracked))
            wanted = wanted + ki @ (state["integral"] + step / 2 if self.tustin else state["integral"])
            # An integral that no input takes has no pole at 1 either.
            integral = ((state["integral"] + step).T * (ki != 0).any(axis=0).astype(step.dtype)).T
        u = wiring.limits.apply(wanted, state["u"], wiring.dt)
        if ki is not None and self.anti_windup and wiring.limits.active:
            # The integrals go back to where they ask for what the actuator gives, as nearly as they can.
            integral = integral + solve_small(ki.T @ ki, ki.T @ (u - wanted))
        return {"integral": integral, "u": u}, Action(u)
