"""What to change if a run failed."""

from typing import Any

import numpy as np

from jaxirl._base.wording import setting
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.laws.kind import Kind


def advice(kind: Kind, simulation: Simulation, outcome: Outcome, report: dict[str, Any]) -> list[str]:
    if outcome.tracks:
        return []
    if report["cause"] == "invalid plant":
        return ["These values give an infinite entry, or a negative dead time, lag or mass. Narrow their uncertainty."]
    if report["cause"] == "solver failed":
        stiff, patient = setting("solver", '"kvaerno5"'), setting("solver_steps", "4096")
        return [
            f"The ODE solver ran out of steps. If the plant is stiff use {stiff}, or else {patient}. "
            "Dynamics that give NaN, such as the root of a negative level, stop it too."
        ]
    if report["cause"] == "ripple between samples":
        return ["The samples are on the reference, but the output rings between them. Shorten simulation.dt."]
    if own := kind.advice(simulation, outcome, report):
        return own
    wiring = simulation.controller.wiring
    inputs = outcome.signals["command"][-max(simulation.steps // 4, 1) :] - (
        0 if wiring.operating_input is None else wiring.operating_input
    )
    bounds = [bound for bound in (wiring.limits.lower, wiring.limits.upper) if bound is not None]
    if any(np.isclose(inputs, bound, atol=0).any(axis=1).mean() > 0.5 for bound in bounds):
        return ["The input sits at its limit, so the reference is out of reach. Lower reference.amplitude."]
    if report["frozen_tracks"]:
        return [f"The frozen controller tracks, so learning is the cause. {kind.against_harm()}"]
    speed = kind.speed
    if not outcome.bounded or report.get("stability") == "unstable":
        return [kind.against_instability()]
    if simulation.reference.kind == "square":
        return [f"The loop does not settle between the edges. Lower reference.frequency, or change {speed}."]
    return [f"The loop is bounded but off the reference. Lengthen simulation.duration, or change {speed}."]
