"""The operations that work entry by entry, with XLA's answers for NaN, infinity, overflow and division by zero."""

from collections.abc import Callable

import numpy as np
from jax import lax

from jaxirl._base.types import Plain
from jaxirl._engine.graph import BOOL
from jaxirl._engine.operations import LIBRARY, Op
from jaxirl._engine.values import Algebra, Entries

# JAX's operations that are one of the graph's own, under the same name.
_AS_THEY_ARE = (Op.ADD, Op.SUB, Op.NEG, Op.SQRT, Op.FLOOR, Op.CEIL, Op.AND, Op.OR, Op.XOR, Op.LT, Op.LE, Op.EQ, Op.NE)
Rule = Callable[..., Entries]


def _negated(algebra: Algebra, x: Entries) -> Entries:
    return algebra.apply(Op.XOR, x, Entries.of(~np.zeros((), x.dtype)))


def _multiplied(algebra: Algebra, _: Plain, a: Entries, b: Entries) -> Entries:
    """A known zero in an array is structure, as under the diagonal of a triangular matrix. A lone one is a number."""
    is_lone = any(each.known and not each.shape for each in (a, b))
    return algebra.apply(Op.MUL if is_lone and a.dtype.kind == "f" else Op.PRODUCT, a, b)


def _divided(operation: Op) -> Rule:
    def rule(algebra: Algebra, _: Plain, a: Entries, b: Entries) -> Entries:
        if a.dtype.kind == "f":
            quotient = algebra.apply(operation, a, b)
            if operation is Op.REM or a.known or a.data.ndim < 2:
                return quotient
            # The known zeros of a matrix stay, as in a product.
            return algebra.apply(Op.SELECT, Entries.of(a.data == algebra.zero(a.dtype)), 0, quotient)
        by_zero = algebra.apply(Op.EQ, b, 0)
        unsafe = by_zero
        if a.dtype.kind == "i" and not (b.known and np.all(b.data > 0)):
            overflows = algebra.apply(
                Op.AND, algebra.apply(Op.EQ, a, np.iinfo(a.dtype).min), algebra.apply(Op.EQ, b, -1)
            )
            unsafe = algebra.apply(Op.OR, by_zero, overflows)
        safe_quotient = algebra.apply(operation, a, algebra.apply(Op.SELECT, unsafe, 1, b))
        return algebra.apply(
            Op.SELECT, by_zero, a if operation is Op.REM else Entries.of(~np.zeros((), a.dtype)), safe_quotient
        )

    return rule


def _shifted(operation: Op, kind: str) -> Rule:
    def rule(algebra: Algebra, _: Plain, x: Entries, count: Entries) -> Entries:
        bits = 8 * x.dtype.itemsize
        fits = algebra.apply(Op.LT, algebra.converted(count, np.dtype(f"u{x.dtype.itemsize}")), bits)
        as_kind = np.dtype(f"{kind}{x.dtype.itemsize}")
        count = algebra.apply(Op.SELECT, fits, algebra.converted(count, as_kind), bits - 1)
        shifted = algebra.converted(algebra.apply(operation, algebra.converted(x, as_kind), count), x.dtype)
        return shifted if kind == "i" else algebra.apply(Op.SELECT, fits, shifted, 0)

    return rule


def _power(algebra: Algebra, parameters: Plain, x: Entries) -> Entries:
    power = x.rearranged(np.ones_like) if x.known else Entries.of(np.ones(x.shape, x.dtype))
    for bit in reversed(f"{abs(parameters['y']):b}"):
        if bit == "1":
            power = algebra.apply(Op.MUL, power, x)
        x = algebra.apply(Op.MUL, x, x)
    return algebra.apply(Op.DIV, 1, power) if parameters["y"] < 0 else power


def _real_power(algebra: Algebra, _: Plain, x: Entries, y: Entries) -> Entries:
    return algebra.apply(Op.POW, x, algebra.converted(y, x.dtype))


def _absolute(algebra: Algebra, _: Plain, x: Entries) -> Entries:
    if x.dtype.kind == "f":
        return algebra.apply(Op.ABS, x)
    return algebra.apply(Op.SELECT, algebra.apply(Op.LT, x, 0), algebra.apply(Op.NEG, x), x)


def _sign(algebra: Algebra, _: Plain, x: Entries) -> Entries:
    rest = x if x.dtype.kind == "u" else algebra.apply(Op.SELECT, algebra.apply(Op.LT, x, 0), -1, x)
    return algebra.apply(Op.SELECT, algebra.apply(Op.LT, 0, x), 1, rest)


def _rounded(algebra: Algebra, parameters: Plain, x: Entries) -> Entries:
    even = algebra.apply(Op.RINT, x)
    if parameters["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return even
    is_half = algebra.apply(Op.EQ, algebra.apply(Op.ABS, algebra.apply(Op.SUB, x, even)), 0.5)
    away = algebra.apply(Op.ADD, x, algebra.apply(Op.MUL, _sign(algebra, {}, x), 0.5))
    return algebra.apply(Op.SELECT, is_half, away, even)


def _selected(algebra: Algebra, _: Plain, which: Entries, selected: Entries, *others: Entries) -> Entries:
    for number, other in enumerate(others, 1):
        selected = algebra.apply(
            Op.SELECT, which if which.dtype == BOOL else algebra.apply(Op.LE, number, which), other, selected
        )
    return selected


def _before(algebra: Algebra, _: Plain, a: Entries, b: Entries) -> Entries:
    """In the order of sorting, which puts NaN last."""
    only_b_is_nan = algebra.apply(Op.AND, algebra.apply(Op.NE, b, b), algebra.apply(Op.EQ, a, a))
    return algebra.apply(Op.OR, algebra.apply(Op.LT, a, b), only_b_is_nan)


def _as_it_is(operation: Op) -> Rule:
    return lambda algebra, _, *operands: algebra.apply(operation, *operands)


RULES: dict[str, Rule] = {
    **{operation.name.lower(): _as_it_is(operation) for operation in (*_AS_THEY_ARE, *LIBRARY)},
    "add_any": _as_it_is(Op.ADD),
    "mul": _multiplied,
    "div": _divided(Op.DIV),
    "rem": _divided(Op.REM),
    "pow": _real_power,
    "integer_pow": _power,
    "square": lambda algebra, _, x: algebra.apply(Op.MUL, x, x),
    "one_minus_square": lambda g, _, x: g.apply(Op.MUL, g.apply(Op.ADD, 1, x), g.apply(Op.SUB, 1, x)),
    "rsqrt": lambda algebra, _, x: algebra.apply(Op.DIV, 1, algebra.apply(Op.SQRT, x)),
    "logistic": lambda g, _, x: g.apply(Op.DIV, 1, g.apply(Op.ADD, 1, g.apply(Op.EXP, g.apply(Op.NEG, x)))),
    "abs": _absolute,
    "sign": _sign,
    "round": _rounded,
    "max": lambda algebra, _, a, b: algebra.extreme(a, b, True),
    "min": lambda algebra, _, a, b: algebra.extreme(a, b, False),
    "clamp": lambda algebra, _, low, x, high: algebra.extreme(algebra.extreme(x, low, True), high, False),
    "is_finite": lambda algebra, _, x: algebra.apply(Op.LT, algebra.apply(Op.ABS, x), np.inf),
    "gt": lambda algebra, _, a, b: algebra.apply(Op.LT, b, a),
    "ge": lambda algebra, _, a, b: algebra.apply(Op.LE, b, a),
    "lt_to": _before,
    "le_to": lambda algebra, _, a, b: _negated(algebra, _before(algebra, {}, b, a)),
    "not": lambda algebra, _, x: _negated(algebra, x),
    "shift_left": _shifted(Op.SHL, "u"),
    "shift_right_logical": _shifted(Op.SHR, "u"),
    "shift_right_arithmetic": _shifted(Op.SHR, "i"),
    "select_n": _selected,
    "convert_element_type": lambda algebra, parameters, x: algebra.converted(x, parameters["new_dtype"]),
    "bitcast_convert_type": lambda algebra, parameters, x: algebra.apply(Op.BITCAST, x, dtype=parameters["new_dtype"]),
}
