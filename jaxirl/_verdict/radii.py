"""The spectral radii of many small matrices, several times faster than their eigenvalues.

In a high power of a matrix only its largest eigenvalue or pair is left, and two traces give those. Two more traces
check the answer. A matrix that fails the check, or whose powers lose digits, goes to LAPACK.
"""

import numpy as np

from jaxirl._design.poles import ON_CIRCLE, coupled_states, eigenvalues, turns_on_circle

# How often to square between checks, and the accuracy wanted.
_STAGES = (5, 4, 3, 3, 3, 3, 3)
_ACCURACY = 1e-9


def spectra(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each spectral radius, and whether an eigenvalue other than 1 is the largest and lies on the unit circle."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    turning = np.zeros(len(matrices), bool)
    usable = matrices if finite.all() else matrices[finite]
    radii = np.full(len(matrices), np.inf)
    kept = coupled_states(np.asarray(usable.any(axis=0)))
    coupled = np.ascontiguousarray(usable[:, kept][:, :, kept], float)
    largest = np.zeros(len(coupled))
    if coupled.size:
        with np.errstate(all="ignore"):
            largest = _by_squaring(coupled)
        # Near the unit circle a chain of integrators needs care.
        doubtful = ~(np.abs(largest - 1) > 10 * ON_CIRCLE)
        if doubtful.any():
            poles = eigenvalues(coupled[doubtful])
            largest[doubtful] = np.abs(poles).max(axis=1)
            turning[np.flatnonzero(finite)[doubtful]] = turns_on_circle(poles).any(axis=1)
    radii[finite] = np.maximum(largest, np.abs(np.diagonal(usable, axis1=1, axis2=2)[:, ~kept]).max(axis=1, initial=0))
    return radii, turning


def _by_squaring(M: np.ndarray) -> np.ndarray:
    """NaN where it is not sure."""
    radii = np.full(len(M), np.nan)
    left = np.arange(len(M))
    log_size = np.zeros(len(M))
    power = 1
    lost = np.zeros(len(M))
    for squarings in _STAGES:
        if power > 1:  # The last check has squared it once already.
            squarings -= 1
        for _ in range(squarings):
            M = M @ M
        power *= 2**squarings
        log_size = log_size * 2**squarings
        size = np.sqrt(np.einsum("rij,rij->r", M, M))
        M = M / size[:, None, None]
        log_size = log_size + np.log(size)
        square = M @ M
        t1 = np.einsum("rii->r", M)
        t2 = np.einsum("rii->r", square)
        t3 = np.einsum("rij,rji->r", square, M)
        t4 = np.einsum("rij,rji->r", square, square)
        product = (t1 * t1 - t2) / 2
        spread = t1 * t1 / 4 - product
        largest = np.where(spread < 0, np.sqrt(np.abs(product)), np.abs(t1) / 2 + np.sqrt(np.abs(spread)))
        residual = np.abs(t1 * t2 - product * t1 - t3) / largest**3 + np.abs(t1 * t3 - product * t2 - t4) / largest**4
        # What cancels in the trace of the square, which no change of units alters.
        cancelled = np.einsum("rij,rji->r", np.abs(M), np.abs(M)) / largest**2
        lost = np.maximum(lost, 1e-16 * cancelled**1.5 / power)
        apart = np.sqrt(np.abs(spread)) / largest
        sure = (residual < np.minimum(_ACCURACY * power * apart, 1e-4)) & (lost < _ACCURACY)
        radii[left[sure]] = np.exp((log_size + np.log(largest)) / power)[sure]
        going = ~sure & (lost < _ACCURACY)
        if not going.any():
            break
        M = square if going.all() else square[going]
        left = left[going]
        log_size = 2 * log_size[going]
        lost = lost[going]
        power *= 2
    return radii
