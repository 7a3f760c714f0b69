"""Sines in plain arithmetic, which vectorises. XLA calls the C library for each float64 number by itself."""

import math

import jax.numpy as jnp

from jaxirl._base.types import Array

# π in three parts, of which the first two have so few digits that their whole multiples are exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_SERIES = [(-1) ** i / math.factorial(2 * i + 1) for i in range(11)]


def series(x: Array, coefficients: list[float]) -> Array:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def sine(x: Array, quarter_turns: int = 0) -> Array:
    """sin(x), or with one quarter turn cos(x). It is right to rounding up to 1e8, and beyond that to x's own."""
    half_turns = jnp.floor(x * (1 / math.pi) + (0.5 + quarter_turns / 2))
    rest = x
    multiple = half_turns - quarter_turns / 2
    for part in _PI:
        rest = rest - multiple * part
    rest = jnp.where(jnp.abs(rest) > 2, 0 * rest, rest)
    return (1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))) * rest * series(rest * rest, _SERIES)
