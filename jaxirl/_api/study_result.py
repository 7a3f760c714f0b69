"""The results of a study, and their statistics."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxirl._api.result import Result
from jaxirl._api.run import Run
from jaxirl._api.scenario import Scenario
from jaxirl._base.errors import InputError, require_count
from jaxirl._base.types import Axes, PathLike
from jaxirl._files.earlier import study_results
from jaxirl._files.results import dataset_bytes, read_dataset
from jaxirl._files.writing import write_csv
from jaxirl._reports import study_tables
from jaxirl._reports.figures import cells
from jaxirl._reports.figures.style import axes
from jaxirl._reports.study import StudyView
from jaxirl._scenario.specification import Code
from jaxirl._study import statistics
from jaxirl._study.replay import replayed
from jaxirl._study.single import stamped


class Study(Result):
    """Every run's parameters and metrics.

    Cells are numbered from 0, the last swept key varying fastest.

    Attributes:
        data: a dataset with a dimension for each swept key, and `run`.
    """

    def __init__(self, data: xr.Dataset, scenario: Scenario | None = None, stored: Path | None = None) -> None:
        self.data = data
        self._stored = stored
        self._results = study_results(data, scenario._specification.code if scenario else Code())
        self._view: StudyView = StudyView(self._results)

    @property
    def scenario(self) -> Scenario:
        """The scenario before any swept key is set."""
        return Scenario._of(self._results.definition.specification)

    def shares(self, confidence: float = 0.95) -> pd.DataFrame:
        """A pandas table of each cell's shares with exact intervals, and its median RMSE.

        The shares are `bounded`, `tracking`, `meets`, `undecided`, `not_unstable`, `unstable`, and `meets_NAME` for
        each requirement. They are of the `counted` runs, which leave out repeats and draws that are no physical plant.

        Args:
            confidence: of the intervals.
        """
        return study_tables.shares(self._results, confidence)

    def quantile(self, level: float, metric: str = "tracking_rmse") -> xr.DataArray:
        """A quantile for each cell, in which diverged runs count as infinite.

        Args:
            level: from 0 to 1.
            metric: a variable of `data`.
        """
        statistics.require_share("level", level)
        return self._results.over_valid_runs(lambda x: statistics.quantile(x, level), metric)

    def cvar(self, level: float = 0.95, metric: str = "tracking_rmse") -> xr.DataArray:
        """For each cell, the mean of the runs beyond a quantile.

        Args:
            level: 0.95 averages the worst 5%.
            metric: a variable of `data`.
        """
        return self._results.over_valid_runs(lambda x: statistics.cvar(x, level), metric)

    def failures(self) -> pd.DataFrame:
        """A pandas table of each cell's failures by cause, and the first and median time of divergence."""
        return study_tables.failures(self._results)

    def edge(self, level: float = 0.5, confidence: float = 0.95, **fixed: object) -> statistics.Edge | None:
        """Where the tracking share falls through a level as the swept key grows, or None if it does not.

        Args:
            level: the share.
            confidence: of the intervals that bracket the edge.
            fixed: a value for every swept key but one.
        """
        return self._results.edge(level, confidence, **fixed)

    def sensitivity(self, cell: int | None = None, metric: str | None = None) -> pd.Series:
        """A pandas series of the share of a metric's variance that each parameter explains alone, largest first.

        An index that these runs cannot tell from zero is zero; `attrs["resolution"]` is the least that they can.

        Args:
            cell: needed if there is a sweep.
            metric: a variable of `data`; by default failure, or the error if too few runs fail or pass.
        """
        ranking = self._results.ranking(cell, metric)
        series = pd.Series({each.name: each.share for each in ranking.drivers}, name=ranking.metric)
        series.attrs["resolution"] = ranking.resolution
        return series

    def worst(self, cell: int | None = None, metric: str = "tracking_rmse") -> int:
        """The run that is worst by a metric; of equals, the one with the largest error or the first to diverge.

        Args:
            cell: by default all are searched, and `replay` with the same metric finds the cell again.
            metric: a variable of `data`. Larger is worse, but false is worse than true, and an early failure too.
        """
        return self._results.worst(cell, metric)[1]

    def replay(self, run: int | None = None, cell: int | None = None, metric: str = "tracking_rmse") -> Run:
        """One run again in full, with its own plant, noise and start.

        Args:
            run: its index; by default the worst.
            cell: by default the one in which that run is worst.
            metric: what "worst" goes by, as in `worst`.
        """
        runs = self._results.definition.runs
        if run is not None and (not isinstance(run, int | np.integer) or not 0 <= run < runs):
            raise InputError(f"run must be a number from 0 to {runs - 1}, but is {run}.")
        specification, explained = replayed(self._results, *self._results.worst(cell, metric, run))
        return Run(
            stamped(explained, specification), Scenario._of(specification), explained.judged.trace.final.controller
        )

    def bands(self, cell: int | None = None, runs: int = 256) -> xr.Dataset:
        """Quantiles of the tracked outputs over time, for which runs are repeated.

        Args:
            cell: needed if there is a sweep.
            runs: how many of the first runs to repeat.
        """
        require_count(runs=runs)
        return self._results.bands(cell, runs).copy(deep=True)

    def to_pandas(self) -> pd.DataFrame:
        """A table with a row for each run of each cell: its metrics, its cause of failure, and its parameters."""
        return study_tables.runs(self._results, self.data)

    def to_csv(self, path: PathLike) -> None:
        """Write `to_pandas` as CSV.

        Args:
            path: the file.
        """
        write_csv(Path(path), self.to_pandas())

    def plot(self, against: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw shares against one swept key, a heat map of two, or with no sweep the distribution of the RMSE.

        Args:
            against: a swept key, to draw lines against it whatever else is swept.
            ax: where to draw; by default in a new figure.
        """
        return self._view.draw_shares(against, axes(ax))

    def plot_bands(self, cell: int | None = None, ax: Axes | None = None) -> Axes:
        """Draw `bands`.

        Args:
            cell: needed if there is a sweep.
            ax: where to draw; by default in a new figure.
        """
        return cells.bands(self.bands(cell), axes(ax))

    def plot_failures(self, cell: int | None = None, ax: Axes | None = None) -> Axes:
        """Draw runs over the two plant parameters that rank first in `sensitivity`.

        Args:
            cell: needed if there is a sweep.
            ax: where to draw; by default in a new figure.
        """
        return cells.failures(self._results.cell(cell), self._results.ranking(cell), axes(ax))

    def plot_sensitivity(self, cell: int | None = None, metric: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw `sensitivity`.

        Args:
            cell: needed if there is a sweep.
            metric: as in `sensitivity`.
            ax: where to draw; by default in a new figure.
        """
        return cells.sensitivity(self._results.ranking(cell, metric), axes(ax))

    def _files(self, folder: Path) -> dict[str, bytes]:
        path = folder / "study.nc"
        if not path.exists():
            return {"study.nc": dataset_bytes(self.data)}
        is_its_own = self._stored and path.samefile(self._stored)
        if not is_its_own and read_dataset(path).attrs["study"] != self.data.attrs["study"]:
            raise InputError(f"{folder} holds a different study. Nothing was changed. Choose another folder.")
        return {}
