"""One run in full, with the diagnostics that explain it."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxirl._assembly.build import build
from jaxirl._assembly.design import design_of
from jaxirl._assembly.notes import nominal_notes
from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.notes import NoteKind
from jaxirl._base.types import Array, Plain
from jaxirl._engine.running import engine_notes, once
from jaxirl._loop.protocol import Policy
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import Trace
from jaxirl._loop.tuning import Named
from jaxirl._requirements.protocol import needs_final_loop
from jaxirl._scenario.labels import Labels
from jaxirl._scenario.specification import Specification
from jaxirl._study.layouts import work_per_step
from jaxirl._study.marks import with_limits
from jaxirl._study.payoff import MORE_ERROR
from jaxirl._study.stamp import stamp
from jaxirl._study.witness.confirming import doubts_about, with_doubts
from jaxirl._study.witness.second_look import sighting_notes
from jaxirl._study.witness.subjects import Subjects
from jaxirl._verdict.advice import advice
from jaxirl._verdict.cause import Cause
from jaxirl._verdict.judgement import Judged, judge, signal_values
from jaxirl._verdict.linearisation import FinalLoop, final_loop
from jaxirl._verdict.metrics import Measure, can_check_stability, concluded, for_the_engine, summarised
from jaxirl._verdict.record import RunRecord
from jaxirl._verdict.reporting import run_record
from jaxirl._verdict.stability import is_stable

# A final error under this share of what is allowed is as good as none, however it compares.
_NEGLIGIBLE = 0.1


# The weights are noted at most so many times, and with at most so many numbers in all.
_SNAPSHOTS = 2000
_SNAPSHOT_NUMBERS = 4_000_000
_AXES = {"x": "state", "y": "output", "measurement": "output", "estimate": "output", "reference": "tracked"}
_ERRORS = ("tracking_rmse", "observer_rmse", "overall_rmse")


class FullRun(NamedTuple):
    data: xr.Dataset
    record: RunRecord
    judged: Judged
    cause: Cause


@dataclasses.dataclass(frozen=True)
class _InFull:
    snapshots: int

    def __call__(self, simulation: Simulation, index: Array) -> tuple[Judged, Named, Named, FinalLoop | None]:
        simulation = for_the_engine(simulation)
        judged = judge(simulation, roll_out(simulation, index, Recording(None, self.snapshots, earlier=True)))
        final = final_loop(simulation, judged.trace) if can_check_stability(simulation) else None
        return judged, summarised(simulation, judged, True), signal_values(simulation, judged), final


def _beside(simulation: Simulation, index: Array) -> Named:
    simulation = for_the_engine(simulation)
    return _compared(judge(simulation, roll_out(simulation, index, Recording(transients=False))))


def _compared(judged: Judged) -> Named:
    return {"tracks": judged.tracks} | {name: getattr(judged.trace, name) for name in _ERRORS}


def run_in_full(simulation: Simulation, index: int, labels: Labels, witnessed: bool = False) -> FullRun:
    """With every signal, its verdict and its margins. If it is `witnessed`, what it meets is confirmed too."""
    width = simulation.plant.states + simulation.controller.order + 16
    limits.require_at_most(
        "samples × signals to record", simulation.steps * width, limits.STORED_NUMBERS, "Shorten the run."
    )
    snapshots = max(min(_SNAPSHOTS, _SNAPSHOT_NUMBERS // work_per_step(simulation)), 2)
    (judged, metrics, values, final), how = once(_InFull(snapshots), simulation, np.asarray(index))
    metrics, final = jax.tree.map(lambda x: np.asarray(x)[None], (metrics, final))
    metrics = concluded(metrics, final, True)
    record, gain = run_record(simulation, judged, metrics, values, final, labels)
    if witnessed and record.requirements:
        subject = Subjects(simulation, np.array([index]), {})
        doubts, sightings = doubts_about(subject, metrics, final, labels, signing_off=False)
        record = with_doubts(record, doubts).with_facts(notes=sighting_notes(sightings))
    data = _dataset(simulation, judged.trace)
    if gain is not None:
        data = data.assign_coords(frequency=("frequency", gain.frequencies, {"units": "rad/s"}))
        m = simulation.controller.wiring.model.inputs
        size = np.abs(gain.gains[0])
        phase = np.degrees(np.unwrap(np.angle(gain.gains[0]), axis=0))
        data["loop_gain"] = (("frequency", "input"), size[:, :m])
        data["loop_phase"] = (("frequency", "input"), phase[:, :m])
        if gain.measurements:
            data = data.assign_coords(fed_back=gain.measurements)
            data["measurement_loop_gain"] = (("frequency", "fed_back"), size[:, m:])
            data["measurement_loop_phase"] = (("frequency", "fed_back"), phase[:, m:])
    data = with_limits(data, simulation, data.y.values[:, list(simulation.controller.wiring.tracked)])
    if record.margins and record.stability != "unstable":
        data.attrs["margins"] = json.dumps(record.margins.plain())
    return FullRun(_named(data, labels), record.with_facts(run=index, engine=how), judged, Cause(metrics["cause"][0]))


def explained_run(specification: Specification, simulation: Simulation, index: int) -> FullRun:
    """Also beside the same controller frozen, with what its law can tell and with advice."""
    data, record, judged, cause = run_in_full(simulation, index, specification.labels, witnessed=True)
    name, baseline = _baseline(specification, simulation.controller)
    beside = _compared(judged)
    if baseline is not simulation.controller:
        frozen = dataclasses.replace(simulation, controller=baseline)
        beside, _ = once(_beside, frozen, np.asarray(index))
        record.worse_than_frozen = list(_how_worse(record, judged, frozen, beside))
    diagnosis = simulation.controller.diagnosis(judged.trace, simulation.plant, record.tracks)
    design = design_of(specification)
    record = record.with_facts(
        **{f"frozen_{name}": value.item() for name, value in beside.items()},
        **{"loops": {}} | diagnosis.facts,
        baseline=name,
        law=specification.settings.law,
        choices=design.choices,
        notes=[*record.notes, *nominal_notes(specification), *engine_notes([record.engine])],
        advice=[],
    )
    if diagnosis.account:
        record.account = list(diagnosis.account)
    # No advice can help with what is impossible, and the note has said what to do.
    if not any(note.kind is NoteKind.IMPOSSIBLE for note in design.plan.notes):
        record.advice = list(diagnosis.advice) or advice(simulation, judged.trace, cause, record)
    for name, value in simulation.plant.values().items():
        axes = tuple(f"axis_{size}{'ab'[i]}" for i, size in enumerate(value.shape))
        data[f"plant.{name}".replace("/", "_")] = axes, value
    return FullRun(data, record, judged, cause)


def stamped(run: FullRun, specification: Specification) -> xr.Dataset:
    """The run as it is stored."""
    attributes = stamp("run", specification.data, specification.settings.simulation.seed, report=run.record.plain())
    return run.data.assign_attrs(attributes)


def _baseline(specification: Specification, policy: Policy) -> tuple[str, Policy]:
    """What learning is shown beside, and its name. It never probes, and a start at zero would show nothing."""
    if fairer := policy.fairer_baseline():
        with contextlib.suppress(InputError):
            designed = build(specification.updated(fairer | {"dt": design_of(specification).plan.dt})).controller
            return "designed from the model, frozen", designed.frozen()
    still = policy.frozen()
    return "" if still is policy else "frozen at its start", still


def _how_worse(record: RunRecord, judged: Judged, frozen: Simulation, beside: Named) -> Iterator[str]:
    """The ways in which a run did worse than its baseline."""
    if record.status != "ok":
        if record.status == "diverged" and np.isfinite(beside["overall_rmse"]):
            yield "it diverges"
        return
    if beside["tracks"] and not record.tracks:
        yield "it does not track"
    unstable = record.stability == "unstable"
    missed = [
        name for name, requirement in record.requirements.items() if requirement.met is False and name != "stable"
    ]
    if unstable or missed:
        # Only now is the baseline's whole verdict worth its compilation.
        measure = Measure(stability=unstable or needs_final_loop(frozen.requirements))
        metrics, _ = once(measure, frozen, (np.asarray(record.run), {}))
        metrics = measure.finish(jax.tree.map(lambda x: np.asarray(x)[None], metrics))
        if unstable and is_stable(metrics["stability"][0]):
            yield "its final loop is unstable"
        yield from (f"it misses {name}" for name in missed if metrics[f"meets_{name}"][0])
    errors = {"overall_rmse": "error over the whole run"}
    if judged.error_ratio.max() > _NEGLIGIBLE:
        errors["tracking_rmse"] = "final error"
    for name, words in errors.items():
        if (own := getattr(judged.trace, name)) > MORE_ERROR * beside[name]:
            yield f"its {words} is {own:.3g} against {beside[name]:.3g}"


def _named(data: xr.Dataset, labels: Labels) -> xr.Dataset:
    """Names and units stand beside each dimension and not in its place, so that numbers still select along it."""
    for dimension, kind in {"input": "inputs", "output": "outputs", "tracked": "outputs", "state": "states"}.items():
        if kind in labels.given:
            named = labels.at(kind, data[dimension].values)
            for part in ("name", "unit"):
                data.coords[f"{dimension}_{part}"] = dimension, [getattr(label, part) for label in named]
    return data.assign_attrs(labels=json.dumps(labels.given)) if labels.given else data


def _dataset(simulation: Simulation, trace: Trace) -> xr.Dataset:
    signals = dict(trace.signals)
    wiring = simulation.controller.wiring
    time = signals.pop("time")
    last = int(trace.bounded_samples)
    coordinates = {"time": ("time", time, {"units": "s"}), "tracked": ("tracked", list(wiring.tracked), {})}
    signals["x"] = signals["x"][:, : len(simulation.plant.x0)]
    snapshot_time = signals.pop("weight_time")
    axes = {**_AXES, **simulation.controller.axes}
    variables: Plain = {}
    for name, values in signals.items():
        loop, _, kind = name.rpartition("_")
        if kind in ("actor", "critic"):
            dimensions = ("input", f"{loop}_feature") if kind == "actor" else (f"{loop}_row", f"{loop}_column")
            variables[name] = (("weight_time", *dimensions), values)
            coordinates["weight_time"] = ("weight_time", snapshot_time, {"units": "s"})
        elif kind != "data":
            # What follows a divergence is overflow, not information.
            kept = values if name == "reference" else np.where(np.arange(len(time))[:, None] <= last, values, np.nan)
            variables[name] = (("time", axes.get(name, "input")), kept)
    return xr.Dataset(variables, coordinates)
