"""A critic that stores each entry once, and the projection step on it without forming the regressor.

The regressor is z_ij = Z_i·Z_j − Z′_i·Z′_j for i ≤ j, so a step has rank two. The
features' triangle is kept as its wrapped diagonals, which all have one length and need no index arithmetic.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.numerics import solve_small
from jaxirl._base.types import Array
from jaxirl._laws.three_loops.update import Weights

# With no more features than this, forming the regressor is less work than avoiding it.
_FEW = 4


def _lengths(f: int) -> list[int]:
    """Of each diagonal. The middle one of an even size would repeat itself, and is halved."""
    return [f // 2 if 2 * k == f else f for k in range(f // 2 + 1)]


class PackedWeights(eqx.Module):
    """A loop's weights in the form that the projection step takes.

    Attributes:
        bands: Θ between feature i and feature i + k, counted round, for each k.
        cross: Θ between each action and each feature.
        corner: Θ between actions, upper triangular.
    """

    bands: tuple[Array, ...]
    cross: Float[Array, "m f"]
    corner: Float[Array, "m m"]
    actor: Float[Array, "m f"]

    @classmethod
    def of(cls, weights: Weights) -> Self:
        theta = jnp.asarray(weights.theta)
        f = weights.actor.shape[1]
        symmetric = jnp.triu(theta[:f, :f]) + jnp.triu(theta[:f, :f], 1).T
        # Rows that are one entry longer turn diagonals into columns. The gradient of indexing would be slow.
        skewed = jnp.pad(jnp.concatenate([symmetric, symmetric], axis=1).reshape(-1), (0, f)).reshape(f, -1)
        bands = tuple(skewed[:length, k] for k, length in enumerate(_lengths(f)))
        return cls(bands, theta[:f, f:].T, jnp.triu(theta[f:, f:]), weights.actor)

    def unpacked(self) -> Weights:
        m, f = self.actor.shape
        columns = jnp.stack([jnp.pad(band, (0, f - len(band))) for band in self.bands], axis=1)
        straight = jnp.pad(columns, ((0, 0), (0, 2 * f + 1 - len(self.bands)))).reshape(-1)[:-f].reshape(f, -1)
        features = straight[:, :f] + straight[:, f:].T
        return Weights(
            jnp.block([[features, self.cross.T], [jnp.zeros((m, f), features.dtype), self.corner]]), self.actor
        )

    def squared_size(self) -> Array:
        """‖S‖², whose diagonal is twice Θ's and which holds each other entry twice."""
        diagonal = jnp.sum(self.bands[0] ** 2) + jnp.sum(jnp.diag(self.corner) ** 2)
        return 2 * (diagonal + sum(jnp.sum(part**2) for part in (*self.bands, self.cross, self.corner)))

    def greedy_action(self, features: Float[Array, " f"]) -> Float[Array, " m"]:
        return -solve_small(self.corner + self.corner.T, self.cross @ features)


Pair = tuple[Float[Array, " f"], Float[Array, " m"]]


class Regressor:
    """z = φ(Z) − φ(Z′), from the two as (features, action)."""

    def __init__(self, last: Pair, now: Pair) -> None:
        self.F, self.mu = last
        self.G, self.nu = now
        f, m = len(self.F), len(self.mu)
        F_twice, G_twice = (jnp.concatenate([x, x[: f // 2]]) for x in (self.F, self.G))
        self.shifted = [(F_twice[k : k + n], G_twice[k : k + n]) for k, n in enumerate(_lengths(f))]
        self.corner = np.triu(np.ones((m, m), self.F.dtype)) * (
            jnp.outer(self.mu, self.mu) - jnp.outer(self.nu, self.nu)
        )

    def _entries(self) -> list[Array]:
        bands = [self.F[: len(F)] * F - self.G[: len(G)] * G for F, G in self.shifted]
        return [*bands, jnp.outer(self.mu, self.F) - jnp.outer(self.nu, self.G), self.corner]

    def squared_size(self) -> Array:
        """zᵀz. With d = Z − Z′ and s = (Z + Z′)/2 it is ‖d‖²‖s‖² + (d·s)² + 2Σ d_i²·s_i²."""
        if len(self.F) <= _FEW:
            return sum(jnp.sum(z * z) for z in self._entries())
        pairs = (self.F - self.G, self.F + self.G), (self.mu - self.nu, self.mu + self.nu)
        terms = [(d * d, s * s, d * s, (d * s) ** 2) for d, s in pairs]
        dd, ss, ds, diagonal = (jnp.sum(a) + jnp.sum(b) for a, b in zip(*terms, strict=True))
        return (dd * ss + ds * ds + 2 * diagonal) / 4

    def dot(self, weights: PackedWeights) -> Array:
        """Θ·z."""
        if len(self.F) <= _FEW:
            return sum(
                jnp.sum(x * z)
                for x, z in zip((*weights.bands, weights.cross, weights.corner), self._entries(), strict=True)
            )
        on_F = self.mu @ weights.cross
        on_G = self.nu @ weights.cross
        rest = jnp.sum(weights.corner * self.corner)
        for band, (F, G) in zip(weights.bands, self.shifted, strict=True):
            if (n := len(band)) == len(on_F):
                on_F = on_F + band * F
                on_G = on_G + band * G
            else:
                rest += jnp.sum(band * (self.F[:n] * F - self.G[:n] * G))
        return jnp.sum(on_F * self.F - on_G * self.G) + rest

    def subtracted(self, weights: PackedWeights, gain: Array) -> PackedWeights:
        """Θ − gain·z."""
        parts = (*weights.bands, weights.cross, weights.corner)
        *bands, cross, corner = (x - gain * z for x, z in zip(parts, self._entries(), strict=True))
        return PackedWeights(tuple(bands), cross, corner, weights.actor)
