"""The least-squares law: its windows, its probing, and what it can tell of its fit."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxirl._base import limits
from jaxirl._design import automatic
from jaxirl._learning.law import Law
from jaxirl._learning.learner import Learner
from jaxirl._learning.least_squares import Fit, LeastSquares, unknowns
from jaxirl._learning.probing import Probing
from jaxirl._loop.controller import LOOPS
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.laws.kind import Design
from jaxirl._scenario.laws.three_loops import ThreeLoops
from jaxirl._scenario.learners import LoopDesign
from jaxirl._scenario.plan import Plan
from jaxirl._scenario.schema import LearningSettings
from jaxirl._scenario.specification import Specification

_PERIODS = 6
# A `Controller` goes on past the end of a run, and so does its learning.
_FOR_EVER = np.iinfo(np.int32).max
# Window actions add up, so this is how far, in input scales, probing walks in one radian of the bandwidth.
_PROBE, _GENTLER = 0.5, 0.5
# Probing counts as lost when it moves the outputs by less than this share of their noise within a window.
_FAINT, _LONGEST_WINDOW = 0.5, 24
_NONLINEAR_RIDGE = 1e-2
_RIDGE = {"float64": 1e-8, "float32": 1e-4}
_POOR_FIT, _CAUTION = 0.5, 1.0


class FittingLoop(LoopDesign):
    markov, least_window, usual_start = True, 10, "zero"
    shared_period: int

    @property
    def noisy(self) -> bool:
        """The other two loops learn from the desired model, which has no noise."""
        return self.name == "model_following" and bool(self.plan.declared.noise.any())

    @property
    def usual_probing(self) -> np.ndarray:
        plan = self.plan
        usual = _PROBE * plan.sizes.inputs * math.sqrt(plan.bandwidth * plan.dt) * (self.name != "closed_loop")
        # An unstable plant must be learnt before it runs away, so it is probed no less under noise.
        return usual * _GENTLER if self.noisy and plan.model.growth() < 1e-3 * plan.bandwidth else usual

    @functools.cached_property
    def revealing_window(self) -> int | None:
        """The window in which probing shows through the noise, if it is lost in the usual one."""
        if not self.noisy or self.plan.paper:
            return None
        model, usual = self.plan.model.sampled(self.plan.dt).without_feedthrough(), super()._usual_window()
        shown = automatic.visibility(model, self.usual_probing, self.plan.declared.noise, _LONGEST_WINDOW)
        if usual >= _LONGEST_WINDOW or shown[usual - 1] >= _FAINT or shown[-1] < _FAINT:
            return None
        return min(int(np.searchsorted(shown, 1)) + 1, _LONGEST_WINDOW)

    def _usual_window(self) -> int:
        return self.revealing_window or super()._usual_window()

    def shortest_period(self) -> int:
        """The samples that one fit needs."""
        return self.layout.filling + math.ceil(1.25 * unknowns(self.layout)) + 4

    @functools.cached_property
    def period(self) -> int:
        period = self._setting("period", self.revealing_window or self.shared_period)
        limits.require_at_most(self._key("period"), period * unknowns(self.layout), 10**7, "Shorten it.")
        return period

    @property
    def probing_samples(self) -> int:
        plan, period = self.plan, self.shared_period if self.revealing_window else self.period
        return round(min(max(_PERIODS * period, 15 / (plan.bandwidth * plan.dt)), plan.steps // 2))

    def probing(self) -> Probing | None:
        if self.name == "closed_loop" and not np.any(self._setting("probing", self.usual_probing)):
            return None
        return self._probing(self.usual_probing, self.probing_samples, 0.02 if self.given.forgetting < 1 else 0.0)

    def learner(self, start: tuple[np.ndarray, np.ndarray]) -> Learner:
        return dataclasses.replace(super().learner(start), law=self._law())

    def _law(self) -> LeastSquares:
        plan, given, period = self.plan, self.given, self.period
        time = self._setting("probing_time", self.probing_samples * plan.dt)
        solves = max(math.ceil(time / plan.dt / period - 1e-9), 1)
        last = _FOR_EVER if given.forgetting < 1 else min(solves * period, _FOR_EVER)
        # The state loop's gain must reach the Riccati gain, however slow the model's slowest mode.
        horizon = 2**30 if self.name == "closed_loop" else max(plan.steps, 256)
        # A linear fit that is exact to many digits mistakes a plant's nonlinearity for fast dynamics.
        usual = _NONLINEAR_RIDGE if plan.linearised and self.name == "model_following" else _RIDGE[plan.dtype]
        numbers = (given.forgetting, self._setting("ridge", usual), given.min_excitation)
        forgetting, ridge, excitation = map(np.asarray, numbers)
        caution = self._setting("caution", _CAUTION) if self.noisy else given.caution
        counts = np.asarray(last, np.int32), period, math.ceil(math.log2(horizon))
        caution = np.asarray(caution) if caution else None
        return LeastSquares(forgetting, ridge, excitation, *counts, caution, self.revealing_window is not None)


class LeastSquaresKind(ThreeLoops):
    learns = updates_weights = True
    action = "total"

    def loops(self, learning: LearningSettings, plan: Plan) -> dict[str, LoopDesign]:
        """They solve together: seldom enough for the largest fit, and so often that an unstable start grows little."""
        loops = {name: FittingLoop(name, learning, plan) for name in LOOPS}
        comfortable = min(2.5 / (plan.bandwidth * plan.dt), 3 / (plan.model.growth() * plan.dt + 1e-9), 500)
        for loop in loops.values():
            loop.shared_period = max(round(comfortable), *(each.shortest_period() for each in loops.values()))
        return dict(loops)

    def law(self, loop: str, specification: Specification, design: Design) -> Law:
        return design.parts[loop].law

    def baseline(self, policy: Any) -> dict[str, Any] | None:
        return None if policy.model_following.actor.any() else {"law": "frozen", "initial": "designed"}

    def report(self, simulation: Simulation, outcome: Outcome) -> dict[str, Any]:
        report, advice = super().report(simulation, outcome), []
        for name, learner in simulation.controller.learners.items():
            fit = outcome.state.loops[name].memory
            counts = {"updates": int(fit.updates), "refused_updates": int(fit.refusals)}
            report["loops"][name] |= counts | {"excitation": float(fit.excitation), "misfit": float(fit.misfit)}
            advice += _fit_advice(name, fit, learner, outcome)
        if simulation.controller.learners["model_following"].law.faint:  # type: ignore[attr-defined]
            advice.append(
                "The probing is faint beside the sensor noise, so the outputs can stray far before the fit is sound. "
                "The guarded law avoids that."
            )
        return report | {"advice": advice}

    def against_instability(self) -> str:
        return f"The learned loop is not stable. Raise ridge or probing, or change {self.speed}."

    def usually_tuned(self, simulation: Simulation, name: str) -> bool:
        """A fit overwrites its start, so the costs and the probing are what matter."""
        return name.endswith((".R", ".probing.amplitude"))


def _fit_advice(name: str, fit: Fit, learner: Learner, outcome: Outcome) -> list[str]:
    key = f"learning.{name}"
    if fit.updates == 0 and fit.refusals == 0:
        return [f"The {name} loop never solved: the run ended before its first fit. Lengthen simulation.duration."]
    if fit.updates == 0 and fit.excitation < learner.law.min_excitation:  # type: ignore[attr-defined]
        source = "learning.observer" if name == "closed_loop" else key
        return [
            f"The {name} loop did not learn: its action was not excited ({fit.excitation:.1g}). Raise {source}.probing."
        ]
    if fit.updates == 0:
        return [
            f"The {name} loop did not learn: it had too few samples or no finite solution. Raise {key}.probing_time."
        ]
    if fit.misfit > _POOR_FIT and not outcome.tracks:
        return [
            f"The {name} loop's predictor leaves {fit.misfit:.0%} of its response unexplained. Against noise raise "
            f"{key}.probing; against delay lengthen {key}.window."
        ]
    return []
