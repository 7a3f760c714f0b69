"""Which layout suits a simulation, by its size and the backend."""

import math

import jax

from jaxirl._batching.layout import Layout
from jaxirl._loop.simulation import Simulation

# In numbers a step. Past the first, a scalar for each entry is slow to compile; past the second, a tile of
# vectors across runs no longer fits the cache.
_MOST_UNROLLED, _MOST_IN_LANES = 100, 20_000
# On a GPU several samples in one pass of the loop save launches, until the kernels are long enough to hide them.
_MOST_MERGED_ON_GPU, _PASSES = 4000, 4
_CHUNK_ON_GPU = 2**18
# In numbers touched: what is quick even without optimisation, and about what the fast path does while it compiles.
_BRIEF, WORTH_COMPILING = 2e7, 1e10


def work_per_step(simulation: Simulation) -> int:
    """About how many numbers one step touches."""
    plant = simulation.plant
    imperfections = simulation.imperfections
    lines = plant.states - len(plant.x0) + imperfections.sensor.taps
    return simulation.controller.work + len(plant.x0) ** 2 + lines


def is_brief(simulation: Simulation, runs: float = 1) -> bool:
    """Whether so many runs are over sooner than a compiler could optimise them."""
    return runs * work_per_step(simulation) * simulation.steps < _BRIEF


def choose_layout(
    simulation: Simulation, backend: str | None = None, memory: int | None = None, runs: int | None = None
) -> Layout:
    if (backend or jax.default_backend()) != "cpu":
        return _for_accelerator(simulation, memory, runs)
    work = work_per_step(simulation)
    itemsize = simulation.threshold.dtype.itemsize
    if (simulation.plant.is_stiff) or work > _MOST_IN_LANES:
        return Layout(0, 32 if work <= 4000 else 16 if work <= 20_000 else 4)
    if work <= _MOST_UNROLLED and simulation.controller.unrolls:
        return Layout(1, 512 // itemsize, 8 if work * simulation.steps < 10**6 else 1, lanes=True)
    return Layout(0, 32 if work <= 8000 else 16, lanes=True)


def _for_accelerator(simulation: Simulation, memory: int | None, runs: int | None) -> Layout:
    """One tile on each device: as large as the runs need, in steps of an eighth, if the memory holds it."""
    work = work_per_step(simulation)
    itemsize = simulation.threshold.dtype.itemsize
    memory = memory or (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
    # Room for the state, its temporaries, the checkpoints of a gradient and one recorded signal.
    per_run = itemsize * (work * (32 + 2 * math.isqrt(simulation.steps)) + simulation.steps)
    tile = max(memory // 2 // per_run, 1)
    if runs is not None:
        share = math.ceil(runs / jax.local_device_count())
        share = math.ceil(share / math.ceil(share / tile))
        step = 2 ** max(share.bit_length() - 4, 0)
        tile = step * math.ceil(share / step)
    if work > _MOST_MERGED_ON_GPU or not simulation.controller.unrolls or simulation.plant.has_solver:
        return Layout(0, tile)
    return Layout(_PASSES, tile) if work <= _MOST_UNROLLED else Layout(0, tile, passes=_PASSES)


def shares_tiles(simulation: Simulation, runs: int, cells: int) -> bool:
    """Whether cells of this many runs would waste more by themselves than it takes to compile a program for all."""
    if jax.default_backend() != "cpu":
        return True
    layout = choose_layout(simulation)
    idle = -runs % (layout.tile * layout.tiles * jax.local_device_count())
    return idle > runs / 4 and idle * cells * work_per_step(simulation) * simulation.steps > WORTH_COMPILING


def least_chunk(simulation: Simulation) -> int:
    """The runs that keep every accelerator busy."""
    if jax.default_backend() == "cpu":
        return 1
    return min(choose_layout(simulation).tile, _CHUNK_ON_GPU) * jax.local_device_count()
