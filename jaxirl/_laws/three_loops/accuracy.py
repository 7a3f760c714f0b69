"""Change an automatic design until it keeps its tolerances under the declared process noise and load."""

from typing import NamedTuple

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._design import robustness
from jaxirl._design.plan import Plan, make_plan
from jaxirl._laws.three_loops import detuning
from jaxirl._plants import reference_settings
from jaxirl._plants.build import Plants
from jaxirl._plants.reference import scored_from
from jaxirl._scenario.specification import Specification

# The design aims at this share of what is allowed, since a real plant and one run's noise both differ from the model's.
_AIM = 0.6
_AT_RISK = (1 + _AIM) / 2
# The factor between two bandwidths that are tried, and the most such steps.
_FASTER = 1.6
_MOST_STEPS = 10
# The search ends after this many designs that are no better than the best, and skips runs of more samples than this.
_PATIENCE = 2
_MOST_SAMPLES = 60_000
# The most by which one output's weight is raised in one step, against the others'.
_MOST_EMPHASIS = 2.0
# A stated tolerance that is still at risk is worth giving up margins, down to this disk margin.
_LEAST_DISK = 0.4


class Trial(NamedTuple):
    """A plan and how accurate it is.

    Attributes:
        errors: the final RMS error of each tracked output on the desired model, over what is allowed for it.
        obstacle: the declared delay or limit that the design is too fast for, if any.
    """

    plan: Plan
    errors: np.ndarray
    obstacle: str

    @property
    def worst(self) -> float:
        return float(self.errors.max())


def accurate_plan(specification: Specification, plants: Plants) -> Plan:
    """The detuned plan if that is accurate enough, and otherwise the nearest that is."""
    plan = detuning.detuned_plan(specification, plants)
    settings = specification.settings
    declared = plan.declared
    asked = declared.process is not None or declared.load is not None or plan.task.tolerance is not None
    if not asked or plan.paper or plan.is_obstructed or plan.steps > _MOST_SAMPLES:
        return plan
    threshold = settings.simulation.threshold
    allowed = plan.task.allowed(threshold)
    first = Trial(plan, _final_errors(plan, specification) / allowed, "")
    notes = _holding_notes(plan)
    if first.worst <= _AIM or notes or not np.isfinite(first.worst):
        return plan.noting(notes)

    trials = [first]
    if not settings.learning.has("bandwidth"):
        search = _Search(specification, plants, first, allowed)
        trials += search.along(_FASTER)
        if min(trial.worst for trial in trials) >= first.worst:
            trials += search.along(1 / _FASTER)
    best = min((trial for trial in trials if not trial.obstacle), key=lambda trial: trial.worst)
    # A faster loop is less robust, and is not worth having if it still misses.
    chosen = best if best.worst <= 1 else first
    notes = _notes(first, chosen, best, [trial.obstacle for trial in trials if trial.obstacle])
    return chosen.plan.noting(notes)


class _Search:
    def __init__(self, specification: Specification, plants: Plants, first: Trial, allowed: np.ndarray) -> None:
        self.specification = specification
        self.plants = plants
        self.first = first
        self.allowed = allowed
        self.usual = detuning.assess(first.plan, self.specification)
        self.usual_excesses = detuning.excesses(self.usual, self.usual, first.plan)

    def along(self, factor: float) -> list[Trial]:
        """Designs whose bandwidths step by a factor, each with more weight on the outputs that were furthest off."""
        trials: list[Trial] = []
        last = self.first
        stale = 0
        emphasis = np.ones(len(self.allowed))
        for step in range(1, _MOST_STEPS + 1):
            eased = np.clip(np.sqrt(last.errors / last.worst), 1 / _MOST_EMPHASIS, 1)
            emphasis /= np.where(last.errors < _AIM / 2, eased, 1)
            least = min(each.worst for each in (self.first, *trials) if not each.obstacle)
            bandwidth = float(f"{self.first.plan.bandwidth * factor**step:.2g}")
            trial = self._trial(bandwidth, emphasis / emphasis.min(), least > _AT_RISK)
            if trial is None:
                break
            improves = not trial.obstacle and trial.worst < min(each.worst for each in (self.first, *trials))
            stale = 0 if improves else stale + 1
            trials.append(trial)
            if (improves and trial.worst <= _AIM) or stale > _PATIENCE:
                break
            last = trial if np.isfinite(trial.worst) else last
        return trials

    def _trial(self, bandwidth: float, slack: np.ndarray, is_needed: bool) -> Trial | None:
        try:
            plan = make_plan(self.specification, self.plants, bandwidth, slack)
        except InputError:
            return None
        if plan.steps > _MOST_SAMPLES:
            return None
        if plan.bandwidth * plan.dt > 1:
            return Trial(plan, np.full(len(slack), np.inf), "the sample time")
        assessment = detuning.assess(plan, self.specification)
        affordable = is_needed and plan.task.tolerance is not None and assessment.margins.disk >= _LEAST_DISK
        if not affordable and detuning.margin_shortfall(assessment, self.usual) > 1:
            return Trial(plan, np.full(len(slack), np.inf), "the stability margins")
        excesses = detuning.excesses(assessment, self.usual, plan)
        over = [name for name, excess in excesses.items() if excess > max(self.usual_excesses[name], 1)]
        return Trial(plan, _final_errors(plan, self.specification) / self.allowed, f"the {over[0]}" if over else "")


def _final_errors(plan: Plan, specification: Specification) -> np.ndarray:
    if (loop := detuning.frozen_loop(plan, specification)) is None:
        return np.full(len(plan.tracked), np.inf)
    wanted = reference_settings.sampled(plan.reference, np.arange(plan.steps) * plan.dt) - plan.task.resting
    scored = np.arange(plan.steps) >= scored_from(plan.steps) if plan.settled is None else plan.settled
    return robustness.final_errors(loop, plan.declared, wanted, scored)


def _holding_notes(plan: Plan) -> list[str]:
    """Whether the limits leave room to cancel the load and hold a step, where the inputs for that are unique."""
    declared = plan.declared
    if declared.load is None or plan.reference.kind != "step" or len(plan.tracked) != len(declared.load):
        return []
    gain = plan.model.outputs(plan.tracked).response(1e-6 * plan.bandwidth).real
    level = plan.reference.offset + plan.reference.amplitude - plan.task.resting
    needed = np.linalg.lstsq(gain, level)[0] - declared.load
    lower = declared.limits.lower
    upper = declared.limits.upper
    if (lower is None or np.all(needed >= lower)) and (upper is None or np.all(needed <= upper)):
        return []
    listed = ", ".join(f"{value:.3g}" for value in needed)
    return [f"No design can hold the reference under this load: that takes an input of {listed}, beyond the limits."]


def _notes(first: Trial, chosen: Trial, best: Trial, obstacles: list[str]) -> list[str]:
    wanted = "requirements.tolerance" if first.plan.task.tolerance is not None else "the error that tracking allows"
    notes = []
    if chosen is not first:
        notes.append(
            f"The bandwidth was changed from {first.plan.bandwidth:g} to {chosen.plan.bandwidth:g} rad/s, to keep "
            f"{wanted} under the declared disturbances."
        )
    if chosen.worst > 1:
        held_back = f", since a faster loop is held back by {obstacles[0]}" if obstacles else ""
        notes.append(
            f"No design was found that meets {wanted} under the declared disturbances and limits. On the desired model "
            f"this one's error is {chosen.worst:.3g} times that, and the best that was tried has {best.worst:.3g} "
            f"times{held_back}."
        )
    elif chosen.worst > _AT_RISK:
        notes.append(
            f"The design only just meets {wanted}: its error on the desired model is {chosen.worst:.0%} of it."
        )
    return notes
