"""What to change if a run failed."""

import numpy as np

from jaxirl._base.wording import setting
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import Trace
from jaxirl._plants.reference import scored_from
from jaxirl._verdict.cause import Cause
from jaxirl._verdict.record import RunRecord


def advice(simulation: Simulation, trace: Trace, cause: Cause, record: RunRecord) -> list[str]:
    controller = simulation.controller
    if cause is Cause.NONE:
        return []
    if cause is Cause.INVALID_PLANT:
        return ["These values give an infinite entry, or a negative dead time, lag or mass. Narrow their uncertainty."]
    if cause is Cause.SOLVER_FAILED:
        stiff = setting("solver", '"kvaerno5"')
        patient = setting("solver_steps", "4096")
        return [
            f"The ODE solver ran out of steps. If the plant is stiff use {stiff}, or else {patient}. "
            "Dynamics that give NaN, such as the root of a negative level, stop it too."
        ]
    if cause is Cause.RIPPLE_BETWEEN_SAMPLES:
        return ["The samples are on the reference, but the output rings between them. Shorten simulation.dt."]
    if own := controller.own_failure(trace):
        return own
    if _sits_at_a_limit(simulation, trace):
        return ["The input sits at its limit, so the reference is out of reach. Lower reference.amplitude."]
    if record.frozen_tracks:
        return [f"The frozen controller tracks, so learning is the cause. {controller.against_harm()}"]
    if not trace.bounded or record.stability == "unstable":
        return [controller.against_instability()]
    if simulation.reference.kind == "square":
        return [f"The loop does not settle between the edges. Lower reference.frequency, or change {controller.speed}."]
    return [f"The loop is bounded but off the reference. Lengthen simulation.duration, or change {controller.speed}."]


def _sits_at_a_limit(simulation: Simulation, trace: Trace) -> bool:
    """For most of the last quarter."""
    wiring = simulation.controller.wiring
    inputs = trace.signals["command"][scored_from(simulation.steps) :]
    if wiring.operating_input is not None:
        inputs = inputs - wiring.operating_input
    bounds = [bound for bound in (wiring.limits.lower, wiring.limits.upper) if bound is not None]
    return any(np.isclose(inputs, bound, atol=0).any(axis=1).mean() > 0.5 for bound in bounds)
