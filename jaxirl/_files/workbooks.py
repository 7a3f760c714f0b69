"""A sheet of an .xlsx workbook as tab-separated text. Formulas are never run: their stored values are read."""

import datetime
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.wording import table_option
from jaxirl._files.reading import require_file


def is_workbook(path: Path) -> bool:
    require_file(path)
    if not zipfile.is_zipfile(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False
    size = sum(member.file_size for member in members)
    limits.require_at_most(f"{path}: the expanded size in bytes", size, limits.EXPANDED_BYTES, "Save the sheet as CSV.")
    return any(member.filename.startswith("xl/") for member in members)


def workbook_text(path: Path, wanted: str | int | None) -> str:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if wanted is None:
                chosen = [name for name, sheet in sheets.items() if _has_numbers(sheet)] or list(sheets)[:1]
            else:
                numbered = [name for number, name in enumerate(sheets) if str(number) == str(wanted)]
                chosen = [str(wanted)] if str(wanted) in sheets else numbered
            if len(chosen) != 1:
                raise InputError(
                    f"{path}: its sheets are {', '.join(map(repr, sheets))}. Choose one with {table_option('sheet')}."
                )
            lines = []
            cells = 0
            for row in _rows(sheets[chosen[0]]):
                cells += len(row) + 1
                limits.require_at_most(
                    f"{path}: the number of cells", cells, limits.TABLE_CELLS // 10, "Save it as CSV."
                )
                lines.append("\t".join(_text(cell, book.epoch) for cell in row))
    except InputError:
        raise
    except Exception as error:  # Damaged files fail inside the reader in many ways.
        raise InputError(f"{path}: cannot be read as a workbook ({error}). Save it again, or as CSV.") from None
    return "\n".join(lines)


def _rows(sheet: Any, most: int | None = None) -> Any:
    sheet.reset_dimensions()  # Many programs state a wrong size.
    return sheet.iter_rows(max_row=most, values_only=True)


def _has_numbers(sheet: Any) -> bool:
    return sum(sum(not isinstance(cell, str | None) for cell in row) > 1 for row in _rows(sheet, 200)) > 1


def _text(cell: object, epoch: datetime.datetime) -> str:
    # A time of day that has passed 24 hours comes as a date in the first year of the spreadsheet's calendar.
    if isinstance(cell, datetime.datetime) and cell - epoch < datetime.timedelta(days=366):
        from openpyxl.utils.datetime import to_excel

        cell = datetime.timedelta(seconds=round(86400 * to_excel(cell, epoch), 3))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else " ".join(str(cell).replace('"', "").split())
