"""Plain `jit(vmap(function))`, on every device: the reference, and the way to run what the engine has no rule for."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxirl._base.linalg import is_split

_LAPACK = {"lu", "qr", "geqrf", "cholesky", "eig", "eigh", "svd", "schur", "triangular_solve"}
# XLA's status code for a device that is out of memory.
_OUT_OF_MEMORY = "RESOURCE_EXHAUSTED"


@functools.cache
def local_mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("runs",))


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those that a CPU may run, at every depth."""
    for equation in jaxpr.eqns:
        yield equation
        inner = list(core.jaxprs_in_params(equation.params))
        platforms = equation.params.get("branches_platforms") or ()
        for body in [inner[i] for i, names in enumerate(platforms) if "cpu" in (names or ())] or inner:
            yield from equations(body)


def may_deadlock(jaxpr: core.Jaxpr) -> bool:
    """Whether a stiff solver or a user's law batches LAPACK calls large enough to wait on the thread pool.

    The project's own go through `_base.linalg`, which tells the story.
    """
    return any(is_split(x.invars[0].aval.shape) for x in equations(jaxpr) if x.primitive.name in _LAPACK)


def dealt(count: int, size: int, devices: int) -> tuple[np.ndarray, np.ndarray]:
    """For a call that is not full: the run in each of its places, and each run's place. Devices get equal shares."""
    runs = np.arange(count)
    places = runs % devices * (size // devices) + runs // devices
    filled = np.full(size, count - 1)
    filled[places] = runs
    return filled, places


def on_devices(function: Callable[..., PyTree]) -> jax.stages.Wrapped:
    """`function(shared, own)`, jitted, with the first axis of `own` split among the devices."""
    if local_mesh().size == 1:
        return jax.jit(function)
    split = PartitionSpec("runs")
    return jax.jit(
        jax.shard_map(function, mesh=local_mesh(), in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    )


class PlainJax:
    """Every call has one shape, the last filled with copies, so that no number of runs compiles anew."""

    def __init__(self, closed: core.ClosedJaxpr, shared: int) -> None:
        flat = core.jaxpr_as_fun(closed)
        self._avals = closed.in_avals[:shared], closed.in_avals[shared:]
        self.mapped = on_devices(jax.vmap(lambda given, own: flat(*given, *own), (None, 0)))
        self._lock = threading.Lock()
        self._compiled = functools.cache(self._compile)

    def _compile(self, size: int) -> tuple[jax.stages.Compiled, contextlib.AbstractContextManager]:
        shared = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._avals[0]]
        traced = self.mapped.trace(shared, [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in self._avals[1]])
        risky = jax.default_backend() == "cpu" and may_deadlock(traced.jaxpr.jaxpr)
        return traced.lower().compile(), threading.Lock() if risky else contextlib.nullcontext()

    def _tile(self, shared: list[np.ndarray], own: list[np.ndarray], tile: int) -> list[np.ndarray]:
        devices = local_mesh().size
        with self._lock:
            program, guard = self._compiled(tile * devices)
        filled, places = dealt(len(own[0]), tile * devices, devices)
        with guard:
            return [np.asarray(each)[places] for each in program(shared, [leaf[filled] for leaf in own])]

    def __call__(self, shared: list[np.ndarray], own: list[np.ndarray], tile: int) -> list[np.ndarray]:
        """With at most `tile` runs at once on a device, or fewer if its memory does not hold them."""
        size = tile * local_mesh().size
        try:
            with jax.enable_x64(True):
                parts = [self._tile(shared, [x[i : i + size] for x in own], tile) for i in range(0, len(own[0]), size)]
        except jax.errors.JaxRuntimeError as error:
            if _OUT_OF_MEMORY not in str(error) or tile == 1:
                raise
            warnings.warn("A device ran out of memory, so fewer runs are taken at a time.", stacklevel=1)
            return self(shared, own, tile // 2)
        return [np.concatenate(each) for each in zip(*parts, strict=True)]
