"""Tell functions apart by what they compute: every operation and constant, whatever their names."""

import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.extend import core

_IRRELEVANT = ("name", "debug_info", "ctx_mesh", "donated_invars", "inline", "keep_unused")


def traced(function: Callable[..., Any], *arguments: Any) -> core.ClosedJaxpr:
    """Every operation that a function performs, whatever JAX's settings are where this is called.

    Under `jax.ensure_compile_time_eval` a gain times a state of zeros would be folded to zero, and the gain be lost.
    Such settings belong to a thread, so the function is traced on a new one.
    """

    def trace() -> core.ClosedJaxpr:
        # JAX remembers a function's trace, and would miss an edited global. A new lambda has no past.
        with jax.enable_x64(True):
            return jax.make_jaxpr(lambda *given: function(*given))(*arguments)

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(trace).result()


def digest(function: Callable[..., Any], *arguments: Any) -> str:
    return hashlib.sha256(b"\0".join(_pieces(traced(function, *arguments)))).hexdigest()[:32]


def _pieces(value: Any) -> Iterator[bytes]:
    if hasattr(value, "eqns"):
        yield from _program(getattr(value, "jaxpr", value))
        yield from _pieces(tuple(getattr(value, "consts", ())))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _pieces(jax.random.key_data(value))
    elif isinstance(value, jax.core.Tracer):
        yield b"traced"
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield str(np.shape(value)).encode() + np.asarray(value).tobytes()
    elif " at 0x" not in repr(value):
        yield repr(value).encode()


def _program(jaxpr: Any) -> Iterator[bytes]:
    numbers = {variable: place for place, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(variables: Any) -> Iterator[bytes]:
        return _pieces([x.val if isinstance(x, core.Literal) else f"#{numbers[x]}" for x in variables])

    for equation in jaxpr.eqns:
        yield equation.primitive.name.encode()
        yield from read(equation.invars)
        yield from _pieces([item for item in sorted(equation.params.items()) if item[0] not in _IRRELEVANT])
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    yield from read(jaxpr.outvars)
