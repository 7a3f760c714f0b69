"""The public form of a judged run."""

import equinox as eqx
from jaxtyping import Bool, Float, Int, PyTree

from jaxirl._base.types import Array


class Outcome(eqx.Module):
    """What a run came to. A diverged run has infinite errors and a gradient of zero.

    Attributes:
        bounded: whether the outputs and the weights stayed within their limits.
        tracks: whether it is bounded, and the error of each tracked output is within what is allowed for it.
        tracking_rmse: of the true tracked outputs, over the last quarter of the run.
        observer_rmse: of the true outputs against the controller's estimate, over the last quarter.
        overall_rmse: the tracking RMSE over the whole run.
        effort: the RMS input over the whole run, from the operating point.
        reference_rms: the RMS of the reference over the last quarter.
        bounded_samples: how many samples passed before an output first left its limit.
        actors: each loop's final π, with μ = πF.
        critics: each loop's final S.
        signals: `time`, `x`, `u`, `y`, `reference` and the controller's signals, if they were recorded.
        state: the controller's final state.
        measures: what the verdict rests on, most with an entry for each tracked output: `error` (between samples
            too), `allowed`, `overshoot`, `settling_time`, `peak_input` and others.
    """

    bounded: Bool[Array, ""]
    tracks: Bool[Array, ""]
    tracking_rmse: Float[Array, ""]
    observer_rmse: Float[Array, ""]
    overall_rmse: Float[Array, ""]
    effort: Float[Array, ""]
    reference_rms: Float[Array, ""]
    bounded_samples: Int[Array, ""]
    actors: dict[str, Array]
    critics: dict[str, Array]
    signals: dict[str, Array]
    state: PyTree
    measures: dict[str, Array] = eqx.field(default_factory=dict)
