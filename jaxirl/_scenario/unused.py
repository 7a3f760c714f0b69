"""Notes on whatever was given and changes nothing."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from jaxirl._base.programs import unused_entries
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario.laws.registry import kind_of
from jaxirl._scenario.schema import all_keys
from jaxirl._scenario.specification import Specification
from jaxirl._systems.reference import reached

_KEYS = frozenset(all_keys())
# These name things, or have had their effect when a file was read.
_LABELS = ("format", "learning.rules", "plant.inputs", "plant.outputs", "plant.states")
_LABELS += tuple(f"{section}.{name}" for section in ("plant", "model", "controller") for name in ("name", "roots"))
_OF_A_FILE = tuple(f"reference.{x}" for x in ("time_column", "columns", "decimal", "time_unit", "date_order", "sheet"))


def given_keys(data: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in data.items():
        if prefix + name not in _KEYS:
            yield from given_keys(value or {}, f"{prefix}{name}.")
        elif value is not None and value != {}:
            yield prefix + name


def unused_keys(specification: Specification, used: Collection[str]) -> list[str]:
    exempt = (*_LABELS, "reference.name", *(_OF_A_FILE if "name" in specification.data.get("reference", {}) else ()))
    settings = specification.settings
    if not kind_of(settings).is_designed:
        # The desired model is then only there to choose the timing from.
        timed = settings.simulation.has("duration") and (settings.simulation.has("dt") or settings.controller.has("dt"))
        used = {key for key in used if not key.startswith("model." if timed else "model.x0")}
    return [key for key in given_keys(specification.data) if key not in used and key not in exempt]


def unused_notes(keys: list[str], laws: Collection[str]) -> list[str]:
    if not keys:
        return []
    which = "it" if len(keys) == 1 else "them"
    under = f"the law {' or '.join(dict.fromkeys(laws))}"
    return [f"Not used: {', '.join(keys)}. Under {under} and the other settings, nothing reads {which}."]


def late_events(simulation: Simulation) -> list[str]:
    """What is to set in when the run is over."""
    times = {
        "reference.start": simulation.reference.start,
        "imperfections.load_time": simulation.imperfections.load_time,
    }
    if simulation.change is not None:
        times["change.time"] = simulation.change.time
    dt = simulation.controller.wiring.dt
    last = np.asarray((simulation.steps - 2) * dt)
    return [
        f"{key} = {time:g} s is too late for a run of {simulation.steps * dt:g} s, so that event is never felt. "
        "Make it earlier, or lengthen simulation.duration."
        for key, time in times.items()
        if time is not None and not reached(last, time)
    ]


def idle_parameters(specification: Specification) -> list[str]:
    """The numbers that a Python plant is given, and that it never looks at."""
    code, plant = specification.code, specification.settings.plant
    if code.matrices:
        idle = unused_entries(code.matrices, plant.parameters)
    elif code.dynamics:
        point = np.zeros(()), np.ravel(plant.operating_state), np.ravel(plant.operating_input)
        functions = [function for function in (code.dynamics, code.output) if function]
        idle = unused_entries(lambda values: [f(*point, values) for f in functions], plant.parameters)
    else:
        return []
    named = str(plant.dead_time) + str(specification.data.get("model"))
    return [f"plant.parameters.{name}" for name in idle if name not in named and not name.startswith("unmodelled_")]
