"""Compile a function of one run for a tile of runs, as well as the backend allows.

Nothing here sets a global flag. XLA is told what it needs per compilation, so the fast path works whenever JAX
was started.
"""

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, PartitionSpec

from jaxirl._base.linalg import is_split
from jaxirl._base.types import Plain
from jaxirl._batching.graph import CALLS, equations
from jaxirl._batching.lanes import lanes_map
from jaxirl._batching.layout import Layout
from jaxirl._batching.unroll import ELEMENTWISE, REDUCTIONS

CPU_OPTIONS: Plain = {
    "xla_cpu_prefer_vector_width": 512,
    # Fewer live buffers, so that a tile stays in the cache.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # `lanes_map` has merged what is equal, and repeats the rest on purpose.
    "xla_disable_hlo_passes": "cse",
    # Level 3 takes a short loop over runs apart before it can be vectorised.
    "xla_backend_optimization_level": 2,
    # Each core has a tile of its own already.
    "xla_cpu_multi_thread_eigen": False,
}
# The older emitters take half as long over many small loops.
_QUICK_OPTIONS: Plain = {"xla_cpu_use_fusion_emitters": False}
# Library kernels cannot be part of one compiled kernel. Only the matrices that go on to LAPACK gain from them.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
# What XLA's own pass for small loops writes on a call, to compile all of it as one kernel.
ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_KERNEL_PRIMITIVES = {
    *ELEMENTWISE, *REDUCTIONS, *CALLS, "scan", "while",
    "broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack", "unstack", "split", "slice", "pad",
    "iota", "rev", "copy", "dynamic_slice", "dynamic_update_slice", "gather", "dot_general", "pow", "le_to", "lt_to",
}  # fmt: skip
_LAPACK = {"lu", "qr", "geqrf", "cholesky", "eig", "eigh", "svd", "schur", "triangular_solve"}


@functools.cache
def local_mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("runs",))


def _using_every_argument(function: Callable[..., Any]) -> Callable[..., Any]:
    """XLA aborts the whole process if it optimises away the last use of an argument of a one-kernel call."""

    def kernel(*arguments: Any) -> Any:
        arguments = jax.tree.map(lambda x: x if x.size else jnp.zeros(x.shape, x.dtype), arguments)
        total = sum(x.reshape(-1)[0].astype(float) for x in jax.tree.leaves(arguments) if x.size)
        (first, *others), structure = jax.tree.flatten(function(*arguments))
        never = (total > 1) & (total < 0)
        return jax.tree.unflatten(structure, [jnp.where(never, jnp.zeros_like(first), first), *others])

    return kernel


def beyond_one_kernel(jaxpr: core.Jaxpr) -> set[str]:
    """The operations that keep a program from being one kernel, without which a small step is several times slower."""
    return {x.primitive.name for x in equations(jaxpr)} - _KERNEL_PRIMITIVES


def _as_one_kernel(function: Any, *arguments: Any) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    if not beyond_one_kernel(function.trace(*arguments).jaxpr.jaxpr):
        return set_xla_metadata(function(*arguments), **ONE_KERNEL)
    return function(*arguments)


def program(function: Callable[..., Any], layout: Layout, tuned: bool, mesh: Mesh | None = None) -> Any:
    """`function(shared, one_run)` over a leading axis of runs, jitted. `tuned` takes the CPU's fast path."""
    on_device: Callable[..., Any] = jax.vmap(function, in_axes=(None, 0))
    if tuned:
        on_device = functools.partial(_as_one_kernel, jax.jit(_using_every_argument(lanes_map(function, layout.tiles))))
    elif layout.passes:
        on_device = lanes_map(function, passes=layout.passes)
    whole: Any = on_device
    if mesh is not None and mesh.size > 1:
        split = PartitionSpec("runs")
        whole = jax.shard_map(on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    return jax.jit(whole)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(jnp.negative).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _accepted(options: tuple[tuple[str, Any], ...]) -> Plain | None:
    """Those that the user has not set, and that this JAX and this backend take."""
    if jax.default_backend() != "cpu":
        return None
    return {name: x for name, x in options if name not in os.environ.get("XLA_FLAGS", "") and _is_known(name, x)}


@functools.cache
def for_one_run(function: Callable[..., Any], brief: bool, *static: str) -> Any:
    """`jax.jit` for a program that takes longer to compile than to run. A `brief` one is not optimised at all."""
    options = _QUICK_OPTIONS | ({"xla_backend_optimization_level": 0} if brief else {})
    jitted = jax.jit(function, static_argnames=static, compiler_options=_accepted(tuple(options.items())))
    return functools.partial(_on_own_thread, jitted)


def _on_own_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call what may compile. Ctrl-C still returns at once, but Python waits for this thread before it exits.

    On the main thread JAX would abandon its compiler, which then crashes the interpreter as that shuts down.
    """
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def call() -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(call).result()
    finally:
        pool.shutdown(wait=False)


def _cpu_options(jaxpr: core.Jaxpr) -> Plain:
    """Less any that the user has set."""
    calls_lapack = any(x.primitive.name in _LAPACK for x in equations(jaxpr))
    options = CPU_OPTIONS if calls_lapack else CPU_OPTIONS | _NO_LIBRARY
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def may_deadlock(jaxpr: core.Jaxpr) -> bool:
    """Whether a stiff solver or a user's law batches LAPACK calls large enough to wait on the thread pool.

    The project's own go through `_base.linalg`, which tells the story.
    """
    return any(is_split(x.invars[0].aval.shape) for x in equations(jaxpr) if x.primitive.name in _LAPACK)


@functools.lru_cache(maxsize=64)
def compiled(function: Callable[..., Any], layout: Layout, structure: Any, shapes: tuple[Any, ...]) -> tuple[Any, Any]:
    """The compiled program, and what to hold while calling it."""

    def attempt(tuned: bool) -> tuple[Any, Any]:
        traced = program(function, layout, tuned, local_mesh()).trace(*structure.unflatten(shapes))
        risky = jax.default_backend() == "cpu" and may_deadlock(traced.jaxpr.jaxpr)
        options = _cpu_options(traced.jaxpr.jaxpr) if tuned else _accepted(tuple(_QUICK_OPTIONS.items()))
        return _on_own_thread(traced.lower().compile, options), threading.Lock() if risky else contextlib.nullcontext()

    if not layout.lanes:
        return attempt(False)
    try:
        return attempt(True)
    except Exception as error:  # Another release of JAX can fail in any way.
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
    plain = attempt(False)  # A fault of the function itself is raised here.
    warnings.warn(f"This JAX refused the fast path ({reason}). Results are the same, but slower.", stacklevel=1)
    return plain
