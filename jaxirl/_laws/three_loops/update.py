"""The protocol that every update law fits, and the critic that they share."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxirl._base.numerics import solve_small
from jaxirl._base.types import Array
from jaxirl._design.features import Features


def product_difference(Z: Float[Array, " z"], next_Z: Float[Array, " z"]) -> Float[Array, "z z"]:
    """φ(Z) − φ(next Z), where φ holds the products Z_i·Z_j for i ≤ j as an upper triangular matrix."""
    return np.triu(np.ones((len(Z), len(Z)), Z.dtype)) * (jnp.outer(Z, Z) - jnp.outer(next_Z, next_Z))


class Weights(eqx.Module):
    """One loop's critic and actor.

    Attributes:
        theta: Θ, upper triangular, with value ½ZᵀSZ = Θ·φ(Z).
        actor: π, with μ = πF. That is the opposite sign to the K of u = −Kx.
    """

    theta: Float[Array, "z z"]
    actor: Float[Array, "m f"]

    @classmethod
    def from_critic(cls, critic: Float[Array, "z z"], actor: Float[Array, "m f"]) -> "Weights":
        """The weights with a given symmetric S."""
        return cls((jnp.triu(critic) + jnp.triu(critic.T, 1)) / 2, actor)

    @property
    def critic(self) -> Float[Array, "z z"]:
        """The symmetric S."""
        upper = jnp.triu(self.theta)
        return upper + upper.T

    def unpacked(self) -> "Weights":
        """The weights with Θ as a square matrix, which they always have."""
        return self

    def squared_size(self) -> Array:
        """‖S‖²."""
        return jnp.sum(self.critic**2)

    def greedy_action(self, features: Float[Array, " f"]) -> Float[Array, " m"]:
        """−S_μμ⁻¹ S_μF F, the action that the critic values best."""
        f = len(features)
        corner = jnp.triu(self.theta[f:, f:])
        return -solve_small(corner + corner.T, features @ self.theta[:f, f:])


class Transition(eqx.Module):
    """One sample's experience of one loop, in scaled units.

    Attributes:
        features: F at the last sample.
        action: μ at the last sample.
        next_features: F now.
        cost_matrix: δ·diag(Q, R).
        sample: the number k of the present sample.
        layout: how the features are arranged.
    """

    features: Float[Array, " f"]
    action: Float[Array, " m"]
    next_features: Float[Array, " f"]
    cost_matrix: Float[Array, "z z"]
    sample: Int[Array, ""]
    layout: Features = eqx.field(static=True)
    _cost: Float[Array, ""] | None = None

    @property
    def cost(self) -> Float[Array, ""]:
        """Φ = δ·½(FᵀQF + μᵀRμ)."""
        if self._cost is not None:
            return self._cost
        F = self.features
        mu = self.action
        f = len(self.features)
        return 0.5 * (F @ (self.cost_matrix[:f, :f] @ F) + mu @ (self.cost_matrix[f:, f:] @ mu))

    def regressor(self, actor: Float[Array, "m f"]) -> Float[Array, "z z"]:
        """z of the Bellman equation Θ·z = Φ, for the policy `actor`."""
        Z = jnp.concatenate([self.features, self.action])
        return product_difference(Z, jnp.concatenate([self.next_features, actor @ self.next_features]))


class Law(eqx.Module):
    """An update law. Subclass it, give it its numbers as fields, and write `update`.

    Attributes:
        bounds: the open interval of each field that `tune` frees by default.
        ignores_first_sample: sample 0 has no transition, so the loop discards that update. A law that sees to
            this itself can say so, and run a little faster.
    """

    bounds: ClassVar[dict[str, tuple[float, float]]] = {}
    ignores_first_sample: ClassVar[bool] = False

    def _starved(self, memory: PyTree) -> Array:
        return jnp.asarray(False)

    def init(self, weights: Weights, layout: Features) -> PyTree:
        """Whatever the law must remember between samples, as a pytree of arrays."""
        return None

    @abc.abstractmethod
    def update(self, weights: Weights, memory: PyTree, transition: Transition) -> tuple[Weights, PyTree]:
        """The weights and the memory after one transition."""


class Frozen(Law):
    """No learning: the baseline that shows what the start alone achieves."""

    def update(self, weights: Weights, memory: PyTree, transition: Transition) -> tuple[Weights, PyTree]:
        return weights, memory
