"""Sizes past which input is refused before anything is allocated."""

import itertools
import re

from jaxirl._base.errors import InputError

FILE_BYTES = 256 * 2**20
STATES = 500
CHANNELS = 100
WINDOW = 200
FEATURES = 1_000
DELAY_SAMPLES = 10_000
LOOP_STATES = 1_500
STEPS = 10_000_000
STORED_NUMBERS = 1_000_000_000
LOG_ROWS = 200_000
FITTED_PATHS = 16
CELLS = 100_000
EXPANDED_BYTES = 128 * 2**20
NESTING = 32
EXPRESSION_LENGTH = 1_000
EXPRESSION_DEPTH = 50
TABLE_CELLS = 50_000_000

_QUOTED = re.compile(r'"""(?s:\\.|.)*?(?:"{3,5}|\Z)|"(?:\\.|[^"\n])*+"?|' r"'''(?s:.)*?(?:'{3,5}|\Z)|'[^'\n]*+'?|#.*")


def require_at_most(what: str, size: float, limit: int, advice: str) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is over the limit of {limit:,}. {advice}")


def require_shallow(what: str, text: str) -> None:
    """Of TOML or JSON, before a parser meets it: theirs take quadratic memory for a key of many parts."""
    marks = re.sub(r"[^\[\]{}.=,\n]+", "", _QUOTED.sub("", text))
    depth = max(itertools.accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[\[\]{}]", marks)), default=0)
    parts = max(map(len, re.findall(r"\.\.+", marks)), default=0) + 1
    require_at_most(f"{what}: the depth of nesting", max(depth, parts), NESTING, "No setting needs so many levels.")
