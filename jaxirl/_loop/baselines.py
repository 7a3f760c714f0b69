"""Classical controllers to compare with, in the same loop."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Float

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._loop.protocol import Action, Policy


class Lqg(Policy):
    """A Kalman filter and an LQR gain with integral action, in velocity form so that it cannot wind up."""

    filter_gain: Float[Array, "n p"]
    state_gain: Float[Array, "m n"]
    error_gain: Float[Array, "m q"]

    def init(self, key: Array) -> tuple[Array, Array, Array]:
        return self.wiring.model.x0, self.wiring.model.x0, jnp.zeros_like(self.wiring.resting_input())

    def control(self, state: Any, y: Array, reference: Array, sample: Array) -> tuple[Any, Action]:
        (predicted, previous, last_u), wiring = state, self.wiring
        x = predicted + self.filter_gain @ (y - wiring.model.measure(None, predicted, last_u))
        change = self.state_gain @ (x - previous) + self.error_gain @ (reference - pick(y, wiring.tracked))
        u = wiring.limits.apply(last_u + change, last_u, wiring.dt)
        action = Action(u, wiring.model.measure(None, x, last_u), {"model_state": x})
        return (wiring.model.advance(None, wiring.dt, x, u), x, u), action


class Mrac(Policy):
    """Direct model-reference adaptive control in discrete time, for one input and one tracked output.

    With the reference model H(q)y⁺ = H(1)r, the plant is written H(q)y⁺ = θ·[past outputs; past inputs; u]. The
    input makes the right side equal H(1)r, and θ follows the normalised gradient of the prediction error.

    Attributes:
        theta: the initial θ, for signals divided by their scales. Its last entry is 1.
        polynomial: the coefficients of H, oldest sample first.
    """

    theta: Float[Array, " d"]
    polynomial: Float[Array, " h"]
    input_scale: Float[Array, ""]
    output_scale: Float[Array, ""]
    rate: Float[Array, ""]

    def frozen(self) -> Self:
        return dataclasses.replace(self, rate=self.rate * 0)

    def init(self, key: Array) -> dict[str, Array]:
        return {"weights": self.theta, "regressor": jnp.zeros_like(self.theta)}

    def control(self, state: Any, y: Array, reference: Array, sample: Array) -> tuple[Any, Action]:
        theta, regressor, wiring, n = state["weights"], state["regressor"], self.wiring, len(self.theta) // 2
        outputs = jnp.concatenate([regressor[:n], pick(y, wiring.tracked) / self.output_scale])
        error = self.polynomial @ outputs[-len(self.polynomial) :] - theta @ regressor
        theta = theta + self.rate * regressor * error / (1 + regressor @ regressor)
        # The method assumes the sign of the input's gain, and a bound on how small it can be.
        theta = jnp.concatenate([theta[:-1], jnp.maximum(theta[-1:], 0.1)])

        known = jnp.concatenate([outputs[1:], regressor[n + 1 :]])
        wanted = (jnp.sum(self.polynomial) * reference / self.output_scale - theta[:-1] @ known) / theta[-1]
        u = wiring.limits.apply(wanted * self.input_scale, regressor[-1:] * self.input_scale, wiring.dt)
        return {"weights": theta, "regressor": jnp.concatenate([known, u / self.input_scale])}, Action(u, None, {})
