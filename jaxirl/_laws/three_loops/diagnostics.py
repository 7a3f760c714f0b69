"""What can be told of the three loops after a run. No controller is given any of it."""

import jax
import numpy as np

from jaxirl._base.types import Plain
from jaxirl._design import riccati
from jaxirl._laws.three_loops.learner import Learner
from jaxirl._laws.three_loops.step import ThreeLoopStep
from jaxirl._loop.trace import Trace
from jaxirl._plants.protocol import Plant
from jaxirl._plants.system import System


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
    """The optimal gain on the desired model, which the closed loop should learn."""
    n = len(model.A)
    scale = np.ones(len(learner.critic)) if learner.scale is None else learner.scale.astype(float)
    sampled = model.sampled(dt).scaled(scale[:n], scale[n:], np.ones(len(model.C)))
    Q = np.diag(learner.Q) if learner.Q.ndim == 1 else learner.Q
    costs = Q * np.outer(scale[:n], scale[:n]), learner.R * np.outer(scale[n:], scale[n:])
    return riccati.greedy(riccati.riccati_critic(sampled.A, sampled.B, *costs), n) * scale[n:, None] / scale[:n]


def loop_facts(controller: ThreeLoopStep, trace: Trace, plant: Plant) -> Plain:
    loops = {}
    for name, learner in controller.learners.items():
        data = trace.signals[f"{name}_data"][: int(trace.bounded_samples)]
        directions, share = excitation(data, learner.layout.actions)
        loops[name] = {"features": learner.layout.size, "excited_directions": directions, "excitation": share}

    dt = float(controller.wiring.dt)
    model = System.of(controller.wiring.model, dt)
    gain = trace.actors["closed_loop"].astype(float)
    optimal = riccati_gain(model, controller.closed_loop, dt)
    systems = {"model": model}
    if trace.valid and (form := plant.linear_form()):
        systems["plant"] = System(*jax.tree.map(lambda matrix: np.asarray(matrix, float), form))
    roots = {f"{name}_open_loop": system.poles() for name, system in systems.items()}
    for name, system in systems.items():
        # A gain on the model's states means something on the plant only if their states are the same.
        same_states = system is model or (np.array_equal(system.C != 0, model.C != 0) and plant.spread[:1] != ("gain",))
        if same_states and np.isfinite(gain).all():
            roots[f"{name}_closed_loop"] = np.sort_complex(np.linalg.eigvals(system.A + system.B @ gain))
    with np.errstate(all="ignore"):
        distance = float(np.linalg.norm(gain - optimal) / (np.linalg.norm(optimal) or 1))
    return {
        "loops": loops,
        "riccati_gain": optimal.tolist(),
        "riccati_distance": distance,
        "eigenvalues": {name: [[float(z.real), float(z.imag)] for z in values] for name, values in roots.items()},
        "adaptation_stopped": controller.stopping is not None and bool(controller.stopped(trace.final.controller)),
    }
