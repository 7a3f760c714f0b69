"""From a specification to a simulation."""

import dataclasses
import functools
import json
from typing import Any

import jax
import numpy as np

from jaxirl._design import baselines
from jaxirl._learning.learner import Learner
from jaxirl._loop.controller import LOOPS, Controller, Stopping
from jaxirl._loop.naming import GROUPS
from jaxirl._loop.protocol import Policy, Wiring
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario import demands, learners, surroundings
from jaxirl._scenario.caution import cautious_plan
from jaxirl._scenario.learners import LoopDesign
from jaxirl._scenario.plan import Plan
from jaxirl._scenario.plants import build_plants
from jaxirl._scenario.specification import Code, Specification, plain


@dataclasses.dataclass(frozen=True)
class Design:
    """All that is worked out from the desired model.

    Attributes:
        choices: each setting that was left out and chosen, by its key.
    """

    plan: Plan
    loops: dict[str, LoopDesign]
    learners: dict[str, Learner]
    choices: dict[str, Any]


def design(specification: Specification) -> Design:
    """Cached on the settings that it reads, so that a sweep of σ or of the spread designs once."""
    specification.settings  # noqa: B018  (validates, so that errors name the user's own keys)
    unread = specification.updated(
        dict.fromkeys([*GROUPS, "simulation.seed", "process_noise", "input_resolution"])
    ).data
    kept = {name: section for name, section in unread.items() if name not in ("requirements", "change", "uncertainty")}
    code = specification.code
    return _design(json.dumps(kept, sort_keys=True), Code(code.dynamics, code.output, code.reference))


@functools.lru_cache(maxsize=256)
def _design(text: str, code: Code) -> Design:
    specification = Specification(json.loads(text), code)
    settings, learning = specification.settings, specification.settings.learning
    plan = cautious_plan(specification, build_plants(specification))
    loops = {name: LoopDesign(name, learning, plan) for name in LOOPS}
    total, built = learners.total_actions(learning), {}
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
    if learning.law not in ("lqg", "mrac"):
        starts = learners.starts(loops, "model_following" in total)
        period = learners.shared_period(list(loops.values()), plan)
        built = {name: loops[name].learner(starts[name], period) for name in LOOPS}

    def left_out(key: str) -> bool:
        section, name = key.split(".")
        return getattr(getattr(settings, section), name) is None

    choices = {key: value for key, value in shared.items() if left_out(key)}
    choices |= {f"learning.{name}.{key}": value for name in built for key, value in loops[name].choices.items()}
    return Design(plan, loops, built, plain(choices))


def with_nominal_model(specification: Specification) -> Specification:
    """The same scenario with its desired model spelt out, so that the plant can be changed alone."""
    plants = build_plants(specification)
    model, kept = plants.model, {"plant.operating_output": plants.operating_output}
    kept |= {f"model.{name}": getattr(model, name) for name in "ABCD"}
    return specification.updated(kept | {"model.dt": plants.fixed_dt if model.discrete else None})


def build(specification: Specification) -> Simulation:
    settings, designed, plants = specification.settings, design(specification), build_plants(specification)
    plan, simulation = designed.plan, settings.simulation
    limits = surroundings.build_limits(settings.imperfections, plants)
    wiring = Wiring(
        plants.model, np.asarray(plan.dt), plan.tracked, limits, plants.operating_input, plants.operating_output
    )
    resting = 0 if plants.operating_output is None else np.abs(plants.operating_output)
    moved = np.maximum(plan.sizes.outputs, plan.sizes.outputs[list(plan.tracked)].max())
    faults = surroundings.build_imperfections(settings.imperfections, plants, plan.dt)
    built = Simulation(
        plant=plants.plant,
        controller=_controller(specification, designed, wiring),
        reference=plan.reference,
        imperfections=faults,
        change=surroundings.build_change(settings.change, plants.plant, plan.steps * plan.dt),
        threshold=np.asarray(simulation.threshold),
        output_limit=resting + simulation.divergence_limit * moved,
        weight_limit=np.asarray(simulation.divergence_limit),
        seed=np.asarray(simulation.seed, np.int64),
        steps=plan.steps,
        requirements=demands.build_requirements(settings.requirements, plan),
        yardstick=demands.build_yardstick(plan, plants, faults),
    )

    def cast(leaf: Any) -> np.ndarray:
        leaf = np.array(leaf)
        return leaf.astype(simulation.dtype) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(cast, built)


def _controller(specification: Specification, designed: Design, wiring: Wiring) -> Policy:
    learning, plan = specification.settings.learning, designed.plan
    if learning.law == "lqg":
        following = designed.loops["model_following"]
        costs = following.error_cost(), following.R
        return baselines.design_lqg(wiring, plan.model, plan.sizes, *costs, plan.steps, learning.lqg_noise_ratio)
    if learning.law == "mrac":
        return baselines.design_mrac(wiring, plan.model, plan.sizes, plan.bandwidth, learning.mrac_rate)
    loops = [
        learners.with_law(designed.learners[name], learning.law, learning.of(name), specification.code.law)
        for name in LOOPS
    ]
    stopping = None
    if learning.tolerance is not None:
        stopping = Stopping(
            np.asarray(learning.tolerance), np.asarray(min(learning.patience, plan.steps + 1), np.int32)
        )
    return Controller(wiring, *loops, learners.total_actions(learning), stopping)  # type: ignore[call-arg, arg-type]
