"""Dates and times of day as seconds from the first."""

import re
import warnings

import numpy as np
import pandas as pd

from jaxirl._base.errors import InputError
from jaxirl._base.wording import table_option
from jaxirl._files.time_units import Unit

_DATE = r"\d{1,4}(?:-\d\d?-|/\d\d?/)\d{1,4}|\d\d?\.\d\d?\.\d\d(?:\d\d)?|\d{4}\.\d\d\.\d\d"
_DAY = 86400
_NAMED_MONTH = r"\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4}"
DATE = re.compile(f"{_DATE}|{_NAMED_MONTH}")
CLOCK = re.compile(rf"(?:(?:{DATE.pattern})[ T,]+)?\d+:\d\d.*|{DATE.pattern}")


def clock_seconds(cells: list[str], heading: str, unit: Unit | None, order: str | None) -> tuple[np.ndarray, str]:
    """NaN where a cell is no time, and how they were read."""
    first = next((cell for cell in cells if CLOCK.fullmatch(cell)), "")
    texts = pd.Series(cells).str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if re.fullmatch(r"\d+:\d\d([.,]\d+)?", first):
        minutes = "mm:ss" in heading.lower() or not first.replace(":", "").isdecimal()
        scale = unit.seconds if unit else 60 if minutes else 3600 if "h:mm" in heading.lower() else None
        if scale not in (60, 3600):
            raise InputError(
                f"the time {first!r} could be minutes and seconds, or hours and minutes. Give the unit of its first "
                f"part, min or h, with {table_option('time_unit')}."
            )
        fields = texts.str.extract(r"^([0-9]+):([0-9]{2}(?:\.[0-9]+)?)$").astype(float).to_numpy()
        seconds = fields @ [scale, scale / 60]
        return _unwrapped(
            seconds, _DAY if scale == 3600 else 3600
        ), "minutes and seconds" if scale == 60 else "hours and minutes"
    if re.fullmatch(r"\d+:\d\d:\d\d([.,]\d+)?", first):
        fields = texts.str.extract(r"^([0-9]+):([0-9]{2}):([0-9]{2}(?:\.[0-9]+)?)$").astype(float).to_numpy()
        elapsed = (fields - fields[0]) @ [3600, 60, 1]
        return elapsed + _DAY * _turns(fields @ [3600, 60, 1], _DAY), "hours, minutes and seconds"
    if not DATE.match(first):
        return _unwrapped(_elapsed("2000-01-01 " + texts), _DAY), "times of day"
    if not re.match(r"\d\d?[-/.]\d\d?[-/.]", first):
        return _elapsed(texts), "dates and times"

    def read(year_first: str) -> np.ndarray:
        long_years = texts.str.replace(r"^(\d\d?[-/.]\d\d?[-/.])(\d\d)\b", r"\g<1>20\2", regex=True)
        parts = long_years.str.extract(r"^(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<y>\d{4})(?P<rest>.*)$").fillna("x")
        month, day = (parts[name].str.zfill(2) for name in year_first)
        possible = month <= "12"
        return _elapsed((parts["y"] + "-" + month + "-" + day + parts["rest"].str.lstrip(",")).where(possible, "x"))

    ways = {
        name: read(fields) for name, fields in (("day-first", "ba"), ("month-first", "ab")) if order in (None, name)
    }
    faults = {name: (int(np.isnan(x).sum()), bool(np.any(np.diff(x) < 0))) for name, x in ways.items()}
    best = [name for name in ways if faults[name] == min(faults.values())]
    if len(best) > 1 and "." not in first[:3] and not np.array_equal(ways[best[0]], ways[best[1]], equal_nan=True):
        raise InputError(
            f"the date {first!r} is ambiguous, since no row shows whether the day or the month comes first. Say "
            f"day-first or month-first with {table_option('date_order')}."
        )
    return ways[best[0]], f"{best[0]} dates"


def _turns(seconds: np.ndarray, period: float) -> np.ndarray:
    """How often a clock has come round: it falls by over half its period, and never shows a whole one."""
    falls = np.diff(seconds, prepend=seconds[0]) < -period / 2
    return np.cumsum(falls & ~np.any(seconds >= period))


def _unwrapped(seconds: np.ndarray, period: float) -> np.ndarray:
    return seconds - seconds[0] + period * _turns(seconds, period)


def _elapsed(texts: pd.Series) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if moments.isna().any():
            moments = pd.to_datetime(
                texts, format="mixed", yearfirst=bool(texts.str.match(r"\d{4}").any()), utc=True, errors="coerce"
            )
    return (moments - moments.min()).dt.total_seconds().to_numpy(float)
