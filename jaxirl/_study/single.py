"""One run in full, with the diagnostics that explain it."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxirl._base import limits
from jaxirl._base.types import Array
from jaxirl._loop.protocol import Policy
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.laws.kind import Kind
from jaxirl._study.layouts import work_per_step
from jaxirl._verdict import reporting
from jaxirl._verdict.advice import advice
from jaxirl._verdict.judgement import judge
from jaxirl._verdict.linearisation import loop_matrices, loop_size
from jaxirl._verdict.metrics import summarised

_SNAPSHOTS, _SNAPSHOT_NUMBERS = 2000, 4_000_000
_CHANNELS = {"x": "state", "y": "output", "measurement": "output", "estimate": "output", "reference": "tracked"}
_CHANNELS |= {"model_state": "model_state_index"} | dict.fromkeys(
    ("in_charge", "watched_error", "alarm_level", "evidence"), "watch"
)


@functools.partial(jax.jit, static_argnames=("snapshots", "linearise"))
def _run(simulation: Simulation, index: Array, snapshots: int, linearise: bool) -> tuple[Outcome, Any, Any]:
    outcome = judge(simulation, roll_out(simulation, index, Recording(None, snapshots)))
    return outcome, summarised(simulation, outcome, True), loop_matrices(simulation, outcome) if linearise else None


@jax.jit
def _baseline(simulation: Simulation, index: Array) -> dict[str, Array]:
    outcome = judge(simulation, roll_out(simulation, index, Recording()))
    return {f"frozen_{name}": getattr(outcome, name) for name in ("tracking_rmse", "observer_rmse", "tracks")}


def run_in_full(
    simulation: Simulation, index: int, baseline: Policy, kind: Kind
) -> tuple[xr.Dataset, dict[str, Any], Any]:
    """The signals, a report in plain data, and the controller's final state. `baseline` is run beside it."""
    width = simulation.plant.states + simulation.controller.order + 16
    limits.require_at_most(
        "samples × signals to record", simulation.steps * width, limits.STORED_NUMBERS, "Shorten the run."
    )
    snapshots = max(min(_SNAPSHOTS, _SNAPSHOT_NUMBERS // work_per_step(simulation)), 2)
    with jax.enable_x64(True):
        linearise = loop_size(simulation) <= limits.LOOP_STATES
        outcome, metrics, matrices = jax.device_get(_run(simulation, np.asarray(index), snapshots, linearise))
        beside = jax.device_get(_baseline(dataclasses.replace(simulation, controller=baseline), np.asarray(index)))
    report = reporting.run_report(simulation, outcome, metrics, matrices) | {"run": index}
    report |= {name: value.item() for name, value in beside.items()}
    report |= kind.report(simulation, outcome)
    report["advice"] = report.get("advice") or advice(kind, simulation, outcome, report)
    data = _dataset(simulation, outcome)
    if "loop_gain" in report:
        frequencies, gains = report.pop("loop_gain")
        data = data.assign_coords(frequency=("frequency", frequencies, {"units": "rad/s"}))
        data["loop_gain"] = (("frequency", "input"), np.abs(gains))
        data["loop_phase"] = (("frequency", "input"), np.degrees(np.unwrap(np.angle(gains), axis=0)))
    return data, report, outcome.state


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
