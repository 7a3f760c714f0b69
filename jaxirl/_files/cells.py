"""Split a text table into a header and rows of cells, and read cells as numbers."""

import collections
import csv
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.wording import table_option
from jaxirl._files.clocks import CLOCK
from jaxirl._files.reading import in_file, read_text
from jaxirl._files.time_units import spelt_unit
from jaxirl._files.workbooks import is_workbook, workbook_text

_NUMERIC = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eEdD][+-]?\d+)?")
# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and not comments.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
_BAD_NUMBER = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#\S+|\W*(\d.*)?", re.IGNORECASE)
_MISSING = re.compile(r"[+-]?(nan|inf)|n/a|null|#\S+", re.IGNORECASE)
_SCOPE = re.compile(
    r"(?P<start>(x[ _]?)?start|x0|xorigin)|(?P<step>(x[ _]?)?incr(ement)?|sampl\w+ (interval|period)|delta_x)",
    re.IGNORECASE,
)
TIME_NAME = re.compile(r"^t$|^t\W|^t_|time(?!\s*_?step)|zeit|temps|tiempo|sec|stamp", re.IGNORECASE)
_LONGEST_HEADING = 10_000
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'", "\u200b": None})
_TIDY |= {code: chr(code - 0xFEE0) for code in (*range(0xFF10, 0xFF1A), 0xFF0B, 0xFF0D, 0xFF0E)}  # Full-width numbers.


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table as rows of text.

    Attributes:
        lines: each row's line number in the file.
        above: the rows before the data.
        increment: the start and the step of the time, if an instrument wrote them above the data.
    """

    names: list[str | None]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    notes: list[str]
    above: list[list[str]]
    increment: tuple[str, str] | None


def is_number(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = next(csv.reader([" ".join(line.split())], delimiter=" "))
    else:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    return [cell.strip().removeprefix("'").strip() for cell in cells]


def _is_time(cell: str) -> bool:
    """Whether it could be one: a number, a date or a time of day."""
    return is_number(cell) or CLOCK.fullmatch(cell) is not None


def _is_data(cells: list[str]) -> bool:
    return sum(map(_is_time, cells)) >= 2


def _is_damaged_data(cells: list[str]) -> bool:
    if len(cells) > 1 and all(_MISSING.fullmatch(cell) for cell in cells):
        return True
    return len(cells) > 1 and any(map(is_number, cells)) and _BAD_NUMBER.fullmatch(cells[0]) is not None


def _is_damaged_first_row(cells: list[str], below: list[str]) -> bool:
    """It has a number where the data has one. A heading may number its columns, but then from 0 or 1 in turn."""
    numbers = [cell for cell, other in zip(cells, below, strict=False) if is_number(cell) and is_number(other)]
    if cells[0] and (CLOCK.fullmatch(cells[0]) or _is_damaged_data(cells)):
        return len(cells) > 1
    numbered = not cells[0] and numbers == [str(i) for i in range(len(numbers))] and len(numbers) > 1
    return bool(numbers) and len(cells) == len(below) and not numbered and not TIME_NAME.search(cells[0])


def _increment(rows: list[list[str]]) -> tuple[str, str] | None:
    """Takes an oscilloscope's start and increment out of the rows: they stand beside or under their names."""
    increments = {}
    for row, below in itertools.pairwise(rows[:40]):
        for place, cell in enumerate(row[:100]):
            if match := _SCOPE.fullmatch(cell):
                beside = place == 0 and len(row) > 1 and is_number(row[1])
                values, at = (row, 1) if beside else (below, place)
                if at < len(values) and is_number(values[at]) and (beside or (place and not _is_data([below[0]] * 2))):
                    increments[match.lastgroup] = values[at]
                    row[place] = ""
                    values[at] = ""
    return (increments.get("start", "0"), increments["step"]) if "step" in increments else None


def _delimiter(lines: list[str]) -> str | None:
    """The first that splits most lines into numbers. A comma comes late, since it may be a decimal mark."""
    sample = lines[:: max(len(lines) // 200, 1)]
    counts = {mark: sum(_is_data(_split(line, mark)) for line in sample) for mark in "\t;|, "}
    # In "0,5 1,5" the commas are decimal marks.
    spaced = all(
        re.fullmatch(r"\s*([+-]?\d+(,\d+)?([eE][+-]?\d+)?(\s+|$)){2,}", x) for x in sample if _is_data(_split(x, ","))
    )
    if spaced and counts[" "] >= counts[","]:
        counts[","] = 0
    most = max(counts.values())
    return next((mark for mark, count in counts.items() if count and count >= 0.5 * most), None)


def read_sheet(path: Path, sheet: str | int | None = None) -> Sheet:
    text = (workbook_text(path, sheet) if is_workbook(path) else read_text(path)).translate(_TIDY)
    marks = max(text.count(mark) for mark in "\t;|,")
    limits.require_at_most(f"{path}: the number of cells", marks, limits.TABLE_CELLS, "Save only what is needed.")
    limits.require_at_most(f"{path}: the number of lines", text.count("\n"), limits.STEPS, "Resample the table.")
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    try:
        # A spreadsheet that saw the whole line as one cell quotes all of it.
        if all(line.startswith('"') and len(_split(line, ",")) == 1 for _, line in numbered[-3:]):
            numbered = [(number, _split(line, ",")[0]) for number, line in numbered]
        delimiter = _delimiter([line for _, line in numbered])
        rows = [_split(line, delimiter or ",") for _, line in numbered]
    except csv.Error as error:
        raise InputError(f"{path}: cannot be read as a table ({error}).") from None
    if increment := _increment(rows):
        numbered[:41] = [(n, (delimiter or ",").join(row)) for (n, _), row in zip(numbered[:41], rows, strict=False)]
    data = [i for i, row in enumerate(rows) if _is_data(row) and not _COMMENT.match(numbered[i][1])]
    if delimiter is None or len(data) < 2:
        raise InputError(f"{path}: a table needs a time column and a value column of numbers, in at least two rows.")

    # A row at either end with a number first is data with a gap, to be reported and not dropped.
    first = data[0]
    last = data[-1]
    while (
        first and not _COMMENT.match(numbered[first - 1][1]) and _is_damaged_first_row(rows[first - 1], rows[data[0]])
    ):
        first -= 1
    while last + 1 < len(rows) and (_is_time(rows[last + 1][0]) or _is_damaged_data(rows[last + 1])):
        last += 1
    width = collections.Counter(len(rows[i]) for i in data).most_common(1)[0][0]
    with in_file(path):
        names = _header([line[:_LONGEST_HEADING] for _, line in numbered[:first]], delimiter, width, rows[data[0]])
    repeated = rows[first - 1] if first else None
    kept = [i for i in range(first, last + 1) if rows[i] != repeated and not _COMMENT.match(numbered[i][1])]
    for i in kept:
        if any(rows[i][width:]) and not any(names[width:]):
            raise InputError(
                f"{path}, line {numbered[i][0]}: it has {len(rows[i])} cells where most have {width}. "
                "If a comma is both the separator and the decimal mark, save with semicolons."
            )
    notes = [f"Ignored the text after line {numbered[last][0]} of {path.name}."] if last + 1 < len(rows) else []
    notes += [
        f"Line {numbered[i][0]} of {path.name} has a number, but was taken as a heading."
        for i in range(first)[-1:]
        if any(map(is_number, rows[i]))
    ]
    padded = [(rows[i] + [""] * len(names))[: len(names)] for i in kept]
    return Sheet(names, padded, [numbered[i][0] for i in kept], delimiter, notes, rows[:first], increment)


def _header(lines: list[str], delimiter: str, width: int, first_row: list[str]) -> list[str | None]:
    """The names in the line above the data, or in the one above that if it holds units."""
    lines = [line.lstrip("#% ") for line in lines if not line.lower().startswith("sep=") and line.strip("-=_#% \t|,;")]
    filled = max(i + 1 for i, cell in enumerate(first_row) if cell)

    def names_in(line: str) -> list[str] | None:
        ways = [_split(line, delimiter), re.split(r"\s{2,}", line.strip()), re.findall(r"\s*([^,]+, \S+)", line)]
        ways += [re.findall(r"\s*([^(\[]+[(\[][^)\]]*[)\]])", line), _split(line, ","), line.split()]
        return next((way for way in ways if len(way) >= filled and not any(way[width:]) and way[filled - 1]), None)

    headers = [names_in(line) for line in lines[-2:]]
    if len(headers) == 2 and headers[0] and sum(map(bool, headers[0])) >= filled:
        units = headers[1] or _split(lines[-1], delimiter)
        short = all(re.fullmatch(r"[(\[].*[)\]]|\S{0,4}|\S+/\S+", cell) for cell in units)
        if (short or any(map(spelt_unit, units)) and any(map(TIME_NAME.search, headers[0]))) and len(units) >= filled:
            headers.pop()
    if headers and headers[-1]:
        return [name or None for name in (headers[-1] + [""] * width)[:width]]
    if lines and len(named := _split(lines[-1], delimiter)) > width and all(named):
        return list(named)
    if lines and delimiter == "," and 1 < len(named) < filled and all(named):
        raise InputError(
            f"the header names {len(named)} columns, but the rows have {filled} cells. If a comma is both the "
            "separator and the decimal mark, save with semicolons; otherwise name every column."
        )
    return [None] * width


def number_reader(path: Path, cells: Iterable[str], delimiter: str, decimal: str | None) -> Callable[[str], float]:
    """Reads numbers with the decimal mark that the file's own cells prove."""
    if decimal is None:
        proven = set()
        doubtful = {}
        bare = False
        for cell in filter(is_number, cells):
            marks = [character for character in cell if character in ".,"]
            bare = bare or (not marks and cell.strip("+-0") != "")
            if len(set(marks)) == 2:
                proven.add(marks[-1])
            elif len(marks) > 1:
                proven.add("," if marks[0] == "." else ".")
            elif re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell):
                doubtful[marks[0]] = cell
            elif marks:
                proven.add(marks[0])
        if len(proven) == 2:
            raise InputError(f"{path}: it mixes decimal points and decimal commas. Save it with one of them.")
        unsure = doubtful.get(",") or (doubtful.get(".") if delimiter == ";" and bare else None)
        if not proven and unsure:
            raise InputError(
                f"{path}: {unsure!r} could have a decimal mark or a thousands separator. Say which is the decimal "
                f"mark with {table_option('decimal')}."
            )
        decimal = proven.pop() if proven else "."
    grouping = re.escape("." if decimal == "," else ",")
    grouped = re.compile(rf"[+-]?\d{{1,3}}([{grouping}' ]\d{{3}})+({re.escape(decimal)}\d*)?")

    def read(cell: str) -> float:
        if grouped.fullmatch(cell):
            cell = re.sub(rf"[{grouping}' ]", "", cell)
        elif decimal == "," and "." in cell or not is_number(cell):
            return float("nan")
        try:
            return float(cell.replace(decimal, ".").lower().replace("d", "e"))
        except ValueError:
            return float("nan")

    return read
