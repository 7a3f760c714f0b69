"""The report of the search for the worst plant."""

import dataclasses
import functools
import math

from jaxirl._assembly.build import build
from jaxirl._base.types import Plain
from jaxirl._reports import run_text, sections
from jaxirl._reports.choices import noted
from jaxirl._reports.evidence import sampled_evidence
from jaxirl._reports.figures import searches
from jaxirl._reports.page import Figures, Page, Section, Table
from jaxirl._reports.repeating import repeating
from jaxirl._reports.view import View
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario.specification import Specification
from jaxirl._search.stressing import Worst
from jaxirl._study.remarks import varying_notes
from jaxirl._study.single import run_in_full
from jaxirl._verdict.cause import Cause, status_of, was_simulated

_NO_PROOF = "A search finds bad plants; it does not prove that there is none worse."
_MOST_ROWS = 10


@dataclasses.dataclass
class StressView(View):
    worst: Worst
    given: Specification
    options: Plain

    def figures(self) -> Figures:
        return {"sensitivity": functools.partial(searches.sensitivity, self.worst.sensitivity, self.worst.position)}

    @property
    def _requirements(self) -> dict[str, bool | None]:
        metrics = self.worst.metrics
        stated = [name for name in REQUIREMENTS if f"meets_{name}" in metrics]
        return {name: None if metrics[f"undecided_{name}"] else metrics[f"meets_{name}"] for name in stated}

    def facts(self) -> Plain:
        worst = self.worst
        return {
            "status": status_of(Cause(worst.metrics["cause"]), math.isfinite(worst.tracking_rmse)),
            **{
                x: getattr(worst, x)
                for x in ("tracking_rmse", "nominal_rmse", "simulations", "sensitivity", "position")
            },
            **{name: worst.metrics[name] for name in ("tracks", "meets", "undecided")},
            "requirements": self._requirements,
            "notes": varying_notes(self.given, searched=True),
            "A": worst.values.get("A"),
            "B": worst.values.get("B"),
            "values": worst.values,
        }

    def _verdict(self) -> str:
        worst = self.worst
        if not was_simulated(cause := Cause(worst.metrics["cause"])):
            return f"Not decided: in {worst.simulations:,} simulations no plant fails, but one gives: {cause.text}."
        outcome = "diverges" if math.isinf(worst.tracking_rmse) else f"has a tracking RMSE of {worst.tracking_rmse:.5g}"
        judged = "It tracks" if worst.metrics["tracks"] else "It does not track"
        for verb, value in (("misses", False), ("is not decided for", None)):
            if names := [name for name, met in self._requirements.items() if met is value]:
                judged += f", and {verb} {', '.join(names)}"
        if self._requirements and worst.metrics["meets"]:
            judged += ", and meets every requirement"
        return (
            f"The worst plant in {worst.simulations:,} simulations {outcome}; "
            f"the nominal one has {worst.nominal_rmse:.5g}. {judged}."
        )

    def _table(self) -> Table:
        rows = [
            [self.given.labels.spelt(name), f"{size:.3g}", f"{self.worst.position[name]:+.2f}"]
            for name, size in self.worst.sensitivity.items()
        ]
        return Table(["parameter", "sensitivity", "place in its range (−1 to +1)"], rows[:_MOST_ROWS])

    def summary(self) -> str:
        return "\n".join(
            [self._verdict(), str(self._table()), _NO_PROOF, *noted(varying_notes(self.given, searched=True))]
        )

    def page(self, figures: Figures) -> Page:
        sampled, of_sample = sampled_evidence(self.given)
        data, record, _, _ = run_in_full(build(self.worst.specification), 0, self.given.labels)
        drawn = {"How strongly the error responds to each uncertain number.": figures["sensitivity"]}
        tables = [sections.requirements_of_run(self.given.settings, record), sampled]
        shown = [
            Section("Requirements", [_NO_PROOF, "The first table is of the worst plant found."], tables),
            of_sample["bands"],
            sections.response("The worst run", [run_text.verdict(record)], data, record),
            Section("What drives failure", tables=[self._table()], figures=drawn),
            sections.final_loop("Margins and frequency response on the worst plant", data, record),
            *sections.notes(varying_notes(self.given, searched=True)),
            repeating(self.given, "stress", self.options),
        ]
        return Page(
            sections.title("search for the worst plant", self.given),
            self._verdict(),
            self.worst.metrics["meets"],
            shown,
        )
