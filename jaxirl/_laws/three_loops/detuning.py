"""Slow an automatic design until it suits the declared delay, noise and limits."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._design import feedback, robustness
from jaxirl._design.margins import THIN_PHASE, LoopMargins
from jaxirl._design.plan import Plan, make_plan
from jaxirl._design.robustness import Assessment
from jaxirl._laws.three_loops.law import ThreeLoops
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.build import Plants
from jaxirl._plants.system import System
from jaxirl._scenario import usage
from jaxirl._scenario.specification import Specification

# The phase margin in degrees and the disk margin to keep, or this share of those that the loop has without its delay.
_PHASE = 45.0
_DISK = 0.55
_KEPT = 0.85
# Noise may use this share of the allowed error. A step may ask for more than the actuator has, but not by much.
_NOISE_SHARE = 0.5
_OVERDRIVE = 2.0
# Each try is so much slower than the last, or twice so if that one was over by the last factor.
_SLOWER = 0.7
_TRIES = 16
_FAR_OVER = 4
_MOST_SAMPLES = 4000
# A loop this much slower than an unstable pole cannot hold it, and its design would overflow.
_HOPELESS = 0.1
# If none is good enough, the fastest design is taken that is within this factor of the best.
_NEARLY = 1.1
# A reference lags by its speed over the bandwidth, and this much is no longer close.
_LAGGING = 0.05


class Attempt(NamedTuple):
    """A plan and how it fares. `excesses` says how far each declared thing is from suiting it, where 1 is enough."""

    plan: Plan
    assessment: Assessment
    excesses: dict[str, float]

    @property
    def worst(self) -> float:
        return max(self.excesses.values())


def detuned_plan(specification: Specification, plants: Plants) -> Plan:
    """The same for every law, so that laws are compared at one sample time and speed."""
    plan = make_plan(specification, plants)
    if plan.paper or specification.settings.learning.has("bandwidth") or plan.notes or not plan.declared.anything:
        return plan
    delay = plan.declared.delay.max()
    undelayed = dataclasses.replace(plan, declared=dataclasses.replace(plan.declared, delay=0 * plan.declared.delay))
    bare = assess(undelayed, specification)
    if not bare.margins.disk and not delay:
        return plan
    attempts = list(_ever_slower(specification, plants, plan, bare))
    if not attempts:
        return plan.noting([f"simulation.duration is too short for a delay of {delay:g} s."])
    settling = [each for each in attempts if math.isfinite(each.assessment.settling)] or attempts
    enough = max(_NEARLY * min(each.worst for each in settling), 1)
    chosen = next(each for each in settling if each.worst <= enough)
    return chosen.plan.noting(_notes(plan, chosen, attempts[0]))


def _ever_slower(specification: Specification, plants: Plants, plan: Plan, bare: Assessment) -> Iterator[Attempt]:
    delay = plan.declared.delay.max()
    # An unstable pole sets a lowest speed, and a delay a highest.
    bandwidth = min(plan.bandwidth, max(1 / delay, 2 * plan.model.growth())) if delay else plan.bandwidth
    for count in range(_TRIES):
        try:
            tried = plan if bandwidth == plan.bandwidth else make_plan(specification, plants, float(f"{bandwidth:.2g}"))
        except InputError:  # The stated duration holds too few of such slow samples.
            return
        assessment = bare if tried is plan and not delay else assess(tried, specification)
        attempt = Attempt(tried, assessment, excesses(assessment, bare, tried))
        yield attempt
        bandwidth *= _SLOWER if attempt.worst < _FAR_OVER or not assessment.margins.disk else _SLOWER**2
        too_slow = count > 2 and math.isinf(assessment.settling) and assessment.margins.disk
        if attempt.worst <= 1 or too_slow or bandwidth < _HOPELESS * plan.model.growth():
            return


@usage.unrecorded()
def frozen_loop(plan: Plan, specification: Specification) -> System | None:
    """The designed start round the desired model, as `feedback.closed` gives it, if one can be designed."""
    usual = specification.schema.validated({"plant": {}})
    try:
        learners = ThreeLoops.design(usual, plan).parts
    except InputError:
        return None
    return closed_round_model(learners, plan)


def closed_round_model(learners: Plain, plan: Plan) -> System:
    """Its states are the model's, then each loop's last features and action, sorted by name, then the others."""
    wiring = Wiring.bare(plan.model.sampled(plan.dt), plan.dt, plan.tracked)
    controller = ThreeLoops(wiring, **learners, total=frozenset()).as_system()
    return feedback.closed(feedback.as_measured(plan.model, plan.declared.delay, plan.dt), controller, plan.tracked)


def assess(plan: Plan, specification: Specification) -> Assessment:
    if (loop := frozen_loop(plan, specification)) is None:
        return Assessment(LoopMargins())
    step = plan.task.size * np.where(plan.reference.amplitude < 0, -1, 1)
    allowed = plan.task.allowed(specification.settings.simulation.threshold)
    samples = min(plan.steps, _MOST_SAMPLES)
    assessment = robustness.assess(loop, plan.declared, step, allowed, samples)
    if plan.task.held.all():  # No step is asked for, so none can overdrive the actuator.
        assessment = dataclasses.replace(assessment, size=0.0, rate=0.0, steady=0.0)
    if samples < plan.steps and assessment.margins.disk:
        assessment = dataclasses.replace(assessment, settling=min(assessment.settling, samples * plan.dt))
    return assessment


def margin_shortfall(assessment: Assessment, bare: Assessment) -> float:
    """The margins that are needed, over those that it has. A plant whose margins are thin at best needs no more."""
    if not assessment.margins.disk:
        return math.inf
    phase = min(_PHASE, _KEPT * bare.margins.phase or _PHASE)
    disk = min(_DISK, _KEPT * bare.margins.disk or _DISK)
    return max(phase / assessment.margins.phase, disk / assessment.margins.disk)


def excesses(assessment: Assessment, bare: Assessment, plan: Plan) -> dict[str, float]:
    if not assessment.margins.disk:
        return {"delay": math.inf}
    return {
        "delay": margin_shortfall(assessment, bare) if plan.declared.delay.any() else 0.0,
        "noise": assessment.noise / _NOISE_SHARE,
        # No bandwidth helps an input that cannot even hold the step.
        "saturation": max(assessment.size / _OVERDRIVE, assessment.process_effort) if assessment.steady < 1 else 0.0,
        "rate limit": assessment.rate / _OVERDRIVE,
    }


def _notes(natural: Plan, chosen: Attempt, first: Attempt) -> Iterator[str]:
    plan, assessment, over = chosen
    delay = plan.declared.delay.max()
    if plan.bandwidth < natural.bandwidth:
        causes = " and ".join(name for name, excess in first.excesses.items() if excess > 1) or "delay"
        yield f"The bandwidth was lowered from {natural.bandwidth:g} to {plan.bandwidth:g} rad/s for the {causes}."
    if delay and assessment.margins.phase < THIN_PHASE:
        why = "no bandwidth that was tried keeps its margins"
        if growth := plan.model.growth():
            why = f"the unstable pole at {growth:.3g} rad/s needs a faster loop than that delay allows"
        yield f"No sound design was found for a delay of {delay:g} s: {why}. Shorten the delay, or measure nearer."
    elif assessment.steady > 1:
        yield (
            f"No design can hold this reference: it needs {assessment.steady:.3g} times the input that the limits "
            "allow. Lower reference.amplitude, or widen the limits."
        )
    elif (worst := max(over, key=over.__getitem__)) != "delay" and over[worst] > _OVERDRIVE:
        yield (
            f"No sound design was found for the {worst}: a loop slow enough for it does not settle in this run, or "
            "cannot hold the plant. Lengthen simulation.duration, or change reference.amplitude."
        )
    if plan.task.speed > _LAGGING * plan.bandwidth and plan.bandwidth < natural.bandwidth:
        yield "The reference moves too fast for a loop of that bandwidth to follow it closely."
