"""Tuples, and python-control and SciPy systems, as settings. Each conversion is checked against its source."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._plants.realisation import TransferMatrix
from jaxirl._plants.roots import Entry


def system_settings(key: str, source: Any) -> Plain:
    if isinstance(source, tuple | list) and 2 <= len(source) <= 5:
        return _of_tuple(key, source)
    if hasattr(source, "omega"):
        raise InputError(f"{key}: this is frequency data, which cannot be simulated. Fit a transfer function to it.")
    if not hasattr(source, "dt") or not any(hasattr(source, name) for name in ("A", "num", "zeros")):
        raise InputError(
            f"{key} must be (A, B, C), (num, den), a python-control or SciPy system, a file, a ParametricPlant or a "
            f"NonlinearPlant, but is a {type(source).__name__}."
        )
    if source.dt is True:
        raise InputError(f"{key}: this discrete system has no sample time (dt=True). Give it one in seconds.")
    dt = source.dt or None
    named = _labels(source) if key == "plant" else {}
    if hasattr(source, "A"):
        return _of_matrices(key, [getattr(source, name) for name in "ABCD"], dt) | named
    if not hasattr(source, "num") and len(source.zeros) > len(source.poles):
        source = source.to_tf()
    if not hasattr(source, "num"):
        return _of_entries(key, [[Entry.of_roots(key, source.gain, source.zeros, source.poles)]], dt, source)
    if hasattr(source, "ninputs"):
        pairs = [list(zip(*row, strict=True)) for row in zip(source.num, source.den, strict=True)]
    else:
        pairs = [[(num, source.den)] for num in np.atleast_2d(source.num)]
    if key == "controller" and (ideal := _improper(pairs, dt)):
        return ideal
    entries = [[Entry.of_polynomials(key, num, den, dt is not None) for num, den in row] for row in pairs]
    return _of_entries(key, entries, dt, source) | named


def _improper(pairs: list[list[Any]], dt: float | None) -> Plain:
    """One transfer function with more zeros than poles, as its polynomials. A controller may be an ideal PID."""
    num, den = (np.trim_zeros(np.ravel(side), "f") for side in pairs[0][0])
    if dt or len(pairs) * len(pairs[0]) > 1 or len(num) <= len(den):
        return {}
    return {"num": num.tolist(), "den": den.tolist()}


def _labels(system: Any) -> dict[str, list[str]]:
    """python-control's, unless they are its defaults."""
    labels = {f"{kind}s": getattr(system, f"{kind}_labels", None) or [] for kind in ("input", "output", "state")}
    return {kind: names for kind, names in labels.items() if not all(re.fullmatch(r".*[uxy]\[\d+\]", x) for x in names)}


def _of_matrices(key: str, matrices: Sequence[Any], dt: float | None) -> Plain:
    named = dict(zip("ABCD", matrices, strict=False))
    sampled = {"dt": dt} if dt else {}
    if len(matrices) == 4 and not np.asarray(named["A"], object).size:
        if key != "controller":
            raise InputError(f"{key}: this is a static gain, with no dynamics to control. Add a lag.")
        named = {"D": named["D"]}
    return named | sampled


def _of_entries(key: str, rows: list[list[Entry]], dt: float | None, source: Any = None) -> Plain:
    transfer = TransferMatrix((len(rows), len(rows[0])), [entry for row in rows for entry in row], dt)
    matrices = transfer.minimal(key)
    if source is not None and transfer.shape == (1, 1) and len(matrices[0]):
        # The library's own states are kept if they are right, since an x0 or a gain may refer to them.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            own = source.to_ss()
            if np.isrealobj(own.A) and transfer.is_realised_by((own.A, own.B, own.C, own.D), 1e-9):
                matrices = own.A, own.B, own.C, own.D
    return _of_matrices(key, matrices, dt) | ({"roots": transfer.data()} if len(matrices[0]) else {})


def _of_tuple(key: str, parts: Sequence[Any]) -> Plain:
    """Matrices where the first is square. Otherwise SciPy's forms, with the sample time that `cont2discrete` adds."""
    if len(parts) == 5:
        return _of_matrices(key, parts[:4], parts[4])
    try:
        first, second, *rest = map(np.asarray, parts)
    except ValueError:
        return _of_matrices(key, parts, None)
    numeric = all(part.dtype.kind in "iufc" for part in (first, second, *rest))
    square = (
        first.ndim == 2
        and first.shape[0] == first.shape[1]
        and (len(first) > 1 or not rest or second.size == 1 or rest[0].ndim)
    )
    scalars = second.size == 1 and first.size == 1 and (not rest or not first.ndim or not second.ndim)
    if not numeric or square or scalars or second.ndim != 1 or first.ndim > 2 or any(part.ndim for part in rest):
        return _of_matrices(key, parts, None)
    if not rest or (len(rest) == 1 and first.ndim == 2):
        dt = float(rest[0]) if rest else None
        if key == "controller" and first.ndim == 1 and (ideal := _improper([[(first, second)]], dt)):
            return ideal
        return _of_entries(
            key, [[Entry.of_polynomials(key, num, second, bool(dt))] for num in np.atleast_2d(first)], dt
        )
    only_roots = not first.size or np.iscomplexobj(first) or np.iscomplexobj(second) or rest[0] < 0
    if only_roots or (len(rest) == 2 and second.size > 1):
        return _of_entries(key, [[Entry.of_roots(key, rest[0], first, second)]], float(rest[1]) if rest[1:] else None)
    raise InputError(
        f"{key}: this tuple could be matrices, (num, den, dt) or (zeros, poles, gain). Write matrices as lists of "
        "rows, or give a python-control or SciPy system."
    )
