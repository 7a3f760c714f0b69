"""Tell Python plants, references and laws apart, so that a study never resumes with other code."""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxirl._design.realisation import TransferMatrix
from jaxirl._scenario.identity import function_digests
from jaxirl._scenario.labels import KINDS
from jaxirl._scenario.specification import Code
from jaxirl._study.definition import Definition
from jaxirl._systems.ode import OdePlant


def code_identity(definition: Definition) -> dict[str, Any]:
    """By every operation and constant of the code."""
    specification = definition.specification
    found: dict[str, Any] = function_digests(specification)
    if specification.code.law or specification.code.controller:
        policies = [cell.simulation.controller for cell in definition.grid.cells]
        found["controller"] = sorted({policy.wiring.identity for policy in policies})
        own = [getattr(policy, "own", [x.law for x in policy.learners.values()]) for policy in policies]
        numbers = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(own))
        found["numbers"] = hashlib.sha256(numbers).hexdigest()[:32]
    return found


def format_1_identity(definition: Definition) -> dict[str, Any] | None:
    """Format 1 kept only what the code computes at a few points."""
    code = definition.specification.code
    if code == Code():
        return None
    simulation, found = definition.grid.cells[0].simulation, {}
    plant, times = (simulation.plant, simulation.steps * simulation.controller.wiring.dt * np.linspace(0.03, 0.97, 9))
    with jax.enable_x64(True):
        if code.dynamics and isinstance(plant, OdePlant):
            x = plant.x0 + np.linspace(0.1, 0.3, len(plant.x0))
            u = np.asarray(simulation.controller.wiring.resting_input()) + 0.2
            found["plant"] = jax.vmap(lambda t: [f(t, x, u, plant.parameters) for f in (plant.dynamics, plant.output)])(
                times
            )
        if code.reference:
            found["reference"] = simulation.reference.sample(jax.numpy.asarray(times))
        if code.law and hasattr(simulation.controller, "closed_loop"):
            learner = simulation.controller.closed_loop
            signals = np.sin(1.0 + np.arange(2 * learner.layout.size + learner.layout.actions)).astype(times.dtype)
            parts = np.split(signals, [learner.layout.size, len(learner.critic)])
            learnt = learner.learn(
                *learner.init(np.uint64(0)), *parts, jax.numpy.int32(1), simulation.controller.wiring.dt
            )
            found["law"] = [learnt[0], learner.law]
        return {
            name: [f"{x:.6g}" for leaf in jax.tree.leaves(value) for x in np.ravel(leaf)[:50]]
            for name, value in found.items()
        }


def as_in_format_1(scenario: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held no roots or names, and realised a transfer function in its own way."""
    scenario = dict(scenario)
    for name in {"plant", "model"} & set(scenario) & set(stored):
        section, theirs = dict(scenario[name]), stored[name]
        if (roots := section.get("roots")) and set("ABCD") <= set(theirs):
            A, B, C, D = (np.array(theirs[key]) for key in "ABCD")
            if TransferMatrix.of_data(name, roots, section.get("dt")).is_realised_by((A, B, C, D), 1e-6, 1e-9):
                section |= {key: theirs[key] for key in "ABCD"}
        scenario[name] = {key: value for key, value in section.items() if key not in ("roots", *KINDS)}
    return scenario
