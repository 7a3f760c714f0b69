"""The search for the worst plant."""

from pathlib import Path
from typing import Any, cast

from numpy.typing import ArrayLike

from jaxirl._api.result import Result
from jaxirl._api.scenario import Scenario, ScenarioSource, as_scenario
from jaxirl._api.sources import ControllerSource, PlantSource, ReferenceSource, SystemSource
from jaxirl._base.errors import require_count
from jaxirl._base.types import Axes, Plain
from jaxirl._laws.public import Law
from jaxirl._reports.figures.style import axes
from jaxirl._reports.progress import progress_bar
from jaxirl._reports.stress import StressView
from jaxirl._search.stressing import Worst, search


class Stress(Result):
    """The worst plant that a search found, though a worse one may exist.

    Attributes:
        scenario: that plant under the nominal desired model, which `save` writes as `worst.toml`.
        tracking_rmse: on it; infinite if it diverges.
        sensitivity: of the error to each uncertain entry, largest first.
        simulations: how many runs the search took, counting one with its gradient as one.
        meets: whether the worst plant still meets the requirements; with none stated, whether it tracks.
    """

    def __init__(self, worst: Worst, given: Scenario, options: Plain) -> None:
        self._view = StressView(worst, given._specification, options)
        self.scenario = Scenario._of(worst.specification)
        self.tracking_rmse = worst.tracking_rmse
        self.sensitivity = worst.sensitivity
        self.simulations = worst.simulations
        self.meets: bool = worst.metrics["meets"]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the plant's parameters, ranked by sensitivity.

        Args:
            ax: where to draw; by default in a new figure.
        """
        return cast(Axes, self._view.figures()["sensitivity"](axes(ax)))

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {"worst.toml": self.scenario._specification.toml()}


def stress(
    scenario: ScenarioSource = None,
    *,
    starts: int = 16,
    steps: int = 25,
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
) -> Stress:
    """Find the plant inside the uncertainty that tracks worst, or misses the stated requirements furthest.

    It samples the uncertainty and its corners, and then climbs from the worst plants by gradient and by trial.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        starts: simulations in each step.
        steps: of the search, of which the first three tenths sample. It ends early if a plant diverges.
        progress: whether to show a progress bar.
        plant, model, reference, law, controller: as in `Scenario`.
        noise: the standard deviation of the sensor noise.
        spread: each of the plant's numbers is multiplied by a draw from 1 ± this; by default 0.2.
        seed: of all random draws; by default 0.
        settings: any others by short name, as in `Scenario`.

    Example:
        >>> found = jaxirl.stress(plant=([2], [5, 1]), controller={"kp": 2.0, "ki": 1.0}, overshoot=12, spread=0.5,
        ...                       steps=4, progress=False)
        >>> found.meets
        False
    """
    require_count(starts=starts, steps=steps)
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
    with progress_bar("Searching", steps, progress) as update:
        worst_case = search(
            scenario._specification, starts, steps, lambda step, worst: update(step, f"worst {worst:.4g}")
        )
    return Stress(worst_case, scenario, {"starts": starts, "steps": steps})
