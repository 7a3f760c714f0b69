"""What a reader must know to take a study's shares for what they are."""

from typing import Any

import numpy as np

from jaxirl._base.text import counted
from jaxirl._base.wording import either
from jaxirl._study.definition import Definition
from jaxirl._study.nature import nature_notes
from jaxirl._verdict.linearisation import is_linear

POOLED = (
    "This study was begun in format 1, whose `tracks` pools all outputs and looks only at the samples. "
    "Run it in a new folder for the present verdict."
)


def notes(definition: Definition) -> list[str]:
    cell, found = (
        definition.grid.cells[0],
        nature_notes(definition.grid.cells[-1]) or nature_notes(definition.grid.cells[0]),
    )
    plants, distinct = cell.sampler.plants, min(distinct_runs(definition))
    if distinct < definition.runs:
        found.append(
            f"With {counted(plants or 1, 'plant')} and nothing random, only {counted(distinct, 'run')} can differ and "
            "the rest repeat. Shares and intervals count each once."
        )
    elif plants:
        found.append(
            f"The runs share {counted(plants, 'listed plant')}, so the intervals say nothing about other plants."
        )
    if definition.stability is None and not definition.wanted["stability"] and is_linear(cell.simulation):
        found.append(
            "Stability was not checked, since the loop is very large. "
            f"{either('stability=True', '--stability')} checks it."
        )
    if len(choices(definition)[1]):
        found.append("The automatic choices differ between cells, each being designed for its own settings.")
    return found


def distinct_runs(definition: Definition) -> list[int]:
    by_group = np.array([cell.distinct(definition.runs) for cell in definition.grid.cells])
    return by_group[definition.grid.groups(np.arange(definition.size))].tolist()


def choices(definition: Definition) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The first cell's automatic choices, and where others differ, by the number of the first cell that has them."""
    first, *others = (cell.choices for cell in definition.grid.cells)
    numbers = np.unique(definition.grid.groups(np.arange(definition.size)), return_index=True)[1][1:]
    changed = {
        str(n): {key: x for key, x in own.items() if first.get(key) != x}
        for n, own in zip(numbers, others, strict=True)
    }
    return first, {number: own for number, own in changed.items() if own}
