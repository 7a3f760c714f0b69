"""The report of tuning."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxirl._assembly.build import build
from jaxirl._base.text import counted
from jaxirl._base.types import Plain
from jaxirl._reports import sections
from jaxirl._reports.choices import noted
from jaxirl._reports.evidence import sampled_evidence
from jaxirl._reports.figures import searches
from jaxirl._reports.page import Figures, Page, Section, Table
from jaxirl._reports.repeating import repeating
from jaxirl._reports.view import View
from jaxirl._scenario.specification import Specification
from jaxirl._search.tuning import Tuned
from jaxirl._study.remarks import varying_notes
from jaxirl._verdict.metrics import Metrics

_MOST_SHOWN = 4
# Gradients that explode in more than this share of runs are worth a note.
_NOTABLE = 0.01


class Standing(NamedTuple):
    """How some settings do on the test plants."""

    bounded: float
    tracking: float
    meets: float
    undecided: float
    median_rmse: float
    median_overall_rmse: float
    median_effort: float

    @classmethod
    def of(cls, metrics: Metrics) -> "Standing":
        shares = [metrics[name].mean() for name in ("bounded", "tracks", "meets", "undecided")]
        return cls(*shares, *(np.median(metrics[name]) for name in ("tracking_rmse", "overall_rmse", "effort")))


@dataclasses.dataclass
class TuningView(View):
    """`assessment` is empty if tuning was interrupted."""

    tuned: Tuned
    assessment: dict[str, Metrics]
    given: Specification
    options: Plain

    def figures(self) -> Figures:
        return {"loss": functools.partial(searches.loss, self.tuned)}

    def _notes(self) -> Iterator[str]:
        tuned = self.tuned
        if tuned.interrupted:
            yield f"Interrupted after {len(tuned.training_loss)} steps. The best so far is kept."
        if not tuned.improved:
            yield "Nothing improved, so the scenario keeps its starting values. Free other settings, or lower the rate."
            if self.assessment and not self.assessment["before"]["bounded"].any():
                yield "Every run diverges, and a diverged run has no gradient. Start from settings that stay bounded."
        if tuned.slowed < 1:
            yield f"Most runs diverged at the start, so its step sizes were first multiplied by {tuned.slowed:g}."
        for loop in tuned.held:
            yield f"Gradients exploded when the {loop} loop's settings moved, so they were left as they were."
        if tuned.exploded_share > _NOTABLE:
            yield (
                f"Gradients exploded in {tuned.exploded_share:.0%} of runs, which were left out. The loop is chaotic "
                'there: lower sigma, shorten the run, or use closed_loop_action = "total".'
            )
        yield from varying_notes(self.given)

    def facts(self) -> Plain:
        return {
            **{name.replace(", ", "_"): Standing.of(metrics)._asdict() for name, metrics in self.assessment.items()},
            **{name: getattr(self.tuned, name) for name in ("improved", "interrupted", "exploded_share", "values")},
            "loss": self.tuned.validation_loss,
            "notes": list(self._notes()),
        }

    def _tested_on(self) -> str:
        uncertainty = self.given.settings.uncertainty
        if uncertainty.plants:
            return f"{counted(len(uncertainty.plants), 'listed plant')}, as in tuning"
        if uncertainty.spread == 0 and not uncertainty.parameters:
            return "the one plant"
        return f"{len(self.assessment['before']['tracks']):,} fresh plants"

    def _verdict(self) -> str:
        if not self.assessment:
            return "Tuning was interrupted, and its result has not been assessed."
        before, after = (Standing.of(self.assessment[name]) for name in ("before", "tuned"))
        verb = "meet the requirements" if "shortfall" in self.assessment["before"] else "track"
        return (
            f"On {self._tested_on()}, {after.meets:.1%} of runs {verb} after tuning and {before.meets:.1%} "
            f"before, and the median final error goes from {before.median_rmse:.3g} to {after.median_rmse:.3g}."
        )

    def _tables(self) -> Iterator[Table]:
        if self.assessment:
            header = [
                self._tested_on(),
                "bounded",
                "tracks",
                "meets all",
                "not decided",
                "median RMSE",
                "whole run",
                "effort",
            ]
            yield Table(
                header, [[name, *(f"{x:.3g}" for x in Standing.of(each))] for name, each in self.assessment.items()]
            )
        start = build(self.given).parameters()
        if few := [[name, start[name], x] for name, x in self.tuned.values.items() if x.size <= _MOST_SHOWN]:
            yield Table(["setting", "before", "tuned"], few)

    def summary(self) -> str:
        lines = [self._verdict()]
        if losses := self.tuned.validation_loss:
            best = self.tuned.best_step
            lines.append(f"Validation loss {losses[0]:.4g} → {losses[best]:.4g}, at step {best} of {len(losses) - 1}.")
        return "\n".join([*lines, "\n\n".join(map(str, self._tables())), *noted(self._notes())])

    def page(self, figures: Figures) -> Page:
        drawn = {"The loss at each step, and the step that was kept.": figures["loss"]}
        shown = [Section("What tuning changed", tables=list(self._tables()), figures=drawn)]
        if self.assessment:  # Whoever interrupts a search does not want to wait for more runs.
            sampled, of_sample = sampled_evidence(self.tuned.specification)
            shown = [
                Section("Requirements", ["These runs use the tuned settings."], [sampled]),
                *shown,
                *of_sample.values(),
            ]
        shown += [*sections.notes(list(self._notes())), repeating(self.given, "tune", self.options)]
        return Page(sections.title("tuning", self.given), self._verdict(), None, shown)
