"""Whether each of some final loops is stable, is not, or cannot be told."""

import enum

import jax
import numpy as np

from jaxirl._design.characteristic import outermost_poles
from jaxirl._design.open_loops import OpenLoops
from jaxirl._design.poles import ON_CIRCLE, ROUNDING, eigenvalues, turns_on_circle
from jaxirl._plants.system import normalised
from jaxirl._verdict.linearisation import FinalLoop, Linearisation
from jaxirl._verdict.radii import spectra


class Stability(enum.IntEnum):
    """Stored studies hold these numbers, so add only at the end."""

    STABLE = 0
    MARGINAL = 1
    UNSTABLE = 2
    RUNS_AWAY = 3
    UNCHECKED = 4
    NOT_SIMULATED = 5
    RESTLESS = 6
    CLIPPED = 7
    INCONCLUSIVE = 8
    ON_THE_EDGE = 9
    TIME_VARYING = 10
    NOT_SMOOTH = 11


WHY_UNDECIDED = {
    Stability.UNCHECKED: "the loop is too large to check",
    Stability.NOT_SIMULATED: "the run could not be simulated",
    Stability.RESTLESS: "the loop does not come to rest, so it chatters, cycles or needs a longer run",
    Stability.CLIPPED: "a signal rests at a limit or on a clip, or an input no longer answers, so a loop is open",
    Stability.INCONCLUSIVE: "its linearisation is not finite or has a pole on the unit circle, and so says nothing",
    Stability.ON_THE_EDGE: "a pole is too near the unit circle to tell whether it grows",
    Stability.TIME_VARYING: "the plant or the controller varies with time or a counter, so poles say nothing of it",
    Stability.NOT_SMOOTH: "the controller rounds, switches or has a dead band, so its linearisation lacks some gain",
}
# A pole at 1 shows in a response if that is this many times larger at the nearest of these distances than at the rest.
_DISTANCES = (1e-9, 1e-7, 1e-4, 1e-2, 1.0)
_GROWTH = 30
# Solving for the states leaves each wrong by up to this share of the largest, which is some fifty roundings.
_SOLVE_ERROR = 1e-14
# Sizes under this share of the largest in their row and column are the rounding of an exact zero.
_NEGLIGIBLE = 1e-2
# A loop is open at a point if its gain there is under this share of that at the operating point, and under the second
# number. The gain is taken at the rate that settles a response within an eighth of the run.
_LOST = 1e-2
_WEAK = 0.1
_RATE_IN_A_RUN = 32


def is_stable(stability: np.ndarray) -> np.ndarray:
    return np.asarray(stability) <= Stability.MARGINAL


def is_unstable(stability: np.ndarray) -> np.ndarray:
    return np.isin(stability, [Stability.UNSTABLE, Stability.RUNS_AWAY])


def _radii(loops: OpenLoops) -> tuple[np.ndarray, np.ndarray]:
    """The spectral radius of each, and whether a pole other than 1 lies on the unit circle."""
    radius = np.full(len(loops), np.inf)
    turning = np.zeros(len(loops), bool)
    finite = loops.finite
    short = finite & ~loops.long
    long = finite & loops.long
    if short.any():
        radius[short], turning[short] = spectra((loops if short.all() else loops.take(short)).closed()[0])
    if long.any():
        poles = outermost_poles(loops.take(long))
        radius[long] = np.abs(poles)
        turning[long] = turns_on_circle(poles)
    return radius, turning


def _integrates(loop: Linearisation) -> np.ndarray:
    """Whether a pole at 1 lets a constant load or reference drive a tracked output or an input without bound."""
    loops = loop.open_loops()
    seen = np.concatenate([loop.to_output, loop.C], axis=1)
    sizes = []
    for distance in _DISTANCES:
        driving = loops.driving(np.full(len(loops), 1 + distance))
        pencil = (1 + distance) * np.eye(loops.A.shape[1]) - loops.A - driving @ loops.C
        states = np.linalg.solve(pencil, np.concatenate([driving, loop.from_reference], axis=2))
        size = np.abs(seen @ states)
        rounding = _SOLVE_ERROR * np.abs(seen).sum(axis=2, keepdims=True) * np.abs(states).max(axis=1, keepdims=True)
        sizes.append(np.where(size > rounding, size, 0))
    integrates = []
    for nearest, usual in zip(sizes[0], np.max(sizes[1:], axis=0), strict=True):
        rows, columns = normalised(usual)
        integrates.append(np.any(nearest > _GROWTH * np.maximum(usual, _NEGLIGIBLE / np.outer(rows, columns))))
    return np.array(integrates)


def _only_counters_on_circle(loop: Linearisation, row: int) -> bool:
    """Whether the poles on the circle are all states of the controller that lie on no feedback path, as a clock is."""
    loops = loop.open_loops().take([row])
    coupled, lone = loops.coupled()
    radius = _radii(coupled)[0][0] if coupled.A.size else 0.0
    of_plant = np.diagonal(loops.A[0])[loop.of_plant[row]]
    return bool(radius < 1 - ROUNDING and not np.isin(lone[np.abs(lone) >= 1 - ROUNDING], of_plant).any())


def _is_cut_off(loop: FinalLoop) -> np.ndarray:
    """Whether a nonlinear loop rests with an input open, or without a path that it has at its operating point."""
    assert loop.at_start is not None
    cut_off = np.zeros(len(loop.dt), bool)
    resting, usual = loop.sampled.open_loops(), loop.at_start.open_loops()
    if not len(rows := np.flatnonzero(resting.finite)):
        return cut_off
    z = np.full(len(loop.dt), np.exp(min(_RATE_IN_A_RUN / loop.steps, 0.5) * (1 + 1j)))
    gains = resting.take(rows).gains(z[rows])
    is_driven = resting.C[rows].any(axis=2) | (not loop.linear_controller)
    cut_off[rows] = np.any(is_driven & (gains[:, : is_driven.shape[1]] == 0), axis=1)
    comparable = usual.finite[rows]
    if len(rows := rows[comparable]):
        gains = gains[comparable]
        usual = usual.take(rows)
        cut_off[rows] |= np.any((gains < _LOST * usual.gains(z[rows])) & (gains < _WEAK), axis=1)
        cut_off[rows] |= np.any(usual.on_feedback_paths() & ~resting.take(rows).on_feedback_paths(), axis=1)
    return cut_off


def slowest_time_constants(loop: FinalLoop, radius: np.ndarray) -> np.ndarray:
    """Of each stable loop's slowest pole that decays, in samples. It is NaN where that pole is not known."""
    slowest = np.where(radius < 1 - ROUNDING, radius, np.nan)
    loops = loop.sampled.open_loops()
    for row in np.flatnonzero((np.abs(radius - 1) <= ROUNDING) & loops.finite & ~loops.long).tolist():
        sizes = np.abs(eigenvalues(loops.take([row]).closed()[0]))
        slowest[row] = sizes[sizes < 1 - ROUNDING].max(initial=0)
    with np.errstate(divide="ignore"):
        return -1 / np.log(slowest)


def decide(loop: FinalLoop, bounded: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectral radius and the `Stability` of each run of a batch. The worst of its conditions counts."""
    radii, kinds = np.array([_decide_one(each, bounded, simulated) for each in loop.conditions]).transpose(1, 0, 2)
    badness = np.select([is_unstable(kinds), ~is_stable(kinds)], [3, 2], kinds)
    return np.fmax.reduce(radii), np.choose(badness.argmax(axis=0), kinds).astype(np.int8)


def _decide_one(loop: FinalLoop, bounded: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    loops = loop.sampled.open_loops()
    radius, turning = _radii(loops)
    if loop.refined is not None:
        faster = _radii(loop.refined.open_loops())[0]
        with np.errstate(over="ignore"):
            radius = np.where(faster <= 1 + ROUNDING, radius, np.maximum(radius, faster**loop.refinement))

    # The slack is on the growth over the whole run, and so is the same rate in time at any sample time.
    grows = radius > 1 + max(ON_CIRCLE / loop.steps, ROUNDING)
    on_circle = ~grows & (radius >= 1 - ROUNDING)
    doubtful = on_circle & (turning | (radius > 1 + ROUNDING))
    inconclusive = ~loops.finite & bounded & (not loop.is_linear)
    if len(rows := np.flatnonzero(on_circle & ~doubtful)):
        doubtful[rows] = _integrates(jax.tree.map(lambda x: x[rows], loop.sampled))
        if not loop.is_linear:
            inconclusive[rows] = [not _only_counters_on_circle(loop.sampled, row) for row in rows.tolist()]

    never = np.zeros(len(radius), bool)
    clipped = never if loop.limited is None else loop.limited
    if not loop.is_linear:
        clipped = clipped | _is_cut_off(loop)
    runs_away = ~bounded | (never if loop.runs_away is None else loop.runs_away)
    not_smooth = never if loop.not_smooth is None else loop.not_smooth
    first_that_holds = {
        Stability.NOT_SIMULATED: ~simulated,
        Stability.TIME_VARYING: bounded & loop.varies_with_time,
        Stability.UNSTABLE: grows & ~inconclusive & ~not_smooth & (not loop.varies_with_time),
        Stability.RUNS_AWAY: runs_away,
        Stability.UNCHECKED: np.isnan(radius),
        Stability.RESTLESS: never if loop.still is None else ~loop.still & (clipped | (not loop.is_linear)),
        Stability.CLIPPED: clipped & loops.finite,
        Stability.NOT_SMOOTH: not_smooth,
        Stability.INCONCLUSIVE: inconclusive,
        Stability.ON_THE_EDGE: doubtful,
        Stability.MARGINAL: radius >= 1 - ROUNDING,
    }
    kinds = np.select(list(first_that_holds.values()), list(first_that_holds), Stability.STABLE)
    is_meaningful = simulated & ~(inconclusive & ~loops.finite) & (not loop.varies_with_time)
    return np.where(is_meaningful, radius, np.nan), kinds
