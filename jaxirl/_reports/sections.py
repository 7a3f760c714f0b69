"""The sections that pages share."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import xarray as xr

from jaxirl._base.types import Axes
from jaxirl._reports import run_text
from jaxirl._reports.figures.run import figures_of
from jaxirl._reports.page import Draw, Figures, Section, Table
from jaxirl._requirements.protocol import LoopRequirement
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario.schema import Settings
from jaxirl._scenario.specification import Specification
from jaxirl._study.results import Results
from jaxirl._verdict.record import RequirementRecord, RunRecord

# A transient is over once it stays within this share of its range, and is enlarged if it fills under a ninth of a run.
_SETTLED = 0.05
_SHOWN = 3


def title(kind: str, specification: Specification) -> str:
    plant = specification.settings.plant
    name = plant.name or plant.example or plant.function
    return f"{name}: {kind}" if name else kind.capitalize()


def limit_text(settings: Settings, name: str) -> str:
    stated = settings.requirements.limit(name)
    return "as swept" if stated is None else REQUIREMENTS[name].limit_text(stated)


def requirement_title(name: str) -> str:
    return REQUIREMENTS[name].title() if name in REQUIREMENTS else name.replace("_", " ")


def _requirements(settings: Settings, heading: str, tracking: object, outcomes: Mapping[str, object]) -> Table:
    """A row for tracking and one for each requirement. `found` says how each fared."""
    allowed = f"final error within {100 * settings.simulation.threshold:g}% of the change asked for"
    first = [["tracking", allowed, str(tracking)]]
    if outcomes and all(issubclass(REQUIREMENTS[name], LoopRequirement) for name in outcomes):
        first[0][1] = "not required"
    rows = [[requirement_title(x), limit_text(settings, x), str(text)] for x, text in outcomes.items()]
    return Table(["requirement", "limit", heading], [*first, *rows])


def requirements_of_run(settings: Settings, record: RunRecord) -> Table:
    def fared(name: str, requirement: RequirementRecord) -> str:
        if requirement.met is None:
            return f"not decided: {requirement.why}"
        value = f"spectral radius {requirement.value:.7g}" if name == "stable" else run_text.measure(record, name)
        return f"{'met' if requirement.met else 'missed'}: {value}"

    each = {name: fared(name, requirement) for name, requirement in record.requirements.items()}
    return _requirements(settings, "result", "met" if record.tracks else "missed", each)


def requirements_of_cell(results: Results, heading: str) -> Table:
    (cell,) = results.cells
    return _requirements(results.definition.specification.settings, heading, cell.shares["tracking"], cell.requirements)


def captioned(figures: Figures, captions: Mapping[str, str]) -> Figures:
    return {caption: figures[name] for name, caption in captions.items() if name in figures}


def enlarged(draw: Draw, time: np.ndarray, y: np.ndarray) -> Figures:
    """The start of a figure, if `y` settles too early for its transient to show. Time is its last axis but one."""
    with np.errstate(invalid="ignore"):
        moving = ~(np.abs(y - y[..., -1:, :]) <= _SETTLED * np.ptp(y, axis=-2, keepdims=True))
    end = _SHOWN * np.flatnonzero(moving.any(axis=-1).reshape(-1, len(time)).any(axis=0)).max(initial=0)
    if not 0 < end < len(time) / _SHOWN:
        return {}
    return {"The start of the same, enlarged.": lambda ax: cast(Axes, draw(ax)).set_xlim(-0.02 * time[end], time[end])}


def response(heading: str, opening: list[str], data: xr.Dataset, record: RunRecord) -> Section:
    figures = figures_of(data)
    captions = {
        "inputs": "What reached the plant.",
        **({"states": "The plant's states."} if '"states"' in data.attrs.get("marks", "") else {}),
        "changeover": "The learnt policy takes over when the error is over its alarm level and keeps growing.",
    }
    shown = {
        "Each tracked output beside its reference.": figures["outputs"],
        **enlarged(figures["outputs"], data.time.values, data.y.values[:, data.tracked.values]),
        **captioned(figures, captions),
    }
    tables = [run_text.output_table(record)] if record.outputs and record.status == "ok" else []
    return Section(heading, [*opening, *run_text.performance(record), *record.account], tables, shown)


def final_loop(heading: str, data: xr.Dataset, record: RunRecord) -> Section:
    caption = "The gain round the final loop, opened at each point in turn. Bars mark its margins."
    paragraphs = run_text.stability(record) or ["The weights diverged, so there is no final loop to assess."]
    return Section(heading, paragraphs, run_text.point_tables(record), captioned(figures_of(data), {"loop": caption}))


def notes(texts: list[str]) -> list[Section]:
    return [Section("Notes", list(dict.fromkeys(texts)))] if texts else []
