"""The report of a fit."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxirl._base.text import counted
from jaxirl._base.types import Axes, Plain
from jaxirl._fit.fitting import FITTED_SHARE, Fitted, Prediction
from jaxirl._reports import sections
from jaxirl._reports.choices import noted
from jaxirl._reports.figures.style import colour, finish, literal, stacked
from jaxirl._reports.page import Figures, Page, Section, Table
from jaxirl._reports.view import View

_ONE_LOG = (
    "One log shows only how well this test pins the numbers down. It cannot show how the plant changes from day to "
    "day or with its operating point, which is often far more. Fit several tests together, or widen the uncertainty."
)
_ELSEWHERE = "For models that are nonlinear, of higher order or from closed-loop data, use an identification toolbox."
_MOST_DRAWN = 8


@dataclasses.dataclass
class FitView(View):
    fitted: Fitted

    def _by_path(self, of: Callable[[tuple[int, int]], object]) -> object:
        """One value for a single path, and otherwise a row for each output."""
        rows = [[of((i, j)) for j in range(len(self.fitted.inputs))] for i in range(len(self.fitted.outputs))]
        return rows[0][0] if len(rows) == len(rows[0]) == 1 else rows

    def _poles(self, path: tuple[int, int]) -> list[list[float]]:
        form = self.fitted.plant.forms[path[0]][path[1]]
        poles = np.append(form.roots(self.fitted.plant.parts(path)[1]), [0] if form.integrator else [])
        return [[pole.real, pole.imag] for pole in sorted(poles.tolist(), key=abs)]

    def _percents(self) -> dict[str, np.ndarray]:
        """By log and then by output."""
        fitted = self.fitted

        def of(predictions: Sequence[Sequence[Prediction | None]]) -> np.ndarray:
            return np.array([[x.percent if x else np.nan for x in each] for each in predictions]).T

        fits = np.array([[x.series.percent(x.error) for x in each] for each in fitted.estimates]).T
        return {"fit": fits, "validation": of(fitted.validations), "checks": of(fitted.checks)}

    def facts(self) -> Plain:
        fitted = self.fitted
        plant = fitted.plant
        keys = {"gain": "gain", "dead_time": "delay"}
        intervals = {fitted.key(number): number.interval for number in plant.numbers}
        intervals |= {key: self._by_path(lambda at, x=x: plant.of_path(at)[x].interval) for key, x in keys.items()}  # type: ignore[misc]
        percents = self._percents()
        return {
            **{key: self._by_path(lambda at, x=x: plant.of_path(at)[x].value) for key, x in keys.items()},  # type: ignore[misc]
            "poles": self._by_path(self._poles),
            "form": self._by_path(lambda at: str(plant.forms[at[0]][at[1]])),
            "parameters": {fitted.key(number): number.value for number in plant.numbers},
            "intervals": intervals,
            **{name: each.min(axis=1) for name, each in percents.items()},
            **{f"{name}_by_output": each for name, each in percents.items()},
            **{name: getattr(fitted, name) for name in ("inputs", "outputs", "sensor_noise", "crossover", "warnings")},
            "why": fitted.reasons,
            "notes": self.notes(),
        }

    def notes(self) -> list[str]:
        logs = self.fitted.logs
        scope = _ONE_LOG
        if len(logs) > 1:
            scope = (
                f"The intervals are for the next test, from the scatter of these {len(logs)}. More logs narrow them."
            )
        return [scope, self.fitted.origin, *(note for log in logs for note in log.notes), _ELSEWHERE]

    def _verdict(self) -> str:
        percents = self._percents()
        text = f"The model fits {percents['fit'].min():.1f}%"
        held_out = np.r_[percents["validation"].ravel(), percents["checks"].ravel()]
        if np.isfinite(held_out).any():
            text += f", and predicts {np.nanmin(held_out):.1f}% of data that it was not fitted to"
        text += ", at worst." if percents["fit"].size > 1 else "."
        return text + (
            f" It comes with {counted(len(self.fitted.warnings), 'warning')}." if self.fitted.warnings else ""
        )

    def _forms(self) -> Iterator[str]:
        fitted = self.fitted
        for output, forms, estimates, why in zip(
            fitted.outputs, fitted.plant.forms, fitted.estimates, fitted.reasons, strict=True
        ):
            paths = " ".join(f"From {u} to {output}: {form}." for u, form in zip(fitted.inputs, forms, strict=True))
            start = "The start was not at rest." if estimates[0].model.moving_start else "It starts at rest."
            yield f"{paths} {start} {why}"

    def _tables(self) -> list[Table]:
        fitted = self.fitted
        numbers = [
            [fitted.key(x), f"{x.value:.5g}", "{:.4g} to {:.4g}".format(*x.interval)] for x in fitted.plant.numbers
        ]
        rows = []
        for output, estimates, validations, checks in zip(
            fitted.outputs, fitted.estimates, fitted.validations, fitted.checks, strict=True
        ):
            for own, validated in zip(estimates, validations, strict=True):
                how = (
                    f"its last {1 - FITTED_SHARE:.0%}, from the rest"
                    if validated and validated.first
                    else "from the other logs"
                )
                tried = f"{validated.percent:.1f}%, {how}" if validated else "none: an input moves only late"
                rows.append([own.series.log.name, output, f"{own.series.percent(own.error):.1f}%", tried])
            rows += [[each.series.log.name, output, "not fitted", f"{each.percent:.1f}%"] for each in checks]
        return [
            Table(["parameter", "value", "95% interval"], numbers),
            Table(["log", "output", "fit", "validation"], rows),
        ]

    def warnings(self) -> list[str]:
        return [f"Warning: {text}" for text in self.fitted.warnings]

    def summary(self) -> str:
        tables = "\n" + "\n\n".join(map(str, self._tables())) + "\n"
        return "\n".join([self._verdict(), *self._forms(), tables, *self.warnings(), *noted(self.notes())])

    def draw(self, log: int, ax: Axes) -> Axes:
        fitted = self.fitted
        measured = fitted.logs[log]
        *panels, last = stacked(ax, len(fitted.outputs) + 1)
        for output, panel in enumerate(panels):
            estimate = fitted.estimates[output][log]
            time = estimate.series.time
            panel.plot(
                time, estimate.series.y, color="0.45", linewidth=0.8, marker=".", markersize=2.5, label="measured"
            )
            panel.plot(time, estimate.series.y - estimate.error, color=colour(0), linewidth=1.3, label="fit")
            if validations := fitted.validations[output][log]:
                panel.plot(
                    time[validations.first :],
                    validations.y[validations.first :],
                    "--",
                    color=colour(1),
                    label="validation",
                )
            reach = np.ptp(estimate.series.y)
            band = fitted.band(output, log).clip(estimate.series.y.min() - reach, estimate.series.y.max() + reach)
            panel.fill_between(time, *band, color=colour(0), alpha=0.2, linewidth=0, label="95% of the\ndrawn plants")
            finish(panel, "", literal(fitted.outputs[output]), None if output else literal(measured.name), not output)
        for number, name in enumerate(fitted.inputs):
            levels = np.r_[measured.before[number], measured.inputs[:, number]]
            last.step(np.r_[0, measured.time], levels, where="post", color=colour(2 + number), label=literal(name))
        finish(last, "time (s)", "input")
        return ax

    def figures(self) -> Figures:
        return {f"fit-{log}": functools.partial(self.draw, log) for log in range(len(self.fitted.logs))[:_MOST_DRAWN]}

    def page(self, figures: Figures) -> Page:
        drawn = {
            f"Log {i}, {log.name}.": draw
            for i, (log, draw) in enumerate(zip(self.fitted.logs, figures.values(), strict=False))
        }
        shown = [
            Section("The model", [*self.warnings(), *self._forms()], self._tables()),
            Section("The model over the data", figures=drawn),
            *sections.notes(self.notes()),
        ]
        return Page("A plant from measured logs", self._verdict(), not self.fitted.warnings, shown)
