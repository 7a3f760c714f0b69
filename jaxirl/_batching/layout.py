"""How runs are grouped, by the size of the system and the backend."""

import dataclasses
import math

import jax

from jaxirl._loop.simulation import Simulation
from jaxirl._systems.ode import OdePlant

# In numbers a step. Past the first, a scalar for each entry is slow to compile; past the second, a tile of
# vectors across runs no longer fits the cache.
_MOST_UNROLLED, _MOST_IN_LANES = 100, 20_000


@dataclasses.dataclass(frozen=True)
class Layout:
    """It never depends on the number of runs, so neither does a run's result.

    Attributes:
        unrolled: whether the time loop carries a scalar for each entry of a matrix.
        tile: runs that advance together.
        tiles: tiles in one call on one device.
        lanes: whether runs lie along the last axis, for a CPU's vector instructions.
    """

    unrolled: bool
    tile: int
    tiles: int = 1
    lanes: bool = False


def work_per_step(simulation: Simulation) -> int:
    """About how many numbers one step touches."""
    plant, faults = simulation.plant, simulation.imperfections
    lines = plant.states - len(plant.x0) + faults.sensor.taps
    return simulation.controller.work + len(plant.x0) ** 2 + lines


def choose_layout(simulation: Simulation, backend: str | None = None, memory: int | None = None) -> Layout:
    work, itemsize = work_per_step(simulation), simulation.threshold.dtype.itemsize
    if (backend or jax.default_backend()) != "cpu":
        memory = memory or (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
        # Room for the state, its temporaries, the checkpoints of a gradient and one recorded signal.
        per_run = itemsize * (work * (32 + 2 * math.isqrt(simulation.steps)) + simulation.steps)
        return Layout(False, 2 ** min(max(int(math.log2(memory / 2 / per_run)), 0), 14))
    if isinstance(simulation.plant, OdePlant) or work > _MOST_IN_LANES:
        return Layout(False, 32 if work <= 4000 else 16 if work <= 20_000 else 4)
    if work <= _MOST_UNROLLED and simulation.controller.unrolls:
        return Layout(True, 512 // itemsize, 8 if work * simulation.steps < 10**6 else 1, lanes=True)
    return Layout(False, 32 if work <= 8000 else 16, lanes=True)
