"""The description of an experiment."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxirl._api import sources
from jaxirl._api.result import PathLike, Printable
from jaxirl._api.summaries import describe_choices
from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._files import scenarios
from jaxirl._files.writing import write_bytes
from jaxirl._learning.law import Law
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario import examples
from jaxirl._scenario.build import build, design, notes
from jaxirl._scenario.labels import Labels
from jaxirl._scenario.laws.registry import kind_of
from jaxirl._scenario.specification import Code, Specification, plain
from jaxirl._study.cell import make_cell
from jaxirl._study.drawing import basis
from jaxirl._study.remarks import cell_notes

_DRAWS_LOOKED_AT = 1024


class Scenario(Printable):
    """A plant, a desired model, a reference and a controller. What is left out is chosen from the model.

    With no plant it is the paper's example. It never changes: `set` returns a copy.

    Args:
        source: a TOML file, its contents as a dict, or another scenario.
        plant: (A, B, C), (A, B, C, D) or (num, den); a python-control or SciPy system; a .json, .toml, .mat or .npz
            file; a `ParametricPlant` or a `NonlinearPlant`; or "pendulum" or "four-tank".
        model: the desired model, a linear system in any of those forms. By default it is the plant.
        reference: "step", "ramp", "sine", "square" or "paper"; a table file; (time, values); a function of t; or
            a dict of the reference's settings.
        law: "projection", "robust-projection", "guarded", "least-squares", "frozen", "lqg", "mrac", "pid", or a `Law`
            of your own.
        controller: your own, in place of a law: a dict of PID gains, a linear system in any of the plant's forms
            from r − y to u, or a `CustomController`.
        plants: a study's plants, in place of random ones: linear systems, or dicts of parameters.
        settings: any others by short name, as in `noise=0.01`; see `set`.
    """

    _specification: Specification
    _notes: tuple[str, ...]

    def __init__(
        self,
        source: "PathLike | Mapping[str, Any] | Scenario | None" = None,
        *,
        plant: Any = None,
        model: Any = None,
        reference: Any = None,
        law: str | Law | None = None,
        plants: Iterable[Any] | None = None,
        controller: Any = None,
        **settings: Any,
    ) -> None:
        data, notes, code = _read(source)
        plants = None if plants is None else list(plants)
        if plants == []:
            raise InputError("plants is empty. Give at least one.")
        if plant is None and plants and "plant" not in data:
            plant = plants[0]
        if plant is not None:
            given = sources.plant_settings("plant", plant)
            # A stored scenario gets its function back, and keeps its own settings.
            restores = "function" in given and not (code.dynamics or code.matrices)
            data["plant"] = given | data["plant"] if restores and "function" in data.get("plant", {}) else given
            own = vars(plant) if isinstance(plant, sources.NonlinearPlant | sources.ParametricPlant) else {}
            code = dataclasses.replace(
                code, dynamics=own.get("dynamics"), output=own.get("output"), matrices=own.get("function")
            )
        if controller is not None:
            given, function = sources.controller_settings(controller)
            restores = function is not None and code.controller is None and "function" in data.get("controller", {})
            data["controller"] = given | data["controller"] if restores else given
            code = dataclasses.replace(code, controller=function)
            data.get("learning", {}).pop("law", None)
        if "plant" not in data:
            data = _merged(examples.paper(), data)
        if model is not None:
            data["model"] = sources.plant_settings("model", model)
        if reference is not None:
            data["reference"], function = sources.reference_settings(reference)
            code = dataclasses.replace(code, reference=function)
        if law is not None:
            settings["law"] = "custom" if isinstance(law, Law) else law
            code = dataclasses.replace(code, law=law if isinstance(law, Law) else None)
        if plants:
            data, more = scenarios.embed_files(data, Path())
            listed = [sources.plant_settings("plants", each) for each in plants]
            read = [scenarios.embed_files({"plant": each}, Path())[0]["plant"] for each in listed]
            wholes = [not isinstance(each, Mapping) for each in plants]
            settings["uncertainty.plants"], notes = sources.listed_settings(read, wholes, data["plant"]), notes + more
            if delays := [each["dead_time"] for each in settings["uncertainty.plants"] if "dead_time" in each]:
                data["plant"].setdefault("dead_time", np.zeros(np.shape(delays[0])).tolist())
        self._settle(Specification(data, code).updated(settings), notes)

    def _settle(self, specification: Specification, notes: Iterable[str]) -> None:
        data, more = scenarios.embed_files(specification.data, Path())
        self._specification, self._notes = Specification(data, specification.code), (*notes, *more)
        kind_of(self._specification.settings)  # Refuses bad keys at once.

    @classmethod
    def _of(cls, specification: Specification, notes: Iterable[str] = ()) -> Self:
        scenario = cls.__new__(cls)
        scenario._settle(specification, notes)
        return scenario

    def _under_rules(self, rules: int) -> Self:
        return self._of(self._specification.under_rules(rules), self._notes)

    def set(self, settings: Mapping[str, Any] | None = None, /, **short: Any) -> Self:
        """A copy with other settings. None removes one.

        Args:
            settings: by key, as in {"learning.observer.window": 5, "plant.A[1,2]": 9.0}.
            short: by the end of a key that is not ambiguous, as in `duration=40`. `sigma` and `alpha` set all six.
        """
        return self._of(self._specification.updated({**(settings or {}), **short}), self._notes)

    def to_dict(self) -> dict[str, Any]:
        """The settings that were given, as a scenario file holds them."""
        return copy.deepcopy(self._specification.data)

    @property
    def choices(self) -> dict[str, Any]:
        """Each setting that was chosen automatically, by the key that overrides it."""
        return copy.deepcopy(design(self._specification).choices)

    @property
    def notes(self) -> list[str]:
        """How its files were read, which of its settings are not used, and what will keep it from working."""
        with jax.ensure_compile_time_eval():
            return [*self._notes, *notes(self._specification)]

    def _drawing_notes(self, searched: bool = False) -> list[str]:
        """For a command that varies the plant. One that is `searched` looks at ranges, and draws nothing."""
        specification = self._specification
        cell = make_cell(specification, _DRAWS_LOOKED_AT)
        found = [basis(specification, cell.sampler), *self._notes, *cell_notes([specification], [cell])]
        skipped = [f"uncertainty.{x}" for x in ("plants", "sampling") if specification.settings.uncertainty.has(x)]
        if searched and skipped:
            found.append(f"Not used: {', '.join(skipped)}. This search looks only at the ranges of the uncertainty.")
        return found

    def build(self) -> Simulation:
        """The pytree to give to `simulate`, for `jax.grad` and `jax.vmap`."""
        with jax.ensure_compile_time_eval():
            return build(self._specification)

    def save(self, path: PathLike) -> None:
        """Write a TOML file that stands on its own.

        Args:
            path: the file.
        """
        write_bytes(Path(path), self._toml())

    @property
    def _labels(self) -> Labels:
        return Labels.of(self._specification.data)

    def _toml(self) -> bytes:
        return scenarios.scenario_bytes(self._specification.data)

    def _summary(self) -> str:
        simulation, settings = self.build(), self._specification.settings
        model = simulation.controller.wiring.model
        sizes = map(counted, (len(simulation.plant.x0), model.inputs, model.outputs), ("state", "input", "output"))
        head = f"Scenario: {', '.join(sizes)}; {settings.law} law; {settings.reference.kind} reference"
        named = [f"{kind.capitalize()}: {', '.join(texts)}" for kind, texts in self._labels.given.items()]
        return "\n".join([head, *named, *describe_choices(self.choices), *(f"Note: {note}" for note in self.notes)])


def _read(source: Any) -> tuple[dict[str, Any], list[str], Code]:
    if isinstance(source, Scenario):
        return source.to_dict(), list(source._notes), source._specification.code
    if source is None or isinstance(source, Mapping):
        return plain(source or {}), [], Code()
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(
            "A scenario comes from a file or a dict, not a "
            f"{type(source).__name__}. For a plant, use Scenario(plant=...)."
        )
    return *scenarios.read_scenario(Path(source)), Code()


def _merged(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    both = [name for name in base if isinstance(own.get(name), dict)]
    return base | own | {name: base[name] | own[name] for name in both}


def as_scenario(scenario: Any, **settings: Any) -> Scenario:
    """Whatever `Scenario` accepts, with the settings that are not None."""
    return Scenario(scenario, **{key: value for key, value in settings.items() if value is not None})
