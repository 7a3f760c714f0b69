"""The errors that a user can mend."""


class InputError(ValueError):
    """A setting, file or argument is wrong. The message names the cause and the fix."""


class StorageError(OSError):
    """Results could not be written. The message says what was kept and how to go on."""


class AssumptionError(InputError):
    """A law does not apply to this desired model. `compare` leaves it out, and gives the reason."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"learning.law: {reason}")
        self.reason = reason


def require_count(**counts: object) -> None:
    for name, count in counts.items():
        if isinstance(count, bool) or not hasattr(count, "__index__") or count.__index__() < 1:
            raise InputError(f"{name} must be a whole number from 1, but is {count!r}.")


def first_line(error: Exception) -> str:
    """Of an error in a user's function, with its type."""
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
