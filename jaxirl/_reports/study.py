"""The report of a study."""

import dataclasses
import functools

from jaxirl._base.errors import InputError
from jaxirl._base.types import Axes, Plain
from jaxirl._reports import sections, study_text
from jaxirl._reports.evidence import cell_figures, evidence
from jaxirl._reports.figures import shares
from jaxirl._reports.page import Figures, Page, Section
from jaxirl._reports.repeating import repeating
from jaxirl._reports.view import View
from jaxirl._study.results import CellRecord, Results

_MOST_ROWS = 40


def _cell_facts(cell: CellRecord, titled: bool) -> Plain:
    drivers, metric, resolution = cell.ranking
    ranked = [{"name": x.name, "index": x.share} | ({"title": x.title} if titled else {}) for x in drivers]
    return {
        "settings": cell.settings,
        **{name: share.value for name, share in cell.shares.items()},
        "median_rmse": cell.median_rmse,
        "counted": cell.counted,
        **{f"{name}_interval": [share.low, share.high] for name, share in cell.shares.items()},
        "requirements": {name: share.value for name, share in cell.requirements.items()},
        "requirement_intervals": {name: [share.low, share.high] for name, share in cell.requirements.items()},
        "failures": {cause.text: count for cause, count in cell.failures.items()},
        "sensitivity": ranked,
        **({"sensitivity_of": metric, "sensitivity_resolution": resolution} if ranked else {}),
    }


@dataclasses.dataclass
class StudyView(View):
    results: Results

    def facts(self) -> Plain:
        results = self.results
        return {
            "runs": results.definition.runs,
            "cells": [_cell_facts(cell, bool(results.labels.given)) for cell in results.cells],
            "edge": results.sole_edge and vars(results.sole_edge),
            "notes": results.notes,
            "choices": results.stored("choices"),
            "tracked": results.tracked,
            "engine": results.stored("engine"),
            "uncertainty": results.stored("uncertainty"),
        }

    def summary(self) -> str:
        return study_text.describe_study(self.results)

    def draw_shares(self, against: str | None, ax: Axes) -> Axes:
        data = self.results.data
        dimensions = dict(zip(self.results.definition.sweep, self.results.dimensions, strict=True))
        if against is not None and against not in dimensions:
            raise InputError(f"against must be a swept key ({', '.join(dimensions)}), but is {against!r}.")
        if against or len(dimensions) == 1:
            return shares.lines(data, dimensions[against or next(iter(dimensions))], ax)
        return shares.heat_map(data, self.results.dimensions[:2], ax) if dimensions else shares.distribution(data, ax)

    def figures(self) -> Figures:
        own = cell_figures(self.results, 0) if self.results.definition.size == 1 else {}
        return {"shares": functools.partial(self.draw_shares, None), **own}

    def _opening(self, figures: Figures) -> Section:
        results = self.results
        definition = results.definition
        where = " in each cell" if definition.size > 1 else ""
        said = [f"There are {definition.runs:,} runs{where}.", *study_text.edge_lines(results)]
        said += filter(None, [results.stored("uncertainty")])
        if definition.size > _MOST_ROWS:
            said.append(
                f"The table has the first {_MOST_ROWS} of {definition.size:,} cells, and study.nc has them all."
            )
        if not definition.sweep:
            return Section(
                "Requirements",
                said,
                [sections.requirements_of_cell(results, "share of runs that meet it (95% interval)")],
            )
        tables = [study_text.share_table(results, _MOST_ROWS)]
        if results.requirements:
            tables.append(study_text.requirement_table(results, "cell", range(_MOST_ROWS)))
        drawn = {"The share of runs that pass, over the sweep.": figures["shares"]}
        return Section("Requirements", [*said, "Shares come with exact 95% intervals."], tables, drawn)

    def page(self, figures: Figures) -> Page:
        results = self.results
        definition = results.definition
        shown = evidence(results, study_text.telling_cell(results), figures)
        if not definition.sweep:
            drawn = {**shown["bands"].figures, "The share of runs under each final error.": figures["shares"]}
            shown["bands"] = dataclasses.replace(shown["bands"], figures=drawn)
        options = {
            "runs": definition.runs,
            "sweep": definition.sweep,
            "transients": definition.transients or None,
            "stability": definition.stability,
        }
        closing = repeating(definition.specification, "study", options, results.stored("choices"))
        return Page(
            sections.title("robustness study", definition.specification),
            study_text.verdict(results),
            all(
                x.value == 1
                for cell in results.cells
                for name, x in cell.shares.items()
                if name in ("meets", "not_unstable")
            ),
            [self._opening(figures), *shown.values(), *sections.notes(results.notes), closing],
        )
