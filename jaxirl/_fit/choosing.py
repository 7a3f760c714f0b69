"""The simplest model of one output that the logs support, found by adding to it one part at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._base.wording import option
from jaxirl._fit import noise
from jaxirl._fit.estimate import Estimate, Model, Shapes, best_of, solved
from jaxirl._fit.log import Series
from jaxirl._fit.paths import MOST_POLES, Form, responses

# A further part must raise twice the log-likelihood by this beyond Schwarz's criterion, and the input must by the next.
_CLEAR = 2.0
_EXPLAINS = 12.0
# It must also change the simulated output by this share of its spread, or it is of no practical use. One more pole
# counts sooner, since the dead time would stand in for it.
_NOTICEABLE = 0.012
_NOTICEABLE_POLE = 0.003
# A zero that is slower than this share of the log only fits drift, and so does a start that rings through all of it,
# or a resonance of which it does not show one period.
_DRIFT = 0.2
_RINGING = 0.3
# A lag of so many lengths of the log is an integrator, for all that the log can tell.
_ENDLESS = 30
# A part is not taken away again if that multiplies the squared error by this.
_AS_GOOD = 1.5
# A pair with more damping than this is two lags that are well apart, and reads better so.
_TWO_LAGS = 1.15
_SPEEDS = 7
_DELAYS = 14
# A pole whose imaginary part is under this share of its size is real.
_REAL = 1e-9
# Changes of a form, in poles, zeros and integrators. A part may only have stood in for one that came later.
_LARGER = ((1, 0, 0), (0, 1, 0), (1, 1, 0), (2, 0, 0), (2, 2, 0), (0, 0, 1))
_SMALLER = ((0, -1, 0), (-1, 0, 0), (-1, 0, 1), (0, 0, -1), (0, -1, -1), (1, 0, -1))
# In e-foldings over the log.
_DECAYS = (0, 1, 4, 16, 64)


class Wanted(NamedTuple):
    """What the user has fixed of each path's form. The poles do not count an integrator."""

    poles: int | None = None
    zeros: int | None = None
    integrator: bool | None = None

    def allows(self, form: Form) -> bool:
        return all(fixed in (None, getattr(form, name)) for name, fixed in self._asdict().items())

    def simplest(self) -> list[Form]:
        forms = [_form(*each) for each in itertools.product(range(MOST_POLES + 1), range(MOST_POLES), (False, True))]
        forms = [form for form in forms if self.allows(form) and _is_proper(form)]
        if not forms:
            raise InputError(
                f"A model has up to {MOST_POLES} poles beside an integrator, and fewer zeros than poles in all. "
                f"Change {option('poles')} or {option('zeros')}."
            )
        least = min(form.poles + form.integrator + form.zeros for form in forms)
        return [form for form in forms if form.poles + form.integrator + form.zeros == least]


def _form(poles: int, zeros: int, integrator: bool) -> Form:
    return Form(poles % 2, poles // 2, zeros, integrator)


def _is_proper(form: Form) -> bool:
    return 0 <= form.poles <= MOST_POLES and 0 <= form.zeros < form.poles + form.integrator


def _surprise(errors: np.ndarray, jacobian: np.ndarray) -> float:
    """Minus twice the log-likelihood under coloured noise, after the step that would suit the model best to that."""
    order = max(noise.most_order(len(errors)) // 2, 1)
    left = errors
    for _ in range(2):
        white = noise.whitened(left, np.column_stack([errors, jacobian]), order)
        left = errors - jacobian @ solved(white[:, 1:], white[:, 0])
    variances = noise.burg(left, order)[1]
    return float(len(errors) * np.log(variances[-1] + 1e-20 * variances[0]) + np.log(variances / variances[-1]).sum())


class Candidate:
    """One model, fitted to each log by itself. A lower `score` is better."""

    def __init__(self, estimates: list[Estimate]) -> None:
        self.estimates = estimates
        self.model = estimates[0].model
        self.is_mixed = len({form.integrator for form in self.model.forms}) > 1
        self.cost = sum(each.cost for each in estimates)
        self.score = sum(
            _surprise(x.error, x.jacobian) + x.jacobian.shape[1] * math.log(len(x.error)) for x in estimates
        )

    @property
    def percent(self) -> float:
        return float(np.mean([each.series.percent(each.error) for each in self.estimates]))

    def improves_on(self, other: "Candidate") -> bool:
        if any(map(_fits_drift, self.estimates)):
            return False
        added = self.model.size - other.model.size
        if added <= 0:
            return self.score < other.score - _CLEAR and self.cost < other.cost * (1 + _NOTICEABLE)
        poles = [sum(form.poles for form in each.model.forms) for each in (self, other)]
        least = _NOTICEABLE_POLE if added == poles[0] - poles[1] == 1 else _NOTICEABLE
        is_noticeable = other.cost - self.cost > added * least**2 * sum(
            each.series.spread**2 for each in self.estimates
        )
        return is_noticeable and self.score < other.score - _CLEAR


def _fits_drift(estimate: Estimate) -> bool:
    length = estimate.series.time[-1]
    for number, places in estimate.numerators().items():
        zeros = np.roots(np.nan_to_num(estimate.linear[places][::-1]))
        poles = estimate.model.forms[number].roots(estimate.shapes[number])
        rings = (-poles.real * _DRIFT * length < 1) & (-poles.real < _RINGING * np.abs(poles))
        rings &= estimate.model.moving_start | (poles.imag * length < 2 * math.pi) & (poles.imag > 0)
        if np.any(np.abs(zeros) * _DRIFT * length < 1) or rings.any() or np.any(np.abs(poles) * _ENDLESS * length < 1):
            return True
    return False


def _lags_to_try(series: Series) -> np.ndarray:
    return np.geomspace(series.log.interval / 2, series.time[-1], _SPEEDS)


def _strongest_frequency(series: Series, signal: np.ndarray) -> float:
    """In rad/s, with a bias against the slowest, where any drift lies."""
    even = np.interp(np.linspace(0, series.time[-1], len(signal)), series.time, signal)
    sizes = np.abs(np.fft.rfft(even - even.mean()))
    return 2 * math.pi * max(int(np.argmax(sizes * np.sqrt(np.arange(len(sizes))))), 1) / series.time[-1]


def _likeliest_delay(series: Series, number: int) -> float:
    """Where the changes of the output follow those of the input most closely."""
    times = np.linspace(0, series.time[-1], len(series.time))
    u = np.interp(times, series.log.time, series.log.inputs[:, number])
    changes = np.diff(np.interp(times, series.time, series.y)), np.diff(u)
    following = scipy.signal.correlate(*changes)[len(u) - 2 :]
    return float(times[max(int(np.argmax(np.abs(following[: len(u) // 2]))) - 1, 0)])


def _shape(form: Form, poles: Sequence[complex], delay: float) -> np.ndarray:
    """Real poles go into pairs with their neighbours, and the quickest are left as the lags."""
    real = sorted((-pole.real for pole in poles if abs(pole.imag) < _REAL * abs(pole)), reverse=True)
    pairs = [(abs(x), -x.real / abs(x)) for x in poles if x.imag >= _REAL * abs(x)]
    pairs += [(math.sqrt(a * b), (a + b) / 2 / math.sqrt(a * b)) for a, b in np.reshape(real[form.lags :], (-1, 2))]
    return np.r_[-np.log(real[: form.lags]), np.log(np.ravel(sorted(pairs))), delay]


def _starts(form: Form, series: Series, number: int, before: Estimate | None) -> Iterator[np.ndarray]:
    """The poles that it had, and new ones of any speed. A new lag takes its time from the dead time, or does not."""
    kept: list[complex] = []
    delays = {0.0, _likeliest_delay(series, number)}
    left = series.y
    if before is None:
        delays |= {*np.geomspace(series.log.interval, series.time[-1] / 2, _DELAYS)}
    else:
        kept = sorted(before.model.forms[number].roots(before.shapes[number]), key=abs, reverse=True)
        delays.add(before.shapes[number][-1])
        left = before.error
    if before is not None and form.integrator <= before.model.forms[number].integrator and form.poles < len(kept):
        delays.add(before.shapes[number][-1] + 1 / abs(kept[0]))
        kept = [*kept[2:], kept[1]] if len(kept) > 1 else []  # The quickest gives way to the dead time.
    kept = kept[: form.poles]  # The slowest gives way to an integrator.
    if sum(abs(pole.imag) >= _REAL * abs(pole) for pole in kept) % 2:
        kept[-1] = -abs(kept[-1])  # Half of a pair goes on as a lag.
    new = form.poles - len(kept)
    lags = [*_lags_to_try(series), *(delay / 2 for delay in delays if delay and before)]
    options = [(kept + [-(1.3**i) / lag for i in range(new)], new * lag) for lag in (lags if new else lags[:1])]
    for omega in {_strongest_frequency(series, each) for each in (left, series.y)} if form.pairs else ():
        for zeta in (0.05, 0.4):
            pair = [omega * complex(-zeta, sign * math.sqrt(1 - zeta**2)) for sign in (1, -1)]
            others = [-abs(pole) for pole in options[len(options) // 2][0][::-1]] if new < 2 else kept
            options.append((pair + [*others, *(-omega * 2.0 ** np.arange(1, new))][: form.poles - 2], 0.0))
    for (poles, added), delay in itertools.product(options, sorted(delays)):
        for shortened in sorted({delay, max(delay - added, 0)} if before else {delay}):
            yield _shape(form, [*map(complex, poles)], shortened)


def _first_start(form: Form, series: Series, number: int, before: Estimate | None) -> np.ndarray:
    """While nothing is known of the other inputs, lags of every speed stand in for them."""
    starts = _starts(form, series, number, before)
    if before is not None or len(series.changes) == 1:
        return next(starts)
    others = [
        responses(Form(), np.array([math.log(lag), 0]), changes, series.time)
        for other, changes in series.changes.items()
        for lag in _lags_to_try(series)
        if other != number
    ]
    basis = scipy.linalg.orth(np.column_stack([*others, np.ones_like(series.time)]))

    def cost(shape: np.ndarray) -> float:
        signals = np.column_stack([series.y, responses(form, shape, series.changes[number], series.time)])
        y, own = np.split(signals - basis @ (basis.T @ signals), [1], axis=1)
        return float(np.sum((y - own @ solved(own, y)) ** 2))

    return min(starts, key=cost)


def _fitted(model: Model, series: Series, before: Estimate | None) -> Estimate:
    """Each input whose form is new is started in turn, beside the others as they stand."""
    shapes: Shapes = dict(before.shapes) if before else {}
    changed = [i for i in series.changes if before is None or before.model.forms[i] != model.forms[i]]
    shapes = {**shapes, **{i: _first_start(model.forms[i], series, i, before) for i in changed}}
    estimate = None
    for number in changed * (2 if len(changed) > 1 else 1):
        starts = [{**shapes, number: shape} for shape in _starts(model.forms[number], series, number, before)]
        estimate = best_of(model, series, [shapes, *starts], 1 if before else 2)
        shapes = estimate.shapes
    return estimate or Estimate(model, series, shapes).optimised()


def _changed(model: Model, wanted: Wanted, changes: Iterable[tuple[int, int, int]]) -> Iterator[Model]:
    """With so many more poles, zeros and integrators in one path, or with an integrator more or less in all."""
    every = tuple(range(len(model.forms)))
    for poles, zeros, integrators in changes:
        for numbers in dict.fromkeys([*zip(every), *([every] if integrators else [])]):
            forms = list(model.forms)
            for number in numbers:
                form = forms[number]
                forms[number] = _form(form.poles + poles, form.zeros + zeros, bool(form.integrator + integrators))
            is_possible = all(model.forms[number].integrator + integrators in (0, 1) for number in numbers)
            if is_possible and all(_is_proper(form) and wanted.allows(form) for form in forms):
                yield model._replace(forms=tuple(forms))


def _refitted(best: Candidate, models: Iterable[Model]) -> list[Candidate]:
    """An output seldom integrates only some of its inputs, so a model that says so must fit far better."""
    candidates = [Candidate([_fitted(model, each.series, each) for each in best.estimates]) for model in models]
    return [each for each in candidates if each.is_mixed <= best.is_mixed or _AS_GOOD * each.cost < best.cost]


class Chosen(NamedTuple):
    """`why` tells the steps that led to it."""

    estimates: list[Estimate]
    why: str


def choose_model(logs: list[Series], inputs: int, wanted: Wanted, output: str) -> Chosen:
    can_move = any(series.shows_its_start for series in logs)
    first = [Candidate([_fitted(Model((form,) * inputs), x, None) for x in logs]) for form in wanted.simplest()]
    steps = [min(first, key=lambda each: each.cost)]
    while True:
        best = steps[-1]
        rivals: list[Candidate] = []
        known = {each.model: each.cost for each in steps}
        # A form that was passed on the way counts again if a start from here fits it better than it was then.
        simpler = [
            each
            for each in _refitted(best, _changed(best.model, wanted, _SMALLER))
            if each.cost * (1 + _NOTICEABLE) < known.get(each.model, math.inf)
            and not any(map(_fits_drift, each.estimates))
        ]
        if enough := [each for each in simpler if not best.improves_on(each) and each.cost < _AS_GOOD * best.cost]:
            steps.append(min(enough, key=lambda each: each.cost))
            continue
        moving = [best.model._replace(moving_start=True)] if can_move else []
        models = [x for x in (*moving, *_changed(best.model, wanted, _LARGER)) if x not in known]
        # Two parts at once are tried only if no single one helps, but for a start that is not at rest.
        for is_near in (True, False):
            tried = [x for x in models if (x.forms == best.model.forms or x.size <= best.model.size + 1) == is_near]
            rivals += _refitted(best, tried)
            if better := [each for each in rivals if each.improves_on(best)]:
                break
        if not better:
            break
        # Of those that serve about as well as the best, the smallest.
        top = min(better, key=lambda each: each.cost)
        steps.append(min((x for x in better if not top.improves_on(x)), key=lambda each: (each.model.size, each.cost)))
    for estimate in best.estimates:
        _require_explained(estimate, output)
    return Chosen(_readable(best.estimates), _why(steps, rivals, wanted))


def _require_explained(estimate: Estimate, output: str) -> None:
    """Beside a model in which the output only drifts by itself."""
    series = estimate.series
    # Its own poles could ring as the input does, so the start here only decays.
    rest = np.exp(-np.outer(series.time / series.time[-1], _DECAYS if estimate.model.moving_start else _DECAYS[:1]))
    gained = _surprise(series.y - rest @ solved(rest, series.y), rest) - _surprise(estimate.error, estimate.jacobian)
    if gained < _EXPLAINS + (estimate.driven + len(estimate.point)) * math.log(len(series.y)) / 2:
        raise InputError(
            f"{series.log.name}: the input explains nothing of {output} that noise or drift would not. Check that "
            f"{option('input')} and {option('output')} name the right columns, or repeat the test with larger moves."
        )


def _readable(estimates: list[Estimate]) -> list[Estimate]:
    """The same models, with each pair that is well damped in every log written as two lags."""
    model = estimates[0].model
    forms = list(model.forms)
    shapes = [dict(each.shapes) for each in estimates]
    for number, form in enumerate(model.forms):
        own = [each for each in shapes if number in each]
        dampings = np.array([np.sort(each[number][form.lags + 1 : -1 : 2]) for each in own])
        split = int(np.all(dampings > math.log(_TWO_LAGS), axis=0).sum())
        forms[number] = form._replace(lags=form.lags + 2 * split, pairs=form.pairs - split)
        for each in own:
            pairs = sorted(each[number][form.lags : -1].reshape(-1, 2).tolist(), key=lambda pair: -pair[1])
            poles = [Form(0, 1).roots(np.r_[pair, 0]).real for pair in pairs[:split]]
            lags = np.r_[each[number][: form.lags], -np.log(-np.ravel(poles))]
            each[number] = np.r_[np.sort(lags)[::-1], np.ravel(sorted(pairs[split:])), each[number][-1]]
    model = model._replace(forms=tuple(forms))
    return [Estimate(model, each.series, own) for each, own in zip(estimates, shapes, strict=True)]


def _why(steps: list[Candidate], rivals: list[Candidate], wanted: Wanted) -> str:
    text = "No simpler form was tried"
    if len(steps) > 1:
        text = f"The simplest form fits {steps[0].percent:.1f}%, and each part that was added explains more than noise"
    if larger := [each for each in rivals if each.model.size > steps[-1].model.size]:
        text += (
            f". The best of {counted(len(larger), 'larger form')} fits {max(each.percent for each in larger):.1f}%, "
            "which is within what the noise could give or too little to matter"
        )
    fixed = [name for name, value in wanted._asdict().items() if value is not None]
    return text + (f". You fixed the {' and the '.join(fixed)}." if fixed else ".")
