"""The differentiable entry point of a run."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxirl._base.types import Array
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.trace import Trace


@eqx.filter_custom_jvp
def differentiable_roll_out(simulation: Simulation, *, run: Array, recording: Recording) -> Trace:
    """`roll_out`, with a derivative that is checkpointed, and zero for a run that diverges."""
    return roll_out(simulation, run, recording)


@differentiable_roll_out.def_jvp
def _jvp(
    primals: tuple[Simulation], tangents: tuple[Simulation], *, run: Array, recording: Recording
) -> tuple[Trace, Trace]:
    # Masking what goes in, and not only what comes out, keeps 0·NaN out of the sum over a batch in reverse
    # mode. That needs the run's fate first, at the price of one plain pass.
    (simulation,) = primals
    (direction,) = tangents
    stored = dataclasses.replace(recording, checkpoint=True)
    probe = dataclasses.replace(stored, signals=(), snapshots=0, transients=False)  # In blocks too, to save memory.
    bounded = roll_out(jax.lax.stop_gradient(simulation), run, probe).bounded

    def masked(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda t: jnp.where(bounded, t, 0) if eqx.is_inexact_array(t) else t, tree)

    trace, change = eqx.filter_jvp(lambda s: roll_out(s, run, stored), (simulation,), (masked(direction),))
    return trace, masked(change)
