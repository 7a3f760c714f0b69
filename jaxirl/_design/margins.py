"""Stability and classical margins of a sampled linear loop."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from jaxirl._plants.system import System, balanced

# A pole within the first of these of the unit circle is on it. One outside by more than the second is surely unstable,
# since rounding moves even a repeated eigenvalue by only about the root of the machine epsilon.
ROUNDING, ON_CIRCLE = 1e-10, 1e-6
THIN_PHASE = 30.0
THIN_DISK = 0.3
_NEAR_ONE = 1e-3
_SLOWEST_ANGLE = 1e-8
# Neighbouring angles of a grid differ by under 3%, so this places a crossing to about a millionth.
_BISECTIONS = 14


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


def _crossings(function: Callable[[np.ndarray], np.ndarray], angles: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where a function changes sign, by bisection of all brackets at once."""
    at = np.flatnonzero(values[:-1] * values[1:] < 0)
    low = angles[at]
    high = angles[at + 1]
    for _ in range(_BISECTIONS if len(at) else 0):
        middle = (low + high) / 2
        same = function(middle) * values[at] > 0
        low = np.where(same, middle, low)
        high = np.where(same, high, middle)
    return (low + high) / 2


def _input_margins(response: Callable[[np.ndarray], np.ndarray], i: int, angles: np.ndarray, dt: float) -> LoopMargins:
    def closed(angles: np.ndarray) -> np.ndarray:
        return response(angles)[:, i, i]

    # With T from a load to the input, the loop gain is −T/(1 + T), and a factor k puts a pole where (k − 1)T = 1.
    T = closed(angles)
    real = closed(np.r_[_crossings(lambda a: closed(a).imag, angles, T.imag), angles[0], math.pi])
    factors = 1 + 1 / real.real[(np.abs(real.imag) <= 0.01 * np.abs(real)) & (np.abs(real) > 1e-9)]
    lowest = max(factors[(factors > 1e-4) & (factors < 1)], default=0.0)
    crossovers = _crossings(lambda a: closed(a).real + 0.5, angles, T.real + 0.5)
    lags = np.angle(closed(crossovers) / (1 + closed(crossovers)))
    peak = int(np.argmax(np.abs(T + 0.5)))
    finer = np.linspace(angles[max(peak - 1, 0)], angles[min(peak + 1, len(angles) - 1)], 41)
    return LoopMargins(
        (float(lowest), float(min(factors[factors > 1], default=math.inf))),
        float(min(np.degrees(np.abs(lags)), default=math.inf)),
        float(min(lags % (2 * math.pi) / crossovers * dt, default=math.inf)),
        float(1 / np.abs(closed(finer) + 0.5).max()),
    )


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
    opened = [np.linalg.eigvals(loop.A - np.outer(loop.B[:, i], loop.C[i])) for i in range(len(loop.C))]
    return margins_of(response, [grid_near(np.r_[response.poles, poles]) for poles in opened], loop.dt)


def margins_of(response: Callable[[np.ndarray], np.ndarray], grids: list[np.ndarray], dt: float) -> LoopMargins:
    """Of a stable loop, from its closed `response` and the angles to look at for each input."""
    each = [_input_margins(response, i, angles, dt) for i, angles in enumerate(grids)]
    gain = max(x.gain[0] for x in each), min(x.gain[1] for x in each)
    return LoopMargins(gain, *(min(getattr(x, name) for x in each) for name in ("phase", "delay", "disk")))
