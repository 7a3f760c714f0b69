"""The baseline controllers, designed on the desired model."""

import numpy as np
import scipy.linalg

from jaxirl._base.errors import InputError
from jaxirl._design import weights
from jaxirl._design.automatic import Sizes
from jaxirl._design.system import System
from jaxirl._loop.baselines import Lqg, Mrac
from jaxirl._loop.protocol import Wiring


class AssumptionError(InputError):
    """A baseline does not apply to this desired model."""


def integral_critic(system: System, tracked: list[int], Q: np.ndarray, R: np.ndarray, fade: float) -> np.ndarray:
    """The optimal S of a sampled system on [the state's last change; the tracked error; the change of input]."""
    n, q, C, D = len(system.A), len(tracked), system.C[tracked], system.D[tracked]
    A = np.block([[system.A, np.zeros((n, q))], [-C @ system.A, np.eye(q)]])
    return weights.riccati_critic(
        A, np.vstack([system.B, -C @ system.B - D]), scipy.linalg.block_diag(np.zeros((n, n)), Q), R, fade
    )


def design_lqg(
    wiring: Wiring, model: System, sizes: Sizes, Q: np.ndarray, R: np.ndarray, steps: int, noise_ratio: float
) -> Lqg:
    """Q weighs the tracked error and R the change of input, as they do for the model-following loop."""
    dt, tracked = float(wiring.dt), list(wiring.tracked)
    scaled = model.scaled(sizes.state, sizes.inputs, sizes.outputs).sampled(dt)
    n, q, levels = len(scaled.A), len(tracked), sizes.outputs[tracked]
    # Modes slower than the run are discounted: chasing one that is barely reachable makes the gain fragile.
    fade = 1 - 1 / steps

    gain = weights.greedy(
        integral_critic(scaled, tracked, Q * np.outer(levels, levels), R * np.outer(sizes.inputs, sizes.inputs), fade),
        n + q,
    )

    process, sensor = scaled.B @ scaled.B.T + 1e-10 * np.eye(n), noise_ratio**2 * np.eye(len(scaled.C))
    P = scipy.linalg.solve_discrete_are(fade * scaled.A.T, fade * scaled.C.T, process, sensor)
    correction = np.linalg.solve(scaled.C @ P @ scaled.C.T + sensor, scaled.C @ P).T
    gain = sizes.inputs[:, None] * gain
    return Lqg(
        wiring, sizes.state[:, None] * correction / sizes.outputs, gain[:, :n] / sizes.state, gain[:, n:] / levels
    )


def design_mrac(wiring: Wiring, model: System, sizes: Sizes, bandwidth: float, rate: float) -> Mrac:
    dt, tracked = float(wiring.dt), wiring.tracked
    if model.B.shape[1] != 1 or len(tracked) != 1:
        raise AssumptionError("learning.law: mrac needs one input and one tracked output. Compare with lqg instead.")
    scaled = model.scaled(sizes.state, sizes.inputs, sizes.outputs).sampled(dt).outputs(tracked).without_feedthrough()
    zeros, first = scaled.zeros(), (scaled.C @ scaled.B).item()
    n = len(scaled.A)
    if len(zeros) < n - 1 or np.any(np.abs(zeros) >= 1 - 1e-9):
        cause = "a delay of several samples" if len(zeros) < n - 1 else f"a zero of size {np.abs(zeros).max():.4g}"
        raise AssumptionError(
            f"learning.law: mrac cancels the zeros of the sampled desired model, and this one has {cause}, "
            "where all must lie inside the unit circle. Compare with lqg instead."
        )
    order = min(n, 2)
    polynomial = np.poly([np.exp(-order * bandwidth * dt)] * order)
    on_outputs = (np.pad(polynomial, (0, n - order)) - np.poly(scaled.A).real)[:0:-1]
    theta = np.concatenate([on_outputs, np.atleast_1d(np.poly(zeros)).real[::-1]])
    scales = np.asarray(sizes.inputs[0] / first), np.asarray(sizes.outputs[tracked[0]])
    return Mrac(wiring, theta, polynomial[::-1].copy(), *scales, np.asarray(rate))
