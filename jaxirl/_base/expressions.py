"""Arithmetic on named parameters. Text is parsed into a tree of known operations, and is never executed."""

import ast
import contextlib
import dataclasses
import difflib
import math
import operator
import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.text import indexed
from jaxirl._base.types import Array

FUNCTIONS = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "abs")
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
_TOKEN = re.compile(r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[^\W\d]\w*)|(\*\*|[-+*/^()\[\]]))")
_ALLOWED = f"Use numbers, parameters, + - * / ^, brackets, pi and {', '.join(FUNCTIONS)}."

# A number, a parameter's name, or (operation, *operands).
Tree = Any


def parse(text: str) -> Tree:
    limits.require_at_most("the length of an expression", len(text), limits.EXPRESSION_LENGTH, "Shorten it.")
    words: list[str] = []
    text = text.strip().replace("\u2212", "-")
    position = 0
    parts = []
    while position < len(text):
        if not (token := _TOKEN.match(text, position)):
            raise InputError(f"{text[:60]!r} holds {text[position:].strip()[0]!r}. {_ALLOWED}")
        # Python's parser sees stand-ins alone, so `lambda` is a name like any other.
        parts.append(f"w{len(words)}" if token[1] else token[2].replace("^", "**"))
        words += [token[1]] if token[1] else []
        position = token.end()
    nesting = np.cumsum([0, *((part in "([") - (part in ")]") for part in parts)]).max()
    limits.require_at_most("the depth of an expression", nesting, limits.EXPRESSION_DEPTH, "Simplify it.")
    try:
        return _tree(ast.parse(" ".join(parts), mode="eval").body, words, 1)
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f"{text[:60]!r} is not arithmetic. {_ALLOWED}") from None


def _tree(node: ast.AST, words: list[str], depth: int) -> Tree:
    limits.require_at_most("the depth of an expression", depth, limits.EXPRESSION_DEPTH, "Simplify it.")

    def below(child: ast.AST) -> Tree:
        return _tree(child, words, depth + 1)

    match node:
        case ast.Name(stand_in):
            word = words[int(stand_in[1:])]
            return float(word) if word[0] in "0123456789." else word
        case ast.UnaryOp(ast.UAdd(), operand):
            return below(operand)
        case ast.UnaryOp(ast.USub(), operand):
            inner = below(operand)
            return -inner if isinstance(inner, float) else ("neg", inner)
        case ast.BinOp(left, operation, right) if type(operation) in _OPERATORS:
            return _OPERATORS[type(operation)], below(left), below(right)
        case ast.Call(ast.Name() as function, [argument], []):
            if below(function) not in FUNCTIONS:
                raise InputError(f"{below(function)!r} is not a known function. {_ALLOWED}")
            return below(function), below(argument)
        case ast.Subscript(ast.Name() as array, ast.Name() as place):
            name = below(array)
            index = below(place)
            if isinstance(name, str) and isinstance(index, float) and index.is_integer():
                return "entry", name, index
    raise SyntaxError


def names_in(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(names_in, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def evaluate(tree: Tree, values: Mapping[str, Array], xp: ModuleType) -> Array:
    """`xp` is NumPy or `jax.numpy`."""
    if isinstance(tree, float):
        return np.float64(tree)
    if isinstance(tree, str):
        value = _named(tree, values)
        if value.size != 1:
            raise InputError(f"{tree!r} holds several numbers. Choose one, as in {tree}[0].")
        return value.reshape(())
    operation, *operands = tree
    if operation == "entry":
        value = _named(operands[0], values).reshape(-1)
        if operands[1] >= len(value):
            raise InputError(f"{operands[0]!r} has only {len(value)} entries, counted from 0.")
        return value[int(operands[1])]
    if operation == "pow" and isinstance(operands[1], float) and operands[1] in range(-64, 65):
        return evaluate(operands[0], values, xp) ** int(operands[1])  # Its derivative needs no logarithm.
    function = getattr(xp, operation) if operation in FUNCTIONS else getattr(operator, operation)
    return function(*(evaluate(operand, values, xp) for operand in operands))


def _named(name: str, values: Mapping[str, Array]) -> Array:
    if name in values or name == "pi":
        return values.get(name, np.float64(math.pi))
    close = difflib.get_close_matches(name, values, n=1)
    hint = (
        f"Did you mean {close[0]!r}?" if close else f"Add it to `parameters`, which has {', '.join(values) or 'none'}."
    )
    raise InputError(f"{name!r} is not a parameter. {hint}")


@dataclasses.dataclass(frozen=True)
class Formula:
    """An array whose entries are expressions."""

    shape: tuple[int, ...]
    trees: tuple[Tree, ...]

    @classmethod
    def checked(cls, key: str, entries: Any, values: Mapping[str, Array]) -> "Formula":
        """Of numbers and text that come to finite numbers at `values`. A fault names its entry."""
        entries = np.asarray(entries, object)
        trees = []
        for index, entry in np.ndenumerate(entries):
            try:
                trees.append(parse(entry) if isinstance(entry, str) else float(entry))
                _require_finite(entry, trees[-1], values)
            except InputError as error:
                raise InputError(f"{indexed(key, index)}: {error}") from None
        return cls(entries.shape, tuple(trees))

    @property
    def names(self) -> set[str]:
        return set().union(*map(names_in, self.trees))

    def __call__(self, values: Mapping[str, Array], xp: ModuleType = np) -> Array:
        fixed = np.array([tree if isinstance(tree, float) else 0.0 for tree in self.trees])
        parts = []
        done = 0
        for place, tree in enumerate(self.trees):
            if not isinstance(tree, float):
                parts += [fixed[done:place], xp.asarray(evaluate(tree, values, xp), dtype=float).reshape(1)]
                done = place + 1
        return xp.concatenate([part for part in (*parts, fixed[done:]) if len(part)]).reshape(self.shape)


def _require_finite(text: str, tree: Tree, values: Mapping[str, Array]) -> None:
    try:
        with np.errstate(divide="raise", invalid="ignore", over="ignore"):
            evaluate(tree, values, np)
    except FloatingPointError:
        raise InputError(f"{text!r} divides by zero at the nominal parameters.") from None
    with contextlib.suppress(FloatingPointError), np.errstate(invalid="raise", over="raise"):
        if np.isfinite(evaluate(tree, values, np)):
            return
    raise InputError(f"{text!r} is not a finite real number at the nominal parameters.")
