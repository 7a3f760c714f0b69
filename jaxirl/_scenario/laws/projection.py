"""The paper's projection law."""

from typing import Any

import numpy as np

from jaxirl._base.wording import command
from jaxirl._learning.law import Law
from jaxirl._learning.projection import Projection
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.laws.kind import Design
from jaxirl._scenario.laws.three_loops import ThreeLoops
from jaxirl._scenario.specification import Specification


class ProjectionKind(ThreeLoops):
    learns = updates_weights = True
    tuned = ("actor", "critic")

    def law(self, loop: str, specification: Specification, design: Design) -> Law:
        given = specification.settings.learning.of(loop)
        return Projection(
            *map(np.asarray, (given.sigma_critic, given.sigma_actor, given.alpha_critic, given.alpha_actor))
        )

    def advice(self, simulation: Simulation, outcome: Outcome, report: dict[str, Any]) -> list[str]:
        rates = [
            value for name, value in simulation.parameters().items() if name.endswith(("sigma_critic", "sigma_actor"))
        ]
        if not outcome.bounded and max(rates) >= 2:
            return ["σ is 2 or more, where a projection step can enlarge the weight error. Lower sigma."]
        return super().advice(simulation, outcome, report)

    def against_harm(self) -> str:
        return f"Lower sigma, raise alpha, try the robust-projection law, or use {command('tune')}."
