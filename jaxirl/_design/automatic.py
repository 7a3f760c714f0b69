"""The time scale, signal scales and costs that suit a desired model."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxirl._design import riccati, windows
from jaxirl._design.features import Features
from jaxirl._plants.system import System, normalised

RADIANS_PER_SAMPLE = 0.2
# A step that settles in so many samples needs no search for another bandwidth.
_QUICK_SETTLING = 300
# In scaled units. The least error of a fit would undo a controller with larger gains.
_FRAGILE_GAIN = 1e4
# The bandwidths that are tried, in this order, as multiples of the natural one.
_MULTIPLES = (1, 0.4, 0.1, 2.5, 0.04, 0.01, 10, 0.003, 0.001)
_LONGEST_WINDOW = 32
_MOST_STRIDES = 4000


@dataclasses.dataclass(frozen=True)
class Sizes:
    """How large each signal is when the tracked outputs move by the reference at the bandwidth.

    Attributes:
        effect: the matrix W for which uᵀWu is the squared effect of an input on the scaled tracked outputs.
    """

    state: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    effect: np.ndarray


def round_down(value: float) -> float:
    """The nearest 1, 2 or 5 times a power of ten at or below `value`."""
    power = math.floor(math.log10(value) + 1e-9)
    return float(f"{max(digit for digit in (1, 2, 5) if digit * 10.0**power <= value * (1 + 1e-8))}e{power}")


@functools.lru_cache(maxsize=8)
def natural_bandwidth(system: System) -> float:
    """The frequency, in rad/s, past which the response of the outputs rolls off."""
    speeds = system.speeds()
    if not len(speeds):
        return 1.0
    lowest = speeds[0] / 10
    if system.dt is not None and lowest >= 2 / system.dt:  # Poles at z = 0, as of an FIR filter, are infinitely fast.
        lowest = RADIANS_PER_SAMPLE / system.dt
    frequencies = np.geomspace(lowest, speeds[-1] * 3, 120)
    if system.dt is not None:
        frequencies = np.minimum(frequencies, 2 / system.dt)
    # Just right of the imaginary axis, where a resonance is finite.
    gains = np.array([system.response(w * (0.05 + 1j)) for w in frequencies])
    _, columns = normalised(np.abs(gains).mean(axis=0))
    corners = []
    for gain in np.linalg.norm(gains * columns, axis=2).T:
        if gain.all():
            integrators = max(round(-math.log(gain[1] / gain[0]) / math.log(frequencies[1] / frequencies[0])), 0)
            flat = gain * frequencies**integrators
            corners.append(frequencies[flat >= 0.5 * flat.max()][-1])
    corner = float(np.exp(np.mean(np.log(corners)))) if corners else float(np.median(speeds))
    # A pole far slower than all else, and than a second, is a leaky integrator and sets no time scale.
    features = np.concatenate([speeds, np.abs(system.rates(system.zeros()))])
    faster = features[features > 3 * corner]
    if len(faster) and faster.min() > 30 * corner:
        return max(corner, min(math.sqrt(corner * faster.min()), 1.0))
    return corner


def signal_sizes(system: System, tracked: tuple[int, ...], reference: np.ndarray, bandwidth: float) -> Sizes:
    points = bandwidth * np.exp(1.1j) * np.array([0.5, 1.0, 2.0])
    states = np.array([system.state_response(s) for s in points])
    outputs = np.array([system.response(s) for s in points])
    relative = outputs[:, list(tracked)] / reference[:, None]
    effect = np.mean(relative.conj().transpose(0, 2, 1) @ relative, axis=0).real
    inputs = 1 / np.sqrt(np.where(np.diag(effect) > 0, np.diag(effect), 1))
    # Inputs that act alike are told apart, so that weak directions respond as fast as strong ones.
    relative_effect = effect * np.outer(inputs, inputs)
    weakest = np.linalg.eigvalsh(relative_effect)[::-1][min(len(tracked), len(inputs)) - 1]
    effect = effect + max(0.1 * weakest, 1e-10) * np.diag(inputs**-2.0) if len(inputs) > 1 else np.diag(inputs**-2.0)

    def moved(responses: np.ndarray) -> np.ndarray:
        sizes = np.sqrt(np.mean(np.sum(np.abs(responses * inputs) ** 2, axis=2), axis=0))
        return np.where(sizes > 1e-12 * sizes.max(), sizes, 1.0)

    output_sizes = moved(outputs)
    output_sizes[list(tracked)] = reference
    return Sizes(moved(states), inputs, output_sizes, effect)


def window_length(system: System, least: int) -> int:
    """Half as long again as determines the state, which keeps gains moderate, and at least `least` numbers."""
    independent = max(int(np.linalg.matrix_rank(system.C * normalised(system.C)[0][:, None])), 1)
    return min(max(math.ceil(1.5 * len(system.A) / independent) + 1, math.ceil(least / independent)), _LONGEST_WINDOW)


def window_costs(sizes: Sizes, tracked: tuple[int, ...], bandwidth: float, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """(Q on the tracked error, R on the change of input) that make the integrator cross over at the bandwidth."""
    return np.diag(sizes.outputs[list(tracked)] ** -2.0), sizes.effect / (bandwidth * dt) ** 2


def discount(bandwidth: float, dt: float) -> float:
    """A discount so slight that it only matters to integrators which no action reaches."""
    return 1 - 1e-4 * min(bandwidth * dt, 1)


def visibility(sampled: System, probing: np.ndarray, noise: np.ndarray, samples: int) -> np.ndarray:
    """At each sample, how far random steps of the least visible input have moved an output, over its noise."""
    state = np.zeros_like(sampled.B)
    energy = np.zeros_like(sampled.D)
    shown = []
    for _ in range(samples):
        state = sampled.A @ state + sampled.B * probing
        energy = energy + (sampled.C @ state) ** 2 / 3
        ratios = np.sqrt(energy) / np.maximum(np.reshape(noise, (-1, 1)), 1e-150)
        shown.append(ratios.max(axis=0).min())
    return np.array(shown)


class TimeScale(NamedTuple):
    """A bandwidth and sample time, and how the best window controller for them does on the desired model.

    Attributes:
        settling: of a step, in seconds.
        fragile: whether its gains are so large that the least error of fit would undo it.
    """

    bandwidth: float
    dt: float
    settling: float = math.inf
    fragile: bool = True

    @property
    def slowness(self) -> float:
        """The settling time in natural samples, counted ten times over for a fragile controller."""
        return self.settling * self.bandwidth / RADIANS_PER_SAMPLE * (10 if self.fragile else 1)


@functools.lru_cache(maxsize=32)  # The cells of a sweep of costs share their time scale.
def try_time_scale(
    system: System, tracked: tuple[int, ...], reference: tuple[float, ...], bandwidth: float, dt: float, horizon: float
) -> TimeScale:
    sizes = signal_sizes(system, tracked, np.array(reference), bandwidth)
    scaled = system.scaled(sizes.state, sizes.inputs, sizes.outputs).sampled(dt).without_feedthrough()
    length = window_length(scaled, 0)
    layout = Features("increments", len(scaled.C), scaled.B.shape[1], length, length, tracked)
    Q = np.diag(np.arange(layout.size) < len(tracked)) * 1.0
    R = window_costs(sizes, tracked, bandwidth, dt)[1] * np.outer(sizes.inputs, sizes.inputs)
    try:
        actor = riccati.greedy(windows.exact_critic(scaled, layout, Q, R, discount(bandwidth, dt)), layout.size)
    except (scipy.linalg.LinAlgError, ValueError):
        return TimeScale(bandwidth, dt)
    stride = max(round(RADIANS_PER_SAMPLE / (bandwidth * dt)), 1)
    strides = max(round(min(horizon / (stride * dt), _MOST_STRIDES)), 4)
    settling = dt * stride * windows.settling_strides(scaled, layout, actor, stride, strides)
    return TimeScale(bandwidth, dt, settling, np.abs(actor).max() > _FRAGILE_GAIN * stride**2)


def bandwidths(system: System, tracked: tuple[int, ...], slowest: float, dt: float | None) -> list[float]:
    """The natural bandwidth, then others to fall back on."""
    # Learning starts in open loop, so an unstable mode must grow little in a sample.
    slowest = max(slowest, 3 * system.growth())
    fastest = RADIANS_PER_SAMPLE / dt if dt else math.inf
    first = max(natural_bandwidth(system.outputs(tracked)), slowest)
    tried = (min(max(first * factor, slowest), fastest) for factor in _MULTIPLES)
    return list(dict.fromkeys(float(f"{bandwidth:.2g}") for bandwidth in tried))


def choose_time_scale(
    system: System,
    tracked: tuple[int, ...],
    reference: np.ndarray,
    candidates: list[float],
    dt: float | None,
    horizon: float,
) -> TimeScale:
    """The first candidate at which a step settles quickly, or else the best."""
    trials = []
    for bandwidth in candidates:
        sample_time = dt or round_down(RADIANS_PER_SAMPLE / bandwidth)
        trials.append(try_time_scale(system, tracked, tuple(reference), bandwidth, sample_time, horizon))
        if trials[-1].slowness <= _QUICK_SETTLING and not trials[-1].fragile:
            return trials[-1]
    return min(trials, key=lambda trial: trial.slowness)
