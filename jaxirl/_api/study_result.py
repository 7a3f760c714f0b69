"""The results of a study, and their statistics."""

import functools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxirl._api.result import PathLike, Reported, require_count
from jaxirl._api.run import Run, run_simulation
from jaxirl._api.scenario import Scenario
from jaxirl._api.study_pages import study_page
from jaxirl._api.summaries import describe_study
from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._base.wording import option, setting
from jaxirl._files import results
from jaxirl._files.writing import write_csv
from jaxirl._loop.demands import REQUIREMENTS
from jaxirl._plots.page import Draw, Page
from jaxirl._scenario.labels import Label, Labels
from jaxirl._scenario.specification import Code
from jaxirl._study import remarks, sensitivity, statistics
from jaxirl._study.bands import run_with_bands
from jaxirl._study.cell import Cell, make_cell
from jaxirl._study.definition import Definition
from jaxirl._study.grid import Batch
from jaxirl._verdict.judgement import CAUSES
from jaxirl._verdict.metrics import OF_OUTPUT
from jaxirl._verdict.stability import WHY_UNDECIDED, is_stable, is_unstable


class Study(Reported):
    """Every run's parameters and metrics. Cells are numbered from 0, the last swept key varying fastest.

    Attributes:
        data: a dataset with a dimension for each swept key, and `run`.
    """

    def __init__(self, data: xr.Dataset, scenario: Scenario | None = None, stored: Path | None = None) -> None:
        self.data, self._stored = data, stored
        record = json.loads(data.attrs["study"])
        code = scenario._specification.code if scenario else Code()
        self._definition = Definition.from_record(record, code, results.rules_of(data.attrs))
        self._keys, self._labels = list(self._definition.sweep), Labels.stored(data.attrs)
        self._dimensions = [str(name) for name in data.tracks.dims[:-1]]
        self._counted = statistics.evidence(data).values.reshape(self._definition.size, self._definition.runs)
        self._last_bands: dict[tuple[int, int], xr.Dataset] = {}

    @property
    def scenario(self) -> Scenario:
        """The scenario before any swept key is set."""
        return Scenario._of(self._definition.specification)

    def _by_cell(self, name: str) -> np.ndarray:
        return self.data[name].values.reshape(self._definition.size, self._definition.runs)

    def _number(self, cell: int | None) -> int:
        size = self._definition.size
        if cell is None and size == 1:
            return 0
        if not isinstance(cell, int | np.integer) or not 0 <= cell < size:
            raise InputError(
                f"cell must be a number from 0 to {size - 1}, as in the study's table ({option('cell')}), but "
                f"is {cell}."
            )
        return int(cell)

    def _cell(self, cell: int | None) -> xr.Dataset:
        place = np.unravel_index(self._number(cell), self._definition.shape)
        return self.data.assign(repeats=~statistics.differing(self.data)).isel(
            dict(zip(self._dimensions, place, strict=True))
        )

    def _metric(self, name: str) -> xr.DataArray:
        if name not in self.data or name == "parameters":
            raise InputError(f"This study has no metric {name!r}. It has {', '.join(map(str, self.data.data_vars))}.")
        return self.data[name]

    def _frame(self, columns: dict[str, Any]) -> Any:
        import pandas as pd

        swept = {key: [settings[key] for settings in self._definition.settings] for key in self._keys}
        return pd.DataFrame(swept | columns).rename_axis("cell")

    def _flags(self) -> dict[str, np.ndarray]:
        flags = {"bounded": self._by_cell("bounded"), "tracking": self._by_cell("tracks")}
        flags["meets"] = self._by_cell("meets" if "meets" in self.data else "tracks")
        flags["undecided"] = self._by_cell("undecided") if "undecided" in self.data else ~flags["meets"] & False
        if (stability := self._stability) is not None:
            flags |= {"not_unstable": is_stable(stability), "unstable": is_unstable(stability)}
        return flags | {f"meets_{name}": self._by_cell(f"meets_{name}") for name in self._requirements}

    @property
    def _stability(self) -> np.ndarray | None:
        found = statistics.stability(self.data)
        return None if found is None else found.reshape(self._counted.shape)

    def _per_cell(self, statistic: Callable[[np.ndarray], np.ndarray], metric: str) -> xr.DataArray:
        values = self._metric(metric)
        found = statistics.over_evidence(statistic, values.values, self._counted.reshape(values.shape))
        return values.isel(run=0, drop=True).copy(data=found)

    @property
    def _requirements(self) -> list[str]:
        return [name for name in REQUIREMENTS if f"meets_{name}" in self.data]

    def shares(self, confidence: float = 0.95) -> Any:
        """A pandas table of each cell's shares with exact intervals, and its median RMSE.

        The shares are `bounded`, `tracking`, `meets`, `undecided`, `not_unstable`, `unstable`, and `meets_NAME` for
        each requirement. They are of the `counted` runs, which leave out repeats and draws that are no physical plant.

        Args:
            confidence: of the intervals.
        """
        columns: dict[str, Any] = {}
        for name, flags in self._flags().items():
            share, low, high = statistics.share_with_interval(flags, self._counted, confidence)
            columns |= {name: share, f"{name}_low": low, f"{name}_high": high}
        columns["median_rmse"] = statistics.median(self._by_cell("tracking_rmse"), self._counted)
        return self._frame(columns | {"counted": self._counted.sum(axis=1)})

    def quantile(self, level: float, metric: str = "tracking_rmse") -> xr.DataArray:
        """A quantile for each cell. Diverged runs count as infinite.

        Args:
            level: from 0 to 1.
            metric: a variable of `data`.
        """
        statistics.require_share("level", level)
        return self._per_cell(lambda x: statistics.quantile(x, level), metric)

    def cvar(self, level: float = 0.95, metric: str = "tracking_rmse") -> xr.DataArray:
        """For each cell, the mean of the runs beyond a quantile.

        Args:
            level: 0.95 averages the worst 5%.
            metric: a variable of `data`.
        """
        return self._per_cell(lambda x: statistics.cvar(x, level), metric)

    def failures(self) -> Any:
        """A pandas table of each cell's failures by cause, and the first and median time of divergence."""
        causes = np.where(
            statistics.differing(self.data).values.reshape(self._counted.shape), self._by_cell("cause"), 0
        )
        times = np.where(self._counted, self._by_cell("failure_time"), np.nan)
        columns: dict[str, Any] = {cause: (causes == code).sum(axis=1) for code, cause in enumerate(CAUSES) if code}
        with warnings.catch_warnings(action="ignore"):  # A cell in which no run diverges has no such time.
            columns |= {"first divergence (s)": np.nanmin(times, 1), "median divergence (s)": np.nanmedian(times, 1)}
        return self._frame(columns)

    def edge(self, level: float = 0.5, confidence: float = 0.95, **fixed: Any) -> statistics.Edge | None:
        """Where the tracking share falls through a level as the swept key grows, or None if it does not.

        Args:
            level: the share.
            confidence: of the intervals that bracket the edge.
            fixed: a value for every swept key but one.
        """
        both = xr.Dataset({"tracks": self.data.tracks, "counted": statistics.evidence(self.data)})
        dimensions = dict(zip(self._keys, self._dimensions, strict=True))
        both = (
            both.sel({dimensions[key]: x for key, x in fixed.items()})
            if set(fixed) <= set(self._keys)
            else both.isel(run=0)
        )
        tracks = both.tracks & both.counted
        if tracks.ndim != 2 or "run" not in tracks.dims or tracks[tracks.dims[0]].dtype.kind not in "iuf":
            raise InputError(f"An edge needs exactly one numeric swept key left free. This study sweeps {self._keys}.")
        values = tracks[tracks.dims[0]].values
        return statistics.locate_edge(
            values, tracks.values.sum(axis=1), both.counted.values.sum(axis=1), level, confidence
        )

    def _sensitivities(self, numbers: np.ndarray, metric: str | None = None) -> list[dict[str, Any]]:
        """For each of some cells, the metric that is explained and its ranked indices."""
        if "parameters" not in self.data:
            return [{"sensitivity": []} for _ in numbers]
        explained = ("tracking_rmse", "overall_rmse") if metric is None else (str(self._metric(metric).name),)
        outcomes = {name: self._by_cell(name)[numbers] for name in explained}
        meets = self._flags()["meets"][numbers]
        table, names = self.data.parameters, [f"plant.{name}" for name in self.data.parameter.values]
        titles = [{"title": self._labels.spelt(name)} if self._labels.given else {} for name in names]
        places = dict(zip(self._dimensions, np.unravel_index(numbers, self._definition.shape or (1,)), strict=False))
        draws = np.ravel_multi_index([0 * numbers, *(places[key] for key in table.dims[:-2])], (1, *table.shape[:-2]))
        random = json.loads(self.data.attrs.get("random", "null")) or [True] * self._definition.size
        # Cells that have the same plants and count the same runs are taken together.
        groups: dict[tuple[int, bool, bytes], list[int]] = {}
        for row, number in enumerate(numbers):
            groups.setdefault((draws[row], random[number], self._counted[number].tobytes()), []).append(row)
        found: dict[int, dict[str, Any]] = {row: {"sensitivity": []} for row in range(len(numbers))}
        for (draw, is_random, _), rows in groups.items():
            kept = self._counted[numbers[rows[0]]]
            if not kept.any():
                continue
            own = {name: values[rows][:, kept] for name, values in outcomes.items()}
            if metric is None:
                metrics, values = sensitivity.what_to_explain(own | {"meets": meets[rows][:, kept]})
            else:
                metrics, values = np.full(len(rows), metric), own[metric]
            parameters = table.values.reshape(-1, *table.shape[-2:])[draw, kept]
            indices = sensitivity.first_order(parameters, values, determined=not is_random)
            for row, name, index, order in zip(
                rows, metrics, indices.index.tolist(), indices.order.tolist(), strict=True
            ):
                ranked = [{"name": names[i], "index": index[i], **titles[i]} for i in order]
                found[int(row)] = {
                    "sensitivity": ranked,
                    "sensitivity_of": str(name),
                    "sensitivity_resolution": indices.resolution,
                }
        return [found[row] for row in range(len(numbers))]

    def sensitivity(self, cell: int | None = None, metric: str | None = None) -> Any:
        """A pandas series of the share of a metric's variance that each parameter explains alone, largest first.

        An index that these runs cannot tell from zero is zero; `attrs["resolution"]` is the least that they can.

        Args:
            cell: needed if there is a sweep.
            metric: a variable of `data`; by default failure, or the error if too few runs fail or pass.
        """
        import pandas as pd

        (found,) = self._sensitivities(np.array([self._number(cell)]), metric)
        if not found["sensitivity"]:
            raise InputError("No plant parameter varies in this study. Give it a spread.")
        series = pd.Series({each["name"]: each["index"] for each in found["sensitivity"]}, name=found["sensitivity_of"])
        series.attrs["resolution"] = found["sensitivity_resolution"]
        return series

    def plot_sensitivity(self, cell: int | None = None, metric: str | None = None, ax: Any = None) -> Any:
        """Draw `sensitivity`.

        Args:
            cell: needed if there is a sweep.
            metric: as in `sensitivity`.
            ax: where to draw; by default in a new figure.
        """
        from jaxirl._plots import study, style

        return study.sensitivity(self.sensitivity(cell, metric).rename(index=self._labels.spelt), style.axes(ax))

    def _worst(self, cell: int | None, metric: str, run: int | None = None) -> tuple[int, int]:
        """(cell, run), chosen among all cells or all runs where that is not given."""
        if self._metric(metric).dtype.kind == "b":
            badness = ~self._by_cell(metric) * 1.0
        else:
            badness = np.nan_to_num(self._by_cell(metric), nan=-np.inf, posinf=np.inf)
            badness = np.where(np.isfinite(badness), -badness, badness) if metric == "failure_time" else badness
        cells, runs = np.indices(badness.shape)
        open_to = np.ones(badness.shape, bool) if cell is None else cells == self._number(cell)
        open_to &= True if run is None else runs == run
        keys = (self._by_cell("failure_time"), -self._by_cell("tracking_rmse"), -badness, ~self._counted)
        first = np.lexsort([key[open_to] for key in keys])[0]
        return int(cells[open_to][first]), int(runs[open_to][first])

    def worst(self, cell: int | None = None, metric: str = "tracking_rmse") -> int:
        """The run that is worst by a metric; of equals, the one with the largest error or the first to diverge.

        Args:
            cell: by default all are searched, and `replay` with the same metric finds the cell again.
            metric: a variable of `data`. Larger is worse, but false is worse than true, and an early failure too.
        """
        return self._worst(cell, metric)[1]

    def _rebuilt(self, cell: int | None) -> tuple[Scenario, Cell]:
        specification = self._definition.cell_specification(self._number(cell))
        return Scenario._of(specification), make_cell(specification, self._definition.runs)

    def replay(self, run: int | None = None, cell: int | None = None, metric: str = "tracking_rmse") -> Run:
        """One run again in full, with its own plant, noise and start.

        Args:
            run: its index; by default the worst.
            cell: by default the one in which that run is worst.
            metric: what "worst" goes by, as in `worst`.
        """
        if run is not None and (not isinstance(run, int | np.integer) or not 0 <= run < self._definition.runs):
            raise InputError(f"run must be a number from 0 to {self._definition.runs - 1}, but is {run}.")
        cell, run = self._worst(cell, metric, run)
        (scenario, rebuilt), stored = self._rebuilt(cell), self._cell(cell).isel(run=run)
        simulation = rebuilt.of_run(int(run))

        def doubts(report: dict[str, Any]) -> list[str]:
            before, floor = float(stored.tracking_rmse), 1e4 * np.finfo(simulation.threshold.dtype).eps
            if np.isclose(report["tracking_rmse"], before, max(1e-6, floor), floor * report["reference_rms"]):
                return []
            return [
                f"The study stored a tracking RMSE of {before:.6g} for this run. It amplifies rounding, which differs "
                "between a batch and a single run, or the study was made with other code."
            ]

        return run_simulation(
            scenario, simulation, int(run), doubts, {"cell": cell, "settings": self._definition.settings[cell]}
        )

    def bands(self, cell: int | None = None, runs: int = 256) -> xr.Dataset:
        """Quantiles of the tracked outputs over time. A study keeps no trajectories, so runs are repeated.

        Args:
            cell: needed if there is a sweep.
            runs: how many of the first runs to repeat.
        """
        require_count(runs=runs)
        key = self._number(cell), min(runs, self._definition.runs)
        if key not in self._last_bands:
            rebuilt = self._rebuilt(cell)[1]
            self._last_bands = {
                key: run_with_bands(Batch.of(rebuilt.simulation, *rebuilt.runs(0, key[1])), self._labels)[1]
            }
        return self._last_bands[key].copy(deep=True)

    def to_pandas(self) -> Any:
        """A table with a row for each run of each cell: its metrics, its cause of failure, and its parameters."""
        data = self.data.drop_dims("parameter", errors="ignore")
        if "parameters" in self.data:
            drawn = self.data.parameters.to_dataset("parameter")
            data = data.assign({f"plant.{name}": values for name, values in drawn.items()})
        frame = data.to_dataframe([*self._dimensions, "run"])
        # Columns keep their released names, and each named output has one more with its name and unit.
        own = [name for name in frame.columns if name.startswith(OF_OUTPUT)] or ["tracking_rmse"]
        for name, output in zip(own, self._tracked(), strict=False):
            frame[f"tracking_rmse of {output}"] = frame[name]
        return frame.assign(cause=np.array(CAUSES)[frame["cause"]])

    def to_csv(self, path: PathLike) -> None:
        """Write `to_pandas` as CSV.

        Args:
            path: the file.
        """
        write_csv(Path(path), self.to_pandas())

    def plot(self, against: str | None = None, ax: Any = None) -> Any:
        """Shares against one swept key, a heat map of two, or with no sweep the distribution of the RMSE.

        Args:
            against: a swept key, to draw lines against it whatever else is swept.
            ax: where to draw; by default in a new figure.
        """
        from jaxirl._plots import study, style

        if against is not None and against not in self._keys:
            raise InputError(f"against must be a swept key ({', '.join(self._keys)}), but is {against!r}.")
        if against or len(self._keys) == 1:
            return study.shares(
                self.data, self._dimensions[self._keys.index(against) if against else 0], style.axes(ax)
            )
        if self._keys:
            return study.heat_map(self.data, (self._dimensions[0], self._dimensions[1]), style.axes(ax))
        return study.distribution(self.data, style.axes(ax))

    def plot_bands(self, cell: int | None = None, ax: Any = None) -> Any:
        """Draw `bands`.

        Args:
            cell: needed if there is a sweep.
            ax: where to draw; by default in a new figure.
        """
        from jaxirl._plots import study, style

        return study.bands(self.bands(cell), style.axes(ax))

    def plot_failures(self, cell: int | None = None, ax: Any = None) -> Any:
        """Draw runs over the two plant parameters that rank first in `sensitivity`.

        Args:
            cell: needed if there is a sweep.
            ax: where to draw; by default in a new figure.
        """
        from jaxirl._plots import study, style

        names = [name.removeprefix("plant.") for name in self.sensitivity(cell).index[:2]]
        return study.failures(self._cell(cell), names, style.axes(ax))

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        figures: dict[str, Callable[[Any], Any]] = {"shares": functools.partial(self.plot, None)}
        if self._definition.size == 1:
            figures["bands"] = functools.partial(self.plot_bands, 0)
            if "parameters" in self.data:
                figures["failures"] = functools.partial(self.plot_failures, 0)
                figures["sensitivity"] = functools.partial(self.plot_sensitivity, 0, None)
        return figures

    def _files(self, folder: Path) -> dict[str, bytes]:
        path = folder / "study.nc"
        if not path.exists():
            return {"study.nc": results.dataset_bytes(self.data)}
        if (
            not (self._stored and path.samefile(self._stored))
            and results.read_dataset(path).attrs["study"] != self.data.attrs["study"]
        ):
            raise InputError(f"{folder} holds a different study. Nothing was changed. Choose another folder.")
        return {}

    def _report(self) -> dict[str, Any]:
        cells = []
        for settings, row, failed in zip(
            self._definition.settings, self.shares().to_dict("records"), self.failures().to_dict("records"), strict=True
        ):
            names = [
                name
                for name in ("bounded", "tracking", "meets", "undecided", "not_unstable", "unstable")
                if name in row
            ]
            intervals = {
                name[:-4]: [low, row[f"{name[:-4]}_high"]] for name, low in row.items() if name.endswith("_low")
            }
            cell = {"settings": settings} | {name: row[name] for name in (*names, "median_rmse", "counted")}
            cell |= {f"{name}_interval": intervals[name] for name in names}
            cell["requirements"] = {name: row[f"meets_{name}"] for name in self._requirements}
            cell["requirement_intervals"] = {name: intervals[f"meets_{name}"] for name in self._requirements}
            cells.append(cell | {"failures": {cause: failed[cause] for cause in CAUSES[1:]}})
        for cell, found in zip(cells, self._sensitivities(np.arange(len(cells))), strict=True):
            cell |= found
        notes = json.loads(self.data.attrs["notes"])
        if self._definition.pooled:
            notes.append(remarks.EARLIER_VERDICTS[1])
        notes += self._doubts(cells)
        if any(cell["failures"]["solver failed"] for cell in cells):
            stiff = setting("solver", '"kvaerno5"')
            notes.append(
                f"The ODE solver failed in some runs, which says nothing of the loop. For a stiff plant use {stiff}."
            )
        edge = self._sole_edge()
        return {
            "runs": self._definition.runs,
            "cells": cells,
            "edge": edge and vars(edge),
            "notes": notes,
            "choices": json.loads(self.data.attrs.get("choices", "{}")),
            "tracked": self._tracked(),
            "uncertainty": json.loads(self.data.attrs.get("uncertainty", '""')),
        }

    def _doubts(self, cells: list[dict[str, Any]]) -> list[str]:
        """Why some runs were left out, or are not decided."""
        notes = []
        if invalid := sum(cell["failures"]["invalid plant"] for cell in cells):
            notes.append(
                f"{counted(invalid, 'draw')} gave no physical plant: a negative lag, mass or dead time, or an infinite "
                "entry. They are left out of every share. A log-uniform distribution or `between` avoids them."
            )
        if (stability := self._stability) is not None:
            for kind, why in WHY_UNDECIDED.items():
                if count := int(np.sum(self._counted & (stability == kind))):
                    notes.append(f"Stability is not decided in {counted(count, 'run')}: {why}.")
        for name in ("overshoot", "settling_time"):
            if f"undecided_{name}" in self.data and (
                count := int(np.sum(self._counted & self._by_cell(f"undecided_{name}")))
            ):
                notes.append(
                    f"The requirement {name} is not decided in {counted(count, 'run')}. Replay one to see why."
                )
        return notes

    def _tracked(self) -> list[str]:
        """The names and units of the tracked outputs, if they have any."""
        each = [x.attrs for name, x in self.data.items() if str(name).startswith(OF_OUTPUT)] or [
            self.data.tracking_rmse.attrs
        ]
        return [str(Label(x["signals"], x.get("units", ""))) for x in each if "outputs" in self._labels.given]

    def _page(self, figures: dict[str, Draw]) -> Page:
        return study_page(self, figures)

    def _sole_edge(self) -> statistics.Edge | None:
        return self.edge() if len(self._keys) == 1 and self.data[self._dimensions[0]].dtype.kind in "iuf" else None

    def _summary(self) -> str:
        return describe_study(self._report())
