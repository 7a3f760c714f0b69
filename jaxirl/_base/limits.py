"""Sizes past which input is refused before anything is allocated."""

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
CELLS = 100_000
EXPANDED_BYTES = 128 * 2**20
NESTING = 32
EXPRESSION_LENGTH = 1_000
EXPRESSION_DEPTH = 50


def require_at_most(what: str, size: float, limit: int, advice: str) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is over the limit of {limit:,}. {advice}")
