"""Fit a correction to the desired model while the loop runs, and keep an optimal policy for the corrected model.

An extended Kalman filter estimates the state, a load on each input, and the weights θ of the correction. One
Bellman backup a sample keeps the critic up with it. All signals are scaled.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.numerics import solve_any
from jaxirl._base.types import Array

# Standard deviations in a sample: of the first state, of the drift of the load, and of what no model explains of an
# output. The last grows with the error, so that a large transient never makes the fit overconfident.
_FIRST = 1e-2
_DRIFT = 1e-3
_UNEXPLAINED = 1e-2
# Prediction errors of three deviations mean a changed plant. Doubt then grows by this in a sample, up to a limit.
_SURPRISING = 9.0
REOPENING = 0.02
_MOST_DOUBT = 10.0
# Surprise is averaged at this rate in a sample, and no one sample counts for more than ten deviations.
_SURPRISE_RATE = 0.2
_MOST_SURPRISE = 100


class Belief(eqx.Module):
    """What the filter knows of the correction θ.

    Attributes:
        covariance: of [state; load; θ].
        value: P of the cost to go, on [the state's last change; the tracked error].
        surprise: the recent mean square of the prediction errors, over what was expected of them.
    """

    theta: Float[Array, " k"]
    covariance: Float[Array, "d d"]
    value: Float[Array, "f f"]
    surprise: Float[Array, ""]


class Identifier(eqx.Module):
    """The filter, and the costs of the policy that follows it.

    Attributes:
        dynamics: the desired model's sampled [A B].
        directions: the ways in which that may be wrong, each as large as is to be expected.
        sensor: the variance of each measurement.
        Q, R: the cost of the tracked error and of the change of input.
        value: the desired model's P.
        fade: a discount that only matters to modes slower than the run.
        process: the covariance that upsets, declared or not, add to the state in a sample.
        reopening: how much persistent surprise adds to the doubt in a sample.
    """

    dynamics: Float[Array, "n z"]
    directions: Float[Array, "n z k"]
    C: Float[Array, "p n"]
    tracked_C: Float[Array, "q n"]
    sensor: Float[Array, " p"]
    Q: Float[Array, "q q"]
    R: Float[Array, "m m"]
    value: Float[Array, "f f"]
    fade: Float[Array, ""]
    process: Float[Array, "n n"]
    reopening: Float[Array, ""]

    def fixed_at(self, theta: Float[Array, " k"]) -> "Identifier":
        """The filter of one corrected model, which estimates only the state and the load."""
        dynamics = self.dynamics + self.directions @ theta
        return dataclasses.replace(
            self, dynamics=dynamics, directions=self.directions[..., :0], reopening=0 * self.reopening
        )

    def without_doubt(self, belief: Belief) -> Belief:
        """A belief for such a filter."""
        z = self.dynamics.shape[1]
        return Belief(belief.theta[:0], belief.covariance[:z, :z], belief.value[:0, :0], belief.surprise)

    def doubted(self, belief: Belief, again: Array) -> Belief:
        """If `again`, with the first doubt of the model added once more, and that of a load as large as the task."""
        variances = jnp.diag(belief.covariance)
        doubtful = again & (np.arange(len(variances)) >= len(self.dynamics))
        more = jnp.where(doubtful, jnp.maximum(1 - variances / _MOST_DOUBT, 0), 0)
        return dataclasses.replace(belief, covariance=belief.covariance + jnp.diag(more))

    def init(self) -> Belief:
        _, z, k = self.directions.shape
        dtype = self.dynamics.dtype
        variances = np.r_[np.full(z, _FIRST**2), np.ones(k)].astype(dtype)
        return Belief(jnp.zeros(k, dtype), jnp.diag(variances), self.value, jnp.ones((), dtype))

    def model(self, belief: Belief) -> Float[Array, "n z"]:
        return self.dynamics + self.directions @ belief.theta

    def correct(self, belief: Belief, estimate: Float[Array, " z"], y: Array, size: Array) -> tuple[Belief, Array]:
        """Take in one measurement after another. `estimate` is [state; load], and `size` the signals' mean square."""
        n, z = self.dynamics.shape
        P = belief.covariance
        mean = jnp.concatenate([estimate, belief.theta])
        surprise = 0
        for row, measured, variance in zip(self.C, y, self.sensor, strict=True):
            along = row @ P[:n]
            miss = measured - row @ mean[:n]
            expected = jnp.abs(row @ along[:n]) + variance + _UNEXPLAINED**2 * (1 + size)
            mean = mean + along * (miss / expected)
            P = P - jnp.outer(along, along) * (1 / expected)
            surprise += miss**2 / expected / len(y)
        surprise = belief.surprise + _SURPRISE_RATE * (jnp.minimum(surprise, _MOST_SURPRISE) - belief.surprise)
        return Belief(mean[z:], P, belief.value, surprise), mean[:z]

    def predict(self, belief: Belief, estimate: Array, u: Array) -> tuple[Belief, Array, Array]:
        """The belief and the estimate one sample on, and the squares of the correction's effect and of its doubt."""
        n, z = self.dynamics.shape
        P = belief.covariance
        model = self.model(belief)
        driving = jnp.concatenate([estimate[:n], u + estimate[n:]])
        effects = jnp.sum(self.directions * driving[:, None], axis=1)
        slopes = jnp.concatenate([model, effects], axis=1)
        moved = slopes @ P
        # Persistent surprise means that the plant has changed, so what was known of it is doubted again.
        excess = self.reopening * jnp.clip(belief.surprise / _SURPRISING - 1, 0, 1)
        top = moved @ slopes.T
        top = (top + top.T) / 2 + self.process + excess * np.eye(n, dtype=P.dtype)
        wander = np.r_[np.full(z - n, _DRIFT**2), np.zeros(len(P) - z)].astype(P.dtype)
        rest = P[n:, n:] + np.diag(wander) + excess * jnp.diag(jnp.maximum(1 - jnp.diag(P)[n:] / _MOST_DOUBT, 0))
        P = jnp.concatenate(
            [jnp.concatenate([top, moved[:, n:]], axis=1), jnp.concatenate([moved[:, n:].T, rest], axis=1)]
        )
        evidence = jnp.stack(
            [jnp.sum((effects @ belief.theta) ** 2), jnp.sum(effects * (effects @ belief.covariance[z:, z:]))]
        )
        return dataclasses.replace(belief, covariance=P), jnp.concatenate([model @ driving, estimate[n:]]), evidence

    def improve(self, belief: Belief) -> tuple[Belief, Float[Array, "m f"], Float[Array, "f f"]]:
        """One Bellman backup on the fit, the greedy gain from [change of state; error] to Δu, and the loop under it."""
        n = len(self.dynamics)
        q = len(self.Q)
        model = self.model(belief)
        rows = jnp.concatenate([model, -self.tracked_C @ model])
        error = np.eye(n + q, q, -n, model.dtype)
        A = self.fade * jnp.concatenate([rows[:, :n], error], axis=1)
        B = self.fade * rows[:, n:]
        weighed = B.T @ belief.value
        gain = -solve_any(self.R + weighed @ B, weighed @ A)
        closed = A + B @ gain
        value = closed.T @ (belief.value @ closed) + gain.T @ (self.R @ gain) + error @ self.Q @ error.T
        return dataclasses.replace(belief, value=(value + value.T) / 2), gain, closed
