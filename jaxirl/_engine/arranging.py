"""The operations that rearrange entries, and those that reduce them along axes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxirl._base.types import Plain
from jaxirl._engine.operations import Op
from jaxirl._engine.values import Algebra, Entries, as_entries

Rule = Callable[..., Entries | list[Entries]]
Combine = Callable[[Algebra, Entries, Entries], Entries]


def _broadcast(array: np.ndarray, parameters: Plain) -> np.ndarray:
    sizes = dict(zip(parameters["broadcast_dimensions"], array.shape, strict=True))
    shape = parameters["shape"]
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(array: np.ndarray, parameters: Plain) -> np.ndarray:
    order = parameters["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(parameters["new_sizes"])


def _slice(array: np.ndarray, parameters: Plain) -> np.ndarray:
    strides = parameters["strides"] or itertools.repeat(1)
    return array[tuple(map(slice, parameters["start_indices"], parameters["limit_indices"], strides))]


def _pad(parameters: Plain, array: np.ndarray, filler: np.ndarray) -> np.ndarray:
    for axis, (low, high, between) in enumerate(parameters["padding_config"]):
        places = low + (between + 1) * np.arange(array.shape[axis])
        length = low + high + (places[-1] - low + 1 if len(places) else 0)
        kept = (places >= 0) & (places < length)
        rows = np.moveaxis(array, axis, 0)
        padded = np.full((length, *rows.shape[1:]), filler)
        padded[places[kept]] = rows[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


def _iota(algebra: Algebra, parameters: Plain) -> Entries:
    axis = parameters["dimension"]
    counts = np.arange(parameters["shape"][axis]).astype(parameters["dtype"])
    return Entries.of(_broadcast(counts, {"shape": parameters["shape"], "broadcast_dimensions": [axis]}))


def _split(algebra: Algebra, parameters: Plain, x: Entries) -> list[Entries]:
    parts = np.split(x.data, np.cumsum(parameters["sizes"])[:-1], parameters["axis"])
    return [Entries(part, x.dtype, x.known) for part in parts]


def _along(x: Entries, axes: Sequence[int]) -> list[Entries]:
    """Its slices along some axes."""
    moved = np.moveaxis(x.data, axes, range(len(axes)))
    slices = moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])
    return [Entries(np.asarray(each), x.dtype, x.known) for each in slices]


def _sum(algebra: Algebra, parameters: Plain, x: Entries) -> Entries:
    axes = parameters["axes"]
    if x.known:
        return Entries.of(x.data.sum(tuple(axes)), x.dtype)
    shape = [size for axis, size in enumerate(x.shape) if axis not in axes]
    rows = np.moveaxis(x.data, axes, range(-len(axes), 0)).reshape(
        math.prod(shape), math.prod(x.shape[i] for i in axes)
    )
    zero = algebra.zero(x.dtype)
    return as_entries([algebra.total(row[row != zero].tolist(), x.dtype) for row in rows], shape, x.dtype)


_COMBINED: dict[str, Combine] = {
    "sum": lambda algebra, a, b: algebra.apply(Op.ADD, a, b),
    "prod": lambda algebra, a, b: algebra.apply(Op.MUL, a, b),
    "and": lambda algebra, a, b: algebra.apply(Op.AND, a, b),
    "or": lambda algebra, a, b: algebra.apply(Op.OR, a, b),
    "max": lambda algebra, a, b: algebra.extreme(a, b, True),
    "min": lambda algebra, a, b: algebra.extreme(a, b, False),
}


def _reduce(name: str, algebra: Algebra, parameters: Plain, x: Entries) -> Entries:
    if parts := _along(x, parameters["axes"]):
        return functools.reduce(functools.partial(_COMBINED[name], algebra), parts)
    of_nothing = {"prod": 1, "and": 1, "or": 0, "max": -np.inf, "min": np.inf}[name]
    return Entries.of(np.full(np.delete(x.shape, parameters["axes"]), of_nothing), x.dtype)


def _accumulate(name: str, algebra: Algebra, parameters: Plain, x: Entries) -> Entries:
    way = -1 if parameters["reverse"] else 1
    totals = [
        *itertools.accumulate(_along(x, [parameters["axis"]])[::way], functools.partial(_COMBINED[name], algebra))
    ]
    return algebra.together(lambda *parts: np.stack(parts, parameters["axis"]), *totals[::way]) if totals else x


def _place_of_extreme(largest: bool, algebra: Algebra, parameters: Plain, x: Entries) -> Entries:
    """The first of equals, and the first NaN if there is one."""
    best, *others = _along(x, parameters["axes"])
    place = Entries.of(np.zeros(best.shape, parameters["index_dtype"]))
    for number, other in enumerate(others, 1):
        extreme = algebra.extreme(best, other, largest)
        moves = algebra.apply(Op.AND, algebra.apply(Op.NE, extreme, best), algebra.apply(Op.EQ, best, best))
        place = algebra.apply(Op.SELECT, moves, number, place)
        best = extreme
    return place


def _of_one(how: Callable[[np.ndarray, Plain], np.ndarray]) -> Rule:
    return lambda algebra, parameters, x: x.rearranged(lambda array: how(array, parameters))


def _of_several(how: Callable[..., np.ndarray]) -> Rule:
    return lambda algebra, parameters, *values: algebra.together(functools.partial(how, parameters), *values)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _of_one(_broadcast),
    "reshape": _of_one(_reshape),
    "slice": _of_one(_slice),
    "squeeze": _of_one(lambda array, parameters: array.squeeze(parameters["dimensions"])),
    "transpose": _of_one(lambda array, parameters: array.transpose(parameters["permutation"])),
    "rev": _of_one(lambda array, parameters: np.flip(array, parameters["dimensions"])),
    "tile": _of_one(lambda array, parameters: np.tile(array, parameters["reps"])),
    "concatenate": _of_several(lambda parameters, *arrays: np.concatenate(arrays, parameters["dimension"])),
    "stack": _of_several(lambda parameters, *arrays: np.stack(arrays, parameters["axis"])),
    "pad": _of_several(_pad),
    "split": _split,
    "unstack": lambda algebra, parameters, x: _along(x, [parameters["axis"]]),
    "iota": _iota,
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in _COMBINED},
    "reduce_sum": _sum,
    **{f"cum{name}": functools.partial(_accumulate, name) for name in ("sum", "prod", "max", "min")},
    "argmax": functools.partial(_place_of_extreme, True),
    "argmin": functools.partial(_place_of_extreme, False),
}
