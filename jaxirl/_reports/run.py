"""The report of one run."""

import dataclasses
import json
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from jaxirl._base.types import Plain
from jaxirl._reports import run_text, sections
from jaxirl._reports.figures.run import figures_of
from jaxirl._reports.page import Figures, Page, Section
from jaxirl._reports.repeating import repeating
from jaxirl._reports.view import View
from jaxirl._scenario.labels import Label, Labels
from jaxirl._scenario.specification import Specification
from jaxirl._verdict.record import RunRecord


@dataclasses.dataclass
class RunView(View):
    """`specification` is asked for only by the page, so that a run prints whatever became of its scenario."""

    data: xr.Dataset
    record: RunRecord
    specification: Callable[[], Specification]

    def facts(self) -> Plain:
        return json.loads(self.data.attrs["report"])

    def summary(self) -> str:
        return run_text.describe_run(self.record)

    def figures(self) -> Figures:
        return figures_of(self.data)

    def page(self, figures: Figures) -> Page:
        record = self.record
        specification = self.specification()
        weights = sections.captioned(
            figures, {"actors": "The actors' weights. Flat lines mean that little was learnt."}
        )
        learning = Section("What learning added", tables=[run_text.baseline_table(record)], figures=weights)
        replayed = {} if record.cell is None else {"cell": record.cell, "run": record.run}
        shown = [
            Section("Requirements", record.advice, [sections.requirements_of_run(specification.settings, record)]),
            sections.response("Response", run_text.origin(record), self.data, record),
            *([learning] if record.baseline else []),
            sections.final_loop("Margins and frequency response", self.data, record),
            *sections.notes(record.notes),
            repeating(specification, "replay" if replayed else "run", replayed, record.choices),
        ]
        is_favourable = record.meets and not record.thin_margins and record.stability != "undecided"
        return Page(sections.title("one run", specification), run_text.verdict(record), is_favourable, shown)

    def table(self) -> "pd.DataFrame":
        data = self.data
        labels = Labels.stored(data.attrs)
        time = pd.Index(data.time.values, name="time [s]")
        columns: dict[str, np.ndarray] = {}
        for variable, kind in {"y": "outputs", "reference": "outputs", "u": "inputs", "x": "states"}.items():
            signals = data[variable]
            for label, values in zip(labels.at(kind, data[signals.dims[1]].values), signals.values.T, strict=True):
                heading = str(Label(f"{label.name} reference", label.unit) if variable == "reference" else label)
                while heading in (*columns, time.name):
                    heading = f"{kind[:-1]} {heading}"
                columns[heading] = values
        return pd.DataFrame(columns, time)
