"""How much a loop can take."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

from numpy.typing import ArrayLike

from jaxirl._api.result import Result
from jaxirl._api.scenario import Scenario, ScenarioSource, as_scenario
from jaxirl._api.sources import ControllerSource, PlantSource, ReferenceSource, SystemSource
from jaxirl._base.types import Axes
from jaxirl._laws.public import Law
from jaxirl._reports.margins import MarginsView
from jaxirl._reports.progress import progress_bar
from jaxirl._search.boundaries import SEARCHES, Boundaries, find_boundaries


class Margins(Result):
    """Where a run first fails its requirements; with none stated, where it stops tracking.

    A search gives an upper bound and not a proof. Infinity, or a lowest gain of 0, says that no failure was found.

    Attributes:
        gain: the lowest and highest factor on an input, each input taken by itself.
        delay: the added delay at an input, in seconds.
        spread: the multiple of the stated uncertainty.
        frozen: `gain`, `delay` and `spread` with learning off.
        failing: the scenarios that fail, by "low-gain", "high-gain", "delay" and "spread". `save` writes them.
    """

    def __init__(self, scenario: Scenario, learning: Boundaries, frozen: Boundaries) -> None:
        self._view = MarginsView(scenario._specification, learning, frozen)
        self.gain, self.delay, self.spread = learning.reaches["meets"]
        self.frozen = frozen.reaches["meets"]._asdict()
        self.failing = {name: Scenario._of(case) for name, case in learning.cases.items()}

    def plot(self, ax: Axes | Iterable[Axes] | None = None) -> list[Axes]:
        """Draw the range of gain, delay and uncertainty in which no failure was found.

        Args:
            ax: axes to divide, or three; by default a new figure.
        """
        return cast(list[Axes], self._view.figures()["margins"](cast(Axes, ax)))

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {f"failing-{name}.toml": scenario._specification.toml() for name, scenario in self.failing.items()}


def margins(
    scenario: ScenarioSource = None,
    *,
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
) -> Margins:
    """Search for the gain, the added delay and the multiple of the uncertainty at which the loop first fails.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        progress: whether to show a progress bar.
        plant, model, reference, law, controller: as in `Scenario`.
        noise: the standard deviation of the sensor noise.
        spread: each of the plant's numbers is multiplied by a draw from 1 ± this; by default 0.2.
        seed: of all random draws; by default 0.
        settings: any others by short name, as in `Scenario`.

    Example:
        Three equal lags bear a gain of just under 8 when they are sampled.

        >>> found = jaxirl.margins(plant=([1], [1, 3, 3, 1]), controller={"kp": 1.0}, stable=True, dt=0.02,
        ...                        progress=False)
        >>> 7 < found.gain[1] < 8
        True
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
    policy = scenario.build().controller
    variants = [False] if policy.frozen() is policy else [False, True]
    done = itertools.count(1)
    with progress_bar("Searching", SEARCHES * len(variants), progress) as update:
        boundaries = [
            find_boundaries(scenario._specification, frozen, lambda: update(next(done))) for frozen in variants
        ]
    return Margins(scenario, boundaries[0], boundaries[-1])
