"""How many runs are taken at once, by the size of a simulation and the backend."""

import math

import jax

from jaxirl._loop.simulation import Simulation

_CHUNK_ON_GPU = 2**18
# Plain JAX on a CPU takes so many runs at once if a step touches at most so many numbers, and otherwise the fewest.
_TILES = {4000: 32, 20_000: 16}
_SMALLEST_TILE = 4


def work_per_step(simulation: Simulation) -> int:
    """About how many numbers one step touches."""
    plant = simulation.plant
    lines = plant.states - len(plant.x0) + simulation.imperfections.sensor.taps
    return simulation.controller.work + len(plant.x0) ** 2 + lines


def tile_size(simulation: Simulation, runs: int | None = None) -> int:
    """For plain JAX. On a CPU it never depends on the number of runs, so neither does a run's result."""
    if jax.default_backend() == "cpu":
        return next((tile for most, tile in _TILES.items() if work_per_step(simulation) <= most), _SMALLEST_TILE)
    return accelerator_tile(simulation, (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32), runs)


def accelerator_tile(simulation: Simulation, memory: int, runs: int | None) -> int:
    """One on each device: as large as the runs need, in steps of an eighth, if the memory holds it."""
    # Room for the state, its temporaries, the checkpoints of a gradient and one recorded signal.
    numbers = work_per_step(simulation) * (32 + 2 * math.isqrt(simulation.steps)) + simulation.steps
    tile = max(memory // 2 // (simulation.threshold.dtype.itemsize * numbers), 1)
    if runs is None:
        return tile
    share = math.ceil(runs / jax.local_device_count())
    share = math.ceil(share / math.ceil(share / tile))
    step = 2 ** max(share.bit_length() - 4, 0)
    return step * math.ceil(share / step)


def least_chunk(simulation: Simulation) -> int:
    """The runs that keep every accelerator busy."""
    if jax.default_backend() == "cpu":
        return 1
    return min(tile_size(simulation), _CHUNK_ON_GPU) * jax.local_device_count()
