"""Run a function for one run or for many: as machine code if the engine can, and otherwise by plain JAX."""

import functools
import math
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxirl._base.cores import usable_cores
from jaxirl._base.errors import first_line
from jaxirl._base.types import Array
from jaxirl._engine.cpu import CpuCode, lanes_for
from jaxirl._engine.gpu import GpuCode
from jaxirl._engine.graph import Unsupported
from jaxirl._engine.plain import PlainJax, local_mesh
from jaxirl._engine.program import Program

ENGINE = "engine"
# A routine is optimised if it makes so many passes: for many runs, and for one.
_HOT = 100
_HOT_ALONE = 20_000
# In operations. LLVM's time grows faster than a program does, and past this XLA is the quicker for one run.
_MOST_ALONE = 70_000
# A call takes about a tenth of a second, so that Ctrl-C is answered and the cores end together.
_OPERATIONS_IN_A_CALL = 1e9
_MOST_RUNS_IN_A_CALL = 4096
# So many runs of a GPU's kernel are held against the reference, to within so many times their type's rounding.
_CHECKED = 4
_ROUNDING = 1e4


class Pending(NamedTuple):
    """Runs that have begun. `how` is "engine", or else says why plain JAX runs them."""

    wait: Callable[[], PyTree]
    how: str


def threads() -> int:
    """Calls to keep in flight: one for each core, or two to feed an accelerator."""
    return usable_cores() if jax.default_backend() == "cpu" else 2


def _target() -> str:
    return jax.default_backend()


def _fallen_back(reason: object) -> str:
    return f"plain JAX, since {reason}"


def _agree(actual: np.ndarray, expected: np.ndarray) -> bool:
    if expected.dtype.kind != "f":
        return np.array_equal(actual, expected)
    rounding = np.sqrt(np.finfo(expected.dtype).eps)
    size = np.max(np.abs(expected), where=np.isfinite(expected), initial=1)
    return np.allclose(actual, expected, rtol=10 * rounding, atol=_ROUNDING * rounding**2 * size, equal_nan=True)


class Compiled:
    """One function at one set of shapes, for one of JAX's backends, or for "one" run on the CPU."""

    def __init__(self, closed: core.ClosedJaxpr, results: PyTree, shared: int, target: str) -> None:
        self.structure = jax.tree.structure(results)
        self.plain = PlainJax(closed, shared)
        self.alone = jax.jit(core.jaxpr_as_fun(closed))
        self.how = ENGINE
        self.is_trusted = target in ("cpu", "one")
        self.code: CpuCode | GpuCode | None = None
        try:
            program = Program(closed, shared, own_sines=target != "one")
            if target == "one" and sum(len(each.order) for each in program.schedule.main.all()) > _MOST_ALONE:
                raise Unsupported("one run of so large a loop is not worth compiling")
            if not self.is_trusted:
                self.code = GpuCode(program)
            elif target == "one":
                self.code = CpuCode(program, 1, _HOT_ALONE)
            else:
                self.code = CpuCode(program, lanes_for(program, _HOT), _HOT)
        except Unsupported as reason:
            self.how = _fallen_back(reason)
        except Exception as error:  # Another release of JAX or of LLVM can fail in any way.
            self.give_up(f"the engine failed with {first_line(error)}")

    def give_up(self, reason: str) -> None:
        self.code = None
        self.how = _fallen_back(reason)
        warnings.warn(f"The engine is not used, since {reason}. Results are the same, but slower.", stacklevel=1)

    def check(self, shared: list[np.ndarray], own: list[np.ndarray]) -> None:
        """Nobody has run a GPU's kernel, so its first use is held against the reference."""
        assert self.code is not None
        few = [leaf[:_CHECKED] for leaf in own]
        self.is_trusted = True
        try:
            actual = self.code(self.code.program.shared_area(shared), few, len(few[0]))
            if not all(map(_agree, actual, self.plain(shared, few, _CHECKED))):
                self.give_up("the GPU's kernel gave other answers than plain JAX")
        except Exception as error:  # A driver can fail in any way.
            self.give_up(f"the GPU's kernel failed with {first_line(error)}")


_COMPILING = threading.RLock()


@functools.lru_cache(maxsize=64)
def _compiled(
    function: Callable[..., PyTree], structure: Hashable, shapes: tuple, shared: int, target: str
) -> Compiled:
    with jax.enable_x64(True):
        arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in shapes])
        return Compiled(*jax.make_jaxpr(function, return_shape=True)(*arguments), shared, target)


def _arrays(tree: PyTree) -> list[np.ndarray]:
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def prepared(function: Callable[..., PyTree], shared: PyTree, runs: PyTree) -> Compiled:
    """For `function(shared, one_run)`. It is remembered, by the function's equality and the shapes."""
    given = _arrays(shared)
    shapes = *((x.shape, x.dtype) for x in given), *((x.shape[1:], x.dtype) for x in _arrays(runs))

    with _COMPILING:
        compiled = _compiled(function, jax.tree.structure((shared, runs)), shapes, len(given), _target())
        if compiled.code is not None and not compiled.is_trusted:
            _on_own_thread(compiled.check, given, _arrays(runs))
    return compiled


def submit(pool: Executor, function: Callable[..., PyTree], shared: PyTree, runs: PyTree, tile: int) -> Pending:
    """Start `function(shared, one_run)` on every run. `tile` is how many plain JAX should take at once on a device.

    A function with a `finish` method has that applied to each call's results, on the call's own thread.
    """
    compiled = prepared(function, shared, runs)
    code = compiled.code
    given = _arrays(shared)
    own = _arrays(runs)
    count = len(own[0])
    size = tile * local_mesh().size
    area: Array = None if code is None else _on_own_thread(code.program.shared_area, given)
    if isinstance(code, CpuCode):
        most = min(_OPERATIONS_IN_A_CALL / code.program.operations, _MOST_RUNS_IN_A_CALL, count / threads())
        size = code.memory.lanes * math.ceil(most / code.memory.lanes)

    def call(start: int) -> PyTree:
        part = [leaf[start : start + size] for leaf in own]
        output = compiled.plain(given, part, tile) if code is None else code(area, part, len(part[0]))
        results = jax.tree.unflatten(compiled.structure, output)
        return function.finish(results) if hasattr(function, "finish") else results

    futures = [pool.submit(call, start) for start in range(0, count, size)]
    return Pending(
        lambda: jax.tree.map(lambda *parts: np.concatenate(parts), *(x.result() for x in futures)), compiled.how
    )


def once(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, str]:
    """`function(*arguments)` in NumPy arrays, and how it was run. The engine compiles it far sooner than XLA does."""
    given = _arrays(arguments)
    shapes = tuple((x.shape, x.dtype) for x in given)
    with _COMPILING:
        compiled = _compiled(function, jax.tree.structure(arguments), shapes, len(given), "one")

    def call() -> list[np.ndarray]:
        if (code := compiled.code) is None:
            return _arrays(compiled.alone(*given))
        return [each[0, ...] for each in code(code.program.shared_area(given), [], 1)]

    return jax.tree.unflatten(compiled.structure, _on_own_thread(call)), compiled.how


def _on_own_thread(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call what may compile or take long. Ctrl-C returns at once, but Python waits for the thread before it exits.

    On the main thread JAX would abandon its compiler, which then crashes the interpreter as that shuts down.
    """

    def call() -> PyTree:
        with jax.enable_x64(True):
            return function(*arguments)

    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(call).result()
    finally:
        pool.shutdown(wait=False)


def engine_notes(ways: Iterable[str]) -> list[str]:
    return [f"This ran on {how}. The results are the same, but take longer." for how in sorted(ways) if how != ENGINE]
