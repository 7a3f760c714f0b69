"""The fitted numbers of all logs as one uncertain plant."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from jaxirl._fit import noise
from jaxirl._fit.estimate import Estimate
from jaxirl._fit.paths import Form

# No number is drawn with a standard deviation of more than this factor, however little is known of it.
_WIDEST = np.log(3.0)
_AS_FITTED = 0.1


class Number(NamedTuple):
    """One parameter of the path from an input to an output.

    Attributes:
        deviation: its standard deviation, or if it `is_factor` that of its logarithm.
    """

    path: tuple[int, int]
    name: str
    value: float
    deviation: float
    is_factor: bool

    @property
    def interval(self) -> list[float]:
        reach = noise.NORMAL_QUANTILE * self.deviation * np.array([-1, 1])
        ends = self.value * np.exp(reach.clip(-50, 50)) if self.is_factor else self.value + reach
        return sorted((ends.clip(0) if self.name == "delay" else ends).tolist())

    @property
    def drawn_deviation(self) -> float:
        return min(self.deviation, _WIDEST) if self.is_factor else self.deviation

    def at(self, z: float) -> float:
        """So many standard deviations from its value. A dead time is reflected at zero."""
        drawn = self.value * np.exp(self.drawn_deviation * z) if self.is_factor else self.value + self.deviation * z
        return abs(drawn) if self.name == "delay" else drawn


class Pooled(NamedTuple):
    """A plant with a form for each output and input."""

    forms: list[tuple[Form, ...]]
    numbers: list[Number]
    correlation: np.ndarray

    def of_path(self, path: tuple[int, int]) -> dict[str, Number]:
        return {number.name: number for number in self.numbers if number.path == path}

    def parts(self, path: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Its numerator with the gain, from the lowest power up, and its shape."""
        gain, *others = (number.value for number in self.of_path(path).values())
        zeros = self.forms[path[0]][path[1]].zeros
        return gain * np.r_[1, others[:zeros]], np.r_[np.log(others[zeros:-1]), others[-1]]


def _numbers(estimate: Estimate, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the order of the forms' names, with poles as logarithms. Those of an input that did not move are NaN."""
    forms = estimate.model.forms
    starts = np.cumsum([0, *(len(form.names) for form in forms)])
    values = np.full(starts[-1], np.nan)
    jacobian = np.zeros((starts[-1], len(covariance)))
    place = len(estimate.linear)
    for number, places in estimate.numerators().items():
        gain, *others = estimate.linear[places]
        shape = estimate.shapes[number]
        rows = np.arange(starts[number], starts[number + 1])
        values[rows] = [gain, *np.divide(others, gain), *shape]
        jacobian[rows, np.r_[places, place + np.arange(len(shape))]] = np.r_[
            1, np.full(len(others), 1 / gain), 1 + 0 * shape
        ]
        jacobian[rows[1 : len(places)], places[0]] = -np.divide(others, gain**2)
        place += len(shape)
    return values, jacobian @ covariance @ jacobian.T


def _narrowed(covariance: np.ndarray, known: np.ndarray, deviation: float) -> np.ndarray:
    """If some numbers were also known to this deviation. Those that only make up for them narrow with them."""
    shared = covariance[:, known]
    return covariance - shared @ np.linalg.solve(shared[known] + deviation**2 * np.eye(known.sum()), shared.T)


def pool(estimates: list[list[Estimate]], covariances: list[list[np.ndarray]]) -> Pooled:
    """Both come by output and then by log. With several logs, the deviations are those of the next test."""
    forms = [each[0].model.forms for each in estimates]
    names = [((i, j), name) for i, row in enumerate(forms) for j, form in enumerate(row) for name in form.names]
    linearised = [[*map(_numbers, *each)] for each in zip(estimates, covariances, strict=True)]
    values = np.hstack([[each for each, _ in of_output] for of_output in linearised])
    within = np.array(
        [scipy.linalg.block_diag(*(each for _, each in of_log)) for of_log in zip(*linearised, strict=True)]
    )
    seen = np.isfinite(values)
    counts = seen.sum(axis=0)
    kinds = np.array([name.rstrip("1234") for _, name in names])
    # A gain whose sign is beyond doubt varies by a factor, as a lag does.
    signs = np.sign(np.nanmean(values, axis=0))
    of_poles = np.isin(kinds, ["tau", "omega", "zeta"])
    # With its poles as they are: the gain of a lag that is longer than the log is unknown, but its sign is not.
    deviations_of_fit = np.sqrt(np.abs([np.diag(_narrowed(each, of_poles, _AS_FITTED)) for each in within]))
    is_sure = ~seen | (values * signs > 2 * noise.NORMAL_QUANTILE * deviations_of_fit)
    logged = (kinds == "gain") & is_sure.all(axis=0)
    derivatives = np.where(logged & seen, 1 / values, 1)
    within = np.sum(within * derivatives[:, :, None] * derivatives[:, None], axis=0) / np.sqrt(np.outer(counts, counts))
    within = _narrowed(within, of_poles, _WIDEST)
    values = np.where(logged, np.log(np.abs(values)), values)
    means = np.nanmean(values, axis=0)
    # Student's t allows for a scatter that is itself known only from these few logs.
    freedom = np.maximum(counts - 1, 1)
    widening = scipy.special.stdtrit(freedom, (1 + noise.LEVEL) / 2) / noise.NORMAL_QUANTILE / np.sqrt(freedom)
    scatter = np.nan_to_num(values - means) * widening
    between = scatter.T @ scatter
    variances = np.maximum(np.diag(between), np.diag(within)) * np.where(counts > 1, 1 + 1 / counts, 1)
    sizes = np.sqrt(np.diag(between + within)) + np.finfo(float).tiny ** 0.25
    correlation = (between + within) / np.outer(sizes, sizes)
    np.fill_diagonal(correlation, 1)
    is_factor = logged | of_poles
    nominal = np.where(is_factor, np.where(logged, signs, 1) * np.exp(np.where(is_factor, means, 0)), means)
    each = zip(names, nominal.tolist(), np.sqrt(variances).tolist(), is_factor.tolist(), strict=True)
    return Pooled(forms, [Number(*name, *rest) for name, *rest in each], correlation)
