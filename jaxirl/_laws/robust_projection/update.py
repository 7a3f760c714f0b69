"""The projection law with the usual protections of robust adaptive control. A protection of size 0 is off."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxirl._base.numerics import solve_any, upper
from jaxirl._base.types import Array
from jaxirl._design.features import Features
from jaxirl._laws.projection.update import Projection, Regressor, project_actor, project_critic
from jaxirl._laws.three_loops.update import Transition, Weights


class Anchor(eqx.Module):
    """Where a loop's weights began.

    Attributes:
        room: how far each entry of the critic's action block can move before that block could become singular.
    """

    start: Weights
    room: Float[Array, "m m"]


class RobustProjection(Projection):
    """The projection step, kept near its start.

    Attributes:
        dead_zone: learning fades out as a sample's change of the features falls to this many times `noise`.
        leakage: the share of the way back to the start that the weights go in each sample.
        critic_bound: the share of `Anchor.room` that the critic may use.
        actor_bound: the share by which the action that the actor learns may differ from the start's.
        noise: the RMS change of the scaled features that the declared noise causes by itself.
    """

    dead_zone: Float[Array, ""]
    leakage: Float[Array, ""]
    critic_bound: Float[Array, ""]
    actor_bound: Float[Array, ""]
    noise: Float[Array, ""]

    def init(self, weights: Weights, layout: Features) -> Anchor:
        block = weights.critic[layout.size :, layout.size :]
        m = layout.actions
        sizes = jnp.sqrt(jnp.outer(jnp.diag(block), jnp.diag(block)))
        # This is at most the least eigenvalue of the block, scaled to a unit diagonal.
        least = 1 / jnp.trace(solve_any(block / sizes, jnp.eye(m, dtype=block.dtype)))
        return Anchor(weights, jnp.triu(sizes * least / m) * (1 - jnp.eye(m, dtype=block.dtype) / 2))

    def update(self, weights: Weights, memory: Anchor, transition: Transition) -> tuple[Weights, Anchor]:
        F = transition.next_features
        f = len(F)
        start = memory.start
        change = jnp.sum((F - transition.features) ** 2)
        quiet = (self.dead_zone * self.noise) ** 2
        share = jnp.where(transition.sample > 0, 1 - quiet / jnp.where(quiet == 0, 1, jnp.maximum(change, quiet)), 0)
        z = Regressor.of(transition, weights.actor)
        theta = project_critic(weights.theta, z, transition.cost, share * self.sigma_critic, self.alpha_critic)
        leaked = jax.tree.map(
            lambda now, first: now + self.leakage * (first - now), Weights(theta, weights.actor), start
        )
        corner = _within(leaked.theta[f:, f:], start.theta[f:, f:], self.critic_bound, memory.room)
        theta = upper(jax.lax.dynamic_update_slice(leaked.theta, corner, (f, f)))
        usual = start.actor @ F
        target = _within(Weights(theta, leaked.actor).greedy_action(F), usual, self.actor_bound, jnp.abs(usual))
        actor = project_actor(leaked.actor, F, target, share * self.sigma_actor, self.alpha_actor)
        return Weights(theta, actor), memory


def _within(value: Array, centre: Array, bound: Array, size: Array) -> Array:
    low = centre - bound * size
    high = centre + bound * size
    return jnp.where((bound > 0) & (value < low), low, jnp.where((bound > 0) & (value > high), high, value))
