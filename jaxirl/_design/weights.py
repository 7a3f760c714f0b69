"""Initial weights from the desired model. Systems here are sampled and scaled, and μ = πF."""

import jax
import numpy as np
import scipy.linalg

from jaxirl._design.system import System
from jaxirl._learning.features import Features
from jaxirl._learning.least_squares import solve_bellman

# The load and sensor noise that a window's predictor may allow for, beside actions of size one. More makes it
# more robust and less exact, so the first that costs little on the desired model is taken.
_ALLOWANCES = ((1.0, 1e-2), (1.0, 1e-3), (0.1, 1e-5), (0.0, 1e-7))
_EXACT = (0.0, 1e-10)


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def greedy(critic: np.ndarray, features: int) -> np.ndarray:
    return -np.linalg.solve(critic[features:, features:], critic[features:, :features])


def critic_of(actor: np.ndarray) -> np.ndarray:
    """A positive definite critic whose greedy policy is `actor`: ‖F‖² + ‖μ − πF‖²."""
    m, f = actor.shape
    return np.block([[actor.T @ actor + np.eye(f), -actor.T], [-actor, np.eye(m)]])


def riccati_critic(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, fade: float = 1.0) -> np.ndarray:
    """The optimal S for the cost Q, R a sample. A `fade` under 1 discounts modes that no action reaches."""
    dynamics, size = fade * np.hstack([A, B]), np.linalg.norm(R)
    try:
        P = size * scipy.linalg.solve_discrete_are(fade * A, fade * B, Q / size, R / size)
    except (scipy.linalg.LinAlgError, ValueError):
        # SciPy gives up on modes at the unit circle that Q or B barely touch. Value iteration does not.
        with jax.enable_x64(True):
            solved = jax.jit(solve_bellman, static_argnums=2)(dynamics, scipy.linalg.block_diag(Q, R), 30)
            return np.asarray(solved.critic)
    S = scipy.linalg.block_diag(Q, R) + dynamics.T @ P @ dynamics
    return (S + S.T) / 2


def window_dynamics(system: System, layout: Features) -> tuple[np.ndarray, np.ndarray]:
    """(A, B) of [Δx; F], for a loop whose action adds to the system's input and whose output lowers the error."""
    n, f, m = len(system.A), layout.size, layout.actions
    basis = np.eye(n + f + m)
    features, action = basis[n : n + f], basis[n + f :]
    moved = system.A @ basis[:n] + system.B @ action
    response = -system.C @ moved + (layout.response(features) if layout.kind == "errors" else 0)
    whole = np.vstack([moved, layout.advance(features, action, response)])
    return whole[:, : n + f], whole[:, n + f :]


def _predictor(system: System, layout: Features, load: float, sensor: float) -> tuple[np.ndarray, np.ndarray]:
    """(A, B) of the best linear prediction of the next F, under white actions, loads and sensor noise."""
    (n, m), c, f = system.B.shape, layout.channels, layout.size
    samples = layout.filling + 3
    # Each column follows one independent source of unit variance through the loop.
    sources = iter(np.eye(n + c + samples * (2 * m + c)))

    def draw(count: int) -> np.ndarray:
        return np.array([next(sources) for _ in range(count)])

    change, level = draw(n), draw(c)
    features, noise = np.zeros((f, change.shape[1])), 0 * level
    for _ in range(samples):
        action, last_noise, noise = draw(m), noise, sensor * draw(c)
        change = system.A @ change + system.B @ (action + load * draw(m))
        level = level - system.C @ change
        response = level + noise if layout.kind == "errors" else -system.C @ change + noise - last_noise
        regressors = np.vstack([features[layout.levels :], action])
        features = layout.advance(features, action, response)
    sizes = np.linalg.norm(regressors, axis=1)
    fit = np.linalg.lstsq(regressors.T / sizes, response.T, rcond=1e-13)[0].T / sizes
    shift, inject = layout.matrices()
    dynamics = shift + inject @ np.pad(fit, ((0, 0), (layout.levels, 0)))
    return dynamics[:, :f], dynamics[:, f:]


def exact_critic(system: System, layout: Features, Q: np.ndarray, R: np.ndarray, fade: float) -> np.ndarray:
    """The critic of a window of increments when nothing is noisy: what the least-squares law should learn."""
    return riccati_critic(*_predictor(system, layout, *_EXACT), Q, R, fade)


def _cost_to_go(
    A: np.ndarray, B: np.ndarray, actor: np.ndarray, Q: np.ndarray, R: np.ndarray, fade: float
) -> np.ndarray | None:
    """P of the loop [Δx; F] under an actor that sees F alone, or None if the loop is unstable."""
    sees = np.eye(len(A))[-len(Q) :]
    closed = fade * (A + B @ actor @ sees)
    if spectral_radius(closed) >= 1:
        return None
    return scipy.linalg.solve_discrete_lyapunov(closed.T, sees.T @ (Q + actor.T @ R @ actor) @ sees, "bilinear")


def _step_cost(system: System, layout: Features, actor: np.ndarray, Q: np.ndarray, R: np.ndarray, fade: float) -> float:
    P, n = _cost_to_go(*window_dynamics(system, layout), actor, Q, R, fade), len(system.A)
    return np.inf if P is None else float(np.diag(P)[n : n + layout.levels].sum())


def window_weights(
    system: System, layout: Features, Q: np.ndarray, R: np.ndarray, fade: float
) -> tuple[np.ndarray | None, np.ndarray]:
    """(critic, actor) of a window loop. There is no critic where no quadratic one is exact."""
    if layout.kind == "increments":
        ideal = exact_critic(system, layout, Q, R, fade)
        least = _step_cost(system, layout, greedy(ideal, layout.size), Q, R, fade)
        for allowance in _ALLOWANCES:
            critic = riccati_critic(*_predictor(system, layout, *allowance), Q, R, fade)
            if _step_cost(system, layout, greedy(critic, layout.size), Q, R, fade) < 1.2 * least:
                return critic, greedy(critic, layout.size)
        return ideal, greedy(ideal, layout.size)
    # A window of errors alone is not a Markov state, so no Riccati equation gives its best gain.
    return None, _best_window_gain(system, layout, Q, R, fade)


def _best_window_gain(system: System, layout: Features, Q: np.ndarray, R: np.ndarray, fade: float) -> np.ndarray:
    """Minimise the loop's own cost by Anderson–Moore steps, under a discount that eases as the gain stabilises."""
    A, B = window_dynamics(system, layout)
    n, f = len(system.A), layout.size
    sees = np.eye(n + f)[n:]
    # The cost is averaged over a standing error and a kick at the input.
    standing = np.zeros((n + f, layout.channels))
    standing[n : n + layout.history_end] = np.tile(np.eye(layout.channels), (layout.window, 1))
    kick = np.vstack([system.B, np.zeros((f, layout.actions))])
    starts = standing @ standing.T + kick @ kick.T

    actor = np.zeros((layout.actions, f))
    for _ in range(60):
        radius = spectral_radius(A + B @ actor @ sees)
        now = fade if radius * fade < 1 and actor.any() else min(fade, (1 - 0.02) / radius)
        P = _cost_to_go(A, B, actor, Q, R, now)
        assert P is not None
        visits = scipy.linalg.solve_discrete_lyapunov(now * (A + B @ actor @ sees), starts, "bilinear")
        regression = visits @ sees.T @ np.linalg.pinv(sees @ visits @ sees.T, 1e-13, hermitian=True)
        target = -np.linalg.solve(R + now**2 * B.T @ P @ B, now**2 * B.T @ P @ A @ regression)
        cost, gain = np.trace(P @ starts), 0.0
        for length in 0.5 ** np.arange(12):
            tried = _cost_to_go(A, B, actor + length * (target - actor), Q, R, now)
            if tried is not None and np.trace(tried @ starts) < cost:
                actor, gain = actor + length * (target - actor), 1 - np.trace(tried @ starts) / cost
                break
        if gain == 0 or (now == fade and gain < 1e-7):
            break
    return actor


def settling_strides(system: System, layout: Features, actor: np.ndarray, stride: int, strides: int) -> float:
    """When a window loop's error last exceeds 1% of a unit step; infinite if it does in the last quarter."""
    A, B = window_dynamics(system, layout)
    n = len(system.A)
    state, errors = np.zeros(len(A)), np.empty((strides, layout.levels))
    state[n : n + layout.levels] = 1
    with np.errstate(all="ignore"):
        closed = np.linalg.matrix_power(A + B @ np.pad(actor, ((0, 0), (n, 0))), stride)
        for k in range(len(errors)):
            errors[k], state = state[n : n + layout.levels], closed @ state
        outside = np.flatnonzero(~(np.linalg.norm(errors, axis=1) < 0.01))
    return np.inf if outside[-1] > 0.75 * len(errors) else float(outside[-1] + 1)
