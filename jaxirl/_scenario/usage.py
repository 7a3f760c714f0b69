"""The one record of which settings were used.

A section of settings notes each given key that is read from it. Whatever building a simulation never reads cannot
change it, and is named in a note. So read a setting only where it takes effect, and look at it `unrecorded` otherwise.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
_USED: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("used", default=None)


def use(*keys: str) -> None:
    """Count these keys as used."""
    if (used := _USED.get()) is not None:
        used.update(keys)


@contextlib.contextmanager
def recording() -> Iterator[set[str]]:
    """Yields the keys that are used within it. An enclosing record does not see them."""
    used: set[str] = set()
    token = _USED.set(used)
    try:
        yield used
    finally:
        _USED.reset(token)


unrecorded = recording


def remembered(size: int) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """`lru_cache` for a function of the settings. A remembered result uses the keys that its computation did."""

    def decorate(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        @functools.lru_cache(maxsize=size)
        def computed(*arguments: Arguments.args, **named: Arguments.kwargs) -> tuple[Value, set[str]]:
            with recording() as used:
                return function(*arguments, **named), used

        @functools.wraps(function)
        def wrapper(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
            value, used = computed(*arguments, **named)  # type: ignore[arg-type]
            use(*used)
            return value

        wrapper.cache_clear = computed.cache_clear  # type: ignore[attr-defined]
        return wrapper

    return decorate
