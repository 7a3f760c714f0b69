"""The projection law with protections sized from what the user declared."""

import math
from typing import Any

import numpy as np

from jaxirl._learning.law import Law
from jaxirl._learning.robust import RobustProjection
from jaxirl._loop.controller import LOOPS
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario.laws.kind import Design
from jaxirl._scenario.laws.projection import ProjectionKind
from jaxirl._scenario.plan import Plan
from jaxirl._scenario.schema import LearningSettings
from jaxirl._scenario.specification import Specification

# In one radian of the bandwidth.
_LEAKAGE = 2e-3


class RobustProjectionKind(ProjectionKind):
    def design(self, learning: LearningSettings, plan: Plan) -> tuple[Any, dict[str, Any]]:
        learners, choices = super().design(learning, plan)
        usual = float(f"{min(_LEAKAGE * plan.bandwidth * plan.dt, 1):.2g}")
        return learners, choices | {f"learning.{x}.leakage": usual for x in LOOPS if learning.of(x).leakage is None}

    def law(self, loop: str, specification: Specification, design: Design) -> Law:
        given, plan = specification.settings.learning.of(loop), design.plan
        leakage = design.choices.get(f"learning.{loop}.leakage", given.leakage)
        numbers = (
            given.dead_zone,
            leakage,
            given.critic_bound,
            given.actor_bound,
            _noise(loop, design.parts[loop], plan),
        )
        return RobustProjection(
            **vars(super().law(loop, specification, design)),
            **dict(zip(_FIELDS, map(np.asarray, numbers), strict=True)),
        )

    def against_harm(self) -> str:
        return "Declare the sensor noise, raise dead_zone or leakage, or lower actor_bound."

    def tunable(self, simulation: Simulation) -> dict[str, str]:
        return {name: key for name, key in super().tunable(simulation).items() if name.split(".")[1] not in _FIELDS}


_FIELDS = ("dead_zone", "leakage", "critic_bound", "actor_bound", "noise")


def _noise(loop: str, learner: Any, plan: Plan) -> float:
    """The desired model's state is not measured, so it has none."""
    layout, noise = learner.layout, plan.declared.noise
    if layout.kind == "state":
        return 0.0
    noise = noise[list(plan.tracked)] if (loop, layout.kind) == ("model_following", "errors") else noise
    # White noise has variance 2 in its first difference, and 6 in its second.
    deviations = layout.spread(noise, np.zeros(layout.actions)) * math.sqrt(6 if layout.levels else 2)
    passed_on = np.linalg.norm(learner.actor * deviations, axis=1)
    deviations += layout.spread(0 * noise, passed_on)
    return float(np.linalg.norm(deviations / (1 if learner.scale is None else learner.scale[: layout.size])))
