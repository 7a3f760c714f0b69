"""The margins and the sensitivity of final loops, against what is required of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxirl._design.closed_responses import ClosedResponses, open_loop_margins
from jaxirl._design.margins import sensitivity_size
from jaxirl._verdict.linearisation import FinalLoop
from jaxirl._verdict.stability import is_stable, is_unstable, open_loops

# What an unstable loop has.
_NONE_LEFT = {"gain_margin": 1.0, "phase_margin": 0.0, "delay_margin": 0.0, "peak_sensitivity": np.inf}
# The shortfall of a loop that has nothing left, which must still rank by how fast it grows.
_FAR_SHORT = 1e3
_SHOWN_ANGLES = np.geomspace(1e-4, np.pi, 240)


def frequency_measures(loop: FinalLoop | None, stability: np.ndarray) -> dict[str, np.ndarray]:
    """By the name of each requirement. A loop whose stability is not decided has NaN."""
    found = {name: np.where(is_unstable(stability), value, np.nan) for name, value in _NONE_LEFT.items()}
    if loop is None or not len(rows := np.flatnonzero(is_stable(stability))):
        return found
    linear, dt = loop.truest
    margins = open_loop_margins(open_loops(linear).take(rows))
    with np.errstate(divide="ignore"):
        found["gain_margin"][rows] = np.minimum(margins.highest_gain, 1 / np.abs(margins.lowest_gain))
    found["phase_margin"][rows] = margins.phase
    found["delay_margin"][rows] = margins.delay * dt[rows]
    found["peak_sensitivity"][rows] = margins.sensitivity
    return found


def frequency_shortfall(name: str, value: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """A number that passes 1 where the requirement is missed, and is NaN where it is not decided."""
    with np.errstate(divide="ignore"):
        if name == "gain_margin":
            return np.minimum(np.log(limit) / np.log(value), _FAR_SHORT)
        return np.minimum(value / limit if name == "peak_sensitivity" else limit / value, _FAR_SHORT)


class LoopGains(NamedTuple):
    """Round some final loops, opened at each input in turn, and the largest gain of their sensitivity."""

    frequencies: Float[np.ndarray, " frequencies"]
    gains: np.ndarray
    sensitivity: Float[np.ndarray, "runs frequencies"]


def loop_gains(loop: FinalLoop) -> LoopGains | None:
    """Of those that are finite."""
    linear, dt = loop.truest
    loops = open_loops(linear)
    if not len(rows := np.flatnonzero(loops.finite)):
        return None
    frequencies = _SHOWN_ANGLES / loop.dt[0]
    runs = np.repeat(np.arange(len(rows)), len(frequencies))
    with np.errstate(all="ignore"):
        T = ClosedResponses(loops.take(rows))(runs, np.tile(frequencies * dt[0], len(rows)))
        each = np.diagonal(T, axis1=1, axis2=2).reshape(len(rows), len(frequencies), -1)
        return LoopGains(frequencies, -each / (1 + each), sensitivity_size(T).reshape(each.shape[:2]))
