"""The paper's three loops under a law that changes nothing. Every update law builds on it."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from jaxirl._design import weights
from jaxirl._design.system import System
from jaxirl._learning.law import Frozen, Law
from jaxirl._learning.learner import Learner
from jaxirl._loop.controller import LOOPS, Controller, Stopping
from jaxirl._loop.protocol import Policy, Wiring
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario import usage
from jaxirl._scenario.laws.kind import Design, Kind
from jaxirl._scenario.learners import LoopDesign, starts
from jaxirl._scenario.plan import Plan
from jaxirl._scenario.schema import LearningSettings
from jaxirl._scenario.specification import Specification
from jaxirl._systems.ode import OdePlant

_OF_A_LEARNER = {"Q": "Q", "R": "R", "actor": "actor", "critic": "critic", "probing.amplitude": "probing"}


class ThreeLoops(Kind):
    """Attributes:
    action: what a window loop learns from unless the scenario says.
    updates_weights: whether the three loops' critics and actors change.
    tuned: what `tune` frees by default, beside the law's bounded fields.
    """

    action = "own"
    updates_weights = False
    tuned: tuple[str, ...] = ("actor",)
    field_key = "learning.{loop}.{field}"

    def loops(self, learning: LearningSettings, plan: Plan) -> dict[str, LoopDesign]:
        return {name: LoopDesign(name, learning, plan) for name in LOOPS}

    def law(self, loop: str, specification: Specification, design: Design) -> Law:
        return Frozen()

    def total(self, learning: LearningSettings) -> frozenset[str]:
        with contextlib.nullcontext() if self.updates_weights else usage.unrecorded():
            found = self._total(learning)
        usage.use("learning.model_following_action")  # It also says which loop steers the plant.
        return found

    def _total(self, learning: LearningSettings) -> frozenset[str]:
        return frozenset(loop for loop in LOOPS if (getattr(learning, f"{loop}_action") or self.action) == "total")

    def design(self, learning: LearningSettings, plan: Plan) -> tuple[Any, dict[str, Any]]:
        loops = self.loops(learning, plan)
        first = starts(loops, "model_following" in self.total(learning))
        learners = {name: loop.learner(first[name]) for name, loop in loops.items()}
        return learners, {f"learning.{name}.{key}": x for name in LOOPS for key, x in loops[name].choices.items()}

    def policy(self, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        learning, stopping = specification.settings.learning, None
        loops = {
            name: dataclasses.replace(design.parts[name], law=self.law(name, specification, design)) for name in LOOPS
        }
        if self.updates_weights and learning.tolerance is not None:
            patience = min(learning.patience, np.iinfo(np.int32).max)
            stopping = Stopping(np.asarray(learning.tolerance), np.asarray(patience, np.int32))
        return Controller(wiring, **loops, total=self.total(learning), stopping=stopping)

    def report(self, simulation: Simulation, outcome: Outcome) -> dict[str, Any]:
        controller: Any = simulation.controller
        loops, dt = {}, float(controller.wiring.dt)
        for name, learner in controller.learners.items():
            data = outcome.signals[f"{name}_data"][: int(outcome.bounded_samples)]
            directions, share = excitation(data, learner.layout.actions)
            loops[name] = {"features": learner.layout.size, "excited_directions": directions, "excitation": share}
        model, gain = System.of(controller.wiring.model, dt), outcome.actors["closed_loop"].astype(float)
        optimal, systems = riccati_gain(model, controller.closed_loop, dt), {"model": model}
        if not isinstance(simulation.plant, OdePlant) and outcome.measures["valid"]:
            systems["plant"] = System.of(simulation.plant.without_delay(), dt)
        roots = {f"{name}_open_loop": system.poles() for name, system in systems.items()}
        # A gain on the model's states means something on the plant only if their states are the same.
        for name, system in systems.items():
            same_states = system.C.shape == model.C.shape and np.array_equal(system.C != 0, model.C != 0)
            if (
                np.isfinite(gain).all()
                and same_states
                and (system is model or simulation.plant.spread[:1] != ("gain",))
            ):
                roots[f"{name}_closed_loop"] = np.sort_complex(np.linalg.eigvals(system.A + system.B @ gain))
        with np.errstate(all="ignore"):
            distance = float(np.linalg.norm(gain - optimal) / (np.linalg.norm(optimal) or 1))
        return {
            "loops": loops,
            "riccati_gain": optimal.tolist(),
            "riccati_distance": distance,
            "eigenvalues": {name: [[float(z.real), float(z.imag)] for z in values] for name, values in roots.items()},
            "adaptation_stopped": controller.stopping is not None and bool(controller.stopped(outcome.state)),
        }

    def advice(self, simulation: Simulation, outcome: Outcome, report: dict[str, Any]) -> list[str]:
        if not np.any(outcome.actors["model_following"]):
            return ["The model_following actor stayed at zero. Use a designed start, or the least-squares law."]
        return []

    def tunable(self, simulation: Simulation) -> dict[str, str]:
        keys: dict[str, str] = {}
        learners, present = simulation.controller.learners, simulation.parameters()
        random = any(learner.random_start for learner in learners.values())
        for loop, learner in learners.items():
            own = {name: key for name, key in _OF_A_LEARNER.items() if not (random and name in ("actor", "critic"))}
            keys |= {f"{loop}.{name}": f"learning.{loop}.{key}" for name, key in own.items()}
            fields = [field.name for field in dataclasses.fields(learner.law)]
            keys |= {f"{loop}.{field}": self.field_key.format(loop=loop, field=field) for field in fields}
        return {name: key for name, key in keys.items() if name in present}

    def tuned_settings(self, policy: Any) -> dict[str, Any]:
        fixed = {name: learner for name, learner in policy.learners.items() if not learner.random_start}
        return {
            f"learning.{name}.{part}": getattr(x, part) for name, x in fixed.items() for part in ("actor", "critic")
        }

    def usually_tuned(self, simulation: Simulation, name: str) -> bool:
        loop, rest = name.split(".", 1)
        return rest in (*self.tuned, *simulation.controller.learners[loop].law.bounds)


def excitation(data: np.ndarray, actions: int) -> tuple[int, float]:
    """How many directions the features visit, and the least share of an action that they do not explain."""
    data = data[np.isfinite(data).all(axis=1)].astype(float)
    sizes = np.linalg.norm(data, axis=0)
    data = data / np.where(sizes > 0, sizes, 1)
    if not len(data):
        return 0, 0.0
    basis, singular, _ = np.linalg.svd(data[:, :-actions], full_matrices=False)
    basis = basis[:, singular > 1e-9]
    unexplained = data[:, -actions:] - basis @ (basis.T @ data[:, -actions:])
    return basis.shape[1], float(np.linalg.svd(unexplained, compute_uv=False)[-1])


def riccati_gain(model: System, learner: Learner, dt: float) -> np.ndarray:
    """For the report alone: no controller is given it."""
    n, scale = (len(model.A), np.ones(len(learner.critic)) if learner.scale is None else learner.scale.astype(float))
    sampled = model.sampled(dt).scaled(scale[:n], scale[n:], np.ones(len(model.C)))
    Q = np.diag(learner.Q) if learner.Q.ndim == 1 else learner.Q
    costs = Q * np.outer(scale[:n], scale[:n]), learner.R * np.outer(scale[n:], scale[n:])
    return weights.greedy(weights.riccati_critic(sampled.A, sampled.B, *costs), n) * scale[n:, None] / scale[:n]
