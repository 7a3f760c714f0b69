"""The paper's projection law (arXiv 2308.09872, Theorem 2)."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Float, PyTree

from jaxirl._base.types import Array
from jaxirl._laws.projection.packed import PackedWeights, Regressor
from jaxirl._laws.three_loops.update import Law, Transition, Weights


def project_critic(weights: PackedWeights, z: Regressor, cost: Array, sigma: Array, alpha: Array) -> PackedWeights:
    """Θ − σ·z(Θ·z − Φ) / (α + zᵀz)."""
    return z.subtracted(weights, sigma * (z.dot(weights) - cost) / (alpha + z.squared_size()))


def project_actor(actor: Array, features: Array, target: Array, sigma: Array, alpha: Array) -> Array:
    """π − σ·(πF − target)Fᵀ / (α + FᵀF)."""
    return actor - jnp.outer(sigma * (actor @ features - target) / (alpha + features @ features), features)


class Projection(Law):
    """One projection step a sample for the critic, then one for the actor towards its greedy action."""

    sigma_critic: Float[Array, ""]
    sigma_actor: Float[Array, ""]
    alpha_critic: Float[Array, ""]
    alpha_actor: Float[Array, ""]

    bounds: ClassVar = {
        "sigma_critic": (0.0, 2.0),
        "sigma_actor": (0.0, 2.0),
        "alpha_critic": (0.0, math.inf),
        "alpha_actor": (0.0, math.inf),
    }
    ignores_first_sample: ClassVar = True

    def _packed(self, weights: Weights) -> PyTree:
        return PackedWeights.of(weights)

    def update(self, weights: PyTree, memory: PyTree, transition: Transition) -> tuple[PyTree, PyTree]:
        if isinstance(weights, Weights):
            packed, memory = Projection.update(self, PackedWeights.of(weights), memory, transition)
            return packed.unpacked(), memory
        return self._step(weights, memory, transition, transition.sample > 0)

    def _step(
        self, weights: PackedWeights, memory: PyTree, transition: Transition, on: Array
    ) -> tuple[PackedWeights, PyTree]:
        F = transition.next_features
        z = Regressor((transition.features, transition.action), (F, weights.actor @ F))
        weights = project_critic(weights, z, transition.cost, jnp.where(on, self.sigma_critic, 0), self.alpha_critic)
        actor = project_actor(
            weights.actor, F, weights.greedy_action(F), jnp.where(on, self.sigma_actor, 0), self.alpha_actor
        )
        return dataclasses.replace(weights, actor=actor), memory
