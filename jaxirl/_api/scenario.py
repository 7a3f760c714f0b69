"""The description of an experiment."""

import copy
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self, TypeAlias

import jax

from jaxirl._api import sources
from jaxirl._api.draft import Draft, settled
from jaxirl._api.result import Printable
from jaxirl._api.sources import ControllerSource, PlantSource, ReferenceSource, SystemSource
from jaxirl._assembly.build import build
from jaxirl._assembly.design import design_of
from jaxirl._assembly.notes import nominal_notes
from jaxirl._base.errors import InputError
from jaxirl._base.types import PathLike, Plain
from jaxirl._files.writing import write_bytes
from jaxirl._laws.public import Law
from jaxirl._loop.simulation import Simulation
from jaxirl._reports.inspection import describe_scenario
from jaxirl._scenario.schema import CUSTOM_LAW
from jaxirl._scenario.specification import Specification


class Scenario(Printable):
    """A plant, a desired model, a reference and a controller.

    What is left out is chosen from the model. With no plant it is the paper's example.
    It never changes: `set` returns a copy.

    Args:
        source: a TOML file, its contents as a dict, or another scenario.
        plant: (A, B, C), (A, B, C, D) or (num, den); a python-control or SciPy system; a .json, .toml, .mat or .npz
            file; a `ParametricPlant` or a `NonlinearPlant`; or the name of a built-in plant, such as "pendulum".
        model: the desired model, a linear system in any of those forms. By default it is the plant.
        reference: "step", "ramp", "sine", "square" or "paper"; a table file; (time, values); a function of t; or
            a dict of the reference's settings.
        law: "projection", "robust-projection", "guarded", "least-squares", "frozen", "lqg", "mrac", "pid", or a `Law`
            of your own.
        controller: your own, in place of a law: a dict of PID gains, a linear system in any of the plant's forms
            from r − y to u, or a `CustomController`.
        plants: a study's plants, in place of random ones: linear systems, or dicts of parameters.
        settings: any others by short name, as in `noise=0.01`; see `set`.

    Example:
        >>> oven = jaxirl.Scenario(plant=([2], [20, 1]), dead_time=4.0, law="frozen", noise=0.01)
        >>> oven.set(duration=600).to_dict()["simulation"]
        {'duration': 600}
    """

    _specification: Specification

    def __init__(
        self,
        source: "ScenarioSource" = None,
        *,
        plant: PlantSource | None = None,
        model: SystemSource | None = None,
        reference: ReferenceSource | None = None,
        law: str | Law | None = None,
        plants: Iterable[SystemSource] | None = None,
        controller: ControllerSource | None = None,
        **settings: Any,
    ) -> None:
        draft = Draft.of(source._specification if isinstance(source, Scenario) else source)
        listed = None if plants is None else list(plants)
        if listed == []:
            raise InputError("plants is empty. Give at least one.")
        if plant is None and listed and "plant" not in draft.data:
            plant = listed[0]
        if plant is not None:
            draft.set_plant(plant)
        if controller is not None:
            draft.set_controller(controller)
        draft.fill_from_the_paper()
        if model is not None:
            draft.replace("model", sources.plant_settings("model", model))
        if reference is not None:
            draft.set_reference(reference)
        if law is not None:
            settings["law"] = CUSTOM_LAW if isinstance(law, Law) else law
            draft.code["law"] = law if isinstance(law, Law) else None
        if listed:
            settings["uncertainty.plants"] = draft.listed(listed)
        self._specification = settled(draft.specification().updated(settings))

    @classmethod
    def _of(cls, specification: Specification) -> Self:
        scenario = cls.__new__(cls)
        scenario._specification = settled(specification)
        return scenario

    def _under_rules(self, rules: int) -> Self:
        return self._of(self._specification.under_rules(rules))

    def set(self, settings: Mapping[str, object] | None = None, /, **short: object) -> Self:
        """A copy with other settings. None removes one.

        Args:
            settings: by key, as in {"learning.observer.window": 5, "plant.A[1,2]": 9.0}.
            short: by the end of a key that is not ambiguous, as in `duration=40`. `sigma` and `alpha` set all six.
        """
        return self._of(self._specification.updated({**(settings or {}), **short}))

    def to_dict(self) -> Plain:
        """The settings that were given, as a scenario file holds them."""
        return copy.deepcopy(self._specification.data)

    @property
    def choices(self) -> Plain:
        """Each setting that was chosen automatically, by the key that overrides it."""
        return copy.deepcopy(design_of(self._specification).choices)

    @property
    def notes(self) -> list[str]:
        """How its files were read, which of its settings are not used, and what will keep it from working."""
        with jax.ensure_compile_time_eval():
            return nominal_notes(self._specification)

    def build(self) -> Simulation:
        """The pytree to give to `simulate`, for `jax.grad` and `jax.vmap`."""
        with jax.ensure_compile_time_eval():
            return build(self._specification)

    def save(self, path: PathLike) -> None:
        """Write a TOML file that stands on its own.

        Args:
            path: the file.
        """
        write_bytes(Path(path), self._specification.toml())

    def _summary(self) -> str:
        return describe_scenario(self._specification)


ScenarioSource: TypeAlias = PathLike | Mapping[str, object] | Scenario | None


def as_scenario(scenario: ScenarioSource, **settings: Any) -> Scenario:
    """Whatever `Scenario` accepts, with the settings that are not None."""
    return Scenario(scenario, **{key: value for key, value in settings.items() if value is not None})
