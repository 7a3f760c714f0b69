"""Many runs."""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from jaxirl._api.scenario import Scenario, ScenarioSource, as_scenario
from jaxirl._api.sources import ControllerSource, PlantSource, ReferenceSource, SystemSource
from jaxirl._api.study_result import Study
from jaxirl._base.types import PathLike
from jaxirl._files.earlier import Begun
from jaxirl._files.studies import carry_out
from jaxirl._laws.public import Law
from jaxirl._reports.progress import progress_bar
from jaxirl._scenario.values import plain
from jaxirl._study.definition import DEFAULT_RUNS, Definition

if TYPE_CHECKING:
    from distributed import Client


def study(
    scenario: ScenarioSource = None,
    *,
    runs: int | None = None,
    sweep: Mapping[str, Iterable[object]] | None = None,
    out: PathLike | None = None,
    client: "Client | str | None" = None,
    stability: bool | None = None,
    transients: bool = False,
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
) -> Study:
    """Run a scenario on many uncertain plants, and keep each run's metrics.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        runs: for each cell of the sweep; by default 1,024, or one for each listed plant.
        sweep: values for each key, as in {"sigma": [0.5, 2.0]}. Every cell sees the same plants and noise.
        out: a folder that takes finished chunks as they come. The same call with the same folder resumes.
        client: a Dask `Client` or a scheduler's address; by default the study runs in this process.
        stability: whether to find the spectral radius of each run's final loop; by default on a linear plant.
        transients: also find each run's overshoot, settling time and peak input.
        progress: whether to show a progress bar.
        plant, model, reference, law, controller: as in `Scenario`.
        noise: the standard deviation of the sensor noise.
        spread: each of the plant's numbers is multiplied by a draw from 1 ± this; by default 0.2.
        seed: of all random draws; by default 0.
        settings: any others by short name, as in `Scenario`.

    Example:
        >>> found = jaxirl.study(plant=([2], [5, 1]), controller={"kp": 2.0, "ki": 1.0}, runs=32, overshoot=20,
        ...                      sweep={"controller.ki": [0.5, 5.0]}, progress=False)
        >>> found.shares().meets.tolist()
        [1.0, 0.0]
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
    folder = None if out is None else Path(out)
    return carried_out(define(scenario, runs, sweep, transients, stability), scenario, folder, client, progress)


def carried_out(
    definition: Definition, scenario: Scenario, folder: Path | None, client: "Client | str | None", progress: bool
) -> Study:
    data = carry_out(
        Begun.of(definition, folder), folder, client, functools.partial(progress_bar, "Runs", shown=progress)
    )
    return Study(data, scenario, folder and folder / "study.nc")


def define(
    scenario: Scenario,
    runs: int | None,
    sweep: Mapping[str, Iterable[object]] | None,
    transients: bool,
    stability: bool | None,
) -> Definition:
    listed = scenario._specification.settings.uncertainty.plants
    runs = (len(listed) if listed else DEFAULT_RUNS) if runs is None else runs
    return Definition(scenario._specification, runs, plain(sweep or {}), transients, stability)
