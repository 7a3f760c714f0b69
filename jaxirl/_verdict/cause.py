"""Why a run does not track."""

import enum

from jaxirl._base.types import Array


class Cause(enum.IntEnum):
    """Stored studies hold these numbers, so add only at the end."""

    NONE = 0
    OUTPUTS_DIVERGED = 1
    WEIGHTS_DIVERGED = 2
    NO_UPDATE_ACCEPTED = 3
    ERROR_TOO_LARGE = 4
    SOLVER_FAILED = 5
    RIPPLE_BETWEEN_SAMPLES = 6
    INVALID_PLANT = 7

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", " ")


def is_physical(cause: Array) -> Array:
    return cause != Cause.INVALID_PLANT.value


def was_simulated(cause: Array) -> Array:
    """Whether the run says anything of the loop."""
    return is_physical(cause) & (cause != Cause.SOLVER_FAILED.value)


def status_of(cause: Cause, bounded: bool) -> str:
    if not was_simulated(cause):
        return cause.text
    return "ok" if bounded else "diverged"
