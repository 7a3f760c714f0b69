"""The three loops under the paper's projection law."""

from typing import ClassVar

import numpy as np

from jaxirl._base.wording import command
from jaxirl._laws.projection.update import Projection
from jaxirl._laws.three_loops.law import ThreeLoops
from jaxirl._loop import naming
from jaxirl._loop.protocol import Design
from jaxirl._loop.trace import Trace
from jaxirl._scenario.keys import GROUPS
from jaxirl._scenario.schema import Section
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import NonNegative, Positive


class ProjectionKeys(Section):
    sigma_critic: NonNegative = 0.5
    sigma_actor: NonNegative = 0.5
    alpha_critic: Positive = 1.8
    alpha_actor: Positive = 1.8


class ProjectionLoops(ThreeLoops):
    loop_keys = (*ThreeLoops.loop_keys, ProjectionKeys)
    rates: ClassVar[tuple[str, ...]] = tuple(ProjectionKeys.model_fields)
    learns = updates_weights = True
    usually_tuned = ("actor", "critic")

    @classmethod
    def update_law(cls, loop: str, specification: Specification, design: Design) -> Projection:
        given = specification.settings.learning.of(loop, ProjectionKeys)
        return Projection(**{name: np.asarray(getattr(given, name)) for name in ProjectionKeys.model_fields})

    def own_failure(self, trace: Trace) -> list[str]:
        steps = [value for name, value in naming.parameters(self).items() if name.endswith(GROUPS["sigma"])]
        if not trace.bounded and max(steps) >= 2:
            return ["σ is 2 or more, where a projection step can enlarge the weight error. Lower sigma."]
        return super().own_failure(trace)

    def against_harm(self) -> str:
        return f"Lower sigma, raise alpha, try the robust-projection law, or use {command('tune')}."
