"""The statistics of a study's runs."""

import collections
import functools
import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._base.types import Plain
from jaxirl._base.wording import option, setting
from jaxirl._plants.disturbances import PREFIX
from jaxirl._requirements.protocol import SignalRequirement
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario.labels import Label, Labels
from jaxirl._scenario.specification import Specification
from jaxirl._study import execution, sensitivity, statistics
from jaxirl._study.bands import run_with_bands
from jaxirl._study.cell import Cell, make_cell
from jaxirl._study.dataset import Collector
from jaxirl._study.definition import Definition
from jaxirl._study.grid import Batch
from jaxirl._study.statistics import Edge
from jaxirl._verdict.cause import Cause, is_physical
from jaxirl._verdict.metrics import OF_OUTPUT
from jaxirl._verdict.stability import WHY_UNDECIDED, is_stable, is_unstable

# The shares that every cell has, in the order in which they are shown.
_SHARES = ("bounded", "tracking", "meets", "undecided", "not_unstable", "unstable")


def parameter_key(name: str) -> str:
    return name if name.startswith(PREFIX) else f"plant.{name}"


class Proportion(NamedTuple):
    """Of a cell's runs, with its exact interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ({self.low:.3f}–{self.high:.3f})"


class Driver(NamedTuple):
    """A parameter, by number and with the signals' names, and the share of a variance that it explains."""

    name: str
    title: str
    share: float


class Ranking(NamedTuple):
    """What drives a metric, largest first. `resolution` is the least share that the runs can tell from chance."""

    drivers: Sequence[Driver] = ()
    metric: str = ""
    resolution: float = 0.0


class CellRecord(NamedTuple):
    settings: Plain
    shares: dict[str, Proportion]
    requirements: dict[str, Proportion]
    median_rmse: float
    counted: int
    failures: dict[Cause, int]
    ranking: Ranking


class Results:
    """Cells are numbered from 0, the last swept key varying fastest.

    Attributes:
        data: the metrics of every run, and `counted`, which says whether it is valid: no repeat, and physical.
    """

    def __init__(self, data: xr.Dataset, definition: Definition) -> None:
        if "repeats" not in data:
            data = data.assign(repeats=xr.zeros_like(data.tracks))
        self.data = data.assign(counted=~data.repeats & is_physical(data.cause))
        self.definition = definition
        self.labels = Labels.stored(data.attrs)
        self.dimensions = [str(name) for name in data.tracks.dims[:-1]]
        self.counted = self.by_cell("counted")
        self.requirements = [name for name in REQUIREMENTS if f"meets_{name}" in data]
        self._last_bands: dict[tuple[int, int], xr.Dataset] = {}

    @classmethod
    def computed(cls, definition: Definition) -> Self:
        """Of a small study that is kept in memory alone."""
        collector = Collector(definition)
        for chunk, metrics in execution.locally(definition, definition.chunks(definition.chunk_runs())):
            collector.add(chunk, metrics)
        return cls(collector.dataset(definition.record()), definition)

    def stored(self, attribute: str) -> Any:
        return json.loads(self.data.attrs[attribute])

    def metric(self, name: str) -> xr.DataArray:
        if name not in self.data or name == "parameters":
            raise InputError(f"This study has no metric {name!r}. It has {', '.join(map(str, self.data.data_vars))}.")
        return self.data[name]

    def by_cell(self, metric: str) -> np.ndarray:
        return self.metric(metric).values.reshape(self.definition.size, self.definition.runs)

    def number(self, cell: int | None) -> int:
        size = self.definition.size
        if cell is None and size == 1:
            return 0
        if not isinstance(cell, int | np.integer) or not 0 <= cell < size:
            raise InputError(
                f"cell must be a number from 0 to {size - 1}, as in the study's table ({option('cell')}), but "
                f"is {cell}."
            )
        return int(cell)

    def cell(self, cell: int | None) -> xr.Dataset:
        place = np.unravel_index(self.number(cell), self.definition.shape)
        return self.data.isel(dict(zip(self.dimensions, place, strict=True)))

    def over_valid_runs(self, statistic: Callable[[np.ndarray], np.ndarray], metric: str) -> xr.DataArray:
        values = self.metric(metric)
        statistic_values = statistics.over_valid_runs(statistic, values.values, self.data.counted.values)
        return values.isel(run=0, drop=True).copy(data=statistic_values)

    def shares(self, confidence: float = 0.95) -> dict[str, np.ndarray]:
        """For each share, its values and the two ends of their intervals."""
        flags = {"bounded": "bounded", "tracking": "tracks", "meets": "meets", "undecided": "undecided"}
        outcomes = {share: self.by_cell(metric) for share, metric in flags.items()}
        if "stability" in self.data:
            outcomes |= {
                "not_unstable": is_stable(self.by_cell("stability")),
                "unstable": is_unstable(self.by_cell("stability")),
            }
        outcomes |= {f"meets_{name}": self.by_cell(f"meets_{name}") for name in self.requirements}
        return {
            name: np.array(statistics.share_with_interval(x, self.counted, confidence)) for name, x in outcomes.items()
        }

    def medians(self, metric: str) -> np.ndarray:
        return statistics.median(self.by_cell(metric), self.counted)

    def failures(self) -> dict[Cause, np.ndarray]:
        causes = np.where(self.by_cell("repeats"), Cause.NONE, self.by_cell("cause"))
        return {cause: (causes == cause).sum(axis=1) for cause in Cause if cause is not Cause.NONE}

    def edge(self, level: float = 0.5, confidence: float = 0.95, **fixed: object) -> Edge | None:
        dimensions = dict(zip(self.definition.sweep, self.dimensions, strict=True))
        free = [dimension for key, dimension in dimensions.items() if key not in fixed]
        if set(fixed) - set(dimensions) or len(free) != 1 or not self.is_numeric(free[0]):
            raise InputError(
                f"An edge needs exactly one numeric swept key left free. This study sweeps {list(dimensions)}."
            )
        line = self.data[["tracks", "counted"]].sel({dimensions[key]: value for key, value in fixed.items()})
        passes = (line.tracks & line.counted).values.sum(axis=1)
        return statistics.locate_edge(line[free[0]].values, passes, line.counted.values.sum(axis=1), level, confidence)

    def is_numeric(self, dimension: str) -> bool:
        return self.data[dimension].dtype.kind in "iuf"

    @functools.cached_property
    def sole_edge(self) -> Edge | None:
        return self.edge() if len(self.dimensions) == 1 and self.is_numeric(self.dimensions[0]) else None

    def rankings(self, numbers: np.ndarray, metric: str | None = None) -> list[Ranking]:
        """For each of some cells. By default failure is explained, or the error if too few runs fail or pass."""
        rankings = [Ranking()] * len(numbers)
        if "parameters" not in self.data:
            return rankings
        wanted = ("meets", "tracking_rmse", "overall_rmse") if metric is None else (metric,)
        outcomes = {name: self.by_cell(name) for name in wanted}
        table = self.data.parameters
        names = [parameter_key(name) for name in self.data.parameter.values]
        titles = [self.labels.spelt(name) for name in names]
        for (draw, is_random, _), rows in self._alike(numbers).items():
            kept = self.counted[numbers[rows[0]]]
            if not kept.any():
                continue
            own = {name: values[numbers[rows]][:, kept] for name, values in outcomes.items()}
            metrics, values = (
                sensitivity.what_to_explain(own) if metric is None else ([metric] * len(rows), own[metric])
            )
            parameters = table.values.reshape(-1, *table.shape[-2:])[draw, kept]
            indices = sensitivity.first_order(parameters, values, determined=not is_random)
            for row, name, shares, order in zip(rows, metrics, indices.index.tolist(), indices.order, strict=True):
                drivers = [Driver(names[i], titles[i], shares[i]) for i in order]
                rankings[row] = Ranking(drivers, str(name), indices.resolution)
        return rankings

    def _alike(self, numbers: np.ndarray) -> dict[tuple[int, bool, bytes], list[int]]:
        """Cells that have the same plants and count the same runs, which are ranked together."""
        table = self.data.parameters
        places = dict(zip(self.dimensions, np.unravel_index(numbers, self.definition.shape or (1,)), strict=False))
        draws = np.ravel_multi_index([0 * numbers, *(places[str(x)] for x in table.dims[:-2])], (1, *table.shape[:-2]))
        random = self.stored("random")
        groups = collections.defaultdict(list)
        for row, number in enumerate(numbers):
            groups[draws[row], random[number], self.counted[number].tobytes()].append(row)
        return groups

    def ranking(self, cell: int | None, metric: str | None = None) -> Ranking:
        ranking = self.rankings(np.array([self.number(cell)]), metric)[0]
        if not ranking.drivers:
            raise InputError("No plant parameter varies in this study. Give it a spread.")
        return ranking

    def worst(self, cell: int | None, metric: str, run: int | None = None) -> tuple[int, int]:
        """(cell, run), chosen among all cells or all runs where that is not given."""
        values = self.by_cell(metric)
        badness = (
            np.where(values, 0.0, 1.0) if values.dtype == bool else np.nan_to_num(values, nan=-np.inf, posinf=np.inf)
        )
        if metric == "failure_time":
            badness = np.where(np.isfinite(badness), -badness, badness)
        cells, runs = np.indices(badness.shape)
        open_to = np.ones(badness.shape, bool) if cell is None else cells == self.number(cell)
        if run is not None:
            open_to &= runs == run
        keys = (self.by_cell("failure_time"), -self.by_cell("tracking_rmse"), -badness, ~self.counted)
        first = np.lexsort([key[open_to] for key in keys])[0]
        return int(cells[open_to][first]), int(runs[open_to][first])

    def rebuilt(self, cell: int | None) -> tuple[Specification, Cell]:
        specification = self.definition.cell_specification(self.number(cell))
        return specification, make_cell(specification, self.definition.runs)

    def bands(self, cell: int | None, runs: int = 256) -> xr.Dataset:
        key = self.number(cell), min(runs, self.definition.runs)
        if key not in self._last_bands:
            rebuilt = self.rebuilt(cell)[1]
            batch = Batch.of(rebuilt.simulation, *rebuilt.runs(0, key[1]))
            self._last_bands = {key: run_with_bands(batch, self.labels)[1]}
        return self._last_bands[key]

    @functools.cached_property
    def cells(self) -> list[CellRecord]:
        shares = {
            name: [Proportion(*each) for each in proportions.T.tolist()] for name, proportions in self.shares().items()
        }
        medians = self.medians("tracking_rmse").tolist()
        failures = self.failures()
        rankings = self.rankings(np.arange(self.definition.size))
        return [
            CellRecord(
                settings,
                {name: shares[name][number] for name in _SHARES if name in shares},
                {name: shares[f"meets_{name}"][number] for name in self.requirements},
                medians[number],
                int(self.counted[number].sum()),
                {cause: int(counts[number]) for cause, counts in failures.items()},
                rankings[number],
            )
            for number, settings in enumerate(self.definition.settings)
        ]

    @property
    def tracked(self) -> list[str]:
        """The names and units of the tracked outputs, if they have any."""
        if "outputs" not in self.labels.given:
            return []
        each = [x for name, x in self.data.items() if str(name).startswith(OF_OUTPUT)] or [self.data.tracking_rmse]
        return [str(Label(x.attrs["signals"], x.attrs.get("units", ""))) for x in each]

    @functools.cached_property
    def notes(self) -> list[str]:
        """Those that were stored, and why some runs were left out or are not decided."""
        notes = self.stored("notes")
        failures = self.failures()
        if invalid := int(failures[Cause.INVALID_PLANT].sum()):
            notes.append(
                f"{counted(invalid, 'draw')} gave no physical plant: a negative lag, mass or dead time, or an infinite "
                "entry. They are left out of every share. A log-uniform distribution or `between` avoids them."
            )
        for kind, why in WHY_UNDECIDED.items() if "stability" in self.data else ():
            if count := int(np.sum(self.counted & (self.by_cell("stability") == kind))):
                notes.append(f"Stability is not decided in {counted(count, 'run')}: {why}.")
        for name in self.requirements:
            flag = f"undecided_{name}"
            if (
                issubclass(REQUIREMENTS[name], SignalRequirement)
                and flag in self.data
                and (count := int(np.sum(self.counted & self.by_cell(flag))))
            ):
                notes.append(
                    f"The requirement {name} is not decided in {counted(count, 'run')}. Replay one to see why."
                )
        if failures[Cause.SOLVER_FAILED].any():
            stiff = setting("solver", '"kvaerno5"')
            notes.append(
                f"The ODE solver failed in some runs, which says nothing of the loop. For a stiff plant use {stiff}."
            )
        return notes
