"""Coordinates for a loop's weights and costs, in which a unit move of any changes the action about as much."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.types import Array
from jaxirl._design import riccati
from jaxirl._laws.three_loops.learner import Learner


class Basis(NamedTuple):
    """One loop's coordinates. Its critic is FᵀPF + (μ − KF)ᵀM(μ − KF), which is positive definite while P and M are.

    Attributes:
        features: whitens the features of a typical run.
        action: the size of each action in that run.
    """

    features: Float[Array, "f f"]
    action: Float[Array, " m"]
    P: Float[Array, "f f"]
    M: Float[Array, "m m"]
    K: Float[Array, "m f"]

    @classmethod
    def of(cls, learner: Learner, data: Float[np.ndarray, "samples z"]) -> "Basis":
        f = learner.layout.size
        scale = 1 if learner.scale is None else learner.scale
        sizes = np.sqrt(np.mean(data**2, axis=0))
        sizes = np.where(sizes > 1e-12 * scale, sizes, scale)
        F = data[:, :f] / sizes[:f]
        variances, directions = np.linalg.eigh(F.T @ F / len(F))
        floor = 1e-3 if variances[-1] > 0.5 else 1.0  # Features that never moved are left as they are.
        whitening = (directions / np.sqrt(np.maximum(variances, floor))).T / sizes[:f]

        S = learner.critic.astype(float)
        K = riccati.greedy(S, f)
        diagonal = np.sqrt(np.where(np.diag(S)[:f] > 0, np.diag(S)[:f], 1))
        levels, axes = np.linalg.eigh((S[:f, :f] + S[:f, f:] @ K) / np.outer(diagonal, diagonal))
        P = axes * np.maximum(levels, 1e-10) @ axes.T * np.outer(diagonal, diagonal)
        parts = whitening, sizes[f:] / math.sqrt(f), P, S[f:, f:], K
        return cls(*(part.astype(learner.critic.dtype) for part in parts))

    def actor_change(self, move: Array) -> Float[Array, "m f"]:
        return self.action[:, None] * move @ self.features

    def critic(self, move: Array, actor_move: Array) -> Float[Array, "z z"]:
        """The greedy policy moves with the actor, or the law would pull the actor back."""
        f = len(self.P)
        P = congruent(self.P, move[:f, :f])
        M = congruent(self.M, move[f:, f:])
        K = self.K + self.actor_change(move[f:, :f] / 4 + actor_move)
        return jnp.block([[P + K.T @ M @ K, -K.T @ M], [-M @ K, M]])


def congruent(start: Array, move: Array) -> Array:
    """M·start·Mᵀ for a triangular M with a positive diagonal, which keeps definiteness."""
    size = jnp.sqrt(jnp.diag(start))
    relative = size[:, None] / jnp.where(size > 0, size, 1)
    factor = jnp.diag(jnp.exp(jnp.diag(move) / 2)) + jnp.tril(move, -1) * relative / (2 * len(move))
    return factor @ start @ factor.T
