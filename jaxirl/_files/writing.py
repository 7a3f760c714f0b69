"""Writes that either finish or leave the old file as it was."""

import contextlib
import errno
import io
import itertools
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxirl._base.errors import StorageError
from jaxirl._base.text import one_line


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "the disk is full. Free some space" if full else f"{error.strerror or error}. Choose another place"
        raise StorageError(
            f"{path} could not be written: {cause}, and run the same command again. What was finished is kept."
        ) from None


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[io.BufferedRandom]:
    """A file that takes the place of `path` once it is whole."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_keeping(folder: Path, files: dict[str, bytes]) -> None:
    """A file that is there with other content is first moved to a new folder named earlier-N."""
    with explained(folder):
        present = {
            name: (folder / name).read_bytes() == content
            for name, content in files.items()
            if (folder / name).is_file()
        }
        if replaced := [name for name, same in present.items() if not same]:
            aside = next(path for number in itertools.count(1) if not (path := folder / f"earlier-{number}").exists())
            aside.mkdir()
            for name in replaced:
                (folder / name).rename(aside / name)
            warnings.warn(f"{folder} already held other {', '.join(replaced)}, now kept in {aside}.", stacklevel=3)
    for name, content in files.items():
        if not present.get(name):
            write_bytes(folder / name, content)


def json_ready(value: Any) -> Any:
    """Plain data with None in place of NaN and infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    write_bytes(path, csv_bytes(frame))


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """A pandas table, with any text that a spreadsheet would run as a formula quoted."""

    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        cell = one_line(cell)
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    frame = frame.reset_index()
    worded = [name for name in frame.columns if frame[name].dtype.kind not in "biuf"]
    frame = frame.assign(**{name: frame[name].map(inert) for name in worded}).rename(columns=inert)
    text = frame.to_csv(index=False)
    # Excel needs a byte order mark to take µ and ° as UTF-8. Plain ASCII reads alike everywhere without one.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
