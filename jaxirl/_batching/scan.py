"""`lax.scan` with a choice of layout and of what a gradient stores. Neither changes the step."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxirl._batching import unroll

Step = Callable[[Any, Any], tuple[Any, Any]]


class Generated(NamedTuple):
    """A scan's inputs, made as `part(first, count)` when they are needed, so that a gradient never holds them all."""

    length: int
    part: Callable[[Any, int], Any]


def scan(step: Step, carry: Any, xs: Any, *, unrolled: int = 0, checkpoint: bool = False) -> tuple[Any, Any]:
    """`xs` is a pytree or a `Generated`. `checkpoint` stores only about 2√N of N carries.

    `unrolled` carries one scalar per matrix entry, and takes that many steps in one pass of the loop.
    """
    driver = _checkpointed_scan if checkpoint else functools.partial(_plain_scan, passes=max(unrolled, 1))
    if not isinstance(xs, Generated):
        xs = Generated(len(jax.tree.leaves(xs)[0]), functools.partial(_part, xs))
    return _unrolled_scan(driver, step, carry, xs) if unrolled else driver(step, carry, xs)


def _part(xs: Any, first: Any, count: int) -> Any:
    return jax.tree.map(lambda x: x if len(x) == count else lax.dynamic_slice_in_dim(x, first, count), xs)


def _plain_scan(step: Step, carry: Any, xs: Generated, passes: int) -> tuple[Any, Any]:
    return lax.scan(step, carry, xs.part(0, xs.length), unroll=passes)


def _checkpointed_scan(step: Step, carry: Any, xs: Generated) -> tuple[Any, Any]:
    length = xs.length
    block = math.isqrt(length - 1) + 1
    # A block that divides the length spares compiling the step again for a remainder.
    block = next((size for size in range(block, block // 2, -1) if length % size == 0), block)
    whole = length - length % block
    recomputed = jax.checkpoint(step, prevent_cse=False)
    run_block = jax.checkpoint(
        lambda state, first: lax.scan(recomputed, state, xs.part(first, block)), prevent_cse=False
    )

    carry, ys = lax.scan(run_block, carry, np.arange(0, whole, block, dtype=np.int32))
    ys = jax.tree.map(lambda y: y.reshape(whole, *y.shape[2:]), ys)
    if whole == length:
        return carry, ys
    carry, rest = lax.scan(recomputed, carry, xs.part(whole, length - whole))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), ys, rest)


def _unrolled_scan(driver: Callable[..., Any], step: Step, carry: Any, xs: Any) -> tuple[Any, Any]:
    carry = jax.tree.map(jnp.asarray, carry)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), jax.eval_shape(lambda: xs.part(0, 1)))
    closed, (carry_shapes, y_shapes) = jax.make_jaxpr(step, return_shape=True)(carry, one)
    constants = [unroll.split(constant) for constant in closed.consts]
    shapes = jax.tree.leaves(carry_shapes)

    def to_scalars(parts: list[unroll.Entries]) -> list[list[Any]]:
        pairs = zip(parts, shapes, strict=True)
        return [[jnp.asarray(entry, like.dtype) for entry in part.flat] for part, like in pairs]

    def to_entries(scalars: list[list[Any]]) -> list[unroll.Entries]:
        return [unroll.entries(part, like.shape) for part, like in zip(scalars, shapes, strict=True)]

    def to_tree(parts: list[unroll.Entries], tree: Any) -> Any:
        likes, layout = jax.tree.flatten(tree)
        return jax.tree.unflatten(layout, [unroll.join(p, like.dtype) for p, like in zip(parts, likes, strict=True)])

    def scalar_step(scalars: list[list[Any]], x: Any) -> tuple[list[list[Any]], Any]:
        inputs = [*to_entries(scalars), *map(unroll.split, jax.tree.leaves(x))]
        outputs = unroll.evaluate(closed.jaxpr, constants, inputs)
        return to_scalars(outputs[: len(shapes)]), to_tree(outputs[len(shapes) :], y_shapes)

    start = to_scalars([unroll.split(leaf) for leaf in jax.tree.leaves(carry)])
    scalars, ys = driver(scalar_step, start, xs)
    return to_tree(to_entries(scalars), carry_shapes), ys
