"""A self-test of the devices that studies will use."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxirl._api.result import Result, progress_bar
from jaxirl._api.scenario import Scenario
from jaxirl._base.cores import usable_cores
from jaxirl._base.errors import InputError
from jaxirl._base.text import counted, table
from jaxirl._batching.compilation import for_one_run
from jaxirl._scenario.laws.registry import KINDS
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
_RUNS, _COMPARED, _TOLERANCE = 1024, 16, 1e-6
_METRICS = ("overall_rmse", "effort")


class Check(Result):
    """Attributes:
    ok: whether every law gives the same answers on the devices as one plain run at a time on the CPU, in float64.
    devices: their names.
    laws: for each its `difference` from the CPU, whether it `agrees`, and its `steps_per_second` on a small plant.
    """

    def __init__(self, devices: list[str], laws: dict[str, dict[str, Any]]) -> None:
        self.devices, self.laws, self.ok = devices, laws, all(law["agrees"] for law in laws.values())

    def _report(self) -> dict[str, Any]:
        versions = {"jax": jax.__version__, "backend": jax.default_backend(), "cores": usable_cores()}
        return {"ok": self.ok, "devices": self.devices, "laws": self.laws} | versions

    def _summary(self) -> str:
        failed = ", ".join(name for name, law in self.laws.items() if not law["agrees"])
        verdict = (
            f"Do not trust these devices: {failed} failed. Set JAX_PLATFORMS=cpu to do without them."
            if failed
            else "Every law gives the same answers here as on the CPU in float64."
        )
        rows = [
            [name, "yes" if x["agrees"] else "NO", f"{x['difference']:.0e}", f"{x['steps_per_second'] / 1e6:.3g}"]
            for name, x in self.laws.items()
        ]
        return "\n".join(
            [
                verdict,
                f"JAX {jax.__version__} on {', '.join(self.devices)}, with {counted(usable_cores(), 'CPU core')}",
                table(["law", "agrees", "largest difference", "million steps/s on a lag"], rows),
                *(f"{name}: {law['error']}" for name, law in self.laws.items() if "error" in law),
            ]
        )


def _on_the_cpu(cell: Cell, device: Any) -> np.ndarray:
    """One run at a time, with none of the rewriting that a batch gets."""
    runs, one = cell.runs(0, _COMPARED), for_one_run(Measure(0), True)
    with jax.enable_x64(True), jax.default_device(device):
        found = [one(cell.simulation, jax.tree.map(lambda x, i=i: x[i], runs)) for i in range(_COMPARED)]
    return np.array([[run[name] for run in found] for name in _METRICS])


def _on_the_devices(cell: Cell, runs: int, other_work: Future[Any]) -> tuple[np.ndarray, float]:
    """The first runs, and the steps in a second once it is compiled and has the cores to itself."""
    with execution.thread_pool() as pool:
        execution.start(pool, cell, 0, runs if least_chunk(cell.simulation) > 1 else 1)()
        other_work.result()
        start = time.perf_counter()
        metrics = execution.start(pool, cell, 0, runs)()
    speed = runs * cell.simulation.steps / (time.perf_counter() - start)
    return np.array([metrics[name][:_COMPARED] for name in _METRICS]), speed


def check(progress: bool = True) -> Check:
    """Run every built-in law on the devices that a study would use, and hold its answers against the CPU's.

    Args:
        progress: whether to show a progress bar.
    """
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        raise InputError("JAX was started without its CPU backend. Add it, as in JAX_PLATFORMS=cuda,cpu.") from None
    runs = _RUNS if jax.default_backend() == "cpu" else 64 * _RUNS
    cells = {law: make_cell(Scenario(_TRIAL, law=law)._specification, runs) for law, x in KINDS.items() if x.compared}
    laws: dict[str, dict[str, Any]] = {}
    with progress_bar("Checking", len(cells), progress) as update, ThreadPoolExecutor(1) as beside:
        for law, cell in cells.items():
            expected = beside.submit(_on_the_cpu, cell, cpu)
            try:
                found, speed = _on_the_devices(cell, runs, expected)
            except jax.errors.JaxRuntimeError as error:
                laws[law] = {"agrees": False, "difference": np.nan, "steps_per_second": 0.0, "error": str(error)[:300]}
                continue
            with np.errstate(invalid="ignore"):
                difference = float(
                    np.max(np.where(found == expected.result(), 0, np.abs(found / expected.result() - 1)))
                )
            laws[law] = {"agrees": difference < _TOLERANCE, "difference": difference, "steps_per_second": speed}
            update(len(laws))
    return Check([f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.local_devices()], laws)
