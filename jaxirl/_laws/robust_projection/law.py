"""The projection law with protections sized from what the user declared."""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from jaxirl._design import feedback, robustness
from jaxirl._design.plan import Plan
from jaxirl._laws.projection.law import ProjectionLoops
from jaxirl._laws.robust_projection.update import RobustProjection
from jaxirl._laws.three_loops.detuning import closed_round_model
from jaxirl._laws.three_loops.learner import Learner
from jaxirl._loop.protocol import Design
from jaxirl._loop.tunable import Tunable
from jaxirl._scenario.schema import LOOPS, Section, Settings, Share
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import NonNegative, Real

# In one radian of the bandwidth.
_LEAKAGE = 2e-3


class RobustKeys(Section):
    dead_zone: NonNegative = 3.0
    leakage: Share | None = None
    critic_bound: Annotated[Real, Field(ge=0, lt=1)] = 0.5
    actor_bound: NonNegative = 0.5


class RobustLoops(ProjectionLoops):
    loop_keys = (*ProjectionLoops.loop_keys, RobustKeys)
    rates = (*ProjectionLoops.rates, "dead_zone", "critic_bound", "actor_bound")

    @classmethod
    def design(cls, settings: Settings, plan: Plan) -> Design:
        design = super().design(settings, plan)
        usual = float(f"{min(_LEAKAGE * plan.bandwidth * plan.dt, 1):.2g}")
        left_out = [loop for loop in LOOPS if settings.learning.of(loop, RobustKeys).leakage is None]
        noises = {name: _noise(name, design.parts[name], plan) for name in LOOPS}
        if plan.declared.process is not None:
            noises = {name: math.hypot(noises[name], size) for name, size in _process_noise_input(design.parts, plan)}
        return Design(
            plan,
            design.parts | {"noises": noises},
            design.choices | {f"learning.{loop}.leakage": usual for loop in left_out},
        )

    @classmethod
    def update_law(cls, loop: str, specification: Specification, design: Design) -> RobustProjection:
        given = specification.settings.learning.of(loop, RobustKeys)
        noise = design.parts["noises"][loop]
        return RobustProjection(
            **vars(super().update_law(loop, specification, design)),
            # Without noise there is no dead zone, whatever its factor.
            dead_zone=np.asarray((given if noise else RobustKeys()).dead_zone),
            leakage=np.asarray(design.choices.get(f"learning.{loop}.leakage", given.leakage)),
            critic_bound=np.asarray(given.critic_bound),
            actor_bound=np.asarray(given.actor_bound),
            noise=np.asarray(noise),
        )

    def against_harm(self) -> str:
        return "Declare the sensor and process noise, raise dead_zone or leakage, or lower actor_bound."

    def tunable(self) -> dict[str, Tunable]:
        protections = (*RobustKeys.model_fields, "noise")
        return {name: each for name, each in super().tunable().items() if name.split(".")[1] not in protections}


def _process_noise_input(learners: dict[str, Learner], plan: Plan) -> Iterator[tuple[str, float]]:
    """The RMS change of each loop's scaled features that the process noise causes under the designed start."""
    changes = robustness.process_noise_changes(closed_round_model(learners, plan), plan.declared, plan.steps)
    first = len(feedback.as_measured(plan.model, plan.declared.delay, plan.dt).A)
    for name, learner in sorted(learners.items()):
        f = learner.layout.size
        scale = 1 if learner.scale is None else learner.scale[:f]
        yield name, float(np.linalg.norm(np.nan_to_num(changes[first : first + f]) / scale))
        first += f + learner.layout.actions


def _noise(loop: str, learner: Learner, plan: Plan) -> float:
    """The desired model's state is not measured, so it has none."""
    layout = learner.layout
    noise = plan.declared.noise
    if layout.kind == "state":
        return 0.0
    noise = noise[list(plan.tracked)] if (loop, layout.kind) == ("model_following", "errors") else noise
    # White noise has variance 2 in its first difference, and 6 in its second.
    deviations = layout.spread(noise, np.zeros(layout.actions)) * math.sqrt(6 if layout.levels else 2)
    passed_on = np.linalg.norm(learner.actor * deviations, axis=1)
    deviations += layout.spread(0 * noise, passed_on)
    return float(np.linalg.norm(deviations / (1 if learner.scale is None else learner.scale[: layout.size])))
