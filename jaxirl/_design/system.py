"""The structure of a linear system: poles, zeros, hidden modes, and the outputs that it can hold."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.linalg

from jaxirl._systems.linear import LinearPlant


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
        D = np.zeros((plant.outputs, plant.inputs)) if plant.D is None else plant.D
        A, B, C, D = (np.asarray(matrix, float) for matrix in (plant.A, plant.B, plant.C, D))
        return cls(A, B, C, D, dt if plant.discrete else None)

    def outputs(self, rows: Sequence[int]) -> Self:
        return dataclasses.replace(self, C=self.C[list(rows)], D=self.D[list(rows)])

    def scaled(self, state: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> "System":
        """The system of the signals divided by their scales."""
        x, y = state[:, None], outputs[:, None]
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
        A, B = scipy.linalg.block_diag(self.A, np.zeros((m, m))), np.vstack([self.B, np.eye(m)])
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
        (p, m), n = self.D.shape, len(self.A)
        generator, size = np.random.default_rng(0), min(p, m)

        def squared() -> np.ndarray:
            left = np.eye(p) if p == size else generator.normal(size=(size, p))
            right = np.eye(m) if m == size else generator.normal(size=(m, size))
            pencil = np.block([[self.A, self.B @ right], [left @ self.C, left @ self.D @ right]])
            pencil = balanced(pencil)[0]
            top, bottom = scipy.linalg.eigvals(pencil, np.diag([1.0] * n + [0.0] * size), homogeneous_eigvals=True)
            finite = np.abs(top) < 1e6 * (1 + np.abs(self.poles()).max()) * np.abs(bottom)
            return top[finite] / bottom[finite]

        found = squared()
        if p != m:
            others = squared()
            found = np.array([z for z in found if np.any(np.abs(others - z) <= 1e-6 * (1 + abs(z)))], complex)
        return np.sort_complex(found)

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


def same_outputs(first: LinearPlant, second: LinearPlant) -> np.ndarray:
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
        A, B = turned[reached:, reached:], turned[reached:, :reached]
    return np.sort_complex(np.linalg.eigvals(A))


def normalised(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row and column factors that bring a matrix's rows and columns to about unit size."""
    rows, columns = np.ones(len(gain)), np.ones(gain.shape[1])
    for _ in range(4):
        sizes = np.linalg.norm(gain * columns, axis=1)
        rows = 1 / np.where(sizes > 0, sizes, 1)
        sizes = np.linalg.norm(rows[:, None] * gain, axis=0)
        columns = 1 / np.where(sizes > 0, sizes, 1)
    return rows, columns


class SteadyState:
    """Which outputs can be held constant, from the transfer matrix as s → 0. It needs no inverse of A."""

    def __init__(self, system: System) -> None:
        speeds = system.speeds()
        slowest = speeds[0] if len(speeds) else 1.0 if system.dt is None else 0.1 / system.dt
        self.working, self.near, self.nearer = (system.response(slowest * s) for s in (0.3 + 0.3j, 1e-3, 1e-4))

    def can_hold(self, rows: Sequence[int]) -> bool:
        if len(rows) > self.near.shape[1]:
            return False
        left, right = normalised(self.near[list(rows)])
        near, nearer = (
            np.linalg.svd(left[:, None] * gain[list(rows)] * right, compute_uv=False)[-1]
            for gain in (self.near, self.nearer)
        )
        return bool(near > 1e-11 and nearer > 0.5 * near)

    def others_settle(self, rows: Sequence[int]) -> bool:
        """Whether holding these outputs leaves no other one ramping."""
        left, right = normalised(self.near[list(rows)])
        near, nearer = (
            np.linalg.norm(gain * right @ np.linalg.pinv(left[:, None] * gain[list(rows)] * right), axis=1)
            for gain in (self.near, self.nearer)
        )
        return bool(np.all(nearer <= 3 * near + 1e-9 * np.linalg.norm(self.working * right, axis=1)))

    def independence(self, rows: Sequence[int]) -> float:
        left, right = normalised(self.working)
        chosen = (left[:, None] * self.working * right)[list(rows)]
        return float(np.linalg.svd(chosen / np.linalg.norm(chosen, axis=1, keepdims=True), compute_uv=False)[-1])

    def holdable(self) -> tuple[int, ...]:
        """As many outputs as can be held at once, preferring early ones that are far from dependent."""
        chosen: list[int] = []
        while True:
            able = [i for i in range(len(self.near)) if i not in chosen and self.can_hold([*chosen, i])]
            settling = [i for i in able if self.others_settle([*chosen, i])]
            options = settling if settling or (chosen and self.others_settle(chosen)) else able
            if not options:
                return tuple(sorted(chosen))
            scores = [self.independence([*chosen, i]) for i in options]
            chosen.append(next(i for i, score in zip(options, scores, strict=True) if score >= 0.3 * max(scores)))
