"""The verdict on one run, as its record."""

import dataclasses
import math

import numpy as np

from jaxirl._base.types import Plain
from jaxirl._design.characteristic import outermost_poles
from jaxirl._design.margins import THIN_DISK, LoopMargins
from jaxirl._design.poles import ROUNDING, eigenvalues
from jaxirl._loop.simulation import Simulation, is_linear
from jaxirl._requirements.protocol import MarginRequirement, Requirement, SignalRequirement
from jaxirl._requirements.ranges import Within
from jaxirl._scenario.labels import Label, Labels
from jaxirl._verdict.cause import Cause, status_of
from jaxirl._verdict.frequency import LoopGains, loop_gains
from jaxirl._verdict.judgement import Judged
from jaxirl._verdict.linearisation import FinalLoop
from jaxirl._verdict.metrics import SHORTFALL_OF, Metrics
from jaxirl._verdict.points import Points
from jaxirl._verdict.record import (
    InputRecord,
    MarginsRecord,
    OutputRecord,
    RequirementRecord,
    RunRecord,
    WatchedRecord,
)
from jaxirl._verdict.stability import WHY_UNDECIDED, Stability, is_stable

_SLOWEST_POLES = 6


def run_record(
    simulation: Simulation,
    judged: Judged,
    metrics: Metrics,
    values: dict[str, np.ndarray],
    final: FinalLoop | None,
    labels: Labels,
) -> tuple[RunRecord, LoopGains | None]:
    """`metrics` and `final` are of a batch of one, and `values` are those of each requirement on signals."""
    wiring = simulation.controller.wiring
    trace = judged.trace
    metrics = {name: each[0] for name, each in metrics.items()}
    cause = Cause(int(metrics["cause"]))
    points = Points(final, labels) if final is not None and is_stable(metrics["stability"]) else None
    loop = _final_loop(final, Stability(int(metrics["stability"])), float(metrics["spectral_radius"]), points)
    inputs = zip(labels.at("inputs", range(wiring.model.inputs)), judged.peak_input.tolist(), strict=True)
    of_requirements = ("meets_", "undecided_", SHORTFALL_OF)
    facts = {name: value.item() for name, value in metrics.items() if not name.startswith(of_requirements)}
    facts |= loop | {
        "linearised": not is_linear(simulation),
        "status": status_of(cause, trace.bounded),
        "cause": cause.text,
        "failure_time": None if trace.bounded else facts["failure_time"],
        "reference_rms": trace.reference_rms.item(),
        "threshold": simulation.threshold.item(),
        "tracked_outputs": list(wiring.tracked),
        "outputs": [_output(judged, *each) for each in enumerate(labels.at("outputs", wiring.tracked))],
        "inputs": [InputRecord(**vars(label), peak=peak) for label, peak in inputs],
        "requirements": {
            x.key: _requirement(x, metrics, values, points, labels)
            for x in simulation.requirements.of_kind(Requirement)
        },
        "actors": {name: trace.actors[name].tolist() for name in simulation.controller.loops},
    }
    return RunRecord.model_validate(facts), None if final is None else loop_gains(final)


def _output(judged: Judged, place: int, label: Label) -> OutputRecord:
    each = {name: getattr(judged, name) for name in ("error", "allowed", "regulated", "overshoot", "settling_time")}
    each |= {"tracks": judged.outputs_track, "tracking_rmse": judged.trace.output_rmse}
    each |= {"settled_rmse": judged.trace.settled_rmse}
    return OutputRecord(**vars(label), **{name: values[place].item() for name, values in each.items()})


def _requirement(
    requirement: Requirement, metrics: Metrics, values: dict[str, np.ndarray], points: Points | None, labels: Labels
) -> RequirementRecord:
    key = requirement.key
    stability = Stability(int(metrics["stability"]))
    why = WHY_UNDECIDED.get(stability, "")
    if isinstance(requirement, SignalRequirement):
        channel, value, limit = requirement.worst(values[key])
        why = why if stability is Stability.NOT_SIMULATED else requirement.why_undecided
    else:
        channel, value, limit = 0, float(metrics.get(key, metrics["spectral_radius"])), float(requirement.limit)
    record = RequirementRecord(met=None, value=value, limit=limit, channel=channel)
    if metrics[f"undecided_{key}"]:
        record.why = why
    else:
        record.met = bool(metrics[f"meets_{key}"])
    if isinstance(requirement, Within):
        record.signals = [
            WatchedRecord(**vars(labels.at(kind, [number])[0]), lowest=low, highest=high)
            for (kind, number), (low, high) in zip(requirement.watched, values[key].tolist(), strict=True)
        ]
    if isinstance(requirement, MarginRequirement) and points is not None and (at := points.weakest_for(requirement)):
        record.at = at
    return record


def _final_loop(final: FinalLoop | None, stability: Stability, radius: float, points: Points | None) -> Plain:
    """Its poles and margins. A loop whose stability is not decided has no margins."""
    facts: Plain = {"spectral_radius": None if math.isnan(radius) else radius, "margins": None}
    facts |= {"marginal_modes": 0, "stability": "unstable"}
    if stability in WHY_UNDECIDED:
        facts |= {"stability": "undecided", "why_undecided": WHY_UNDECIDED[stability]}
    elif is_stable(np.asarray(stability)):
        facts["stability"] = stability.name.lower()
    else:
        none_left = MarginsRecord(**dataclasses.asdict(LoopMargins()), at=None, multiloop=0.0)
        facts |= {"margins": none_left, "thin_margins": True}
    if final is None or not math.isfinite(radius):
        return facts
    if points is not None:
        margins = points.margins()
        is_thin = LoopMargins(margins.gain, margins.phase, margins.delay, margins.disk).thin
        facts |= {"margins": margins, "thin_margins": is_thin or (margins.multiloop or 0) < THIN_DISK}
    loop = final.sampled.open_loops()
    roots = outermost_poles(loop) if loop.long[0] else eigenvalues(loop.closed()[0])[0]
    slowest = roots[np.argsort(-np.abs(roots))][:_SLOWEST_POLES]
    poles = np.log(slowest[np.abs(slowest) > 1e-3]) / final.dt[0]
    facts["marginal_modes"] = int(np.sum(np.abs(np.abs(roots) - 1) <= ROUNDING))
    facts["loop_poles"] = np.column_stack([poles.real, poles.imag]).tolist()
    return facts
