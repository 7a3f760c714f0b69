"""What a plant is given once the sample time is known: room for dead time, added delay and unmodelled dynamics."""

import dataclasses
import math

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._design.system import System
from jaxirl._scenario.linear_systems import describe
from jaxirl._scenario.plants import Plants
from jaxirl._scenario.schema import Settings, SystemSettings
from jaxirl._scenario.values import vector
from jaxirl._systems.formula import ADDED_DELAY, FormulaPlant, stored
from jaxirl._systems.linear import LinearPlant
from jaxirl._systems.ode import OdePlant, Plant
from jaxirl._systems.unmodelled import CORNER, GAIN, Unmodelled


def extended(plants: Plants, settings: Settings, dt: float, bandwidth: float, drawn: bool) -> Plant:
    plant, added = plants.plant, settings.imperfections.added_delay
    if drawn and any("D" in each and each["D"].any() for each in listed_plants(settings)):
        plant = _with_feedthrough(plant, np.zeros((plants.model.outputs, plants.model.inputs)))
    if settings.uncertainty.unmodelled.model_fields_set or GAIN in settings.plant.parameters:
        plant = _with_unmodelled(plant, plants, settings, dt, bandwidth, drawn)
    if added is not None and not isinstance(plant, OdePlant):
        plant = FormulaPlant.of(plant).with_values(
            {ADDED_DELAY: vector("imperfections.added_delay", added, plants.model.inputs, "input")}
        )
    if isinstance(plant, FormulaPlant) and (plant.dead_time is not None or added is not None):
        changed = {name: value * settings.change.factors.get(name, 1) for name, value in plant.parameters.items()}
        plant = plant.with_room(max(plant.delays(values, np).max() for values in (plant.parameters, changed)), dt)
    return plant


def listed_plants(settings: Settings) -> list[dict[str, np.ndarray]]:
    """The values of each, with a transfer function turned into matrices."""
    found = []
    for number, values in enumerate(settings.uncertainty.plants or ()):
        key, values, dt = f"uncertainty.plants[{number}]", dict(values), settings.plant.dt
        if not math.isclose(stated := float(np.max(values.pop("dt", dt or 0))), dt or 0):
            kinds = [f"discrete at {each:g} s" if each else "continuous" for each in (stated, dt)]
            raise InputError(f"{key} is {kinds[0]}, but the scenario's plant is {kinds[1]}. Sample them all alike.")
        if polynomials := {name: values.pop(name).tolist() for name in ("num", "den") if name in values}:
            inherited = {name: getattr(settings.plant, name) for name in ("num", "den")}
            given = SystemSettings(**polynomials, dt=dt)
            given = given.model_copy(update={name: x for name, x in inherited.items() if name not in polynomials})
            system = describe(key, given, {}).nominal
            values |= {"A": system.A, "B": system.B, "C": system.C, "D": System.of(system, dt).D}
        found.append(values)
    return found


def _with_feedthrough(plant: Plant, zeros: np.ndarray) -> Plant:
    if isinstance(plant, LinearPlant):
        return plant.with_values({"D": zeros} | plant.values())
    if isinstance(plant, FormulaPlant) and plant.recipe is stored:
        return dataclasses.replace(plant, feedthrough=True).with_values({"D": zeros} | plant.values())
    return plant


def _with_unmodelled(
    plant: Plant, plants: Plants, settings: Settings, dt: float, bandwidth: float, drawn: bool
) -> Plant:
    given, stated = settings.uncertainty.unmodelled, settings.plant.parameters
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
    if isinstance(plant, OdePlant):
        return dataclasses.replace(plant, unmodelled=weight, resting=plants.operating_input).with_values(values)
    return dataclasses.replace(FormulaPlant.of(plant), unmodelled=weight).with_values(values)
