"""Whether a loop that is not linear comes to rest, without which its linearisation says nothing of it.

The run goes on for as long again, with its learning stopped, its reference and load held, and no noise.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool

from jaxirl._base.numerics import choose, larger, pick
from jaxirl._base.types import Array
from jaxirl._loop.closed_loop import ClosedLoop
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import Trace, World

_QUARTERS = 4
# In shares of a signal's size: motion that is none at all, and motion that is small if it halves in a quarter run.
_STILL = 1e-6
_SMALL = 0.02
_DYING = 0.5


class Rest(eqx.Module):
    """What the trial showed.

    Attributes:
        world: where the loop came to rest, or else where the run ended.
        limited: whether an input still met a limit in the second half.
    """

    world: World
    still: Bool[Array, ""]
    limited: Bool[Array, ""]
    runs_away: Bool[Array, ""]


def come_to_rest(simulation: Simulation, trace: Trace, sample: Array, start: World, reference: Array) -> Rest:
    """The trial of the loop as it is at one sample of a run, from the world after that sample."""
    loop = ClosedLoop.held_at(simulation, sample)
    wiring = simulation.controller.wiring

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        world, previous, highest, lowest, limited = carry
        world, signals = loop.step(world, sample, reference)
        u = signals["command"] - wiring.resting_input()
        watched = jnp.concatenate([pick(signals["y"], wiring.tracked) - reference, u])
        limited |= wiring.limits.reached(u, previous, wiring.dt)
        return (world, u, larger(highest, watched), -larger(-lowest, -watched), limited), None

    def quarter(carry: tuple[World, Array], _: None) -> tuple[tuple[World, Array], tuple[Array, Array, Array]]:
        endless = jnp.full(len(reference) + wiring.model.inputs, jnp.inf, reference.dtype)
        first = (*carry, -endless, endless, jnp.asarray(False))
        (world, u, *seen), _ = jax.lax.scan(step, first, length=max(simulation.steps // _QUARTERS, 2))
        return (world, u), tuple(seen)

    zero = jnp.zeros_like(wiring.resting_input())
    (world, _), (highest, lowest, limited) = jax.lax.scan(quarter, (start, zero), length=_QUARTERS)

    extent = jnp.maximum(highest, -lowest)
    sizes = jnp.concatenate([trace.peak_error, trace.effort + zero])
    sizes = jnp.maximum(sizes, extent[0])
    levels = jnp.abs(jnp.concatenate([reference, wiring.resting_input()]))
    rounding = 1e3 * jnp.finfo(reference.dtype).eps * (sizes + levels)
    before, after = (highest - lowest)[-2:]
    dying = (after <= _SMALL * sizes) & (after <= _DYING * before)
    still = jnp.all((after <= _STILL * sizes + rounding) | dying) & jnp.all(jnp.isfinite(world.x))
    limit = pick(simulation.output_limit, wiring.tracked)
    runs_away = jnp.any(extent[:, : len(reference)] > limit)
    return Rest(choose(still, world, start), still, limited[-2] | limited[-1], runs_away)
