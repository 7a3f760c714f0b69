"""Hold each law on the devices against one plain run at a time on the CPU."""

import operator
import time
from typing import TypedDict

import jax
import numpy as np

from jaxirl._assembly.schema import SCHEMA
from jaxirl._base.errors import InputError
from jaxirl._scenario.specification import Specification
from jaxirl._study import execution
from jaxirl._study.cell import Cell, make_cell
from jaxirl._study.layouts import least_chunk
from jaxirl._verdict.metrics import Measure

# A lag whose gain is uncertain enough for every law to have something to learn. It is small, to compile quickly.
_TRIAL = {
    "plant": {"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]]},
    "simulation": {"dt": 0.1, "duration": 40.0},
    "learning": {"window": 2, "bandwidth": 1.0},
    "imperfections": {"sensor_noise": 1e-3},
    "uncertainty": {"parameters": {"A": {"relative": 0.3}, "B": {"relative": 3.0, "distribution": "log-uniform"}}},
}
_RUNS_ON_CPU = 2**10
_RUNS_ON_GPU = 2**16
_COMPARED = 16
_TOLERANCE = 1e-6
_METRICS = ("overall_rmse", "effort")
_LONGEST_ERROR = 300


class LawCheck(TypedDict, total=False):
    agrees: bool
    difference: float
    steps_per_second: float
    error: str


def _on_the_cpu(cell: Cell, device: object) -> np.ndarray:
    """By plain JAX, and not by the engine."""
    runs = cell.runs(0, _COMPARED)
    one = jax.jit(Measure())
    with jax.enable_x64(True), jax.default_device(device):
        results = [one(cell.simulation, jax.tree.map(operator.itemgetter(i), runs)) for i in range(_COMPARED)]
    return np.array([[run[name] for run in results] for name in _METRICS])


def check_law(law: str) -> LawCheck:
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        raise InputError("JAX was started without its CPU backend. Add it, as in JAX_PLATFORMS=cuda,cpu.") from None
    runs = _RUNS_ON_CPU if jax.default_backend() == "cpu" else _RUNS_ON_GPU
    cell = make_cell(Specification(SCHEMA, _TRIAL).updated({"law": law}), runs)
    with execution.thread_pool(1) as beside, execution.thread_pool() as pool:
        reference = beside.submit(_on_the_cpu, cell, cpu)
        try:
            # It is timed once it is compiled and has the cores to itself.
            execution.start(pool, cell, 0, runs if least_chunk(cell.simulation) > 1 else 1).wait()
            expected = reference.result()
            start = time.perf_counter()
            metrics = execution.start(pool, cell, 0, runs).wait()
        except jax.errors.JaxRuntimeError as error:
            return LawCheck(agrees=False, difference=np.nan, steps_per_second=0.0, error=str(error)[:_LONGEST_ERROR])
    speed = runs * cell.simulation.steps / (time.perf_counter() - start)
    actual = np.array([metrics[name][:_COMPARED] for name in _METRICS])
    with np.errstate(invalid="ignore"):
        difference = float(np.max(np.where(actual == expected, 0, np.abs(actual / expected - 1))))
    return LawCheck(agrees=difference < _TOLERANCE, difference=difference, steps_per_second=speed)
