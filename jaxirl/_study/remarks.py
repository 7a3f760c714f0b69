"""What a reader must know to take a study's shares for what they are."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxirl._base.text import counted
from jaxirl._base.wording import either
from jaxirl._scenario import build
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.unused import given_keys, unused_keys, unused_notes
from jaxirl._study.cell import Cell
from jaxirl._study.definition import Definition
from jaxirl._study.drawing import drawing_notes
from jaxirl._study.nature import nature_notes
from jaxirl._verdict.linearisation import is_linear

EARLIER_VERDICTS = {
    1: "This study was begun in format 1, whose `tracks` pools all outputs and looks only at the samples. "
    "Run it in a new folder for the present verdict.",
    2: "This study was begun in format 2, and the runs that were finished then keep its verdict. That judged stability "
    "by the poles alone, and a step only at the samples. Run it in a new folder for the present verdict.",
}
_MOST_CELLS_NOTED = 16


def cell_notes(
    specifications: Sequence[Specification], cells: Sequence[Cell], added: Collection[str] = ()
) -> list[str]:
    """On the task, on how plants are drawn, and on whatever no cell uses, but for keys that were `added`."""
    found = []
    for number in np.unique(np.linspace(0, len(cells) - 1, _MOST_CELLS_NOTED).astype(int)):
        specification, cell = specifications[number], cells[number]
        # A note on the design is about one cell, and would repeat for the next with other figures.
        found += build.task_notes(specification, cell.simulation, of_design=number == 0)
        found += drawing_notes(specification, cell.simulation.plant, cell.sampler)
    each = [unused_keys(specification, cell.used) for specification, cell in zip(specifications, cells, strict=True)]
    unused = [key for key in each[0] if key not in added and all(key in keys for keys in each)]
    unused += build.idle_numbers(specifications[0], cells[0].simulation)
    found += unused_notes(unused, [specification.settings.law for specification in specifications])
    return list(dict.fromkeys(found))


def notes(definition: Definition) -> list[str]:
    grid = definition.grid
    first = grid.cells[0]
    added = set(given_keys(definition.base.data)) - set(given_keys(definition.specification.data))
    found = cell_notes(grid.specifications, grid.cells, added) + (nature_notes(grid.cells[-1]) or nature_notes(first))
    found += [f"The sweep of {key} changes nothing: all its values give the same runs." for key in grid.idle_keys()]
    repeating = [cell for cell in grid.cells if not cell.differing(definition.runs).all()]
    if repeating:
        where = "" if len(repeating) == len(grid.cells) else " in some cells"
        plants, distinct = repeating[0].sampler.plants, int(repeating[0].differing(definition.runs).sum())
        found.append(
            f"With {counted(plants or 1, 'plant')} and nothing random{where}, only {counted(distinct, 'run')} can "
            "differ and the rest repeat. Shares and intervals count each once."
        )
    elif plants := first.sampler.plants:
        found.append(
            f"The runs share {counted(plants, 'listed plant')}, so the intervals say nothing about other plants."
        )
    if first.sampler.plants > definition.runs:
        found.append(f"Only the first {definition.runs} of the {first.sampler.plants} listed plants are run.")
    if definition.stability is None and not definition.wanted["stability"]:
        why = "the loop is very large" if all(is_linear(x.simulation) for x in grid.cells) else "the loop is not linear"
        found.append(f"Stability was not checked, since {why}. {either('stability=True', '--stability')} checks it.")
    if len(choices(definition)[1]):
        found.append("The automatic choices differ between cells, each being designed for its own settings.")
    return found


def by_cell(definition: Definition, by_group: Sequence[Any]) -> np.ndarray:
    return np.array(by_group)[definition.grid.groups(np.arange(definition.size))]


def choices(definition: Definition) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The first cell's automatic choices, and where others differ, by the number of the first cell that has them."""
    first, *others = (cell.choices for cell in definition.grid.cells)
    numbers = np.unique(definition.grid.groups(np.arange(definition.size)), return_index=True)[1][1:]
    changed = {
        str(n): {key: x for key, x in own.items() if first.get(key) != x}
        for n, own in zip(numbers, others, strict=True)
    }
    return first, {number: own for number, own in changed.items() if own}
