"""A study's results as a labelled dataset."""

import itertools
import json
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxirl._base import limits
from jaxirl._base.text import indexed
from jaxirl._base.types import Array, Plain
from jaxirl._engine.running import engine_notes
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario.labels import Labels, common_unit
from jaxirl._study import remarks
from jaxirl._study.definition import Chunk, Definition
from jaxirl._study.drawing import basis
from jaxirl._study.execution import HOW, blank
from jaxirl._study.stamp import stamp
from jaxirl._verdict.cause import Cause
from jaxirl._verdict.metrics import OF_OUTPUT, Metrics
from jaxirl._verdict.stability import Stability

_MEANINGS = {
    "tracking_rmse": {"long_name": "tracking RMSE over the last quarter"},
    "observer_rmse": {"long_name": "observer RMSE over the last quarter"},
    "overall_rmse": {"long_name": "tracking RMSE over the whole run"},
    "effort": {"long_name": "RMS input"},
    "failure_time": {"long_name": "time of divergence", "units": "s"},
    "error_ratio": {"long_name": "the worst output's error over what is allowed for it"},
    "shortfall": {"long_name": "the worst requirement's measure over its limit"},
    **{key: {"units": x.unit.strip().replace("°", "degrees")} for key, x in REQUIREMENTS.items() if x.unit},
    "cause": {"long_name": "why the run does not track", "meanings": json.dumps([cause.text for cause in Cause])},
    "stability": {"meanings": json.dumps([kind.name.lower().replace("_", " ") for kind in Stability])},
    "undecided": {"long_name": "nothing is missed, but not everything is decided"},
    "repeats": {"long_name": "the run is the same as an earlier one, and is not counted again"},
}


class Collector:
    """Holds each metric once, and fills it in as chunks arrive."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.metrics: Metrics = {}
        self.ways: set[str] = set()
        self.entries = list(dict.fromkeys(entry for cell in definition.grid.cells for entry in cell.sampler.entries()))
        # The plants are the same in every cell, unless a swept key says how they are drawn.
        self.drawing = [
            key
            for key in definition.sweep
            if definition.sweeps(key, "plant.", "uncertainty.", "disturbances", "simulation.seed")
        ]
        count = len(self.entries) * definition.runs * math.prod([len(definition.sweep[key]) for key in self.drawing])
        limits.require_at_most("runs × uncertain parameters", count, limits.STORED_NUMBERS, "Split the study by seed.")

    def add(self, chunk: Chunk, metrics: Metrics) -> None:
        metrics = dict(metrics)
        self.ways.update(metrics.pop(HOW, np.zeros(0)).tolist())
        for name, values in metrics.items():
            if name not in self.metrics:
                self.metrics[name] = blank(name, (self.definition.size, self.definition.runs), values.dtype)
            self.metrics[name][chunk.cell : chunk.cell + chunk.cells, chunk.start : chunk.stop] = values.reshape(
                chunk.cells, -1
            )

    def _attributes(self, record: Plain, further_notes: Sequence[str]) -> Plain:
        definition = self.definition
        grid = definition.grid
        specification = definition.specification
        choices, differing = remarks.choices(definition)
        swept = any(definition.sweeps(key, "uncertainty.") for key in definition.sweep)
        heading = "Uncertainty in cell 0" if swept else "Uncertainty"
        return stamp(
            "study",
            specification.data,
            specification.settings.simulation.seed,
            study=record,
            notes=[*specification.notes, *remarks.notes(definition), *further_notes, *engine_notes(self.ways)],
            engine="; ".join(sorted(self.ways)),
            choices=choices,
            choices_by_cell=differing,
            random=remarks.by_cell(definition, [cell.is_random for cell in grid.cells]).tolist(),
            uncertainty=basis(grid.specifications[0], grid.cells[0].sampler, heading),
        )

    def dataset(self, record: Plain, further_notes: Sequence[str] = ()) -> xr.Dataset:
        """`record` says what the study is, so that its folder can tell it from another."""
        definition = self.definition
        dimensions = (*definition.dimensions, "run")
        shape = (*definition.shape, definition.runs)
        meanings = self._meanings()
        variables: Plain = {
            name: (dimensions, values.reshape(shape), meanings.get(name, {})) for name, values in self.metrics.items()
        }
        coordinates = dict(zip(definition.dimensions, map(_coordinate, definition.sweep.values()), strict=True))
        coordinates["run"] = np.arange(definition.runs)
        differing = [cell.differing(definition.runs) for cell in definition.grid.cells]
        if not all(flags.all() for flags in differing):
            variables["repeats"] = (
                dimensions,
                ~remarks.by_cell(definition, differing).reshape(shape),
                meanings["repeats"],
            )
        if self.entries:
            variables["parameters"] = ((*self.drawing, "run", "parameter"), self._parameters())
            coordinates["parameter"] = np.array([indexed(*entry) for entry in self.entries])
        return xr.Dataset(variables, coordinates, self._attributes(record, further_notes))

    def _meanings(self) -> dict[str, dict[str, str]]:
        labels = Labels.of(self.definition.specification.data)
        cells = self.definition.grid.cells
        tracked = sorted({output for cell in cells for output in cell.simulation.controller.wiring.tracked})
        outputs = labels.at("outputs", tracked)
        inputs = labels.at("inputs", range(cells[0].simulation.controller.wiring.model.inputs))
        meanings = dict(_MEANINGS)
        signals = {"tracking_rmse": outputs, "overall_rmse": outputs, "effort": inputs, "peak_input": inputs}
        for output, each in zip(tracked, outputs, strict=True):
            meanings[f"{OF_OUTPUT}{output}"] = _MEANINGS["tracking_rmse"]
            signals[f"{OF_OUTPUT}{output}"] = [each]
        for name, of in signals.items():
            described = {"signals": ", ".join(each.name for each in of), "units": common_unit(of)}
            meanings[name] = meanings.get(name, {}) | {
                key: text for key, text in described.items() if text and labels.given
            }
        return meanings

    def _parameters(self) -> np.ndarray:
        definition = self.definition
        keys = list(self.definition.sweep)
        shape = [len(definition.sweep[key]) for key in self.drawing]
        table = np.empty((*shape, definition.runs, len(self.entries)))
        for place in itertools.product(*map(range, shape)):
            position = [place[self.drawing.index(key)] if key in self.drawing else 0 for key in keys]
            number = np.ravel_multi_index(position, definition.shape) if keys else 0
            sampler = definition.grid.cells[definition.grid.groups(np.asarray(number))].sampler
            size = max(2**17 // max(sampler.dimensions, 1), 256)
            for start in range(0, definition.runs, size):
                values = sampler.draw(start, min(start + size, definition.runs))
                for column, (name, index) in enumerate(self.entries):
                    whole: Array = np.moveaxis(values[name], 0, -1) if name in values else sampler.nominal[name]
                    table[place][start : start + size, column] = whole[index]
        return table


def _coordinate(values: list[object]) -> np.ndarray:
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        return np.array(values)
    return np.array([value if isinstance(value, str) else json.dumps(value) for value in values])
