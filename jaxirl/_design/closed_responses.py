"""The frequency response of many closed loops at each point where they can break, with delays as turns of the phase."""

import math

import numpy as np
from jaxtyping import Complex, Int

from jaxirl._design.frequency_response import FrequencyResponse
from jaxirl._design.open_loops import OpenLoops

# Angles a sample: all loops take theirs from one lattice, so that a loop's margins do not depend on its neighbours.
# One lies just short of π, where every response is real, so that a crossing of the real axis before it changes a sign.
_LATTICE = math.pi * np.r_[10 ** (np.arange(-102, 0) / 12), 1 - 1e-4, 1]
# The lattice starts at this share of the slowest pole, where the response has its steady value to a millionth.
_SLOWEST = 1e-3
# A pole nearer to 1 than this is an integrator.
_AT_ONE = 1e-9
# A pole of less damping than this has angles of its own round it, at these multiples of its distance from the circle.
_LIGHT = 0.2
_ROUND_A_POLE = np.outer([-1, 1], 0.3 * 2.0 ** np.arange(24)).ravel()
# In radians. A delay may turn the phase this far between two angles, and its first so many turns are all followed.
_TURN = 0.4
_FIRST_TURNS = 4
# Later turns are followed where the loop gain has this share of its largest late value, and so could set a margin.
_NOTABLE = 0.3
# Entries of the whole response that are held at once.
_ENTRIES_AT_ONCE = 2**21

Runs = Int[np.ndarray, " points"]


class ClosedResponses:
    """T, from a signal that is added at a point of the loop to what comes round to that point. S = I + T.

    The points are the inputs, and then the measurements that are fed back. The loop is closed without its whole
    samples of delay, where it is well scaled even at an integrator's pole, and they are added by frequency.

    Attributes:
        measurements: the numbers of those that are points. A single loop has none, since its one measurement has the
            same response as its input.
    """

    def __init__(self, loops: OpenLoops, at_measurements: bool = True) -> None:
        part = loops.coupled()[0]
        self.loops = loops = part if part.A.shape[1] else loops
        paths = np.flatnonzero(loops.feed.any(axis=1))
        self.feed = loops.feed[paths]
        self.delays = loops.delays[:, paths]
        self.inputs = self.feed.shape[1]
        self.measurements = loops.fed_back() if at_measurements else np.zeros(0, int)
        if self.inputs == len(self.measurements) == 1:
            self.measurements = self.measurements[:0]

        B = loops.B[:, :, paths]
        C = loops.C
        if len(self.measurements):
            assert loops.sensors is not None
            measured, entering, direct = loops.sensors
            self._direct = direct[:, :, self.measurements]
            entering = entering[:, :, self.measurements] + B @ self.feed @ self._direct
            B = np.concatenate([B, entering], axis=2)
            C = np.concatenate([C, measured[:, self.measurements]], axis=1)
        self._undelayed = FrequencyResponse(loops.A + loops.B @ loops.feed @ loops.C, B, C)

    @property
    def points(self) -> int:
        return self.inputs + len(self.measurements)

    def matrices(self, runs: Runs, angles: np.ndarray) -> list[Complex[np.ndarray, "points k k"]]:
        """T among the inputs, and then among the measurements if those are points."""
        m = self.inputs
        paths = len(self.feed)
        H = np.nan_to_num(self._undelayed(runs, angles), copy=False)
        # The columns lead from a load at each input, and from each measurement.
        to_u = H[:, :m, :paths] if self.feed.size == 1 else H[:, :m, :paths] @ self.feed
        if len(self.measurements):
            to_u = np.concatenate([to_u, H[:, :m, paths:] + self._direct[runs]], axis=2)
        at_measurements = H[:, m:, paths:]
        if self.delays.any():
            # A delay adds (z⁻ᵈ − 1) times what its path is given.
            added = H[:, :, :paths] * np.expm1(-1j * angles[:, None] * self.delays[runs])[:, None]
            added = added if self.feed.size == 1 else added @ self.feed
            to_u[:, :, :m] += added[:, :m]
            to_u = to_u / (1 - added[:, :1]) if m == 1 else np.linalg.solve(np.eye(m) - added[:, :m], to_u)
            if len(self.measurements):
                at_measurements = at_measurements + added[:, m:] @ to_u[:, :, m:]
        return [to_u[:, :, :m], at_measurements] if len(self.measurements) else [to_u]

    def blocks(self, count: int) -> list[slice]:
        """Slices of so many points, each small enough for `matrices`."""
        size = max(_ENTRIES_AT_ONCE // (self.points * (len(self.feed) + len(self.measurements))), 1)
        return [slice(first, first + size) for first in range(0, max(count, 1), size)]

    def __call__(self, runs: Runs, angles: np.ndarray) -> Complex[np.ndarray, "points k"]:
        """T at each point of the loop by itself, with all the others closed."""
        parts = [self.matrices(runs[block], angles[block]) for block in self.blocks(len(runs))]
        return np.vstack([np.hstack([np.diagonal(T, axis1=1, axis2=2) for T in part]) for part in parts])

    def _first_angles(self) -> tuple[Runs, np.ndarray]:
        poles = self._undelayed.poles
        if self.delays.any():  # The loop's own resonances are then not known, but lie near those of the open loop.
            poles = np.hstack([poles, np.linalg.eigvals(self.loops.A)])
        distances = np.abs(poles - 1)
        slowest = np.min(distances, axis=1, where=distances > _AT_ONE, initial=1)
        slowest = np.minimum(slowest, 1 / np.maximum(self.delays.max(axis=1), 1))
        runs, places = np.nonzero(_SLOWEST * slowest[:, None] <= _LATTICE)
        turn = np.angle(poles)
        width = np.abs(np.abs(poles) - 1) + 1e-7 * turn
        owners, light = np.nonzero((width < _LIGHT * turn) & (poles.imag > 0) & (distances > _AT_ONE))
        if not len(owners):
            return runs, _LATTICE[places]
        centres = turn[owners, light, None]
        near = centres + width[owners, light, None] * _ROUND_A_POLE
        rows, columns = np.nonzero((np.abs(near - centres) < 2 * _LIGHT * centres) & (near < math.pi))
        runs = np.r_[runs, owners[rows]]
        angles = np.r_[_LATTICE[places], near[rows, columns]]
        order = np.lexsort((angles, runs))
        return runs[order], angles[order]

    def _delayed_share(self, runs: Runs, angles: np.ndarray) -> np.ndarray:
        """At each point, about the most that the delays can make of T, whatever their phases."""
        m = self.inputs
        paths = len(self.feed)
        H = np.nan_to_num(self._undelayed(runs, angles), copy=False)
        from_inputs = np.abs(H[:, :, :paths]) @ self.feed
        among_inputs = from_inputs[:, :m]
        sizes = [np.diagonal(among_inputs + among_inputs @ among_inputs, axis1=1, axis2=2)]
        if len(self.measurements):
            to_u = np.abs(H[:, :m, paths:] + self._direct[runs])
            sizes.append(np.einsum("pim,pmi->pi", from_inputs[:, m:], to_u))
        return np.hstack(sizes)

    def grid(self) -> tuple[Runs, np.ndarray]:
        """Angles that follow each loop's poles. A delay's turns are followed wherever the gain is large enough."""
        runs, angles = self._first_angles()
        if not self.delays.any():
            return runs, angles
        longest = self.delays.max(axis=1)[runs]
        pieces = np.ceil(np.diff(angles).clip(0) * longest[1:] / _TURN).astype(int)
        size = np.vstack([self._delayed_share(runs[x], angles[x]) for x in self.blocks(len(runs))])
        late = angles * longest > 2 * math.pi * _FIRST_TURNS
        largest = np.zeros((len(self.delays), self.points))
        np.maximum.at(largest, runs[late], size[late])
        counts = ~late | np.any(size > _NOTABLE * np.minimum(largest, 1)[runs], axis=1)
        pieces[~(counts[1:] | counts[:-1])] = 1
        places, added = divided(angles, pieces)
        return np.insert(runs, places, runs[places]), np.insert(angles, places, added)


def divided(angles: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where to insert which angles, to split each interval into so many equal pieces."""
    extra = np.maximum(pieces - 1, 0)
    left = np.repeat(np.arange(len(pieces)), extra)
    number = np.arange(len(left)) - np.repeat(np.cumsum(extra) - extra, extra) + 1
    return left + 1, angles[left] + (angles[left + 1] - angles[left]) * number / pieces[left]
