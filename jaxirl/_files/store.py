"""A study's folder: what it is a study of, its finished chunks, and at last its results."""

import contextlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import numpy as np
import xarray as xr

from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._base.wording import option
from jaxirl._files import results
from jaxirl._files.writing import explained, write_bytes
from jaxirl._scenario.editions import RESULT_FORMAT, RULES
from jaxirl._study.definition import Chunk
from jaxirl._study.identity import fingerprint
from jaxirl._verdict.metrics import Metrics


class Store:
    """An open study folder. `chunk_runs` is the size of chunk that its study was begun with."""

    def __init__(self, folder: Path, record: Plain, chunk_runs: int, rules: int) -> None:
        self.rules = rules
        self.folder = folder
        self.identity = fingerprint(record)
        self.chunk_runs = self._claim(record, chunk_runs)

    @classmethod
    @contextlib.contextmanager
    def open(cls, folder: Path, record: Plain, chunk_runs: int, rules: int = RULES) -> Iterator["Store"]:
        """The operating system holds the lock, so a killed process leaves none behind."""
        lock = filelock.FileLock(folder / ".lock", timeout=0)
        with explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise InputError(
                    f"{folder}: another process is writing a study here. Wait for it, or choose another "
                    f"{option('out')}."
                ) from None
        try:
            yield cls(folder, record, chunk_runs, rules)
        finally:
            lock.release()

    def _claim(self, record: Plain, chunk_runs: int) -> int:
        manifest = self.folder / "study.json"
        if manifest.exists():
            try:
                stored = json.loads(manifest.read_bytes())
                results.require_format(manifest, stored["format_version"])
                other = stored["study"]
                chunk_runs = int(stored["chunk_runs"])
            except InputError:
                raise
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"{manifest}: the file is damaged or is not a study's. Move it "
                    "away; finished chunks are checked and kept."
                ) from None
            self._require_same(other, record)
        else:
            if (finished := self.finished()) is not None:
                self._require_same(json.loads(finished.attrs.get("study", "{}")), record)
            if any(self._belongs(path) is False for path in (self.folder / "chunks").glob("*")):
                raise InputError(
                    f"{self.folder}/chunks holds another study's work. Nothing was changed. Choose another "
                    f"{option('out')}."
                )
            head = {"format_version": RESULT_FORMAT, "rules": self.rules, "chunk_runs": chunk_runs, "study": record}
            write_bytes(manifest, json.dumps(head).encode())
        for leftover in [*self.folder.glob(".study.*.partial"), *self.folder.glob("chunks/.*.partial")]:
            leftover.unlink()
        return chunk_runs

    def _require_same(self, stored: Plain, record: Plain) -> None:
        if fingerprint(stored) != self.identity:
            raise InputError(
                f"{self.folder} holds a different study ({_difference(stored, record)} differs). Nothing was changed. "
                f"Choose another {option('out')}, or repeat the first command to resume it."
            )

    def _belongs(self, path: Path) -> bool | None:
        """None for a file that cannot be read."""
        try:
            return str(results.read_own_arrays(path).get("study")) == self.identity
        except InputError:
            return None

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / "chunks" / f"{'-'.join(map(str, chunk.stored))}.npz"

    def read(self, chunk: Chunk, warn: Callable[[str], None]) -> Metrics | None:
        path = self._path(chunk)
        if not path.exists():
            return None
        with contextlib.suppress(InputError):
            arrays = results.read_own_arrays(path)
            names = arrays.pop("metrics", np.array([])).tolist()
            if (
                str(arrays.pop("study", "")) == self.identity
                and arrays.pop("chunk", np.array([])).tolist() == chunk.stored
                and names == list(arrays)
            ):
                return arrays
        warn(f"{path} is damaged, so its runs are computed again. The other chunks are kept.")
        return None

    def write(self, chunk: Chunk, metrics: Metrics) -> None:
        results.write_arrays(
            self._path(chunk), {"study": self.identity, "chunk": chunk.stored, "metrics": list(metrics), **metrics}
        )

    def finished(self) -> xr.Dataset | None:
        return results.read_dataset(self.folder / "study.nc") if (self.folder / "study.nc").exists() else None

    def finish(self, dataset: xr.Dataset, chunks: list[Chunk]) -> None:
        results.write_dataset(self.folder / "study.nc", dataset)
        for chunk in chunks:
            self._path(chunk).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            (self.folder / "chunks").rmdir()


def _difference(first: object, second: object, key: str = "") -> str:
    if isinstance(first, dict) and isinstance(second, dict):
        for name in {**first, **second}:
            if fingerprint(first.get(name)) != fingerprint(second.get(name)):
                return _difference(first.get(name, {}), second.get(name, {}), f"{key}.{name}")
    return key.lstrip(".").removeprefix("scenario.")
