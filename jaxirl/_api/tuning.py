"""Gradient tuning."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxirl._api import pages
from jaxirl._api.result import PathLike, Reported, progress_bar, require_count
from jaxirl._api.scenario import Scenario, as_scenario
from jaxirl._api.sources import function_name
from jaxirl._api.study import sampled_evidence
from jaxirl._base.errors import InputError
from jaxirl._base.text import counted, table
from jaxirl._loop.simulation import Outcome
from jaxirl._plots.page import Draw, Page, Section, Table
from jaxirl._search.tuning import StandardCost, Tuned, Tuner
from jaxirl._study import statistics
from jaxirl._verdict.metrics import Metrics

_MOST_SHOWN = 4


class Tuning(Reported):
    """Attributes:
    scenario: the tuned scenario, which `save` writes as `tuned.toml`.
    values: the tuned numbers by name.
    improved: whether the result beats the start on the validation plants.
    interrupted: whether tuning was stopped early. The best so far is kept, but not assessed.
    """

    def __init__(self, tuned: Tuned, assessment: dict[str, Metrics], given: Scenario, options: dict[str, Any]) -> None:
        self._given, self._options = given, options
        self.scenario, self.values = Scenario._of(tuned.specification), tuned.values
        self.improved, self.interrupted = tuned.best_step > 0 or tuned.slowed < 1, tuned.interrupted
        self._tuned, self._assessment = tuned, assessment

    def plot(self, ax: Any = None) -> Any:
        """Draw the loss over the steps.

        Args:
            ax: where to draw; by default in a new figure.
        """
        from jaxirl._plots import gradients, style

        tuned = self._tuned
        return gradients.loss(tuned.training_loss, tuned.validation_loss, tuned.best_step, style.axes(ax))

    def _folder(self, folder: Path) -> Path:
        """What was interrupted never takes the place of an earlier result."""
        taken = self.interrupted and folder.name != "interrupted" and (folder / "tuned.toml").exists()
        return folder / "interrupted" if taken else folder

    def save(self, folder: PathLike, figures: str | None = "png") -> None:
        """Write `tuned.toml` and the figures.

        Args:
            folder: where to. If it holds an earlier result, an interrupted one goes to `interrupted` inside it.
            figures: "png", "pdf" or "svg", or None for no figures.
        """
        super().save(self._folder(Path(folder)), figures)

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        return {"loss": self.plot}

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {"tuned.toml": self.scenario._toml()}

    def _notes(self) -> list[str]:
        tuned, notes = self._tuned, []
        if tuned.interrupted:
            notes.append(f"Interrupted after {len(tuned.training_loss)} steps. The best so far is kept.")
        if not self.improved:
            notes.append(
                "Nothing improved, so the scenario keeps its starting values. Try other free settings or a lower rate."
            )
        if not self.improved and self._assessment and not self._assessment["before"]["bounded"].any():
            notes.append(
                "Every run diverges, and a diverged run has no gradient. Start from settings that stay bounded."
            )
        if tuned.slowed < 1:
            notes.append(
                f"Most runs diverged at the start, so its step sizes were first multiplied by {tuned.slowed:g}."
            )
        for loop in tuned.held:
            notes.append(f"Gradients exploded when the {loop} loop's settings moved, so they were left as they were.")
        if tuned.exploded_share > 0.01:
            notes.append(
                f"Gradients exploded in {tuned.exploded_share:.0%} of runs, which "
                "were left out. The loop is chaotic there: "
                'lower sigma, shorten the run, or use closed_loop_action = "total".'
            )
        return [*notes, *self._given._drawing_notes()]

    def _report(self) -> dict[str, Any]:
        rows = {
            name.replace(", ", "_"): {
                "bounded": metrics["bounded"].mean(),
                "tracking": metrics["tracks"].mean(),
                "meets": metrics["meets"].mean(),
                "undecided": metrics["undecided"].mean(),
                "median_rmse": np.median(metrics["tracking_rmse"]),
                "median_overall_rmse": np.median(metrics["overall_rmse"]),
                "median_effort": np.median(metrics["effort"]),
            }
            for name, metrics in self._assessment.items()
        }
        flags = {
            "improved": self.improved,
            "interrupted": self.interrupted,
            "exploded_share": self._tuned.exploded_share,
        }
        return rows | flags | {"loss": self._tuned.validation_loss, "values": self.values, "notes": self._notes()}

    def _tested_on(self) -> str:
        runs, settings = len(self._assessment["before"]["tracks"]), self.scenario._specification.settings.uncertainty
        if settings.plants:
            return f"{counted(len(settings.plants), 'listed plant')}, as in tuning"
        return "the one plant" if settings.spread == 0 and not settings.parameters else f"{runs:,} fresh plants"

    def _verdict(self) -> str:
        if not self._assessment:
            return "Tuning was interrupted, and its result has not been assessed."
        before, after = (self._report()[name] for name in ("before", "tuned"))
        verb = "meet the requirements" if "shortfall" in self._assessment["before"] else "track"
        return (
            f"On {self._tested_on()}, {after['meets']:.1%} of runs {verb} after tuning and {before['meets']:.1%} "
            f"before, and the median final error goes from {before['median_rmse']:.3g} to {after['median_rmse']:.3g}."
        )

    def _tables(self) -> list[Table]:
        tables: list[Table] = []
        report = self._report()
        if self._assessment:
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
            rows = [
                [name, *(f"{x:.3g}" for x in report[name.replace(", ", "_")].values())] for name in self._assessment
            ]
            tables.append((header, rows))
        start = self._given.build().parameters()
        if few := [[name, start[name], x] for name, x in self.values.items() if x.size <= _MOST_SHOWN]:
            tables.append((["setting", "before", "tuned"], few))
        return tables

    def _summary(self) -> str:
        losses, best, lines = self._tuned.validation_loss, self._tuned.best_step, [self._verdict()]
        if losses:
            lines.append(f"Validation loss {losses[0]:.4g} → {losses[best]:.4g}, at step {best} of {len(losses) - 1}.")
        lines.append("\n\n".join(table(*each) for each in self._tables()))
        return "\n".join([*lines, *(f"Note: {note}" for note in self._notes())])

    def _page(self, figures: dict[str, Draw]) -> Page:
        # Whoever interrupts a search does not want to wait for more runs.
        sampled, shown = (None, {}) if not self._assessment else sampled_evidence(self.scenario)
        drawn = {"The loss at each step, and the step that was kept.": figures["loss"]}
        sections = [
            *([Section("Requirements", ["These runs use the tuned settings."], [sampled])] if sampled else []),
            Section("What tuning changed", tables=self._tables(), figures=drawn),
            *shown.values(),
            *pages.notes(self._notes()),
            pages.repeating(self._given, self._given.choices, "tune", self._options),
        ]
        return Page(pages.title("tuning", self._given), self._verdict(), None, sections)


def tune(
    scenario: Any = None,
    *,
    free: Sequence[str] | None = None,
    cvar: float | None = None,
    cost: Callable[[Outcome], Any] | None = None,
    transient_weight: float = 0.1,
    effort_weight: float = 0.0,
    steps: int = 100,
    batch: int | None = None,
    rate: float = 0.05,
    test_runs: int = 1024,
    progress: bool = True,
    **settings: Any,
) -> Tuning:
    """Minimise a cost over uncertain plants with Adam, through the whole adaptive loop.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        free: names such as "sigma", "observer.alpha_actor", "actor", "critic", "Q", "R" or "probing". By default the
            law's rates and the initial weights; for least squares, R and the probing.
        cvar: a level such as 0.9, to minimise the mean of the worst tenth and not of all.
        cost: a function of one run's `Outcome`, in place of the standard cost. A diverged run costs 10.
        transient_weight: of the whole run's RMSE in the standard cost, beside the last quarter's.
        effort_weight: of the RMS input in the standard cost.
        steps: of the optimiser.
        batch: new plants for each step; by default 128, or 32 where runs are slow.
        rate: Adam's step. It is halved whenever progress stalls.
        test_runs: fresh plants on which to report before and after.
        progress: whether to show a progress bar.
        settings: whatever `Scenario` takes, such as `spread`.
    """
    require_count(steps=steps, test_runs=test_runs, batch=1 if batch is None else batch)
    if cvar is not None:
        statistics.require_share("cvar", cvar)
    if not (0 < rate < math.inf and 0 <= transient_weight < math.inf and 0 <= effort_weight < math.inf):
        raise InputError("rate must be greater than 0, and transient_weight and effort_weight must be 0 or more.")
    scenario, free = as_scenario(scenario, **settings), [free] if isinstance(free, str) else free
    options = {"free": free, "cvar": cvar, "cost": cost and function_name(cost), "transient_weight": transient_weight}
    options |= {"effort_weight": effort_weight, "steps": steps, "batch": batch, "rate": rate, "test_runs": test_runs}
    cost = cost or StandardCost(transient_weight, effort_weight)
    tuner = Tuner(scenario._specification, free, cost, cvar, steps, batch, test_runs)
    with progress_bar("Tuning", steps, progress) as update:
        tuned = tuner.optimise(rate, lambda step, loss: update(step, f"loss {loss:.4g}"))
    try:
        return Tuning(tuned, {} if tuned.interrupted else tuner.assess(tuned.specification), scenario, options)
    except KeyboardInterrupt:
        return Tuning(dataclasses.replace(tuned, interrupted=True), {}, scenario, options)
