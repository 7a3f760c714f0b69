"""The differentiable entry point of a run."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxirl._base.types import Array
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Outcome, Simulation


@eqx.filter_custom_jvp
def guarded_roll_out(simulation: Simulation, *, run: Array, recording: Recording) -> Outcome:
    """`roll_out`, with a derivative that is checkpointed, and zero for a run that diverges."""
    return roll_out(simulation, run, recording)


@guarded_roll_out.def_jvp
def _guarded_jvp(primals: Any, tangents: Any, *, run: Array, recording: Recording) -> tuple[Outcome, Outcome]:
    # Masking what goes in, and not only what comes out, keeps 0·NaN out of the sum over a batch in reverse
    # mode. That needs the run's fate first, at the price of one plain pass.
    (simulation,), (direction,) = primals, tangents
    stored = dataclasses.replace(recording, checkpoint=True)
    probe = dataclasses.replace(stored, signals=(), snapshots=0, transients=False)  # In blocks too, to save memory.
    bounded = roll_out(jax.lax.stop_gradient(simulation), run, probe).bounded

    def masked(tree: Any) -> Any:
        return jax.tree.map(lambda t: jnp.where(bounded, t, 0) if eqx.is_inexact_array(t) else t, tree)

    outcome, change = eqx.filter_jvp(lambda s: roll_out(s, run, stored), (simulation,), (masked(direction),))
    return outcome, masked(change)
