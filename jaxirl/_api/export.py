"""A controller as C."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any, Literal

import jax

from jaxirl._api.controller import Controller, start
from jaxirl._api.result import Result
from jaxirl._api.scenario import ScenarioSource, as_scenario
from jaxirl._base.errors import InputError
from jaxirl._base.numerics import in_precision
from jaxirl._base.types import PathLike
from jaxirl._base.wording import ON_COMMAND_LINE
from jaxirl._export.exporting import Exported, exported, of_sampling
from jaxirl._export.sources import Origin, require_identifier
from jaxirl._export.stepper import Resumed
from jaxirl._files.writing import write_keeping
from jaxirl._reports.export import ExportView
from jaxirl._requirements.protocol import needs_final_loop
from jaxirl._study.identity import fingerprint


class Export(Result):
    """The C files of a controller, and what was found by trying them.

    Attributes:
        files: the paths of the header, the source and the self-test.
        largest_difference: of the self-test, as a share of the input's size; None if there was no C compiler.
        ok: false if the self-test was run and failed.
    """

    def __init__(self, found: Exported, folder: Path, notes: list[str]) -> None:
        self._view: ExportView = ExportView(found, folder, notes)
        self.files = [folder / name for name in found.files]
        self.largest_difference = found.largest_difference
        self.ok = found.largest_difference is None or found.largest_difference <= found.tolerance

    def _files(self, folder: Path) -> dict[str, bytes]:
        return self._view.exported.files


def export(
    source: ScenarioSource | Controller = None,
    folder: PathLike = ".",
    *,
    name: str = "controller",
    dtype: Literal["float64", "float32"] | None = None,
    frozen: bool = False,
    **settings: Any,
) -> Export:
    """Write a controller, with its learning, as C99 for a microcontroller, and test it if there is a C compiler.

    Args:
        source: a scenario; or a `Controller`, or the .npz file of one, with what it has learnt.
        folder: where to write NAME.h, NAME.c and NAME_replay.c. Other files of those names move to `earlier-N` in it.
        name: begins every name in the code.
        dtype: the precision of the code; by default the scenario's.
        frozen: export the present gains alone, with no learning.
        settings: any of a scenario's by short name, as in `Scenario`.

    Example:
        >>> found = jaxirl.export(None, "c", name="oven", plant=([2], [5, 1]), controller={"kp": 2.0, "ki": 1.0})
        >>> [path.name for path in found.files], found.ok
        (['oven.h', 'oven.c', 'oven_replay.c'], True)
    """
    require_identifier(name)
    if dtype not in (None, "float64", "float32"):
        raise InputError(f"dtype must be float64 or float32, but is {dtype!r}.")
    file = Path(source) if isinstance(source, str | os.PathLike) else None
    if file and file.suffix.lower() == ".npz":
        source = Controller.load(file)
    if isinstance(source, Controller) and (given := [key for key, value in settings.items() if value is not None]):
        raise InputError(
            f"{given[0]}: a controller that has been stepped keeps its settings. Export a scenario instead."
        )
    scenario = source._scenario if isinstance(source, Controller) else as_scenario(source, **settings)
    specification = scenario._specification
    simulation = in_precision(scenario.build(), "float64")
    policy = simulation.controller
    if frozen:
        policy = policy.held() if isinstance(source, Controller) else policy.frozen()
    with jax.enable_x64(True):
        sampled, first = start(policy, simulation.seed)
    resumed = Resumed(sampled, first, 0)
    if isinstance(source, Controller):
        resumed = resumed._replace(state=source._state, samples=source.samples)
    described = f"{file.name if file else 'a scenario in Python'}, whose settings have the SHA-256 "
    described += fingerprint(specification.data)[:16] + (
        f", after {resumed.samples} samples" if resumed.samples else ""
    )
    origin = Origin(described, specification.settings.law + (", frozen" if frozen else ""), specification.labels)
    precision = dtype or specification.settings.simulation.dtype
    found = exported(name, dataclasses.replace(simulation, controller=policy), resumed, precision, origin)
    if needs_final_loop(simulation.requirements) and simulation.controller.refined(1) is not None:
        sampled_loop = in_precision(scenario.set(dt=float(policy.wiring.dt)).build(), "float64")
        found.warnings.extend(of_sampling(simulation, sampled_loop))
    write_keeping(Path(folder), found.files)
    if not ON_COMMAND_LINE.get():
        for text in found.warnings:
            warnings.warn(text, stacklevel=2)
    notes = scenario.notes
    if "simulation.dt" in scenario.choices and not specification.settings.controller.has("dt"):
        notes.append(
            f"The sample time of {scenario.choices['simulation.dt']:g} s was chosen. Set simulation.dt to that of your "
            "hardware, and verify the design with it."
        )
    return Export(found, Path(folder), notes)
