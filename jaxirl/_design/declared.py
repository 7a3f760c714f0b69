"""The delay, noise, disturbances and limits that the user declares, as automatic design takes them."""

import dataclasses

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.expressions import Formula
from jaxirl._design import automatic
from jaxirl._plants import disturbance_settings
from jaxirl._plants.build import Plants
from jaxirl._plants.disturbances import Disturbance
from jaxirl._plants.imperfections import Limits
from jaxirl._plants.reference_settings import Task
from jaxirl._plants.system import System, same_outputs
from jaxirl._scenario.schema import Settings
from jaxirl._scenario.values import matrix, vector

_PERIODS = 4


@dataclasses.dataclass(frozen=True)
class Declared:
    """The delay, noise, limits and disturbances that the user declares, which automatic design allows for.

    Attributes:
        delay: round the loop through each input, in seconds.
        noise: the standard deviation of each sensor's noise and quantisation.
        process: how each source of white process noise, of unit intensity, enters the desired model's dx/dt.
        load: a step at each input, from `load_time` on.
        disturbances: as they were given. Steps at the input and noise are also part of `load` and `process`.
    """

    delay: np.ndarray
    noise: np.ndarray
    limits: Limits = Limits()
    process: np.ndarray | None = None
    load: np.ndarray | None = None
    load_time: float = 0.0
    disturbances: tuple[Disturbance, ...] = ()

    @property
    def last_event(self) -> float:
        """When the last load or disturbance has set in, or has been shown in full."""
        return max([self.load_time, *(float(each.start) + shown_in(each) for each in self.disturbances)])

    @property
    def fastest_wave(self) -> float:
        """Of the disturbances, in rad/s."""
        waves = [float(each.frequency) for each in self.disturbances if each.is_wave]
        return 2 * np.pi * max(waves, default=0)

    @property
    def anything(self) -> bool:
        return bool(self.delay.any() or self.noise.any() or self.limits.active)


def declared_in(settings: Settings, plants: Plants) -> Declared:
    given = settings.imperfections
    m = plants.model.inputs
    p = plants.model.outputs
    if not settings.rules.imperfections:
        return Declared(np.zeros(m), np.zeros(p))
    delay = plants.dead_time + (given.input_delay or 0) + (given.sensor_delay or 0)
    if settings.model.dead_time is not None:
        stated = Formula.checked("model.dead_time", settings.model.dead_time, settings.plant.parameters)
        delay = delay - plants.dead_time + vector("model.dead_time", stated(settings.plant.parameters), m, "input")
        if np.any(stated(settings.plant.parameters) < 0):
            raise InputError("model.dead_time must be 0 or more.")
    noise, resolution = (
        disturbance_settings.per_signal(given, f"sensor_{name}", p, "output") for name in ("noise", "resolution")
    )
    variance = (
        np.zeros(p) + (0 if noise is None else noise**2) + (0 if resolution is None else resolution**2 / 12)
    )  # Rounding is uniform.
    declared = Declared(delay, np.sqrt(variance), disturbance_settings.build_limits(given, plants))
    if not settings.rules.disturbances:
        return declared
    load = disturbance_settings.per_signal(given, "load", m, "input")
    if load is not None and load.any():
        declared = dataclasses.replace(declared, load=load, load_time=given.load_time)
    process_noise = disturbance_settings.per_signal(given, "process_noise", len(plants.system.x0), "state")
    if process_noise is not None and process_noise.any() and (entering := noise_input(settings, plants)) is not None:
        declared = dataclasses.replace(declared, process=entering * process_noise)
    for disturbance in disturbance_settings.build_disturbances(settings, plants):
        declared = _with_disturbance(declared, disturbance, settings, plants)
    return declared


def shown_in(disturbance: Disturbance) -> float:
    """How long it takes to show all that it does."""
    if disturbance.is_wave:
        return _PERIODS / float(disturbance.frequency)
    return 0.0 if disturbance.time is None else float(disturbance.time[-1])


def _with_disturbance(declared: Declared, each: Disturbance, settings: Settings, plants: Plants) -> Declared:
    declared = dataclasses.replace(declared, disturbances=(*declared.disturbances, each))
    if each.place == "outputs" or not each.amplitude.any():
        return declared
    if each.kind == "step" and each.place == "inputs":
        load = each.entering @ each.amplitude + (0 if declared.load is None else declared.load)
        return dataclasses.replace(declared, load=load, load_time=max(declared.load_time, float(each.start)))
    to_model = plants.model.B if each.place == "inputs" else noise_input(settings, plants)
    if each.kind != "noise" or to_model is None:
        return declared
    model = System.of(plants.model, plants.fixed_dt)
    process = to_model @ each.entering * each.white_intensity(automatic.natural_bandwidth(model)) / (model.dt or 1)
    return dataclasses.replace(
        declared, process=process if declared.process is None else np.hstack([declared.process, process])
    )


def noise_input(settings: Settings, plants: Plants) -> np.ndarray | None:
    """The matrix that takes the plant's process noise to the desired model's states, if that is known."""
    model = plants.model
    given = settings.model
    shape = len(model.A), len(plants.system.x0)
    if given.noise_input is not None:
        return matrix(
            "model.noise_input",
            given.noise_input,
            shape,
            "a row for each of its states, a column for each of the plant's",
        )
    own_dynamics = given.has("A") or given.has("num")
    if settings.plant.has("num") and not own_dynamics and shape[1] and (form := plants.system.linear_form()):
        return same_outputs(System(*form), System.of(plants.nominal, None))
    return np.eye(shape[0]) if shape[0] == shape[1] else None


def with_upsets(
    task: Task, settings: Settings, plants: Plants, model: System, tracked: list[int], stated: Declared
) -> Task:
    """An output that is only to be held takes its size from what upsets it, so that no unit enters the design."""
    if settings.rules.disturbances and (given := settings.requirements.limit("tolerance")) is not None:
        tolerance = vector("requirements.tolerance", given, len(tracked), "tracked output")
        # An error of one tolerance then weighs the same on a held output as on the stepped one that allows most.
        ratio = np.min(task.size / tolerance, where=~task.held, initial=np.inf)
        ratio = ratio if np.isfinite(ratio) else 1 / settings.simulation.threshold
        return dataclasses.replace(task, size=np.where(task.held, ratio * tolerance, task.size), tolerance=tolerance)
    if not task.held.any():
        return task
    speeds = model.speeds()
    rate = speeds[0] if len(speeds) else 1.0
    gain = np.abs(model.response(rate * (0.3 + 0.3j)))[tracked]
    upset = np.abs(plants.first_output - plants.resting_output)[tracked]
    if (load := disturbance_settings.per_signal(settings.imperfections, "load", gain.shape[1], "input")) is not None:
        upset = upset + gain @ np.abs(load)
    for each in stated.disturbances:
        if each.place != "states":
            size = np.abs(each.entering @ each.amplitude)
            upset = upset + (gain @ size if each.place == "inputs" else size[tracked])
    if stated.process is not None:
        upset = upset + _process_noise_sizes(model.outputs(tracked), stated.process)
    if not task.held.all():
        reach = (gain[~task.held] / task.size[~task.held, None]).max(axis=0)
        upset = upset + gain @ np.divide(1, reach, np.zeros_like(reach), where=reach > 0)
    return dataclasses.replace(task, size=np.where(task.held & (upset > 0), upset, task.size))


def _process_noise_sizes(model: System, process: np.ndarray) -> np.ndarray:
    """About how far process noise moves each output in open loop, within the time that the model takes to answer."""
    rate = automatic.natural_bandwidth(model)
    entering = dataclasses.replace(model, B=process * (model.dt or 1), D=np.zeros((len(model.C), process.shape[1])))
    return np.linalg.norm(entering.response(rate * (1 + 1j)), axis=1) * np.sqrt(rate)
