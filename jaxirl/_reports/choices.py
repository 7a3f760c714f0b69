"""The automatic choices and the notes, which end most summaries."""

import collections
import textwrap
from collections.abc import Iterable

from jaxirl._base.text import brief
from jaxirl._base.types import Plain
from jaxirl._base.wording import either

_WIDTH = 110
_MOST_NUMBERS = 4


def choice_lines(choices: Plain) -> list[str]:
    """One paragraph for each section."""
    groups = collections.defaultdict(list)
    for key, value in choices.items():
        section, _, name = key.rpartition(".")
        # A stand-in for each space keeps a value on one line.
        groups[section].append(f"{name}={brief(value, _MOST_NUMBERS).replace(' ', '~')}")
    texts = [f"{section}: {', '.join(items)}" for section, items in groups.items()]
    return [textwrap.fill(x, _WIDTH, initial_indent="  ", subsequent_indent="      ").replace("~", " ") for x in texts]


def describe_choices(choices: Plain) -> list[str]:
    how = either('.set({"SECTION.KEY": VALUE})', "--set SECTION.KEY=VALUE")
    return [f"Chosen automatically (override with {how}):", *choice_lines(choices)] if choices else []


def noted(notes: Iterable[str]) -> list[str]:
    return [f"Note: {note}" for note in notes]


def swept(settings: Plain) -> str:
    return ", ".join(f"{key} = {brief(value)}" for key, value in settings.items())
