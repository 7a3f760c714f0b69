"""The poles of sampled linear systems, and which of their states lie on a feedback path."""

import numpy as np

from jaxirl._plants.system import System

# A pole within the first of these of the unit circle is on it. One outside by more than the second is surely unstable,
# since rounding moves even a repeated eigenvalue by only about the root of the machine epsilon.
ROUNDING = 1e-10
ON_CIRCLE = 1e-6
_NEAR_ONE = 1e-3


def coupled_states(pattern: np.ndarray) -> np.ndarray:
    """The states that lie on a feedback path. Each other state's eigenvalue is its own diagonal entry."""
    links = pattern & ~np.eye(len(pattern), dtype=bool)
    kept = np.ones(len(pattern), bool)
    while (still := kept & links[kept].any(axis=0) & links[:, kept].any(axis=1)).sum() < kept.sum():
        kept = still
    return kept


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Of each matrix in a stack; infinite where one is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    usable = matrices[finite].astype(float)
    poles = np.full(matrices.shape[:2], np.inf, complex)
    kept = coupled_states(usable.any(axis=0))
    coupled = np.linalg.eigvals(usable[:, kept][:, :, kept])
    poles[finite] = np.hstack([_rejoined(coupled), np.diagonal(usable, axis1=1, axis2=2)[:, ~kept]])
    return poles


def _rejoined(roots: np.ndarray) -> np.ndarray:
    """Rounding splits a chain of k integrators into a ring of radius ε^(1/k) round 1. Put such a ring back."""
    offsets = np.where(np.abs(roots - 1) < _NEAR_ONE, roots - 1, 0)
    for row in np.flatnonzero(np.any((offsets != 0) & (np.abs(roots) > 1 + ROUNDING), axis=1)):
        nearest = sorted(np.flatnonzero(offsets[row]), key=lambda i: abs(offsets[row, i]))
        for count in range(len(nearest), 1, -1):
            if np.abs(np.poly(offsets[row, nearest[:count]])[1:]).max() < 1e-11:
                roots[row, nearest[:count]] = 1
                break
    return roots


def turns_on_circle(poles: np.ndarray) -> np.ndarray:
    """Which poles are an oscillation that neither grows nor decays."""
    return (np.abs(np.abs(poles) - 1) <= ROUNDING) & (np.abs(poles - 1) > ON_CIRCLE)


def not_unstable(radius: np.ndarray | float) -> np.ndarray:
    return np.asarray(radius) <= 1 + ON_CIRCLE


def essential(loop: System) -> System:
    """Without the states that no input moves or no output sees."""
    n = len(loop.A)
    pattern = np.block([[loop.A != 0, loop.B.any(axis=1, keepdims=True)], [loop.C.any(axis=0), False]])
    kept = coupled_states(pattern)[:n]
    return System(loop.A[np.ix_(kept, kept)], loop.B[kept], loop.C[:, kept], loop.D, loop.dt) if kept.any() else loop
