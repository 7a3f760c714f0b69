"""One critic and actor loop: its cost, law, start, scaling and probing."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxirl._base import random
from jaxirl._base.numerics import choose, solve_small
from jaxirl._base.random import Stream
from jaxirl._base.types import Array
from jaxirl._design.features import Features
from jaxirl._laws.three_loops.probing import Probing
from jaxirl._laws.three_loops.update import Law, Transition, Weights


class Learner(eqx.Module):
    """All fields are in the user's units. The law sees Z = [F; μ] divided by `scale`.

    Attributes:
        critic: the initial S.
        actor: the initial π.
        random_start: whether each run draws a positive definite critic and takes its greedy actor instead.
        weight_spread: each run multiplies each entry of the actor by a draw from 1 ± this.
    """

    layout: Features = eqx.field(static=True)
    law: Law
    Q: Float[Array, "f f"] | Float[Array, " f"]
    R: Float[Array, "m m"]
    critic: Float[Array, "z z"]
    actor: Float[Array, "m f"]
    scale: Float[Array, " z"] | None = None
    probing: Probing | None = None
    random_start: bool = eqx.field(static=True, default=False)
    weight_spread: Float[Array, ""] | None = None

    def init(self, key: Array) -> tuple[Weights, PyTree]:
        f = self.layout.size
        dtype = self.actor.dtype
        S = self.critic
        actor = self.actor
        if self.scale is not None:
            S = S * jnp.outer(self.scale, self.scale)
            actor = actor * self.scale[:f] / self.scale[f:, None]
        if self.random_start:
            root = random.normal(random.substream(key, Stream.CRITIC), 0, S.size).astype(dtype).reshape(S.shape)
            S = root @ root.T / len(S) + 0.1 * jnp.eye(len(S), dtype=dtype)
            actor = -jax.vmap(solve_small, (None, 1), 1)(S[f:, f:], S[f:, :f])
        if self.weight_spread is not None:
            draws = random.uniform(random.substream(key, Stream.ACTOR), 0, actor.size).astype(dtype)
            factors = 1 + self.weight_spread * draws.reshape(actor.shape)
            # Move the critic's greedy policy with the actor, or the law would only undo the draw.
            shear = jnp.eye(len(S), dtype=dtype) + jnp.pad(actor - actor * factors, ((f, 0), (0, len(actor))))
            S = shear.T @ S @ shear
            actor = actor * factors
        weights = Weights.from_critic(S, actor)
        return weights, self.law.init(weights, self.layout)

    def cost_matrix(self, dt: Array) -> Float[Array, "z z"]:
        """δ·diag(Q, R) in scaled units. A Q that is a vector is a diagonal, whose zeros unrolling can skip."""
        f = self.layout.size
        m = self.layout.actions
        Q = self.Q if self.Q.ndim == 2 else jnp.where(jnp.eye(f, dtype=bool), self.Q, 0)
        corner = jnp.zeros((f, m), Q.dtype)
        top = jnp.concatenate([Q, corner], axis=1)
        bottom = jnp.concatenate([corner.T, self.R], axis=1)
        matrix = dt * jnp.concatenate([top, bottom])
        return matrix if self.scale is None else matrix * jnp.outer(self.scale, self.scale)

    def learn(
        self, weights: Weights, memory: PyTree, features: Array, action: Array, after: Array, sample: Array, dt: Array
    ) -> tuple[Weights, PyTree]:
        """Give the law the transition from `features` under `action` to `after`. Sample 0 has none."""
        # Φ from a diagonal Q takes one pass over the features, where the matrix would take one for each.
        weighed = self.Q @ features if self.Q.ndim == 2 else self.Q * features
        cost = dt / 2 * (features @ weighed + action @ (self.R @ action))
        if self.scale is not None:
            f = self.layout.size
            inverse = 1 / self.scale
            features = features * inverse[:f]
            action = action * inverse[f:]
            after = after * inverse[:f]
        transition = Transition(features, action, after, self.cost_matrix(dt), sample, self.layout, cost)
        learnt = self.law.update(weights, memory, transition)
        return learnt if self.law.ignores_first_sample else choose(sample > 0, learnt, (weights, memory))

    def act(self, weights: Weights, features: Array, key: Array, sample: Array, dt: Array) -> Float[Array, " m"]:
        """μ = πF, plus probing."""
        if self.scale is None:
            action = weights.actor @ features
        else:
            f = self.layout.size
            action = self.scale[f:] * (weights.actor @ (features * (1 / self.scale)[:f]))
        if self.probing is None:
            return action
        return action + self.probing(random.substream(key, Stream.PROBING), sample, dt)

    def in_user_units(self, weights: Weights) -> tuple[Float[Array, "z z"], Float[Array, "m f"]]:
        """(S, π)."""
        if self.scale is None:
            return weights.critic, weights.actor
        f = self.layout.size
        return weights.critic / jnp.outer(self.scale, self.scale), weights.actor * self.scale[f:, None] / self.scale[:f]

    @property
    def is_random(self) -> bool:
        probes = self.probing is not None and np.any(self.probing.amplitude)
        return bool(probes or self.random_start or np.any(self.weight_spread))
