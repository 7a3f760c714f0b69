"""A Kalman filter and an LQR gain with integral action, in velocity form so that it cannot wind up."""

from typing import Self

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float, PyTree

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._design import riccati
from jaxirl._design.plan import Plan
from jaxirl._design.riccati import integral_critic
from jaxirl._laws.three_loops.design import LoopDesign
from jaxirl._loop.protocol import Design, Policy
from jaxirl._loop.stepper import Action
from jaxirl._loop.wiring import Wiring
from jaxirl._scenario import usage
from jaxirl._scenario.schema import Section, Settings
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import Positive

# Beside the noise at the input, which may not reach every state.
_LEAST_PROCESS_NOISE = 1e-10


class LqgKeys(Section):
    lqg_noise_ratio: Positive = 0.01


class Lqg(Policy):
    filter_gain: Float[Array, "n p"]
    state_gain: Float[Array, "m n"]
    error_gain: Float[Array, "m q"]

    keys = (LqgKeys,)

    @classmethod
    def design(cls, settings: Settings, plan: Plan) -> Design:
        """With the costs of the model-following loop. It has no window, so that loop's other settings do not matter."""
        with usage.recording() as used:
            costs = LoopDesign("model_following", settings.learning, plan).scaled_costs()
        usage.use(*(key for key in used if key.rpartition(".")[2] not in ("features", "window", "past_actions")))
        sizes = plan.sizes
        tracked = list(plan.tracked)
        model = plan.model.scaled(sizes.state, sizes.inputs, sizes.outputs).sampled(plan.dt)
        n = len(model.A)
        # Modes slower than the run are discounted: chasing one that is barely reachable makes the gain fragile.
        discount = 1 - 1 / plan.steps
        gain = sizes.inputs[:, None] * riccati.greedy(
            integral_critic(model, tracked, *costs, discount), n + len(tracked)
        )

        process = model.B @ model.B.T + _LEAST_PROCESS_NOISE * np.eye(n)
        sensor = settings.learning.seen_as(LqgKeys).lqg_noise_ratio ** 2 * np.eye(len(model.C))
        P = scipy.linalg.solve_discrete_are(discount * model.A.T, discount * model.C.T, process, sensor)
        correction = np.linalg.solve(model.C @ P @ model.C.T + sensor, model.C @ P).T
        filter_gain = sizes.state[:, None] * correction / sizes.outputs
        return Design(plan, (filter_gain, gain[:, :n] / sizes.state, gain[:, n:] / sizes.outputs[tracked]))

    @classmethod
    def build(cls, specification: Specification, design: Design, wiring: Wiring) -> Self:
        return cls(wiring, *design.parts)

    def init(self, key: Array) -> tuple[Array, Array, Array]:
        return self.wiring.model.x0, self.wiring.model.x0, jnp.zeros_like(self.wiring.resting_input())

    def control(self, state: PyTree, y: Array, reference: Array, sample: Array) -> tuple[PyTree, Action]:
        predicted, previous, last_u = state
        wiring = self.wiring
        x = predicted + self.filter_gain @ (y - wiring.model.measure(None, predicted, last_u))
        change = self.state_gain @ (x - previous) + self.error_gain @ (reference - pick(y, wiring.tracked))
        u = wiring.limits.apply(last_u + change, last_u, wiring.dt)
        action = Action(u, wiring.model.measure(None, x, last_u), {"model_state": x})
        return (wiring.model.advance(None, wiring.dt, x, u), x, u), action
