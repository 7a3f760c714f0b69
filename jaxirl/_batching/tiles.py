"""Run one function for many runs: in tiles, on every core and device."""

import dataclasses
import threading
import warnings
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
    try:
        wait = _submit(pool, function, layout, shared, runs)
    except jax.errors.JaxRuntimeError as error:
        return submit(pool, function, _halved(layout, error), shared, runs)

    def patient() -> Any:
        try:
            return wait()
        except jax.errors.JaxRuntimeError as error:
            return submit(pool, function, _halved(layout, error), shared, runs)()

    return patient


def dealt(count: int, size: int, devices: int) -> tuple[np.ndarray, np.ndarray]:
    """For a call that is not full: the run in each of its places, and each run's place. Devices get equal shares."""
    runs = np.arange(count)
    places, filled = runs % devices * (size // devices) + runs // devices, np.full(size, count - 1)
    filled[places] = runs
    return filled, places


def _halved(layout: Layout, error: Exception) -> Layout:
    """The layout to try when a device runs out of memory. Any other error is raised again."""
    if "RESOURCE_EXHAUSTED" not in str(error) or layout.tile == 1:
        raise error
    warnings.warn("A device ran out of memory, so fewer runs are taken at a time.", stacklevel=1)
    return dataclasses.replace(layout, tile=layout.tile // 2)


def _call_size(layout: Layout) -> int:
    return layout.tile * layout.tiles * local_mesh().size


def prepared(function: Callable[..., Any], layout: Layout, shared: Any, runs: Any) -> tuple[Any, Any]:
    """What `compiled` gives for one call's worth of such runs. It is remembered."""
    one_call = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_call_size(layout), *x.shape[1:]), x.dtype), runs)
    leaves, structure = jax.tree.flatten((shared, one_call))
    with jax.enable_x64(True):
        return compiled(function, layout, structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))


def _submit(pool: Executor, function: Callable[..., Any], layout: Layout, shared: Any, runs: Any) -> Callable[[], Any]:
    count, size, devices = len(jax.tree.leaves(runs)[0]), _call_size(layout), local_mesh().size

    def batch(start: int) -> Any:
        if start + size <= count:
            return jax.tree.map(lambda x: x[start : start + size], runs)
        return jax.tree.map(lambda x: x[start + dealt(count - start, size, devices)[0]], runs)

    with jax.enable_x64(True), _COMPILING:
        program, guard = prepared(function, layout, shared, runs)
        shared = jax.device_put(shared, NamedSharding(local_mesh(), PartitionSpec()) if devices > 1 else None)

    def call(start: int) -> Any:
        with jax.enable_x64(True), guard:
            results = jax.tree.map(np.asarray, program(shared, batch(start)))
        if start + size > count:
            results = jax.tree.map(lambda x: x[dealt(count - start, size, devices)[1]], results)
        return function.finish(results) if hasattr(function, "finish") else results

    futures: list[Future[Any]] = [pool.submit(call, start) for start in range(0, count, size)]
    return lambda: jax.tree.map(lambda *parts: np.concatenate(parts), *(f.result() for f in futures))
