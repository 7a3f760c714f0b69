"""A measured log from a table file, a data frame or arrays."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._base.types import Array
from jaxirl._base.wording import option
from jaxirl._files import tables
from jaxirl._files.cells import Sheet, number_reader, read_sheet
from jaxirl._files.reading import in_file
from jaxirl._fit.log import Log
from jaxirl._scenario.schema import ReferenceSettings


class Reading(NamedTuple):
    """Which columns to take, and how."""

    inputs: Sequence[str | int]
    outputs: Sequence[str | int]
    dt: float | None
    before: Array
    table: ReferenceSettings


def _sheet_of(source: object, name: str) -> Sheet:
    """Of data in Python. They are written as text, so that times and gaps are read as they are in a file."""
    try:
        frame = pd.DataFrame(source)  # type: ignore[call-overload]
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} must be a file, a data frame, a dict of columns or a table of numbers: {error}"
        ) from None
    limits.require_at_most(f"{name}: the number of rows", len(frame), limits.LOG_ROWS, "Resample the log.")
    if len(frame) < 2:
        raise InputError(f"{name} has {counted(len(frame), 'row')}. Give a row for each sample.")
    names: list[str | None] = [column if isinstance(column, str) else None for column in frame.columns]
    columns = [column for _, column in frame.items()]
    if frame.index.name or frame.index.dtype.kind in "fmM":
        names.append(str(frame.index.name or "time"))
        columns.append(frame.index.to_series())
    columns = [x.dt.total_seconds() if x.dtype.kind == "m" else x * 1 if x.dtype.kind == "b" else x for x in columns]
    rows = [[*map(str, row)] for row in zip(*columns, strict=True)]
    return Sheet(names, rows, list(range(1, len(rows) + 1)), ",", [], [], None)


def read_log(source: object, number: int, reading: Reading) -> tuple[Log, list[str]]:
    """The log, and the names of its inputs and then its outputs."""
    given = reading.table
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        sheet = read_sheet(path, given.sheet)
        read = number_reader(path, (cell for row in sheet.rows for cell in row), sheet.delimiter, given.decimal)
    else:
        path = Path(f"log {number}")
        sheet = _sheet_of(dict(enumerate(source)) if isinstance(source, tuple) else source, path.name)
        read = number_reader(path, (), ",", ".")
    numbers = np.array([[read(cell) for cell in row] for row in sheet.rows])
    columns = [tables.find_column(path, sheet, each) for each in (*reading.inputs, *reading.outputs)]
    if len(set(columns)) < len(columns):
        raise InputError(f"{path}: a column is named twice among the inputs and outputs. Name each once.")
    time, note = _times(path, sheet, numbers, columns, reading, read)
    inputs, outputs = np.split(numbers[:, columns], [len(reading.inputs)], axis=1)
    log = Log.of(path.name, time, inputs, outputs, reading.before)
    names = [sheet.names[column] or f"column {column}" for column in columns]
    return dataclasses.replace(log, notes=(note, *sheet.notes, *log.notes)), names


def _times(
    path: Path, sheet: Sheet, numbers: np.ndarray, used: list[int], reading: Reading, read: Callable[[str], float]
) -> tuple[np.ndarray, str]:
    given = reading.table
    if reading.dt is not None:
        if given.time_column is not None or given.time_unit:
            raise InputError(f"{option('dt')} takes the place of a time column. Give one or the other.")
        return reading.dt * np.arange(len(numbers)), f"The rows of {path.name} are taken to be {reading.dt:g} s apart."
    numeric = tables.numeric_columns(numbers)
    if given.time_column is not None:
        at = tables.find_column(path, sheet, given.time_column)
    else:
        try:
            at = tables.guess_time(path, sheet, numbers, [i for i in numeric if i not in used])
        except InputError:
            raise InputError(
                f"{path}: no column holds the time. Give the time between two rows with {option('dt')}, or name the "
                f"column with {option('time')}. {tables.choices(sheet)}"
            ) from None
    with in_file(path):
        if at in numeric and not (known := np.isfinite(numbers[:, at])).all():
            time = np.full(len(numbers), np.nan)
            kept = dataclasses.replace(sheet, rows=[row for row, flag in zip(sheet.rows, known, strict=True) if flag])
            time[known], how = tables.in_seconds(kept, at, numbers[known, at], given, read)
        else:
            time, how = tables.in_seconds(sheet, at, numbers[:, at] if at in numeric else None, given, read)
    return time, f"The time in {path.name} is {sheet.names[at] or f'column {at}'}, read as {how}."
