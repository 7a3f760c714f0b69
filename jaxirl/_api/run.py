"""One run."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxirl._api.result import Result
from jaxirl._api.scenario import Scenario, ScenarioSource, as_scenario
from jaxirl._api.sources import ControllerSource, PlantSource, ReferenceSource, SystemSource
from jaxirl._base.errors import InputError
from jaxirl._base.types import Axes, PathLike, Plain
from jaxirl._files.earlier import rules_of, run_facts
from jaxirl._files.results import dataset_bytes
from jaxirl._files.writing import write_csv
from jaxirl._laws.public import Law
from jaxirl._reports.figures.style import axes
from jaxirl._reports.run import RunView
from jaxirl._scenario.labels import Labels
from jaxirl._study.single import explained_run, stamped
from jaxirl._verdict.linearisation import controller_matrices


class Run(Result):
    """One run in full.

    Attributes:
        data: every signal and the weights over time, as in `run.nc`.
        status: "ok", "diverged", "solver failed" or "invalid plant".
        tracks: whether it is bounded, and every tracked output's error is within what is allowed for it.
        meets: whether it meets the scenario's requirements; with none stated, whether it tracks. One that is not
            decided is not met.
        margins: the final loop's worst `gain`, `phase`, `delay` and `disk` margins over its `points`, the weakest point
            as `at`, and the `multiloop` disk margin; None if its stability is not decided.
        tracking_rmse: over the last quarter.
        observer_rmse: over the last quarter.
        actors: each loop's final π, with μ = πF: the opposite sign to the K of u = −Kx.
        spectral_radius: of the whole loop under the final actors; on a nonlinear plant, at the final operating point.
    """

    def __init__(self, data: xr.Dataset, scenario: Scenario | None = None, state: PyTree = None) -> None:
        for name in [name for name in data.coords if str(name).endswith("_name") and name not in data.xindexes]:
            data = data.set_xindex(str(name))
        self.data = data
        self._scenario = scenario
        self._state = state
        stored = json.loads(data.attrs["report"])
        record = run_facts(stored)
        self._view: RunView = RunView(data, record, lambda: self.scenario._specification)
        self.status = record.status
        self.tracks = record.tracks
        self.meets = record.meets
        self.margins: Plain | None = stored.get("margins")
        self.tracking_rmse = record.tracking_rmse
        self.observer_rmse = record.observer_rmse
        self.spectral_radius = record.spectral_radius
        self.actors = {name: np.array(actor) for name, actor in record.actors.items()}

    @property
    def scenario(self) -> Scenario:
        """What was run. For a replay it has the study's nominal plant, and not this run's."""
        scenario = self._scenario or Scenario(json.loads(self.data.attrs["scenario"]))
        return scenario._under_rules(rules_of(self.data.attrs))

    def plot(self, figure: str = "outputs", ax: Axes | None = None) -> Axes:
        """Draw one figure and return its axes. Signals in other units get further axes below those.

        Args:
            figure: "outputs", "inputs", "loop" (the frequency response), "changeover" (of the guarded law), or one of
                the paper's five: "actors", "critics", "controls", "states", "errors".
            ax: where to draw; by default in a new figure.
        """
        figures = self._view.figures()
        if figure not in figures:
            raise InputError(f"figure must be one of {', '.join(figures)}, but is {figure!r}.")
        return cast(Axes, figures[figure](axes(ax)))

    def to_control(self) -> Any:
        """The controller under its final actors, as a discrete python-control system from [y, r] to u.

        Signals are deviations from the operating point. Probing and limits are left out. They carry the plant's
        names, if it has any, and the reference of `level` is `level_reference`.
        """
        try:
            import control
        except ImportError:
            raise InputError("to_control needs python-control: pip install control") from None
        policy = self.scenario.build().controller
        with jax.enable_x64(True):
            if (state := self._state or policy.restored(self.actors)) is None:
                raise InputError(
                    "This stored run does not hold all that it learnt. Run its scenario again, and export that."
                )
            (A, B), (C, D) = jax.device_get(controller_matrices(policy, state))
        labels = Labels.stored(self.data.attrs)
        wiring = policy.wiring

        def names(kind: str, indices: Sequence[int], symbol: str, ending: str = "") -> list[str]:
            if kind not in labels.given:
                return [f"{symbol}[{i}]" for i in range(len(indices))]
            # python-control keeps the dot for its own use.
            return [label.name.replace(".", "_") + ending for label in labels.at(kind, indices)]

        inputs = names("outputs", range(wiring.model.outputs), "y") + names(
            "outputs", wiring.tracked, "r", "_reference"
        )
        outputs = names("inputs", range(wiring.model.inputs), "u")
        return control.ss(
            A, B, C, D, float(policy.wiring.dt), inputs=inputs, outputs=outputs, remove_useless_states=True
        )

    def to_pandas(self) -> pd.DataFrame:
        """A table over time of the outputs, their references, the inputs and the states, by name and unit."""
        return self._view.table()

    def to_csv(self, path: PathLike) -> None:
        """Write `to_pandas` as CSV.

        Args:
            path: the file.
        """
        write_csv(Path(path), self.to_pandas())

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {"run.nc": dataset_bytes(self.data)}


def run(
    scenario: ScenarioSource = None,
    *,
    plant: PlantSource | None = None,
    model: SystemSource | None = None,
    reference: ReferenceSource | None = None,
    law: str | Law | None = None,
    controller: ControllerSource | None = None,
    noise: ArrayLike | None = None,
    seed: int | None = None,
    **settings: Any,
) -> Run:
    """Run a scenario once on its nominal plant, beside the same controller frozen.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        plant, model, reference, law, controller: as in `Scenario`.
        noise: the standard deviation of the sensor noise.
        seed: of all random draws; by default 0.
        settings: any others by short name, as in `Scenario`.

    Example:
        >>> found = jaxirl.run(plant=([2], [5, 1]), controller={"kp": 2.0, "ki": 1.0}, overshoot=20)
        >>> found.meets, found.margins["phase"] > 60
        (True, True)
    """
    scenario = as_scenario(
        scenario,
        plant=plant,
        model=model,
        reference=reference,
        law=law,
        controller=controller,
        noise=noise,
        seed=seed,
        **settings,
    )
    specification = scenario._specification
    explained = explained_run(specification, scenario.build(), 0)
    if drawn := [key for key in specification.given_keys if key.startswith("uncertainty.")]:
        explained.record.notes.append(f"This run has the nominal plant. A study draws from {', '.join(drawn)}.")
    return Run(stamped(explained, specification), scenario, explained.judged.trace.final.controller)
