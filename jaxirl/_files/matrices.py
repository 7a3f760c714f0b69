"""Named arrays from .mat and .npz files. Sizes are checked from the headers, and nothing is unpickled."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._files.controllers import PID_NAMES
from jaxirl._files.reading import require_file

PERIODS = ("tsam", "dt", "ts", "sampletime", "sample_time")
DELAYS = ("inputdelay", "input_delay", "dead_time", "outputdelay", "iodelay", "iodelaymatrix", "internaldelay")
NAMES = {"inputs": ("inputname", "inname"), "outputs": ("outputname", "outname"), "states": ("statename", "stname")}
# In lower case.
WANTED = {
    *"abcde",
    "x0",
    "num",
    "den",
    *PID_NAMES,
    "timeunit",
    *PERIODS,
    *DELAYS,
    *NAMES,
    *sum(NAMES.values(), ()),
}
# The value of a MATLAB object, such as an ss model, which only MATLAB can open.
OBJECT = object()
_COMPRESSED = 15


def read_arrays(path: Path) -> Plain:
    """Every variable's name. Only those that could describe a plant are loaded; a struct is a dict."""
    require_file(path)
    try:
        with path.open("rb") as file:
            start = file.read(520)
        if start.startswith(b"PK"):
            return _read_npz(path)
        if b"\x89HDF" in (start[:4], start[512:516]):
            return _read_hdf5(path)
        if start.startswith(b"# Created by Octave"):
            raise InputError(
                f"{path}: this is Octave's text format. Save it with save('-v7', 'plant.mat', 'A', 'B', 'C')."
            )
        return _read_mat(path)
    except InputError:
        raise
    except Exception as error:  # Damaged files fail inside the readers in many ways.
        raise InputError(f"{path}: cannot be read as a .mat or .npz file ({error}). Save it again.") from None


def _require_small(path: Path, name: str, shape: tuple[int, ...]) -> None:
    limits.require_at_most(
        f"{path}: the entries of {name}", math.prod(shape), limits.STATES**2, "Reduce the model first."
    )


def _loadable(path: Path, name: str, shape: tuple[int, ...]) -> bool:
    if name in ("A", "B", "C", "D"):
        _require_small(path, name, shape)
    return name.lower() in WANTED and math.prod(shape) <= limits.STATES**2


def _read_npz(path: Path) -> Plain:
    variables: Plain = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            variables[name] = None
            if name.lower() not in WANTED:
                continue
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
                    file
                )
                if dtype.hasobject and name in "ABC":
                    raise InputError(
                        f"{path}: {name} is a pickled object, which is never loaded. Save np.asarray({name}, float)."
                    )
                if dtype.kind in "biufcU" and dtype.itemsize < 2000 and _loadable(path, name, shape):
                    file.seek(0)
                    variables[name] = np.lib.format.read_array(file, allow_pickle=False)
    return variables


def _read_mat(path: Path) -> Plain:
    import scipy.io

    def plain(name: str, value: Any) -> Any:
        if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
            return OBJECT
        if getattr(value, "dtype", None) is not None and value.dtype.names and value.size == 1:
            return {field: plain(field, value.flat[0][field]) for field in value.dtype.names}
        if not _loadable(path, name, value.shape):
            return None
        return value.toarray() if hasattr(value, "toarray") else value

    with warnings.catch_warnings(action="ignore"):
        try:
            listed = scipy.io.whosmat(path)
        except TypeError:  # SciPy cannot list a file that holds an object.
            names = _within_limit(path, lambda name: name.lower() in WANTED)
            loaded = scipy.io.loadmat(path, variable_names=names)
            return {name: plain(name, loaded[name]) for name in names if name in loaded} | {"an object": OBJECT}
        names = [name for name, shape, _ in listed if _loadable(path, name, shape)]
        if "A" not in names:
            names += [name for name, shape, kind in listed if kind in ("struct", "object") and math.prod(shape) == 1]
        _within_limit(path, names.__contains__)
        loaded = scipy.io.loadmat(path, variable_names=names)
    visible = [name for name, _, _ in listed if not name.startswith("__")]
    return {name: plain(name, loaded[name]) if name in loaded else None for name in visible}


def _within_limit(path: Path, wanted: Callable[[str], bool]) -> list[str]:
    """The wanted variables of a version 5 file, once it is known that they do not expand too far.

    SciPy loads a struct whole, so its expanded bytes are counted first, without keeping them.
    """
    names = []
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(order + "II", tag)
            rest = file.read(min(size, limits.FILE_BYTES))
            stream = zlib.decompressobj()
            head = stream.decompress(rest, 1024) if kind == _COMPRESSED else tag + rest[:1024]
            if not wanted(name := _variable_name(head, order)):
                continue
            names.append(name)
            total += len(head) if kind == _COMPRESSED else size
            while (
                kind == _COMPRESSED
                and total <= limits.EXPANDED_BYTES
                and (more := stream.decompress(stream.unconsumed_tail, 2**24))
            ):
                total += len(more)
            if total > limits.EXPANDED_BYTES:
                raise InputError(
                    f"{path}: {name} expands to over the limit of {limits.EXPANDED_BYTES:,} bytes. Save the plant's "
                    "matrices on their own, without any logs."
                )
    return names


def _variable_name(head: bytes, order: str) -> str:
    """It follows the flags and the dimensions. A short element keeps its length inside its tag."""
    place = 24
    for _ in range(2):
        kind, size = struct.unpack_from(order + "II", head.ljust(place + 8, b"\0"), min(place, 1024))
        start, size = (place + 4, kind >> 16) if kind >> 16 else (place + 8, min(size, 1024))
        place = -(-(start + size) // 8) * 8
    return head[start : start + size].decode("latin-1")


def _read_hdf5(path: Path) -> Plain:
    import h5py

    def plain(group: Any, name: str, depth: int) -> Any:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            return None
        node = group[name]
        if isinstance(node, h5py.Group) and ("OCTAVE_NEW_FORMAT" in node.attrs or set(node) == {"type", "value"}):
            raise InputError(
                f"{path}: this is Octave's -hdf5 format. Save it with save('-v7', 'plant.mat', 'A', 'B', 'C')."
            )
        if "MATLAB_object_decode" in node.attrs:
            return OBJECT
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            return _sparse(node, shape) if _loadable(path, name, shape) else None
        if isinstance(node, h5py.Group):
            return {field: plain(node, field, 1) for field in node} if depth == 0 else None
        if node.attrs.get("MATLAB_empty") or node.external or node.is_virtual or not _loadable(path, name, node.shape):
            return None
        if node.attrs.get("MATLAB_class") == b"char":
            return np.array("".join(map(chr, node[()].ravel()[:200])))
        if node.dtype.kind not in "biufc":
            return np.array(1j if node.dtype.names == ("real", "imag") else "")
        # MATLAB stores columns first, so HDF5 readers see its matrices transposed.
        return node[()].T if "MATLAB_class" in node.attrs or file.userblock_size else node[()]

    with h5py.File(path, "r") as file:
        return {name: plain(file, name, 0) for name in file if not name.startswith("#")}


def _sparse(node: Any, shape: tuple[int, int]) -> np.ndarray:
    import scipy.sparse

    if "data" not in node:
        return np.zeros(shape)
    count = math.prod(shape)
    matrix = scipy.sparse.csc_array((node["data"][:count], node["ir"][:count], node["jc"][()]), shape)
    matrix.check_format()
    return matrix.toarray()
