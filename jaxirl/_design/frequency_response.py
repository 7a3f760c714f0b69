"""The frequency responses of many sampled systems at once, each at angles of its own."""

import math

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.linalg import lapack

# Complex numbers in the states of one block of points, so that they stay in the processor's cache.
_NUMBERS_AT_ONCE = 2**17


class FrequencyResponse:
    """C(zI − A)⁻¹B of each system, by back substitution in its Schur form (Laub, IEEE TAC 26(2), 1981).

    The form is of A − I, balanced. That keeps the digits of poles near 1, and makes the units of the states immaterial.

    Attributes:
        poles: of each system.
    """

    def __init__(self, A: Float[np.ndarray, "runs n n"], B: np.ndarray, C: np.ndarray) -> None:
        scales = np.empty(A.shape[:2])
        triangles = np.empty(A.shape)
        bases = np.empty(A.shape)
        for run, shifted in enumerate(A - np.eye(A.shape[1])):
            even, _, _, scales[run], _ = lapack.dgebal(shifted, scale=1)
            triangles[run], _, _, _, bases[run], _, _ = lapack.dgees(_unsorted, even)
        self._triangles, bases = _complex_schur(triangles, bases)
        self._B = bases.conj().transpose(0, 2, 1) @ (B / scales[:, :, None])
        self._C = C * scales[:, None] @ bases
        self._shifted_poles = np.diagonal(self._triangles, axis1=1, axis2=2)
        self.poles = self._shifted_poles + 1

    def __call__(self, runs: Int[np.ndarray, " points"], angles: np.ndarray) -> Complex[np.ndarray, "points p m"]:
        """At each point, which is a run and an angle in radians a sample. The runs must be in order."""
        _, n, m = self._B.shape
        responses = np.empty((len(runs), self._C.shape[1], m), complex)
        if not len(runs):
            return responses
        # The points are laid out in rows of one width and one run each, which makes the products plain matrix ones.
        counts = np.bincount(runs)
        width = min(math.ceil(1.2 * len(runs) / np.count_nonzero(counts)), counts.max())
        width = min(width, max(_NUMBERS_AT_ONCE // (n * m), 16))
        rows_of_run = -(-counts // width)
        places = (
            np.arange(len(runs)) + (width * (np.cumsum(rows_of_run) - rows_of_run) - (np.cumsum(counts) - counts))[runs]
        )
        owners = np.repeat(np.arange(len(counts)), rows_of_run)
        shifted_z = np.full((len(owners), width), 1j)
        shifted_z.reshape(-1)[places] = -2 * np.sin(angles / 2) ** 2 + 1j * np.sin(angles)

        size = max(_NUMBERS_AT_ONCE // (n * m * width), 1)
        bounds = np.searchsorted(places, width * np.arange(0, len(owners) + size, size))
        for first, start, stop in zip(range(0, len(owners), size), bounds, bounds[1:], strict=False):
            block = self._of_rows(owners[first : first + size], shifted_z[first : first + size])
            responses[start:stop] = block[places[start:stop] - first * width]
        return responses

    def _of_rows(self, runs: np.ndarray, shifted_z: Complex[np.ndarray, "rows width"]) -> np.ndarray:
        rows, width = shifted_z.shape
        _, n, m = self._B.shape
        triangles = self._triangles[runs]
        B = self._B[runs]
        states = np.empty((rows, n, m * width), complex)
        with np.errstate(all="ignore"):
            for i in reversed(range(n)):
                fed = (triangles[:, i : i + 1, i + 1 :] @ states[:, i + 1 :]).reshape(rows, m, width) + B[:, i, :, None]
                gap = shifted_z - self._shifted_poles[runs, i, None]
                states[:, i] = (fed / gap[:, None]).reshape(rows, -1)
            outputs = (self._C[runs] @ states).reshape(rows, -1, m, width)
        return outputs.transpose(0, 3, 1, 2).reshape(rows * width, -1, m)


def _unsorted(real: float, imaginary: float) -> bool:
    return False


def _complex_schur(triangles: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's `rsf2csf` for a stack: a rotation splits each 2 × 2 block. That is thrice as fast as a complex form."""
    triangles = triangles.astype(complex)
    bases = bases.astype(complex)
    for i in np.flatnonzero(np.diagonal(triangles, -1, 1, 2).any(axis=0)):
        rows = np.flatnonzero(triangles[:, i + 1, i])
        pair = slice(i, i + 2)
        below = triangles[rows, i + 1, i]
        # LAPACK gives a block equal entries on its diagonal, so this is an eigenvalue less that entry.
        turn = np.sqrt(triangles[rows, i, i + 1] * below)
        rotation = np.array([[turn, -below.conj()], [below, turn.conj()]]) / np.hypot(np.abs(turn), np.abs(below))
        rotation = rotation.transpose(2, 0, 1)
        triangles[rows, pair] = rotation.conj().transpose(0, 2, 1) @ triangles[rows, pair]
        triangles[rows, :, pair] = triangles[rows, :, pair] @ rotation
        bases[rows, :, pair] = bases[rows, :, pair] @ rotation
    return triangles, bases
