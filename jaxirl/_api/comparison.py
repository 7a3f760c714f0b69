"""Controllers side by side."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxirl._api.result import Result
from jaxirl._api.scenario import as_scenario
from jaxirl._api.study import study
from jaxirl._api.study_result import Study
from jaxirl._base.errors import InputError
from jaxirl._base.text import table
from jaxirl._design.baselines import AssumptionError
from jaxirl._files.writing import csv_bytes
from jaxirl._scenario.laws.registry import KINDS

_MEDIANS = ("tracking_rmse", "overall_rmse", "effort", "overshoot", "settling_time")


class Comparison(Result):
    """Attributes:
    table: a pandas table with a row for each controller: its failure rate and its median metrics.
    study: every run behind it, swept over `law`.
    skipped: why each controller that does not apply was left out.
    """

    def __init__(self, study: Study, skipped: dict[str, str]) -> None:
        self.study, self.skipped = study, skipped
        medians = study.data[list(_MEDIANS)].reduce(np.median, "run")
        self.table = medians.to_dataframe()
        shares = study.shares()
        self.table["failure_rate"] = 1 - shares.tracking.values
        for name in ("meets", "not_unstable"):
            if name in shares and (name != "meets" or "shortfall" in study.data):
                self.table[name] = shares[name].values

    def plot(self, ax: Any = None) -> Any:
        """Draw a panel for each measure, and return their axes.

        Args:
            ax: axes to divide, or one for each panel; by default a new figure.
        """
        from jaxirl._plots.study import comparison

        return comparison(self.table, ax)

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        return {"comparison": self.plot}

    def _files(self, folder: Path) -> dict[str, bytes]:
        return self.study._files(folder) | {"comparison.csv": csv_bytes(self.table)}

    def _report(self) -> dict[str, Any]:
        return {
            "runs": self.study.data.sizes["run"],
            "controllers": self.table.to_dict("index"),
            "skipped": self.skipped,
        }

    def _summary(self) -> str:
        header = [
            "law",
            "RMSE, last quarter",
            "RMSE, whole run",
            "effort",
            "overshoot (%)",
            "settling (s)",
            "failure rate",
            *(name.replace("_", " ") for name in ("meets", "not_unstable") if name in self.table),
        ]
        rows = [[law, *("n/a" if np.isnan(x) else f"{x:.3g}" for x in row)] for law, *row in self.table.itertuples()]
        lines = [f"Medians of {self.study.data.sizes['run']:,} runs on the same plants and noise", table(header, rows)]
        if self.table["overshoot"].isna().all():
            lines.append("Overshoot and settling time need a step reference.")
        return "\n".join([*lines, *(f"Skipped {law}. {why}" for law, why in self.skipped.items())])


def compare(
    scenario: Any = None, *, laws: Sequence[str] | None = None, runs: int = 256, progress: bool = True, **settings: Any
) -> Comparison:
    """Run several controllers on the same plants and noise.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        laws: by default the two learning laws, the designed start frozen, "lqg", "mrac", and the scenario's own.
        runs: for each controller.
        progress: whether to show a progress bar.
        settings: whatever `Scenario` takes, such as `plant`, `spread` or `noise`.
    """
    scenario = as_scenario(scenario, **settings)
    own = scenario._specification.settings.law
    mine = [own, *["own"] * bool(scenario._specification.settings.controller.model_fields_set)]
    usable, skipped = [], {}
    for law in dict.fromkeys(laws or (*(name for name, kind in KINDS.items() if kind.compared), *mine)):
        try:
            scenario.set(law=law).build()
            usable.append(law)
        except AssumptionError as error:
            skipped[law] = str(error).removeprefix("learning.law: ")
    if not usable:
        raise InputError(f"No controller applies. {' '.join(skipped.values())}")
    return Comparison(study(scenario, runs=runs, sweep={"law": usable}, transients=True, progress=progress), skipped)
