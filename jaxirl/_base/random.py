"""Random numbers that depend on the seed, the run, the purpose and the sample alone.

`jax.random` costs several times the rest of the loop on a CPU, since its cipher, logarithm and cosine do not
vectorise there. This is the SplitMix64 generator and the Box-Muller transform in plain arithmetic.
"""

import math
from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxirl._base.trigonometry import series
from jaxirl._base.types import Array

_INCREMENT = 0x9E3779B97F4A7C15
_EXPONENT_OF_ONE = np.uint64(0x3FF << 52)
_MANTISSA = np.uint64(2**52 - 1)
_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)


class Stream(IntEnum):
    """What a key is for. Stored studies replay by these numbers: never change one."""

    SENSOR = 1
    PROCESS = 2
    OBSERVER = 3
    CLOSED_LOOP = 4
    MODEL_FOLLOWING = 5
    PROBING = 6
    CRITIC = 7
    ACTOR = 8
    DISTURBANCES = 9


def _mix(bits: Array) -> Array:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _bits(key: Array, counter: Array) -> Array:
    return _mix(key + (jnp.asarray(counter).astype(jnp.uint64) + np.uint64(1)) * np.uint64(_INCREMENT))


def run_key(seed: Array, run: Array) -> Array:
    return _bits(_bits(jnp.asarray(seed).astype(jnp.uint64), 0), run)


def substream(key: Array, stream: Stream) -> Array:
    return _bits(key, int(stream))


def _draws(key: Array, sample: Array, size: int) -> Array:
    first = jnp.asarray(sample).astype(jnp.uint64) * np.uint64(size)
    return _bits(key, first + np.arange(size, dtype=np.uint64))


def _unit(mantissa: Array) -> Array:
    """52 bits as a number in [0, 1)."""
    return lax.bitcast_convert_type(mantissa | _EXPONENT_OF_ONE, jnp.float64) - 1


def _log(x: Array) -> Array:
    """log x to 1e-9: split off a power of two, and sum the series of artanh for the rest."""
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_EXPONENT_OF_ONE - _SQRT_HALF_BITS)
    exponent = _unit(bits >> np.uint64(52)) * 2.0**52 - 1023
    rest = lax.bitcast_convert_type((bits & _MANTISSA) + _SQRT_HALF_BITS, jnp.float64)
    ratio = (rest - 1) / (rest + 1)
    return exponent * math.log(2) + ratio * series(ratio * ratio, [2 / (2 * i + 1) for i in range(5)])


def uniform(key: Array, sample: Array, size: int) -> Array:
    """`size` draws from [-1, 1)."""
    return 2 * _unit(_draws(key, sample, size) >> np.uint64(12)) - 1


def normal(key: Array, sample: Array, size: int) -> Array:
    """`size` standard normal draws, none beyond 6.7."""
    bits = _draws(key, sample, size)
    radius = jnp.sqrt(-2 * _log(1 - _unit((bits >> np.uint64(32)) << np.uint64(20))))
    angle = math.pi * (_unit((bits << np.uint64(20)) & _MANTISSA) - 0.5)
    sine = angle * series(angle * angle, [(-1) ** i / math.factorial(2 * i + 1) for i in range(7)])
    return radius * sine
