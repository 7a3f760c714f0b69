"""The outermost pole of a loop with long delays, without a matrix that holds the delays as states.

The poles are the zeros of F(z) = det(I − A/z)·det(I − L(z)), with L the loop gain. By the argument principle, the
turns of F round a circle count the poles outside it. Newton's method finds a pole, and a count just outside it shows
that none lies further out. The work hardly grows with the length of the delay.
"""

import math

import numpy as np
import scipy.linalg

from jaxirl._design.open_loops import OpenLoops
from jaxirl._design.poles import ROUNDING
from jaxirl._plants.system import balanced

_FIRST_ANGLES = np.r_[0, np.geomspace(1e-5, 0.3, 12), np.linspace(0.5, math.pi, 8)]
# An arc is short enough when log F changes by less than this along it, at the rate of either end.
_LARGEST_TURN = 1.0
_SPLITS = 4
_MOST_SPLITTINGS = 24
_SEEDS = 3
_NEWTON_STEPS = 30
_MOST_CIRCLES = 60
# The share of a pole's rate of growth or decay to within which it must be shown to be the outermost.
_ACCURACY = 1e-3
# Powers of z overflow on a circle that is further in than this, in logarithms over the whole delay.
_DEEPEST = 200.0
_POINTS_AT_ONCE = 2**14
_MOST_ARCS = 2**22


class Characteristic:
    """F of each loop. Points come as a flat array, with the run that each belongs to."""

    def __init__(self, loops: OpenLoops) -> None:
        triangles = []
        inputs = []
        outputs = []
        for A, B, C in zip(loops.A, loops.B, loops.C, strict=True):
            even, scale = balanced(A)
            triangle, basis = scipy.linalg.schur(even, "complex")
            triangles.append(triangle)
            inputs.append(basis.conj().T @ (B / scale[:, None]))
            outputs.append(C * scale @ basis)
        self.triangle = np.array(triangles)
        self.B = np.array(inputs)
        self.C = np.array(outputs)
        self.open_poles = np.diagonal(self.triangle, axis1=1, axis2=2)
        self.feed = loops.feed
        self.delays = loops.delays.astype(float)
        self.longest = np.maximum(self.delays.max(axis=1), 1)

    def _at(self, runs: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        delays = self.delays[runs][:, None]
        delayed = self.B[runs] * z[:, None, None] ** -delays
        driving = np.stack([delayed @ self.feed, -delays * delayed @ self.feed], axis=2)
        gaps = z[:, None] - self.open_poles[runs]
        inverse = 1 / gaps

        # Back substitution gives the states x, and beside them z·dx/dz.
        states = np.zeros_like(driving)
        for i in reversed(range(gaps.shape[1])):
            fed = driving[:, i] + np.einsum("pj,pjkm->pkm", self.triangle[runs, i, i + 1 :], states[:, i + 1 :])
            states[:, i, 0] = fed[:, 0] * inverse[:, i, None]
            states[:, i, 1] = (fed[:, 1] - z[:, None] * states[:, i, 0]) * inverse[:, i, None]
        gain, gain_slope = np.einsum("pin,pnkm->kpim", self.C[runs], states)

        difference = np.eye(gain.shape[1]) - gain
        determinant = np.linalg.det(difference)
        regular = np.isfinite(determinant) & (determinant != 0)
        difference[~regular] = np.eye(gain.shape[1])
        slope = np.sum(self.open_poles[runs] * inverse, axis=1)
        slope -= np.trace(np.linalg.solve(difference, gain_slope), axis1=1, axis2=2)
        factors = gaps / z[:, None]
        direction = np.prod(factors / np.abs(factors), axis=1) * determinant
        return direction, np.where(regular, slope, np.inf)

    def __call__(self, runs: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A number with the phase of F, and z·F′/F."""
        starts = range(0, len(z), _POINTS_AT_ONCE)
        parts = [self._at(runs[i : i + _POINTS_AT_ONCE], z[i : i + _POINTS_AT_ONCE]) for i in starts]
        directions, slopes = zip(*parts, strict=True)
        return np.concatenate(directions), np.concatenate(slopes)

    def survey(self, runs: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many poles lie outside each circle, or NaN, and a few points of it that are nearest to poles."""
        turned = np.zeros(len(runs))
        owners = np.arange(len(runs))
        angles = np.tile(_FIRST_ANGLES, (len(runs), 1))
        visited = []
        for _ in range(_MOST_SPLITTINGS):
            each = np.repeat(owners, angles.shape[1])
            z = radii[each] * np.exp(1j * angles.ravel())
            direction, slope = (x.reshape(angles.shape) for x in self(runs[each], z))
            rate = np.abs(slope)
            visited.append((each, z, rate.ravel()))
            turns = np.angle(direction[:, 1:] / direction[:, :-1])
            short = np.diff(angles) * np.maximum(rate[:, 1:], rate[:, :-1]) < _LARGEST_TURN
            short &= np.abs(turns) < _LARGEST_TURN
            turned += np.bincount(owners, np.where(short, turns, 0).sum(axis=1), len(runs))
            rows, arcs = np.nonzero(~short)
            owners = owners[rows]
            if not 0 < len(owners) <= _MOST_ARCS:
                break
            angles = np.linspace(angles[rows, arcs], angles[rows, arcs + 1], _SPLITS + 1, axis=1)
        turned[owners] = np.nan

        each, z, rate = map(np.concatenate, zip(*visited, strict=True))
        order = np.lexsort((-np.nan_to_num(rate), each))
        first = np.searchsorted(each[order], np.arange(len(runs)))
        return np.round(-turned / math.pi), z[order[first[:, None] + np.arange(_SEEDS) ** 2]]

    def polished(self, runs: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """For each run the outermost pole that Newton's method reaches from its seeds, or 0."""
        each = np.repeat(runs, seeds.shape[1])
        # Off the real axis, which the iteration could never leave.
        z = seeds.ravel() * np.exp(1e-3j * np.minimum(np.abs(seeds.ravel() - 1), 1 / self.longest[each]))
        going = np.arange(len(z))
        for _ in range(_NEWTON_STEPS):
            slope = self(each[going], z[going])[1]
            step = np.where(np.isfinite(slope), 1 / slope, 0)
            z[going] *= 1 - step / np.maximum(np.abs(step) * self.longest[each[going]] / 3, 1)
            going = going[~(np.abs(step) < 1e-13)]
            if not len(going):
                break
        z[going] = 0
        z = np.nan_to_num(z).reshape(seeds.shape)
        return z[np.arange(len(runs)), np.abs(z).argmax(axis=1)]


def outermost_poles(loops: OpenLoops) -> np.ndarray:
    """Of each loop. It is NaN where the search did not close in on it."""
    coupled, lone = loops.coupled()
    candidates = [lone.astype(complex), np.zeros((len(loops), 1))]
    if coupled.A.shape[1]:
        with np.errstate(all="ignore"):
            candidates.append(_search(Characteristic(coupled))[:, None])
    poles = np.hstack(candidates)
    return poles[np.arange(len(poles)), np.abs(poles).argmax(axis=1)]


def _search(function: Characteristic) -> np.ndarray:
    """Brackets the logarithm of the spectral radius between a known pole or count and a circle with none outside."""
    count = len(function.longest)
    best = np.zeros(count, complex)
    low = np.full(count, -np.inf)
    high = np.full(count, np.inf)
    floor = -_DEEPEST / function.longest
    tried = 1e-2 / function.longest
    runs = np.arange(count)
    for attempt in range(_MOST_CIRCLES):
        outside, seeds = function.survey(runs, np.exp(tried[runs]))
        polished = function.polished(runs, seeds)
        level = np.log(np.abs(polished))
        fresh = (level > low[runs] + ROUNDING / 100) & (level < high[runs])
        best[runs] = np.where(np.abs(polished) > np.abs(best[runs]), polished, best[runs])
        high[runs] = np.where(outside == 0, tried[runs], high[runs])
        low[runs] = np.maximum(np.where(fresh, level, low[runs]), np.where(outside > 0, tried[runs], -np.inf))

        gap = _ACCURACY * np.abs(low) + ROUNDING / 4
        stride = 2.0**attempt / function.longest
        tried = np.where(np.isinf(high), np.maximum(low, tried) + stride, (low + high) / 2)
        tried = np.where(np.isinf(low) & np.isfinite(high), high - stride, tried)
        confirming = runs[fresh & np.isfinite(high[runs])]
        tried[confirming] = (low + gap)[confirming]
        # A circle that ran through a pole gave no count, and is moved a little.
        unsure = runs[np.isnan(outside)]
        tried[unsure] += np.nan_to_num(gap[unsure], posinf=0) * attempt / 16
        tried = np.maximum(tried, floor)
        runs = np.flatnonzero(~((np.isfinite(low) & (high - low <= 1.5 * gap)) | (high <= floor)))
        if not len(runs):
            break
    # Newton's method is slow at a repeated pole, which the counts still place.
    poles = np.where(np.log(np.abs(best)) >= low - gap, best, np.exp((low + high) / 2))
    poles[runs] = np.nan
    return poles
