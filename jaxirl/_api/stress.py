"""The search for the worst plant."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxirl._api.result import Result, progress_bar, require_count
from jaxirl._api.scenario import Scenario, as_scenario
from jaxirl._base.text import table
from jaxirl._search.stressing import Worst, search


class Stress(Result):
    """The worst plant found. The search is local, so a worse one may exist.

    Attributes:
        scenario: that plant under the nominal desired model, which `save` writes as `worst.toml`.
        tracking_rmse: on it; infinite if it diverges.
        sensitivity: of the error to each uncertain entry, largest first.
        simulations: how many runs, each with its gradient, the search took.
    """

    def __init__(self, worst: Worst) -> None:
        self.scenario, self.tracking_rmse = Scenario._of(worst.specification), worst.tracking_rmse
        self.sensitivity, self.simulations, self._worst = worst.sensitivity, worst.simulations, worst

    def plot(self, ax: Any = None) -> Any:
        """Draw the plant's parameters, ranked by sensitivity.

        Args:
            ax: where to draw; by default in a new figure.
        """
        from jaxirl._plots import gradients, style

        return gradients.sensitivity(self.sensitivity, self._worst.position, style.axes(ax))

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        return {"sensitivity": self.plot}

    def _write(self, folder: Path) -> None:
        self.scenario.save(folder / "worst.toml")

    def _report(self) -> dict[str, Any]:
        worst = self._worst
        status = "diverged" if math.isinf(self.tracking_rmse) else "ok"
        facts = {"status": status, "tracking_rmse": self.tracking_rmse, "nominal_rmse": worst.nominal_rmse}
        facts |= {"simulations": self.simulations, "sensitivity": self.sensitivity, "position": worst.position}
        return facts | {"A": worst.values.get("A"), "B": worst.values.get("B"), "values": worst.values}

    def _summary(self) -> str:
        worst = self._worst
        found = "diverges" if math.isinf(self.tracking_rmse) else f"has a tracking RMSE of {self.tracking_rmse:.5g}"
        rows = [
            [name, f"{size:.3g}", f"{worst.position[name]:+.2f}"] for name, size in list(self.sensitivity.items())[:10]
        ]
        head = (
            f"The worst plant in {self.simulations:,} simulations {found}; the "
            f"nominal one has {worst.nominal_rmse:.5g}."
        )
        return "\n".join([head, table(["parameter", "sensitivity", "place in its range (−1 to +1)"], rows)])


def stress(
    scenario: Any = None, *, starts: int = 16, steps: int = 25, progress: bool = True, **settings: Any
) -> Stress:
    """Climb the gradient of the tracking error inside the uncertainty box, to find the plant that tracks worst.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        starts: the nominal plant, and random ones to make up this number.
        steps: from each start. The search ends early if a plant diverges.
        progress: whether to show a progress bar.
        settings: whatever `Scenario` takes, such as `spread`.
    """
    require_count(starts=starts, steps=steps)
    specification = as_scenario(scenario, **settings)._specification
    with progress_bar("Searching", steps, progress) as update:
        return Stress(search(specification, starts, steps, lambda step, worst: update(step, f"worst {worst:.4g}")))
