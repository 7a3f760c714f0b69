"""Stability and classical margins of a sampled linear loop."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxirl._plants.system import System, balanced

# A pole within the first of these of the unit circle is on it. One outside by more than the second is surely unstable,
# since rounding moves even a repeated eigenvalue by only about the root of the machine epsilon.
ROUNDING = 1e-10
ON_CIRCLE = 1e-6
THIN_PHASE = 30.0
THIN_DISK = 0.3
_NEAR_ONE = 1e-3
_SLOWEST_ANGLE = 1e-8
# The steps that place a crossing, and a peak, between two angles of a grid.
_SECANTS = 6
_HALVINGS = 4
# An interval is split in so many, at most so often, while the sensitivity changes along it by more than these: in
# itself where it is large, and in shares of itself down to the size at which it is only rounding.
_PIECES = 3
_MOST_SPLITTINGS = 16
_LARGE_CHANGE = 0.15
_SHARE_CHANGE = 0.8
_NEGLIGIBLE = 1e-5
# From the run of each of some points and its angle to the response there, from a load at each input to u.
Closed = Callable[[np.ndarray, np.ndarray], np.ndarray]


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
    found = np.full(matrices.shape[:2], np.inf, complex)
    kept = coupled_states(usable.any(axis=0))
    coupled = np.linalg.eigvals(usable[:, kept][:, :, kept])
    found[finite] = np.hstack([_rejoined(coupled), np.diagonal(usable, axis1=1, axis2=2)[:, ~kept]])
    return found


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


@dataclasses.dataclass(frozen=True)
class LoopMargins:
    """The worst over the inputs, each changed by itself. An unstable loop has none, which reads as zero.

    Attributes:
        gain: the lowest and highest factor on an input that keep the loop stable.
        phase: in degrees.
        delay: the added delay that the loop can bear, in seconds.
        disk: the balanced disk margin α: gain and phase may change together within (2 + α)/(2 − α).
    """

    gain: tuple[float, float] = (1.0, 1.0)
    phase: float = 0.0
    delay: float = 0.0
    disk: float = 0.0

    @property
    def thin(self) -> bool:
        return self.phase < THIN_PHASE or self.disk < THIN_DISK


class Response:
    """A sampled system's frequency response, at any angle in radians a sample."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        A, scale = balanced(A)
        self.triangle, basis = scipy.linalg.schur(A, "complex")
        self.B = basis.conj().T @ (B / scale[:, None])
        self.C = C * scale @ basis
        self.poles = np.diag(self.triangle)

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        z = np.exp(1j * angles)
        states = np.zeros((len(self.B), len(angles), self.B.shape[1]), complex)
        with np.errstate(all="ignore"):
            for i in reversed(range(len(states))):
                fed = self.B[i] + np.tensordot(self.triangle[i, i + 1 :], states[i + 1 :], 1)
                states[i] = fed / (z - self.triangle[i, i])[:, None]
        return np.tensordot(self.C, states, 1).transpose(1, 0, 2)


def grid_near(poles: np.ndarray) -> np.ndarray:
    """Angles from nearly 0 to π, dense round every lightly damped pole."""
    poles = poles[(np.abs(np.abs(poles) - 1) < 0.05) & (poles.imag > 0)]
    widths = np.abs(np.abs(poles) - 1) + 1e-7 * np.angle(poles)
    steps = np.geomspace(0.1, 1000, 17)
    near = np.angle(poles)[:, None] + widths[:, None] * np.r_[-steps, steps]
    grid = np.r_[np.geomspace(_SLOWEST_ANGLE, math.pi, 700), np.linspace(0, math.pi, 400), near.ravel()]
    return np.unique(grid[(grid >= _SLOWEST_ANGLE) & (grid <= math.pi)])


def essential(loop: System) -> System:
    """Without the states that no input moves or no output sees."""
    n = len(loop.A)
    pattern = np.block([[loop.A != 0, loop.B.any(axis=1, keepdims=True)], [loop.C.any(axis=0), False]])
    kept = coupled_states(pattern)[:n]
    return System(loop.A[np.ix_(kept, kept)], loop.B[kept], loop.C[:, kept], loop.D, loop.dt) if kept.any() else loop


def loop_margins(loop: System) -> LoopMargins:
    """`loop` is closed, and leads from a load at each input of the plant to what the controller puts there."""
    if not not_unstable(np.abs(eigenvalues(loop.A[None])).max()):
        return LoopMargins()
    loop = essential(loop)
    assert loop.dt is not None
    response = Response(loop.A, loop.B, loop.C)
    angles = grid_near(response.poles)
    with np.errstate(all="ignore"):
        return margins_of(lambda _, at: response(at), np.zeros(len(angles), int), angles).of_first(loop.dt)


class Margins(NamedTuple):
    """Those of `LoopMargins` for each of some loops, with the delay in samples, and the peak of the sensitivity."""

    lowest_gain: np.ndarray
    highest_gain: np.ndarray
    phase: np.ndarray
    delay: np.ndarray
    disk: np.ndarray
    sensitivity: np.ndarray

    def of_first(self, dt: float) -> LoopMargins:
        low, high, phase, delay, disk, _ = (float(each[0]) for each in self)
        return LoopMargins((low, high), phase, delay * dt, disk)


def divided(angles: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where to insert which angles, to split each interval into so many equal pieces."""
    extra = np.maximum(pieces - 1, 0)
    left = np.repeat(np.arange(len(pieces)), extra)
    number = np.arange(len(left)) - np.repeat(np.cumsum(extra) - extra, extra) + 1
    return left + 1, angles[left] + (angles[left + 1] - angles[left]) * number / pieces[left]


def sensitivity_size(T: np.ndarray) -> np.ndarray:
    """The largest gain of the sensitivity I + T, at each point."""
    S = np.nan_to_num(T + np.eye(T.shape[1]))
    if T.shape[1] == 1:
        return np.abs(S[:, 0, 0])
    if T.shape[1] > 2:
        return np.linalg.svd(S, compute_uv=False)[:, 0]
    half = np.sum(np.abs(S) ** 2, axis=(1, 2)) / 2
    determinant = np.abs(S[:, 0, 0] * S[:, 1, 1] - S[:, 0, 1] * S[:, 1, 0])
    return np.sqrt(half + np.sqrt(np.maximum(half**2 - determinant**2, 0)))


class _Sweep:
    """The response of each loop, on a grid that is refined until it follows every pole of the closed loop."""

    def __init__(self, closed: Closed, runs: np.ndarray, angles: np.ndarray) -> None:
        T = closed(runs, angles)
        for _ in range(_MOST_SPLITTINGS):
            S = 1 + np.diagonal(T, axis1=1, axis2=2)
            size = np.abs(S)
            size = np.minimum(size[1:], size[:-1])
            allowed = np.minimum(_LARGE_CHANGE * (1 + size), _SHARE_CHANGE * size + _NEGLIGIBLE)
            coarse = np.any(np.abs(np.diff(S, axis=0)) > allowed, axis=1) & (runs[1:] == runs[:-1])
            if not coarse.any():
                break
            places, added = divided(angles, np.where(coarse, _PIECES, 1))
            T = np.insert(T, places, closed(runs[places], added), axis=0)
            angles = np.insert(angles, places, added)
            runs = np.insert(runs, places, runs[places])
        self.closed = closed
        self.runs = runs
        self.angles = angles
        self.T = T
        self.joined = runs[1:] == runs[:-1]
        self.first = np.flatnonzero(np.r_[True, ~self.joined])
        self.last = np.r_[self.first[1:], len(runs)] - 1

    def least(self, runs: np.ndarray, values: np.ndarray, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
        found = np.full(len(self.first), np.inf)
        np.fmin.at(found, runs[kept], values[kept])
        return found

    def crossings(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The run, the angle and the entry of T wherever a function of an entry on its diagonal changes sign."""
        values = function(np.diagonal(self.T, axis1=1, axis2=2))
        at, inputs = np.nonzero(((values[:-1] < 0) != (values[1:] < 0)) & self.joined[:, None])
        runs = self.runs[at]
        old = self.angles[at], values[at, inputs]
        new = self.angles[at + 1], values[at + 1, inputs]
        for _ in range(_SECANTS):
            # The Illinois method: the secant, kept within the bracket.
            angles = new[0] - new[1] * (new[0] - old[0]) / np.where(new[1] == old[1], 1, new[1] - old[1])
            T = self.closed(runs, angles)[np.arange(len(at)), inputs, inputs]
            turned = (function(T) < 0) != (new[1] < 0)
            old = np.where(turned, new[0], old[0]), np.where(turned, new[1], old[1] / 2)
            new = angles, function(T)
        return runs, angles, T

    def peak(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The largest value of a function of T in each run. Every local peak that could be that is looked into."""
        values = function(self.T)
        best = np.fmax.reduceat(values, self.first)
        middle = values[1:-1]
        is_peak = (middle > values[:-2]) & (middle >= values[2:]) & self.joined[1:] & self.joined[:-1]
        at = 1 + np.flatnonzero(is_peak & (middle > (1 - _LARGE_CHANGE) * best[self.runs[1:-1]]))
        runs = self.runs[at]
        angles = self.angles[at]
        found = values[at]
        reach = np.array([self.angles[at - 1], self.angles[at + 1]]) - angles
        for _ in range(_HALVINGS):
            reach = reach / 2
            sides = np.array([function(self.closed(runs, angles + each)) for each in reach])
            step = np.choose(sides.argmax(axis=0), reach)
            moves = sides.max(axis=0) > found
            angles = np.where(moves, angles + step, angles)
            reach = np.where(moves, np.abs(step) * [[-1], [1]], reach)
            found = np.fmax(found, sides.max(axis=0))
        return np.maximum(best, -self.least(runs, -found))


def margins_of(closed: Closed, runs: np.ndarray, angles: np.ndarray) -> Margins:
    """Of stable loops, from their closed response and a grid for each, in order, that follows its open loop."""
    sweep = _Sweep(closed, runs, angles)
    # With T from a load to the input, the loop gain is −T/(1 + T), and a factor k puts a pole where (k − 1)T = 1.
    runs, _, real = sweep.crossings(np.imag)
    ends = np.r_[sweep.first, sweep.last]
    runs = np.r_[runs, np.repeat(sweep.runs[ends], sweep.T.shape[1])]
    real = np.r_[real, np.diagonal(sweep.T[ends], axis1=1, axis2=2).ravel()]
    factors = np.where((np.abs(real.imag) <= 0.01 * np.abs(real)) & (np.abs(real) > 1e-9), 1 + 1 / real.real, np.nan)
    lowest = np.maximum(-sweep.least(runs, -factors, (factors > 1e-4) & (factors < 1)), 0)
    highest = sweep.least(runs, factors, factors > 1)
    runs, crossovers, T = sweep.crossings(lambda T: T.real + 0.5)
    lags = np.angle(T / (1 + T))
    return Margins(
        lowest,
        highest,
        sweep.least(runs, np.degrees(np.abs(lags))),
        sweep.least(runs, lags % (2 * math.pi) / crossovers),
        1 / sweep.peak(lambda T: np.abs(np.diagonal(T, axis1=1, axis2=2) + 0.5).max(axis=1)),
        sweep.peak(sensitivity_size),
    )
