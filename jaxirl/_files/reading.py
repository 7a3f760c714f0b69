"""The one place where a user's file is opened and decoded."""

import codecs
import contextlib
import json
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._scenario.values import plain

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(
            f"{path}: {'this is not a plain file' if path.exists() else 'there is no such file'}. Check the path."
        )
    limits.require_at_most(
        f"{path}: the size in bytes", path.stat().st_size, limits.FILE_BYTES, "Save only what is needed."
    )
    if not path.stat().st_size:
        raise InputError(f"{path}: the file is empty.")


def read_text(path: Path) -> str:
    require_file(path)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is an old workbook or an archive, not text. Save it as .xlsx or CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers read alike in every legacy code page; only names can come out wrong.
        text = raw.decode(encoding or "cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: this is not a text file. Plants can be .json, .toml, .mat or .npz; tables are CSV.")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_document(path: Path) -> Plain:
    """A JSON or TOML file."""
    text = read_text(path)
    limits.require_shallow(str(path), text)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")

    def unique(pairs: list[tuple[str, Any]]) -> Plain:
        if len(table := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            raise ValueError(f"the key {max(keys, key=keys.count)!r} appears twice")
        return table

    try:
        document = json.loads(text, object_pairs_hook=unique) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid {'JSON' if is_json else 'TOML'}: {error}.") from None
    if not isinstance(document, dict):
        raise InputError(f'{path}: expected named entries, as in {{"A": ..., "B": ...}}.')
    return plain(document)


@contextlib.contextmanager
def in_file(path: Path) -> Iterator[None]:
    """Names the file in an error from code that is not told which it is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
