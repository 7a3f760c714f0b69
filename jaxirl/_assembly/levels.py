"""The operating levels that a run visits. A nonlinear loop has other poles and margins at each."""

import dataclasses

import jax
import numpy as np

from jaxirl._loop.simulation import Simulation, is_linear
from jaxirl._plants.reference import reached
from jaxirl._requirements.protocol import needs_final_loop

# The signals are looked at in about so many samples.
_LOOKS = 4096
# Each level costs a further run, so only so many of those that are held longest are judged, beside the extremes.
_MOST_HELD = 8
# Two values that differ by under this share of a signal's range are one level.
_SAME = 1e-3


def with_levels(simulation: Simulation) -> Simulation:
    """With the time at which each level ends, if stability or a margin is required of a nonlinear loop."""
    if is_linear(simulation) or not needs_final_loop(simulation.requirements):
        return simulation
    dt = float(simulation.controller.wiring.dt)
    times = dt * _samples(simulation, dt)
    signals, has_extremes = _signals(simulation, times)
    same = _SAME * np.ptp(signals, axis=0)
    # The end of the run, and the time before a change, are judged in any case.
    judged = [len(times) - 1]
    if simulation.change is not None:
        judged += np.flatnonzero(~reached(times, simulation.change.time))[-1:].tolist()
    chosen: list[int] = []
    for look in [*_ends_of_holds(signals, times), *_extremes(signals[:, has_extremes])]:
        if np.any(np.abs(signals[look] - signals[[*judged, *chosen]]) > same, axis=1).all():
            chosen.append(look)
    assert simulation.yardstick is not None
    ends = tuple(np.asarray(times[look] + dt) for look in sorted(chosen))
    return dataclasses.replace(simulation, yardstick=dataclasses.replace(simulation.yardstick, level_ends=ends))


def _samples(simulation: Simulation, dt: float) -> np.ndarray:
    """Evenly spread, with a few more round each event, however soon that follows the last."""
    imperfections = simulation.imperfections
    events = [simulation.reference.start, imperfections.load_time, *(x.start for x in imperfections.disturbances)]
    near = np.array([x for x in events if x is not None])[:, None] / dt + np.arange(-2, 3)
    samples = np.r_[np.linspace(0, simulation.steps - 1, _LOOKS), near.ravel()]
    return np.unique(samples.round().clip(0, simulation.steps - 1))


def _signals(simulation: Simulation, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column for all that drives the loop, and whether its extremes count. A ramp only passes through its own."""
    imperfections = simulation.imperfections
    shapes = [simulation.reference, *(each for each in imperfections.disturbances if each.kind != "noise")]
    with jax.enable_x64(True):
        columns = [np.asarray(each.sample(times)) for each in shapes]
    has_extremes = [each.kind != "ramp" for each, own in zip(shapes, columns, strict=True) for _ in own.T]
    if imperfections.load is not None:
        columns.append(np.outer(reached(times, imperfections.load_time), imperfections.load))
    if simulation.change is not None:
        columns.append(reached(times, simulation.change.time)[:, None])
    signals = np.hstack(columns)
    return signals, np.flatnonzero(has_extremes)


def _ends_of_holds(signals: np.ndarray, times: np.ndarray) -> list[int]:
    """The last look of each stretch in which nothing moves. A level that comes back counts once, at its last visit."""
    lasts = np.flatnonzero(np.any(signals[1:] != signals[:-1], axis=1))
    firsts = np.r_[0, lasts + 1][:-1]
    holds = {signals[b].tobytes(): (times[b] - times[a], int(b)) for a, b in zip(firsts, lasts, strict=True) if b > a}
    return [last for _, last in sorted(holds.values(), reverse=True)[:_MOST_HELD]]


def _extremes(signals: np.ndarray) -> list[int]:
    """The last look at which each signal is at its lowest, and at its highest."""
    both = np.hstack([signals, -signals])
    is_highest = both >= both.max(axis=0) - _SAME * np.ptp(both, axis=0)
    return [int(np.flatnonzero(column)[-1]) for column in is_highest.T]
