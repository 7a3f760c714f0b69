"""Results as netCDF, and a controller's state as .npz, each with its format version."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._files.reading import require_file
from jaxirl._files.writing import replacing, write_bytes
from jaxirl._scenario.editions import RESULT_FORMAT


def require_format(path: Path, version: Any) -> None:
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path}: this file was not written by jaxirl.")
    if version > RESULT_FORMAT:
        raise InputError(f"{path}: it has format {version}, newer than {RESULT_FORMAT}. Upgrade jaxirl.")


class _NeverFull:
    """A file that goes on in memory when its disk fills, since HDF5 can crash the process on that error."""

    def __init__(self, file: io.RawIOBase) -> None:
        self._file: io.RawIOBase | io.BytesIO = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> object:
        return getattr(self._file, name)

    def write(self, content: memoryview) -> None:
        rest = memoryview(content)
        while rest:
            rest = rest[self._growing("write", rest) :]

    def truncate(self, size: int) -> None:
        self._growing("truncate", size)

    def _growing(self, method: str, argument: object) -> int:
        try:
            return getattr(self._file, method)(argument)
        except OSError as error:
            self.error = error.with_traceback(None)
        place = self._file.tell()
        self._file.seek(0)
        self._file = io.BytesIO(self._file.read() or b"")
        self._file.seek(place)
        return getattr(self._file, method)(argument)


def _dump(dataset: xr.Dataset, file: object) -> None:
    # Not `to_netcdf`, which would take a lock on whatever Dask cluster is connected.
    with xr.backends.H5NetCDFStore.open(file, mode="w", lock=False) as store:
        dataset.dump_to_store(store)


def write_dataset(path: Path, dataset: xr.Dataset) -> None:
    """With no second copy in memory, which a study of a million runs would feel."""
    with replacing(path) as file:
        guarded = _NeverFull(file.raw)
        _dump(dataset, guarded)
        if guarded.error is not None:
            raise guarded.error


def dataset_bytes(dataset: xr.Dataset) -> bytes:
    buffer = io.BytesIO()
    _dump(dataset, buffer)
    # Not `getbuffer`: Python 3.12 can crash collecting a view that a traceback keeps alive.
    return buffer.getvalue()


def read_dataset(path: Path) -> xr.Dataset:
    """A run or a study, from its file or its folder."""
    if path.is_dir():
        existing = [path / name for name in ("study.nc", "run.nc") if (path / name).exists()]
        if not existing and (path / "study.json").exists():
            raise InputError(f"{path}: this study is not finished. Run its command again to resume it.")
        path = existing[0] if existing else path / "study.nc"
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Give the folder of a run or a study.")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path}: the file is damaged or is not netCDF ({error}). Move it away to compute it again."
        ) from None
    require_format(path, dataset.attrs.get("format_version"))
    if dataset.attrs.get("kind") not in ("run", "study"):
        raise InputError(f"{path}: this is neither a run nor a study. Open it with xarray.")
    return dataset


def write_arrays(path: Path, arrays: Plain) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays, format_version=RESULT_FORMAT)
    write_bytes(path, buffer.getvalue())


def read_own_arrays(path: Path) -> dict[str, np.ndarray]:
    """What `write_arrays` wrote. The archive's checksums show any damage."""
    require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError("it is compressed")
            members = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
        arrays = {name: np.lib.format.read_array(member, allow_pickle=False) for name, member in members.items()}
    except (OSError, ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: the file is damaged or was not written by jaxirl ({error}).") from None
    require_format(path, arrays.pop("format_version", np.array(None))[()])
    return arrays
