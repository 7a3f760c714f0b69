"""The report of a study, and the evidence from one cell that other reports borrow."""

import dataclasses
import functools
from typing import Any

from jaxirl._api import pages, summaries
from jaxirl._base.errors import InputError
from jaxirl._plots.page import Draw, Page, Section
from jaxirl._scenario.laws.registry import kind_of
from jaxirl._study.single import run_in_full

_MOST_ROWS = 40


def evidence(study: Any, report: dict[str, Any], cell: int, figures: dict[str, Draw]) -> dict[str, Section]:
    """What a `Study` shows of one cell: `bands`, `worst`, `drivers` and `margins`. `figures` are drawn already."""

    def figure(name: str) -> Draw:
        return figures.get(name) or functools.partial(_draw, getattr(study, f"plot_{name}"), cell)

    swept = summaries.cell_settings(report["cells"][cell]["settings"])
    where = [f"From here on, the report shows cell {cell} ({swept})."] * bool(swept)
    captions = {
        "sensitivity": "How much of the outcome each uncertain number explains by itself.",
        "failures": "Each run, placed by the numbers that matter most.",
    }
    drivers = Section("What drives failure", summaries.drivers(report, cell) or ["No number of the plant varies."])
    if report["cells"][cell]["sensitivity"]:
        drivers = Section(drivers.title, drivers.paragraphs, figures={x: figure(name) for name, x in captions.items()})
    try:
        scenario, rebuilt = study._rebuilt(cell)
    except InputError as error:
        return {
            "bands": Section("Response", [f"The runs cannot be repeated to draw them. {error}"]),
            "drivers": drivers,
        }

    index = study.worst(
        cell, next(name for name in ("shortfall", "error_ratio", "tracking_rmse") if name in study.data)
    )
    kind = kind_of(scenario._specification.settings)
    worst, nominal = (
        run_in_full(simulation, run, None, kind, scenario._labels)[:2]
        for simulation, run in ((rebuilt.of_run(index), index), (rebuilt.simulation, 0))
    )
    opening = [f"Run {index} is the worst. {summaries.run_verdict(worst[1])}", *_its_plant(study, report, cell, index)]
    bands = study.bands(cell)
    closer = pages.enlarged(figure("bands"), bands.time.values, bands.y.values)
    caption = "The band that the tracked outputs stay in, over the first runs."
    return {
        "bands": Section("Response bands", where, figures={caption: figure("bands"), **closer}),
        "worst": pages.response("The worst run", opening, *worst),
        "drivers": drivers,
        "margins": pages.margins("Margins and frequency response of the nominal loop", *nominal),
    }


def _draw(plot: Any, cell: int, ax: Any) -> Any:
    return plot(cell, ax=ax)


def _its_plant(study: Any, report: dict[str, Any], cell: int, run: int) -> list[str]:
    names = [each["name"].removeprefix("plant.") for each in report["cells"][cell]["sensitivity"][:6]]
    if not names:
        return []
    values = study._cell(cell).parameters.isel(run=run)
    listed = ", ".join(f"{study._labels.spelt(name)} = {float(values.sel(parameter=name)):.4g}" for name in names)
    return [f"Its plant has {listed}."]


def _capped(table: Any) -> Any:
    header, rows = table
    return header, rows[:_MOST_ROWS]


def study_page(study: Any, figures: dict[str, Draw]) -> Page:
    report, definition, scenario = study._report(), study._definition, study.scenario
    cells, cell = report["cells"], summaries.telling_cell(report)
    counted = [f"There are {report['runs']:,} runs{' in each cell' * (len(cells) > 1)}.", *summaries.edge_lines(report)]
    if report["uncertainty"]:
        counted.append(report["uncertainty"])
    if len(cells) > _MOST_ROWS:
        counted.append(f"The table has the first {_MOST_ROWS} of {len(cells):,} cells, and study.nc has them all.")
    shown = evidence(study, report, cell, figures)
    if definition.sweep:
        tables = [
            summaries.study_table(report),
            *[summaries.requirement_table(report)] * bool(cells[0]["requirements"]),
        ]
        swept = {"The share of runs that pass, over the sweep.": figures["shares"]}
        first = Section(
            "Requirements", [*counted, "Shares come with exact 95% intervals."], [*map(_capped, tables)], swept
        )
    else:
        first = Section("Requirements", counted, [pages.requirements_of_cell(scenario, cells[0])])
        spread = {"The share of runs under each final error.": figures["shares"]}
        shown["bands"] = dataclasses.replace(shown["bands"], figures={**shown["bands"].figures, **spread})
    options = {"runs": definition.runs, "sweep": definition.sweep, "transients": definition.transients or None}
    closing = pages.repeating(scenario, report["choices"], "study", options | {"stability": definition.stability})
    sound = all(each["meets"] == 1 and each.get("not_unstable", 1) == 1 for each in cells)
    sections = [first, *shown.values(), *pages.notes(report["notes"]), closing]
    return Page(pages.title("robustness study", scenario), summaries.study_verdict(report), sound, sections)
