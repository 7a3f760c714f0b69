"""The requirements that the settings state, and what each output's error is compared with."""

import numpy as np

from jaxirl._design.plan import Plan
from jaxirl._loop.requirements import Requirements, Yardstick
from jaxirl._plants.build import Plants
from jaxirl._plants.imperfections import Imperfections
from jaxirl._requirements.protocol import MarginRequirement
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario.specification import Specification

# Noise sampled over a quarter of a run, and through a loop with some peaking, passes its own deviation by this.
_NOISE_ALLOWANCE = 2.0


def build_requirements(specification: Specification, plan: Plan, plants: Plants) -> Requirements:
    given = specification.settings.requirements
    each = tuple(
        kind.build(stated, specification, plan, plants)
        for key, kind in REQUIREMENTS.items()
        if (stated := given.limit(key)) is not None
    )
    has_margins = any(isinstance(requirement, MarginRequirement) for requirement in each)
    return Requirements(each, not has_margins or given.margins_at == "everywhere", tuple(REQUIREMENTS))


def build_yardstick(plan: Plan, plants: Plants, imperfections: Imperfections) -> Yardstick:
    tracked = list(plan.tracked)
    floor = _NOISE_ALLOWANCE * _noise_deviation(plan, imperfections)[tracked]
    sizes = np.r_[plan.sizes.inputs, plan.sizes.outputs]
    return Yardstick(plants.first_output[tracked], floor, plan.sizes.outputs[tracked], plan.settled, signal_sizes=sizes)


def _noise_deviation(plan: Plan, imperfections: Imperfections) -> np.ndarray:
    """Of each output: from its sensor, and from what disturbs it faster than the loop can answer."""
    n = len(plan.model.A)
    variance = np.zeros(len(plan.model.C))
    for deviation in (imperfections.sensor.noise, imperfections.sensor.resolution):
        variance += 0 if deviation is None else deviation**2
    if imperfections.actuator.resolution is not None:
        variance += np.abs(plan.model.response(plan.bandwidth * (1 + 1j))) ** 2 @ imperfections.actuator.resolution**2
    sources = []
    if imperfections.process_noise is not None and len(imperfections.process_noise) == n:
        sources.append(np.diag(imperfections.process_noise))
    for each in (each for each in imperfections.disturbances if each.kind == "noise"):
        if each.place == "outputs":
            variance += (each.entering @ each.amplitude) ** 2 * each.faster_share(plan.bandwidth)
        elif each.place == "inputs" or len(each.entering) == n:
            entering = plan.model.B @ each.entering if each.place == "inputs" else each.entering
            # An integrator takes out what is slower than the loop.
            passing = np.sqrt(each.faster_share(plan.bandwidth))
            sources.append(entering * each.white_intensity(plan.bandwidth) * passing / (plan.model.dt or 1))
    if sources:
        model = plan.model.sampled(plan.dt)
        kicks = np.hstack(sources) * np.sqrt(plan.dt)
        for _ in range(min(round(2 / (plan.bandwidth * plan.dt)) + 1, 1000)):
            variance = variance + np.sum((model.C @ kicks) ** 2, axis=1)
            kicks = model.A @ kicks
    return np.sqrt(variance)
