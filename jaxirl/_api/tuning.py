"""Gradient tuning."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from jaxirl._api.result import FigureFormat, Result
from jaxirl._api.scenario import Scenario, ScenarioSource, as_scenario
from jaxirl._api.sources import ControllerSource, PlantSource, ReferenceSource, SystemSource, function_name
from jaxirl._base.errors import InputError, require_count
from jaxirl._base.types import Array, Axes, PathLike, Plain
from jaxirl._laws.public import Law
from jaxirl._reports.figures import searches
from jaxirl._reports.figures.style import axes
from jaxirl._reports.progress import progress_bar
from jaxirl._reports.tuning import TuningView
from jaxirl._search.tuning import StandardCost, Tuned, Tuner
from jaxirl._study import statistics
from jaxirl._verdict.metrics import Metrics
from jaxirl._verdict.outcome import Outcome


class Tuning(Result):
    """The settings that tuning found, and how they do beside the start.

    Attributes:
        scenario: the tuned scenario, which `save` writes as `tuned.toml`.
        values: the tuned numbers by name.
        improved: whether the result beats the start on the validation plants.
        interrupted: whether tuning was stopped early. The best so far is kept, but not assessed.
    """

    def __init__(self, tuned: Tuned, assessment: dict[str, Metrics], given: Scenario, options: Plain) -> None:
        self._view: TuningView = TuningView(tuned, assessment, given._specification, options)
        self.scenario = Scenario._of(tuned.specification)
        self.values = tuned.values
        self.improved = tuned.improved
        self.interrupted = tuned.interrupted

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the loss over the steps.

        Args:
            ax: where to draw; by default in a new figure.
        """
        return searches.loss(self._view.tuned, axes(ax))

    def _folder(self, folder: Path) -> Path:
        """What was interrupted never takes the place of an earlier result."""
        taken = self.interrupted and folder.name != "interrupted" and (folder / "tuned.toml").exists()
        return folder / "interrupted" if taken else folder

    def save(self, folder: PathLike, figures: FigureFormat | None = "png") -> None:
        """Write `tuned.toml` and the figures.

        Args:
            folder: where to. If it holds an earlier result, an interrupted one goes to `interrupted` inside it.
            figures: "png", "pdf" or "svg", or None for no figures.
        """
        super().save(self._folder(Path(folder)), figures)

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {"tuned.toml": self.scenario._specification.toml()}


def tune(
    scenario: ScenarioSource = None,
    *,
    free: Sequence[str] | None = None,
    cvar: float | None = None,
    cost: Callable[[Outcome], Array] | None = None,
    transient_weight: float = 0.1,
    effort_weight: float = 0.0,
    steps: int = 100,
    batch: int | None = None,
    rate: float = 0.05,
    test_runs: int = 1024,
    progress: bool = True,
    plant: PlantSource | None = None,
    model: SystemSource | None = None,
    reference: ReferenceSource | None = None,
    law: str | Law | None = None,
    controller: ControllerSource | None = None,
    noise: ArrayLike | None = None,
    spread: float | None = None,
    seed: int | None = None,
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
        plant, model, reference, law, controller: as in `Scenario`.
        noise: the standard deviation of the sensor noise.
        spread: each of the plant's numbers is multiplied by a draw from 1 ± this; by default 0.2.
        seed: of all random draws; by default 0.
        settings: any others by short name, as in `Scenario`.

    Example:
        >>> found = jaxirl.tune(plant=([2], [5, 1]), controller={"kp": 0.2, "ki": 1.0}, overshoot=10,
        ...                     steps=20, batch=8, test_runs=32, progress=False)
        >>> found.to_dict()["before"]["meets"], found.to_dict()["tuned"]["meets"]
        (0.0, 1.0)
    """
    require_count(steps=steps, test_runs=test_runs, batch=1 if batch is None else batch)
    if cvar is not None:
        statistics.require_share("cvar", cvar)
    if not (0 < rate < math.inf and 0 <= transient_weight < math.inf and 0 <= effort_weight < math.inf):
        raise InputError("rate must be greater than 0, and transient_weight and effort_weight must be 0 or more.")
    scenario = as_scenario(
        scenario,
        plant=plant,
        model=model,
        reference=reference,
        law=law,
        controller=controller,
        noise=noise,
        spread=spread,
        seed=seed,
        **settings,
    )
    free = [free] if isinstance(free, str) else free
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
