"""The kinds of value that a setting can hold, and their checks."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from jaxirl._base import limits
from jaxirl._base.errors import InputError


def numbers(value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("its rows differ in length; give each the same number of entries") from None
    if array.dtype.kind == "c":
        raise ValueError("holds complex numbers, and must be real; give a real form of the system")
    if array.size == 0:
        raise ValueError("is empty; give at least one number")
    if array.dtype.kind not in "iuf":
        raise ValueError("must be real numbers, written without quotes")
    if array.ndim > 2:
        raise ValueError(f"must have at most two dimensions, but has shape {array.shape}")
    if not np.isfinite(array).all():
        place = f" at {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise ValueError(f"holds NaN or infinity{place}; give a finite number")
    return array.astype(float)


def _bounded(accept: Callable[[np.ndarray], Any], demand: str) -> PlainValidator:
    def check(value: Any) -> np.ndarray:
        array = numbers(value)
        if not np.all(accept(array)):
            raise ValueError(f"must be {demand}, but is {array.tolist()}")
        return array

    return PlainValidator(check)


def entries(value: Any) -> np.ndarray:
    """Numbers, or an array of objects if some are expressions."""
    try:
        cells = np.array(value, object)
    except ValueError:
        return numbers(value)
    written = np.vectorize(lambda cell: isinstance(cell, str), [bool])(cells)
    if not written.any():
        return numbers(value)
    numbers(np.where(written, 0, cells).tolist())
    return cells


def polynomials(value: Any) -> list[list[np.ndarray]]:
    """Coefficients by output and input. One polynomial needs no nesting, and a constant entry no brackets."""
    if not isinstance(value, list) or not any(isinstance(item, list) for item in value):
        value = [[value]]
    if not all(isinstance(row, list) and row and len(row) == len(value[0]) for row in value):
        raise ValueError("needs a row for each output, each with a list of coefficients for each input")
    rows = [[np.atleast_1d(entries(item)) for item in row] for row in value]
    if any(item.ndim > 1 for row in rows for item in row):
        raise ValueError("is nested too deeply; nest by output, then input, then coefficient")
    return rows


def _span(value: Any) -> np.ndarray:
    is_pair = isinstance(value, list) and len(value) == 2 and all(type(end) in (int, float) for end in value)
    if not is_pair or not value[0] < value[1] or np.isinf(value).all():
        raise ValueError("must be [low, high], of which one may be -inf or inf")
    return np.array(value, float)


def _entrance(value: Any) -> str | np.ndarray:
    return value if isinstance(value, str) else numbers(value)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Numbers = Annotated[Any, PlainValidator(numbers)]
Entries = Annotated[Any, PlainValidator(entries)]
Span = Annotated[Any, PlainValidator(_span)]
Entrance = Annotated[Any, PlainValidator(_entrance)]
Polynomials = Annotated[Any, PlainValidator(polynomials)]
PositiveNumbers = Annotated[Any, _bounded(lambda x: x > 0, "greater than 0")]
Magnitudes = Annotated[Any, _bounded(lambda x: x >= 0, "0 or more")]
Real = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Index = Annotated[int, Field(strict=True, ge=0, lt=2**63), BeforeValidator(_whole)]
Count = Annotated[Index, Field(ge=1)]


def vector(key: str, value: Any, size: int, of: str) -> np.ndarray:
    """One number for all, or one for each."""
    array = np.asarray(value, float)
    if array.size == 1:
        return np.full(size, array.item())
    if array.size != size or size not in array.shape:
        raise InputError(f"{key} needs one number, or {size} (one for each {of}), but has shape {array.shape}.")
    return array.reshape(size)


def matrix(key: str, value: np.ndarray, shape: tuple[int, int], meaning: str) -> np.ndarray:
    if value.ndim < 2 and value.size == shape[0] * shape[1] and 1 in shape:
        return value.reshape(shape)
    if value.shape != shape:
        raise InputError(f"{key} must have shape {shape} ({meaning}), but has shape {value.shape}.")
    return value


def symmetric(key: str, value: np.ndarray) -> np.ndarray:
    if not np.allclose(value, value.T, rtol=1e-6, atol=1e-12 * np.abs(value).max()):
        raise InputError(f"{key} must be symmetric. Use the mean of the matrix and its transpose.")
    return (value + value.T) / 2


def cost_weight(key: str, value: np.ndarray, size: int, meaning: str, definite: bool) -> np.ndarray:
    """A number times the identity, a diagonal or a full matrix, as a checked matrix."""
    if value.ndim < 2:
        value = np.diag(vector(key, value, size, meaning))
    value = symmetric(key, matrix(key, value, (size, size), f"a row for each {meaning}"))
    diagonal = np.sqrt(np.where(np.diag(value) > 0, np.diag(value), 1))
    lowest = np.linalg.eigvalsh(value / np.outer(diagonal, diagonal))[0]
    if lowest <= 1e-14 if definite else lowest < -1e-9:
        kind = "positive definite" if definite else "positive semidefinite"
        raise InputError(f"{key} must be {kind}, but has the eigenvalue {np.linalg.eigvalsh(value)[0]:.3g}.")
    return value


def plain(value: Any, depth: int = 0) -> Any:
    """Arrays and tuples as the lists and numbers of TOML and JSON."""
    if type(value) is float:
        return value
    limits.require_at_most("the depth of nesting", depth, limits.NESTING, "No setting needs so many levels.")
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def matrix_like(key: str, value: np.ndarray, like: np.ndarray) -> np.ndarray:
    if value.size != np.size(like):
        raise InputError(f"{key} must have shape {np.shape(like)}, but has shape {value.shape}.")
    return value.reshape(np.shape(like))
