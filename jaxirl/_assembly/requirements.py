"""The requirements that the settings state, and what each output's error is compared with."""

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._design.plan import Plan
from jaxirl._loop.requirements import OF_A_STEP, OF_FREQUENCY, OF_SIGNALS, Requirements, Yardstick
from jaxirl._plants.build import Plants
from jaxirl._plants.imperfections import Imperfections
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import vector

# Noise sampled over a quarter of a run, and through a loop with some peaking, passes its own deviation by this.
_NOISE_ALLOWANCE = 2.0


def build_requirements(specification: Specification, plan: Plan, plants: Plants) -> Requirements:
    given = specification.settings.requirements
    limits = {}
    starts_away = not np.allclose(plants.first_output[list(plan.tracked)], plan.reference.offset, rtol=1e-12, atol=0)
    moves = plan.reference.amplitude.any() or (starts_away and not plan.reference.start)
    for name in OF_SIGNALS:
        if (value := getattr(given, name)) is None:
            continue
        if name in OF_A_STEP and (plan.reference.kind != "step" or not moves):
            found = "its amplitude is 0" if plan.reference.kind == "step" else f"it is {plan.reference.kind!r}"
            raise InputError(
                f"requirements.{name} needs a step as the reference, but {found}. Use a step, or remove it."
            )
        channels = (plan.model.B.shape[1], "input") if name == "peak_input" else (len(plan.tracked), "tracked output")
        limits[name] = vector(f"requirements.{name}", value, *channels)
    limits |= {name: np.asarray(value) for name in OF_FREQUENCY if (value := getattr(given, name)) is not None}
    bounds = [
        (signal, span)
        for name, span in given.within.items()
        for signal in specification.labels.signals_named("requirements.within", name, plants.counts)
    ]
    if specification.settings.plant.is_transfer_function and any(kind == "states" for (kind, _), _ in bounds):
        raise InputError("requirements.within: a transfer function has no states of yours. Give A and B, or an output.")
    return Requirements(
        **limits,
        within=np.array([span for _, span in bounds]) if bounds else None,
        watched=tuple(signal for signal, _ in bounds),
        stable=given.stable or None,
    )


def build_yardstick(plan: Plan, plants: Plants, imperfections: Imperfections) -> Yardstick:
    tracked = list(plan.tracked)
    floor = _NOISE_ALLOWANCE * _noise_deviation(plan, imperfections)[tracked]
    return Yardstick(plants.first_output[tracked], floor, plan.sizes.outputs[tracked], plan.settled)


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
