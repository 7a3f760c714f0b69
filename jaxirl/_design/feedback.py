"""A given linear controller round the desired model: its crossover, its poles, and a PID tuned by rule."""

import itertools
import math

import numpy as np
import scipy.linalg

from jaxirl._design import margins, robustness
from jaxirl._design.baselines import AssumptionError
from jaxirl._design.system import System, normalised
from jaxirl._loop.fixed import derivative_filter

# The peaks of the sensitivity functions that the rule tries in turn. An unstable plant may need the later ones.
PEAKS = (1.4, 2.0, 3.0)
# A resonance whose peak of loop gain is under this stays harmless when its damping or the gain is off ten times.
_LEAST_PEAK = 0.1
Gains = dict[str, np.ndarray]


def pid_system(gains: Gains, drives: tuple[int, ...], inputs: int, dt: float) -> System:
    gains = {"kd": 0 * gains["kp"]} | gains
    lag, routes = derivative_filter(gains, dt, np), np.eye(inputs)[list(drives)].T
    kept = np.r_[gains["ki"] != 0, gains["kd"] != 0]
    A, B = np.diag(np.r_[0 * lag, -1 / lag]), np.vstack([np.eye(len(lag)), np.diag(1 / lag)])
    C = np.hstack([np.diag(gains["ki"]), np.diag(-gains["kd"] / lag)])
    return System(
        A[np.ix_(kept, kept)], B[kept], routes @ C[:, kept], routes @ np.diag(gains["kp"] + gains["kd"] / lag)
    )


def discretised(controller: System, dt: float, method: str = "tustin") -> System:
    if controller.dt is not None or method == "zoh":
        return controller.sampled(dt)
    inverse = np.linalg.inv(np.eye(len(controller.A)) - controller.A * dt / 2)
    B, C = inverse @ controller.B * dt, controller.C
    return System(2 * inverse - np.eye(len(B)), B, C @ inverse, controller.D + C @ B / 2, dt)


def as_measured(model: System, delay: np.ndarray, dt: float) -> System:
    return robustness.delayed(model.sampled(dt).without_feedthrough(), delay)


def closed(plant: System, controller: System, sign: float = 1.0) -> System:
    """Both sampled, from a load at the plant's input to the controller's output."""
    C = sign * np.hstack([-controller.D @ plant.C, controller.C])
    B = np.vstack([plant.B, np.zeros((len(controller.A), len(C)))])
    A = scipy.linalg.block_diag(plant.A, controller.A) + B @ C
    A[len(plant.A) :, : len(plant.A)] -= controller.B @ plant.C
    return System(A, B, C, np.zeros((len(C), len(C))), plant.dt)


def radius(loop: System) -> float:
    return float(np.abs(margins.eigenvalues(loop.A[None])).max())


def _loop_gain(model: System, controller: System, points: np.ndarray) -> np.ndarray:
    """The largest gain round the continuous loop at each value of s."""

    def response(system: System) -> np.ndarray:
        shifted = points[:, None, None] * np.eye(len(system.A)) - system.A
        return system.C @ np.linalg.solve(shifted, system.B) + system.D

    return np.abs(np.linalg.eigvals(response(model) @ response(controller))).max(axis=1, initial=0)


def crossover(model: System, controller: System, around: float) -> float:
    """The highest frequency at which the gain of the continuous loop reaches 1, or 0."""
    frequencies = around * np.geomspace(1e-2, 1e5, 57)
    above = _loop_gain(model, controller, frequencies * (1e-3 + 1j)) >= 1
    return float(frequencies[above][-1]) if above.any() and not above[-1] else 0.0


def fastest_resonance(model: System, controller: System) -> float:
    """The frequency of the fastest oscillation, in either of the two, that the loop could excite or unsettle, or 0."""
    poles = np.concatenate([np.linalg.eigvals(system.A) for system in (model, controller)])
    poles = poles[poles.imag > np.abs(poles.real)]
    peaks = _loop_gain(model, controller, 1j * poles.imag + 1e-7 * np.abs(poles))
    return float(np.abs(poles[peaks >= _LEAST_PEAK]).max(initial=0))


def tuned_pid(plant: System, bandwidth: float) -> tuple[Gains, tuple[int, ...]]:
    """The gains and pairing for a sampled plant: the most integral gain under a limit on the sensitivity peaks.

    Several loops are tuned one by one, and then weakened together until the whole is sound.
    """
    from scipy.optimize import linear_sum_assignment

    assert plant.dt is not None
    (q, m), gain = plant.D.shape, plant.response(bandwidth * (0.02 + 0.1j))
    if q > m:
        raise AssumptionError("learning.law: pid needs an input for each tracked output.")
    rows, columns = normalised(gain)
    gain = rows[:, None] * gain * columns
    drives = tuple(linear_sum_assignment(np.abs(gain * np.linalg.pinv(gain).T - 1) + 1e3 * (gain == 0))[1].tolist())
    singles = [System(plant.A, plant.B[:, [j]], plant.C[[i]], np.zeros((1, 1)), plant.dt) for i, j in enumerate(drives)]
    kp, ki, kd = np.transpose([_single_loop(single, bandwidth) for single in singles])
    for factor in 0.7 ** np.arange(12):
        gains = {"kp": kp * factor, "ki": ki * factor**2, "kd": kd * factor}
        loop = closed(plant, discretised(pid_system(gains, drives, m, plant.dt), plant.dt))
        if not margins.loop_margins(loop).thin or (q == 1 and margins.not_unstable(radius(loop))):
            return gains, drives
    raise AssumptionError("learning.law: no pid serves, since its loops interact too much. Compare with lqg instead.")


def _single_loop(plant: System, bandwidth: float) -> np.ndarray:
    """(kp, ki, kd), from a grid of crossovers up to twice the other laws' bandwidth."""
    dt, response = plant.dt or 0.0, margins.Response(plant.A, plant.B, plant.C)
    top = min(2 * bandwidth * dt, 1)
    angles = np.unique(
        np.r_[np.geomspace(1e-4 * top, 3.14, 300), margins.grid_near(response.poles)[::8].clip(1e-4 * top, 3.14)]
    )
    corners = np.geomspace(top / 1000, top, 28)
    grid = np.array(
        list(itertools.product(range(len(corners)), (0.03, 0.1, 0.2, 0.35, 0.6, 1, 2, 5), (0, 0.3, 0.6, 1, 2, 4)))
    )
    place, speed = grid[:, 0].astype(int), corners[grid[:, 0].astype(int)] / dt
    shape = {"kp": np.ones((len(grid), 1)), "ki": (grid[:, 1] * speed)[:, None], "kd": (grid[:, 2] / speed)[:, None]}

    def controller(angles: np.ndarray) -> np.ndarray:
        s = 2j / dt * np.tan(angles / 2)
        return 1 + shape["ki"] / s + shape["kd"] * s / (derivative_filter(shape, dt, np) * s + 1)

    with np.errstate(all="ignore"):
        kp = 1 / np.abs(controller(corners[place, None])[:, 0] * response(corners)[place, 0, 0])
        loop = kp[:, None] * controller(angles) * response(angles)[:, 0, 0]
        peaks = np.concatenate([(np.maximum(abs(loop), 1) / abs(1 + sign * loop)).max(axis=1) for sign in (1, -1)])
    gains = kp[:, None] * np.hstack(list(shape.values()))
    gains = np.vstack([gains, -gains])
    for peak in PEAKS:
        allowed = np.flatnonzero(peaks <= peak)
        for best in gains[allowed[np.argsort(-np.abs(gains[allowed, 1]))][:400]]:
            system = pid_system(dict(zip(shape, best[:, None], strict=True)), (0,), 1, dt)
            if margins.not_unstable(radius(closed(plant, discretised(system, dt))) + 0.99 * margins.ON_CIRCLE):
                return best
    raise AssumptionError(
        f"learning.law: no pid holds the desired model with a sensitivity peak under {PEAKS[-1]:g}. "
        "Compare with lqg instead."
    )


def settling_time(loop: System) -> float:
    """Four time constants of the slowest pole that decays; 0 for an unstable loop."""
    sizes = np.abs(margins.eigenvalues(margins.essential(loop).A[None])[0])
    decaying = sizes[(sizes < 1 - 1e-9) & (sizes > 0)]
    return (
        -4 * (loop.dt or 0) / math.log(decaying.max()) if len(decaying) and margins.not_unstable(sizes.max()) else 0.0
    )
