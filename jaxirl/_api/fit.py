"""A plant from measured logs."""

import math
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from jaxirl._api.result import Result
from jaxirl._api.scenario import Scenario
from jaxirl._assembly.schema import SCHEMA
from jaxirl._base.errors import InputError
from jaxirl._base.types import Axes, PathLike
from jaxirl._base.wording import option
from jaxirl._files.fitted_scenario import scenario_text
from jaxirl._files.logs import Reading, read_log
from jaxirl._fit.choosing import Wanted
from jaxirl._fit.fitting import Fitted, fit_logs
from jaxirl._reports.figures.style import axes
from jaxirl._reports.fit import FitView

LogSource: TypeAlias = PathLike | pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike
Columns: TypeAlias = str | int | Sequence[str | int]


class Fit(Result):
    """An uncertain plant, fitted to logs.

    Attributes:
        scenario: that plant with its uncertainty and noise, which `save` writes as `scenario.toml`.
        parameters: the nominal value of each of its numbers.
        intervals: the 95% interval of each.
        warnings: the reasons to doubt it.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._view: FitView = FitView(fitted)
        self._text = scenario_text(fitted, [*self._view.warnings(), self._view.notes()[0]])
        self.scenario = Scenario(tomllib.loads(self._text))
        self.parameters = {fitted.key(number): number.value for number in fitted.plant.numbers}
        self.intervals = {fitted.key(number): number.interval for number in fitted.plant.numbers}
        self.warnings = fitted.warnings

    def plot(self, log: int = 0, ax: Axes | None = None) -> Axes:
        """Draw the model and its band over the data.

        Args:
            log: its number, from 0.
            ax: where to draw; by default in a new figure.
        """
        if log not in range(count := len(self._view.fitted.logs)):
            raise InputError(f"log must be a number from 0 to {count - 1}, but is {log!r}.")
        return self._view.draw(log, axes(ax))

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {"scenario.toml": self._text.encode()}


def fit(
    *logs: LogSource,
    inputs: Columns,
    outputs: Columns,
    dt: float | None = None,
    before: ArrayLike | None = None,
    poles: int | None = None,
    zeros: int | None = None,
    integrator: bool | None = None,
    validate: Sequence[LogSource] = (),
    time: str | int | None = None,
    time_unit: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    sheet: str | int | None = None,
) -> Fit:
    """Fit a transfer function with dead time, and its uncertainty, to logs of open-loop tests.

    Args:
        logs: table files, data frames, dicts of columns, or arrays with a row for each sample.
        inputs, outputs: their columns, by name or by number from 0.
        dt: the time between two rows, in place of a time column.
        before: each input's value before the log, if its step came before the first row.
        poles, zeros, integrator: fix these of the form; by default the simplest that the data support is chosen.
        validate: further logs, which are only predicted.
        time, time_unit, decimal, date_order, sheet: how to read a table, where it leaves that open.

    Example:
        >>> import numpy as np
        >>> t = np.arange(200.0)
        >>> y = 2 * (1 - np.exp(-(t - 25).clip(0) / 20)) + np.random.default_rng(0).normal(0, 0.01, 200)
        >>> found = jaxirl.fit({"time": t, "u": t >= 20, "y": y}, inputs=["u"], outputs=["y"])
        >>> {name: round(value) for name, value in found.parameters.items()}
        {'gain': 2, 'tau': 20, 'delay': 5}
    """
    columns = [[each] if isinstance(each, str | int) else list(each) for each in (inputs, outputs)]
    if not logs or not all(columns):
        raise InputError(f"A fit needs at least one log, one {option('input')} and one {option('output')}.")
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"{option('dt')} must be a time greater than 0, but is {dt!r}.")
    table = {"time_column": time, "time_unit": time_unit, "decimal": decimal, "date_order": date_order, "sheet": sheet}
    reading = Reading(columns[0], columns[1], dt, before, SCHEMA.validated({"plant": {}, "reference": table}).reference)
    further = [validate] if isinstance(validate, str | os.PathLike | pd.DataFrame | Mapping) else validate
    read = [read_log(source, number, reading) for number, source in enumerate([*logs, *further])]
    names = read[0][1]
    read_logs = [log for log, _ in read]
    split = len(columns[0])
    return Fit(
        fit_logs(
            read_logs[: len(logs)],
            read_logs[len(logs) :],
            names[:split],
            names[split:],
            Wanted(poles, zeros, integrator),
        )
    )
