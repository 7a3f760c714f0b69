"""What the user said: settings as plain data, beside the Python objects that data cannot hold."""

import dataclasses
import functools
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import tomli_w

from jaxirl._base.programs import hashable
from jaxirl._base.types import Array, Plain
from jaxirl._scenario.editions import RULES, SCENARIO_FORMAT
from jaxirl._scenario.keys import MISLEADING, Schema
from jaxirl._scenario.labels import Labels
from jaxirl._scenario.schema import Settings
from jaxirl._scenario.values import plain

_ROW_OF_TOML = r"""\[\n((?: +(?:[-+\d.e]+|"[^"\n]{0,40}"),\n)+) *\]"""


@dataclasses.dataclass(frozen=True)
class Code:
    """The user's Python objects. A law and a controller may hold arrays, so they take no part in a comparison."""

    dynamics: Callable[..., Array] | None = None
    output: Callable[..., Array] | None = None
    reference: Callable[..., Array] | None = None
    matrices: Callable[..., Sequence[Array]] | None = None
    law: eqx.Module | None = dataclasses.field(default=None, compare=False)
    controller: object = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name in ("dynamics", "output", "reference", "matrices"):
            object.__setattr__(self, name, hashable(getattr(self, name)))

    def __bool__(self) -> bool:
        return any(each is not None for each in vars(self).values())


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """A scenario as the layers under the API see it. It compares by value, so that it can key a cache.

    Attributes:
        notes: how its files were read.
    """

    schema: Schema
    data: Plain
    code: Code = Code()
    notes: tuple[str, ...] = ()

    @functools.cached_property
    def settings(self) -> Settings:
        return self.schema.validated(self.data)

    @functools.cached_property
    def _value(self) -> Hashable:
        return _frozen(self.data), self.code

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Specification) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self._value)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def labels(self) -> Labels:
        return Labels.of(self.data)

    @property
    def given_keys(self) -> list[str]:
        return list(self.schema.given(self.data))

    def updated(self, changes: Mapping[str, object]) -> Self:
        """A copy with keys set, or removed where the value is None."""
        data = _tables_copied(self.data)
        for key, value in changes.items():
            self.schema.put(data, key, plain(value))
        warnings = [MISLEADING[key] for key, value in changes.items() if key in MISLEADING and value is not None]
        return dataclasses.replace(self, data=data, notes=tuple(dict.fromkeys([*self.notes, *warnings])))

    def only(self, *kept: str) -> "Specification":
        """With just these sections and keys, and no law or controller, so that no cached result depends on others."""
        data: Plain = {}
        for key in kept:
            section, _, name = key.partition(".")
            given = self.data.get(section, {})
            if name:
                data[section] = {each: value for each, value in given.items() if each == name}
            elif section in self.data:
                data[section] = given
        return Specification(self.schema, data, dataclasses.replace(self.code, law=None, controller=None))

    @functools.cached_property
    def designed_for(self) -> "Specification":
        """The scenario that the controller is made for: itself, unless it is one of another's cases."""
        if not (sections := self.data.get("designed_for")):
            return self
        own = {name: section for name, section in self.data.items() if name != "designed_for"}
        return dataclasses.replace(self, data=own | sections)

    def under_rules(self, rules: int) -> Self:
        """The scenario of a stored result, whose automatic choices followed that edition of the rules."""
        named = "rules" in self.data.get("learning", {})
        return self if named or rules == RULES else self.updated({"learning.rules": rules})

    def toml(self) -> bytes:
        """With one line for each row of numbers or of short texts, where the library writes one for each entry."""
        text = tomli_w.dumps({"format": SCENARIO_FORMAT} | self.data)
        return re.sub(_ROW_OF_TOML, _on_one_line, text).encode()


def _on_one_line(row: re.Match[str]) -> str:
    return f"[{' '.join(map(str.strip, row[1].splitlines())).rstrip(',')}]"


def _tables_copied(data: Plain) -> Plain:
    """Lists are shared, since setting an entry replaces its whole array."""
    return {key: _tables_copied(value) if isinstance(value, dict) else value for key, value in data.items()}


def _frozen(value: Any) -> Hashable:
    if isinstance(value, dict):
        return tuple((key, _frozen(item)) for key, item in value.items())
    if isinstance(value, list):
        return tuple(item if type(item) is float else _frozen(item) for item in value)
    return value
