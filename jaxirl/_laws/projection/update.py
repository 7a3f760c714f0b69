"""The paper's projection law (arXiv 2308.09872, Theorem 2)."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, PyTree

from jaxirl._base.numerics import upper
from jaxirl._base.types import Array
from jaxirl._laws.three_loops.update import Law, Transition, Weights, product_difference

# Up to so many entries of Z, forming the regressor takes fewer operations than working with its factors.
_FEW_ENTRIES = 8


class Regressor(NamedTuple):
    """z = φ(Z) − φ(Z′). Its entries are (d_i·s_j + s_i·d_j)/2, with d = Z − Z′ and s = Z + Z′."""

    Z: Float[Array, " z"]
    next_Z: Float[Array, " z"]

    @classmethod
    def of(cls, transition: Transition, actor: Float[Array, "m f"]) -> "Regressor":
        F = transition.next_features
        return cls(jnp.concatenate([transition.features, transition.action]), jnp.concatenate([F, actor @ F]))

    @property
    def is_small(self) -> bool:
        """In single precision the difference of two products would lose too many digits."""
        return len(self.Z) <= _FEW_ENTRIES and self.Z.dtype == jnp.float64

    @property
    def factors(self) -> tuple[Array, Array]:
        return self.Z - self.next_Z, self.Z + self.next_Z

    def squared_size(self) -> Array:
        """zᵀz = (‖d‖²‖s‖² + (d·s)² + 2Σ d_i²·s_i²)/4."""
        if self.is_small:
            return jnp.sum(product_difference(*self) ** 2)
        d, s = self.factors
        both = d * s
        return ((d @ d) * (s @ s) + jnp.sum(both) ** 2 + 2 * (both @ both)) / 4

    def times(self, theta: Float[Array, "z z"]) -> Array:
        """Θ·z. Summed in this order, each entry of Θ costs two fused operations."""
        if self.is_small:
            return jnp.sum(theta * product_difference(*self))
        d, s = self.factors
        return jnp.sum(jnp.stack([d, s], axis=1) * (theta @ jnp.stack([s, d], axis=1))) / 2

    def taken_from(self, theta: Float[Array, "z z"], gain: Array) -> Float[Array, "z z"]:
        """Θ − gain·z."""
        if self.is_small:
            return upper(theta - gain * product_difference(*self))
        d, s = self.factors
        return upper(theta - (gain / 2 * d)[:, None] * s - (gain / 2 * s)[:, None] * d)


def project_critic(theta: Float[Array, "z z"], z: Regressor, cost: Array, sigma: Array, alpha: Array) -> Array:
    """Θ − σ·z(Θ·z − Φ) / (α + zᵀz)."""
    theta = upper(theta)
    return z.taken_from(theta, sigma * (z.times(theta) - cost) / (alpha + z.squared_size()))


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

    def update(self, weights: Weights, memory: PyTree, transition: Transition) -> tuple[Weights, PyTree]:
        F = transition.next_features
        sigma_critic, sigma_actor = (
            jnp.where(transition.sample > 0, x, 0) for x in (self.sigma_critic, self.sigma_actor)
        )
        z = Regressor.of(transition, weights.actor)
        theta = project_critic(weights.theta, z, transition.cost, sigma_critic, self.alpha_critic)
        target = Weights(theta, weights.actor).greedy_action(F)
        return Weights(theta, project_actor(weights.actor, F, target, sigma_actor, self.alpha_actor)), memory
