"""A program as the body of a C99 function, with no call but to `math.h`."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from jaxirl._engine.graph import Address, Area, Column, Store, Unsupported
from jaxirl._engine.operations import Op
from jaxirl._engine.program import Program
from jaxirl._engine.schedule import Routine

_WHOLE = {1: "char", 2: "short", 4: "int", 8: "long long"}


def c_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    sign = "unsigned " if dtype.kind != "i" else "signed " if dtype.itemsize == 1 else ""
    return sign + _WHOLE[dtype.itemsize]


def literal(value: np.ndarray) -> str:
    """With enough digits to be read back exactly."""
    if value.dtype.kind != "f":
        ending = ("" if value.dtype.kind == "i" else "U") + ("LL" if value.dtype.itemsize == 8 else "")
        return f"{int(value)}{ending}" if value >= 0 else f"({int(value) + 1}{ending} - 1)"
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"
    text = np.format_float_scientific(value.dtype.type(value), unique=True, trim="0") + (
        "f" if value.dtype.itemsize == 4 else ""
    )
    return f"({text})" if text[0] == "-" else text


def initialiser(values: np.ndarray, indent: str = "    ") -> str:
    return "{" + f"\n{indent}".join(textwrap.wrap(", ".join(map(literal, values.ravel())), 110)) + "}"


class CFunction:
    """The statements of a program that has no shared inputs.

    Attributes:
        tables: the declarations of the constant arrays that it reads.
        body: its lines. `inputs` and `results` are C expressions for each of the program's arrays, which are flat.
    """

    def __init__(self, program: Program, inputs: Sequence[str], results: Sequence[str], prefix: str) -> None:
        self._schedule = program.schedule
        self._graph = program.schedule.graph
        self._outer: Mapping[Area, Sequence[str]] = {Area.OWN: inputs, Area.RESULT: results}
        self._shared = program.shared_area([])[0]
        self._prefix = prefix
        self._scratch: dict[Column, str] = {}
        self._tables: dict[str, None] = {}
        statements = self._statements(program.schedule.main, "    ")
        locals_ = [f"    {c_type(x.dtype)} {name}[{x.rows}] = {{0}};" for x, name in self._scratch.items()]
        self.body = [*locals_, *statements]
        self.tables = list(self._tables)

    def _statements(self, routine: Routine, indent: str) -> list[str]:
        lines = []
        for item in routine.order:
            if isinstance(item, int):
                lines.append(f"{indent}const {c_type(self._graph.dtypes[item])} v{item} = {self._computed(item)};")
            elif isinstance(item, Store):
                lines.append(f"{indent}{self._place(item.address)} = {self._value(item.value)};")
            else:
                lines += [f"{indent}{self._opening(item)} {{", *self._statements(item, indent + "    "), f"{indent}}}"]
        return lines

    def _opening(self, routine: Routine) -> str:
        block = routine.block
        counter = f"i{block.depth}"
        if block.repeats:
            raise Unsupported("it has a loop with no fixed length, so the time of a step has no bound")
        if block.length is None:
            return f"if ({' || '.join(map(self._value, block.flags))})"
        if block.reverse:
            return f"for (int {counter} = {block.length - 1}; {counter} >= 0; {counter}--)"
        return f"for (int {counter} = 0; {counter} < {block.length}; {counter}++)"

    def _place(self, address: Address) -> str:
        column, first, moving, step = address
        width = 1 if column.area is Area.SCRATCH else column.width
        index = str(first * width + (0 if column.area is Area.SCRATCH else column.place))
        if moving is not None:
            index += f" + {step * width} * {self._value(moving)}"
        if column.area is Area.SCRATCH:
            return f"{self._scratch.setdefault(column, f'm{len(self._scratch)}')}[{index}]"
        if column.area is not Area.SHARED:
            return f"{self._outer[column.area][cast(int, column.array)]}[{index}]"
        name = f"{self._prefix}_table_{column.array}"
        values = self._shared[str(column.array)]
        self._tables[f"static const {c_type(column.dtype)} {name}[{values.size}] = {initialiser(values)};"] = None
        return f"{name}[{index}]"

    def _value(self, node: int) -> str:
        graph = self._graph
        if node in graph.constants:
            return literal(graph.constants[node])
        if graph.operations[node] is Op.COUNTER:
            return f"i{graph.homes[node].depth}"
        return self._place(graph.addresses[node]) if node in self._schedule.reloaded else f"v{node}"

    def _computed(self, node: int) -> str:
        graph = self._graph
        operation = graph.operations[node]
        if operation is Op.LOAD:
            return self._place(graph.addresses[node])
        values = [*map(self._value, graph.operands[node])]
        given = graph.dtypes[graph.operands[node][-1]]
        made = graph.dtypes[node]
        match operation:
            case Op.COPY:
                return values[0]
            case Op.SELECT:
                return "{} ? {} : {}".format(*values)
            case Op.CONVERT:
                return _converted(values[0], given, made)
            case Op.BITCAST:
                return f"((union {{ {c_type(given)} from; {c_type(made)} to; }}){{{values[0]}}}).to"
        if given.kind != "f":
            return _of_whole_numbers(operation, values, given)
        if operation is Op.NEG:
            return f"-{values[0]}"
        if not operation.rule.function:
            return f" {operation.rule.symbol} ".join(values)
        name = operation.rule.function + ("f" if given.itemsize == 4 else "")
        return f"{name}({', '.join(values)})"


def _of_whole_numbers(operation: Op, values: list[str], dtype: np.dtype) -> str:
    # Compilers warn of a comparison whose answer is plain to see.
    if operation.rule.compares and values[0] == values[1]:
        return "1" if operation in (Op.LE, Op.EQ) else "0"
    if dtype.kind != "i" and operation in (Op.LT, Op.LE) and re.fullmatch("0U(LL)?", values[operation is Op.LT]):
        return f"((void){values[operation is Op.LE]}, {int(operation is Op.LE)})"
    if not operation.rule.overflows:
        return f" {operation.rule.symbol} ".join(values)
    wide = c_type(np.dtype(f"u{max(dtype.itemsize, 4)}"))
    first, second = ["0", *values][-2:]
    return f"({c_type(dtype)})(({wide}){first} {operation.rule.symbol} ({wide}){second})"


def _converted(value: str, old: np.dtype, new: np.dtype) -> str:
    plain = f"({c_type(new)}){value}"
    if old.kind != "f" or new.kind == "f":
        return plain
    # A number that does not fit is undefined in C. It goes to the nearest end, and NaN to zero, as in XLA.
    low, high = (new.type(end) for end in (np.iinfo(new).min, np.iinfo(new).max))
    above = f"{value} >= {literal(old.type(high))} ? {literal(high)}"
    return f"isnan({value}) ? 0 : {above} : {value} <= {literal(old.type(low))} ? {literal(low)} : {plain}"
