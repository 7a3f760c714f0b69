"""The excitation added to a loop's action."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base import random
from jaxirl._base.types import Array


class Probing(eqx.Module):
    """Uniform noise, or a sum of sines when `frequencies` (Hz) are given. It never exceeds `amplitude`.

    After `duration` seconds it drops to the share `floor` of that.
    """

    amplitude: Float[Array, " m"]
    duration: Float[Array, ""]
    floor: Float[Array, ""]
    frequencies: Float[Array, "m sines"] | None = None

    def __call__(self, key: Array, sample: Array, dt: Array) -> Float[Array, " m"]:
        time = sample.astype(dt.dtype) * dt
        if self.frequencies is None:
            shape = random.uniform(key, sample, len(self.amplitude)).astype(dt.dtype)
        else:
            phases = random.uniform(key, np.int32(0), self.frequencies.size).reshape(self.frequencies.shape)
            phases = jnp.pi * phases.astype(dt.dtype)
            angles = 2 * jnp.pi * self.frequencies * time
            # In this form each sine depends on the time alone or on the run alone, and is computed once.
            shape = jnp.mean(jnp.sin(angles) * jnp.cos(phases) + jnp.cos(angles) * jnp.sin(phases), axis=1)
        return self.amplitude * jnp.where(time + dt / 2 < self.duration, 1, self.floor) * shape
