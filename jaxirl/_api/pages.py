"""The sections that reports share."""

import json
import shlex
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxirl._api import summaries
from jaxirl._api.scenario import Scenario
from jaxirl._base.text import brief
from jaxirl._base.version import VERSION
from jaxirl._base.wording import TYPED_COMMAND
from jaxirl._plots.page import Draw, Section, Table
from jaxirl._scenario.specification import Code

# In characters. A longer scenario or command is cut short, and one past the second limit is not attached either.
_MOST_SHOWN, _MOST_ATTACHED = 6000, 1_000_000
_REQUIREMENTS = {
    "tolerance": "final error", "overshoot": "overshoot", "settling_time": "settling time",
    "peak_input": "peak input", "stable": "stable",
}  # fmt: skip


def title(kind: str, scenario: Scenario) -> str:
    plant = scenario._specification.settings.plant
    name = plant.name or plant.example or plant.function
    return f"{name}: {kind}" if name else kind.capitalize()


def _limit(scenario: Scenario, name: str) -> str:
    stated = getattr(scenario._specification.settings.requirements, name)
    if stated is None or name == "stable":
        return "as swept" if stated is None else "no pole outside the unit circle"
    return f"at most {brief(stated)}{summaries.UNITS.get(name, '')}"


def requirements(scenario: Scenario, heading: str, tracking: Any, found: Mapping[str, Any]) -> Table:
    """A row for tracking and one for each requirement. `found` says how each fared."""
    threshold = scenario._specification.settings.simulation.threshold
    rows = [["tracking", f"final error within {100 * threshold:g}% of the change asked for", tracking]]
    rows += [[_REQUIREMENTS[name], _limit(scenario, name), text] for name, text in found.items()]
    return ["requirement", "limit", heading], rows


def requirements_of_run(scenario: Scenario, report: Mapping[str, Any]) -> Table:
    def fared(name: str, found: Mapping[str, Any]) -> str:
        if found["met"] is None:
            return f"not decided: {found['why']}"
        value = f"spectral radius {found['value']:.7g}" if name == "stable" else summaries.measure(report, name)
        return f"{'met' if found['met'] else 'missed'}: {value}"

    each = {name: fared(name, found) for name, found in report.get("requirements", {}).items()}
    return requirements(scenario, "result", "met" if report["tracks"] else "missed", each)


def requirements_of_cell(scenario: Scenario, cell: Mapping[str, Any]) -> Table:
    each = {name: summaries.share(x, cell["requirement_intervals"][name]) for name, x in cell["requirements"].items()}
    tracking = summaries.share(cell["tracking"], cell["tracking_interval"])
    return requirements(scenario, "share of runs that meet it (95% interval)", tracking, each)


def run_figures(data: xr.Dataset, captions: Mapping[str, str]) -> dict[str, Draw]:
    from jaxirl._plots.run import figures_of

    figures = figures_of(data)
    return {caption: figures[name] for name, caption in captions.items() if name in figures}


def enlarged(draw: Draw, time: np.ndarray, y: np.ndarray) -> dict[str, Draw]:
    """The start of a figure, if `y` settles too early for its transient to show. Time is its last axis but one."""
    with np.errstate(invalid="ignore"):
        moving = ~(np.abs(y - y[..., -1:, :]) <= 0.05 * np.ptp(y, axis=-2, keepdims=True))
    end = 3 * np.flatnonzero(moving.any(axis=-1).reshape(-1, len(time)).any(axis=0)).max(initial=0)
    if not 0 < end < len(time) / 3:
        return {}
    return {"The start of the same, enlarged.": lambda ax: draw(ax).set_xlim(-0.02 * time[end], time[end])}


def response(heading: str, opening: list[str], data: xr.Dataset, report: dict[str, Any]) -> Section:
    captions = {
        "outputs": "Each tracked output beside its reference.",
        "inputs": "What reached the plant.",
        "changeover": "The learnt policy takes over when the error is over its alarm level and keeps growing.",
    }
    paragraphs = [*opening, *summaries.performance(report), *report.get("account", ())]
    tables = [summaries.output_table(report)] if report.get("outputs") and report["status"] == "ok" else []
    (caption, outputs), *others = run_figures(data, captions).items()
    closer = enlarged(outputs, data.time.values, data.y.values[:, data.tracked.values])
    return Section(heading, paragraphs, tables, {caption: outputs, **closer, **dict(others)})


def margins(heading: str, data: xr.Dataset, report: dict[str, Any]) -> Section:
    caption = "The gain round the final loop, opened at each input in turn. Dotted lines mark 0 dB and −180°."
    paragraphs = summaries.stability(report) or ["The weights diverged, so there is no final loop to assess."]
    return Section(heading, paragraphs, figures=run_figures(data, {"loop": caption}))


def notes(texts: list[str]) -> list[Section]:
    return [Section("Notes", list(dict.fromkeys(texts)))] * bool(texts)


def _flags(options: Mapping[str, Any]) -> list[str]:
    words = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        if name == "sweep":
            for key, values in value.items():
                words += ["--sweep", f"{key}={','.join(x if isinstance(x, str) else json.dumps(x) for x in values)}"]
        elif isinstance(value, bool):
            words.append(f"--{'no-' * (not value)}{flag}")
        else:
            words += [f"--{flag}", ",".join(value) if isinstance(value, list | tuple) else str(value)]
    return words


def _abridged(text: str) -> str:
    return (
        text if len(text) <= _MOST_SHOWN else f"{text[:_MOST_SHOWN]}\n… and {len(text) - _MOST_SHOWN:,} more characters"
    )


def repeating(scenario: Scenario, choices: Mapping[str, Any], command: str, options: Mapping[str, Any]) -> Section:
    """`options` are the arguments of the function that is named `command`."""
    specification, content = scenario._specification, scenario._toml()
    settings, options = specification.settings, {name: x for name, x in options.items() if x is not None and x != {}}
    in_python = specification.code != Code() or "cost" in options
    in_python |= bool(settings.plant.function or settings.controller.function)
    listings = {"The scenario:": _abridged(content.decode())}
    if choices:
        listings["What was chosen automatically:"] = textwrap.dedent(
            "\n".join(summaries.describe_choices(dict(choices))[1:])
        )
    if TYPED_COMMAND.get():
        listings["This report was made by:"] = _abridged(TYPED_COMMAND.get())
    if command == "replay":
        call = shlex.join(["jaxirl", "replay", "STUDY_FOLDER", *_flags(options)])
        listings["To repeat it from the study's folder:"] = call
    elif in_python:
        call = f"jaxirl.{command}({', '.join(['scenario', *(f'{name}={x}' for name, x in options.items())])})"
        listings["The scenario has Python code, which a file cannot hold. With that code, this repeats it:"] = (
            _abridged(call)
        )
    else:
        call = shlex.join(["jaxirl", command, "scenario.toml", *_flags(options)])
        listings["To repeat it, save the scenario as scenario.toml and run:"] = _abridged(call)
    made = f"The seed is {settings.simulation.seed}, and the law is {settings.law}. This is jaxirl {VERSION}."
    attached = ("scenario.toml", content) if len(content) <= _MOST_ATTACHED else None
    return Section("Scenario, choices and command", [made], listings=listings, download=attached)
