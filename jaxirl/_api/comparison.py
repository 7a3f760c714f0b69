"""Controllers side by side."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxirl._api import pages, summaries
from jaxirl._api.result import Reported
from jaxirl._api.scenario import as_scenario
from jaxirl._api.study import study
from jaxirl._api.study_pages import evidence
from jaxirl._api.study_result import Study
from jaxirl._base.errors import InputError
from jaxirl._base.text import table
from jaxirl._design.baselines import AssumptionError
from jaxirl._files.writing import csv_bytes
from jaxirl._plots.page import Draw, Page, Section, Table
from jaxirl._scenario.laws.registry import KINDS
from jaxirl._study import statistics
from jaxirl._study.payoff import harm, whether_learning_paid

_MEDIANS = ("tracking_rmse", "overall_rmse", "effort", "overshoot", "settling_time")


class Comparison(Reported):
    """Attributes:
    table: a pandas table with a row for each controller: its failure rate and its median metrics.
    study: every run behind it, swept over `law`.
    skipped: why each controller that does not apply was left out.
    learning_paid: whether a learning law did better than the frozen start; None unless both were run.
    """

    def __init__(self, study: Study, skipped: dict[str, str]) -> None:
        self.study, self.skipped = study, skipped
        medians = {name: ("law", statistics.median(study._by_cell(name), study._counted)) for name in _MEDIANS}
        self.table = xr.Dataset(medians, {"law": study.data.law}).to_dataframe()
        shares = study.shares()
        self.table["failure_rate"] = 1 - shares.tracking.values
        for name in ("meets", "not_unstable"):
            if name in shares and (name != "meets" or "shortfall" in study.data):
                self.table[name] = shares[name].values
        if shares.undecided.any():
            self.table["undecided"] = shares.undecided.values
        self._learning = [law for law in self.table.index if KINDS[law].learns]
        self.learning_paid, self._verdict = whether_learning_paid(study.data, self._learning, study._counted)
        self._harm = harm(study.data, self._learning, study._counted)
        for law, ways in self._harm.items():
            self._verdict += f"\nLearning by {law} did worse than the frozen start: {', and '.join(ways)}."

    def plot(self, ax: Any = None) -> Any:
        """Draw a panel for each measure, and return their axes.

        Args:
            ax: axes to divide, or one for each panel; by default a new figure.
        """
        from jaxirl._plots.study import comparison

        return comparison(self.table, self._learning, ax)

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        return {"comparison": self.plot}

    def _files(self, folder: Path) -> dict[str, bytes]:
        return self.study._files(folder) | {"comparison.csv": csv_bytes(self.table)}

    def _report(self) -> dict[str, Any]:
        return {
            "runs": self.study.data.sizes["run"],
            "controllers": self.table.to_dict("index"),
            "skipped": self.skipped,
            "learning_paid": self.learning_paid,
            "verdict": self._verdict,
            "worse_than_frozen": self._harm,
            **{name: self.study._report()[name] for name in ("uncertainty", "notes")},
        }

    def _table(self) -> Table:
        header = [
            "law",
            "RMSE, last quarter",
            "RMSE, whole run",
            "effort",
            "overshoot (%)",
            "settling (s)",
            "failure rate",
            *(name.replace("_", " ") for name in ("meets", "not_unstable", "undecided") if name in self.table),
        ]
        rows = [[law, *("n/a" if np.isnan(x) else f"{x:.3g}" for x in row)] for law, *row in self.table.itertuples()]
        return header, rows

    def _remarks(self) -> list[str]:
        unstepped = ["Overshoot and settling time need a step reference."] * bool(self.table["overshoot"].isna().all())
        return [*unstepped, *(f"Skipped {law}. {why}" for law, why in self.skipped.items())]

    def _basis(self) -> str:
        tracked = ", ".join(self.study._tracked())
        return (
            f"Medians of {self.study.data.sizes['run']:,} runs on the same plants and noise"
            + f", tracking {tracked}" * bool(tracked)
        )

    def _summary(self) -> str:
        report = self.study._report()
        notes = [f"Note: {note}" for note in report["notes"]]
        return "\n".join(
            [self._verdict, report["uncertainty"], self._basis(), table(*self._table()), *self._remarks(), *notes]
        )

    def _page(self, figures: dict[str, Draw]) -> Page:
        report, scenario, laws = self.study._report(), self.study.scenario, list(self.table.index)
        own = scenario._specification.settings.law
        cell = laws.index(own) if own in laws else 0
        tables = [self._table()]
        if report["cells"][0]["requirements"]:
            header, rows = summaries.requirement_table(report)
            tables.append((["law", *header[1:]], [[law, *row[1:]] for law, row in zip(laws, rows, strict=True)]))
        drawn = {"Shorter bars are better. The darker ones are the laws that learn.": figures["comparison"]}
        sections = [
            Section("Requirements", [f"{self._basis()}.", report["uncertainty"], *self._remarks()], tables, drawn),
            *evidence(self.study, report, cell, {}).values(),
            *pages.notes(report["notes"]),
            pages.repeating(
                scenario, scenario.set(law=laws[cell]).choices, "compare", {"laws": laws, "runs": report["runs"]}
            ),
        ]
        return Page(pages.title("comparison of controllers", scenario), self._verdict, None, sections)


def compare(
    scenario: Any = None, *, laws: Sequence[str] | None = None, runs: int = 256, progress: bool = True, **settings: Any
) -> Comparison:
    """Run several controllers on the same plants and noise.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        laws: by default the four learning laws, the designed start frozen, "lqg", "mrac", "pid", and "own" if the
            scenario has a controller.
        runs: for each controller.
        progress: whether to show a progress bar.
        settings: whatever `Scenario` takes, such as `plant`, `spread` or `noise`.
    """
    scenario = as_scenario(scenario, **settings)
    own = scenario._specification.settings.law
    mine = [own, *["own"] * bool(scenario._specification.settings.controller.model_fields_set)]
    durations, skipped = {}, {}
    for law in dict.fromkeys(laws or (*(name for name, kind in KINDS.items() if kind.compared), *mine)):
        try:
            simulation = scenario.set(law=law).build()
            durations[law] = float(f"{simulation.steps * float(simulation.controller.wiring.dt):.6g}")
        except AssumptionError as error:
            skipped[law] = str(error).removeprefix("learning.law: ")
    if not durations:
        raise InputError(f"No controller applies. {' '.join(skipped.values())}")
    if len(set(durations.values())) > 1 and not scenario._specification.settings.simulation.duration:
        scenario = scenario.set(duration=max(durations.values()))  # Errors over a whole run compare only at one length.
    return Comparison(
        study(scenario, runs=runs, sweep={"law": list(durations)}, transients=True, progress=progress), skipped
    )
