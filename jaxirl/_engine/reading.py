"""Read a jaxpr into a scalar graph, equation by equation."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxirl._base.trigonometry import sine
from jaxirl._base.types import Array
from jaxirl._engine import arranging, elementwise, indexing, tables
from jaxirl._engine.factorising import SUBSTITUTES
from jaxirl._engine.flow import Flow
from jaxirl._engine.graph import MOST_NODES, Area, Unsupported
from jaxirl._engine.operations import Op
from jaxirl._engine.products import dot_general
from jaxirl._engine.values import Entries, Rows, Value

# An array that all runs are given is left in memory if it has more rows than this.
_LONG = 256
# In numbers. A longer table of sines would be slower to read than to compute.
_MOST_WAVES = 500_000
_TYPES = {np.dtype(name) for name in ("?", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")}
_CALLS = {
    "jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "custom_vmap_call": "call",
}  # fmt: skip
_UNCHANGED = ("copy", "stop_gradient", "name", "optimization_barrier")
_UNREAD = ("empty", "empty2", "platform_index")
_OF_ENTRIES: dict[str, Callable[..., Any]] = {**elementwise.RULES, **arranging.RULES, "dot_general": dot_general}
OPERATIONS = {*_OF_ENTRIES, *indexing.RULES, "scan", "while", "cond"}


@functools.lru_cache(maxsize=256)
def _traced(function: Callable[..., Array], *shapes: tuple[tuple[int, ...], np.dtype]) -> core.ClosedJaxpr:
    return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(*each) for each in shapes))


def _sine(x: Array) -> Array:
    return sine(x.astype(np.float64)).astype(x.dtype)


def _cosine(x: Array) -> Array:
    return sine(x.astype(np.float64), 1).astype(x.dtype)


def _scan_sizes(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many constants and carries a scan has, told from shapes because its parameters change between releases."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(variable.aval.ndim == aval.ndim for variable, aval in zip(outer, inner, strict=True))

    carries = unstacked(equation.outvars, body.out_avals)
    return unstacked(equation.invars, body.in_avals) - carries, carries


def _row_update(jaxpr: core.Jaxpr, before: core.Var, after: core.Var) -> core.JaxprEqn | None:
    """The equation that makes `after` by replacing some rows of `before`, if nothing else reads that."""
    uses = [(equation, i) for equation in jaxpr.eqns for i, each in enumerate(equation.invars) if each is before]
    if len(uses) != 1 or any(each is before for each in jaxpr.outvars):
        return None
    ((equation, place),) = uses
    results = [i for i, each in enumerate(equation.outvars) if each is after]
    if results and equation.primitive.name == "jit":
        inner = equation.params["jaxpr"].jaxpr
        return _row_update(inner, inner.invars[place], inner.outvars[results[0]])
    is_update = results and equation.primitive.name == "dynamic_update_slice" and place == 0 and before.aval.ndim
    return equation if is_update and before.aval.shape[1:] == equation.invars[1].aval.shape[1:] else None


class Reader(Flow):
    """`own_sines` says to compute sines in plain arithmetic, where the C library would take one lane at a time."""

    def __init__(self, own_sines: bool) -> None:
        super().__init__()
        self.tables: list[tables.Table | tables.Waves] = []
        self._composed = {"sin": _sine, "cos": _cosine} if own_sines else {}

    def given(self, aval: Any, area: Area, number: int = 0) -> Value:
        """An input of the program. Those that are shared are numbered in turn."""
        _require_type(aval)
        if area is not Area.SHARED:
            return self.row(Rows.new((1, *aval.shape), aval.dtype, area, number))
        if aval.shape and aval.shape[0] > _LONG:
            return self.shared_rows(aval.shape, aval.dtype)
        return self.row(self.shared_rows((1, *aval.shape), aval.dtype))

    def result(self, value: Value, number: int) -> None:
        if isinstance(value, Rows) or math.prod(value.shape) > _LONG**2:
            self.copy(value, Rows.new(value.shape, value.dtype, Area.RESULT, number))
        else:
            self.put_row(Rows.new((1, *value.shape), value.dtype, Area.RESULT, number), value)

    def call(self, function: Callable[..., Array], *values: Value) -> list[Value]:
        return self.read(_traced(function, *((value.shape, value.dtype) for value in values)), values)

    def read(self, body: Any, inputs: Sequence[Value]) -> list[Value]:
        """Of a jaxpr, open or closed."""
        jaxpr = getattr(body, "jaxpr", body)
        for variable in jaxpr.constvars:
            _require_type(variable.aval)
        constants = [
            Entries.of(x, v.aval.dtype) for v, x in zip(jaxpr.constvars, getattr(body, "consts", ()), strict=True)
        ]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def of(variable: Any) -> Value:
            return (
                Entries.of(variable.val, variable.aval.dtype)
                if isinstance(variable, core.Literal)
                else values[variable]
            )

        for equation in jaxpr.eqns:
            for variable in equation.outvars:
                _require_type(variable.aval)
            results = self._equation(equation, [*map(of, equation.invars)])
            for variable, value in zip(
                equation.outvars, results if isinstance(results, list) else [results], strict=True
            ):
                if (value.shape, value.dtype) != (variable.aval.shape, variable.aval.dtype):
                    value = self._fitted(equation, value, variable.aval)
                values[variable] = value
        return [*map(of, jaxpr.outvars)]

    def _fitted(self, equation: core.JaxprEqn, value: Value, aval: Any) -> Value:
        """A choice whose result is known may lack the operand that gave it its shape. Nothing else may differ."""
        if equation.primitive.name != "select_n" or value.dtype != aval.dtype:
            raise Unsupported(f"there is no rule for this form of {equation.primitive.name}")
        return self.entries(value).rearranged(lambda array: np.broadcast_to(array, aval.shape))

    def _equation(self, equation: core.JaxprEqn, operands: list[Value]) -> Value | list[Value]:
        name = equation.primitive.name
        parameters = equation.params
        if name in _CALLS:
            return self._inlined(equation, operands)
        if name == "call_hi_primitive":
            # Newer releases of JAX keep some functions whole, and say how to write them in the usual operations.
            return self.call(functools.partial(equation.primitive.to_lojax, **parameters), *operands)
        if name in _UNCHANGED:
            return operands
        if name in _UNREAD:
            return [Entries.of(np.zeros(each.aval.shape, each.aval.dtype)) for each in equation.outvars]
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(equation, operands)
        if name == "dynamic_update_slice" and isinstance(operands[0], Rows) and operands[0] in self.replaceable:
            self.replaceable.remove(operands[0])
            return indexing.update_in_place(self, operands[0], *map(self.entries, operands[1:3]))
        if name in indexing.RULES:
            return indexing.RULES[name](self, parameters, *operands)
        if name in self._composed:
            return self._wave(name, self.entries(operands[0]))
        if name not in _OF_ENTRIES:
            raise Unsupported(f"there is no rule for the operation {name}")
        if name == "slice" and isinstance(operands[0], Rows):
            return _sliced(operands[0], parameters["start_indices"], parameters["limit_indices"], parameters["strides"])
        if name != "broadcast_in_dim" and any(math.prod(x.aval.shape) > 10 * MOST_NODES for x in equation.outvars):
            raise Unsupported("it has an array that is too large to write out")
        return _OF_ENTRIES[name](self, parameters, *map(self.entries, operands))

    def _wave(self, name: str, angles: Entries) -> Value:
        """The sine of a time is the same in all runs, so NumPy works it out once for every pass of the loop."""
        graph = self.graph
        passes = graph.block.length or 0
        nodes = self.flat(angles)
        repays = 0 < passes * len(nodes) <= _MOST_WAVES and any(graph.homes[node] is graph.block for node in nodes)
        if not repays or not tables.is_shared(graph, [angles], graph.counter()):
            return self.call(self._composed[name], angles)[0]
        self.tables.append(tables.Waves(getattr(np, name), nodes, passes, len(self.shared)))
        return self.row(self.shared_rows((passes, *angles.shape), angles.dtype), 0, graph.counter())

    def _inlined(self, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
        body = equation.params[_CALLS[equation.primitive.name]]
        name = equation.params.get("name")
        if name in SUBSTITUTES and all(len(each.shape) == 2 for each in operands):
            return self.call(SUBSTITUTES[name], *operands)
        if name == tables.NAME and tables.is_shared(self.graph, operands):
            self.tables.append(tables.Table(body, operands, len(self.shared)))
            return [self.given(each.aval, Area.SHARED) for each in equation.outvars]
        return self.read(body, operands)

    def _scan(self, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
        parameters = equation.params
        fixed, carried = _scan_sizes(equation)
        inner = parameters["jaxpr"].jaxpr
        pairs = enumerate(zip(inner.invars[fixed:], inner.outvars[:carried], strict=False))
        in_place = [number for number, pair in pairs if _row_update(inner, *pair)]

        def body(carry: list[Value], xs: list[Entries]) -> tuple[list[Value], list[Value]]:
            results = self.read(parameters["jaxpr"], [*operands[:fixed], *carry, *xs])
            return results[:carried], results[carried:]

        end = fixed + carried
        carry, ys = self.scan(
            body, operands[fixed:end], operands[end:], parameters["length"], parameters["reverse"], in_place
        )
        return carry + ys

    def _while(self, equation: core.JaxprEqn, operands: list[Value]) -> list[Entries]:
        parameters = equation.params
        first = parameters["cond_nconsts"]
        end = first + parameters["body_nconsts"]
        return self.repeat(
            lambda carry: self.entries(self.read(parameters["cond_jaxpr"], [*operands[:first], *carry])[0]),
            lambda carry: self.read(parameters["body_jaxpr"], [*operands[first:end], *carry]),
            operands[end:],
        )

    def _cond(self, equation: core.JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        branches = equation.params["branches"]
        which = self.entries(operands[0])
        if platforms := equation.params.get("branches_platforms"):
            which = Entries.of(next(i for i, names in enumerate(platforms) if names is None or "cpu" in names))
        if which.known:
            return self.read(branches[which.data.item()], operands[1:])
        selected: list[Entries] = []
        for number, branch in enumerate(branches):
            flag = self.apply(Op.EQ, which, number)
            results = self.branch(flag, functools.partial(self.read, branch, operands[1:]))
            selected = (
                [self.apply(Op.SELECT, flag, *pair) for pair in zip(results, selected, strict=True)]
                if number
                else results
            )
        return selected


def _require_type(aval: Any) -> None:
    if getattr(aval, "dtype", None) not in _TYPES:
        raise Unsupported(f"there is no rule for numbers of the type {getattr(aval, 'dtype', aval)}")


def _sliced(rows: Rows, starts: Sequence[int], ends: Sequence[int], strides: Sequence[int] | None) -> Rows:
    along, *across = map(slice, starts, ends, strides or [1] * len(starts))
    return dataclasses.replace(
        rows,
        columns=np.asarray(rows.columns[tuple(across)], object),
        length=len(range(rows.length)[along]),
        first=rows.first + rows.step * along.start,
        step=rows.step * along.step,
    )
