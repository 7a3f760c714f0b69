"""The guarded law's filter, made from the desired model."""

import numpy as np

from jaxirl._base.errors import AssumptionError
from jaxirl._design import riccati
from jaxirl._design.plan import Plan
from jaxirl._design.riccati import integral_critic
from jaxirl._laws.guarded import corrections
from jaxirl._laws.guarded.identification import REOPENING, Identifier
from jaxirl._laws.three_loops.design import LoopDesign
from jaxirl._plants.system import System
from jaxirl._scenario.schema import Settings

_MOST_STATES = 120
# In a radian of the bandwidth. The discount of the learnt policy leaves slower modes alone.
_LEAST_DISCOUNT = 2e-3
# The deviation in a sample of upsets that nobody declared, at the inputs, and their share that reaches every state.
_KICK = 1e-2
_EVERYWHERE = 1e-3


def _upsets(plan: Plan, seen: System) -> np.ndarray:
    """The covariance that they add to the filter's states in a sample."""
    covariance = _KICK**2 * (seen.B @ seen.B.T + _EVERYWHERE * np.eye(len(seen.A)))
    if plan.declared.process is not None:
        scaled = plan.declared.process / plan.sizes.state[:, None]
        covariance[: len(scaled), : len(scaled)] += plan.dt * scaled @ scaled.T
    return covariance


def design_identifier(settings: Settings, plan: Plan) -> Identifier:
    sizes = plan.sizes
    tracked = list(plan.tracked)
    seen = corrections.as_seen(plan.model, sizes, plan.declared.delay, plan.dt)
    if len(seen.A) > _MOST_STATES:
        raise AssumptionError(
            f"guarded fits models of up to {_MOST_STATES} states, delays included, and this one has {len(seen.A)}. "
            "Give a smaller desired model."
        )
    Q, R = LoopDesign("model_following", settings.learning, plan).scaled_costs()
    discount = 1 - max(1 / plan.steps, _LEAST_DISCOUNT * plan.bandwidth * plan.dt)
    S = integral_critic(seen, tracked, Q, R, discount)
    f = len(seen.A) + len(tracked)
    return Identifier(
        dynamics=np.hstack([seen.A, seen.B]),
        directions=corrections.likely_errors(
            plan.model, sizes, plan.declared.delay, plan.dt, settings.rules.disturbances
        ),
        C=seen.C,
        tracked_C=seen.C[tracked],
        sensor=(plan.declared.noise / sizes.outputs) ** 2,
        Q=Q,
        R=R,
        value=S[:f, :f] + S[:f, f:] @ riccati.greedy(S, f),
        fade=np.asarray(discount),
        process=_upsets(plan, seen),
        reopening=np.asarray(REOPENING),
    )
