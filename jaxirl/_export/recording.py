"""A closed loop for the self-test, as JAX simulates it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._engine.running import once
from jaxirl._export.stepper import Resumed
from jaxirl._loop.closed_loop import ClosedLoop
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import World
from jaxirl._verdict.metrics import for_the_engine

# So many samples of each signal still fit in the flash of a small processor.
_MOST_SAMPLES = 1000
_FEWEST_SAMPLES = 4
_TOLERANCE = {"float64": 1e-9, "float32": 1e-3}
# Other rounding may matter so many times more than the disturbance of the last digit that is tried.
_SAFETY = 30


class Recorded(NamedTuple):
    """The signals at each sample. `tolerance` is a share of each input's size."""

    y: np.ndarray
    r: np.ndarray
    u: np.ndarray
    sizes: np.ndarray
    tolerance: float


@dataclasses.dataclass(frozen=True)
class _Loop:
    count: int

    def __call__(self, simulation: Simulation, state: PyTree, first: Array) -> tuple[Array, Array]:
        loop = ClosedLoop.prepare(simulation, jnp.zeros((), int))
        references = simulation.reference.sample(simulation.times[: self.count])

        def step(world: World, given: tuple[Array, Array]) -> tuple[World, Array]:
            world, signals = loop.step(world, *given)
            return world, signals["measurement"]

        start = dataclasses.replace(loop.start(), controller=state)
        return jax.lax.scan(step, start, (first + jnp.arange(self.count), references))[1], references


@jax.jit
@jax.default_matmul_precision("highest")
def _inputs(resumed: Resumed, y: Array, references: Array) -> Array:
    """By plain JAX, so that the self-test does not hold the engine's graph against itself."""

    def step(state: PyTree, given: tuple[Array, Array, Array]) -> tuple[PyTree, Array]:
        state, action = resumed.policy.step(state, *given)
        return state, action.u

    return jax.lax.scan(step, resumed.state, (y, references, resumed.samples + jnp.arange(len(y))))[1]


def record(simulation: Simulation, resumed: Resumed) -> Recorded:
    """`simulation` has the same controller, not yet sampled, in float64.

    A replay is in open loop, where a controller can amplify rounding. It ends before that could pass the tolerance.
    """
    dtype = resumed.policy.wiring.dt.dtype
    given = for_the_engine(simulation), resumed.in_precision("float64").state, np.int64(resumed.samples)
    with np.errstate(all="ignore"), jax.enable_x64(True):
        y, references = (x.astype(dtype) for x in once(_Loop(min(simulation.steps, _MOST_SAMPLES)), *given)[0])
        nudged = y * (1 + np.finfo(dtype).eps * np.random.default_rng(0).choice([-1, 1], y.shape)).astype(dtype)
        u, other = (np.asarray(_inputs(resumed, each, references)) for each in (y, nudged))
        sizes = np.maximum.accumulate(np.abs(u))
        tolerance = _TOLERANCE[dtype.name]
        is_sound = np.all(np.abs(other - u) <= tolerance / _SAFETY * sizes, axis=1) & np.isfinite(y).all(axis=1)
    is_sound[:_FEWEST_SAMPLES] = np.isfinite(u[:_FEWEST_SAMPLES]).all(axis=1)
    if not (count := int(np.argmin(np.r_[is_sound, False]))):
        raise InputError(f"This controller gives no finite input in {dtype.name}, so it cannot be exported. Run it.")
    return Recorded(
        y[:count], references[:count], u[:count], np.where(sizes[count - 1], sizes[count - 1], 1), tolerance
    )
