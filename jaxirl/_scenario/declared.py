"""The delay, noise and limits that the user declares, as automatic design takes them."""

import dataclasses

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.expressions import Formula
from jaxirl._design import automatic
from jaxirl._design.robustness import Declared
from jaxirl._design.system import System, same_outputs
from jaxirl._scenario import surroundings
from jaxirl._scenario.plants import Plants
from jaxirl._scenario.schema import Settings
from jaxirl._scenario.surroundings import Demand
from jaxirl._scenario.values import matrix, vector
from jaxirl._systems.formula import FormulaPlant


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
    found = Declared(delay, np.sqrt(variance), surroundings.build_limits(given, plants))
    if settings.learning.rules == 2:
        return found
    load = surroundings.each(given, "load", m, "input")
    if load is not None and load.any():
        found = dataclasses.replace(found, load=load, load_time=given.load_time)
    gusts = surroundings.each(given, "process_noise", len(plants.plant.x0), "state")
    if gusts is not None and gusts.any() and (entering := noise_input(settings, plants)) is not None:
        found = dataclasses.replace(found, process=entering * gusts)
    return found


def noise_input(settings: Settings, plants: Plants) -> np.ndarray | None:
    """The matrix that takes the plant's process noise to the desired model's states, if that is known."""
    model, given = plants.model, settings.model
    shape = len(model.A), len(plants.plant.x0)
    if given.noise_input is not None:
        return matrix(
            "model.noise_input",
            given.noise_input,
            shape,
            "a row for each of its states, a column for each of the plant's",
        )
    own_dynamics = given.has("A") or given.has("num")
    if isinstance(plants.plant, FormulaPlant) and settings.plant.has("num") and not own_dynamics and shape[1]:
        return same_outputs(plants.plant.without_delay(), plants.nominal)
    return np.eye(shape[0]) if shape[0] == shape[1] else None


def with_upsets(
    demand: Demand, settings: Settings, plants: Plants, model: System, tracked: list[int], faults: Declared
) -> Demand:
    """An output that is only to be held takes its size from what upsets it, so that no unit enters the design."""
    if settings.learning.rules > 2 and settings.requirements.tolerance is not None:
        tolerance = vector("requirements.tolerance", settings.requirements.tolerance, len(tracked), "tracked output")
        # An error of one tolerance then weighs the same on a held output as on the stepped one that allows most.
        ratio = np.min(demand.size / tolerance, where=~demand.held, initial=np.inf)
        ratio = ratio if np.isfinite(ratio) else 1 / settings.simulation.threshold
        return dataclasses.replace(
            demand, size=np.where(demand.held, ratio * tolerance, demand.size), tolerance=tolerance
        )
    if not demand.held.any():
        return demand
    speeds = model.speeds()
    rate = speeds[0] if len(speeds) else 1.0
    gain = np.abs(model.response(rate * (0.3 + 0.3j)))[tracked]
    resting = 0 if plants.operating_output is None else plants.operating_output
    upset = np.abs(plants.first_output - resting)[tracked]
    if (load := surroundings.each(settings.imperfections, "load", gain.shape[1], "input")) is not None:
        upset = upset + gain @ np.abs(load)
    if faults.process is not None:
        upset = upset + _gust_sizes(model.outputs(tracked), faults.process)
    if not demand.held.all():
        reach = (gain[~demand.held] / demand.size[~demand.held, None]).max(axis=0)
        upset = upset + gain @ np.divide(1, reach, np.zeros_like(reach), where=reach > 0)
    return dataclasses.replace(demand, size=np.where(demand.held & (upset > 0), upset, demand.size))


def _gust_sizes(model: System, process: np.ndarray) -> np.ndarray:
    """About how far process noise moves each output in open loop, within the time that the model takes to answer."""
    rate = automatic.natural_bandwidth(model)
    entering = dataclasses.replace(model, B=process * (model.dt or 1), D=np.zeros((len(model.C), process.shape[1])))
    return np.linalg.norm(entering.response(rate * (1 + 1j)), axis=1) * np.sqrt(rate)
