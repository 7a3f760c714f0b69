"""The verdict on one run, as plain data."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxirl._design import margins
from jaxirl._design.characteristic import ClosedResponse, outermost_poles
from jaxirl._design.system import System
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.labels import Label, Labels
from jaxirl._verdict import judgement
from jaxirl._verdict.linearisation import FinalLoop, is_linear
from jaxirl._verdict.metrics import Metrics, concluded
from jaxirl._verdict.stability import WHY_UNDECIDED, Stability, is_stable, open_loops

_SLOWEST_POLES, _SHOWN_FREQUENCIES = 6, 240


def run_report(
    simulation: Simulation, outcome: Outcome, metrics: Metrics, final: FinalLoop | None, labels: Labels
) -> dict[str, Any]:
    wiring, cause = simulation.controller.wiring, judgement.CAUSES[metrics["cause"]]
    metrics, final = jax.tree.map(lambda x: np.asarray(x)[None], (metrics, final))
    metrics = {name: values[0] for name, values in concluded(metrics, final, True).items()}
    loop = _final_loop(final, Stability(metrics["stability"]), float(metrics["spectral_radius"]), float(wiring.dt))
    loop["linearised"] = not is_linear(simulation)
    report = {name: value.item() for name, value in metrics.items() if not name.startswith(("meets_", "undecided_"))}
    return (report | loop) | {
        "status": cause if cause in judgement.NOT_SIMULATED else "ok" if outcome.bounded else "diverged",
        "cause": cause,
        "failure_time": None if outcome.bounded else report["failure_time"],
        "reference_rms": outcome.reference_rms.item(),
        "threshold": simulation.threshold.item(),
        "tracked_outputs": list(wiring.tracked),
        "outputs": _outputs(outcome, labels.at("outputs", wiring.tracked)),
        "inputs": [
            vars(label) | {"peak": peak}
            for label, peak in zip(
                labels.at("inputs", range(wiring.model.inputs)), outcome.measures["peak_input"].tolist(), strict=True
            )
        ],
        "requirements": _requirements(simulation, outcome, metrics),
        "actors": {name: outcome.actors[name].tolist() for name in simulation.controller.learners},
    }


def _outputs(outcome: Outcome, tracked: list[Label]) -> list[dict[str, Any]]:
    names = ("tracks", "tracking_rmse", "settled_rmse", "error", "allowed", "regulated", "overshoot", "settling_time")
    return [
        vars(label) | {name: outcome.measures[name][place].item() for name in names}
        for place, label in enumerate(tracked)
    ]


def _requirements(simulation: Simulation, outcome: Outcome, metrics: Metrics) -> dict[str, Any]:
    """For each, the output or input that comes nearest to its limit, or passes it furthest."""
    found: dict[str, Any] = {}
    for name in simulation.requirements.stated:
        undecided = bool(metrics[f"undecided_{name}"])
        found[name] = {"met": None if undecided else bool(metrics[f"meets_{name}"])}
        if undecided:
            found[name]["why"] = _why_undecided(name, metrics)
        if name == "stable":
            found[name] |= {"value": float(metrics.get("spectral_radius", math.nan)), "limit": 1.0, "channel": 0}
            continue
        values, limits = judgement.measured(outcome, name), getattr(simulation.requirements, name)
        worst = int(np.argmax(values / np.maximum(limits, 1e-30)))
        found[name] |= {"value": float(values[worst]), "limit": float(limits[worst]), "channel": worst}
    return found


def _why_undecided(requirement: str, metrics: Metrics) -> str:
    if requirement == "stable" or metrics["stability"] == Stability.NOT_SIMULATED:
        return WHY_UNDECIDED[Stability(metrics["stability"])]
    return "the output starts on the reference, or a load or a change comes before the step has settled"


def _final_loop(final: FinalLoop | None, stability: Stability, radius: float, dt: float) -> dict[str, Any]:
    """Its poles, margins and frequency response. A loop whose stability is not decided has no margins."""
    facts: dict[str, Any] = {"spectral_radius": None if math.isnan(radius) else radius, "margins": None}
    facts |= {"marginal_modes": 0, "stability": "unstable"}
    if stability in WHY_UNDECIDED:
        facts |= {"stability": "undecided", "why_undecided": WHY_UNDECIDED[stability]}
    elif is_stable(np.asarray(stability)):
        facts["stability"] = stability.name.lower()
    else:
        facts |= {"margins": dataclasses.asdict(margins.LoopMargins()), "thin_margins": True}
    if final is None or not math.isfinite(radius):
        return facts

    loop = open_loops(final.sampled)
    response: Callable[[np.ndarray], np.ndarray]
    if loop.long[0]:
        roots = outermost_poles(loop)
        response = ClosedResponse(loop, roots[0])
        find_margins = functools.partial(margins.margins_of, response, [response.angles()] * loop.C.shape[1], dt)
    else:
        A, B, C = (matrices[0] for matrices in loop.closed())
        closed = System(A, B, C, np.zeros((len(C), len(C))), dt)
        roots = margins.eigenvalues(A[None])[0]
        essential = margins.essential(closed)
        response = margins.Response(essential.A, essential.B, essential.C)
        find_margins = functools.partial(margins.loop_margins, closed)
    if is_stable(np.asarray(stability)):
        found = find_margins()
        facts |= {"margins": dataclasses.asdict(found), "thin_margins": found.thin}

    slowest = roots[np.argsort(-np.abs(roots))][:_SLOWEST_POLES]
    poles = np.log(slowest[np.abs(slowest) > 1e-3]) / dt
    angles = np.geomspace(1e-4, math.pi, _SHOWN_FREQUENCIES)
    each = np.diagonal(response(angles), axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        gains = -each / (1 + each)
    return facts | {
        "marginal_modes": int(np.sum(np.abs(np.abs(roots) - 1) <= margins.ROUNDING)),
        "loop_poles": np.column_stack([poles.real, poles.imag]).tolist(),
        "loop_gain": (angles / dt, gains),
    }
