"""How a linear loop, from `feedback.closed`, fares under the declared noise, disturbances and limits."""

import dataclasses
import math

import numpy as np

from jaxirl._design import feedback, margins
from jaxirl._design.declared import Declared
from jaxirl._design.margins import LoopMargins
from jaxirl._plants.reference import scored_from
from jaxirl._plants.system import System

SETTLING_BAND = 0.02
# The inputs need room to answer the process noise as far as so many deviations, in at least this share of their range.
_DEVIATIONS = 2
_LEAST_ROOM = 0.1


@dataclasses.dataclass(frozen=True)
class Assessment:
    """Each number but the margins is a share of what is available, so that 1 is just enough.

    Attributes:
        noise: the larger of the error that noise causes, and the input that it uses up.
        size, rate: the most that a step asks of an actuator's range and rate.
        steady: what holding the step asks of its range.
        settling: the time that a step takes, in seconds.
        process_effort: what answering the process noise asks of the actuator.
    """

    margins: LoopMargins
    noise: float = math.inf
    size: float = math.inf
    rate: float = math.inf
    steady: float = 0.0
    settling: float = math.inf
    process_effort: float = 0.0


def _process_noise_input(declared: Declared, states: int, dt: float) -> np.ndarray:
    """What each source of process noise adds to a loop's state in a sample. The plant's states come first."""
    if declared.process is None:
        return np.zeros((states, 0))
    return np.pad(declared.process * math.sqrt(dt), ((0, states - len(declared.process)), (0, 0)))


def _variances(loop: System, kicks: np.ndarray, samples: int) -> np.ndarray:
    """Of each output, once white noise has entered the state through `kicks` for at least so many samples."""
    covariance = kicks @ kicks.T
    power = loop.A
    for _ in range(samples.bit_length()):
        covariance = covariance + power @ covariance @ power.T
        power = power @ power
    return np.abs(np.sum(loop.C @ covariance * loop.C, axis=1))


def process_noise_changes(loop: System, declared: Declared, samples: int) -> np.ndarray:
    """The RMS change in one sample that the process noise causes in each state of a loop."""
    kicks = _process_noise_input(declared, len(loop.A), loop.dt or 1)
    changes = dataclasses.replace(loop, C=loop.A - np.eye(len(loop.A)))
    return np.sqrt(_variances(changes, kicks, samples) + np.sum(kicks**2, axis=1))


def final_errors(loop: System, declared: Declared, reference: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """The RMS error of each tracked output that a run is to expect over the `scored` samples."""
    dt = loop.dt or 1
    m = len(declared.delay)
    p = len(declared.noise)
    given = np.hstack([np.zeros((len(reference), m + p)), reference])
    if declared.load is not None:
        given[np.arange(len(given)) * dt >= declared.load_time, :m] = declared.load
    state = np.zeros(len(loop.A))
    y = np.empty_like(reference)
    for k, pushed in enumerate(given @ loop.B.T):
        y[k] = loop.C[m:] @ state
        state = loop.A @ state + pushed
    kicks = np.hstack([loop.B[:, m : m + p] * declared.noise, _process_noise_input(declared, len(loop.A), dt)])
    squares = np.mean((reference - y)[scored] ** 2, axis=0) + _variances(loop, kicks, len(reference) // 2)[m:]
    return np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)


def assess(loop: System, declared: Declared, step: np.ndarray, allowed: np.ndarray, samples: int) -> Assessment:
    """`step` is the size of the reference, and `allowed` the error that each output may keep."""
    dt = loop.dt or 1
    m = len(declared.delay)
    p = len(declared.noise)
    at_input = margins.loop_margins(feedback.at_the_input(loop, m))
    if not at_input.disk:
        return Assessment(at_input)

    state = np.zeros(len(loop.A))
    signals = np.empty((samples, len(loop.C)))
    pushed = loop.B[:, m + p :] @ step
    through = loop.D[:, m + p :] @ step
    kicks = loop.B[:, m : m + p] * declared.noise
    variance = loop.D[:, m : m + p] ** 2 @ declared.noise**2
    for k in range(samples):
        signals[k] = loop.C @ state + through
        state = loop.A @ state + pushed
        variance = variance + np.sum((loop.C @ kicks) ** 2, axis=1)
        kicks = loop.A @ kicks
    u = signals[:, :m]
    jitter = np.sqrt(variance)
    outside = np.flatnonzero(np.any(np.abs(signals[:, m:] - step) > SETTLING_BAND * np.abs(step), axis=1))

    limits = declared.limits
    unlimited = np.full(m, np.inf)
    above = unlimited if limits.upper is None else limits.upper
    below = unlimited if limits.lower is None else -limits.lower
    # An actuator that rests at one end of its range cannot be helped there by a slower loop.
    room = np.where(u > 0, np.where(above > 0, above, np.inf), np.where(below > 0, below, np.inf))
    reach = unlimited if limits.rate is None else limits.rate * dt
    answering = _DEVIATIONS * np.sqrt(_variances(loop, _process_noise_input(declared, len(loop.A), dt), samples)[:m])
    room_left = np.maximum(room[-1] - np.abs(u[-1]), _LEAST_ROOM * room[-1])
    return Assessment(
        at_input,
        noise=float(max(np.max(jitter[m:] / allowed), np.max(jitter[:m] / np.minimum(room[-1], reach)))),
        size=float(np.max(np.abs(u) / room)),
        rate=float(np.max(np.abs(np.diff(u, axis=0, prepend=0)) / reach)),
        steady=float(np.max(np.abs(u[-1]) / room[-1])),
        settling=math.inf if outside[-1] > scored_from(samples) else float(outside[-1] + 1) * dt,
        process_effort=float(np.max(answering / np.minimum(room_left, _DEVIATIONS * reach))),
    )
