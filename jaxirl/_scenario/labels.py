"""The names and units of a plant's signals, which may stand wherever an index does."""

import dataclasses
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from jaxirl._base.errors import InputError
from jaxirl._base.text import listed, printable

SIGNAL_KINDS = ("inputs", "outputs", "states")
_SYMBOLS = {"inputs": "u", "outputs": "y", "states": "x"}
_WITH_UNIT = re.compile(r"(.*\S) +\[([^\[\]]*)\]|(.*\S) +\(([^()]*)\)|(.*\S)\[([^\[\]]*[^\[\]\d][^\[\]]*)\]", re.DOTALL)
_AXES = {
    "A": ("states", "states"), "B": ("states", "inputs"), "C": ("outputs", "states"), "D": ("outputs", "inputs"),
    "gain": ("outputs", "inputs"), "x0": ("states",), "process_noise": ("states",), "sensor_noise": ("outputs",),
}  # fmt: skip
_BRACKETS = re.compile(r"([^\[\]]+)\[(.+)\]")


@dataclasses.dataclass(frozen=True)
class Label:
    name: str
    unit: str = ""

    @classmethod
    def of(cls, text: str) -> Self:
        """From "force [N]", "force (N)" or "force"."""
        text = printable(text.strip().replace("\n", " "))
        match = _WITH_UNIT.fullmatch(text[:500])
        return cls(*(part.strip() for part in match.groups() if part is not None)) if match else cls(text)

    def __str__(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclasses.dataclass(frozen=True)
class Labels:
    """As the user wrote them, by kind. A kind that is missing has only numbers."""

    given: Mapping[str, Sequence[str]]

    @classmethod
    def of(cls, scenario: Mapping[str, Any]) -> Self:
        plant = scenario.get("plant", {})
        return cls({kind: plant[kind] for kind in SIGNAL_KINDS if plant.get(kind)})

    @classmethod
    def stored(cls, attributes: Mapping[str, Any]) -> Self:
        return cls(json.loads(attributes.get("labels", "{}")))

    def at(self, kind: str, indices: Iterable[int]) -> list[Label]:
        texts = self.given.get(kind, ())
        return [Label.of(texts[i]) if i < len(texts) else Label(f"{kind[:-1]} {i}") for i in indices]

    def require_counts(self, counts: Mapping[str, int]) -> None:
        for kind, texts in self.given.items():
            if len(texts) != counts[kind]:
                raise InputError(
                    f"plant.{kind} has {len(texts)} names, but the plant has {counts[kind]} {kind}. Give one for each."
                )
            if len({Label.of(text).name for text in texts} - {""}) < len(texts):
                raise InputError(f"plant.{kind}: the names must differ from each other, and none may be empty.")

    def signals_named(self, key: str, name: str, counts: Mapping[str, int]) -> list[tuple[str, int]]:
        """The kind and number of each signal of that name. `x[0]`, `y[0]` and `u[0]` need none."""
        matches = [
            (kind, number)
            for kind, count in counts.items()
            for number, label in enumerate(self.at(kind, range(count)))
            if name.strip() in (label.name, str(label), f"{_SYMBOLS[kind]}[{number}]")
        ]
        if not matches:
            known = [label.name for kind, count in counts.items() for label in self.at(kind, range(count))]
            raise InputError(f"{key}: no input, output or state is named {name!r}. There are {listed(known, 20)}.")
        return matches

    def spelt(self, key: str) -> str:
        """`B[1,0]` as `B[speed,force]`: what `numbered` undoes."""
        match = re.fullmatch(r"(.+)\[([\d,]+)\]", key)
        kinds = _AXES.get(match[1].rsplit(".", 1)[-1], ()) if match else ()
        if not match or len(kinds) != match[2].count(",") + 1:
            return key
        pairs = zip(kinds, match[2].split(","), strict=True)
        words = [self.at(kind, [int(i)])[0].name if kind in self.given else i for kind, i in pairs]
        return f"{match[1]}[{','.join(words)}]"


def common_unit(labels: Sequence[Label]) -> str:
    return labels[0].unit if len({label.unit for label in labels}) == 1 else ""


def index_of(key: str, wanted: int | str, names: Sequence[str] | None, kind: str) -> int:
    if isinstance(wanted, int) or wanted.strip().isdecimal():
        return int(wanted)
    for number, label in enumerate(map(Label.of, names or ())):
        if wanted.strip() in (label.name, str(label)):
            return number
    known = f"They are {', '.join(map(repr, names))}." if names else f"Name them in plant.{kind}, or use a number."
    raise InputError(f"{key}: none of the {kind} is named {wanted!r}. {known}")


def numbered(key: str, data: Mapping[str, Any]) -> str:
    """`B[speed,force]` as `B[1,0]`."""
    match = _BRACKETS.fullmatch(key)
    if not match or re.fullmatch(r"[\d\s,\[\]-]+", match[2]) or not isinstance(plant := data.get("plant"), dict):
        return key
    lists = {kind: plant.get(kind) if isinstance(plant.get(kind), list) else None for kind in SIGNAL_KINDS}
    words = re.split(r",|\]\[", match[2])
    array = match[1].rsplit(".", 1)[-1]
    kinds = _AXES.get(array, ("outputs", "inputs"))
    if len(words) == 1 and len(kinds) == 2:
        owners = [
            kind for kind in SIGNAL_KINDS if words[0].strip() in [Label.of(str(x)).name for x in lists[kind] or ()]
        ]
        kinds = (*owners, "inputs")
    indices = [index_of(key, word, lists[kind], kind) for word, kind in zip(words, kinds, strict=False)]
    tracked = data.get("simulation", {}).get("tracked_outputs")
    if tracked and kinds[0] == "outputs" and key.startswith(("reference.", "requirements.", "controller.")):
        order = [index_of(key, each, lists["outputs"], "outputs") for each in tracked]
        if indices[0] not in order:
            raise InputError(f"{key}: {words[0]!r} is not among simulation.tracked_outputs.")
        indices = [order.index(indices[0])]
    return f"{match[1]}[{','.join(map(str, indices))}]"
