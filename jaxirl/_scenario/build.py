"""From a specification to a simulation."""

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg

from jaxirl._loop.naming import GROUPS
from jaxirl._loop.protocol import Wiring
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario import demands, surroundings, unused, usage
from jaxirl._scenario.accuracy import accurate_plan
from jaxirl._scenario.caution import cautious_plan
from jaxirl._scenario.declared import noise_input
from jaxirl._scenario.extensions import extended
from jaxirl._scenario.extremes import blaming_extremes
from jaxirl._scenario.identity import function_digests
from jaxirl._scenario.laws.kind import Design
from jaxirl._scenario.laws.registry import kind_of
from jaxirl._scenario.plan import make_plan
from jaxirl._scenario.plants import build_plants
from jaxirl._scenario.specification import Code, Specification, plain
from jaxirl._systems.formula import FormulaPlant, stored
from jaxirl._systems.ode import OdePlant

# Settings that become one of the law's numbers as they are, and decide nothing else.
PASSED_THROUGH = (*GROUPS["sigma"], *GROUPS["alpha"], "dead_zone", "critic_bound", "actor_bound")
_UNREAD = [*PASSED_THROUGH, "simulation.seed", "input_resolution", "input_gain", "added_delay"]


@usage.remembered(8)
def _adjusted(specification: Specification, shared: Design) -> Design:
    return kind_of(specification.settings).adjusted(shared, specification, build_plants(specification))


def design(specification: Specification) -> Design:
    """Cached on the settings that it reads, so that a sweep of σ or of the spread designs once."""
    settings, code = specification.settings, specification.code
    data = specification.updated(dict.fromkeys(_UNREAD) | {"learning.law": settings.law}).data
    kept = {name: section for name, section in data.items() if name not in ("requirements", "change", "uncertainty")}
    kept["requirements"] = {"tolerance": data.get("requirements", {}).get("tolerance")}
    kept["controller"] = {"dt": data.get("controller", {}).get("dt")}
    read = dataclasses.replace(code, law=None, controller=None)
    with blaming_extremes(specification.data):
        shared = _design(json.dumps(kept, sort_keys=True), read, tuple(function_digests(specification).values()))
        return _adjusted(specification, shared)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A design that is only tried can be ill-conditioned, and SciPy's warnings of that mean nothing to a user."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        yield


@usage.remembered(256)
@_quietly()
def _design(text: str, code: Code, digests: tuple[str, ...]) -> Design:
    specification = Specification(json.loads(text), code)
    settings, plants = specification.settings, build_plants(specification)
    # A controller that is not designed here takes only its timing from the plan.
    timed = plants.fixed_dt and settings.simulation.duration and settings.learning.rules > 2
    if kind_of(settings).is_designed:
        plan = accurate_plan(specification, plants)
    else:
        plan = (make_plan if timed else cautious_plan)(specification, plants)
    shared = {
        "simulation.dt": plan.dt,
        "simulation.duration": float(f"{plan.steps * plan.dt:.12g}"),
        "simulation.tracked_outputs": plan.tracked,
        "learning.bandwidth": plan.bandwidth,
        "learning.defaults": "paper" if plan.paper else "automatic",
        "learning.scaling": plan.scaling,
    }
    if plan.scaling:
        sizes = {"input": plan.sizes.inputs, "output": plan.sizes.outputs, "state": plan.sizes.state}
        shared |= {f"learning.{name}_scale": size for name, size in sizes.items()}

    def left_out(key: str) -> bool:
        section, name = key.split(".")
        return not getattr(settings, section).has(name)

    parts, own = kind_of(settings).design(settings.learning, plan)
    return Design(plan, parts, plain({key: value for key, value in shared.items() if left_out(key)} | own))


def task_notes(specification: Specification, simulation: Simulation, of_design: bool = True) -> list[str]:
    found = unused.late_events(simulation)
    if not of_design:
        return found
    plan = design(specification).plan
    return [*build_plants(specification).notes, *plan.notes, *plan.design_notes, *found]


def idle_numbers(specification: Specification, simulation: Simulation) -> list[str]:
    """The numbers in the user's Python objects that those never look at."""
    return [
        *unused.idle_parameters(specification),
        *kind_of(specification.settings).idle_numbers(simulation.controller),
    ]


def notes(specification: Specification) -> list[str]:
    """For the nominal plant. The uncertainty is for whoever draws from it to account for."""
    with usage.recording() as used:
        simulation = build(specification)
    keys = [key for key in unused.unused_keys(specification, used) if not key.startswith("uncertainty.")]
    keys += idle_numbers(specification, simulation)
    return [*task_notes(specification, simulation), *unused.unused_notes(keys, [specification.settings.law])]


def with_nominal_model(specification: Specification) -> Specification:
    """The same scenario with its desired model spelt out, so that the plant can be changed alone."""
    plants, given = build_plants(specification), specification.settings.model
    model, kept = plants.model, {"plant.operating_output": plants.operating_output}
    kept |= {f"model.{name}": getattr(model, name) for name in "ABCD"} | dict.fromkeys(["model.num", "model.den"])
    if model.D is None and specification.settings.learning.rules > 1:
        kept["model.D"] = np.zeros((model.outputs, model.inputs))
    if given.dead_time is None and specification.settings.learning.rules > 1:
        kept["model.dead_time"] = plants.dead_time
    if specification.settings.learning.rules > 2 and specification.settings.plant.has("num"):
        kept["model.noise_input"] = noise_input(specification.settings, plants)
    return specification.updated(kept | {"model.dt": plants.fixed_dt if model.discrete else None})


def with_plant_values(specification: Specification, values: dict[str, np.ndarray]) -> Specification:
    """The scenario of one drawn plant, under the controller that was designed for the nominal one."""
    plant = build_plants(specification, drawn=True).plant
    by_matrices = not isinstance(plant, OdePlant) and FormulaPlant.of(plant).recipe is stored
    own = {"x0", "dead_time", *("ABCD" if by_matrices else "")} - set(specification.settings.plant.parameters)
    keys: dict[str, Any] = {
        f"plant.{name}" if name in own else f"plant.parameters.{name}": value for name, value in values.items()
    }
    if by_matrices:
        matrices = {f"plant.{name}": value for name, value in plant.values().items() if name in "ABCD"}
        keys = matrices | dict.fromkeys(["plant.num", "plant.den", "plant.roots"]) | keys
    return with_nominal_model(specification).updated(keys)


@_quietly()
def build(specification: Specification, drawn: bool = False) -> Simulation:
    """`drawn` asks for the plant in the form in which a study varies it."""
    with blaming_extremes(specification.data):
        return _built(specification, drawn)


def _built(specification: Specification, drawn: bool) -> Simulation:
    settings, designed, plants = specification.settings, design(specification), build_plants(specification, drawn)
    plan, simulation = designed.plan, settings.simulation
    limits = surroundings.build_limits(settings.imperfections, plants)
    wiring = Wiring(
        plants.model, np.asarray(plan.dt), plan.tracked, limits, plants.operating_input, plants.operating_output
    )
    resting = 0 if plants.operating_output is None else np.abs(plants.operating_output)
    moved = np.maximum(plan.sizes.outputs, plan.sizes.outputs[list(plan.tracked)].max())
    faults = surroundings.build_imperfections(settings.imperfections, plants, plan.dt)
    change = surroundings.build_change(settings.change, plants.plant, plan.steps * plan.dt)
    built = Simulation(
        plant=extended(plants, settings, plan.dt, plan.bandwidth, drawn),
        controller=kind_of(settings).policy(specification, designed, wiring),
        reference=plan.reference,
        imperfections=faults,
        change=change,
        threshold=np.asarray(simulation.threshold),
        output_limit=resting + simulation.divergence_limit * moved,
        weight_limit=np.asarray(simulation.divergence_limit),
        seed=np.asarray(simulation.seed, np.int64),
        steps=plan.steps,
        requirements=demands.build_requirements(settings.requirements, plan, plants),
        yardstick=demands.build_yardstick(plan, plants, faults),
    )

    def cast(leaf: Any) -> np.ndarray:
        leaf = np.array(leaf)
        return leaf.astype(simulation.dtype) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(cast, built)
