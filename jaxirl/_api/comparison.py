"""Controllers side by side."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from jaxirl._api.result import Result
from jaxirl._api.scenario import ScenarioSource, as_scenario
from jaxirl._api.sources import ControllerSource, PlantSource, ReferenceSource, SystemSource
from jaxirl._api.study import study
from jaxirl._api.study_result import Study
from jaxirl._base.errors import AssumptionError, InputError
from jaxirl._base.types import Axes
from jaxirl._files.writing import csv_bytes
from jaxirl._laws.public import Law
from jaxirl._laws.registry import LAWS
from jaxirl._reports.comparison import ComparisonView
from jaxirl._reports.figures import searches
from jaxirl._scenario.schema import OWN_CONTROLLER


class Comparison(Result):
    """Several controllers on the same plants and noise.

    Attributes:
        table: a pandas table with a row for each controller: its failure rate and its median metrics.
        study: every run behind it, swept over `law`.
        skipped: why each controller that does not apply was left out.
        learning_paid: whether a learning law did better than the frozen start; None unless both were run.
    """

    def __init__(self, study: Study, skipped: dict[str, str]) -> None:
        self.study = study
        self.skipped = skipped
        self._view: ComparisonView = ComparisonView(study._results, skipped)
        self.table = self._view.table
        self.learning_paid = self._view.learning_paid

    def plot(self, ax: Axes | Iterable[Axes] | None = None) -> list[Axes]:
        """Draw a panel for each measure, and return their axes.

        Args:
            ax: axes to divide, or one for each panel; by default a new figure.
        """
        return searches.comparison(self.table, self._view.learning, ax)

    def _files(self, folder: Path) -> dict[str, bytes]:
        return self.study._files(folder) | {"comparison.csv": csv_bytes(self.table)}


def compare(
    scenario: ScenarioSource = None,
    *,
    laws: Sequence[str] | None = None,
    runs: int = 256,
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
) -> Comparison:
    """Run several controllers on the same plants and noise.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        laws: by default every built-in law, and "own" if the scenario has a controller.
        runs: for each controller.
        progress: whether to show a progress bar.
        plant, model, reference, law, controller: as in `Scenario`.
        noise: the standard deviation of the sensor noise.
        spread: each of the plant's numbers is multiplied by a draw from 1 ± this; by default 0.2.
        seed: of all random draws; by default 0.
        settings: any others by short name, as in `Scenario`.

    Example:
        >>> found = jaxirl.compare(plant=([2], [5, 1]), laws=["pid", "lqg"], runs=32, progress=False)
        >>> found.table.failure_rate.to_dict()
        {'pid': 0.0, 'lqg': 0.0}
    """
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
    given = scenario._specification.settings
    usual = [*(name for name, law in LAWS.items() if law.compared), given.law]
    if given.controller.model_fields_set:
        usual.append(OWN_CONTROLLER)
    durations = {}
    skipped = {}
    for name in dict.fromkeys(laws or usual):
        try:
            simulation = scenario.set(law=name).build()
            durations[name] = float(f"{simulation.steps * float(simulation.controller.wiring.dt):.6g}")
        except AssumptionError as error:
            skipped[name] = error.reason
    if not durations:
        raise InputError(f"No controller applies. {' '.join(skipped.values())}")
    if len(set(durations.values())) > 1 and not given.simulation.duration:
        scenario = scenario.set(duration=max(durations.values()))  # Errors over a whole run compare only at one length.
    return Comparison(
        study(scenario, runs=runs, sweep={"law": list(durations)}, transients=True, progress=progress), skipped
    )
