"""A reference from a text table: which column is time, and which are values."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.wording import table_option
from jaxirl._files.cells import TIME_NAME, Sheet, number_reader, read_sheet
from jaxirl._files.clocks import CLOCK, DATE, clock_seconds
from jaxirl._files.reading import in_file
from jaxirl._files.time_units import find_unit, spelt_unit, stated_unit, unit_in_heading
from jaxirl._scenario.schema import ReferenceSettings


@dataclasses.dataclass(frozen=True)
class Table:
    """A table as it was read.

    Attributes:
        names: of every column in the file, or None where it has none.
    """

    time: np.ndarray
    values: np.ndarray
    names: list[str | None]
    time_column: int
    value_columns: list[int]
    notes: list[str]

    def title(self, column: int) -> str:
        return _title(self.names, column)


def _title(names: Sequence[str | None], column: int) -> str:
    return f"column {column}" if names[column] is None else f"{names[column]!r} (column {column})"


def read_table(path: Path, given: ReferenceSettings) -> Table:
    with np.errstate(all="ignore"):
        return _table(path, read_sheet(path, given.sheet), given)


def _table(path: Path, sheet: Sheet, given: ReferenceSettings) -> Table:
    time = given.time_column
    columns = given.columns
    decimal = given.decimal
    read = number_reader(path, (cell for row in sheet.rows for cell in row), sheet.delimiter, decimal)
    numbers = np.array([[read(cell) for cell in row] for row in sheet.rows])
    numeric = numeric_columns(numbers)

    wanted = [find_column(path, sheet, column) for column in columns or ()]
    at = (
        guess_time(path, sheet, numbers, [i for i in numeric if i not in wanted])
        if time is None
        else find_column(path, sheet, time)
    )
    notes = list(sheet.notes)
    with in_file(path):
        numbers[:, at], how = in_seconds(sheet, at, numbers[:, at] if at in numeric else None, given, read)
    notes.append(f"The time in {path.name} is read as {how}.")
    chosen = wanted or _guess_values(sheet, numbers, at, numeric)
    if not chosen:
        raise InputError(f"{path}: beside the time there is no column of numbers. {choices(sheet)}")
    for column in (at, *chosen):
        if len(bad := np.flatnonzero(~np.isfinite(numbers[:, column]))):
            raise InputError(
                f"{path}, line {sheet.lines[bad[0]]}: {_title(sheet.names, column)} holds "
                f"{sheet.rows[bad[0]][column]!r}, which is not a finite number. Fill it in or delete the row."
            )
    if len(back := np.flatnonzero(np.diff(numbers[:, at]) < 0)):
        raise InputError(
            f"{path}, line {sheet.lines[back[0] + 1]}: the time, {_title(sheet.names, at)}, goes backwards. "
            f"Sort the rows, or choose another with {table_option('time')}. {choices(sheet)}"
        )
    used = ", ".join(_title(sheet.names, column) for column in chosen)
    notes.insert(0, f"{path.name}: time from {_title(sheet.names, at)}, values from {used}.")
    if others := [_title(sheet.names, i) for i in numeric if i not in (at, *chosen)]:
        notes[0] += f" Not used: {', '.join(others)}. Choose with {table_option('time')} and {table_option('column')}."
    return Table(numbers[:, at], numbers[:, chosen], sheet.names, at, chosen, notes)


def numeric_columns(numbers: np.ndarray) -> list[int]:
    return np.flatnonzero(np.isfinite(numbers).mean(axis=0) >= 0.5).tolist()


def choices(sheet: Sheet) -> str:
    return f"The columns are {', '.join(_title(sheet.names, i) for i in range(len(sheet.names)))}."


def find_column(path: Path, sheet: Sheet, wanted: str | int) -> int:
    """By name, then by name in any case, then by number."""
    text = str(wanted).strip()
    for same in (str, str.casefold) if isinstance(wanted, str) else ():
        matches = [i for i, name in enumerate(sheet.names) if name is not None and same(name) == same(text)]
        if len(matches) > 1:
            raise InputError(f"{path}: several columns are named {text!r}. Choose by number. {choices(sheet)}")
        if matches:
            return matches[0]
    if text.isdecimal() and int(text) < len(sheet.names):
        return int(text)
    raise InputError(f"{path}: there is no column {wanted!r}. {choices(sheet)}")


def guess_time(path: Path, sheet: Sheet, numbers: np.ndarray, numeric: list[int]) -> int:
    def rises(column: int) -> bool:
        steps = np.diff(numbers[np.isfinite(numbers[:, column]), column])
        return bool(np.all(steps >= 0) and np.mean(steps > 0) >= 0.5)

    named = [i for i in numeric if TIME_NAME.search(re.sub(r"(/|per\W?)\s*sec", "", sheet.names[i] or ""))]
    named = named or [i for i in numeric if len(sheet.names[i] or "") > 2 and spelt_unit(sheet.names[i] or "")]
    clocks = [i for i in range(len(sheet.names)) if any(CLOCK.fullmatch(row[i]) for row in sheet.rows[:2])]
    clocks.sort(key=lambda i: ":" not in sheet.rows[0][i])
    rising = [i for i in numeric if rises(i)]
    # An unnamed count before named columns is a row index.
    first = [i for i in numeric if sheet.names[i] is not None or not any(sheet.names)][:1]
    for options in ([i for i in named if i in rising], named, clocks, [i for i in first if i in rising]):
        if options:
            return options[0]
    raise InputError(
        f"{path}: no column is named as a time, and the first does not increase. Choose with "
        f"{table_option('time')}. {choices(sheet)}"
    )


def _guess_values(sheet: Sheet, numbers: np.ndarray, time: int, numeric: list[int]) -> list[int]:
    """Every column but the time, less those that are constant, a row count, or another's rate of change."""

    def is_change_of(column: int, other: int) -> bool:
        change = np.diff(numbers[:, other])
        with np.errstate(all="ignore"):
            forms = (change, change / np.diff(numbers[:, time]))
        moving = change != 0
        return moving.sum() >= 5 and any(
            np.isclose(numbers[1:, column], f, 1e-4, 0)[moving].mean() > 0.9 for f in forms
        )

    options = [i for i in numeric if i != time]
    counts = [i for i in options if np.all(np.diff(numbers[:, i]) == 1) and numbers[0, i] in (0, 1) and i < time]
    constant = [i for i in options if np.nanmin(numbers[:, i]) == np.nanmax(numbers[:, i])]
    derived = [i for i in options if any(is_change_of(i, other) for other in numeric[:20] if other != i)]
    return (
        [i for i in options if i not in counts + constant + derived]
        or [i for i in options if i not in counts]
        or options
    )


def in_seconds(
    sheet: Sheet, column: int, numbers: np.ndarray | None, given: ReferenceSettings, read: Callable[[str], float]
) -> tuple[np.ndarray, str]:
    """The times, and which unit was taken and why."""
    name = sheet.names[column] or ""
    cells = [row[column] for row in sheet.rows]
    above = [
        row[column] for row in sheet.above[-3:] if len(row) > column and row[column] != name and sum(map(bool, row)) > 1
    ]
    unit = stated_unit(given.time_unit) if given.time_unit else None
    if numbers is None:
        dates = [i for i, cell in enumerate(sheet.rows[0]) if DATE.fullmatch(cell)]
        if dates and not DATE.match(cells[0]):
            cells = [f"{row[dates[0]]} {row[column]}" for row in sheet.rows]
        return clock_seconds(cells, " ".join([name, *above]), unit, given.date_order)
    if not np.isfinite(numbers).all():
        return numbers, ""
    if unit is None and sheet.increment and np.all(np.diff(numbers) == 1) and not unit_in_heading(name):
        start, step = map(read, sheet.increment)
        return start + step * numbers, f"a count of steps of {step:g} s, because the file gives that increment"
    unit = unit or find_unit(name, above, "\n".join(" ".join(row) for row in sheet.above[:200]), numbers)
    if unit.from_first or (abs(numbers[0]) > 1e11 and unit.seconds < 1):
        # A stamp in nanoseconds has more digits than a float holds.
        exact = all(cell.isascii() and cell.isdecimal() for cell in cells)
        numbers = np.array([int(cell) - int(cells[0]) for cell in cells], float) if exact else numbers - numbers[0]
    seconds = numbers / float(f"{1 / unit.seconds:.14g}") if unit.seconds < 1 else numbers * unit.seconds
    if unit.from_first and unit.name == "days":  # A spreadsheet keeps its dates to a millisecond.
        seconds = seconds.round(3)
    return seconds, f"{unit.name}, {unit.why if given.time_unit else 'because ' + unit.why}"
