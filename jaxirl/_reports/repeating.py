"""The last section of a page: how to make it again."""

import json
import shlex
import textwrap
from collections.abc import Iterator

from jaxirl._assembly.design import design_of
from jaxirl._base.types import Plain
from jaxirl._base.version import VERSION
from jaxirl._base.wording import TYPED_COMMAND
from jaxirl._reports.choices import choice_lines
from jaxirl._reports.page import Section
from jaxirl._scenario.specification import Specification

# In characters. A longer scenario or command is cut short, and one past the second limit is not attached either.
_MOST_SHOWN = 6000
_MOST_ATTACHED = 1_000_000


def _flags(options: Plain) -> Iterator[str]:
    for name, value in options.items():
        flag = name.replace("_", "-")
        if name == "sweep":
            for key, values in value.items():
                yield from ["--sweep", f"{key}={','.join(x if isinstance(x, str) else json.dumps(x) for x in values)}"]
        elif isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        else:
            yield from [f"--{flag}", ",".join(value) if isinstance(value, list | tuple) else str(value)]


def _abridged(text: str) -> str:
    more = len(text) - _MOST_SHOWN
    return f"{text[:_MOST_SHOWN]}\n… and {more:,} more characters" if more > 0 else text


def _call(specification: Specification, command: str, options: Plain) -> dict[str, str]:
    if command == "replay":
        return {
            "To repeat it from the study's folder:": shlex.join(["jaxirl", command, "STUDY_FOLDER", *_flags(options)])
        }
    settings = specification.settings
    if specification.code or "cost" in options or settings.plant.function or settings.controller.function:
        call = f"jaxirl.{command}({', '.join(['scenario', *(f'{name}={x}' for name, x in options.items())])})"
        return {"The scenario has Python code, which a file cannot hold. With that code, this repeats it:": call}
    call = shlex.join(["jaxirl", command, "scenario.toml", *_flags(options)])
    return {"To repeat it, save the scenario as scenario.toml and run:": call}


def repeating(specification: Specification, command: str, options: Plain, choices: Plain | None = None) -> Section:
    """`options` are the arguments of the function that is named `command`. `choices` are those that were stored."""
    content = specification.toml()
    settings = specification.settings
    chosen = choice_lines(design_of(specification).choices if choices is None else choices)
    listings = {
        "The scenario:": content.decode(),
        "What was chosen automatically:": textwrap.dedent("\n".join(chosen)),
        "This report was made by:": TYPED_COMMAND.get(),
        **_call(specification, command, {name: x for name, x in options.items() if x is not None and x != {}}),
    }
    return Section(
        "Scenario, choices and command",
        [f"The seed is {settings.simulation.seed}, and the law is {settings.law}. This is jaxirl {VERSION}."],
        listings={caption: _abridged(text) for caption, text in listings.items() if text},
        download=("scenario.toml", content) if len(content) <= _MOST_ATTACHED else None,
    )
