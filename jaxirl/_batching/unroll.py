"""Rewrite a function of small matrices as one of scalars, at trace time.

Under `vmap` each scalar becomes one contiguous vector across runs, which a CPU computes at full width. The
rewrite reads the function's jaxpr, so the equations are written once, with matrices. Known zeros and ones are
folded away, and an operation without a rule here runs whole on its reassembled operands.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxirl._base.types import Array, Plain

# A NumPy object array with a matrix's shape, whose entries are traced scalars or known NumPy scalars.
Entries = np.ndarray

_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip
ELEMENTWISE = {
    *_FOLDED, "add_any", "div", "rem", "max", "min", "abs", "sign", "sqrt", "rsqrt", "square", "integer_pow",
    "exp", "log", "sin", "cos", "tanh", "floor", "round", "and", "or", "xor", "not", "is_finite", "select_n",
    "shift_left", "shift_right_logical", "convert_element_type", "bitcast_convert_type", "stop_gradient",
    "expm1", "log1p", "pow", "tan", "atan", "atan2", "sinh", "cosh", "logistic", "ceil",
}  # fmt: skip
REDUCTIONS = {
    "reduce_sum": lax.add_p, "reduce_max": lax.max_p, "reduce_min": lax.min_p,
    "reduce_and": lax.and_p, "reduce_or": lax.or_p,
}  # fmt: skip


def bind(equation: Any, operands: Sequence[Any]) -> Any:
    return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))


def entries(scalars: Sequence[Any], shape: tuple[int, ...]) -> Entries:
    result = np.empty(len(scalars), dtype=object)
    for index, scalar in enumerate(scalars):
        result[index] = scalar
    return result.reshape(shape)


def split(array: Array) -> Entries:
    if isinstance(array, np.ndarray | np.generic):
        return entries(list(np.asarray(array).flat), array.shape)
    if array.ndim == 0:
        return entries([array], ())
    flat = array.reshape(-1)
    return entries([lax.index_in_dim(flat, i, keepdims=False) for i in range(array.size)], array.shape)


def join(parts: Entries, dtype: Any) -> Array:
    if parts.size == 0:
        return jnp.zeros(parts.shape, dtype)
    if parts.ndim == 0:
        return jnp.asarray(parts[()], dtype)
    return jnp.stack([jnp.asarray(part, dtype) for part in parts.flat]).reshape(parts.shape)


def _known(value: Any, number: int | None = None) -> bool:
    return isinstance(value, np.generic) and (number is None or value == number)


def _fold(name: str, operands: Sequence[Any], parameters: Plain) -> Any:
    """The result of a scalar operation if it needs no computing at run time, else None."""
    first, last = operands[0], operands[-1]
    if name in _FOLDED and all(map(_known, operands)):
        with np.errstate(all="ignore"):
            return _FOLDED[name](*operands)
    if name == "convert_element_type" and _known(first):
        return first.astype(parameters["new_dtype"])
    if name == "select_n" and _known(first):
        return operands[1 + int(first)]
    if name in ("add", "sub") and _known(last, 0) or name in ("mul", "div") and _known(last, 1):
        return first
    if name == "add" and _known(first, 0) or name == "mul" and (_known(first, 1) or _known(last, 0)):
        return last
    if name in ("mul", "div") and _known(first, 0):
        return first
    return None


class _Interpreter:
    def __init__(self) -> None:
        # Operands are kept beside their result, so that no id is reused while it is a key.
        self.computed: dict[Any, tuple[Any, Any]] = {}

    def scalar(self, primitive: Any, operands: Sequence[Any], parameters: Plain) -> Any:
        folded = _fold(primitive.name, operands, parameters)
        if folded is not None:
            return folded
        identities = [repr(x) if _known(x) else str(id(x)) for x in operands]
        if primitive.name in ("add", "mul"):
            key = (primitive.name, "", *sorted(identities))
        else:
            key = (primitive.name, repr(parameters), *identities)
        if key not in self.computed:
            if primitive.name in ("add", "mul"):
                result = getattr(lax, primitive.name)(*operands)
            else:
                result = primitive.bind(*operands, **parameters)
            self.computed[key] = (result, operands)
        return self.computed[key][0]

    def elementwise(self, primitive: Any, operands: Sequence[Entries], parameters: Plain) -> Entries:
        arrays = np.broadcast_arrays(*operands)
        scalars = zip(*(array.flat for array in arrays), strict=True)
        return entries([self.scalar(primitive, group, parameters) for group in scalars], arrays[0].shape)

    def reduce(self, primitive: Any, operand: Entries, axes: Sequence[int]) -> Entries:
        kept = [axis for axis in range(operand.ndim) if axis not in axes]
        shape = tuple(operand.shape[axis] for axis in kept)
        rows = operand.transpose(*kept, *axes).reshape(int(np.prod(shape)), -1)
        totals = [functools.reduce(lambda a, b: self.scalar(primitive, (a, b), {}), row) for row in rows]
        return entries(totals, shape)

    def dot(self, left: Entries, right: Entries, dimensions: Any) -> Entries:
        def arranged(operand: Entries, summed: Sequence[int], batch: Sequence[int]) -> Entries:
            free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
            return operand.transpose(*batch, *free, *summed)

        (left_summed, right_summed), (left_batch, right_batch) = dimensions
        left, right = arranged(left, left_summed, left_batch), arranged(right, right_summed, right_batch)
        batch, left_end = len(left_batch), left.ndim - len(left_summed)
        right_free = right.ndim - batch - len(right_summed)
        left = np.expand_dims(left, tuple(range(left_end, left_end + right_free)))
        right = np.expand_dims(right, tuple(range(batch, left_end)))
        products = self.elementwise(lax.mul_p, (left, right), {})
        return self.reduce(lax.add_p, products, range(left_end + right_free, products.ndim))

    def equation(self, equation: Any, operands: list[Entries]) -> list[Entries]:
        name, parameters, output = equation.primitive.name, equation.params, equation.outvars[0].aval
        if name == "jit":
            return self.run(parameters["jaxpr"].jaxpr, [*map(split, parameters["jaxpr"].consts)], operands)
        if name in ELEMENTWISE:
            return [self.elementwise(equation.primitive, operands, parameters)]
        if name in REDUCTIONS and operands[0].size:
            return [self.reduce(REDUCTIONS[name], operands[0], parameters["axes"])]
        if name == "dot_general" and operands[0].size and operands[1].size:
            return [self.dot(operands[0], operands[1], parameters["dimension_numbers"])]
        moved = _rearrange(name, operands, parameters, output)
        if moved is not None:
            return [moved]
        whole = [join(x, variable.aval.dtype) for x, variable in zip(operands, equation.invars, strict=True)]
        results = bind(equation, whole)
        return [*map(split, results if equation.primitive.multiple_results else [results])]

    def run(self, jaxpr: Any, constants: Sequence[Entries], inputs: Sequence[Entries]) -> list[Entries]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(variable: Any) -> Entries:
            if isinstance(variable, core.Literal):
                return split(np.asarray(variable.val, variable.aval.dtype))  # type: ignore[attr-defined]
            return values[variable]

        for equation in jaxpr.eqns:
            results = self.equation(equation, [read(variable) for variable in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]


def _rearrange(name: str, operands: list[Entries], parameters: Plain, output: Any) -> Entries | None:
    """The operations that only move entries about."""
    match name:
        case "reshape" | "squeeze" if name == "squeeze" or parameters["dimensions"] is None:
            return operands[0].reshape(output.shape)
        case "transpose":
            return operands[0].transpose(parameters["permutation"])
        case "concatenate":
            return np.concatenate(operands, parameters["dimension"])
        case "stack":
            return np.stack(operands, parameters["axis"])
        case "slice":
            strides = parameters["strides"] or [1] * operands[0].ndim
            ranges: Any = map(slice, parameters["start_indices"], parameters["limit_indices"], strides)
            return operands[0][(*ranges, ...)]
        case "broadcast_in_dim":
            added = [axis for axis in range(output.ndim) if axis not in parameters["broadcast_dimensions"]]
            return np.broadcast_to(np.expand_dims(operands[0], added), output.shape)
        case "iota":
            return split(np.indices(output.shape, output.dtype)[parameters["dimension"]])
    return None


def evaluate(jaxpr: Any, constants: Sequence[Entries], inputs: Sequence[Entries]) -> list[Entries]:
    """Run a jaxpr entry by entry."""
    return _Interpreter().run(jaxpr, constants, inputs)
