"""One run in full, with the diagnostics that explain it."""

import dataclasses
import json
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxirl._base import limits
from jaxirl._base.types import Array
from jaxirl._batching.compilation import for_one_run
from jaxirl._loop.protocol import Policy
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.labels import Labels
from jaxirl._scenario.laws.kind import Kind
from jaxirl._study.layouts import is_brief, work_per_step
from jaxirl._study.payoff import MORE_ERROR
from jaxirl._verdict import reporting
from jaxirl._verdict.advice import advice
from jaxirl._verdict.judgement import NOT_SIMULATED, judge
from jaxirl._verdict.linearisation import final_loop
from jaxirl._verdict.metrics import Measure, can_check_stability, summarised
from jaxirl._verdict.stability import is_stable

_SNAPSHOTS, _SNAPSHOT_NUMBERS = 2000, 4_000_000
# A final error under this share of what is allowed is as good as none, however it compares.
_NEGLIGIBLE = 0.1
_COMPARED = ("tracking_rmse", "observer_rmse", "overall_rmse", "tracks")
_CHANNELS = {"x": "state", "y": "output", "measurement": "output", "estimate": "output", "reference": "tracked"}
_CHANNELS |= {"model_state": "model_state_index"} | dict.fromkeys(
    ("in_charge", "on_trial", "watched_error", "alarm_level", "evidence"), "watch"
)


def _run(simulation: Simulation, index: Array, snapshots: int, linearise: bool) -> tuple[Outcome, Any, Any]:
    outcome = judge(simulation, roll_out(simulation, index, Recording(None, snapshots)))
    return outcome, summarised(simulation, outcome, True), final_loop(simulation, outcome) if linearise else None


def _beside(simulation: Simulation, index: Array) -> dict[str, Array]:
    outcome = judge(simulation, roll_out(simulation, index, Recording(transients=False)))
    return {name: getattr(outcome, name) for name in _COMPARED}


def run_in_full(
    simulation: Simulation, index: int, baseline: Policy | None, kind: Kind, labels: Labels
) -> tuple[xr.Dataset, dict[str, Any], Any]:
    """The signals, a report in plain data, and the controller's final state.

    `baseline` is run beside it. Without one there is no advice either.
    """
    width = simulation.plant.states + simulation.controller.order + 16
    limits.require_at_most(
        "samples × signals to record", simulation.steps * width, limits.STORED_NUMBERS, "Shorten the run."
    )
    snapshots = max(min(_SNAPSHOTS, _SNAPSHOT_NUMBERS // work_per_step(simulation)), 2)
    with jax.enable_x64(True):
        program = for_one_run(_run, is_brief(simulation), "snapshots", "linearise")
        linearise = can_check_stability(simulation)
        outcome, metrics, matrices = jax.device_get(program(simulation, np.asarray(index), snapshots, linearise))
    report: dict[str, Any] = reporting.run_report(simulation, outcome, metrics, matrices, labels) | {"run": index}
    if baseline is not None:
        if baseline is not simulation.controller:
            other = dataclasses.replace(simulation, controller=baseline)
            with jax.enable_x64(True):
                beside = jax.device_get(for_one_run(_beside, is_brief(other))(other, np.asarray(index)))
        else:
            beside = {name: getattr(outcome, name) for name in _COMPARED}
        report |= {f"frozen_{name}": value.item() for name, value in beside.items()}
        if baseline is not simulation.controller:
            report["worse_than_frozen"] = _how_worse(report, other, index)
        report |= kind.report(simulation, outcome)
        report["advice"] = report.get("advice") or advice(kind, simulation, outcome, report)
    data = _dataset(simulation, outcome)
    if "loop_gain" in report:
        frequencies, gains = report.pop("loop_gain")
        data = data.assign_coords(frequency=("frequency", frequencies, {"units": "rad/s"}))
        data["loop_gain"] = (("frequency", "input"), np.abs(gains))
        data["loop_phase"] = (("frequency", "input"), np.degrees(np.unwrap(np.angle(gains), axis=0)))
    return _named(data, labels), report, outcome.state


def _how_worse(report: dict[str, Any], frozen: Simulation, index: int) -> list[str]:
    """The ways in which a run did worse than its baseline."""
    if report["status"] in NOT_SIMULATED:
        return []
    if not report["bounded"]:
        return ["it diverges"] if np.isfinite(report["frozen_overall_rmse"]) else []
    ways = []
    if report["frozen_tracks"] and not report["tracks"]:
        ways.append("it does not track")
    unstable = report["stability"] == "unstable"
    missed = [name for name, found in report["requirements"].items() if found["met"] is False and name != "stable"]
    if unstable or missed:
        # Only now is the baseline's whole verdict worth its compilation.
        measure = Measure(0, stability=unstable)
        with jax.enable_x64(True):
            metrics = for_one_run(measure, is_brief(frozen))(frozen, (np.asarray(index), {}))
        metrics = measure.finish(jax.tree.map(lambda x: np.asarray(x)[None], metrics))
        if unstable and is_stable(metrics["stability"][0]):
            ways.append("its final loop is unstable")
        ways += [f"it misses {name}" for name in missed if metrics[f"meets_{name}"][0]]
    errors = {"overall_rmse": "error over the whole run"}
    if report["error_ratio"] > _NEGLIGIBLE:
        errors["tracking_rmse"] = "final error"
    for name, words in errors.items():
        if report[name] > MORE_ERROR * report[f"frozen_{name}"]:
            ways.append(f"its {words} is {report[name]:.3g} against {report[f'frozen_{name}']:.3g}")
    return ways


def _named(data: xr.Dataset, labels: Labels) -> xr.Dataset:
    """Names and units stand beside each dimension and not in its place, so that numbers still select along it."""
    for dimension, kind in {"input": "inputs", "output": "outputs", "tracked": "outputs", "state": "states"}.items():
        if kind in labels.given:
            found = labels.at(kind, data[dimension].values)
            for part in ("name", "unit"):
                data.coords[f"{dimension}_{part}"] = dimension, [getattr(label, part) for label in found]
    return data.assign_attrs(labels=json.dumps(labels.given))


def _dataset(simulation: Simulation, outcome: Outcome) -> xr.Dataset:
    signals, wiring = dict(outcome.signals), simulation.controller.wiring
    time, last = signals.pop("time"), int(outcome.bounded_samples)
    coordinates = {"time": ("time", time, {"units": "s"}), "tracked": ("tracked", list(wiring.tracked), {})}
    signals["x"] = signals["x"][:, : len(simulation.plant.x0)]
    snapshot_time = signals.pop("weight_time")
    variables: dict[str, Any] = {}
    for name, values in signals.items():
        loop, _, kind = name.rpartition("_")
        if kind in ("actor", "critic"):
            axes = ("input", f"{loop}_feature") if kind == "actor" else (f"{loop}_row", f"{loop}_column")
            variables[name] = (("weight_time", *axes), values)
            coordinates["weight_time"] = ("weight_time", snapshot_time, {"units": "s"})
        elif kind != "data":
            # What follows a divergence is overflow, not information.
            kept = values if name == "reference" else np.where(np.arange(len(time))[:, None] <= last, values, np.nan)
            variables[name] = (("time", _CHANNELS.get(name, "input")), kept)
    return xr.Dataset(variables, coordinates)
