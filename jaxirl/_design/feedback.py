"""A given linear controller round the desired model: the closed loop, its crossover and its resonances."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxirl._design.poles import eigenvalues, essential, not_unstable
from jaxirl._plants.imperfections import delay_weights
from jaxirl._plants.linear import tustin
from jaxirl._plants.system import System
from jaxirl._plants.transfer import Matrices, companion, in_series, side_by_side

# A resonance whose peak of loop gain is under this stays harmless when its damping or the gain is off ten times.
_LEAST_PEAK = 0.1
# A delay of more samples than this is taken by Padé's approximation, of this order.
_LONGEST_LINE = 40
_PADE_ORDER = 6
# A gain at the Nyquist frequency under this leaves a gain margin of 2 there.
_MOST_NYQUIST_GAIN = 0.5
# A loop with feedthrough has that gain in continuous time too, to within this factor.
_NYQUIST_SLACK = 1.2
# In time constants.
_SETTLING = 4


def _delay_line(samples: float) -> Matrices:
    if samples <= _LONGEST_LINE:
        taps = math.ceil(samples)
        weights = delay_weights(np.arange(taps + 1.0), samples)
        return np.eye(taps, k=-1), np.eye(taps, 1), weights[None, 1:], weights[None, :1]
    orders = np.arange(_PADE_ORDER, -1, -1)
    den = np.array([math.comb(_PADE_ORDER, k) / math.perm(2 * _PADE_ORDER, k) for k in orders])
    return tustin(companion(den * (-1.0) ** orders, den, 1.0, np), 1 / samples)


def delayed(system: System, delay: np.ndarray) -> System:
    """A sampled system without feedthrough, behind a delay at each input."""
    lines = side_by_side([_delay_line(seconds / (system.dt or 1)) for seconds in delay], np)
    return System(*in_series(lines, (system.A, system.B, system.C, system.D), np), system.dt)


def as_measured(model: System, delay: np.ndarray, dt: float) -> System:
    """Sampled, delayed, and measured before the controller acts."""
    return delayed(model.sampled(dt).without_feedthrough(), delay)


def closed(plant: System, controller: System, tracked: Sequence[int]) -> System:
    """From [load; sensor noise; reference] to [u; tracked outputs]. The plant's states come first.

    Both are sampled, the plant has no feedthrough, and the controller leads from [y; reference] to u.
    """
    p, m = plant.D.shape
    sizes = [len(plant.A), len(controller.A), m, p, len(tracked)]
    x, state, load, noise, reference = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    seen = np.vstack([plant.C @ x + noise, reference])
    u = controller.C @ state + controller.D @ seen
    moved = np.vstack([plant.A @ x + plant.B @ (u + load), controller.A @ state + controller.B @ seen])
    shown = np.vstack([u, plant.C[list(tracked)] @ x])
    n = len(moved)
    return System(moved[:, :n], moved[:, n:], shown[:, :n], shown[:, n:], plant.dt)


def at_the_input(loop: System, inputs: int) -> System:
    """The part of a closed loop that leads from the load to u, on which margins are taken."""
    return System(loop.A, loop.B[:, :inputs], loop.C[:inputs], loop.D[:inputs, :inputs], loop.dt)


def radius(loop: System) -> float:
    return float(np.abs(eigenvalues(loop.A[None])).max())


def settling_time(loop: System) -> float:
    """Of the slowest pole that decays; 0 for an unstable loop."""
    sizes = np.abs(eigenvalues(essential(loop).A[None])[0])
    decaying = sizes[(sizes < 1 - 1e-9) & (sizes > 0)]
    if not len(decaying) or not not_unstable(sizes.max()):
        return 0.0
    return -_SETTLING * (loop.dt or 0) / math.log(decaying.max())


def _loop_gain(model: System, controller: System, points: np.ndarray) -> np.ndarray:
    """The largest gain round the continuous loop at each value of s. The controller leads from −y to u."""

    def response(system: System) -> np.ndarray:
        shifted = points[:, None, None] * np.eye(len(system.A)) - system.A
        return system.C @ np.linalg.solve(shifted, system.B) + system.D

    return np.abs(np.linalg.eigvals(response(model) @ response(controller))).max(axis=1, initial=0)


def crossover(model: System, controller: System, around: float) -> float:
    """The highest frequency at which the gain of the continuous loop reaches 1, or 0."""
    frequencies = around * np.geomspace(1e-2, 1e5, 57)
    above = _loop_gain(model, controller, frequencies * (1e-3 + 1j)) >= 1
    return float(frequencies[above][-1]) if above.any() and not above[-1] else 0.0


def rings_when_sampled(model: System, controller: System, dt: float) -> bool:
    """Whether Tustin's method gives the loop a large gain at the Nyquist frequency, which it otherwise lacks there.

    That method maps infinite frequency to it, so a derivative acts there with all of its gain.
    """
    direct = dataclasses.replace(controller, A=np.zeros_like(controller.A), C=np.zeros_like(controller.C))
    sampled = _loop_gain(model.sampled(dt), direct, np.array([-1 + 1e-3j]))
    continuous = _loop_gain(model, controller, np.array([(1e-3 + 1j) * math.pi / dt]))
    return bool(sampled[0] > max(_MOST_NYQUIST_GAIN, _NYQUIST_SLACK * continuous[0]))


def fastest_resonance(model: System, controller: System, least_peak: float = _LEAST_PEAK) -> float:
    """The frequency of the fastest oscillation, in either of the two, that the loop could excite or unsettle, or 0."""
    poles = np.concatenate([np.linalg.eigvals(system.A) for system in (model, controller)])
    poles = poles[poles.imag > np.abs(poles.real)]
    peaks = _loop_gain(model, controller, 1j * poles.imag + 1e-7 * np.abs(poles))
    return float(np.abs(poles[peaks >= least_peak]).max(initial=0))
