"""What a page shows of one cell of a study: its bands, its worst run, what drives failure, and its margins."""

from jaxirl._base.errors import InputError
from jaxirl._reports import run_text, sections, study_text
from jaxirl._reports.choices import swept
from jaxirl._reports.figures import cells
from jaxirl._reports.page import Figures, Section, Table
from jaxirl._scenario.specification import Specification
from jaxirl._study.definition import Definition
from jaxirl._study.results import Results
from jaxirl._study.single import run_in_full

_SAMPLE = 128
_MOST_NAMED = 6


def cell_figures(results: Results, cell: int) -> Figures:
    figures: Figures = {"bands": lambda ax: cells.bands(results.bands(cell), ax)}
    if "parameters" in results.data:
        figures["failures"] = lambda ax: cells.failures(results.cell(cell), results.ranking(cell), ax)
        figures["sensitivity"] = lambda ax: cells.sensitivity(results.ranking(cell), ax)
    return figures


def evidence(results: Results, cell: int, drawn: Figures, worst_run: int | None = None) -> dict[str, Section]:
    """`drawn` are figures of that cell which the caller has already."""
    figures = cell_figures(results, cell) | drawn
    record = results.cells[cell]
    captions = {
        "sensitivity": "How much of the outcome each uncertain number explains by itself.",
        "failures": "Each run, placed by the numbers that matter most.",
    }
    drivers = Section(
        "What drives failure",
        study_text.drivers(results, cell) or ["No number of the plant varies."],
        figures=sections.captioned(figures, captions if record.ranking.drivers else {}),
    )
    try:
        _, rebuilt = results.rebuilt(cell)
    except InputError as error:
        return {
            "bands": Section("Response", [f"The runs cannot be repeated to draw them. {error}"]),
            "drivers": drivers,
        }
    _, index = results.worst(cell, next(x for x in ("shortfall", "error_ratio", "tracking_rmse") if x in results.data))
    index = index if worst_run is None else worst_run
    worst = run_in_full(rebuilt.of_run(index), index, results.labels)
    nominal = run_in_full(rebuilt.simulation, 0, results.labels)
    opening = [f"Run {index} is the worst. {run_text.verdict(worst.record)}", *_its_plant(results, cell, index)]
    bands = results.bands(cell)
    shown = {"The band that the tracked outputs stay in, over the first runs.": figures["bands"]}
    shown |= sections.enlarged(figures["bands"], bands.time.values, bands.y.values)
    if "loop_gain" in bands:
        shown["The gain round the final loop, and its sensitivity."] = lambda ax: cells.loop_bands(bands, ax)
    where = [f"From here on, the report shows cell {cell} ({swept(record.settings)})."] if record.settings else []
    return {
        "bands": Section("Response bands", where, figures=shown),
        "worst": sections.response("The worst run", opening, worst.data, worst.record),
        "drivers": drivers,
        "margins": sections.final_loop(
            "Margins and frequency response of the nominal loop", nominal.data, nominal.record
        ),
    }


def _its_plant(results: Results, cell: int, run: int) -> list[str]:
    names = [each.name.removeprefix("plant.") for each in results.cells[cell].ranking.drivers[:_MOST_NAMED]]
    if not names:
        return []
    values = results.cell(cell).parameters.isel(run=run)
    parameters = ", ".join(f"{results.labels.spelt(name)} = {float(values.sel(parameter=name)):.4g}" for name in names)
    return [f"Its plant has {parameters}."]


def sampled_evidence(specification: Specification) -> tuple[Table, dict[str, Section]]:
    """For the page of a search: how a small study of the scenario meets each requirement, and what it shows."""
    runs = len(specification.settings.uncertainty.plants or ()) or _SAMPLE
    results = Results.computed(Definition(specification, runs, {}))
    return sections.requirements_of_cell(results, f"share of {runs} sampled runs (95% interval)"), evidence(
        results, 0, {}
    )
