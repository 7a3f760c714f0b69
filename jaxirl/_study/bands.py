"""Quantiles of the tracked outputs over time."""

import json

import jax
import numpy as np
import xarray as xr

from jaxirl._base.types import Array
from jaxirl._batching.layout import Layout
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario.labels import Labels
from jaxirl._study import execution
from jaxirl._study.grid import Batch
from jaxirl._study.layouts import is_brief
from jaxirl._verdict.metrics import Measure, Metrics

_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_MOST_TIMES = 1000


@jax.jit
def _reference(simulation: Simulation) -> tuple[Array, Array]:
    return simulation.times, simulation.reference.sample(simulation.times)


def run_with_bands(
    batch: Batch, labels: Labels, stability: bool = False, once: bool = True
) -> tuple[Metrics, xr.Dataset]:
    """For runs that are made only `once`, the fast path may not repay its compilation."""
    simulation = batch.simulation
    every = -(-batch.simulation.steps // _MOST_TIMES)
    plain = once and is_brief(simulation, len(batch.runs[0]) / 16) and jax.default_backend() == "cpu"
    with execution.thread_pool() as pool:
        measure = Measure(stability=stability, outputs_every=every)
        metrics = execution.start_batch(pool, batch, measure, Layout(0, 32) if plain else None)()
    with jax.enable_x64(True):
        time, reference = jax.device_get(_reference(simulation))
    # A run that overflowed left by an unknown side, so it counts against whichever is asked about.
    y = metrics.pop("y")
    low, high = (np.sort(np.where(np.isnan(y), side, y), axis=0) for side in (-np.inf, np.inf))
    levels = [(high if level >= 0.5 else low)[int(np.ceil(level * len(y) - 1e-9)) - 1] for level in _LEVELS]
    variables = {"y": (("quantile", "time", "tracked"), levels), "reference": (("time", "tracked"), reference[::every])}
    coordinates = {"quantile": _LEVELS, "time": time[::every], "tracked": list(simulation.controller.wiring.tracked)}
    return metrics, xr.Dataset(variables, coordinates, {"runs": len(y), "labels": json.dumps(labels.given)})
