"""A `vmap` that keeps the runs on the last axis, so that a CPU's vector lanes run across them.

`jax.vmap` puts the runs first, which leaves the innermost loop of every small matrix product short and serial.
This reads the function's jaxpr, so the equations are written once. An operation without a rule here goes to
`jax.vmap`. Sums are written out term by term, because XLA vectorises those and not its own reductions.
"""

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxirl._base.trigonometry import sine
from jaxirl._base.types import Array
from jaxirl._batching.emission import in_halves, joined, kept_apart
from jaxirl._batching.graph import Graph, Node, branches_together, equations, scan_sizes
from jaxirl._batching.unroll import ELEMENTWISE, REDUCTIONS, bind

_MOST_TERMS, _LONG_SUM = 256, 8
_SEEM_CHEAP = ("reduce_sum", "dot_general", "concatenate")
_MOST_BY_ROW, _LONG_LOOP = 4, 100


def lanes_map(function: Callable[[Any, Any], Any], tiles: int = 1, passes: int = 0) -> Callable[[Any, Any], Any]:
    """What `jax.vmap(function, in_axes=(None, 0))` gives, computed in `tiles` parts one after another.

    `passes` writes it for a GPU, with that many steps in one pass of a long loop and none of what suits only a CPU.
    """

    def mapped(shared: Any, runs: Any) -> Any:
        from jax.interpreters.partial_eval import dce_jaxpr

        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), runs)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(shared, one)
        if closed.effects:
            return jax.vmap(function, (None, 0))(shared, runs)
        needed, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
        common, own = jax.tree.leaves(shared), jax.tree.leaves(runs)
        count, flags = len(own[0]), [False] * len(common) + [True] * len(own)
        tile = _Lanes(count // tiles, passes).prepared(
            core.ClosedJaxpr(needed, closed.consts), common, flags, [True] * len(closed.out_avals)
        )
        parts = [jnp.moveaxis(x.reshape(tiles, count // tiles, *x.shape[1:]), 1, -1) for x in own]
        outputs = lax.map(tile, parts) if tiles > 1 else [x[None] for x in tile([x[0] for x in parts])]
        whole = [jnp.moveaxis(x, -1, 1).reshape(count, *x.shape[1:-1]) for x in outputs]
        return jax.tree.unflatten(jax.tree.structure(shapes), whole)

    return mapped


class _Lanes:
    """Evaluates graphs. The array of a node that varies has one more axis than the node, of length `count`."""

    def __init__(self, count: int, passes: int) -> None:
        self.count, self.passes, self.on_cpu = count, passes, not passes

    def apart(self, array: Array) -> Array:
        return kept_apart(array) if self.on_cpu else array

    def widened(self, array: Any, varies: bool, shape: tuple[int, ...] | None = None) -> Array:
        """With an axis of runs, and broadcast from a scalar to `shape`."""
        own = jnp.shape(array)[: jnp.ndim(array) - varies]
        shape = own if shape is None else shape
        if jnp.shape(array) == (*shape, self.count) and varies:
            return array
        return lax.broadcast_in_dim(array, (*shape, self.count), [*range(len(own)), *[len(shape)] * varies])

    def prepared(
        self, body: Any, fixed: Sequence[Any], given: Sequence[bool], wanted: Sequence[bool]
    ) -> Callable[..., Any]:
        """A jaxpr as a function of its other inputs, with all that follows from the `fixed` ones computed now.

        `given` and `wanted` say which inputs and outputs have an axis of runs.
        """
        graph, inputs = Graph(), [Node(aval.shape, flag) for aval, flag in zip(body.in_avals, given, strict=True)]
        outputs, known = graph.add(body, inputs), dict(zip(inputs, fixed, strict=False))
        invariants = graph.invariants(outputs, inputs[len(fixed) :])
        self.evaluate(graph, invariants, known)
        rest = graph.without(set(invariants))

        def call(arrays: Sequence[Any]) -> list[Any]:
            stored = known | dict(zip(inputs[len(fixed) :], arrays, strict=True))
            self.evaluate(rest, outputs, stored)
            results = [stored.get(node, node.value) for node in outputs]
            return [self.widened(x, n.varies) if w else x for x, n, w in zip(results, outputs, wanted, strict=True)]

        return call

    def evaluate(self, graph: Graph, outputs: Sequence[Node], stored: dict[Node, Any]) -> None:
        for node, members in graph.loops(outputs).items():
            if node.name in REDUCTIONS and node.varies and min(node.operands[0].shape, default=0) > 0:
                stored[node] = self.reduce(node, members, stored)
            else:
                stored[node] = self.compute([*members, node], stored)[node]
            if node.varies is True and (node.name in _SEEM_CHEAP or (node.name in ELEMENTWISE and node not in outputs)):
                stored[node] = self.apart(stored[node])

    def compute(self, nodes: Sequence[Node], stored: Mapping[Node, Any]) -> Mapping[Node, Any]:
        values: collections.ChainMap[Node, Any] = collections.ChainMap({}, stored)  # type: ignore[arg-type]
        for node in nodes:
            values[node] = self.apply(node, [values.get(x, x.value) for x in node.operands])
        return values

    def apply(self, node: Node, arrays: list[Any]) -> Any:
        if node.result is not None:
            return arrays[0][node.result]
        flags = [operand.varies for operand in node.operands]
        if node.name in ("sin", "cos") and node.equation.outvars[0].aval.dtype == jnp.float64:
            return sine(arrays[0], node.name == "cos")
        if not any(flags):
            return bind(node.equation, arrays)
        if node.name == "scan":
            return self.scan(node, arrays, flags)
        if node.name == "while":
            return self.repeat(node, arrays, flags)
        if branches_together(node.equation, flags[0]):
            return self.cond(node, arrays, flags)
        result = self.by_rule(node, arrays, flags)
        if result is not None:
            return result
        return jax.vmap(lambda *x: bind(node.equation, x), _axes(flags), -1)(*arrays)

    def by_rule(self, node: Node, arrays: list[Any], flags: list[bool]) -> Array | None:
        parameters, first, shape, rank = node.equation.params, arrays[0], (*node.shape, self.count), len(node.shape)
        if node.name in ELEMENTWISE:
            return bind(node.equation, [self.widened(x, f, node.shape) for x, f in zip(arrays, flags, strict=True)])
        match node.name:
            case "broadcast_in_dim":
                return lax.broadcast_in_dim(first, shape, (*parameters["broadcast_dimensions"], rank))
            case "reshape" | "squeeze" if node.name == "squeeze" or parameters["dimensions"] is None:
                return lax.reshape(first, shape)
            case "transpose":
                return lax.transpose(first, (*parameters["permutation"], rank))
            case "slice":
                starts, ends, strides = parameters["start_indices"], parameters["limit_indices"], parameters["strides"]
                return lax.slice(first, (*starts, 0), (*ends, self.count), strides and (*strides, 1))
            case "concatenate":
                return (joined if self.on_cpu else lax.concatenate)(
                    [*map(self.widened, arrays, flags)], parameters["dimension"]
                )
            case "stack":
                return jnp.stack([*map(self.widened, arrays, flags)], parameters["axis"])
            case "pad" if not flags[1]:
                return lax.pad(first, arrays[1], (*parameters["padding_config"], (0, 0, 0)))
            case "dynamic_slice" if not any(flags[1:]):
                starts = [*arrays[1:], jnp.zeros_like(arrays[-1])]
                return lax.dynamic_slice(first, starts, shape, allow_negative_indices=False)
            case "dynamic_update_slice" if rank and not any(flags[2:]):
                whole, part = map(self.widened, arrays[:2], flags)
                starts = [*arrays[2:], jnp.zeros_like(arrays[-1])]
                return lax.dynamic_update_slice(whole, part, starts, allow_negative_indices=False)
            case "dot_general":
                return self.dot(node, arrays)
        return None

    def dot(self, node: Node, arrays: list[Any]) -> Array | None:
        (summed, (batch, _)), (left, right) = node.equation.params["dimension_numbers"], node.operands
        same_types = len({v.aval.dtype for v in (*node.equation.invars, *node.equation.outvars)}) == 1
        if batch or len(summed[0]) != 1 or not 0 < left.shape[summed[0][0]] <= _MOST_TERMS or not same_types:
            return None
        free, rank = len(left.shape) - 1, len(node.shape)
        places = ([*range(free), *[rank] * left.varies], [*range(free, rank), *[rank] * right.varies])

        def factor(side: int, index: int) -> Array:
            part = lax.index_in_dim(arrays[side], index, summed[side][0], keepdims=False)
            return lax.broadcast_in_dim(part, (*node.shape, self.count), places[side])

        if self.on_cpu and math.prod(node.shape) == 1 and (length := math.prod(left.shape)) >= _LONG_SUM:
            a, b = (self.widened(x, n.varies).reshape(length, -1) for x, n in zip(arrays, node.operands, strict=True))
            return in_halves(lambda i, n: a[i : i + n] * b[i : i + n], length, lax.add).reshape(*node.shape, -1)
        return functools.reduce(lax.add, (lax.mul(factor(0, i), factor(1, i)) for i in range(left.shape[summed[0][0]])))

    def reduce(self, node: Node, members: list[Node], stored: Mapping[Node, Any]) -> Array:
        """The operand is computed a row at a time, so that a matrix that is only summed is never stored."""
        (operand,), (outer, *inner) = node.operands, sorted(node.equation.params["axes"], reverse=True) or [None]
        if outer is None or max(operand.shape) > _MOST_TERMS:
            return self.compute([*members, node], stored)[node]
        long = self.on_cpu and len(operand.shape) == 1 and operand.shape[0] >= _LONG_SUM
        by_row = _elementwise_towards(operand, members) if len(operand.shape) > 1 or long else []
        if long and len(by_row) > _MOST_BY_ROW:
            stored, members, by_row = {operand: kept_apart(self.compute(members, stored)[operand])}, [], []
        whole, combine = self.compute([x for x in members if x not in by_row], stored), REDUCTIONS[node.name].bind

        def row(index: int, count: int = 1) -> Array:
            shape = (*operand.shape[:outer], count, *operand.shape[outer + 1 :])
            rows: dict[Node, Array] = {}

            def read(x: Node) -> Array:
                if x not in rows:
                    array = whole.get(x, x.value)
                    cut = x.shape and x.shape[outer] > 1
                    part = lax.slice_in_dim(array, index, index + count, axis=outer) if cut else array
                    rows[x] = self.widened(part, x.varies, shape)
                return rows[x]

            for member in by_row:
                rows[member] = bind(member.equation, [*map(read, member.operands)])
            return read(operand)

        length = operand.shape[outer]
        total = in_halves(row, length, combine) if long else functools.reduce(combine, map(row, range(length)))
        for axis in inner:
            total = self.apart(total)
            total = functools.reduce(combine, (lax.index_in_dim(total, i, axis) for i in range(total.shape[axis])))
        return lax.reshape(total, (*node.shape, self.count))

    def scan(self, node: Node, arrays: list[Any], flags: list[bool]) -> list[Any]:
        parameters, (fixed, carried) = node.equation.params, scan_sizes(node.equation)
        end = fixed + carried
        given = flags[:fixed] + node.varies[:carried] + flags[end:]
        start = [self.widened(arrays[i], flags[i]) if given[i] else arrays[i] for i in range(fixed, end)]

        body = self.prepared(parameters["jaxpr"], arrays[:fixed], given, node.varies)

        def step(carry: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = body([*carry, *xs])
            return outputs[:carried], outputs[carried:]

        passes = self.passes if self.passes and parameters["length"] >= _LONG_LOOP else 1
        carry, ys = lax.scan(step, start, arrays[end:], parameters["length"], parameters["reverse"], passes)
        return [*carry, *ys]

    def repeat(self, node: Node, arrays: list[Any], flags: list[bool]) -> list[Any]:
        """A while loop goes on until its last run is done, and leaves the others as they ended."""
        parameters, every = node.equation.params, node.varies
        first, end = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]
        test = self.prepared(parameters["cond_jaxpr"], arrays[:first], flags[:first] + every, [True])
        body = self.prepared(parameters["body_jaxpr"], arrays[first:end], flags[first:end] + every, every)

        def step(carry: list[Any]) -> list[Any]:
            (going,) = test(carry)  # Under an inner vmap it has that batch's axes too, which lead in every carry.
            axes = list(range(going.ndim - 1))
            return [
                lax.select(lax.broadcast_in_dim(going, old.shape, [*axes, old.ndim - 1]), new, old)
                for new, old in zip(body(carry), carry, strict=True)
            ]

        start = [*map(self.widened, arrays[end:], flags[end:])]
        return lax.while_loop(lambda carry: jnp.any(test(carry)[0]), step, start)

    def cond(self, node: Node, arrays: list[Any], flags: list[bool]) -> list[Any]:
        def branch(body: Any) -> list[Any]:
            if not any(equation.primitive.name == "custom_vmap_call" for equation in equations(body.jaxpr)):
                return self.prepared(body, [], flags[1:], node.varies)(arrays[1:])
            # LAPACK wants each run's matrices in one piece.
            return jax.vmap(core.jaxpr_as_fun(body), _axes(flags[1:]), _axes(node.varies))(*arrays[1:])

        return lax.switch(arrays[0], [functools.partial(branch, body) for body in node.equation.params["branches"]])


def _axes(flags: Sequence[bool]) -> list[int | None]:
    return [-1 if flag else None for flag in flags]


def _elementwise_towards(target: Node, members: list[Node]) -> list[Node]:
    """The members of the target's shape that only elementwise operations of that shape use."""
    excluded: set[Node] = set()
    for member in reversed(members):
        if member in excluded or member.name not in ELEMENTWISE or member.shape != target.shape:
            excluded |= {member, *member.operands}
    return [member for member in members if member not in excluded]
