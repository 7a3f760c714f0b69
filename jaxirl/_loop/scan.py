"""`lax.scan` with a choice of what a gradient stores."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxirl._base.types import Array

Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
# From a first sample and a count to the inputs of those steps, so that a gradient never holds them all.
Inputs = Callable[[Array, int], PyTree]


def scan(step: Step, carry: PyTree, inputs: Inputs, length: int, checkpoint: bool) -> tuple[PyTree, PyTree]:
    """`checkpoint` stores only about 2√N of N carries."""
    if not checkpoint:
        return lax.scan(step, carry, inputs(0, length))
    block = math.isqrt(length - 1) + 1
    # A block that divides the length spares compiling the step again for a remainder.
    block = next((size for size in range(block, block // 2, -1) if length % size == 0), block)
    whole = length - length % block
    recomputed = jax.checkpoint(step, prevent_cse=False)
    run_block = jax.checkpoint(
        lambda state, first: lax.scan(recomputed, state, inputs(first, block)), prevent_cse=False
    )
    carry, ys = lax.scan(run_block, carry, np.arange(0, whole, block, dtype=np.int32))
    ys = jax.tree.map(lambda y: y.reshape(whole, *y.shape[2:]), ys)
    if whole == length:
        return carry, ys
    carry, rest = lax.scan(recomputed, carry, inputs(whole, length - whole))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), ys, rest)
