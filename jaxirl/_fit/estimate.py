"""The numbers of a given model that bring its free simulation nearest to one output of one log."""

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

from jaxirl._fit.log import Series
from jaxirl._fit.paths import Form, free_motions, responses

# A time constant lies between this share of a sample and so many lengths of the log. Beside other inputs, a path that
# is slower than the last would only make up for their errors, with an absurd gain.
_QUICKEST = 0.05
_SLOWEST = 100
_SLOWEST_OF_SEVERAL = 2
_LEAST_DAMPING = 1e-3
_MOST_DAMPING = 1e3
_LONGEST_DELAY = 0.7
_STEP = 1e-5
_MOST_EVALUATIONS = 30
Shapes = Mapping[int, np.ndarray]


class Model(NamedTuple):
    """Of one output: a form for each input, and whether the start is estimated and not taken to be at rest."""

    forms: tuple[Form, ...]
    moving_start: bool = False

    @property
    def size(self) -> int:
        free = sum(form.poles + form.integrator for form in self.forms) if self.moving_start else 0
        return free + sum(len(form.names) for form in self.forms)


class Estimate:
    """A model at given poles and dead times, `shapes`. What it is linear in follows by least squares.

    Attributes:
        linear: for each input its gain times each coefficient of its numerator, and then the offset and the start.
    """

    def __init__(self, model: Model, series: Series, shapes: Shapes) -> None:
        self.model = model
        self.series = series
        self.shapes = {number: shapes[number] for number in series.changes}
        self.columns = self._columns(self.shapes)
        self.linear = solved(self.columns, series.y)
        self.error = series.y - self.columns @ self.linear
        self.cost = float(np.nan_to_num(self.error @ self.error, nan=np.inf))

    def _columns(self, shapes: Shapes) -> np.ndarray:
        series = self.series
        forms = self.model.forms
        columns = [responses(forms[i], shape, series.changes[i], series.time) for i, shape in shapes.items()]
        columns.append(np.ones((len(series.time), 1)))
        if self.model.moving_start and series.shows_its_start:
            columns += [free_motions(forms[i], shape, series.time) for i, shape in shapes.items()]
        return np.hstack(columns)

    @property
    def driven(self) -> int:
        """How many numbers of `linear` belong to the inputs."""
        return sum(map(len, self.numerators().values()))

    @property
    def offset(self) -> float:
        """The output at rest, under the inputs from before the log."""
        return float(self.linear[self.driven])

    @property
    def point(self) -> np.ndarray:
        return np.concatenate(list(self.shapes.values()))

    def _split(self, point: np.ndarray) -> Shapes:
        ends = np.cumsum([len(shape) for shape in self.shapes.values()])
        return dict(zip(self.shapes, np.split(point, ends[:-1]), strict=True))

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """Of each number of `point`: 1 for a logarithm, and a sample for a dead time."""
        return np.concatenate([np.r_[np.ones(len(x) - 1), self.series.log.interval] for x in self.shapes.values()])

    @functools.cached_property
    def shape_jacobian(self) -> np.ndarray:
        """The derivative of the simulated output by each number of `point`, from forward differences."""
        steps = _STEP * self._units
        moved = [self._columns(self._split(self.point + step)) @ self.linear for step in np.diag(steps)]
        return (np.transpose(moved) - (self.series.y - self.error)[:, None]) / steps

    @property
    def jacobian(self) -> np.ndarray:
        """The derivative of the simulated output by `linear`, and then by `point`."""
        return np.hstack([self.columns, self.shape_jacobian])

    def numerators(self) -> dict[int, np.ndarray]:
        """The places in `linear` of each input's numerator."""
        ends = np.cumsum([self.model.forms[i].zeros + 1 for i in self.shapes])
        return dict(zip(self.shapes, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def _bounds(self) -> np.ndarray:
        log = self.series.log
        slowest = _SLOWEST if len(self.shapes) == 1 else _SLOWEST_OF_SEVERAL
        times = np.log([_QUICKEST * log.interval, slowest * log.time[-1]])
        pair = [-times[::-1], np.log([_LEAST_DAMPING, _MOST_DAMPING])]
        delay = [0, _LONGEST_DELAY * self.series.time[-1]]
        forms = [self.model.forms[i] for i in self.shapes]
        return np.array([x for form in forms for x in (*[times] * form.lags, *pair * form.pairs, delay)]).T

    def optimised(self) -> "Estimate":
        """The best fit nearby, by variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10(2), 1973).

        Only the poles and the dead times are searched for. The Jacobian is Kaufman's (BIT 15, 1975).
        """
        units = self._units
        low, high = self._bounds() / units
        size = self.series.spread

        @functools.lru_cache(maxsize=2)
        def at(point: tuple[float, ...]) -> Estimate:
            return Estimate(self.model, self.series, self._split(units * point))

        def jacobian(point: np.ndarray) -> np.ndarray:
            here = at(tuple(point))
            return (here.columns @ solved(here.columns, here.shape_jacobian) - here.shape_jacobian) * units / size

        solution = scipy.optimize.least_squares(
            lambda point: at(tuple(point)).error / size,
            np.clip(self.point / units, low + 1e-3, high - 1e-3),
            jacobian,
            (low, high),
            x_scale="jac",
            ftol=1e-5,
            gtol=1e-12,
            max_nfev=_MOST_EVALUATIONS,
        )
        return at(tuple(solution.x))


def solved(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Least squares, whatever the units of the columns."""
    sizes = np.linalg.norm(columns, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    return (np.linalg.lstsq(np.nan_to_num(columns / sizes), wanted, rcond=1e-9)[0].T / sizes).T


def best_of(model: Model, series: Series, starts: Iterable[Shapes], tried: int) -> Estimate:
    """Optimised from the few starts that are best as they stand."""
    ranked = sorted((Estimate(model, series, shapes) for shapes in starts), key=lambda each: each.cost)
    return min((each.optimised() for each in ranked[:tried]), key=lambda each: each.cost)
