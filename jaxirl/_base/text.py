"""Numbers and users' words as safe, short text."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Control characters spelt out, so that a file's words cannot drive a terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def one_line(text: str) -> str:
    return printable(text).replace("\n", "\\n")


def brief(value: Any, most: int = 12) -> str:
    """A number or nested list to five digits; a long one by its size alone."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        rows = len(value)
        columns = len(value[0]) if value and isinstance(value[0], list) else 1
        if rows * columns > most:
            return f"({rows} × {columns} matrix)" if isinstance(value[0], list) else f"({rows} numbers)"
        return f"[{', '.join(brief(item, most) for item in value)}]"
    if isinstance(value, complex):
        real = f"{value.real + 0:.5g}"
        return real if abs(value.imag) <= 1e-9 * abs(value) else f"{real}{value.imag:+.5g}i"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listed(items: Sequence[str], most: int) -> str:
    """With commas between them, and those past the first few only counted."""
    shown = ", ".join(items[:most])
    return f"{shown} and {len(items) - most} more" if len(items) > most else shown


def listed_roots(roots: Iterable[complex], most: int) -> str:
    """Poles or zeros from right to left. A real part at the level of rounding is shown as the zero it is."""
    ordered = sorted(map(complex, roots), key=lambda z: -z.real)
    rounding = 1e-15 * len(ordered) * max(map(abs, ordered), default=0)
    return listed([brief(z if abs(z.real) > rounding else complex(0, z.imag)) for z in ordered], most) or "none"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    cells = [list(header), *([brief(cell) for cell in row] for row in rows)]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    return "\n".join("  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip() for row in cells)


def indexed(name: str, index: Sequence[int]) -> str:
    """As in `A[1,2]`."""
    return f"{name}[{','.join(map(str, index))}]" if len(index) else name
