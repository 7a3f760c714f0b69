"""A number so large or so small that the arithmetic fails is named, wherever the failure comes."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxirl._base.errors import InputError

# In powers of ten. No choice of units needs more, and a few products of such numbers overflow.
_ORDINARY = 25


def _numbers(value: object, key: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _numbers(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _numbers(item, key)
    elif isinstance(value, int | float) and value:
        yield key, value


@contextlib.contextmanager
def blaming_extremes(settings: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ArithmeticError, ValueError, IndexError, np.linalg.LinAlgError) as error:
        key, value = max(_numbers(settings, ""), key=lambda item: abs(math.log10(abs(item[1]))), default=("", 1))
        if abs(math.log10(abs(value))) <= _ORDINARY:
            raise
        size = "large" if abs(value) > 1 else "small"
        raise InputError(f"{key}: {value:g} is too {size} to compute with. Check it, or use other units.") from error
