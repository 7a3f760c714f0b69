"""Whether each of some final loops is stable, is not, or cannot be told."""

import enum

import jax
import numpy as np

from jaxirl._design import margins
from jaxirl._design.characteristic import outermost_poles
from jaxirl._design.margins import ON_CIRCLE, ROUNDING
from jaxirl._design.open_loops import OpenLoops
from jaxirl._plants.system import normalised
from jaxirl._verdict.linearisation import REFINEMENT, FinalLoop, Linearisation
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


WHY_UNDECIDED = {
    Stability.UNCHECKED: "the loop is too large to check",
    Stability.NOT_SIMULATED: "the run could not be simulated",
    Stability.RESTLESS: "the loop does not come to rest, so it chatters, cycles or needs a longer run",
    Stability.CLIPPED: "an input stays at a limit or no longer answers the outputs, so the loop is open",
    Stability.INCONCLUSIVE: "its linearisation is not finite or has a pole on the unit circle, and so says nothing",
    Stability.ON_THE_EDGE: "a pole is too near the unit circle to tell whether it grows",
}
# A pole at 1 shows in a response if that is this many times larger at the nearest of these distances than at the rest.
_DISTANCES = (1e-9, 1e-7, 1e-4, 1e-2, 1.0)
_GROWTH = 30
# Sizes under this share of the largest in their row and column are the rounding of an exact zero.
_NEGLIGIBLE = 1e-2


def is_stable(found: np.ndarray) -> np.ndarray:
    return np.asarray(found) <= Stability.MARGINAL


def is_unstable(found: np.ndarray) -> np.ndarray:
    return np.isin(found, [Stability.UNSTABLE, Stability.RUNS_AWAY])


def open_loops(loop: Linearisation) -> OpenLoops:
    delays = np.nan_to_num(np.round(loop.delays), posinf=0).clip(0).astype(int)
    return OpenLoops(loop.A, loop.B, loop.C, loop.feed[0], delays)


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
        turning[long] = margins.turns_on_circle(poles)
    return radius, turning


def _integrates(loop: Linearisation) -> np.ndarray:
    """Whether a pole at 1 lets a constant load or reference drive a tracked output or an input without bound."""
    loops = open_loops(loop)
    seen = np.concatenate([loop.to_output, loop.C], axis=1)
    sizes = []
    for distance in _DISTANCES:
        driving = loops.driving(np.full(len(loops), 1 + distance))
        pencil = (1 + distance) * np.eye(loops.A.shape[1]) - loops.A - driving @ loops.C
        given = np.concatenate([driving, loop.from_reference], axis=2)
        sizes.append(np.abs(seen @ np.linalg.solve(pencil, given)))
    found = []
    for nearest, usual in zip(sizes[0], np.max(sizes[1:], axis=0), strict=True):
        rows, columns = normalised(usual)
        found.append(np.any(nearest > _GROWTH * np.maximum(usual, _NEGLIGIBLE / np.outer(rows, columns))))
    return np.array(found)


def _only_counters_on_circle(loop: Linearisation, row: int) -> bool:
    """Whether the poles on the circle are all states of the controller that lie on no feedback path, as a clock is."""
    loops = open_loops(loop).take([row])
    coupled, lone = loops.coupled()
    radius = _radii(coupled)[0][0] if coupled.A.size else 0.0
    of_plant = np.diagonal(loops.A[0])[loop.of_plant[row]]
    return bool(radius < 1 - ROUNDING and not np.isin(lone[np.abs(lone) >= 1 - ROUNDING], of_plant).any())


def decide(loop: FinalLoop, bounded: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectral radius and the `Stability` of each run of a batch."""
    loops = open_loops(loop.sampled)
    radius, turning = _radii(loops)
    if loop.refined is not None:
        faster = _radii(open_loops(loop.refined))[0]
        with np.errstate(over="ignore"):
            radius = np.where(faster <= 1 + ROUNDING, radius, np.maximum(radius, faster**REFINEMENT))

    linear = loop.linear_plant and loop.linear_controller
    on_circle = np.abs(radius - 1) <= ON_CIRCLE
    doubtful = on_circle & (turning | (radius > 1 + ROUNDING))
    inconclusive = ~loops.finite & bounded & (not linear)
    if len(rows := np.flatnonzero(on_circle & ~doubtful & (radius >= 1 - ROUNDING))):
        doubtful[rows] = _integrates(jax.tree.map(lambda x: x[rows], loop.sampled))
        if not linear:
            inconclusive[rows] = [not _only_counters_on_circle(loop.sampled, row) for row in rows.tolist()]

    never = np.zeros(len(radius), bool)
    clipped = never if loop.limited is None else loop.limited
    if not loop.linear_controller:
        clipped = clipped | ~loops.answers().all(axis=1)
    first_that_holds = {
        Stability.NOT_SIMULATED: ~simulated,
        Stability.UNSTABLE: (radius > 1 + ON_CIRCLE) & ~inconclusive,
        Stability.RUNS_AWAY: ~bounded | (never if loop.runs_away is None else loop.runs_away),
        Stability.UNCHECKED: np.isnan(radius),
        Stability.RESTLESS: never if loop.still is None else ~loop.still & (clipped | (not linear)),
        Stability.CLIPPED: clipped & loops.finite,
        Stability.INCONCLUSIVE: inconclusive,
        Stability.ON_THE_EDGE: doubtful,
        Stability.MARGINAL: radius >= 1 - ROUNDING,
    }
    found = np.select(list(first_that_holds.values()), list(first_that_holds), Stability.STABLE).astype(np.int8)
    return np.where(simulated & ~(inconclusive & ~loops.finite), radius, np.nan), found
