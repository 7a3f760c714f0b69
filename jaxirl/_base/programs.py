"""What can be told of a user's function from the operations that it performs."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jaxirl._base.identity import traced
from jaxirl._base.types import Array

_LINEAR = {
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "broadcast_in_dim", "reshape", "squeeze", "transpose",
    "concatenate", "stack", "unstack", "split", "slice", "pad", "rev", "copy", "copy_p",
}  # fmt: skip
# These are linear in some operands while the others stay as they are.
_LINEAR_IN = {"div": slice(1), "gather": slice(1), "dynamic_slice": slice(1), "dynamic_update_slice": slice(2)}
_LINEAR_IN |= {"select_n": slice(1, None), "scatter": slice(0, 3, 2), "scatter-add": slice(0, 3, 2)}


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function


def hashable(function: Callable[..., Any] | None) -> Any:
    """A function that can key a cache, even if it is an object that holds arrays, as an Equinox module does."""
    if isinstance(function, Hashable) and jax.tree_util.all_leaves([function]):
        return function
    return function and _ByIdentity(function)


def _needed(function: Callable[..., Any], *arguments: Any) -> tuple[core.Jaxpr, list[bool]]:
    """The operations that its results need, and which leaves of its arguments."""
    jaxpr = traced(function, *arguments).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))


def unused_entries(function: Callable[[dict[str, Array]], Any], values: Mapping[str, Array]) -> list[str]:
    """The names among `values` on which the function's results do not depend."""
    names = sorted(values)
    return [name for name, used in zip(names, _needed(function, dict(values))[1], strict=True) if not used]


def state_that_matters(
    step: Callable[..., tuple[list[Array], Array]], state: list[Array], *inputs: Array
) -> list[bool]:
    """Which parts of its state the output of `step(state, *inputs)` depends on, at once or in a later step."""
    jaxpr = traced(step, state, *inputs).jaxpr
    needed = [False] * len(state)
    while True:
        read = dce_jaxpr(jaxpr, [*needed, True])[1]
        further = [old or new for old, new in zip(needed, read, strict=False)]
        if further == needed:
            return needed
        needed = further


def is_affine(function: Callable[..., Any], fixed: Any, moving: Any) -> bool:
    """Whether `function(fixed, moving)` only adds multiples of what moves. Any operation not known to says no."""
    jaxpr, used = _needed(function, fixed, moving)
    flags = [False] * len(jax.tree.leaves(fixed)) + [True] * len(jax.tree.leaves(moving))
    return _moves(jaxpr, [flag for flag, kept in zip(flags, used, strict=True) if kept]) is not None


def _moves(jaxpr: core.Jaxpr, flags: Sequence[bool]) -> list[bool] | None:
    """Which results move with the flagged inputs, or None if any does so other than linearly."""
    moving = {variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(variables: Sequence[Any]) -> list[bool]:
        return [not isinstance(variable, core.Literal) and variable in moving for variable in variables]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        given = read(equation.invars)
        if not any(given):
            continue
        results: list[bool] | None = [True] * len(equation.outvars)
        if name == "jit":
            results = _moves(equation.params["jaxpr"].jaxpr, given)
        elif name in ("mul", "dot_general"):
            results = results if sum(given) == 1 else None
        elif name == "convert_element_type":
            results = results if equation.params["new_dtype"].kind == "f" else None
        elif name in _LINEAR_IN:
            results = results if sum(given[_LINEAR_IN[name]]) == sum(given) else None
        elif name not in _LINEAR:
            results = None
        if results is None:
            return None
        moving.update(variable for variable, flag in zip(equation.outvars, results, strict=True) if flag)
    return read(jaxpr.outvars)
