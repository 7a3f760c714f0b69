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

# The constants of this filter were tuned on scaled signals, and have no derivation.
_FIRST_DEVIATION = 1e-2  # Of the first state and load.
_LOAD_DRIFT = 1e-3  # The standard deviation of the load's random walk in a sample.
_UNMODELLED = 1e-2  # Of an output. It grows with the signals, so a large transient never makes the fit overconfident.
_CHANGED_PLANT = 9.0  # A normalised innovation squared (NIS) over three standard deviations means a changed plant.
REOPENING = 0.02  # The most variance that is then added in a sample.
_MOST_VARIANCE = 10.0  # Inflation stops here.
_NIS_RATE = 0.2  # The weight of the latest sample in the mean NIS.
_MOST_NIS = 100  # No one sample counts for more than ten standard deviations.


class Belief(eqx.Module):
    """What the filter knows of the correction θ.

    Attributes:
        covariance: of [state; load; θ].
        value: P of the cost to go, on [the state's last change; the tracked error].
        surprise: the recent mean of the normalised innovation squared (NIS). Saved controllers have this name.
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
        reopening: how much variance a lasting high NIS adds in a sample.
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

    def without_correction(self, belief: Belief) -> Belief:
        """The part of a belief that a filter from `fixed_at` needs: the state and the load."""
        z = self.dynamics.shape[1]
        return Belief(belief.theta[:0], belief.covariance[:z, :z], belief.value[:0, :0], belief.surprise)

    def inflated(self, belief: Belief, again: Array) -> Belief:
        """Covariance inflation: if `again`, the prior variance of θ is added once more, and that of a unit load."""
        variances = jnp.diag(belief.covariance)
        is_inflated = again & (np.arange(len(variances)) >= len(self.dynamics))
        more = jnp.where(is_inflated, jnp.maximum(1 - variances / _MOST_VARIANCE, 0), 0)
        return dataclasses.replace(belief, covariance=belief.covariance + jnp.diag(more))

    def init(self) -> Belief:
        _, z, k = self.directions.shape
        dtype = self.dynamics.dtype
        variances = np.r_[np.full(z, _FIRST_DEVIATION**2), np.ones(k)].astype(dtype)
        return Belief(jnp.zeros(k, dtype), jnp.diag(variances), self.value, jnp.ones((), dtype))

    def model(self, belief: Belief) -> Float[Array, "n z"]:
        return self.dynamics + self.directions @ belief.theta

    def correct(self, belief: Belief, estimate: Float[Array, " z"], y: Array, size: Array) -> tuple[Belief, Array]:
        """The measurement update, one output after another.

        `estimate` is [state; load], and `size` is the mean square of the signals.
        """
        n, z = self.dynamics.shape
        P = belief.covariance
        mean = jnp.concatenate([estimate, belief.theta])
        nis = 0
        for row, measured, variance in zip(self.C, y, self.sensor, strict=True):
            cross_covariance = row @ P[:n]
            innovation = measured - row @ mean[:n]
            innovation_variance = jnp.abs(row @ cross_covariance[:n]) + variance + _UNMODELLED**2 * (1 + size)
            mean = mean + cross_covariance * (innovation / innovation_variance)
            P = P - jnp.outer(cross_covariance, cross_covariance) * (1 / innovation_variance)
            nis += innovation**2 / innovation_variance / len(y)
        mean_nis = belief.surprise + _NIS_RATE * (jnp.minimum(nis, _MOST_NIS) - belief.surprise)
        return Belief(mean[z:], P, belief.value, mean_nis), mean[:z]

    def predict(self, belief: Belief, estimate: Array, u: Array) -> tuple[Belief, Array, Array]:
        """The time update. Also gives the squared effect of the correction on the state, and its variance."""
        n, z = self.dynamics.shape
        P = belief.covariance
        model = self.model(belief)
        driving = jnp.concatenate([estimate[:n], u + estimate[n:]])
        effects = jnp.sum(self.directions * driving[:, None], axis=1)
        jacobian = jnp.concatenate([model, effects], axis=1)
        moved = jacobian @ P
        # A lasting high NIS means that the plant has changed, so the covariance is inflated.
        excess = self.reopening * jnp.clip(belief.surprise / _CHANGED_PLANT - 1, 0, 1)
        top = moved @ jacobian.T
        top = (top + top.T) / 2 + self.process + excess * np.eye(n, dtype=P.dtype)
        load_noise = np.r_[np.full(z - n, _LOAD_DRIFT**2), np.zeros(len(P) - z)].astype(P.dtype)
        rest = P[n:, n:] + np.diag(load_noise) + excess * jnp.diag(jnp.maximum(1 - jnp.diag(P)[n:] / _MOST_VARIANCE, 0))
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
