"""All the keys that a scenario may have, their short names, and how one is set."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np
import pydantic
from pydantic import Field

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._base.types import Plain
from jaxirl._scenario.editions import SCENARIO_FORMAT
from jaxirl._scenario.labels import numbered
from jaxirl._scenario.schema import (
    LOOPS,
    CaseSettings,
    DisturbanceSettings,
    LearningSettings,
    PlantSettings,
    RequirementSettings,
    Section,
    Settings,
)

GROUPS = {"sigma": ("sigma_critic", "sigma_actor"), "alpha": ("alpha_critic", "alpha_actor")}
# The keys whose own keys are the user's names.
_TABLES = (
    *(f"{section}.parameters" for section in ("plant", "controller", "uncertainty", "learning")),
    *(f"learning.{loop}.parameters" for loop in LOOPS),
    "change.factors",
    "requirements.within",
)
_LISTS: dict[str, type[Section]] = {"disturbances": DisturbanceSettings, "cases": CaseSettings}
# In these tables, `A[1,2]` is a name like any other.
_OF_ENTRIES = ("uncertainty.parameters.", "requirements.within.")
_DISTURBANCE = re.compile(r"disturbances(?:\[(\d+)\]|\.(\d+))\.(.+)")
_SHORT = {
    "noise": "imperfections.sensor_noise",
    "dt": "simulation.dt",
    "tolerance": "learning.tolerance",
    "dead_time": "plant.dead_time",
    "num": "plant.num",
    "den": "plant.den",
}
# What to say of a short name that could well be meant for another key.
MISLEADING = {
    "tolerance": "The short name tolerance sets learning.tolerance, at which adaptation stops, and is no requirement. "
    "To limit the final error, set requirements.tolerance."
}
_ENTRY = re.compile(r"(.+?)\[\s*(\d+)\s*(?:(?:,|\]\[)\s*(\d+)\s*)?\]")


def split_entry(name: str) -> tuple[str, tuple[int, ...]]:
    """`A[1,2]` as ("A", (1, 2)), and `A` as ("A", ())."""
    match = _ENTRY.fullmatch(name)
    return (match[1], tuple(int(i) for i in match.groups()[1:] if i)) if match else (name, ())


def dotted(key: str) -> str:
    """`disturbances[0].start` as `disturbances.0.start`. Any other key stays as it is."""
    match = _DISTURBANCE.fullmatch(key)
    return f"disturbances.{int(match[1] or match[2])}.{match[3]}" if match else key


def _section(path: str, parts: Iterable[type[Section]], **inner: type[Section]) -> type[Section]:
    """One section with the keys of all its parts. Several laws may name the same part."""
    fields: Plain = {name: (kind, Field(default_factory=kind)) for name, kind in inner.items()}
    section = pydantic.create_model(path or "Settings", __base__=tuple(dict.fromkeys(parts)), **fields)
    section.path = path
    return section


def _keys_of(section: type[Section], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from _keys_of(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name


@dataclasses.dataclass(frozen=True)
class Schema:
    """The keys of `Settings`, with those that the kinds of plant, the laws and the requirements add to it.

    Attributes:
        requirements: classes that each have a `key`, and the type that it `accepts`.
    """

    plant: tuple[type[Section], ...]
    learning: tuple[type[Section], ...]
    each_loop: tuple[type[Section], ...]
    requirements: tuple[Any, ...]

    @functools.cached_property
    def model(self) -> type[Settings]:
        loops = {loop: _section(f"learning.{loop}", self.each_loop) for loop in LOOPS}
        learning = _section("learning", (LearningSettings, *self.learning, *self.each_loop), **loops)
        plant = _section("plant", (PlantSettings, *self.plant))
        keys: Plain = {each.key: (each.accepts | None, None) for each in self.requirements}
        required = _section("requirements", [pydantic.create_model("Limits", __base__=RequirementSettings, **keys)])
        return cast(type[Settings], _section("", [Settings], plant=plant, learning=learning, requirements=required))

    @functools.cached_property
    def keys(self) -> list[str]:
        return list(_keys_of(self.model))

    @functools.cached_property
    def _sections(self) -> set[str]:
        return {key.rsplit(".", depth)[0] for key in self.keys for depth in range(1, key.count(".") + 1)}

    def __reduce__(self) -> tuple[type, tuple]:
        return Schema, (self.plant, self.learning, self.each_loop, self.requirements)

    def validated(self, data: Plain) -> Settings:
        version = data.get("format", SCENARIO_FORMAT)
        if isinstance(version, int) and version > SCENARIO_FORMAT:
            raise InputError(
                f"format: this scenario has format {version}, newer than {SCENARIO_FORMAT}. Upgrade jaxirl."
            )
        try:
            return self.model.model_validate(data)
        except pydantic.ValidationError as error:
            raise InputError("\n".join(dict.fromkeys(map(self._explained, error.errors())))) from None

    def _explained(self, error: Mapping) -> str:
        key = ".".join(str(part) for part in error["loc"] if not str(part).startswith(("function-", "constrained-")))
        if error["type"] == "extra_forbidden":
            return f"{key} is not a known key. {self._suggestion(key)}"
        if error["type"] == "value_error":
            return f"{key}: {error['ctx']['error']}."
        if error["type"] == "list_type" and key in _LISTS:
            return f"{key} must be a list of tables. Begin each with [[{key}]], in double brackets."
        if error["type"] == "model_type":
            return f"{key} must be a table of settings, as in [{key}]."
        return f"{key}: {error['msg'].replace('Input should', 'must')}, but is {str(error['input'])[:60]!r}."

    def _suggestion(self, key: str) -> str:
        section, _, last = key.rpartition(".")
        siblings = [full.rsplit(".", 1)[-1] for full in self.keys if full.rpartition(".")[0] == section]
        siblings += {"": [*Settings.model_fields, *GROUPS, *_SHORT], "learning": list(LOOPS)}.get(section, [])
        if table := _LISTS.get(section.partition(".")[0]):
            siblings = list(table.model_fields)
        close = difflib.get_close_matches(last, siblings, n=1) or [x for x in siblings if x.lower() == last.lower()]
        if close:
            return f"Did you mean {'.'.join(filter(None, [section, close[0]]))}?"
        by_ending = {full.rsplit(".", 1)[-1]: full for full in sorted(self.keys, key=lambda full: -full.count("."))}
        if close := difflib.get_close_matches(last, by_ending, n=1):
            return f"Did you mean {by_ending[close[0]]}?"
        owner = f"[{section}]" if section else "A scenario"
        return f"{owner} has {', '.join(dict.fromkeys(siblings)) or 'no such key'}."

    def full_keys(self, key: str) -> list[str]:
        """The keys that a name stands for: itself, the one key that ends so, or a group such as `sigma`."""
        *front, last = key.split(".")
        limits.require_at_most(f"{key[:40]}: the depth of nesting", len(front), limits.NESTING, "Check the key.")
        if _DISTURBANCE.fullmatch(key):
            return [dotted(key)]
        if key.startswith("disturbances."):
            raise InputError(f"{key}: say which disturbance, counted from 0, as in disturbances.0.{last}.")
        if last in GROUPS and not key.startswith(_TABLES):
            return [full for member in GROUPS[last] for full in self.full_keys(".".join([*front, member]))]
        name = key.partition("[")[0]
        if name in self.keys or key.startswith(tuple(table + "." for table in _TABLES)):
            return [key]
        if key.startswith("controller."):
            return [key.replace(".", ".parameters.", 1)]
        matches = [_SHORT[name]] if name in _SHORT else [full for full in self.keys if full.endswith("." + name)]
        matches = [full for full in matches if full.count(".") == min(other.count(".") for other in matches)]
        if len(matches) > 1:
            raise InputError(f"{key} could be {' or '.join(matches)}. Give the whole key.")
        if not matches and key.startswith("plant.") and name.count(".") == 1:
            return [key]  # A parameter's short name, which validation refuses if there is no such parameter.
        if not matches:
            raise InputError(f"{key} is not a known key. {self._suggestion(name)}")
        return [matches[0] + key[len(name) :]]

    def whole_key(self, data: Plain, key: str, value: object) -> str:
        """`plant.k` is short for `plant.parameters.k`, if the plant may have such a parameter. So for a controller.

        Where a key and a parameter have one name, as the matrix C and a capacitance do, one number is the parameter.
        """
        section, _, rest = key.partition(".")
        name = rest.partition("[")[0]
        given = data.get(section, {})
        if section == "controller" and name.startswith("inner") and "function" in given:
            return f"controller.parameters.{rest}"
        if section not in ("plant", "controller") or "." in name or not isinstance(given, dict):
            return key
        is_parameter = name in given.get("parameters", {})
        if f"{section}.{name}" not in self.keys:
            is_parameter = is_parameter or bool({"num", "roots", "example"} & set(given))
        elif section == "controller" and "function" in given:
            is_parameter = name not in ("function", "parameters", "name", "dt")
        else:
            is_parameter = is_parameter and name == rest and isinstance(value, int | float)
        return f"{section}.parameters.{rest}" if is_parameter else key

    def put(self, data: Plain, key: str, value: object) -> None:
        """Set a key, an entry of one or a whole section in place. None removes it."""
        key = self.whole_key(data, key, value)
        if key in self._sections:
            if not isinstance(value, dict):
                raise InputError(f"{key} is a section. Give it a table of settings, or name one as in {key}.KEY.")
            for name, item in value.items():
                self.put(data, f"{key}.{name}", item)
            return
        for full in self.full_keys(key):
            if full.startswith("disturbances."):
                _put_in_disturbance(data, full, value)
                continue
            name, entry = (full, ()) if _is_one_name(data, full) else split_entry(numbered(full, data))
            *sections, last = name.split(
                ".", 2 if name.startswith(("controller.parameters.", "requirements.within.")) else -1
            )
            table = data
            for section in sections:
                table = table.setdefault(section, {})
                if not isinstance(table, dict):
                    raise InputError(f"{key}: {section} is not a table of settings.")
            if entry:
                table[last] = _with_entry(key, table.get(last), entry, value)
            elif value is None:
                table.pop(last, None)
            else:
                table[last] = value
            # A short name sets every loop, or sweeping a tuned scenario would change nothing.
            if full != key and sections == ["learning"]:
                for loop in LOOPS:
                    table.get(loop, {}).pop(last, None)

    def given(self, data: Plain, prefix: str = "") -> Iterator[str]:
        """The keys that have a value."""
        for name, value in data.items():
            if prefix + name == "disturbances":
                yield from (f"{name}.{number}.{key}" for number, each in enumerate(value or ()) for key in each)
            elif prefix + name not in self.keys:
                yield from self.given(value or {}, f"{prefix}{name}.")
            elif value is not None and value != {}:
                yield prefix + name


def _is_one_name(data: Plain, key: str) -> bool:
    """Whether brackets in it belong to the name, and do not pick an entry of an array that is set."""
    if not key.startswith("change.factors."):
        return key.startswith(_OF_ENTRIES)
    array = key.removeprefix("change.factors.").partition("[")[0]
    return not isinstance(data.get("change", {}).get("factors", {}).get(array), list)


def _put_in_disturbance(data: Plain, key: str, value: object) -> None:
    _, number, rest = key.split(".", 2)
    name, entry = split_entry(rest)
    tables = [dict(each) for each in data.get("disturbances", ())]
    if int(number) == len(tables):
        tables.append({})
    if int(number) >= len(tables):
        raise InputError(f"{key}: the scenario has {counted(len(tables), 'disturbance')}, counted from 0.")
    table = tables[int(number)]
    if value is None:
        table.pop(name, None)
    else:
        table[name] = _with_entry(key, table.get(name), entry, value) if entry else value
    data["disturbances"] = tables


def _with_entry(key: str, old: Any, entry: tuple[int, ...], value: Any) -> Any:
    try:
        array = np.array(old, object)
        if np.ndim(value) > array.ndim - len(entry):
            raise ValueError
        array[entry] = value
    except (IndexError, ValueError, TypeError):
        shape = "is not set" if old is None else f"has shape {np.shape(np.array(old, object))}"
        raise InputError(f"{key}: cannot set that entry to {value!r}. The array {shape}; indices start at 0.") from None
    return array.tolist()
