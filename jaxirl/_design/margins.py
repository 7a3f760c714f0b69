"""The stability margins of sampled linear loops, at every point where they can break."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from jaxirl._design.closed_responses import ClosedResponses, divided
from jaxirl._design.frequency_response import FrequencyResponse
from jaxirl._design.open_loops import OpenLoops
from jaxirl._design.poles import eigenvalues, essential, not_unstable
from jaxirl._design.singular_values import balanced_channels, largest_singular_value, structured_singular_value
from jaxirl._plants.system import System

THIN_PHASE = 30.0
THIN_DISK = 0.3
_SLOWEST_ANGLE = 1e-8
_PAST_PI = math.pi * (1 + 1e-6)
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
# Loops are analysed in groups whose grids have about so many entries in all, and about so many angles without a delay.
_ENTRIES_AT_ONCE = 2**20
_USUAL_ANGLES = 100
# A longer delay than this, in samples, comes of refined samples, and few of its turns are then followed.
_USUAL_DELAY = 10_000
# From the run of each of some points, in order, and its angle, to a row of numbers for each.
OfAngles = Callable[[np.ndarray, np.ndarray], np.ndarray]
AtEachPoint = Float[np.ndarray, "runs points"]


@dataclasses.dataclass(frozen=True)
class LoopMargins:
    """The margins at one point of a loop, or the worst over several. An unstable loop has none, which reads as zero.

    Attributes:
        gain: the lowest and highest factor that keep the loop stable.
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


class Margins:
    """The margins of some stable loops at each of their points, with the other points closed.

    Each kind is worked out when it is first asked for, on a grid that is refined until it follows the response.

    Args:
        response: gives T at each point, from a signal that is added there to what comes round. The loop gain is
            −T/(1 + T), and a factor k puts a pole where (k − 1)T = 1.
        runs, angles: a first grid for each loop, in order.
        dt: each loop's sample time.
    """

    def __init__(self, response: OfAngles, runs: np.ndarray, angles: np.ndarray, dt: np.ndarray) -> None:
        T = response(runs, angles)
        for _ in range(_MOST_SPLITTINGS):
            size = np.abs(1 + T)
            size = np.minimum(size[1:], size[:-1])
            allowed = np.minimum(_LARGE_CHANGE * (1 + size), _SHARE_CHANGE * size + _NEGLIGIBLE)
            coarse = np.any(np.abs(np.diff(T, axis=0)) > allowed, axis=1) & (runs[1:] == runs[:-1])
            if not coarse.any():
                break
            places, added = divided(angles, np.where(coarse, _PIECES, 1))
            T = np.insert(T, places, response(runs[places], added), axis=0)
            angles = np.insert(angles, places, added)
            runs = np.insert(runs, places, runs[places])
        self._response = response
        self._runs = runs
        self._angles = angles
        self._T = T
        self._dt = dt
        self._joined = runs[1:] == runs[:-1]
        self._first = np.flatnonzero(np.r_[True, ~self._joined])

    @functools.cached_property
    def gain(self) -> tuple[AtEachPoint, AtEachPoint]:
        """The lowest and the highest factor that keep the loop stable."""
        # Every response is real at π. With that zero divided out, a crossing just before it is placed as quickly.
        runs, points, _, T = self._crossings(lambda T, angles: T.imag / (_PAST_PI - angles))
        ends = np.r_[self._first, self._first[1:] - 1, len(self._runs) - 1]
        count = self._T.shape[1]
        runs = np.r_[runs, np.repeat(self._runs[ends], count)]
        points = np.r_[points, np.tile(np.arange(count), len(ends))]
        T = np.r_[T, self._T[ends].ravel()]
        is_real = (np.abs(T.imag) <= 0.01 * np.abs(T)) & (np.abs(T) > 1e-9)
        factors = 1 + 1 / np.where(is_real, T.real, np.nan)
        lowest = -self._least(runs, points, np.where((factors > 1e-4) & (factors < 1), -factors, np.nan))
        return np.maximum(lowest, 0), self._least(runs, points, np.where(factors > 1, factors, np.nan))

    @functools.cached_property
    def _crossovers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Wherever the loop gain has a size of 1: the run, the point, the angle, and the lag that would make it −1."""
        runs, points, angles, T = self._crossings(lambda T, _: T.real + 0.5)
        return runs, points, angles, np.angle(T / (1 + T))

    @property
    def phase(self) -> AtEachPoint:
        """In degrees."""
        runs, points, _, lags = self._crossovers
        return self._least(runs, points, np.degrees(np.abs(lags)))

    @property
    def delay(self) -> AtEachPoint:
        """In seconds."""
        runs, points, angles, lags = self._crossovers
        return self._least(runs, points, lags % (2 * math.pi) / angles * self._dt[runs])

    @functools.cached_property
    def disk(self) -> AtEachPoint:
        """The balanced disk margin 1/max|S − ½| (Seiler, Packard and Gahinet, IEEE Control Systems 40(5), 2020)."""
        return 1 / self._peak(np.abs(self._T + 0.5), lambda *at: np.abs(self._response(*at) + 0.5))

    @functools.cached_property
    def sensitivity(self) -> AtEachPoint:
        """The peak of |S|."""
        return self._peak(np.abs(self._T + 1), lambda *at: np.abs(self._response(*at) + 1))

    def of_first(self, points: slice | list[int] = slice(None)) -> LoopMargins:
        """The first loop's worst margins over some of its points."""
        low, high, phase, delay, disk = (x[0, points] for x in (*self.gain, self.phase, self.delay, self.disk))
        return LoopMargins((float(low.max()), float(high.min())), *(float(x.min()) for x in (phase, delay, disk)))

    def _least(self, runs: np.ndarray, points: np.ndarray, values: np.ndarray, count: int = 0) -> AtEachPoint:
        least = np.full((len(self._first), count or self._T.shape[1]), np.inf)
        np.fmin.at(least, (runs, points), values)
        return least

    def _crossings(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> tuple[np.ndarray, ...]:
        """The run, the point, the angle and T, wherever a function of T and the angle changes sign."""
        values = function(self._T, self._angles[:, None])
        at, points = np.nonzero(((values[:-1] < 0) != (values[1:] < 0)) & self._joined[:, None])
        runs = self._runs[at]
        old = self._angles[at], values[at, points]
        new = self._angles[at + 1], values[at + 1, points]
        for _ in range(_SECANTS):
            # The Illinois method: the secant, kept within the bracket.
            angles = new[0] - new[1] * (new[0] - old[0]) / np.where(new[1] == old[1], 1, new[1] - old[1])
            T = self._response(runs, angles)[np.arange(len(at)), points]
            value = function(T, angles)
            turned = (value < 0) != (new[1] < 0)
            old = np.where(turned, new[0], old[0]), np.where(turned, new[1], old[1] / 2)
            new = angles, value
        return runs, points, angles, T

    def _peak(self, values: np.ndarray, function: OfAngles) -> np.ndarray:
        """The largest value in each run of each column of a function, which has these values on the grid."""
        best = np.fmax.reduceat(values, self._first)
        middle = values[1:-1]
        is_peak = (middle > values[:-2]) & (middle >= values[2:]) & (self._joined[1:] & self._joined[:-1])[:, None]
        at, columns = np.nonzero(is_peak & (middle > (1 - _LARGE_CHANGE) * best[self._runs[1:-1]]))
        at = at + 1
        runs = self._runs[at]
        angles = self._angles[at]
        heights = values[at, columns]
        reach = np.array([self._angles[at - 1], self._angles[at + 1]]) - angles
        for _ in range(_HALVINGS):
            reach = reach / 2
            both = function(np.repeat(runs, 2), (angles + reach).T.ravel())
            sides = both[np.arange(len(both)), np.repeat(columns, 2)].reshape(-1, 2).T
            step = np.choose(sides.argmax(axis=0), reach)
            moves = sides.max(axis=0) > heights
            angles = np.where(moves, angles + step, angles)
            reach = np.where(moves, np.abs(step) * [[-1], [1]], reach)
            heights = np.fmax(heights, sides.max(axis=0))
        return np.maximum(best, -self._least(runs, columns, -heights, values.shape[1]))


class LoopAnalysis(Margins):
    """The margins of open loops at their inputs and measurements, and also with all channels changing together."""

    def __init__(self, loops: OpenLoops, dt: np.ndarray, at_measurements: bool = True) -> None:
        self.responses = ClosedResponses(loops, at_measurements)
        super().__init__(self.responses, *self.responses.grid(), dt)

    def _of_matrices(self, function: Callable[[np.ndarray], np.ndarray], side: int, shift: float) -> OfAngles:
        """A function of T + shift·I among the inputs (side 0) or the measurements (side 1)."""

        def evaluated(runs: np.ndarray, angles: np.ndarray) -> np.ndarray:
            parts = (self.responses.matrices(runs[x], angles[x])[side] for x in self.responses.blocks(len(runs)))
            return np.concatenate([function(T + shift * np.eye(T.shape[1])) for T in parts])[:, None]

        return evaluated

    @property
    def peak_sensitivity(self) -> Float[np.ndarray, " runs"]:
        """The largest singular value of S among the inputs, or |S| at a measurement if that is more."""
        single = self.sensitivity.max(axis=1)
        if self.responses.inputs == 1:
            return single
        size = self._of_matrices(largest_singular_value, 0, 1.0)
        return np.maximum(single, self._peak(size(self._runs, self._angles), size)[:, 0])

    @property
    def multiloop(self) -> Float[np.ndarray, " runs"]:
        """The disk margin 1/max μ(S − ½) with all inputs changing together, or all measurements if that is less."""
        margin = self.disk.min(axis=1)
        for side, channels in enumerate((self.responses.inputs, len(self.responses.measurements))):
            if channels > 1:
                margin = np.minimum(margin, 1 / self._peak_of_mu(side, channels))
        return margin

    def _peak_of_mu(self, side: int, channels: int) -> Float[np.ndarray, " runs"]:
        mu = self._of_matrices(structured_singular_value, side, 0.5)
        bound = self._of_matrices(lambda M: largest_singular_value(balanced_channels(M)), side, 0.5)
        values = bound(self._runs, self._angles)
        if channels <= 2:
            return self._peak(values, bound)[:, 0]
        # μ is slow to find, so it replaces its bound only where that is higher than any μ that is known.
        is_bound = np.ones(len(values), bool)
        wanted = values[:, 0] == np.fmax.reduceat(values[:, 0], self._first)[self._runs]
        while wanted.any():
            values[wanted] = mu(self._runs[wanted], self._angles[wanted])
            is_bound &= ~wanted
            known = np.fmax.reduceat(np.where(is_bound, 0, values[:, 0]), self._first)
            wanted = is_bound & (values[:, 0] > known[self._runs])
        return self._peak(values, mu)[:, 0]


def analyses(loops: OpenLoops, dt: np.ndarray, at_measurements: bool) -> Iterator[tuple[np.ndarray, LoopAnalysis]]:
    """Of stable loops, a group at a time, each with its rows."""
    points = loops.feed.shape[1] + (len(loops.fed_back()) if at_measurements else 0)
    size = max(_ENTRIES_AT_ONCE // (_USUAL_ANGLES + 8 * min(int(loops.delays.max()), _USUAL_DELAY)) // points, 1)
    for first in range(0, len(loops), size):
        rows = np.arange(first, min(first + size, len(loops)))
        yield rows, LoopAnalysis(loops.take(rows), dt[rows], at_measurements)


def grid_near(poles: np.ndarray) -> np.ndarray:
    """Angles from nearly 0 to π, dense round every lightly damped pole."""
    poles = poles[(np.abs(np.abs(poles) - 1) < 0.05) & (poles.imag > 0)]
    widths = np.abs(np.abs(poles) - 1) + 1e-7 * np.angle(poles)
    steps = np.geomspace(0.1, 1000, 17)
    near = np.angle(poles)[:, None] + widths[:, None] * np.r_[-steps, steps]
    grid = np.r_[np.geomspace(_SLOWEST_ANGLE, math.pi, 700), np.linspace(0, math.pi, 400), near.ravel()]
    return np.unique(grid[(grid >= _SLOWEST_ANGLE) & (grid <= math.pi)])


def loop_margins(loop: System) -> LoopMargins:
    """The worst over the inputs of one closed loop, which leads from a load at each to what the controller gives."""
    if not not_unstable(np.abs(eigenvalues(loop.A[None])).max()):
        return LoopMargins()
    loop = essential(loop)
    response = FrequencyResponse(loop.A[None], loop.B[None], loop.C[None])
    angles = grid_near(response.poles[0])

    def at_each_input(runs: np.ndarray, angles: np.ndarray) -> np.ndarray:
        return np.diagonal(response(runs, angles), axis1=1, axis2=2)

    with np.errstate(all="ignore"):
        return Margins(at_each_input, np.zeros(len(angles), int), angles, np.array([loop.dt])).of_first()
