"""What a run came to, before any verdict."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PyTree

from jaxirl._base.types import Array


class World(eqx.Module):
    """The state of the whole loop between two samples.

    Attributes:
        u: what the plant was last given, with its further inputs if it has any.
        sensor_lag: what a delay of under one sample adds to the outputs that are measured next.
    """

    x: Float[Array, " n"]
    u: Float[Array, " m"]
    sensor_past: Array
    actuator_past: Array
    controller: PyTree
    noises: tuple[Array | None, ...] = ()
    sensor_lag: Float[Array, " p"] | None = None


class StepMeasures(NamedTuple):
    """Of a step, for each tracked output. One that is not asked to move counts as already there.

    Attributes:
        highest: the furthest that it went, in shares of the step.
        late_error: its largest error after the settling time that is required, likewise.
        unfinished: whether an event or the end of the run cut the step short.
        window: the time from the step to the next event.
        seen: whether the output was asked to move, and had not already done so.
    """

    highest: Float[Array, " q"]
    late_error: Float[Array, " q"]
    settling_time: Float[Array, " q"]
    unfinished: Bool[Array, " q"]
    window: Float[Array, ""]
    seen: Bool[Array, " q"]

    @property
    def overshoot(self) -> Float[Array, " q"]:
        """In percent."""
        return 100 * jnp.maximum(self.highest - 1, 0)


class Trace(eqx.Module):
    """All that a verdict rests on. The fields up to `signals` mean what they do in the public `Outcome`.

    Attributes:
        valid: whether the drawn values gave a physical plant.
        output_rmse: of each tracked output, over the last quarter.
        settled_rmse: the same over the samples that are judged, which differ if the reference jumps late.
        between: the outputs from one sample to the next, where scoring starts and where it ends.
        last_size: the last finite excursion of the outputs, as a share of their limit.
        final_state: the plant's part of `final`.
        tallies: what each requirement that keeps a tally has seen, by its key.
        earlier: if they were asked for, the last sample of each of the yardstick's levels and then that before the
            plant changes, each with the world after it.
    """

    bounded: Bool[Array, ""]
    tracking_rmse: Float[Array, ""]
    observer_rmse: Float[Array, ""]
    overall_rmse: Float[Array, ""]
    effort: Float[Array, ""]
    reference_rms: Float[Array, ""]
    bounded_samples: Int[Array, ""]
    actors: dict[str, Array]
    critics: dict[str, Array]
    signals: dict[str, Array]
    final: World
    valid: Bool[Array, ""]
    output_rmse: Float[Array, " q"]
    settled_rmse: Float[Array, " q"]
    peak_error: Float[Array, " q"]
    peak_input: Float[Array, " m"]
    step: StepMeasures
    between: Float[Array, "parts 2 p"] | None
    last_size: Float[Array, ""]
    final_state: Float[Array, " n"]
    tallies: dict[str, PyTree]
    earlier: tuple[tuple[Int[Array, ""], World], ...]
