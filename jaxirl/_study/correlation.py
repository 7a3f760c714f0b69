"""Drawn numbers that move together. Each keeps its own distribution, and a Gaussian copula joins them."""

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxirl._base.errors import InputError
from jaxirl._scenario import usage
from jaxirl._scenario.keys import dotted, split_entry
from jaxirl._scenario.labels import numbered
from jaxirl._scenario.schema import Settings
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import matrix, symmetric

_KEY = "uncertainty.correlation"


class Correlation(NamedTuple):
    """`entries` has the name of each joined value and a flat index into it, and `root` is the matrix's square root."""

    entries: list[tuple[str, int]]
    root: np.ndarray

    @classmethod
    def of(cls, specification: Specification, slopes: Mapping[str, np.ndarray]) -> "Correlation":
        """`slopes` says whether each entry rises or falls with its random number, and is 0 where it does not vary."""
        varying = {name: slope != 0 for name, slope in slopes.items()}
        given = specification.settings.uncertainty.correlation
        if given.between is None and given.coefficients is None:
            return cls([], np.zeros((0, 0)))
        if not given.between or given.coefficients is None:
            raise InputError(f"{_KEY} needs both `between`, a list of uncertain parameters, and `coefficients`.")
        entries = [_entry(key, specification, varying) for key in given.between]
        size = len(entries)
        if len(set(entries)) < size or size < 2:
            raise InputError(f"{_KEY}.between must list two or more different parameters.")
        stated = given.coefficients
        if stated.size == 1:
            stated = np.where(np.eye(size), 1, stated.item())
        key = f"{_KEY}.coefficients"
        whole = symmetric(key, matrix(key, stated, (size, size), "a row and a column for each parameter"))
        if joins_values(specification.settings):
            signs = np.array([slopes[name].flat[index] for name, index in entries])
            whole = whole * np.outer(signs, signs)
        values, vectors = np.linalg.eigh(whole)
        # Coefficients that were rounded to three places can leave an eigenvalue just under zero.
        if not np.allclose(np.diag(whole), 1) or values[0] < -5e-4 * size:
            raise InputError(f"{key} is no correlation matrix. It needs a diagonal of 1, and no negative eigenvalue.")
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        return cls(entries, root / np.linalg.norm(root, axis=1, keepdims=True))

    def applied(self, uniforms: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Independent draws from 0 to 1, with a row for each run, made to move together."""
        if not self.entries:
            return uniforms
        normal = scipy.special.ndtri(np.clip([uniforms[name][:, i] for name, i in self.entries], 1e-16, 1 - 1e-16))
        joined = {name: values.copy() for name, values in uniforms.items()}
        for (name, index), values in zip(self.entries, np.einsum("ij,jr->ir", self.root, normal), strict=True):
            joined[name][:, index] = scipy.special.ndtr(values)
        return joined


def joins_values(settings: Settings) -> bool:
    """Whether the coefficients are of the drawn values. Those of their factors differ where a value is negative."""
    stated = settings.uncertainty.correlation.of
    if stated is not None:
        return stated == "values"
    return settings.rules.correlated_values and not _is_fitted_by_factors(settings)


@usage.unrecorded()
def _is_fitted_by_factors(settings: Settings) -> bool:
    """`fit` once correlated factors without saying so. Its files are told by the form in which it wrote a dead time."""
    given = settings.uncertainty
    named = [(key, given.parameters.get(key)) for key in given.correlation.between or ()]
    has_gain = any(key.startswith("gain") and x and x.distribution == "log-normal" for key, x in named)
    has_delay = any(
        key.startswith("delay") and x and x.distribution == "normal" and x.has("absolute") for key, x in named
    )
    return bool(has_gain and has_delay and np.asarray(given.correlation.coefficients).ndim == 2)


def _entry(key: str, specification: Specification, varying: Mapping[str, np.ndarray]) -> tuple[str, int]:
    name, entry = split_entry(numbered(dotted(key), specification.data))
    varies = varying.get(name, np.zeros((), bool))
    places = np.arange(varies.size).reshape(varies.shape)
    with contextlib.suppress(IndexError):
        if places[entry].size == 1 and varies[entry].all():
            return name, places[entry].item()
    raise InputError(
        f"{_KEY}.between: {key!r} is not one number that varies. Give it a range in uncertainty.parameters."
    )
