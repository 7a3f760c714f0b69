"""A linear system in NumPy, and its structure: poles, zeros and hidden modes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.linalg

from jaxirl._plants.linear import LinearPlant


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """A linear system in NumPy: continuous, or sampled every `dt`. It compares by value, so it can key a cache."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float | None = None

    @functools.cached_property
    def _value(self) -> tuple[object, ...]:
        return self.dt, *((x.shape, x.tobytes()) for x in (self.A, self.B, self.C, self.D))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self._value)

    @classmethod
    def of(cls, plant: LinearPlant, dt: float | None) -> Self:
        A, B, C, D = (np.asarray(matrix, float) for matrix in plant.matrices)
        return cls(A, B, C, D, dt if plant.discrete else None)

    def outputs(self, rows: Sequence[int]) -> Self:
        return dataclasses.replace(self, C=self.C[list(rows)], D=self.D[list(rows)])

    def scaled(self, state: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> "System":
        """The system of the signals divided by their scales."""
        x = state[:, None]
        y = outputs[:, None]
        return System(self.A * state / x, self.B * inputs / x, self.C * state / y, self.D * inputs / y, self.dt)

    def sampled(self, dt: float) -> "System":
        if self.dt is not None:
            return self
        n, m = self.B.shape
        held = scipy.linalg.expm(np.block([[self.A, self.B], [np.zeros((m, n + m))]]) * dt)
        return System(held[:n, :n], held[:n, n:], self.C, self.D, dt)

    def without_feedthrough(self) -> "System":
        """A sampled system as the loop measures it: before it acts, so that D sees the last input."""
        if not self.D.any():
            return self
        m = self.B.shape[1]
        A = scipy.linalg.block_diag(self.A, np.zeros((m, m)))
        B = np.vstack([self.B, np.eye(m)])
        return System(A, B, np.hstack([self.C, self.D]), np.zeros_like(self.D), self.dt)

    def rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Eigenvalues in the s-plane, whether or not the system is sampled."""
        if self.dt is None:
            return eigenvalues.astype(complex)
        return np.log(np.where(np.abs(eigenvalues) < 1e-12, 1e-12, eigenvalues).astype(complex)) / self.dt

    def poles(self) -> np.ndarray:
        return np.sort_complex(np.linalg.eigvals(self.A))

    def speeds(self) -> np.ndarray:
        """The sizes of the poles that are not integrators, in rad/s, slowest first."""
        sizes = np.sort(np.abs(self.rates(self.poles())))
        natural = np.linalg.norm(balanced(self.A, permute=True)[0], 1) if self.dt is None else 1 / self.dt
        return sizes[sizes > max(1e-9 * sizes[-1], 1e-8 * natural)]

    def growth(self) -> float:
        """The rate of the most unstable pole, or zero."""
        return max(float(self.rates(self.poles()).real.max()), 0.0)

    def state_response(self, s: complex) -> np.ndarray:
        point = s if self.dt is None else np.exp(s * self.dt)
        return np.linalg.solve(point * np.eye(len(self.A)) - self.A, self.B)

    def response(self, s: complex) -> np.ndarray:
        """The transfer matrix at `s`. Entries that are rounding alone are zero."""
        states = self.state_response(s)
        gain = self.C @ states + self.D
        return np.where(np.abs(gain) > 1e-13 * (np.abs(self.C) @ np.abs(states)), gain, 0)

    def zeros(self) -> np.ndarray:
        """The invariant zeros. Those of a system that is not square are the ones that two squarings share."""
        p, m = self.D.shape
        n = len(self.A)
        generator = np.random.default_rng(0)
        size = min(p, m)

        def squared() -> np.ndarray:
            left = np.eye(p) if p == size else generator.normal(size=(size, p))
            right = np.eye(m) if m == size else generator.normal(size=(m, size))
            pencil = np.block([[self.A, self.B @ right], [left @ self.C, left @ self.D @ right]])
            pencil = balanced(pencil)[0]
            top, bottom = scipy.linalg.eigvals(pencil, np.diag([1.0] * n + [0.0] * size), homogeneous_eigvals=True)
            finite = np.abs(top) < 1e6 * (1 + np.abs(self.poles()).max()) * np.abs(bottom)
            return top[finite] / bottom[finite]

        zeros = squared()
        if p != m:
            others = squared()
            zeros = np.array([z for z in zeros if np.any(np.abs(others - z) <= 1e-6 * (1 + abs(z)))], complex)
        return np.sort_complex(zeros)

    def uncontrollable(self) -> np.ndarray:
        return _unreached_modes(self.A, self.B)

    def unobservable(self) -> np.ndarray:
        return _unreached_modes(self.A.T, self.C.T)

    def lasting(self, modes: np.ndarray) -> np.ndarray:
        """Those of `modes` that do not decay."""
        rounding = 1e-14 * (np.abs(self.poles()).max() if self.dt is None else 1 / self.dt)
        return modes[self.rates(modes).real >= -rounding]


def balanced(matrix: np.ndarray, permute: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The matrix with its states scaled alike, and their scales."""
    with np.errstate(invalid="ignore"):  # SciPy casts a huge scale to an index that it does not use.
        even, (scale, _) = scipy.linalg.matrix_balance(matrix, permute=permute, separate=True)
    return even, scale


def same_outputs(first: System, second: System) -> np.ndarray:
    """The matrix that takes a state of one form of a system to the state of another with the same free response."""
    speed = max(np.abs(np.linalg.eigvals(first.A)).max(), 1e-12)
    blocks = len(first.A) + len(second.A)
    seen, also_seen = (
        np.vstack([each.C @ np.linalg.matrix_power(each.A / speed, k) for k in range(blocks)])
        for each in (first, second)
    )
    rows, columns = normalised(also_seen)
    return columns[:, None] * np.linalg.lstsq(rows[:, None] * also_seen * columns, rows[:, None] * seen)[0]


def _unreached_modes(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The eigenvalues that B cannot move, by the orthogonal staircase on balanced matrices."""
    A, scale = balanced(A)
    B = B / scale[:, None]
    size = np.linalg.norm(A, 1) or 1.0
    B = size * B / np.where(B.any(axis=0), np.linalg.norm(B, axis=0), 1)
    tolerance = 10 * len(A) * np.finfo(float).eps * size
    while len(A):
        basis, singular, _ = np.linalg.svd(B)
        reached = int(np.sum(singular > tolerance))
        if not reached:
            break
        turned = basis.T @ A @ basis
        A = turned[reached:, reached:]
        B = turned[reached:, :reached]
    return np.sort_complex(np.linalg.eigvals(A))


def normalised(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row and column factors that bring a matrix's rows and columns to about unit size."""
    rows = np.ones(len(gain))
    columns = np.ones(gain.shape[1])
    for _ in range(4):
        sizes = np.linalg.norm(gain * columns, axis=1)
        rows = 1 / np.where(sizes > 0, sizes, 1)
        sizes = np.linalg.norm(rows[:, None] * gain, axis=0)
        columns = 1 / np.where(sizes > 0, sizes, 1)
    return rows, columns
