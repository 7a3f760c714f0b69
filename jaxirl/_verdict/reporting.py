"""The verdict on one run, as its record."""

import math

import jax
import numpy as np

from jaxirl._base.types import Plain
from jaxirl._design import margins
from jaxirl._design.characteristic import outermost_poles
from jaxirl._design.closed_responses import open_loop_margins
from jaxirl._loop.requirements import OF_A_STEP, OF_THE_LOOP, Requirements
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import Trace
from jaxirl._scenario.labels import Label, Labels
from jaxirl._verdict.cause import Cause, status_of
from jaxirl._verdict.frequency import LoopGains, loop_gains
from jaxirl._verdict.judgement import Judged, range_used
from jaxirl._verdict.linearisation import FinalLoop, is_linear
from jaxirl._verdict.metrics import Metrics, concluded
from jaxirl._verdict.record import InputRecord, OutputRecord, RequirementRecord, RunRecord, WatchedRecord
from jaxirl._verdict.stability import WHY_UNDECIDED, Stability, is_stable, open_loops

_SLOWEST_POLES = 6


def run_record(
    simulation: Simulation, judged: Judged, metrics: Metrics, final: FinalLoop | None, labels: Labels
) -> tuple[RunRecord, LoopGains | None]:
    wiring = simulation.controller.wiring
    trace = judged.trace
    cause = Cause(int(metrics["cause"]))
    metrics, final = jax.tree.map(lambda x: np.asarray(x)[None], (metrics, final))
    metrics = {name: values[0] for name, values in concluded(metrics, final, True).items()}
    loop = _final_loop(final, Stability(int(metrics["stability"])), float(metrics["spectral_radius"]))
    inputs = zip(labels.at("inputs", range(wiring.model.inputs)), judged.peak_input.tolist(), strict=True)
    facts = {name: value.item() for name, value in metrics.items() if not name.startswith(("meets_", "undecided_"))}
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
            x: _requirement(x, simulation, judged, metrics, labels) for x in simulation.requirements.stated
        },
        "actors": {name: trace.actors[name].tolist() for name in simulation.controller.loops},
    }
    return RunRecord.model_validate(facts), final and loop_gains(final)


def _output(judged: Judged, place: int, label: Label) -> OutputRecord:
    each = {name: getattr(judged, name) for name in ("error", "allowed", "regulated", "overshoot", "settling_time")}
    each |= {"tracks": judged.outputs_track, "tracking_rmse": judged.trace.output_rmse}
    each |= {"settled_rmse": judged.trace.settled_rmse}
    return OutputRecord(**vars(label), **{name: values[place].item() for name, values in each.items()})


def _requirement(
    name: str, simulation: Simulation, judged: Judged, metrics: Metrics, labels: Labels
) -> RequirementRecord:
    if name == "within":
        found = _within(simulation.requirements, judged.trace, labels)
    else:
        limits = np.atleast_1d(getattr(simulation.requirements, name))
        metric = "spectral_radius" if name == "stable" else name
        values = np.atleast_1d(metrics[metric] if name in OF_THE_LOOP else judged.measured(name))
        worst = int(np.argmax(values / np.maximum(limits, 1e-30)))
        found = RequirementRecord(met=None, value=float(values[worst]), limit=float(limits[worst]), channel=worst)
    if metrics[f"undecided_{name}"]:
        found.why = _why_undecided(name, metrics)
    else:
        found.met = bool(metrics[f"meets_{name}"])
    return found


def _within(requirements: Requirements, trace: Trace, labels: Labels) -> RequirementRecord:
    limits = np.asarray(requirements.within)
    extremes = np.where(trace.bounded, np.asarray(trace.extremes), [-np.inf, np.inf])
    used = range_used(limits, extremes)
    worst = np.unravel_index(np.argmax(used), used.shape)
    signals = [
        WatchedRecord(**vars(labels.at(kind, [number])[0]), lowest=low, highest=high)
        for (kind, number), (low, high) in zip(requirements.watched, extremes.tolist(), strict=True)
    ]
    return RequirementRecord(
        met=None, value=extremes[worst], limit=limits[worst], channel=int(worst[0]), signals=signals
    )


def _why_undecided(requirement: str, metrics: Metrics) -> str:
    if requirement in OF_THE_LOOP or metrics["stability"] == Stability.NOT_SIMULATED:
        return WHY_UNDECIDED[Stability(int(metrics["stability"]))]
    if requirement in OF_A_STEP:
        return "the output starts on the reference, or a load, a change or the end comes before the step has settled"
    return "the run ends too soon after an event, or while the error still grows, so lengthen simulation.duration"


def _final_loop(final: FinalLoop | None, stability: Stability, radius: float) -> Plain:
    """Its poles and margins. A loop whose stability is not decided has no margins."""
    facts: Plain = {"spectral_radius": None if math.isnan(radius) else radius, "margins": None}
    facts |= {"marginal_modes": 0, "stability": "unstable"}
    if stability in WHY_UNDECIDED:
        facts |= {"stability": "undecided", "why_undecided": WHY_UNDECIDED[stability]}
    elif is_stable(np.asarray(stability)):
        facts["stability"] = stability.name.lower()
    else:
        facts |= {"margins": margins.LoopMargins(), "thin_margins": True}
    if final is None or not math.isfinite(radius):
        return facts
    if is_stable(np.asarray(stability)):
        linear, dt = final.truest
        found = open_loop_margins(open_loops(linear)).of_first(float(dt[0]))
        facts |= {"margins": found, "thin_margins": found.thin}
    loop = open_loops(final.sampled)
    roots = outermost_poles(loop) if loop.long[0] else margins.eigenvalues(loop.closed()[0])[0]
    slowest = roots[np.argsort(-np.abs(roots))][:_SLOWEST_POLES]
    poles = np.log(slowest[np.abs(slowest) > 1e-3]) / final.dt[0]
    facts["marginal_modes"] = int(np.sum(np.abs(np.abs(roots) - 1) <= margins.ROUNDING))
    facts["loop_poles"] = np.column_stack([poles.real, poles.imag]).tolist()
    return facts
