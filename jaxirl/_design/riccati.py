"""Optimal critics of sampled linear systems. A critic S gives the cost to go ½[x; μ]ᵀS[x; μ], and μ = πx."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Float

from jaxirl._base.linalg import solve
from jaxirl._base.numerics import choose
from jaxirl._base.types import Array
from jaxirl._plants.system import System

# Growth over the horizon that marks a mode which no action reaches.
_RUNAWAY = 1e8
# A horizon of 2³⁰ samples is as good as endless.
ENDLESS_DOUBLINGS = 30


def greedy(critic: np.ndarray, features: int) -> np.ndarray:
    return -np.linalg.solve(critic[features:, features:], critic[features:, :features])


def critic_of(actor: np.ndarray) -> np.ndarray:
    """A positive definite critic whose greedy policy is `actor`: ‖F‖² + ‖μ − πF‖²."""
    m, f = actor.shape
    return np.block([[actor.T @ actor + np.eye(f), -actor.T], [-actor, np.eye(m)]])


def riccati_critic(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, discount: float = 1.0) -> np.ndarray:
    """The optimal S for the cost Q, R a sample. A `discount` under 1 discounts modes that no action reaches."""
    dynamics = discount * np.hstack([A, B])
    size = np.linalg.norm(R)
    try:
        P = size * scipy.linalg.solve_discrete_are(discount * A, discount * B, Q / size, R / size)
    except (scipy.linalg.LinAlgError, ValueError):
        # SciPy gives up on modes at the unit circle that Q or B barely touch. Value iteration does not.
        with jax.enable_x64(True):
            return np.asarray(
                jax.jit(solve_bellman, static_argnums=2)(dynamics, scipy.linalg.block_diag(Q, R), ENDLESS_DOUBLINGS)[0]
            )
    S = scipy.linalg.block_diag(Q, R) + dynamics.T @ P @ dynamics
    return (S + S.T) / 2


def integral_critic(system: System, tracked: list[int], Q: np.ndarray, R: np.ndarray, discount: float) -> np.ndarray:
    """The optimal S of a sampled system on [the state's last change; the tracked error; the change of input]."""
    n = len(system.A)
    q = len(tracked)
    C = system.C[tracked]
    D = system.D[tracked]
    A = np.block([[system.A, np.zeros((n, q))], [-C @ system.A, np.eye(q)]])
    return riccati_critic(
        A, np.vstack([system.B, -C @ system.B - D]), scipy.linalg.block_diag(np.zeros((n, n)), Q), R, discount
    )


def solve_bellman(
    dynamics: Float[Array, "f z"], cost_matrix: Float[Array, "z z"], doublings: int
) -> tuple[Array, Array]:
    """The critic after 2^doublings Bellman backups through next F = dynamics·[F; μ], and its greedy actor.

    Each pass doubles the horizon (the structure-preserving doubling algorithm). Unlike policy iteration it needs
    no stabilising start.
    """
    f = len(dynamics)
    A = dynamics[:, :f]
    B = dynamics[:, f:]
    Q = cost_matrix[:f, :f]
    R = cost_matrix[f:, f:]

    def doubled(A: Array, G: Array, P: Array) -> tuple[Array, Array, Array]:
        solved = solve(jnp.eye(f, dtype=A.dtype) + G @ P, jnp.concatenate([A, G], axis=1))
        moved = A @ solved
        G = G + moved[:, f:] @ A.T
        P = P + A.T @ P @ solved[:, :f]
        return moved[:, :f], (G + G.T) / 2, (P + P.T) / 2

    def attempt(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        longer = doubled(*state)
        return choose(jnp.all(jnp.abs(longer[0]) < _RUNAWAY), longer, state), None

    (_, _, P), _ = lax.scan(attempt, (A, B @ solve(R, B.T), Q), length=doublings)
    S = cost_matrix + dynamics.T @ P @ dynamics
    return S, -solve(S[f:, f:], S[f:, :f])
