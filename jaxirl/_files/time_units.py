"""The unit of a column of times, from its heading or from the size of its numbers."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.wording import table_option

_SECOND = r"(?:s|secs?|sek|seg|se[ck][ou]nd(?:s|e|es|en|os?|i)?|segundos?)"
_SPELLINGS = {
    "picoseconds": (1e-12, rf"(?:p|pico){_SECOND}"),
    "nanoseconds": (1e-9, rf"(?:n|nano){_SECOND}"),
    "microseconds": (1e-6, rf"(?:u|μ|âμ|î1⁄4|mi[ck]ro){_SECOND}"),
    "milliseconds": (1e-3, rf"(?:m|mill?i){_SECOND}"),
    "seconds": (1.0, _SECOND),
    "minutes": (60.0, r"mins?|minut(?:e|es|en|os?|i)"),
    "hours": (3600.0, r"h|hrs?|hours?|std|stunden?|heures?|horas?"),
    "days": (86400.0, r"d|days?|tage?|jours?"),
    "weeks": (604800.0, r"wk|weeks?"),
}
_NO_FIXED_LENGTH = re.compile(
    r"[(\[]\s*(m|samples?|ticks?|steps?|frames?|counts?|cycles?|months?|y|yrs?|years?|\ufffds|\?s)\s*[)\]]"
)
_NUMBER = r"\d*\.?\d+(?:e[+-]?\d+)?"
# Seconds since 1970 from 1985 to 2100, and a spreadsheet's days from 1982 to 2050.
_EPOCH = (5e8, 4.1e9)
_DAYS = (30_000, 55_000)


class Unit(NamedTuple):
    seconds: float
    name: str
    why: str = ""
    from_first: bool = False


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:200]).casefold()


def spelt_unit(text: str) -> Unit | None:
    """Of text that is only a unit, such as "(ms)", "in hours" or "10 µs"."""
    match = re.fullmatch(rf"[(\[\s]*(?:in |[x×*] ?)?({_NUMBER})?\s*([^\s\d].*?)[.)\]\s]*", _plain(text))
    for name, (seconds, pattern) in _SPELLINGS.items() if match else ():
        if match and re.fullmatch(pattern, re.sub(r"[- ]", "", match[2])) and 0 < float(match[1] or 1) < np.inf:
            return Unit(seconds * float(match[1] or 1), f"steps of {match[1]} {name}" if match[1] else name)
    return None


def unit_in_heading(heading: str) -> Unit | None:
    """In brackets, or else among the words; "time of day" and "hour meter (s)" name no days or hours."""
    for inside in re.findall(r"[(\[]([^)\]]*)", heading[:200])[::-1]:
        if unit := spelt_unit(inside):
            return unit
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading[:200])
    spaced = re.sub(r"of.(day|week)|(milli|micro|nano)[- _]", r"\2", spaced, flags=re.IGNORECASE)
    words = re.findall(r"[^\W_]+", _plain(spaced))
    words += [re.sub(r"^(timestamp|time)", "", words[0])] if len(words) == 1 else []
    return next(filter(None, (spelt_unit(word) for word in words[::-1] if word)), None)


def stated_unit(text: str) -> Unit:
    unit = spelt_unit(text) or spelt_unit(text + " s")
    if unit is None:
        raise InputError(
            f"{table_option('time_unit')}: {text!r} is not a unit of time. Give one such as s, ms or 10 ms."
        )
    return unit._replace(why="as was asked")


def find_unit(name: str, above: Sequence[str], preamble: str, times: np.ndarray) -> Unit:
    """`above` holds the column's other header cells, and `preamble` all the text before the data."""
    declared = re.findall(
        r"(?:time|\bx|horizontal)[ _-]?units?\W+(\w+)|\btime (?:is )?in (\w+)", preamble, re.IGNORECASE
    )
    sources = {
        "its heading says so": [unit_in_heading(name)],
        "its row of units says so": list(map(spelt_unit, above)),
        "the text above the table says so": [spelt_unit("".join(words)) for words in declared],
    }
    candidates = [unit._replace(why=why) for why, units in sources.items() for unit in units if unit]
    ask = f"Give its unit with {table_option('time_unit')}, as in s, ms, days or 10 ms."
    if len({unit.seconds for unit in candidates}) > 1:
        raise InputError(
            f"the time is said to be in both {' and '.join(dict.fromkeys(x.name for x in candidates))}. {ask}"
        )
    if candidates:
        return candidates[0]
    if vague := _NO_FIXED_LENGTH.search(_plain(" ".join([name, *above]))):
        raise InputError(f"the time is in {vague[1]!r}, which is no fixed number of seconds. {ask}")
    first = times[0]
    last = times[-1]
    for unit in ("seconds", "milliseconds", "microseconds", "nanoseconds"):
        if _EPOCH[0] < first * (seconds := _SPELLINGS[unit][0]) < _EPOCH[1] and last < 1.2 * first:
            return Unit(seconds, unit, f"its numbers are as large as {unit} since 1970", seconds < 1)
    if _DAYS[0] < first < _DAYS[1] and last - first < 0.1 * first:
        whole_seconds = np.allclose(times * 86400, np.round(times * 86400), rtol=0, atol=0.01)
        if re.search("dat[eu]|serial", name.casefold()) or (whole_seconds and np.any(np.round(times, 4) != times)):
            return Unit(86400.0, "days", "its numbers are a spreadsheet's dates", True)
        raise InputError(f"the time starts at {first:g}, which could be a spreadsheet's days, or seconds. {ask}")
    return Unit(1.0, "seconds", "the file names no unit")
