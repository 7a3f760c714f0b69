"""The delay, noise and limits that the user declares, as automatic design takes them."""

import dataclasses

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.expressions import Formula
from jaxirl._design.robustness import Declared
from jaxirl._design.system import System
from jaxirl._scenario import surroundings
from jaxirl._scenario.plants import Plants
from jaxirl._scenario.schema import Settings
from jaxirl._scenario.surroundings import Demand
from jaxirl._scenario.values import vector


def declared(settings: Settings, plants: Plants) -> Declared:
    given, (m, p) = settings.imperfections, (plants.model.inputs, plants.model.outputs)
    if settings.learning.rules == 1:
        return Declared(np.zeros(m), np.zeros(p))
    delay = plants.dead_time + (given.input_delay or 0) + (given.sensor_delay or 0)
    if settings.model.dead_time is not None:
        stated = Formula.checked("model.dead_time", settings.model.dead_time, settings.plant.parameters)
        delay = delay - plants.dead_time + vector("model.dead_time", stated(settings.plant.parameters), m, "input")
        if np.any(stated(settings.plant.parameters) < 0):
            raise InputError("model.dead_time must be 0 or more.")
    noise, resolution = (surroundings.each(given, f"sensor_{name}", p, "output") for name in ("noise", "resolution"))
    variance = np.zeros(p) + (0 if noise is None else noise**2) + (0 if resolution is None else resolution**2 / 12)
    return Declared(delay, np.sqrt(variance), surroundings.build_limits(given, plants))


def with_upsets(demand: Demand, settings: Settings, plants: Plants, model: System, tracked: list[int]) -> Demand:
    """An output that is only to be held takes its size from what upsets it, so that no unit enters the design."""
    if not demand.held.any():
        return demand
    speeds = model.speeds()
    rate = speeds[0] if len(speeds) else 1.0
    gain = np.abs(model.response(rate * (0.3 + 0.3j)))[tracked]
    resting = 0 if plants.operating_output is None else plants.operating_output
    upset = np.abs(plants.first_output - resting)[tracked]
    if (load := surroundings.each(settings.imperfections, "load", gain.shape[1], "input")) is not None:
        upset = upset + gain @ np.abs(load)
    if not demand.held.all():
        reach = (gain[~demand.held] / demand.size[~demand.held, None]).max(axis=0)
        upset = upset + gain @ np.divide(1, reach, np.zeros_like(reach), where=reach > 0)
    return dataclasses.replace(demand, size=np.where(demand.held & (upset > 0), upset, demand.size))
