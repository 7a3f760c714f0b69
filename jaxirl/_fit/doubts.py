"""What the errors of a fit say of the test: its noise, the frequencies that it shows, feedback and saturation."""

import math
from collections.abc import Iterator

import numpy as np

from jaxirl._fit import noise
from jaxirl._fit.estimate import Estimate

# In percent. Under this, a fit or a validation is poor.
POOR = 70
_BANDS_IN_A_DECADE = 5
_FEWEST_IN_A_BAND = 4
# An input answers the errors if it is correlated with them, within so many samples, by so many standard deviations.
_FEEDBACK_LAGS = 10
_FEEDBACK_DEVIATIONS = 4.5
# A signal saturates if it has over so many levels, and spends this share of the log at its highest or its lowest.
_MANY_LEVELS = 20
_AT_A_LIMIT = 0.02


def sensor_noise(estimate: Estimate) -> float:
    """The part of the error that changes from one sample to the next."""
    return float(np.std(np.diff(estimate.error)) / math.sqrt(2))


def highest_frequency(estimate: Estimate) -> float:
    """In rad/s: above this the answer to the input is lost in the error, so the test says nothing of the plant."""
    series = estimate.series
    times = np.linspace(series.time[0], series.time[-1], len(series.time))
    # Differences, since the two ends of a step would otherwise leak into every frequency.
    signals = (np.diff(np.interp(times, series.time, x)) for x in (series.y - estimate.error, estimate.error))
    answer, error = (np.abs(np.fft.rfft(each))[1:] ** 2 for each in signals)
    count = math.ceil(_BANDS_IN_A_DECADE * math.log10(len(error)))
    edges = np.unique(np.geomspace(1, len(error), count + 1).astype(int) // _FEWEST_IN_A_BAND * _FEWEST_IN_A_BAND)[:-1]
    edges = np.union1d(edges, [0])
    shown = np.flatnonzero(np.add.reduceat(answer, edges) > np.add.reduceat(error, edges))
    top = np.r_[edges, len(error)][shown[-1] + 1] if len(shown) else 1
    return float(2 * math.pi * top / (times[-1] - times[0]))


def of_the_test(estimate: Estimate, inputs: list[str], output: str) -> Iterator[str]:
    series = estimate.series
    log = series.log
    if (percent := series.percent(estimate.error)) < POOR:
        yield (
            f"The fit of {output} in {log.name} is poor, at {percent:.0f}%. The plant may be nonlinear, disturbed or "
            "under feedback, so do not sign a design with this model."
        )
    if _sits_at_a_limit(series.y) and _model_goes_on(estimate):
        yield f"In {log.name}, {output} sits at a limit while the model goes on. It seems to saturate or overflow."
    for number in series.changes:
        u = log.inputs[np.searchsorted(log.time, series.time, "right") - 1, number]
        if _answers(u, estimate.error):
            yield (
                f"In {log.name}, {inputs[number]} answers the errors of {output}, which is a sign of feedback. The fit "
                "may then be biased by more than its intervals say. Test in open loop if you can."
            )
        if _sits_at_a_limit(u[np.argmax(u != u[0]) :]) and np.mean(np.diff(u) != 0) > 0.3:
            yield f"In {log.name}, {inputs[number]} sits at a limit. If it saturates, state that in [imperfections]."


def _sits_at_a_limit(signal: np.ndarray) -> bool:
    levels, counts = np.unique(signal, return_counts=True)
    if len(levels) <= _MANY_LEVELS:
        return False
    return any(end[0] > max(_AT_A_LIMIT * len(signal), 3 * end[1:4].max()) for end in (counts, counts[::-1]))


def _model_goes_on(estimate: Estimate) -> bool:
    y = estimate.series.y
    simulated = y - estimate.error
    return any(np.ptp(simulated[y == end]) > _AT_A_LIMIT * 2 * np.ptp(y) for end in (y.min(), y.max()))


def _answers(u: np.ndarray, error: np.ndarray) -> bool:
    """Whether what is new in the input follows what was new in the error. A wrong model gives the other order."""
    if len(np.unique(u)) <= 2 and np.count_nonzero(np.diff(u)) < _MANY_LEVELS:
        return False
    order = noise.most_order(len(u))
    moves, news = (noise.whitened(x - x.mean(), x - x.mean(), order)[order:] for x in (u, error))
    for lag in range(min(_FEEDBACK_LAGS, len(news) // 4)):
        products = moves[lag:] * news[: len(news) - lag]
        if abs(products.sum()) > _FEEDBACK_DEVIATIONS * np.linalg.norm(products):
            return True
    return False
