"""The largest and the structured singular value of each matrix in a stack."""

import numpy as np
from jaxtyping import Complex, Float

Matrices = Complex[np.ndarray, "points k k"]
# Sweeps of Osborne's method. Each gains about a digit, and the first is exact for two channels.
_SWEEPS = 4
# The orders of the Schatten norms that are minimised in turn, and the steps on each. A test holds the result to 1%.
_ORDERS = (4, 16, 64, 256)
_STEPS = 12
# A scale changes by at most this factor at a time, since that of a triangular matrix would go to infinity.
_LARGEST_RESCALING = 1e8


def largest_singular_value(M: Matrices) -> Float[np.ndarray, " points"]:
    M = np.nan_to_num(M)
    if M.shape[1] == 1:
        return np.abs(M[:, 0, 0])
    if M.shape[1] > 2:
        return np.linalg.svd(M, compute_uv=False)[:, 0]
    half = np.sum(np.abs(M) ** 2, axis=(1, 2)) / 2
    determinant = np.abs(M[:, 0, 0] * M[:, 1, 1] - M[:, 0, 1] * M[:, 1, 0])
    return np.sqrt(half + np.sqrt(np.maximum(half**2 - determinant**2, 0)))


def balanced_channels(M: Matrices) -> Matrices:
    """DMD⁻¹ with the diagonal D that gives the least Frobenius norm (Osborne, JACM 7(4), 1960).

    The result does not depend on the channels' units, and its largest singular value is an upper bound on μ.
    """
    M = np.nan_to_num(M)
    k = M.shape[1]
    tiny = np.finfo(float).tiny
    for _ in range(_SWEEPS if k > 2 else k - 1):
        for i in range(k):
            others = np.arange(k) != i
            row = np.linalg.norm(M[:, i, others], axis=1)
            column = np.linalg.norm(M[:, others, i], axis=1)
            scale = np.sqrt(column + tiny) / np.sqrt(row + tiny)
            M[:, i, others] *= scale[:, None]
            M[:, others, i] /= scale[:, None]
    return M


def structured_singular_value(M: Matrices) -> Float[np.ndarray, " points"]:
    """The upper bound min σ̄(DMD⁻¹) on μ for a complex change in each channel. It is μ itself up to three channels.

    See Packard and Doyle, Automatica 29(1), 1993. The minimum is approached through Schatten norms of rising order,
    each of which is least where the rows and the columns of U·Σ^q·U* and V·Σ^q·V* weigh the same. The steps have
    momentum with adaptive restart (O'Donoghue and Candès, Found. Comput. Math. 15, 2015), since a nearly diagonal
    matrix has a very flat minimum.
    """
    M = balanced_channels(M)
    least = largest_singular_value(M)
    if M.shape[1] <= 2:
        return least
    step = np.zeros(M.shape[:2])
    for order in np.repeat(_ORDERS, _STEPS):
        U, values, Vh = np.linalg.svd(M)
        least = np.minimum(least, values[:, 0])
        weights = (values / np.where(values[:, :1] > 0, values[:, :1], 1)) ** order
        rows = np.einsum("pik,pk->pi", np.abs(U) ** 2, weights) + 1 / _LARGEST_RESCALING
        columns = np.einsum("pki,pk->pi", np.abs(Vh) ** 2, weights) + 1 / _LARGEST_RESCALING
        descent = np.log(columns / rows) / order
        goes_on = np.sum(descent * step * (rows + columns), axis=1, keepdims=True) > 0
        step = descent + goes_on * step
        scales = np.exp(step)
        M = M * scales[:, :, None] / scales[:, None]
    return np.minimum(least, largest_singular_value(M))
