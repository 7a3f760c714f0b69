"""The operations of the scalar graph, in one table with all that each back end must know of them."""

import dataclasses
import enum
from collections.abc import Callable

import numpy as np


@dataclasses.dataclass(frozen=True)
class Rule:
    """How an operation is computed.

    Attributes:
        special: what it does, if each back end has a case of its own for it.
        numpy: computes it on known numbers.
        llvm: LLVM's instruction for real, signed and unsigned numbers. `contract` lets a product and a sum fuse.
        symbol: C's operator.
        function: its name in `math.h`, for real numbers.
        is_intrinsic: whether LLVM has that function itself, and does not call the C library.
        commutes: whether its two operands can change places.
        compares: whether its result is true or false.
        overflows: whether a whole number can overflow in it, which C leaves undefined if the number has a sign.
    """

    numpy: Callable[..., np.ndarray] | None = None
    llvm: tuple[str, str, str] = ("", "", "")
    symbol: str = ""
    function: str = ""
    is_intrinsic: bool = False
    commutes: bool = False
    compares: bool = False
    overflows: bool = False
    special: str = ""


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whole numbers are rounded towards zero, as in C."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


class Op(enum.Enum):
    """An operation on single numbers. `rule` says how it is computed."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    # The graph looks up millions of these, and an enum's own hash is written in Python.
    __hash__ = object.__hash__

    CONSTANT = Rule(special="is a known number")
    COUNTER = Rule(special="counts the passes of a loop")
    LOAD = Rule(special="reads a column of memory")
    COPY = Rule(special="keeps a value that is about to be overwritten")
    CONVERT = Rule(special="gives the nearest number of another type")
    BITCAST = Rule(special="reads the same bits as another type")
    SELECT = Rule(np.where, special="chooses one of two values")

    ADD = Rule(np.add, ("fadd contract", "add", "add"), "+", commutes=True, overflows=True)
    SUB = Rule(np.subtract, ("fsub contract", "sub", "sub"), "-", overflows=True)
    MUL = Rule(np.multiply, ("fmul contract", "mul", "mul"), "*", commutes=True, overflows=True)
    # A MUL that a known zero makes zero, whatever the other factor is. The graph keeps it as a MUL.
    PRODUCT = Rule(np.multiply)
    DIV = Rule(_quotient, ("fdiv", "sdiv", "udiv"), "/")
    REM = Rule(np.fmod, ("", "srem", "urem"), "%", "fmod")
    NEG = Rule(np.negative, symbol="-", overflows=True)

    AND = Rule(np.bitwise_and, ("", "and", "and"), "&", commutes=True)
    OR = Rule(np.bitwise_or, ("", "or", "or"), "|", commutes=True)
    XOR = Rule(np.bitwise_xor, ("", "xor", "xor"), "^", commutes=True)
    SHL = Rule(np.left_shift, ("", "shl", "shl"), "<<", overflows=True)
    SHR = Rule(np.right_shift, ("", "ashr", "lshr"), ">>")

    LT = Rule(np.less, ("fcmp olt", "icmp slt", "icmp ult"), "<", compares=True)
    LE = Rule(np.less_equal, ("fcmp ole", "icmp sle", "icmp ule"), "<=", compares=True)
    EQ = Rule(np.equal, ("fcmp oeq", "icmp eq", "icmp eq"), "==", commutes=True, compares=True)
    NE = Rule(np.not_equal, ("fcmp une", "icmp ne", "icmp ne"), "!=", commutes=True, compares=True)

    ABS = Rule(np.abs, function="fabs", is_intrinsic=True)
    SQRT = Rule(np.sqrt, function="sqrt", is_intrinsic=True)
    FLOOR = Rule(np.floor, function="floor", is_intrinsic=True)
    CEIL = Rule(np.ceil, function="ceil", is_intrinsic=True)
    RINT = Rule(np.rint, function="rint", is_intrinsic=True)

    SIN = Rule(function="sin")
    COS = Rule(function="cos")
    TAN = Rule(function="tan")
    ASIN = Rule(function="asin")
    ACOS = Rule(function="acos")
    ATAN = Rule(function="atan")
    ATAN2 = Rule(function="atan2")
    SINH = Rule(function="sinh")
    COSH = Rule(function="cosh")
    TANH = Rule(function="tanh")
    ASINH = Rule(function="asinh")
    ACOSH = Rule(function="acosh")
    ATANH = Rule(function="atanh")
    EXP = Rule(function="exp")
    EXP2 = Rule(function="exp2")
    EXPM1 = Rule(function="expm1")
    LOG = Rule(function="log")
    LOG1P = Rule(function="log1p")
    POW = Rule(function="pow")
    CBRT = Rule(function="cbrt")
    ERF = Rule(function="erf")
    ERFC = Rule(function="erfc")


# Those that `computed` can work out, and those that only the C library can, under the names that JAX has too.
FOLDABLE = frozenset(op for op in Op if op.rule.numpy or op in (Op.CONVERT, Op.BITCAST))
LIBRARY = tuple(op for op in Op if op.rule.function and op not in FOLDABLE)


def computed(operation: Op, dtype: np.dtype, *operands: np.ndarray) -> np.ndarray:
    """What the machine code would give for an operation that is foldable, in NumPy."""
    first = operands[0]
    with np.errstate(all="ignore"):
        if operation.rule.numpy is not None:
            return operation.rule.numpy(*operands)
        if operation is Op.BITCAST:
            return first.view(dtype)
        if first.dtype.kind != "f" or dtype.kind not in "iu":
            return first.astype(dtype)
        limits = np.iinfo(dtype)
        return np.where(first >= limits.max, limits.max, np.nan_to_num(first).clip(limits.min, None).astype(dtype))[()]
