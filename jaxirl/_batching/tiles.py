"""Run one function for many runs: in tiles, on every core and device."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxirl._base.cores import usable_cores
from jaxirl._batching.compilation import compiled, local_mesh
from jaxirl._batching.layout import Layout

_COMPILING = threading.Lock()


def threads() -> int:
    """Calls to keep in flight: one a core on a CPU, whose devices each take one, and two to feed an accelerator."""
    return -(-usable_cores() // local_mesh().size) if jax.default_backend() == "cpu" else 2


def submit(pool: Executor, function: Callable[..., Any], layout: Layout, shared: Any, runs: Any) -> Callable[[], Any]:
    """Start `function` on every run, and return a call that waits for the results as NumPy arrays.

    Every call has one shape, the last padded with copies, so that no number of runs compiles anew. A function
    with a `finish` method has that applied to each call's results, on the call's own thread.
    """
    count, size = len(jax.tree.leaves(runs)[0]), layout.tile * layout.tiles * local_mesh().size

    def batch(start: int) -> Any:
        if start + size <= count:
            return jax.tree.map(lambda x: x[start : start + size], runs)
        return jax.tree.map(lambda x: x[np.minimum(np.arange(start, start + size), count - 1)], runs)

    with jax.enable_x64(True), _COMPILING:
        leaves, structure = jax.tree.flatten((shared, batch(0)))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        program, guard = compiled(function, layout, structure, shapes)
        shared = jax.device_put(shared, NamedSharding(local_mesh(), PartitionSpec()) if local_mesh().size > 1 else None)

    def call(start: int) -> Any:
        with jax.enable_x64(True), guard:
            results = jax.tree.map(np.asarray, program(shared, batch(start)))
        return function.finish(results) if hasattr(function, "finish") else results

    futures: list[Future[Any]] = [pool.submit(call, start) for start in range(0, count, size)]
    return lambda: jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *(f.result() for f in futures))
