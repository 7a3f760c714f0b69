"""When loads, disturbances and changes of the plant set in."""

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxirl._base.numerics import larger
from jaxirl._base.types import Array
from jaxirl._loop.simulation import Simulation
from jaxirl._plants.reference import reached

# An event has shown what it does after this share of the run, or after so many samples.
_SHARE_AFTER = 0.05
_SAMPLES_AFTER = 500


def events(simulation: Simulation) -> list[Float[Array, ""]]:
    """The time of each. It is infinite for one that is of size zero."""
    change = simulation.change
    return [*simulation.imperfections.events(), *([] if change is None else [change.event])]


def first_event(simulation: Simulation) -> Float[Array, ""]:
    """The time of the first, or infinity."""
    return jnp.min(jnp.stack([jnp.full_like(simulation.reference.start, jnp.inf), *events(simulation)]))


def next_event(simulation: Simulation) -> Float[Array, ""]:
    """The time of the first that follows the start of the reference, or infinity."""
    start = simulation.reference.start
    first = jnp.full_like(start, jnp.inf)
    for time in events(simulation):
        first = jnp.where(reached(start, time), first, jnp.minimum(first, time))
    return first


def last_event(simulation: Simulation) -> Float[Array, ""]:
    """The time of the last, or 0."""
    last = jnp.zeros_like(simulation.reference.start)
    for event in events(simulation):
        last = jnp.where(event < jnp.inf, larger(last, event), last)
    return last


def end_of(simulation: Simulation) -> Float[Array, ""]:
    """The time of the last sample."""
    return (simulation.steps - 1) * simulation.controller.wiring.dt


def outlasts_its_events(simulation: Simulation) -> Bool[Array, ""]:
    """Whether the run goes on for long enough after the last of them to show what it does."""
    samples = min(_SHARE_AFTER * simulation.steps, _SAMPLES_AFTER)
    return end_of(simulation) - last_event(simulation) >= samples * simulation.controller.wiring.dt
