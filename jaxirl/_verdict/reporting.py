"""The verdict on one run, as its record."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxirl._base.types import Plain
from jaxirl._design import margins
from jaxirl._design.characteristic import ClosedResponse, outermost_poles
from jaxirl._loop.simulation import Simulation
from jaxirl._plants.system import System
from jaxirl._scenario.labels import Label, Labels
from jaxirl._verdict.cause import Cause, status_of
from jaxirl._verdict.judgement import Judged
from jaxirl._verdict.linearisation import FinalLoop, is_linear
from jaxirl._verdict.metrics import Metrics, concluded
from jaxirl._verdict.record import InputRecord, OutputRecord, RequirementRecord, RunRecord
from jaxirl._verdict.stability import WHY_UNDECIDED, Stability, is_stable, open_loops

_SLOWEST_POLES = 6
_SHOWN_FREQUENCIES = 240


class LoopGain(NamedTuple):
    """Round the final loop, opened at each input in turn."""

    frequencies: Float[np.ndarray, " frequencies"]
    gains: np.ndarray


def run_record(
    simulation: Simulation, judged: Judged, metrics: Metrics, final: FinalLoop | None, labels: Labels
) -> tuple[RunRecord, LoopGain | None]:
    wiring = simulation.controller.wiring
    trace = judged.trace
    cause = Cause(int(metrics["cause"]))
    metrics, final = jax.tree.map(lambda x: np.asarray(x)[None], (metrics, final))
    metrics = {name: values[0] for name, values in concluded(metrics, final, True).items()}
    loop, gain = _final_loop(
        final, Stability(int(metrics["stability"])), float(metrics["spectral_radius"]), float(wiring.dt)
    )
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
        "requirements": {x: _requirement(x, simulation, judged, metrics) for x in simulation.requirements.stated},
        "actors": {name: trace.actors[name].tolist() for name in simulation.controller.loops},
    }
    return RunRecord.model_validate(facts), gain


def _output(judged: Judged, place: int, label: Label) -> OutputRecord:
    each = {name: getattr(judged, name) for name in ("error", "allowed", "regulated", "overshoot", "settling_time")}
    each |= {"tracks": judged.outputs_track, "tracking_rmse": judged.trace.output_rmse}
    each |= {"settled_rmse": judged.trace.settled_rmse}
    return OutputRecord(**vars(label), **{name: values[place].item() for name, values in each.items()})


def _requirement(name: str, simulation: Simulation, judged: Judged, metrics: Metrics) -> RequirementRecord:
    if name == "stable":
        values = np.atleast_1d(metrics["spectral_radius"])
        limits = np.ones(1)
    else:
        values = judged.measured(name)
        limits = getattr(simulation.requirements, name)
    worst = int(np.argmax(values / np.maximum(limits, 1e-30)))
    found = RequirementRecord(met=None, value=float(values[worst]), limit=float(limits[worst]), channel=worst)
    if metrics[f"undecided_{name}"]:
        found.why = _why_undecided(name, metrics)
    else:
        found.met = bool(metrics[f"meets_{name}"])
    return found


def _why_undecided(requirement: str, metrics: Metrics) -> str:
    if requirement == "stable" or metrics["stability"] == Stability.NOT_SIMULATED:
        return WHY_UNDECIDED[Stability(int(metrics["stability"]))]
    return "the output starts on the reference, or a load or a change comes before the step has settled"


def _final_loop(
    final: FinalLoop | None, stability: Stability, radius: float, dt: float
) -> tuple[Plain, LoopGain | None]:
    """Its poles, margins and frequency response. A loop whose stability is not decided has no margins."""
    facts: Plain = {"spectral_radius": None if math.isnan(radius) else radius, "margins": None}
    facts |= {"marginal_modes": 0, "stability": "unstable"}
    if stability in WHY_UNDECIDED:
        facts |= {"stability": "undecided", "why_undecided": WHY_UNDECIDED[stability]}
    elif is_stable(np.asarray(stability)):
        facts["stability"] = stability.name.lower()
    else:
        facts |= {"margins": margins.LoopMargins(), "thin_margins": True}
    if final is None or not math.isfinite(radius):
        return facts, None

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
        facts |= {"margins": found, "thin_margins": found.thin}

    slowest = roots[np.argsort(-np.abs(roots))][:_SLOWEST_POLES]
    poles = np.log(slowest[np.abs(slowest) > 1e-3]) / dt
    angles = np.geomspace(1e-4, math.pi, _SHOWN_FREQUENCIES)
    each = np.diagonal(response(angles), axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        gains = -each / (1 + each)
    facts["marginal_modes"] = int(np.sum(np.abs(np.abs(roots) - 1) <= margins.ROUNDING))
    facts["loop_poles"] = np.column_stack([poles.real, poles.imag]).tolist()
    return facts, LoopGain(angles / dt, gains)
