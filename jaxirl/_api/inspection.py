"""What a plant or a table holds, and what to expect of it."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxirl._api.result import Result
from jaxirl._api.scenario import Scenario
from jaxirl._api.sources import PlantSource
from jaxirl._assembly.schema import SCHEMA
from jaxirl._base.types import Plain
from jaxirl._files import plants
from jaxirl._files.reading import read_document
from jaxirl._files.tables import Table, read_table
from jaxirl._plants import examples
from jaxirl._reports.inspection import Description, describe_plant


class Inspection(Result):
    """A description of a plant or a table, which prints and which `to_dict` gives as plain data."""

    _saves_report = False

    def __init__(self, facts: Plain, lines: list[str]) -> None:
        self._view = Description(facts, lines)


def inspect(
    source: PlantSource | Scenario,
    *,
    time: str | int | None = None,
    columns: Sequence[str | int] | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
) -> Inspection:
    """Describe a plant (poles, zeros, the paper's assumptions) or a reference table (its columns as read).

    Args:
        source: a plant in any form that `Scenario` takes, a scenario, or a table file.
        time: a table's time column, by name or by number from 0.
        columns: a table's value columns, likewise.
        decimal: a table's decimal mark, "." or ",", where the file leaves it open.
        time_unit: the unit of a table's time, such as "ms", "days" or "10 ms", in place of what the file suggests.
        date_order: "day-first" or "month-first", where a table's dates leave it open.
        sheet: a workbook's sheet, by name or by number from 0.

    Example:
        >>> jaxirl.inspect(([1, -2], [1, 3, 2])).to_dict()["minimum_phase"]
        False
    """
    if isinstance(source, str | os.PathLike) and not examples.is_built_in(source):
        suffix = Path(source).suffix.lower()
        if suffix not in (*plants.SUFFIXES, *plants.CODE):
            chosen = {"time_column": time, "columns": columns, "decimal": decimal}
            chosen |= {"time_unit": time_unit, "date_order": date_order, "sheet": sheet}
            given = SCHEMA.validated({"plant": {}, "reference": chosen}).reference
            return _table(read_table(Path(source), given))
        if suffix == ".toml" and not {"A", "a", "num"} & set(read_document(Path(source))):
            source = Scenario(source)
    description = describe_plant((source if isinstance(source, Scenario) else Scenario(plant=source))._specification)
    return Inspection(description.known, description.lines)


def _table(table: Table) -> Inspection:
    steps = np.diff(table.time)
    even = np.allclose(steps, np.median(steps), rtol=1e-3, atol=0)
    spacing = (
        f"every {np.median(steps):.5g} s" if even else f"in uneven steps of {steps.min():.5g} to {steps.max():.5g} s"
    )
    lines = [f"A table of {len(table.time):,} rows, from {table.time[0]:.6g} s to {table.time[-1]:.6g} s {spacing}."]
    for column, values in zip(table.value_columns, table.values.T, strict=True):
        lines.append(f"{table.title(column)} runs from {values.min():.5g} to {values.max():.5g}.")
    facts = {
        "kind": "table",
        "time": table.time,
        "values": table.values,
        "columns": table.names,
        "time_column": table.time_column,
        "value_columns": table.value_columns,
        "notes": table.notes,
    }
    return Inspection(facts, [*lines, "As a reference it is interpolated linearly, and held past its ends."])
