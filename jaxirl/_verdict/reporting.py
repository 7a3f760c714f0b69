"""The verdict on one run, as plain data."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxirl._design import margins
from jaxirl._design.system import System
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.labels import Label, Labels
from jaxirl._verdict import judgement
from jaxirl._verdict.linearisation import is_linear
from jaxirl._verdict.metrics import Metrics, with_stability

_SLOWEST_POLES, _SHOWN_FREQUENCIES = 6, 240


def run_report(
    simulation: Simulation, outcome: Outcome, metrics: Metrics, matrices: Any, labels: Labels
) -> dict[str, Any]:
    wiring, cause = simulation.controller.wiring, judgement.CAUSES[metrics["cause"]]
    loop: dict[str, Any] = {"spectral_radius": None, "margins": None}
    if matrices is not None:
        loop = _final_loop(System(*matrices, np.zeros((wiring.model.inputs,) * 2), float(wiring.dt)))  # type: ignore[call-arg, misc]
        loop["linearised"] = not is_linear(simulation)
        metrics = with_stability(metrics, np.asarray(loop["spectral_radius"]))
    report = {name: value.item() for name, value in metrics.items() if not name.startswith("meets_")}
    return (report | loop) | {
        "status": "ok" if outcome.bounded else cause if cause in ("solver failed", "invalid plant") else "diverged",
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
        found[name] = {"met": bool(metrics[f"meets_{name}"])}
        if name == "stable":
            found[name] |= {"value": float(metrics.get("spectral_radius", math.nan)), "limit": 1.0, "channel": 0}
            continue
        values, limits = judgement.measured(outcome, name), getattr(simulation.requirements, name)
        worst = int(np.argmax(values / np.maximum(limits, 1e-30)))
        found[name] |= {"value": float(values[worst]), "limit": float(limits[worst]), "channel": worst}
    return found


def _final_loop(loop: System) -> dict[str, Any]:
    assert loop.dt is not None
    roots = margins.eigenvalues(loop.A[None])[0]
    roots = roots[np.argsort(-np.abs(roots))]
    radius, marginal = float(abs(roots[0])), np.abs(np.abs(roots) - 1) <= margins.ON_CIRCLE
    verdict = "unstable" if not margins.not_unstable(radius) else "marginal" if marginal[0] else "stable"
    facts = {"spectral_radius": radius, "stability": verdict, "marginal_modes": int(marginal.sum())}
    if math.isinf(radius):
        return facts | {"margins": dataclasses.asdict(margins.LoopMargins()), "thin_margins": True}
    found, poles = margins.loop_margins(loop), loop.rates(roots[:_SLOWEST_POLES][np.abs(roots[:_SLOWEST_POLES]) > 1e-3])
    angles = np.geomspace(1e-4, math.pi, _SHOWN_FREQUENCIES)
    closed = np.diagonal(margins.Response(margins.essential(loop))(angles), axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        gains = -closed / (1 + closed)
    return facts | {
        "margins": dataclasses.asdict(found),
        "thin_margins": found.thin,
        "loop_poles": np.column_stack([poles.real, poles.imag]).tolist(),
        "loop_gain": (angles / loop.dt, gains),
    }
