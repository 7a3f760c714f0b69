"""Notes on the task, and on whatever was given and changes nothing."""

import re
from collections.abc import Collection, Iterator

import jax
import numpy as np

from jaxirl._assembly.build import build
from jaxirl._assembly.design import design_of
from jaxirl._base.programs import unused_entries
from jaxirl._laws.registry import law_of
from jaxirl._loop.simulation import Simulation
from jaxirl._plants.build import build_plants
from jaxirl._plants.disturbance_settings import build_disturbances
from jaxirl._plants.disturbances import PREFIX
from jaxirl._plants.reference import reached
from jaxirl._requirements.protocol import SignalRequirement
from jaxirl._scenario import usage
from jaxirl._scenario.labels import SIGNAL_KINDS
from jaxirl._scenario.specification import Specification

# These name things, or have had their effect when a file was read.
_LABELS = (
    "format",
    "learning.rules",
    *(f"plant.{kind}" for kind in SIGNAL_KINDS),
    *(f"{section}.{name}" for section in ("plant", "model", "controller") for name in ("name", "roots")),
)
_OF_A_FILE = ("time_column", "columns", "decimal", "time_unit", "date_order", "sheet")


def unused_keys(specification: Specification, used: Collection[str]) -> list[str]:
    shapes = {f"{PREFIX}{number}": each for number, each in enumerate(specification.data.get("disturbances", ()))}
    shapes["reference"] = specification.data.get("reference", {})
    exempt = [
        *_LABELS,
        *(f"{key}.{x}" for key, each in shapes.items() if "name" in each for x in ("name", *_OF_A_FILE)),
    ]
    settings = specification.settings
    if not law_of(settings).is_designed:
        # The desired model is then only there to choose the timing from.
        timed = settings.simulation.has("duration") and (settings.simulation.has("dt") or settings.controller.has("dt"))
        used = {key for key in used if not key.startswith("model." if timed else "model.x0")}
    return [key for key in specification.given_keys if key not in used and key not in exempt]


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
    for number, each in enumerate(simulation.imperfections.disturbances):
        if each.quiet_for is None or not 0 < each.quiet_for < np.inf:
            times[f"{PREFIX}{number}.start"] = each.start
        else:
            times[f"The first move of {PREFIX}{number}"] = each.start + each.quiet_for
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


def _signals_not_felt_in_full(specification: Specification, simulation: Simulation) -> Iterator[str]:
    dt = float(simulation.controller.wiring.dt)
    if (time := simulation.reference.time) is not None and np.any(time[2:] - time[:-2] < dt):
        yield (
            f"The reference has rows that are closer than the samples of {dt:g} s, so brief peaks are missed. "
            "A shorter simulation.dt would see them."
        )
    for number, each in enumerate(build_disturbances(specification.settings, build_plants(specification))):
        if each.is_wave and (simulation.steps * dt - each.start) * each.frequency < 1 - 1e-9:
            yield f"The run ends before the first period of {PREFIX}{number} does. Lengthen simulation.duration."
        if each.time is not None and np.any(each.time[2:] - each.time[:-2] < dt):
            yield (
                f"{PREFIX}{number} has rows that are closer than the samples of {dt:g} s, so brief peaks are "
                f"{'missed' if each.place == 'outputs' else 'felt only by their mean'}. Shorten simulation.dt."
            )
        if each.time is not None and each.start + each.time[-1] > (simulation.steps + 1) * dt:
            yield f"The run ends before the table of {PREFIX}{number} does. Lengthen simulation.duration."


def _words(values: object) -> set[str]:
    texts = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, str)]
    return set(re.findall(r"\w+", " ".join(texts)))


def _idle_parameters(specification: Specification) -> list[str]:
    """The numbers that a plant's formulas or functions are given, and that they never look at."""
    code = specification.code
    plant = specification.settings.plant
    given = specification.data["plant"]
    if code.matrices:
        idle = unused_entries(code.matrices, plant.parameters)
    elif code.dynamics:
        point = np.zeros(()), *(np.ravel(getattr(plant, f"operating_{x}")) for x in ("state", "input"))
        functions = [function for function in (code.dynamics, code.output) if function]
        idle = unused_entries(lambda values: [f(*point, values) for f in functions], plant.parameters)
    elif in_formulas := _words([given.get(key) for key in (*"ABCD", "num", "den")]) & set(plant.parameters):
        idle = [name for name in plant.parameters if name not in in_formulas]
    else:
        return []
    named = _words([given.get("dead_time"), specification.data.get("model")])
    return [f"plant.parameters.{name}" for name in idle if name not in named and not name.startswith("unmodelled_")]


def task_notes(specification: Specification, simulation: Simulation, of_design: bool = True) -> list[str]:
    texts = [*late_events(simulation), *_signals_not_felt_in_full(specification, simulation)]
    texts += [text for each in simulation.requirements.of_kind(SignalRequirement) for text in each.notes(simulation)]
    if not of_design:
        return texts
    return [*build_plants(specification).notes, *(note.text for note in design_of(specification).plan.notes), *texts]


def idle_numbers(specification: Specification, simulation: Simulation) -> list[str]:
    """The numbers in the user's Python objects that those never look at."""
    return [*_idle_parameters(specification), *simulation.controller.idle_numbers()]


def nominal_notes(specification: Specification) -> list[str]:
    """For the nominal plant. The uncertainty is for whoever draws from it to account for."""
    with usage.recording() as used:
        simulation = build(specification)
    keys = [key for key in unused_keys(specification, used) if not key.startswith("uncertainty.")]
    keys += idle_numbers(specification, simulation)
    unused = unused_notes(keys, [specification.settings.law])
    return [*specification.notes, *task_notes(specification, simulation), *unused]
