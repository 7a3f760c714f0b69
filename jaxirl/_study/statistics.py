"""Intervals and risk measures."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.special

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array


def require_share(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, as in 0.95, but is {value}.")


def binomial_interval(
    successes: np.ndarray | int, runs: np.ndarray | int, confidence: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """The exact (Clopper–Pearson) interval, which covers the true share at least as often as it claims."""
    require_share("confidence", confidence)
    return exact_bounds(successes, runs, (1 - confidence) / 2)


def exact_bounds(successes: Array, runs: Array, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """The true share is under the first with a chance of at most `tail`, and likewise over the second."""
    k = np.asarray(successes)
    low = np.where(k > 0, scipy.special.betaincinv(np.maximum(k, 1), runs - k + 1, tail), 0.0)
    return low, np.where(k < runs, scipy.special.betaincinv(k + 1, np.maximum(runs - k, 1), 1 - tail), 1.0)


def share_with_interval(flags: np.ndarray, counted: np.ndarray, confidence: float = 0.95) -> tuple[np.ndarray, ...]:
    """(share, low, high) along the last axis, among the runs that are counted."""
    successes = np.sum(flags & counted, axis=-1)
    runs = np.sum(counted, axis=-1)
    return successes / np.maximum(runs, 1), *binomial_interval(successes, runs, confidence)


def over_valid_runs(
    statistic: Callable[[np.ndarray], np.ndarray], values: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """A statistic along the last axis, of the runs that are counted. It is NaN where there are none."""
    result = np.array(statistic(values), float)
    for place in map(tuple, np.argwhere(~counted.all(axis=-1))):
        result[place] = statistic(values[place][counted[place]]) if counted[place].any() else np.nan
    return result


def median(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return over_valid_runs(lambda x: np.median(x, axis=-1), values, counted)


def runs_needed(margin: float, confidence: float = 0.95, share: float = 0.5) -> int:
    """How many runs bring the exact interval within a margin of a share.

    Args:
        margin: the largest distance wanted between the share and either end of its interval.
        confidence: of the interval.
        share: the share expected. 0.5 needs the most runs. With 1, the answer is the number of runs that show a
            failure rate under `margin` if none of them fails.

    Example:
        >>> jaxirl.runs_needed(0.01, share=1)
        368
    """
    require_share("margin", margin)
    if not 0 <= share <= 1:
        raise InputError(f"share must lie from 0 to 1, but is {share}.")

    def enough(runs: int) -> bool:
        low, high = binomial_interval(np.asarray(share * runs), runs, confidence)
        return bool(max(share - low, high - share) <= margin)

    return least_runs(enough)


def least_runs(enough: Callable[[int], bool]) -> int:
    low = 0
    high = 1
    while not enough(high):
        low = high
        high = 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def quantile(values: np.ndarray, level: float | list[float], axis: int = -1) -> np.ndarray:
    """A value that occurred, and never one between two, so that infinite ones count as what they are."""
    return np.quantile(values, level, axis=axis, method="inverted_cdf")


def tail_weights(count: int, level: float) -> np.ndarray:
    """The weight in the CVaR of each of `count` values, from the smallest up."""
    require_share("level", level)
    return np.clip(np.arange(1, count + 1) - level * count, 0, 1) / (count * (1 - level))


def cvar(values: np.ndarray, level: float) -> np.ndarray:
    """The mean of the worst 1 − level of the values along the last axis."""
    weights = tail_weights(values.shape[-1], level)
    return np.sort(values, axis=-1)[..., weights > 1e-15] @ weights[weights > 1e-15]


@dataclasses.dataclass(frozen=True)
class Edge:
    """Where a share falls through a level.

    Attributes:
        estimate: by linear interpolation between the two swept values round the fall.
        low: the last swept value before it whose whole interval is above the level, or −inf.
        high: the first swept value after it whose whole interval is below the level, or +inf.
    """

    estimate: float
    low: float
    high: float


def locate_edge(
    values: np.ndarray, successes: np.ndarray, runs: np.ndarray, level: float, confidence: float
) -> Edge | None:
    """The last fall of the share through `level`, or None if there is none."""
    order = np.argsort(values)
    values, runs = values[order], np.broadcast_to(runs, len(values))[order]
    shares = successes[order] / np.maximum(runs, 1)
    falls = np.flatnonzero((shares[:-1] >= level) & (shares[1:] < level))
    if not len(falls):
        return None
    at = falls[-1] + 1
    low, high = binomial_interval(successes[order], runs, confidence)
    estimate = np.interp(level, shares[[at, at - 1]], values[[at, at - 1]])
    before = values[:at][low[:at] > level]
    after = values[at:][high[at:] < level]
    return Edge(float(estimate), float(max(before, default=-math.inf)), float(min(after, default=math.inf)))
