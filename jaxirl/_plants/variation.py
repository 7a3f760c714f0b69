"""What a plant is given once the sample time is known: room for dead time, added delay and unmodelled dynamics."""

import math

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._plants.build import Plants
from jaxirl._plants.linear_settings import describe
from jaxirl._plants.protocol import Plant, Values
from jaxirl._plants.unmodelled import CORNER, GAIN, Unmodelled
from jaxirl._scenario.schema import Settings, SystemSettings
from jaxirl._scenario.values import vector


def extended(plants: Plants, settings: Settings, dt: float, bandwidth: float, drawn: bool, factors: Values) -> Plant:
    """`factors` are those of a change during the run."""
    plant = plants.system
    if drawn and any("D" in each and each["D"].any() for each in listed_plants(settings)):
        plant = plant.with_feedthrough(np.zeros((plants.model.outputs, plants.model.inputs)))
    if settings.uncertainty.unmodelled.model_fields_set or GAIN in settings.plant.parameters:
        plant = _with_unmodelled(plant, plants, settings, dt, bandwidth, drawn)
    if (added := settings.imperfections.added_delay) is not None and plant.takes_dead_time:
        plant = plant.with_added_delay(vector("imperfections.added_delay", added, plants.model.inputs, "input"))
    if factors and settings.rules.smooth_changes:
        plant = plant.with_smooth_changes()
    changed = {name: value * factors[name] for name, value in plant.values().items() if name in factors}
    return plant.with_room_for([{}, changed], dt)


def listed_plants(settings: Settings) -> list[dict[str, np.ndarray]]:
    """The values of each, with a transfer function turned into matrices."""
    listed = []
    for number, values in enumerate(settings.uncertainty.plants or ()):
        key = f"uncertainty.plants[{number}]"
        values = dict(values)
        dt = settings.plant.dt
        if not math.isclose(stated := float(np.max(values.pop("dt", dt or 0))), dt or 0):
            kinds = [f"discrete at {each:g} s" if each else "continuous" for each in (stated, dt)]
            raise InputError(f"{key} is {kinds[0]}, but the scenario's plant is {kinds[1]}. Sample them all alike.")
        if polynomials := {name: values.pop(name).tolist() for name in ("num", "den") if name in values}:
            inherited = {name: getattr(settings.plant, name) for name in ("num", "den")}
            given = SystemSettings(**polynomials, dt=dt)
            given = given.model_copy(update={name: x for name, x in inherited.items() if name not in polynomials})
            system = describe(key, given, {}).nominal
            values |= dict(zip("ABCD", system.matrices, strict=True))
        listed.append(values)
    return listed


def _with_unmodelled(
    plant: Plant, plants: Plants, settings: Settings, dt: float, bandwidth: float, drawn: bool
) -> Plant:
    given = settings.uncertainty.unmodelled
    stated = settings.plant.parameters
    if given.crossover is None:
        raise InputError(
            "uncertainty.unmodelled.crossover is missing: give the frequency at which the error reaches 1."
        )
    if not drawn and GAIN not in stated:
        return plant
    usual = {GAIN: 0.0, CORNER: math.sqrt(bandwidth * given.crossover)}
    values = {
        name: vector(f"plant.parameters.{name}", stated.get(name, value), plants.model.inputs, "input")
        for name, value in usual.items()
    }
    weight = Unmodelled.weighted(given.low, given.crossover, given.high, dt if plant.discrete else None)
    return plant.with_unmodelled(weight, values, plants.operating_input)
