"""Slow an automatic design until it suits the declared delay, noise and limits."""

import dataclasses
import math

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._design import robustness
from jaxirl._design.margins import THIN_PHASE
from jaxirl._design.robustness import Assessment
from jaxirl._learning.features import Features
from jaxirl._loop.controller import LOOPS
from jaxirl._scenario import learners, usage
from jaxirl._scenario.plan import Plan, make_plan
from jaxirl._scenario.plants import Plants
from jaxirl._scenario.schema import LearningSettings
from jaxirl._scenario.specification import Specification

_PHASE, _DISK = 45.0, 0.55
# Noise may use this share of the allowed error. A step may ask for more than the actuator has, but not by much.
_NOISE_SHARE, _OVERDRIVE = 0.5, 2.0
_SLOWER, _TRIES, _MOST_SAMPLES = 0.7, 16, 4000
_HOPELESS = 0.1  # A loop this much slower than an unstable pole cannot hold it, and its design would overflow.


def cautious_plan(specification: Specification, plants: Plants) -> Plan:
    """The same for every law, so that laws are compared at one sample time and speed."""
    plan, settings = make_plan(specification, plants), specification.settings
    if (
        plan.paper
        or settings.learning.has("bandwidth")
        or plan.notes
        or plan.design_notes
        or not plan.declared.anything
    ):
        return plan
    threshold, delay = settings.simulation.threshold, plan.declared.delay.max()
    unhindered = dataclasses.replace(plan.declared, delay=0 * plan.declared.delay)
    bare = assess(dataclasses.replace(plan, declared=unhindered), threshold)
    if not bare.margins.disk and not delay:
        return plan
    # An unstable pole sets a lowest speed, and a delay a highest.
    bandwidth = min(plan.bandwidth, max(1 / delay, 2 * plan.model.growth())) if delay else plan.bandwidth
    trials: list[tuple[Plan, Assessment, dict[str, float]]] = []
    for _ in range(_TRIES):
        if trials and bandwidth < _HOPELESS * plan.model.growth():
            break
        try:
            tried = plan if bandwidth == plan.bandwidth else make_plan(specification, plants, float(f"{bandwidth:.2g}"))
        except InputError:  # The stated duration holds too few of such slow samples.
            break
        found = bare if tried is plan and not delay else assess(tried, threshold)
        trials.append((tried, found, excesses(found, bare, tried)))
        if max(trials[-1][2].values()) <= 1 or (len(trials) > 3 and math.isinf(found.settling) and found.margins.disk):
            break
        bandwidth *= _SLOWER if max(trials[-1][2].values()) < 4 or not found.margins.disk else _SLOWER**2
    if not trials:
        return dataclasses.replace(
            plan, design_notes=(f"simulation.duration is too short for a delay of {delay:g} s.",)
        )
    settling = [trial for trial in trials if math.isfinite(trial[1].settling)] or trials
    least = min(max(over.values()) for _, _, over in settling)
    chosen, found, over = next(trial for trial in settling if max(trial[2].values()) <= max(1.1 * least, 1))
    return dataclasses.replace(
        chosen, design_notes=(*chosen.design_notes, *_notes(plan, chosen, found, over, trials[0][2]))
    )


@usage.unrecorded()
def frozen_actors(plan: Plan) -> dict[str, tuple[Features, np.ndarray]] | None:
    """Each loop's layout and designed actor, if a start can be designed."""
    learning = LearningSettings(law="frozen")
    try:
        loops = {name: learners.LoopDesign(name, learning, plan) for name in LOOPS}
        starts = learners.starts(loops, takes_over=False)
    except InputError:
        return None
    return {name: (loops[name].layout, starts[name][1]) for name in LOOPS}


def assess(plan: Plan, threshold: float) -> Assessment:
    if (actors := frozen_actors(plan)) is None:
        return Assessment(robustness.LoopMargins())
    step = plan.demand.size * np.where(plan.reference.amplitude < 0, -1, 1)
    allowed = plan.demand.allowed(threshold)
    model, samples = plan.model.sampled(plan.dt), min(plan.steps, _MOST_SAMPLES)
    found = robustness.assess(model, plan.tracked, actors, plan.declared, step, allowed, samples)
    if plan.demand.held.all():  # No step is asked for, so none can overdrive the actuator.
        found = dataclasses.replace(found, size=0.0, rate=0.0, steady=0.0)
    if samples < plan.steps and found.margins.disk:
        found = dataclasses.replace(found, settling=min(found.settling, samples * plan.dt))
    return found


def _needed_margins(bare: Assessment) -> tuple[float, float]:
    """The phase and disk margins. A plant whose margins are thin at best is not asked for more."""
    return min(_PHASE, 0.85 * bare.margins.phase or _PHASE), min(_DISK, 0.85 * bare.margins.disk or _DISK)


def keeps_margins(found: Assessment, bare: Assessment) -> bool:
    phase, disk = _needed_margins(bare)
    return found.margins.phase >= phase and found.margins.disk >= disk


def excesses(found: Assessment, bare: Assessment, plan: Plan) -> dict[str, float]:
    """How far each declared thing is from suiting the design, where 1 is just enough."""
    if not found.margins.disk:
        return {"delay": math.inf}
    phase, disk = _needed_margins(bare)
    return {
        "delay": max(phase / found.margins.phase, disk / found.margins.disk) * bool(plan.declared.delay.any()),
        "noise": found.noise / _NOISE_SHARE,
        "saturation": max(found.size / _OVERDRIVE, found.gusts) * (found.steady < 1),
        "rate limit": found.rate / _OVERDRIVE,
    }


def _notes(
    natural: Plan, chosen: Plan, found: Assessment, excesses: dict[str, float], first: dict[str, float]
) -> list[str]:
    notes, delay = [], chosen.declared.delay.max()
    if chosen.bandwidth < natural.bandwidth:
        causes = " and ".join(name for name, excess in first.items() if excess > 1) or "delay"
        notes.append(
            f"The bandwidth was lowered from {natural.bandwidth:g} to {chosen.bandwidth:g} rad/s for the {causes}."
        )
    if delay and found.margins.phase < THIN_PHASE:
        growth = chosen.model.growth()
        why = f"the unstable pole at {growth:.3g} rad/s needs a faster loop than that delay allows" if growth else ""
        notes.append(
            f"No sound design was found for a delay of {delay:g} s: "
            f"{why or 'no bandwidth that was tried keeps its margins'}. "
            "Shorten the delay, or measure nearer the input."
        )
    elif found.steady > 1:
        notes.append(
            f"No design can hold this reference: it needs {found.steady:.3g} times the input that the limits allow. "
            "Lower reference.amplitude, or widen the limits."
        )
    elif (worst := max(excesses, key=excesses.__getitem__)) != "delay" and excesses[worst] > 2:
        notes.append(
            f"No sound design was found for the {worst}: a loop slow enough for it does not settle in this "
            "run, or cannot "
            "hold the plant. Lengthen simulation.duration, or change reference.amplitude."
        )
    if chosen.demand.speed > 0.05 * chosen.bandwidth and chosen.bandwidth < natural.bandwidth:
        notes.append("The reference moves too fast for a loop of that bandwidth to follow it closely.")
    return notes
