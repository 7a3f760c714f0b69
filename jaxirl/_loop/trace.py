"""What a run came to, before any verdict."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Bool, Float, Int, PyTree

from jaxirl._base.types import Array


class World(eqx.Module):
    """The state of the whole loop between two samples. `u` has the plant's further inputs too, if it has any."""

    x: Float[Array, " n"]
    u: Float[Array, " m"]
    sensor_past: Array
    actuator_past: Array
    controller: PyTree
    noises: tuple[Array | None, ...] = ()


class StepMeasures(NamedTuple):
    """Of a step, for each tracked output. One that is not asked to move counts as already there.

    Attributes:
        highest: the furthest that it went, in shares of the step.
        late_error: its largest error after the settling time that is required, likewise.
        unfinished: whether an event or the end of the run cut the step short.
        window: the time from the step to the next event.
        rise_time: from a tenth of the step to nine tenths, or to the end of what was seen.
        unrisen: by what share of the step it stayed short of nine tenths.
    """

    highest: Float[Array, " q"]
    late_error: Float[Array, " q"]
    settling_time: Float[Array, " q"]
    unfinished: Bool[Array, " q"]
    window: Float[Array, ""]
    rise_time: Float[Array, " q"]
    unrisen: Float[Array, " q"]


class UpsetMeasures(NamedTuple):
    """Of the error of each tracked output, from the first event that follows the start of the reference.

    Attributes:
        late_error: the largest after the recovery time that is required, over the band that it must stay in.
        window: the time from that event to the end of the run, which is negative if the run ends first.
        is_growing: whether the run ends with the error on its way up.
    """

    peak_error: Float[Array, " q"]
    recovery_time: Float[Array, " q"]
    late_error: Float[Array, " q"]
    window: Float[Array, ""]
    is_growing: Bool[Array, " q"]


class Trace(eqx.Module):
    """All that a verdict rests on. The fields up to `signals` mean what they do in the public `Outcome`.

    Attributes:
        valid: whether the drawn values gave a physical plant.
        output_rmse: of each tracked output, over the last quarter.
        settled_rmse: the same over the samples that are judged, which differ if the reference jumps late.
        between: the outputs from one sample to the next, where scoring starts and where it ends.
        last_size: the last finite excursion of the outputs, as a share of their limit.
        extremes: the lowest and highest value of each signal that is watched.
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
    upset: UpsetMeasures | None
    extremes: Float[Array, "signals 2"] | None
