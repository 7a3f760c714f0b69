"""The description of an experiment."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import jax

from jaxirl._api import sources
from jaxirl._api.result import PathLike, Printable
from jaxirl._api.summaries import describe_choices
from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._files import scenarios
from jaxirl._learning.law import Law
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario import examples
from jaxirl._scenario.build import build, design
from jaxirl._scenario.specification import Code, Specification, plain


class Scenario(Printable):
    """A plant, a desired model, a reference and a controller. What is left out is chosen from the model.

    With no plant it is the paper's example. It never changes: `set` returns a copy.

    Args:
        source: a TOML file, its contents as a dict, or another scenario.
        plant: (A, B, C) or (A, B, C, D); a python-control or SciPy system; a .json, .toml, .mat or .npz file; a
            `NonlinearPlant`; or "pendulum" or "four-tank".
        model: the desired model, a linear system in any of those forms. By default it is the plant.
        reference: "step", "ramp", "sine", "square" or "paper"; a table file; (time, values); a function of t; or
            a dict of the reference's settings.
        law: "projection", "least-squares", "frozen", "lqg", "mrac", or a `Law` of your own.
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
        **settings: Any,
    ) -> None:
        data, notes, code = _read(source)
        listed = None if plants is None else [sources.plant_settings("plants", each) for each in plants]
        if listed == []:
            raise InputError("plants is empty. Give at least one.")
        if plant is not None or (listed and "plant" not in data):
            given = listed[0] if listed and plant is None else sources.plant_settings("plant", plant)
            # A stored scenario gets its function back, and keeps its own settings.
            restores = isinstance(plant, sources.NonlinearPlant) and code.dynamics is None
            data["plant"] = given | data["plant"] if restores and "function" in data.get("plant", {}) else given
            code = dataclasses.replace(code, dynamics=getattr(plant, "dynamics", None), output=None)
            if isinstance(plant, sources.NonlinearPlant):
                code = dataclasses.replace(code, output=plant.output)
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
        if listed:
            read = [scenarios.embed_files({"plant": each}, Path())[0]["plant"] for each in listed]
            settings["uncertainty.plants"] = [_listed_values(each) for each in read]
        self._settle(Specification(data, code).updated(settings), notes)

    def _settle(self, specification: Specification, notes: Iterable[str]) -> None:
        data, more = scenarios.embed_files(specification.data, Path())
        self._specification, self._notes = Specification(data, specification.code), (*notes, *more)
        self._specification.settings  # noqa: B018  (refuses bad keys at once)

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
        """How its files were read, and anything about the task that will keep it from working."""
        return [*self._notes, *design(self._specification).plan.notes]

    def build(self) -> Simulation:
        """The pytree to give to `simulate`, for `jax.grad` and `jax.vmap`."""
        with jax.ensure_compile_time_eval():
            return build(self._specification)

    def save(self, path: PathLike) -> None:
        """Write a TOML file that stands on its own.

        Args:
            path: the file.
        """
        scenarios.write_scenario(Path(path), self._specification.data)

    def _summary(self) -> str:
        simulation, settings = self.build(), self._specification.settings
        model = simulation.controller.wiring.model
        sizes = map(counted, (len(simulation.plant.x0), model.inputs, model.outputs), ("state", "input", "output"))
        head = f"Scenario: {', '.join(sizes)}; {settings.learning.law} law; {settings.reference.kind} reference"
        return "\n".join([head, *describe_choices(self.choices), *(f"Note: {note}" for note in self.notes)])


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


def _listed_values(plant: dict[str, Any]) -> dict[str, Any]:
    """A listed plant's numbers. A D of zeros says nothing."""
    values = {name: value for name, value in plant.items() if name not in ("name", "dt")}
    return {name: value for name, value in values.items() if name != "D" or any(jax.tree.leaves(value))}


def as_scenario(scenario: Any, **settings: Any) -> Scenario:
    """Whatever `Scenario` accepts, with the settings that are not None."""
    return Scenario(scenario, **{key: value for key, value in settings.items() if value is not None})
