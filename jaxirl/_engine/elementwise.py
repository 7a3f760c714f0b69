"""The operations that work entry by entry, with XLA's answers for NaN, infinity, overflow and division by zero."""

from collections.abc import Callable

import numpy as np
from jax import lax

from jaxirl._base.types import Plain
from jaxirl._engine.graph import BOOL
from jaxirl._engine.values import Algebra, Entries

# These are computed by the C library, under the same names.
LIBRARY = (
    "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh",
    "exp", "exp2", "expm1", "log", "log1p", "pow", "cbrt", "erf", "erfc",
)  # fmt: skip
_AS_THEY_ARE = ("add", "sub", "neg", "sqrt", "floor", "ceil", "and", "or", "xor", "lt", "le", "eq", "ne", *LIBRARY)
Rule = Callable[..., Entries]


def _negated(algebra: Algebra, x: Entries) -> Entries:
    return algebra.apply("xor", x, Entries.of(~np.zeros((), x.dtype)))


def _multiplied(algebra: Algebra, _: Plain, a: Entries, b: Entries) -> Entries:
    """A known zero in an array is structure, as under the diagonal of a triangular matrix. A lone one is a number."""
    is_lone = any(each.known and not each.shape for each in (a, b))
    return algebra.apply("mul" if is_lone and a.dtype.kind == "f" else "product", a, b)


def _divided(operation: str) -> Rule:
    def rule(algebra: Algebra, _: Plain, a: Entries, b: Entries) -> Entries:
        if a.dtype.kind == "f":
            quotient = algebra.apply(operation, a, b)
            if operation == "rem" or a.known or a.data.ndim < 2:
                return quotient
            # The known zeros of a matrix stay, as in a product.
            return algebra.apply("select", Entries.of(a.data == algebra.zero(a.dtype)), 0, quotient)
        by_zero = algebra.apply("eq", b, 0)
        unsafe = by_zero
        if a.dtype.kind == "i" and not (b.known and np.all(b.data > 0)):
            overflows = algebra.apply("and", algebra.apply("eq", a, np.iinfo(a.dtype).min), algebra.apply("eq", b, -1))
            unsafe = algebra.apply("or", by_zero, overflows)
        found = algebra.apply(operation, a, algebra.apply("select", unsafe, 1, b))
        return algebra.apply("select", by_zero, a if operation == "rem" else Entries.of(~np.zeros((), a.dtype)), found)

    return rule


def _shifted(operation: str, kind: str) -> Rule:
    def rule(algebra: Algebra, _: Plain, x: Entries, count: Entries) -> Entries:
        bits = 8 * x.dtype.itemsize
        fits = algebra.apply("lt", algebra.converted(count, np.dtype(f"u{x.dtype.itemsize}")), bits)
        as_kind = np.dtype(f"{kind}{x.dtype.itemsize}")
        count = algebra.apply("select", fits, algebra.converted(count, as_kind), bits - 1)
        found = algebra.converted(algebra.apply(operation, algebra.converted(x, as_kind), count), x.dtype)
        return found if kind == "i" else algebra.apply("select", fits, found, 0)

    return rule


def _power(algebra: Algebra, parameters: Plain, x: Entries) -> Entries:
    found = x.rearranged(np.ones_like) if x.known else Entries.of(np.ones(x.shape, x.dtype))
    for bit in reversed(f"{abs(parameters['y']):b}"):
        if bit == "1":
            found = algebra.apply("mul", found, x)
        x = algebra.apply("mul", x, x)
    return algebra.apply("div", 1, found) if parameters["y"] < 0 else found


def _real_power(algebra: Algebra, _: Plain, x: Entries, y: Entries) -> Entries:
    return algebra.apply("pow", x, algebra.converted(y, x.dtype))


def _absolute(algebra: Algebra, _: Plain, x: Entries) -> Entries:
    if x.dtype.kind == "f":
        return algebra.apply("abs", x)
    return algebra.apply("select", algebra.apply("lt", x, 0), algebra.apply("neg", x), x)


def _sign(algebra: Algebra, _: Plain, x: Entries) -> Entries:
    rest = x if x.dtype.kind == "u" else algebra.apply("select", algebra.apply("lt", x, 0), -1, x)
    return algebra.apply("select", algebra.apply("lt", 0, x), 1, rest)


def _rounded(algebra: Algebra, parameters: Plain, x: Entries) -> Entries:
    even = algebra.apply("rint", x)
    if parameters["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return even
    is_half = algebra.apply("eq", algebra.apply("abs", algebra.apply("sub", x, even)), 0.5)
    away = algebra.apply("add", x, algebra.apply("mul", _sign(algebra, {}, x), 0.5))
    return algebra.apply("select", is_half, away, even)


def _selected(algebra: Algebra, _: Plain, which: Entries, found: Entries, *others: Entries) -> Entries:
    for number, other in enumerate(others, 1):
        found = algebra.apply(
            "select", which if which.dtype == BOOL else algebra.apply("le", number, which), other, found
        )
    return found


def _before(algebra: Algebra, _: Plain, a: Entries, b: Entries) -> Entries:
    """In the order of sorting, which puts NaN last."""
    only_b_is_nan = algebra.apply("and", algebra.apply("ne", b, b), algebra.apply("eq", a, a))
    return algebra.apply("or", algebra.apply("lt", a, b), only_b_is_nan)


def _as_it_is(name: str) -> Rule:
    return lambda algebra, _, *operands: algebra.apply(name, *operands)


RULES: dict[str, Rule] = {
    **{name: _as_it_is(name) for name in _AS_THEY_ARE},
    "add_any": _as_it_is("add"),
    "mul": _multiplied,
    "div": _divided("div"),
    "rem": _divided("rem"),
    "pow": _real_power,
    "integer_pow": _power,
    "square": lambda algebra, _, x: algebra.apply("mul", x, x),
    "one_minus_square": lambda g, _, x: g.apply("mul", g.apply("add", 1, x), g.apply("sub", 1, x)),
    "rsqrt": lambda algebra, _, x: algebra.apply("div", 1, algebra.apply("sqrt", x)),
    "logistic": lambda g, _, x: g.apply("div", 1, g.apply("add", 1, g.apply("exp", g.apply("neg", x)))),
    "abs": _absolute,
    "sign": _sign,
    "round": _rounded,
    "max": lambda algebra, _, a, b: algebra.extreme(a, b, True),
    "min": lambda algebra, _, a, b: algebra.extreme(a, b, False),
    "clamp": lambda algebra, _, low, x, high: algebra.extreme(algebra.extreme(x, low, True), high, False),
    "is_finite": lambda algebra, _, x: algebra.apply("lt", algebra.apply("abs", x), np.inf),
    "gt": lambda algebra, _, a, b: algebra.apply("lt", b, a),
    "ge": lambda algebra, _, a, b: algebra.apply("le", b, a),
    "lt_to": _before,
    "le_to": lambda algebra, _, a, b: _negated(algebra, _before(algebra, {}, b, a)),
    "not": lambda algebra, _, x: _negated(algebra, x),
    "shift_left": _shifted("shl", "u"),
    "shift_right_logical": _shifted("shr", "u"),
    "shift_right_arithmetic": _shifted("shr", "i"),
    "select_n": _selected,
    "convert_element_type": lambda algebra, parameters, x: algebra.converted(x, parameters["new_dtype"]),
    "bitcast_convert_type": lambda algebra, parameters, x: algebra.apply("bitcast", x, dtype=parameters["new_dtype"]),
}
