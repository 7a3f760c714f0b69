"""A scenario while the arguments of `Scenario` are put into it."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from jaxirl._api import sources
from jaxirl._api.sources import (
    ControllerSource,
    NonlinearPlant,
    ParametricPlant,
    PlantSource,
    ReferenceSource,
    SystemSource,
)
from jaxirl._assembly.schema import SCHEMA
from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._files import scenarios
from jaxirl._laws.registry import law_of
from jaxirl._scenario.paper import paper_example
from jaxirl._scenario.specification import Code, Specification
from jaxirl._scenario.values import plain

# The keys that say what a plant, a model, a controller or a reference is, and those that only describe it.
_DEFINING = {
    *"ABCDK",
    "num",
    "den",
    "roots",
    "file",
    "example",
    "function",
    "kp",
    "ki",
    "kd",
    "ti",
    "td",
    "kind",
    "values",
}
_NAMING = {"name", "time", "time_column", "columns"}


@dataclasses.dataclass
class Draft:
    """`code` holds the fields of a `Code`."""

    data: Plain
    code: Plain = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, source: object) -> Self:
        if isinstance(source, Specification):
            return cls(copy.deepcopy(source.data), dict(vars(source.code)), source.notes)
        if source is None or isinstance(source, Mapping):
            return cls(plain(source or {}))
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"A scenario comes from a file or a dict, not a {type(source).__name__}. "
                "For a plant, use Scenario(plant=...)."
            )
        data, notes = scenarios.read_scenario(Path(source))
        return cls(data, notes=notes)

    def replace(self, section: str, given: Plain, had_code: object = None) -> None:
        """Put an argument in the place of a section. No key of that section is dropped without a word."""
        stored = self.data.get(section, {})
        if not isinstance(stored, dict):
            raise InputError(f"{section} must be a table of settings, as in [{section}].")
        if "function" in given and "function" in stored and not had_code:
            self.data[section] = given | stored  # A stored scenario gets its function back.
            return
        if section != "reference" and not _DEFINING & set(stored):
            # The section only adds to a system, as a dead time does, and the argument is that system.
            self.data[section] = stored | given
            lost = [key for key in stored if self.data[section][key] != stored[key]]
        else:
            self.data[section] = given
            lost = [key for key in stored if key not in given and key not in _DEFINING and key not in _NAMING]
        if lost:
            keys = ", ".join(f"{section}.{key}" for key in lost)
            self.notes = [*self.notes, f"Not used: {keys}. The {section} that was given apart replaces the scenario's."]

    def set_plant(self, plant: PlantSource) -> None:
        had_code = self.code.get("dynamics") or self.code.get("matrices")
        self.replace("plant", sources.plant_settings("plant", plant), had_code)
        own = vars(plant) if isinstance(plant, NonlinearPlant | ParametricPlant) else {}
        self.code |= {"dynamics": own.get("dynamics"), "output": own.get("output"), "matrices": own.get("function")}

    def set_controller(self, controller: ControllerSource) -> None:
        given, function = sources.controller_settings(controller)
        self.replace("controller", given, self.code.get("controller") is not None)
        self.code["controller"] = function
        self.data.get("learning", {}).pop("law", None)

    def set_reference(self, reference: ReferenceSource) -> None:
        given, self.code["reference"] = sources.reference_settings(reference)
        self.replace("reference", given)

    def fill_from_the_paper(self) -> None:
        if "plant" not in self.data:
            paper = paper_example()
            both = {name: paper[name] | self.data[name] for name in paper if isinstance(self.data.get(name), dict)}
            self.data = paper | self.data | both

    def listed(self, plants: list[SystemSource]) -> list[Plain]:
        """The settings of a study's plants. The nominal one gets a dead time if any of them has one."""
        self.data, more = scenarios.embed_files(self.data, Path())
        self.notes = [*self.notes, *more]
        read = [
            scenarios.embed_files({"plant": sources.plant_settings("plants", x)}, Path())[0]["plant"] for x in plants
        ]
        listed = sources.listed_settings(read, [not isinstance(each, Mapping) for each in plants], self.data["plant"])
        if delays := [each["dead_time"] for each in listed if "dead_time" in each]:
            self.data["plant"].setdefault("dead_time", np.zeros(np.shape(delays[0])).tolist())
        return listed

    def specification(self) -> Specification:
        return Specification(SCHEMA, self.data, Code(**self.code), tuple(self.notes))


def settled(specification: Specification) -> Specification:
    """With its files read, and its keys checked at once."""
    data, more = scenarios.embed_files(specification.data, Path())
    whole = dataclasses.replace(specification, data=data, notes=(*specification.notes, *more))
    law_of(whole.settings)
    return whole
