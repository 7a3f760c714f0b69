"""Quantiles of the tracked outputs over time."""

import json
import math
from typing import cast

import numpy as np
import xarray as xr

from jaxirl._base.types import Plain
from jaxirl._plants import reference_settings
from jaxirl._requirements.margins import PeakSensitivity
from jaxirl._requirements.protocol import MarginRequirement
from jaxirl._scenario.labels import Labels
from jaxirl._study import execution
from jaxirl._study.grid import Batch
from jaxirl._study.marks import with_limits
from jaxirl._study.statistics import quantile
from jaxirl._verdict.frequency import loop_gains
from jaxirl._verdict.linearisation import FinalLoop
from jaxirl._verdict.metrics import Measure, Metrics

_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_EXTENT = [0.0, 0.5, 1.0]
_MOST_TIMES = 1000


def run_with_bands(batch: Batch, labels: Labels, stability: bool = False) -> tuple[Metrics, xr.Dataset]:
    simulation = batch.simulation
    wiring = simulation.controller.wiring
    every = math.ceil(simulation.steps / _MOST_TIMES)
    of_frequency = {each.key: each.limit for each in simulation.requirements.of_kind(MarginRequirement)}
    stability = stability or bool(of_frequency)
    with execution.thread_pool() as pool:
        metrics = execution.start_batch(pool, batch, Measure(stability=stability, outputs_every=every)).wait()
    time = np.arange(0, simulation.steps, every).astype(wiring.dt.dtype) * wiring.dt
    y = metrics.pop("y")[..., list(wiring.tracked)]
    # A run that overflowed left by an unknown side, so it counts against whichever is asked about.
    low, high = (np.sort(np.where(np.isnan(y), side, y), axis=0) for side in (-np.inf, np.inf))
    levels = [(high if level >= 0.5 else low)[int(np.ceil(level * len(y) - 1e-9)) - 1] for level in _LEVELS]
    variables: Plain = {
        "y": (("quantile", "time", "tracked"), levels),
        "reference": (("time", "tracked"), reference_settings.sampled(simulation.reference, time)),
    }
    coordinates: Plain = {"quantile": _LEVELS, "time": time, "tracked": list(wiring.tracked)}
    attributes: Plain = {"runs": len(y), "labels": json.dumps(labels.given)}
    loop = cast(FinalLoop | None, metrics.pop("loop", None))
    if loop and of_frequency and (gains := loop_gains(loop)):
        sizes = np.abs(gains.gains[..., : wiring.model.inputs])
        coordinates["frequency"] = gains.frequencies
        variables["loop_gain"] = ("extent", "frequency", "input"), quantile(sizes, _EXTENT, 0)
        variables["sensitivity"] = ("extent", "frequency"), quantile(gains.sensitivity, _EXTENT, 0)
        attributes["peak_sensitivity"] = float(of_frequency.get(PeakSensitivity.key, np.nan))
    variables["extremes"] = ("side", "time", "tracked"), [low[0], high[-1]]
    return metrics, with_limits(xr.Dataset(variables, coordinates, attributes), simulation, levels[2])
