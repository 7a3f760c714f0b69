"""The three loops under the least-squares law, and what they can tell of their fits."""

from collections.abc import Mapping
from typing import cast

from jaxirl._base.types import Plain
from jaxirl._design.plan import Plan
from jaxirl._laws.least_squares.design import FittingKeys, FittingLoop
from jaxirl._laws.least_squares.update import Fit, LeastSquares
from jaxirl._laws.three_loops.design import LoopDesign
from jaxirl._laws.three_loops.diagnostics import loop_facts
from jaxirl._laws.three_loops.law import ThreeLoops
from jaxirl._loop.explaining import Diagnosis
from jaxirl._loop.trace import Trace
from jaxirl._loop.tunable import Tunable
from jaxirl._plants.protocol import Plant
from jaxirl._scenario.schema import LOOPS, LearningSettings

# A fit is made about every so many radians, or before an unstable start has grown by so many powers of e.
_RADIANS = 2.5
_GROWTH = 3
_LONGEST_PERIOD = 500
# The share of a response that a fit may leave unexplained.
_POOR_FIT = 0.5


class FittingLoops(ThreeLoops):
    loop_keys = (*ThreeLoops.loop_keys, FittingKeys)
    learns = updates_weights = True
    usual_action = "total"

    @classmethod
    def loop_designs(cls, learning: LearningSettings, plan: Plan) -> Mapping[str, LoopDesign]:
        """They solve together: seldom enough for the largest fit, and so often that an unstable start grows little."""
        loops = {name: FittingLoop(name, learning, plan) for name in LOOPS}
        growth = plan.model.growth() * plan.dt + 1e-9
        comfortable = min(_RADIANS / (plan.bandwidth * plan.dt), _GROWTH / growth, _LONGEST_PERIOD)
        for loop in loops.values():
            loop.shared_period = max(round(comfortable), *(each.shortest_period() for each in loops.values()))
        return loops

    def fairer_baseline(self) -> Plain | None:
        return None if self.model_following.actor.any() else {"law": "frozen", "initial": "designed"}

    def diagnosis(self, trace: Trace, plant: Plant, tracks: bool) -> Diagnosis:
        facts = loop_facts(self, trace, plant)
        advice = []
        for name, learner in self.learners.items():
            fit = trace.final.controller.loops[name].memory
            facts["loops"][name] |= {
                "updates": int(fit.updates),
                "refused_updates": int(fit.refusals),
                "excitation": float(fit.excitation),
                "misfit": float(fit.misfit),
            }
            advice += _fit_advice(name, fit, cast(LeastSquares, learner.law), tracks)
        if cast(LeastSquares, self.model_following.law).faint:
            advice.append(
                "The probing is faint beside the sensor noise, so the outputs can stray far before the fit is sound. "
                "A start that is designed from a model avoids that."
            )
        return Diagnosis(facts, advice=advice)

    def against_instability(self) -> str:
        return f"The learned loop is not stable. Raise ridge or probing, or change {self.speed}."

    def tunable(self) -> dict[str, Tunable]:
        """A fit overwrites its start, so the costs and the probing are what matter."""
        return {
            name: each._replace(
                usual=name.endswith((".R", ".probing.amplitude")),
                bounds=(0.0, 1.0) if name.endswith((".forgetting", ".min_excitation")) else each.bounds,
            )
            for name, each in super().tunable().items()
        }


def _fit_advice(name: str, fit: Fit, law: LeastSquares, tracks: bool) -> list[str]:
    key = f"learning.{name}"
    if fit.updates == 0 and fit.refusals == 0:
        return [f"The {name} loop never solved: the run ended before its first fit. Lengthen simulation.duration."]
    if fit.updates == 0 and fit.excitation < law.min_excitation:
        source = "learning.observer" if name == "closed_loop" else key
        return [
            f"The {name} loop did not learn: its action was not excited ({fit.excitation:.1g}). Raise {source}.probing."
        ]
    if fit.updates == 0:
        return [
            f"The {name} loop did not learn: it had too few samples or no finite solution. Raise {key}.probing_time."
        ]
    if fit.misfit > _POOR_FIT and not tracks:
        return [
            f"The {name} loop's predictor leaves {fit.misfit:.0%} of its response unexplained. Against noise raise "
            f"{key}.probing; against delay lengthen {key}.window."
        ]
    return []
