"""Dynamics that the model leaves out: each input is multiplied by 1 + W(s)·Δ(s).

W is the stated weight. Δ = gain·(corner − s)/(corner + s) has the same size at every frequency, so a gain near ±1
is near the bound everywhere, and its corner gives it any phase at the frequency where the loop is weakest.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.types import Array
from jaxirl._plants.transfer import Matrices, in_series, side_by_side

GAIN = "unmodelled_gain"
CORNER = "unmodelled_corner"


class Unmodelled(eqx.Module):
    """W = direct + residue/(s − pole), or the same in z when `dt` is given."""

    pole: Float[Array, ""]
    residue: Float[Array, ""]
    direct: Float[Array, ""]
    dt: float | None = eqx.field(static=True, default=None)

    @classmethod
    def weighted(cls, low: float, crossover: float, high: float, dt: float | None) -> Self:
        rate = crossover * math.sqrt((high**2 - 1) / (1 - low**2))
        if dt is None:
            return cls(np.asarray(-rate), np.asarray((low - high) * rate), np.asarray(high))
        # The largest low + k(z − 1)/(z − pole) that stays under the weight up to the Nyquist frequency.
        pole = math.exp(-rate * dt)
        s = 1j * np.geomspace(1e-4 * min(rate * dt, 1), math.pi, 4000) / dt
        shape = np.expm1(s * dt) / (np.exp(s * dt) - pole)
        bound = np.abs((high * s + low * rate) / (s + rate))
        along = low * shape.real
        k = np.min((np.sqrt(along**2 + abs(shape) ** 2 * (bound**2 - low**2)) - along) / abs(shape) ** 2) * (1 - 1e-5)
        return cls(np.asarray(pole), np.asarray(k * (pole - 1)), np.asarray(low + k), dt)

    def matrices(self, values: Mapping[str, Array], sources: Sequence[int]) -> Matrices:
        """Of 1 + WΔ on each path, given the input that feeds it."""

        def single(*numbers: Array) -> Matrices:
            A, B, C, D = (jnp.reshape(number, (1, 1)) for number in numbers)
            return A, B, C, D

        paths = []
        for source in sources:
            gain = values[GAIN][source]
            corner = values[CORNER][source]
            if self.dt is None:
                all_pass = single(-corner, corner, 2 * gain, -gain)
            else:
                pole = jnp.exp(-corner * self.dt)
                all_pass = single(pole, 1 - pole, (1 + pole) * gain, -pole * gain)
            A, B, C, D = in_series(all_pass, single(self.pole, self.residue, 1.0, self.direct), jnp)
            paths.append((A, B, C, D + 1))
        return side_by_side(paths, jnp)
