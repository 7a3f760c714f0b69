"""What the user said: settings as plain data, beside the Python objects that data cannot hold."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pydantic

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.programs import hashable
from jaxirl._learning.law import Law
from jaxirl._loop.controller import LOOPS
from jaxirl._loop.naming import GROUPS
from jaxirl._scenario.labels import numbered
from jaxirl._scenario.schema import FORMAT, RULES, LoopSettings, Settings, all_keys
from jaxirl._systems.ode import PlantFunction

_KEYS = all_keys()
_SECTIONS = {key.rpartition(".")[0] for key in _KEYS} - {""}
_TABLES = (
    "plant.parameters",
    "controller.parameters",
    "change.factors",
    "uncertainty.parameters",
    "learning.parameters",
) + tuple(f"learning.{loop}.parameters" for loop in LOOPS)
_SHORT = {
    "noise": "imperfections.sensor_noise",
    "dt": "simulation.dt",
    "tolerance": "learning.tolerance",
    "dead_time": "plant.dead_time",
    "num": "plant.num",
    "den": "plant.den",
}
_ENTRY = re.compile(r"(.+?)\[\s*(\d+)\s*(?:(?:,|\]\[)\s*(\d+)\s*)?\]")


@dataclasses.dataclass(frozen=True)
class Code:
    dynamics: PlantFunction | None = None
    output: PlantFunction | None = None
    reference: Callable[..., Any] | None = None
    law: Law | None = None
    matrices: Callable[..., Any] | None = None
    controller: Any = None

    def __post_init__(self) -> None:
        for name in ("dynamics", "output", "reference", "matrices"):
            object.__setattr__(self, name, hashable(getattr(self, name)))


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    data: dict[str, Any]
    code: Code = Code()

    @functools.cached_property
    def settings(self) -> Settings:
        version = self.data.get("format", FORMAT)
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"format: this scenario has format {version}, newer than {FORMAT}. Upgrade jaxirl.")
        try:
            return Settings.model_validate(self.data)
        except pydantic.ValidationError as error:
            raise InputError("\n".join(dict.fromkeys(map(_explain, error.errors())))) from None

    def updated(self, changes: Mapping[str, Any]) -> "Specification":
        """A copy with keys set, or removed where the value is None."""
        data = _tables_copied(self.data)
        for key, value in changes.items():
            _set(data, key, plain(value))
        return Specification(data, self.code)

    def under_rules(self, rules: int) -> "Specification":
        """The scenario of a stored result, whose automatic choices followed that edition of the rules."""
        named = "rules" in self.data.get("learning", {})
        return self if named or rules == RULES else self.updated({"learning.rules": rules})

    def __getstate__(self) -> dict[str, Any]:
        return {"data": self.data, "code": self.code}


def _tables_copied(data: dict[str, Any]) -> dict[str, Any]:
    """Lists are shared, since setting an entry replaces its whole array."""
    return {key: _tables_copied(value) if isinstance(value, dict) else value for key, value in data.items()}


def plain(value: Any, depth: int = 0) -> Any:
    """Arrays and tuples as the lists and numbers of TOML and JSON."""
    if type(value) is float:
        return value
    limits.require_at_most("the depth of nesting", depth, limits.NESTING, "No setting needs so many levels.")
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def split_entry(name: str) -> tuple[str, tuple[int, ...]]:
    """`A[1,2]` as ("A", (1, 2)), and `A` as ("A", ())."""
    match = _ENTRY.fullmatch(name)
    return (match[1], tuple(int(i) for i in match.groups()[1:] if i)) if match else (name, ())


def _suggestion(key: str) -> str:
    by_ending = {full.rsplit(".", 1)[-1]: full for full in sorted(_KEYS, key=lambda k: -k.count("."))}
    section, _, last = key.rpartition(".")
    siblings = [full.rsplit(".", 1)[-1] for full in _KEYS if full.rpartition(".")[0] == section]
    siblings += [*Settings.model_fields, *GROUPS, *_SHORT] if not section else [*LOOPS] * (section == "learning")
    if close := difflib.get_close_matches(last, siblings, n=1) or [s for s in siblings if s.lower() == last.lower()]:
        return f"Did you mean {'.'.join(filter(None, [section, close[0]]))}?"
    if close := difflib.get_close_matches(last, by_ending, n=1):
        return f"Did you mean {by_ending[close[0]]}?"
    return f"{f'[{section}]' if section else 'A scenario'} has {', '.join(dict.fromkeys(siblings)) or 'no such key'}."


def _explain(error: Any) -> str:
    key = ".".join(str(part) for part in error["loc"] if not str(part).startswith(("function-", "constrained-")))
    if error["type"] == "extra_forbidden":
        return f"{key} is not a known key. {_suggestion(key)}"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}."
    if error["type"] == "model_type":
        return f"{key} must be a table of settings, as in [{key}]."
    return f"{key}: {error['msg'].replace('Input should', 'must')}, but is {str(error['input'])[:60]!r}."


def full_keys(key: str) -> list[str]:
    """The keys that a name stands for: itself, the one key that ends so, or a group such as `sigma`."""
    *front, last = key.split(".")
    limits.require_at_most(f"{key[:40]}: the depth of nesting", len(front), limits.NESTING, "Check the key.")
    if last in GROUPS and not key.startswith(_TABLES):
        return [full for member in GROUPS[last] for full in full_keys(".".join([*front, member]))]
    name = key.partition("[")[0]
    if name in _KEYS or key.startswith(tuple(table + "." for table in _TABLES)):
        return [key]
    if key.startswith("controller."):
        return [key.replace(".", ".parameters.", 1)]
    found = [_SHORT[name]] if name in _SHORT else [full for full in _KEYS if full.endswith("." + name)]
    found = [full for full in found if full.count(".") == min(other.count(".") for other in found)]
    if len(found) > 1:
        raise InputError(f"{key} could be {' or '.join(found)}. Give the whole key.")
    if not found and key.startswith("plant.") and name.count(".") == 1:
        return [key]  # A parameter's short name, which validation refuses if there is no such parameter.
    if not found:
        raise InputError(f"{key} is not a known key. {_suggestion(name)}")
    return [found[0] + key[len(name) :]]


def whole_key(data: dict[str, Any], key: str, value: Any) -> str:
    """`plant.k` is short for `plant.parameters.k`, if the plant may have such a parameter; likewise the controller.

    Where a key and a parameter have one name, as the matrix C and a capacitance do, a single number is the parameter.
    """
    section, _, rest = key.partition(".")
    name = rest.partition("[")[0]
    if section not in ("plant", "controller") or "." in name or not isinstance(given := data.get(section, {}), dict):
        return key
    is_key, is_parameter = f"{section}.{name}" in _KEYS, name in given.get("parameters", {})
    if is_key and section == "controller" and "function" in given:
        is_parameter = name not in ("function", "parameters", "name", "dt")
    elif is_key:
        is_parameter = is_parameter and name == rest and isinstance(value, int | float)
    else:
        is_parameter = is_parameter or bool({"num", "roots", "example"} & set(given))
    return f"{section}.parameters.{rest}" if is_parameter else key


def _set(data: dict[str, Any], key: str, value: Any) -> None:
    if key in _SECTIONS:
        if not isinstance(value, dict):
            raise InputError(f"{key} is a section. Give it a table of settings, or name one as in {key}.KEY.")
        for name, item in value.items():
            _set(data, f"{key}.{name}", item)
        return
    key = whole_key(data, key, value)
    for full in full_keys(key):
        whole = full.startswith("uncertainty.parameters.")
        name, entry = (full, ()) if whole else split_entry(numbered(full, data))
        *sections, last = name.split(".", 2 if name.startswith("controller.parameters.") else -1)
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
        if full != key and sections == ["learning"] and last in LoopSettings.model_fields:
            for loop in LOOPS:
                table.get(loop, {}).pop(last, None)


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
