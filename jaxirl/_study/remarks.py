"""What a reader must know to take a study's shares for what they are."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxirl._assembly.notes import idle_numbers, task_notes, unused_keys, unused_notes
from jaxirl._base.text import counted
from jaxirl._base.types import Plain
from jaxirl._base.wording import either
from jaxirl._loop.simulation import is_linear
from jaxirl._scenario.specification import Specification
from jaxirl._study.cell import Cell, make_cell
from jaxirl._study.definition import Definition
from jaxirl._study.drawing import basis, drawing_notes
from jaxirl._study.structure import structure_notes

_MOST_CELLS_NOTED = 16
_DRAWS_LOOKED_AT = 1024


def cell_notes(
    specifications: Sequence[Specification], cells: Sequence[Cell], added: Collection[str] = ()
) -> list[str]:
    """On the task, on how plants are drawn, and on whatever no cell uses, but for keys that were `added`."""
    texts = []
    for number in np.unique(np.linspace(0, len(cells) - 1, _MOST_CELLS_NOTED).astype(int)):
        specification = specifications[number]
        cell = cells[number]
        # A note on the design is about one cell, and would repeat for the next with other figures.
        texts += task_notes(specification, cell.with_furthest_disturbances(), of_design=number == 0)
        texts += drawing_notes(specification, cell.simulation.plant, cell.sampler)
    each = [unused_keys(specification, cell.used) for specification, cell in zip(specifications, cells, strict=True)]
    unused = [key for key in each[0] if key not in added and all(key in keys for keys in each)]
    unused += idle_numbers(specifications[0], cells[0].simulation)
    texts += unused_notes(unused, [specification.settings.law for specification in specifications])
    return list(dict.fromkeys(texts))


def notes(definition: Definition) -> list[str]:
    grid = definition.grid
    first = grid.cells[0]
    added = set(definition.base.given_keys) - set(definition.specification.given_keys)
    texts = cell_notes(grid.specifications, grid.cells, added) + (
        structure_notes(grid.cells[-1]) or structure_notes(first)
    )
    texts += [f"The sweep of {key} changes nothing: all its values give the same runs." for key in grid.idle_keys()]
    repeating = [cell for cell in grid.cells if not cell.differing(definition.runs).all()]
    if repeating:
        where = "" if len(repeating) == len(grid.cells) else " in some cells"
        plants = repeating[0].sampler.plants
        distinct = int(repeating[0].differing(definition.runs).sum())
        texts.append(
            f"With {counted(plants or 1, 'plant')} and nothing random{where}, only {counted(distinct, 'run')} can "
            "differ and the rest repeat. Shares and intervals count each once."
        )
    elif plants := first.sampler.plants:
        texts.append(
            f"The runs share {counted(plants, 'listed plant')}, so the intervals say nothing about other plants."
        )
    if first.sampler.plants > definition.runs:
        texts.append(f"Only the first {definition.runs} of the {first.sampler.plants} listed plants are run.")
    if definition.stability is None and not definition.measure.stability:
        why = "the loop is very large" if all(is_linear(x.simulation) for x in grid.cells) else "the loop is not linear"
        texts.append(f"Stability was not checked, since {why}. {either('stability=True', '--stability')} checks it.")
    if len(choices(definition)[1]):
        texts.append("The automatic choices differ between cells, each being designed for its own settings.")
    return texts


def by_cell(definition: Definition, by_group: Sequence[object]) -> np.ndarray:
    return np.array(by_group)[definition.grid.groups(np.arange(definition.size))]


def choices(definition: Definition) -> tuple[Plain, dict[str, Plain]]:
    """The first cell's automatic choices, and where others differ, by the number of the first cell that has them."""
    first, *others = (cell.choices for cell in definition.grid.cells)
    numbers = np.unique(definition.grid.groups(np.arange(definition.size)), return_index=True)[1][1:]
    changed = {
        str(n): {key: x for key, x in own.items() if first.get(key) != x}
        for n, own in zip(numbers, others, strict=True)
    }
    return first, {number: own for number, own in changed.items() if own}


def varying_notes(specification: Specification, searched: bool = False) -> list[str]:
    """For a command that varies the plant but is no study. One that is `searched` only looks at ranges."""
    cell = make_cell(specification, _DRAWS_LOOKED_AT)
    texts = [basis(specification, cell.sampler), *specification.notes, *cell_notes([specification], [cell])]
    skipped = [f"uncertainty.{x}" for x in ("plants", "sampling") if specification.settings.uncertainty.has(x)]
    if searched and skipped:
        texts.append(f"Not used: {', '.join(skipped)}. This search looks only at the ranges of the uncertainty.")
    return texts
