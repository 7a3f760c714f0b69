"""From logs to an uncertain plant, with how well it predicts and what to doubt."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.wording import option
from jaxirl._fit import doubts, noise
from jaxirl._fit.choosing import Wanted, choose_model
from jaxirl._fit.estimate import Estimate, Model, solved
from jaxirl._fit.log import Log, Series
from jaxirl._fit.paths import responses
from jaxirl._fit.pooling import Number, Pooled, pool

# One log is validated by fitting this share of it, and predicting the rest.
FITTED_SHARE = 0.7
# A number is not determined if its interval spans more than this factor.
_UNDETERMINED = 4
_BAND_DRAWS = 200


class Prediction(NamedTuple):
    """Of one output of one log, by numbers that were not fitted to the samples from `first` on."""

    series: Series
    y: np.ndarray
    first: int = 0

    @property
    def percent(self) -> float:
        return self.series.percent((self.series.y - self.y)[self.first :])


@dataclasses.dataclass(frozen=True)
class Fitted:
    """Lists of lists come by output and then by log.

    Attributes:
        checks: of each further log that was given only to validate.
        crossover: in rad/s, above which the logs say nothing of the plant.
    """

    inputs: list[str]
    outputs: list[str]
    logs: list[Log]
    plant: Pooled
    estimates: list[list[Estimate]]
    validations: list[list[Prediction | None]]
    checks: list[list[Prediction]]
    reasons: list[str]
    sensor_noise: list[float]
    crossover: float
    warnings: list[str]

    def key(self, number: Number) -> str:
        """Its name in the scenario, which counts outputs and inputs from 0 if there are several."""
        is_single = len(self.inputs) == len(self.outputs) == 1
        return number.name if is_single else "{}_y{}_u{}".format(number.name, *number.path)

    @property
    def origin(self) -> str:
        """What zero stands for in the model, as a sentence."""
        inputs = np.mean([log.before for log in self.logs], axis=0)
        outputs = [np.mean([each.offset for each in of_output]) for of_output in self.estimates]
        levels = zip([*self.inputs, *self.outputs], [*inputs, *outputs], strict=True)
        return (
            f"The model's signals are deviations from {', '.join(f'{name} = {x:.4g}' for name, x in levels)}. So are "
            "its reference, any limits, and the signals of a controller that is exported from it."
        )

    def band(self, output: int, log: int) -> np.ndarray:
        """The 2.5% and 97.5% quantiles of the output, over plants that are drawn as the scenario draws them."""
        estimate = self.estimates[output][log]
        plant = self.plant
        draws = np.random.default_rng(0).multivariate_normal(
            np.zeros(len(plant.numbers)), plant.correlation, _BAND_DRAWS, method="eigh", check_valid="ignore"
        )
        each = []
        for draw in draws:
            drawn = plant._replace(
                numbers=[x._replace(value=x.at(z)) for x, z in zip(plant.numbers, draw, strict=True)]
            )
            each.append(_predicted(drawn, output, estimate.model, estimate.series).y)
        return np.quantile(each, [(1 - noise.LEVEL) / 2, (1 + noise.LEVEL) / 2], axis=0)


def _predicted(plant: Pooled, output: int, model: Model, series: Series) -> Prediction:
    """Only the offset and the start are taken from this log. A start at rest is read from its first samples alone."""
    parts = {number: plant.parts((output, number)) for number in series.changes}
    driven = sum(
        responses(model.forms[i], shape, series.changes[i], series.time) @ numerator
        for i, (numerator, shape) in parts.items()
    )
    estimate = Estimate(model, series, {number: shape for number, (_, shape) in parts.items()})
    free = estimate.columns[:, estimate.driven :]
    rows = slice(None) if free.shape[1] > 1 else slice(max(len(series.y) // 20, 5))
    return Prediction(series, driven + free @ solved(free[rows], (series.y - driven)[rows]))


def _from_its_first_part(estimate: Estimate, output: int) -> Prediction | None:
    whole = estimate.series
    part = Series(whole.log, output, FITTED_SHARE)
    if part.changes.keys() != whole.changes.keys() or not part.spread or len(part.y) == len(whole.y):
        return None
    part.shows_its_start = whole.shows_its_start
    early = Estimate(estimate.model, part, estimate.shapes).optimised()
    return Prediction(whole, Estimate(estimate.model, whole, early.shapes).columns @ early.linear, len(part.y))


def _validation(
    estimates: list[list[Estimate]], covariances: list[list[np.ndarray]], output: int, log: int
) -> Prediction | None:
    """From the other logs, if they move the same inputs."""
    own = estimates[output][log]
    others = [each for each in estimates[output] if each is not own]
    if len({number for each in others for number in each.shapes}) < len(own.model.forms):
        return _from_its_first_part(own, output)
    kept = [each for number, each in enumerate(covariances[output]) if number != log]
    return _predicted(pool([others], [kept]), 0, own.model, own.series)


def fit_logs(logs: list[Log], checks: list[Log], inputs: list[str], outputs: list[str], wanted: Wanted) -> Fitted:
    limits.require_at_most("inputs × outputs to fit", len(inputs) * len(outputs), limits.FITTED_PATHS, "Fit fewer.")
    series = [[_series(log, number, name) for log in logs] for number, name in enumerate(outputs)]
    for number, name in enumerate(inputs):
        if not any(number in each.changes for each in series[0]):
            raise InputError(
                f"The input {name} is constant, so nothing shows what it does. Leave it out, or if its step came "
                f"before the first row, give its value before the log with {option('before')}."
            )
    with np.errstate(all="ignore"):
        chosen = [choose_model(each, len(inputs), wanted, name) for each, name in zip(series, outputs, strict=True)]
        estimates = [each.estimates for each in chosen]
        covariances = [[noise.covariance_of(x.jacobian, x.error) for x in each] for each in estimates]
        plant = pool(estimates, covariances)
        fitted = Fitted(
            inputs,
            outputs,
            logs,
            plant,
            estimates,
            [[_validation(estimates, covariances, i, k) for k in range(len(logs))] for i in range(len(outputs))],
            [
                [_predicted(plant, i, each[0].model, _series(log, i, outputs[i])) for log in checks]
                for i, each in enumerate(estimates)
            ],
            [each.why for each in chosen],
            [float(np.mean([*map(doubts.sensor_noise, each)])) for each in estimates],
            min(max(map(doubts.highest_frequency, each)) for each in estimates),
            [],
        )
        return dataclasses.replace(fitted, warnings=list(_warnings(fitted)))


def _series(log: Log, output: int, name: str) -> Series:
    series = Series(log, output)
    if not np.ptp(series.y) or not series.changes:
        raise InputError(f"{log.name}: {name} does not move after the input does, so the input explains nothing.")
    return series


def _warnings(fitted: Fitted) -> Iterator[str]:
    for name, estimates, validations, checks in zip(
        fitted.outputs, fitted.estimates, fitted.validations, fitted.checks, strict=True
    ):
        for estimate in estimates:
            yield from doubts.of_the_test(estimate, fitted.inputs, name)
        for each in (each for each in (*validations, *checks) if each and each.percent < doubts.POOR):
            yield f"The validation of {name} in {each.series.log.name} is poor, at {each.percent:.0f}%."
    loose = []
    for number in fitted.plant.numbers:
        low, high = sorted(map(abs, number.interval))
        if number.name.startswith("b") or number.name == "delay":
            continue
        if high > _UNDETERMINED * low or np.prod(number.interval) <= 0:
            loose.append(fitted.key(number))
    if loose:
        yield (
            f"The data do not determine {', '.join(loose)}, whose intervals span over a factor of {_UNDETERMINED}. "
            f"Test for longer, with larger moves or more often, or fix a simpler form with {option('poles')}."
        )
