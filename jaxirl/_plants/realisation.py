"""The smallest state-space form of a transfer matrix, checked against its frequency response."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.linalg

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._plants.roots import SAME_ROOT, Entry, check_points, factorised
from jaxirl._plants.transfer import Matrices


@dataclasses.dataclass(frozen=True)
class TransferMatrix:
    """Entries come row by row."""

    shape: tuple[int, int]
    entries: Sequence[Entry]
    dt: float | None

    @classmethod
    def of_data(cls, key: str, rows: Any, dt: float | None) -> Self:
        def roots(pairs: Any) -> list[complex]:
            return [complex(*pair) for pair in pairs]

        try:
            entries = [
                Entry.of_roots(key, x["gain"], roots(x["zeros"]), roots(x["poles"])) for row in rows for x in row
            ]
            (width,) = {len(row) for row in rows}
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{key} needs rows of tables with a gain, zeros and poles ({error}).") from None
        return cls((len(rows), width), entries, dt)

    def data(self) -> list[list[Plain]]:
        """As a scenario holds it, with each root as [real, imaginary]."""
        tables = [
            {"gain": entry.gain}
            | {name: [[z.real, z.imag] for z in getattr(entry, name).tolist()] for name in ("zeros", "poles")}
            for entry in self.entries
        ]
        return [tables[first : first + self.shape[1]] for first in range(0, len(tables), self.shape[1])]

    def is_realised_by(self, matrices: Matrices, tolerance: float = 1e-7, floor: float = 1e-13) -> bool:
        """To a relative tolerance. Far down a roll-off, a share `floor` of the entry's peak counts as rounding."""
        A, B, C, D = matrices
        points = check_points(self.entries, self.dt is not None)
        if np.shape(D) != self.shape:
            return False
        with np.errstate(all="ignore"):
            wanted = np.stack([entry.response(points) for entry in self.entries], axis=1).reshape(-1, *self.shape)
            try:
                response = np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in points])
            except np.linalg.LinAlgError:
                return False
        sizes = abs(wanted)
        peaks = np.where(sizes.any(axis=0), sizes.max(axis=0), sizes.max())
        allowed = tolerance * sizes + np.where(sizes.any(axis=0), floor, 1e-13) * peaks
        return bool(np.all(abs(response - wanted) <= allowed))

    def shared_poles(self) -> list[complex]:
        """Those that several entries have: the only ones that a realisation can hold too often."""
        poles = np.concatenate([entry.poles for entry in self.entries])
        owners = np.repeat(np.arange(len(self.entries)), [len(entry.poles) for entry in self.entries])
        shared: list[complex] = []
        for pole in poles[poles.imag >= 0]:
            near = SAME_ROOT * abs(pole)
            if len(set(owners[abs(poles - pole) <= near])) > 1 and all(abs(pole - other) > near for other in shared):
                shared.append(pole)
        return shared

    def shares_unstable_pole(self) -> bool:
        return any(
            pole.real > 1e-9 * abs(pole) if self.dt is None else abs(pole) > 1 + 1e-9 for pole in self.shared_poles()
        )

    def minimal(self, key: str) -> Matrices:
        order = sum(len(entry.poles) for entry in self.entries)
        limits.require_at_most(f"{key}: the entries' poles", order, 2 * limits.STATES, "Give it as A, B and C.")
        recipe, values = factorised(self.entries, self.shape, self.dt)
        with np.errstate(all="ignore"):
            matrices = recipe(values, np)
        if not self.is_realised_by(matrices, 1e-6):
            raise InputError(
                f"{key}: no state-space form was found that has this transfer function's frequency response, since "
                "its zeros and poles lie too far apart. Leave out the fastest, or give A, B and C."
            )
        for pole in self.shared_poles():
            # A spare copy of a stable pole does no harm, so it goes only if that changes nothing at all.
            stable = pole.real < 0 if self.dt is None else abs(pole) < 1
            accuracy = (1e-7, 0.0 if self.dt is None else 1e-13) if stable else (1e-6, 1e-12)
            for dual in (False, True, False):
                while (smaller := _without_mode(matrices, pole, dual)) and self.is_realised_by(smaller, *accuracy):
                    matrices = smaller
        return matrices


def _without_mode(matrices: Matrices, pole: complex, dual: bool) -> Matrices | None:
    """Less one copy of a pole that no input reaches or, if `dual`, that no output sees.

    States are eliminated and not rotated, since a rotation would drown slow modes in the rounding of fast ones.
    """
    A, B, C, D = matrices
    if dual:
        reduced = _without_mode((A.T, C.T, B.T, D.T), pole, False)
        return reduced and (reduced[0].T, reduced[2].T, reduced[1].T, D)
    if not len(A):
        return None
    shifted = A - (pole if pole.imag else pole.real) * np.eye(len(A))
    shifted = np.where(abs(shifted) <= SAME_ROOT * abs(pole) * np.eye(len(A)), 0, shifted)
    pencil = np.hstack([shifted, B])
    rows = np.ones(len(A))
    for _ in range(3):
        sizes = abs(pencil).max(axis=1)
        pencil = pencil / np.where(sizes > 0, sizes, 1)[:, None]
        rows = rows / np.where(sizes > 0, sizes, 1)
        pencil = pencil / np.where(pencil.any(axis=0), abs(pencil).max(axis=0), 1)
    basis, singular, _ = np.linalg.svd(pencil)
    if singular[-1] > 1e-6:
        return None
    still = np.where(abs(basis[:, -1]) > 1e-13, basis[:, -1].conj(), 0) * rows
    constraints = np.array([still.real, still.imag] if pole.imag else [still.real])
    order = scipy.linalg.qr(constraints, pivoting=True)[2]
    gone = order[: len(constraints)]
    kept = np.sort(order[len(constraints) :])
    embed = np.eye(len(A))[:, kept]
    embed[gone] = -np.linalg.lstsq(constraints[:, gone], constraints[:, kept])[0]
    return A[kept] @ embed, B[kept], C @ embed, D
