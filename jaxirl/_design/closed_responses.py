"""The frequency response of many closed loops at once, with their delays as turns of the phase."""

import math

import numpy as np

from jaxirl._design import margins
from jaxirl._design.margins import Margins, Response
from jaxirl._design.open_loops import OpenLoops

# Each pair of a path and an input costs one set of eigenvalues. Past so many, one Schur form for each loop is cheaper.
_MOST_PAIRS = 16
# Angles a sample: all loops take theirs from one lattice, so that a loop's margins do not depend on its neighbours.
_LATTICE = math.pi * 10 ** (np.arange(-102, 1) / 12)
# The lattice starts at this share of the slowest pole, and a pole nearer to 1 than this is an integrator.
_SLOWEST = 1e-3
_AT_ONE = 1e-7
# A pole of less damping than this has angles of its own round it, at these multiples of its distance from the circle.
_LIGHT = 0.2
_ROUND_A_POLE = np.outer([-1, 1], 0.3 * 2.0 ** np.arange(24)).ravel()
# In radians. A delay may turn the phase this far between two angles, and its first so many turns are all followed.
_TURN = 0.4
_FIRST_TURNS = 4
# A point at which no response is zero or infinite.
_ANYWHERE = 1.02 + 0.03j
_ENTRIES_AT_ONCE = 2**14
_ANGLES_AT_ONCE = 2**20


class ClosedResponses:
    """From a load at each input to u. Points come as flat arrays: the run of each, and its angle."""

    def __init__(self, loops: OpenLoops) -> None:
        part = loops.coupled()[0]
        self.loops = loops = part if part.A.shape[1] else loops
        self.paths = np.flatnonzero(loops.feed.any(axis=1))
        self.feed = loops.feed[self.paths]
        self.delays = loops.delays[:, self.paths]
        self.poles = np.linalg.eigvals(loops.A).astype(complex)
        B = loops.B[:, :, self.paths]
        self.each: list[Response] = []
        if self.feed.size > _MOST_PAIRS:
            self.each = [Response(*matrices) for matrices in zip(loops.A, B, loops.C, strict=True)]
            self.roots = np.linalg.eigvals(loops.A + B @ self.feed @ loops.C)
            return
        # With one entry G closed round itself by a factor k, 1 − kG is the ratio of two characteristic polynomials.
        self.factors = np.ones((len(loops), *self.feed.T.shape))
        if self.feed.shape[1] > 1:
            sizes = np.abs(loops.C @ np.linalg.solve(_ANYWHERE * np.eye(B.shape[1]) - loops.A, B))
            own = np.max(sizes * self.feed.T, axis=(1, 2), keepdims=True)
            self.factors = np.where((sizes > 0) & (own > 0), own / np.where(sizes > 0, sizes, 1), 1)
        closing = np.einsum("rip,rap,rib->ripab", self.factors, B, loops.C)
        self.roots = np.linalg.eigvals(loops.A[:, None, None] + closing).astype(complex)

    def _undelayed(self, runs: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """From each path to each input."""
        if self.each:
            groups = np.split(np.arange(len(runs)), np.flatnonzero(np.diff(runs)) + 1)
            return np.concatenate([self.each[runs[group[0]]](angles[group]) for group in groups])
        z = np.exp(1j * angles)[:, None]
        ratios = (z[:, None, None] - self.roots[runs]) * (1 / (z - self.poles[runs]))[:, None, None]
        return (1 - ratios.prod(axis=-1)) / self.factors[runs]

    def gain(self, runs: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Round the open loop, with its sign as it stands: the loop closes by adding this."""
        size = max(_ENTRIES_AT_ONCE // self.roots[0].size, 256)
        parts = [self._undelayed(runs[i : i + size], angles[i : i + size]) for i in range(0, len(runs), size)]
        gain = np.nan_to_num(np.concatenate([np.zeros((0, *self.feed.T.shape), complex), *parts]))
        if self.delays.any():
            gain *= np.exp(-1j * angles[:, None] * self.delays[runs])[:, None]
        return gain if self.feed.size == 1 else gain @ self.feed

    def __call__(self, runs: np.ndarray, angles: np.ndarray) -> np.ndarray:
        gain = self.gain(runs, angles)
        if gain.shape[1] == 1:
            return gain / (1 - gain)
        return np.linalg.solve(np.eye(gain.shape[1]) - gain, gain)

    def _first_angles(self) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.poles)
        distances = np.abs(np.hstack([self.poles, self.roots.reshape(count, -1)]) - 1)
        slowest = np.min(distances, axis=1, where=distances > _AT_ONE, initial=1)
        slowest = np.minimum(slowest, 1 / np.maximum(self.delays.max(axis=1), 1))
        runs, places = np.nonzero(_SLOWEST * slowest[:, None] <= _LATTICE)
        turn = np.angle(self.poles)
        width = np.abs(np.abs(self.poles) - 1) + 1e-7 * turn
        owners, light = np.nonzero((width < _LIGHT * turn) & (self.poles.imag > 0))
        centres = turn[owners, light, None]
        near = centres + width[owners, light, None] * _ROUND_A_POLE
        rows, columns = np.nonzero((np.abs(near - centres) < 2 * _LIGHT * centres) & (near < math.pi))
        runs = np.r_[runs, owners[rows]]
        angles = np.r_[_LATTICE[places], near[rows, columns]]
        order = np.lexsort((angles, runs))
        return runs[order], angles[order]

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Angles that follow each open loop. A delay's turns are followed wherever the gain is large enough."""
        runs, angles = self._first_angles()
        if not self.delays.any():
            return runs, angles
        longest = self.delays.max(axis=1)[runs]
        pieces = np.ceil(np.diff(angles).clip(0) * longest[1:] / _TURN).astype(int)
        if self.feed.size == 1:
            size = np.abs(self.gain(runs, angles)[:, 0, 0])
            late = angles * longest > 2 * math.pi * _FIRST_TURNS
            largest = np.zeros(len(self.poles))
            np.maximum.at(largest, runs[late], size[late])
            counts = ~late | (size >= np.minimum(largest, 1)[runs] / 2)
            pieces[~(counts[1:] | counts[:-1])] = 1
        places, added = margins.divided(angles, pieces)
        return np.insert(runs, places, runs[places]), np.insert(angles, places, added)


def open_loop_margins(loops: OpenLoops) -> Margins:
    """Of stable loops, with the delay in samples."""
    size = max(_ANGLES_AT_ONCE // (len(_LATTICE) + 8 * int(loops.delays.max())) // loops.feed.size, 1)
    found = []
    for first in range(0, len(loops), size):
        with np.errstate(all="ignore"):
            response = ClosedResponses(loops.take(np.arange(first, min(first + size, len(loops)))))
            found.append(margins.margins_of(response, *response.grid()))
    return Margins(*map(np.concatenate, zip(*found, strict=True)))
