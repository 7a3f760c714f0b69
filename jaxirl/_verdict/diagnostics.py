"""What a run learned, how well it was excited, and what to change if it failed."""

from typing import Any

import numpy as np

from jaxirl._base.wording import command, setting
from jaxirl._design import weights
from jaxirl._design.system import System
from jaxirl._learning.learner import Learner
from jaxirl._learning.least_squares import Fit, LeastSquares
from jaxirl._loop.controller import Controller
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._systems.linear import LinearPlant

_POOR_FIT = 0.5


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


def learning(simulation: Simulation, outcome: Outcome, report: dict[str, Any]) -> dict[str, Any]:
    controller = simulation.controller
    if not isinstance(controller, Controller):
        return {"loops": {}, "advice": _general_advice(simulation, outcome, report)}
    loops, advice, dt = {}, [], float(controller.wiring.dt)
    for name, learner in controller.learners.items():
        data = outcome.signals[f"{name}_data"][: int(outcome.bounded_samples)]
        directions, share = excitation(data, learner.layout.actions)
        loops[name] = {"features": learner.layout.size, "excited_directions": directions, "excitation": share}
        if isinstance(fit := outcome.state.loops[name].memory, Fit):
            counts = {"updates": int(fit.updates), "refused_updates": int(fit.refusals)}
            loops[name] |= counts | {"excitation": float(fit.excitation), "misfit": float(fit.misfit)}
            advice += _fit_advice(name, fit, learner, outcome)

    model, gain = System.of(controller.wiring.model, dt), outcome.actors["closed_loop"].astype(float)
    optimal = riccati_gain(model, controller.closed_loop, dt)
    systems = {"model": model}
    if isinstance(simulation.plant, LinearPlant):
        systems["plant"] = System.of(simulation.plant, dt)
    eigenvalues = {}
    for name, system in systems.items():
        eigenvalues[f"{name}_open_loop"] = system.poles()
        if np.isfinite(gain).all() and len(system.A) == gain.shape[1]:
            eigenvalues[f"{name}_closed_loop"] = np.sort_complex(np.linalg.eigvals(system.A + system.B @ gain))
    with np.errstate(all="ignore"):
        distance = float(np.linalg.norm(gain - optimal) / (np.linalg.norm(optimal) or 1))
    return {
        "loops": loops,
        "riccati_gain": optimal.tolist(),
        "riccati_distance": distance,
        "eigenvalues": {name: [[float(z.real), float(z.imag)] for z in values] for name, values in eigenvalues.items()},
        "adaptation_stopped": controller.stopping is not None and bool(controller.stopped(outcome.state)),
        "advice": advice or _general_advice(simulation, outcome, report),
    }


def _fit_advice(name: str, fit: Fit, learner: Learner, outcome: Outcome) -> list[str]:
    key = f"learning.{name}"
    if fit.updates == 0 and fit.refusals == 0:
        return [f"The {name} loop never solved: the run ended before its first fit. Lengthen simulation.duration."]
    if fit.updates == 0 and fit.excitation < learner.law.min_excitation:  # type: ignore[attr-defined]
        source = "learning.observer" if name == "closed_loop" else key
        return [
            f"The {name} loop did not learn: its action was not excited ({fit.excitation:.1g}). Raise {source}.probing."
        ]
    if fit.updates == 0:
        return [
            f"The {name} loop did not learn: it had too few samples or no finite solution. Raise {key}.probing_time."
        ]
    if fit.misfit > _POOR_FIT and not outcome.tracks:
        return [
            f"The {name} loop's predictor leaves {fit.misfit:.0%} of its response unexplained. Against noise raise "
            f"{key}.probing; against delay lengthen {key}.window."
        ]
    return []


def _general_advice(simulation: Simulation, outcome: Outcome, report: dict[str, Any]) -> list[str]:
    if outcome.tracks:
        return []
    if report["cause"] == "solver failed":
        stiff, patient = setting("solver", '"kvaerno5"'), setting("solver_steps", "4096")
        return [
            f"The ODE solver ran out of steps. If the plant is stiff use {stiff}, or else {patient}. "
            "Dynamics that give NaN, such as the root of a negative level, stop it too."
        ]
    if report["cause"] == "ripple between samples":
        return ["The samples are on the reference, but the output rings between them. Shorten simulation.dt."]
    learners = getattr(simulation.controller, "learners", {})
    rates = [getattr(x.law, name, 0) for x in learners.values() for name in ("sigma_critic", "sigma_actor")]
    if not outcome.bounded and max(rates, default=0) >= 2:
        return ["σ is 2 or more, where a projection step can enlarge the weight error. Lower sigma."]
    if learners and not np.any(outcome.actors["model_following"]):
        return ["The model_following actor stayed at zero. Use a designed start, or the least-squares law."]
    wiring = simulation.controller.wiring
    inputs = outcome.signals["command"][-max(simulation.steps // 4, 1) :] - (
        0 if wiring.operating_input is None else wiring.operating_input
    )
    bounds = [bound for bound in (wiring.limits.lower, wiring.limits.upper) if bound is not None]
    if any(np.isclose(inputs, bound, atol=0).any(axis=1).mean() > 0.5 for bound in bounds):
        return ["The input sits at its limit, so the reference is out of reach. Lower reference.amplitude."]
    if report["frozen_tracks"]:
        remedy = f"Lower sigma, raise alpha, or use {command('tune')}." if any(rates) else "Change the law's settings."
        return [f"The frozen controller tracks, so learning is the cause. {remedy}"]
    speed = "learning.bandwidth (R, under the paper's defaults)"
    if not outcome.bounded or report.get("stability") == "unstable":
        if any(isinstance(x.law, LeastSquares) for x in learners.values()):
            return [f"The learned loop is not stable. Raise ridge or probing, or change {speed}."]
        return [f"It fails without learning too. Change {speed}, or try the least-squares law."]
    if simulation.reference.kind == "square":
        return [f"The loop does not settle between the edges. Lower reference.frequency, or change {speed}."]
    return [f"The loop is bounded but off the reference. Lengthen simulation.duration, or change {speed}."]
