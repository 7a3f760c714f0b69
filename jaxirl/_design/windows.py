"""The best controller that sees a window of past errors. Systems here are sampled and scaled, and μ = πF."""

import numpy as np
import scipy.linalg

from jaxirl._design.features import Features
from jaxirl._design.riccati import greedy, riccati_critic
from jaxirl._plants.system import System

# The load and sensor noise that a window's predictor may allow for, beside actions of size one. More makes it
# more robust and less exact, so the first that costs little on the desired model is taken.
_ALLOWANCES = ((1.0, 1e-2), (1.0, 1e-3), (0.1, 1e-5), (0.0, 1e-7))
_EXACT = (0.0, 1e-10)
# An allowance may raise the cost of a step by this factor.
_AFFORDABLE = 1.2
# Of the search for a window's gain: its steps, the halvings of each, and the margin of its first discount.
_MOST_STEPS = 60
_HALVINGS = 12
_FIRST_MARGIN = 0.02
_SETTLED = 0.01


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def window_dynamics(system: System, layout: Features) -> tuple[np.ndarray, np.ndarray]:
    """(A, B) of [Δx; F], for a loop whose action adds to the system's input and whose output lowers the error."""
    n = len(system.A)
    f = layout.size
    m = layout.actions
    basis = np.eye(n + f + m)
    features = basis[n : n + f]
    action = basis[n + f :]
    moved = system.A @ basis[:n] + system.B @ action
    response = -system.C @ moved + (layout.response(features) if layout.kind == "errors" else 0)
    whole = np.vstack([moved, layout.advance(features, action, response)])
    return whole[:, : n + f], whole[:, n + f :]


def _predictor(system: System, layout: Features, load: float, sensor: float) -> tuple[np.ndarray, np.ndarray]:
    """(A, B) of the best linear prediction of the next F, under white actions, loads and sensor noise."""
    n, m = system.B.shape
    c = layout.channels
    f = layout.size
    samples = layout.filling + 3
    # Each column follows one independent source of unit variance through the loop.
    sources = iter(np.eye(n + c + samples * (2 * m + c)))

    def draw(count: int) -> np.ndarray:
        return np.array([next(sources) for _ in range(count)])

    change = draw(n)
    level = draw(c)
    features = np.zeros((f, change.shape[1]))
    noise = 0 * level
    for _ in range(samples):
        action = draw(m)
        last_noise = noise
        noise = sensor * draw(c)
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


def exact_critic(system: System, layout: Features, Q: np.ndarray, R: np.ndarray, discount: float) -> np.ndarray:
    """The critic of a window of increments when nothing is noisy: what the least-squares law should learn."""
    return riccati_critic(*_predictor(system, layout, *_EXACT), Q, R, discount)


def _cost_to_go(
    A: np.ndarray, B: np.ndarray, actor: np.ndarray, Q: np.ndarray, R: np.ndarray, discount: float
) -> np.ndarray | None:
    """P of the loop [Δx; F] under an actor that sees F alone, or None if the loop is unstable."""
    sees = np.eye(len(A))[-len(Q) :]
    closed = discount * (A + B @ actor @ sees)
    if spectral_radius(closed) >= 1:
        return None
    return scipy.linalg.solve_discrete_lyapunov(closed.T, sees.T @ (Q + actor.T @ R @ actor) @ sees, "bilinear")


def _step_cost(
    system: System, layout: Features, actor: np.ndarray, Q: np.ndarray, R: np.ndarray, discount: float
) -> float:
    P = _cost_to_go(*window_dynamics(system, layout), actor, Q, R, discount)
    n = len(system.A)
    return np.inf if P is None else float(np.diag(P)[n : n + layout.levels].sum())


def window_weights(
    system: System, layout: Features, Q: np.ndarray, R: np.ndarray, discount: float
) -> tuple[np.ndarray | None, np.ndarray]:
    """(critic, actor) of a window loop. There is no critic where no quadratic one is exact."""
    if layout.kind == "increments":
        ideal = exact_critic(system, layout, Q, R, discount)
        least = _step_cost(system, layout, greedy(ideal, layout.size), Q, R, discount)
        for allowance in _ALLOWANCES:
            critic = riccati_critic(*_predictor(system, layout, *allowance), Q, R, discount)
            if _step_cost(system, layout, greedy(critic, layout.size), Q, R, discount) < _AFFORDABLE * least:
                return critic, greedy(critic, layout.size)
        return ideal, greedy(ideal, layout.size)
    # A window of errors alone is not a Markov state, so no Riccati equation gives its best gain.
    return None, _best_window_gain(system, layout, Q, R, discount)


def _best_window_gain(system: System, layout: Features, Q: np.ndarray, R: np.ndarray, discount: float) -> np.ndarray:
    """Minimise the loop's own cost by Anderson–Moore steps, under a discount that eases as the gain stabilises."""
    A, B = window_dynamics(system, layout)
    n = len(system.A)
    f = layout.size
    sees = np.eye(n + f)[n:]
    # The cost is averaged over a standing error and a kick at the input.
    standing = np.zeros((n + f, layout.channels))
    standing[n : n + layout.history_end] = np.tile(np.eye(layout.channels), (layout.window, 1))
    kick = np.vstack([system.B, np.zeros((f, layout.actions))])
    starts = standing @ standing.T + kick @ kick.T

    actor = np.zeros((layout.actions, f))
    now = 0.0
    for _ in range(_MOST_STEPS):
        if now < discount:  # From then on the last step has shown the loop to be stable, and found its P.
            radius = spectral_radius(A + B @ actor @ sees)
            now = discount if radius * discount < 1 and actor.any() else min(discount, (1 - _FIRST_MARGIN) / radius)
            P = _cost_to_go(A, B, actor, Q, R, now)
        assert P is not None
        visits = scipy.linalg.solve_discrete_lyapunov(now * (A + B @ actor @ sees), starts, "bilinear")
        regression = visits @ sees.T @ np.linalg.pinv(sees @ visits @ sees.T, 1e-13, hermitian=True)
        target = -np.linalg.solve(R + now**2 * B.T @ P @ B, now**2 * B.T @ P @ A @ regression)
        cost = np.trace(P @ starts)
        gain = 0.0
        for length in 0.5 ** np.arange(_HALVINGS):
            tried = _cost_to_go(A, B, actor + length * (target - actor), Q, R, now)
            if tried is not None and np.trace(tried @ starts) < cost:
                actor = actor + length * (target - actor)
                gain = 1 - np.trace(tried @ starts) / cost
                P = tried
                break
        if gain == 0 or (now == discount and gain < 1e-7):
            break
    return actor


def settling_strides(system: System, layout: Features, actor: np.ndarray, stride: int, strides: int) -> float:
    """When a window loop's error last exceeds 1% of a unit step; infinite if it does in the last quarter."""
    A, B = window_dynamics(system, layout)
    n = len(system.A)
    state = np.zeros(len(A))
    errors = np.empty((strides, layout.levels))
    state[n : n + layout.levels] = 1
    with np.errstate(all="ignore"):
        closed = np.linalg.matrix_power(A + B @ np.pad(actor, ((0, 0), (n, 0))), stride)
        for k in range(len(errors)):
            errors[k] = state[n : n + layout.levels]
            state = closed @ state
        outside = np.flatnonzero(~(np.linalg.norm(errors, axis=1) < _SETTLED))
    return np.inf if outside[-1] > 0.75 * len(errors) else float(outside[-1] + 1)
