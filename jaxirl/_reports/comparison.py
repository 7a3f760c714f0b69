"""The report of controllers side by side."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxirl._assembly.design import design_of
from jaxirl._base.types import Plain
from jaxirl._laws.registry import LAWS
from jaxirl._reports import sections, study_text
from jaxirl._reports.choices import noted
from jaxirl._reports.evidence import evidence
from jaxirl._reports.figures import searches
from jaxirl._reports.page import Figures, Page, Section, Table
from jaxirl._reports.repeating import repeating
from jaxirl._reports.view import View
from jaxirl._study.payoff import harm, whether_learning_paid
from jaxirl._study.results import Results

_MEDIANS = {
    "tracking_rmse": "RMSE, last quarter",
    "overall_rmse": "RMSE, whole run",
    "effort": "effort",
    "overshoot": "overshoot (%)",
    "settling_time": "settling (s)",
}


class ComparisonView(View):
    """Of a study that sweeps `law`. `skipped` says why each other law was left out."""

    def __init__(self, results: Results, skipped: dict[str, str]) -> None:
        self.results = results
        self.skipped = skipped
        self.laws = results.data.law.values.tolist()
        shares = {name: values[0] for name, values in results.shares().items()}
        shown = {
            "meets": results.requirements,
            "not_unstable": "not_unstable" in shares,
            "undecided": shares["undecided"].any(),
        }
        columns = {name: results.medians(name) for name in _MEDIANS} | {"failure_rate": 1 - shares["tracking"]}
        columns |= {name: shares[name] for name, wanted in shown.items() if wanted}
        self.table = pd.DataFrame(columns, pd.Index(self.laws, name="law"))
        self.learning = [law for law in self.laws if LAWS[law].learns]
        self.learning_paid, self.verdict = whether_learning_paid(results.data, self.learning, results.counted)
        self.harm = harm(results.data, self.learning, results.counted)
        for law, ways in self.harm.items():
            self.verdict += f"\nLearning by {law} did worse than the frozen start: {', and '.join(ways)}."

    def facts(self) -> Plain:
        return {
            "runs": self.results.definition.runs,
            "controllers": self.table.to_dict("index"),
            "skipped": self.skipped,
            "learning_paid": self.learning_paid,
            "verdict": self.verdict,
            "worse_than_frozen": self.harm,
            "uncertainty": self.results.stored("uncertainty"),
            "notes": self.results.notes,
        }

    def figures(self) -> Figures:
        return {"comparison": functools.partial(searches.comparison, self.table, self.learning)}

    def _table(self) -> Table:
        rows = [[law, *("n/a" if np.isnan(x) else f"{x:.3g}" for x in row)] for law, *row in self.table.itertuples()]
        return Table(["law", *(_MEDIANS.get(name, name.replace("_", " ")) for name in self.table)], rows)

    def _remarks(self) -> Iterator[str]:
        if self.table["overshoot"].isna().all():
            yield "Overshoot and settling time need a step reference."
        yield from (f"Skipped {law}. {why}" for law, why in self.skipped.items())

    def _basis(self) -> str:
        tracked = f", tracking {', '.join(self.results.tracked)}" if self.results.tracked else ""
        return f"Medians of {self.results.definition.runs:,} runs on the same plants and noise{tracked}"

    def summary(self) -> str:
        opening = self.verdict, self.results.stored("uncertainty"), self._basis(), str(self._table())
        return "\n".join([*opening, *self._remarks(), *noted(self.results.notes)])

    def page(self, figures: Figures) -> Page:
        results = self.results
        specification = results.definition.specification
        own = specification.settings.law
        cell = self.laws.index(own) if own in self.laws else 0
        tables = [self._table()]
        if results.requirements:
            tables.append(study_text.requirement_table(results, "law", self.laws))
        drawn = {"Shorter bars are better. The darker ones are the laws that learn.": figures["comparison"]}
        choices = design_of(results.definition.cell_specification(cell)).choices
        shown = [
            Section(
                "Requirements", [f"{self._basis()}.", results.stored("uncertainty"), *self._remarks()], tables, drawn
            ),
            *evidence(results, cell, {}).values(),
            *sections.notes(results.notes),
            repeating(specification, "compare", {"laws": self.laws, "runs": results.definition.runs}, choices),
        ]
        return Page(sections.title("comparison of controllers", specification), self.verdict, None, shown)
