"""Direct model-reference adaptive control in discrete time, for one input and one tracked output."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.errors import AssumptionError
from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._loop.protocol import Design, Policy
from jaxirl._loop.stepper import Action
from jaxirl._loop.tuning import Named
from jaxirl._loop.wiring import Wiring
from jaxirl._scenario import usage
from jaxirl._scenario.schema import Section
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import NonNegative

# The method assumes the sign of the input's gain, and that it is no less than this share of the model's.
_LEAST_GAIN = 0.1


class MracKeys(Section):
    mrac_rate: NonNegative = 0.5


class Mrac(Policy):
    """Starts from the desired model, and cancels its zeros.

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

    keys = (MracKeys,)

    @classmethod
    def build(cls, specification: Specification, design: Design, wiring: Wiring) -> Self:
        plan = design.plan
        sizes = plan.sizes
        usage.use("learning.bandwidth", "learning.input_scale", "learning.output_scale")
        if wiring.model.inputs != 1 or len(plan.tracked) != 1:
            raise AssumptionError("mrac needs one input and one tracked output. Compare with lqg instead.")
        model = plan.model.scaled(sizes.state, sizes.inputs, sizes.outputs).sampled(plan.dt)
        model = model.outputs(plan.tracked).without_feedthrough()
        zeros = model.zeros()
        n = len(model.A)
        if len(zeros) < n - 1 or np.any(np.abs(zeros) >= 1 - 1e-9):
            cause = "a delay of several samples" if len(zeros) < n - 1 else f"a zero of size {np.abs(zeros).max():.4g}"
            raise AssumptionError(
                f"mrac cancels the zeros of the sampled desired model, and this one has {cause}, where all must lie "
                "inside the unit circle. Compare with lqg instead."
            )
        order = min(n, 2)
        polynomial = np.poly([np.exp(-order * plan.bandwidth * plan.dt)] * order)
        on_outputs = (np.pad(polynomial, (0, n - order)) - np.poly(model.A).real)[:0:-1]
        return cls(
            wiring,
            theta=np.concatenate([on_outputs, np.atleast_1d(np.poly(zeros)).real[::-1]]),
            polynomial=polynomial[::-1].copy(),
            input_scale=np.asarray(sizes.inputs[0] / (model.C @ model.B).item()),
            output_scale=np.asarray(sizes.outputs[plan.tracked[0]]),
            rate=np.asarray(specification.settings.learning.seen_as(MracKeys).mrac_rate),
        )

    def frozen(self) -> Self:
        return dataclasses.replace(self, rate=self.rate * 0)

    def init(self, key: Array) -> dict[str, Array]:
        return {"weights": self.theta, "regressor": jnp.zeros_like(self.theta)}

    def control(self, state: Named, y: Array, reference: Array, sample: Array) -> tuple[Named, Action]:
        theta = state["weights"]
        regressor = state["regressor"]
        wiring = self.wiring
        n = len(self.theta) // 2
        outputs = jnp.concatenate([regressor[:n], pick(y, wiring.tracked) / self.output_scale])
        error = self.polynomial @ outputs[-len(self.polynomial) :] - theta @ regressor
        theta = theta + self.rate * regressor * error / (1 + regressor @ regressor)
        theta = jnp.concatenate([theta[:-1], jnp.maximum(theta[-1:], _LEAST_GAIN)])

        known = jnp.concatenate([outputs[1:], regressor[n + 1 :]])
        wanted = (jnp.sum(self.polynomial) * reference / self.output_scale - theta[:-1] @ known) / theta[-1]
        u = wiring.limits.apply(wanted * self.input_scale, regressor[-1:] * self.input_scale, wiring.dt)
        return {"weights": theta, "regressor": jnp.concatenate([known, u / self.input_scale])}, Action(u)
