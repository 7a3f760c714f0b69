"""The search for the worst plant."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxirl._api import pages, summaries
from jaxirl._api.result import Reported, progress_bar, require_count
from jaxirl._api.scenario import Scenario, as_scenario
from jaxirl._api.study import sampled_evidence
from jaxirl._base.text import table
from jaxirl._loop.demands import REQUIREMENTS
from jaxirl._plots.page import Draw, Page, Section
from jaxirl._scenario.laws.registry import kind_of
from jaxirl._search.stressing import Worst, search
from jaxirl._study.single import run_in_full
from jaxirl._verdict.judgement import CAUSES, NOT_SIMULATED

_NO_PROOF = "A search finds bad plants; it does not prove that there is none worse."


class Stress(Reported):
    """The worst plant found. The search is local, so a worse one may exist.

    Attributes:
        scenario: that plant under the nominal desired model, which `save` writes as `worst.toml`.
        tracking_rmse: on it; infinite if it diverges.
        sensitivity: of the error to each uncertain entry, largest first.
        simulations: how many runs the search took, counting one with its gradient as one.
        meets: whether the worst plant still meets the requirements; with none stated, whether it tracks.
    """

    def __init__(self, worst: Worst, given: Scenario, options: dict[str, Any]) -> None:
        self._given, self._options = given, options
        self.scenario, self.tracking_rmse = Scenario._of(worst.specification), worst.tracking_rmse
        self.sensitivity, self.simulations, self._worst = worst.sensitivity, worst.simulations, worst
        self.meets: bool = worst.metrics["meets"]
        self._notes = given._drawing_notes(searched=True)

    def plot(self, ax: Any = None) -> Any:
        """Draw the plant's parameters, ranked by sensitivity.

        Args:
            ax: where to draw; by default in a new figure.
        """
        from jaxirl._plots import gradients, style

        return gradients.sensitivity(self.sensitivity, self._worst.position, style.axes(ax))

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        return {"sensitivity": self.plot}

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {"worst.toml": self.scenario._toml()}

    def _report(self) -> dict[str, Any]:
        worst = self._worst
        status = "diverged" if math.isinf(self.tracking_rmse) else "ok"
        if (cause := CAUSES[worst.metrics["cause"]]) in NOT_SIMULATED:
            status = cause
        facts = {"status": status, "tracking_rmse": self.tracking_rmse, "nominal_rmse": worst.nominal_rmse}
        facts |= {"simulations": self.simulations, "sensitivity": self.sensitivity, "position": worst.position}
        facts |= {name: worst.metrics[name] for name in ("tracks", "meets", "undecided")}
        facts["requirements"] = {
            name: None if worst.metrics[f"undecided_{name}"] else worst.metrics[f"meets_{name}"]
            for name in REQUIREMENTS
            if f"meets_{name}" in worst.metrics
        }
        facts["notes"] = self._notes
        return facts | {"A": worst.values.get("A"), "B": worst.values.get("B"), "values": worst.values}

    def _verdict(self) -> str:
        report = self._report()
        found = "diverges" if math.isinf(self.tracking_rmse) else f"has a tracking RMSE of {self.tracking_rmse:.5g}"
        if report["status"] in NOT_SIMULATED:
            return (
                f"Not decided: in {self.simulations:,} simulations no plant fails, but one gives: {report['status']}."
            )
        judged = "It tracks" if report["tracks"] else "It does not track"
        for verb, value in (("misses", False), ("is not decided for", None)):
            if names := [name for name, met in report["requirements"].items() if met is value]:
                judged += f", and {verb} {', '.join(names)}"
        if report["requirements"] and self.meets:
            judged += ", and meets every requirement"
        return (
            f"The worst plant in {self.simulations:,} simulations {found}; the nominal one has "
            f"{report['nominal_rmse']:.5g}. {judged}."
        )

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        rows = [
            [self._given._labels.spelt(name), f"{size:.3g}", f"{self._worst.position[name]:+.2f}"]
            for name, size in self.sensitivity.items()
        ]
        return ["parameter", "sensitivity", "place in its range (−1 to +1)"], rows[:10]

    def _page(self, figures: dict[str, Draw]) -> Page:
        sampled, shown = sampled_evidence(self._given)
        kind = kind_of(self._given._specification.settings)
        data, report, _ = run_in_full(self.scenario.build(), 0, None, kind, self._given._labels)
        drawn = {"How strongly the error responds to each uncertain number.": figures["sensitivity"]}
        sections = [
            Section(
                "Requirements",
                [_NO_PROOF, "The first table is of the worst plant found."],
                [pages.requirements_of_run(self._given, report), sampled],
            ),
            shown["bands"],
            pages.response("The worst run", [summaries.run_verdict(report)], data, report),
            Section("What drives failure", tables=[self._table()], figures=drawn),
            pages.margins("Margins and frequency response on the worst plant", data, report),
            *pages.notes(self._notes),
            pages.repeating(self._given, self._given.choices, "stress", self._options),
        ]
        return Page(pages.title("search for the worst plant", self._given), self._verdict(), self.meets, sections)

    def _summary(self) -> str:
        return "\n".join([self._verdict(), table(*self._table()), _NO_PROOF, *(f"Note: {x}" for x in self._notes)])


def stress(
    scenario: Any = None, *, starts: int = 16, steps: int = 25, progress: bool = True, **settings: Any
) -> Stress:
    """Find the plant inside the uncertainty that tracks worst, or misses the stated requirements furthest.

    It samples the uncertainty and its corners, and then climbs from the worst plants by gradient and by trial.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        starts: simulations in each step.
        steps: of the search, of which the first three tenths sample. It ends early if a plant diverges.
        progress: whether to show a progress bar.
        settings: whatever `Scenario` takes, such as `spread`.
    """
    require_count(starts=starts, steps=steps)
    scenario = as_scenario(scenario, **settings)
    with progress_bar("Searching", steps, progress) as update:
        found = search(scenario._specification, starts, steps, lambda step, worst: update(step, f"worst {worst:.4g}"))
    return Stress(found, scenario, {"starts": starts, "steps": steps})
