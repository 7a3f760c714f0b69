"""The margins and the frequency response of final loops."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxirl._design.closed_responses import ClosedResponses
from jaxirl._design.margins import analyses
from jaxirl._design.singular_values import largest_singular_value
from jaxirl._requirements.protocol import MarginRequirement
from jaxirl._verdict.linearisation import FinalLoop
from jaxirl._verdict.stability import is_stable, is_unstable

_SHOWN_ANGLES = np.geomspace(1e-4, np.pi, 240)


@np.errstate(all="ignore")
def required_margins(loop: FinalLoop, stability: np.ndarray) -> dict[str, np.ndarray]:
    """The value of each required margin in a batch, in the worst condition. It is NaN if stability is not decided."""
    required = loop.requirements.of_kind(MarginRequirement)
    values = {each.key: np.where(is_unstable(stability), each.when_unstable, np.nan) for each in required}
    if not required or not len(stable := np.flatnonzero(is_stable(stability))):
        return values
    for linear, dt in (each.truest for each in loop.conditions):
        for rows, analysis in analyses(linear.open_loops().take(stable), dt[stable], loop.requirements.at_measurements):
            for each in required:
                worse = np.fmin if each.is_minimum else np.fmax
                values[each.key][stable[rows]] = worse(values[each.key][stable[rows]], each.measured(analysis))
    return values


class LoopGains(NamedTuple):
    """The gain round some final loops at each of their points, and the largest gain of their sensitivity.

    Attributes:
        gains: at each input, and then at each of `measurements`.
    """

    frequencies: Float[np.ndarray, " frequencies"]
    gains: np.ndarray
    sensitivity: Float[np.ndarray, "runs frequencies"]
    measurements: list[int]


@np.errstate(all="ignore")
def loop_gains(loop: FinalLoop) -> LoopGains | None:
    """Of those in a batch that are finite."""
    linear, dt = loop.truest
    loops = linear.open_loops()
    if loop.varies_with_time or not len(rows := np.flatnonzero(loops.finite)):
        return None
    frequencies = _SHOWN_ANGLES / loop.dt[0]
    runs = np.repeat(np.arange(len(rows)), len(frequencies))
    angles = np.tile(frequencies * dt[0], len(rows))
    responses = ClosedResponses(loops.take(rows), loop.requirements.at_measurements)
    T = responses(runs, angles)
    among_inputs = np.concatenate([responses.matrices(runs[x], angles[x])[0] for x in responses.blocks(len(runs))])
    sensitivity = np.fmax(largest_singular_value(among_inputs + np.eye(responses.inputs)), np.abs(1 + T).max(axis=1))
    gains = (-T / (1 + T)).reshape(len(rows), len(frequencies), -1)
    return LoopGains(frequencies, gains, sensitivity.reshape(len(rows), -1), responses.measurements.tolist())
