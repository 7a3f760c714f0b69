"""A schedule as LLVM's intermediate representation, with a function for each routine and a vector for each node."""

import functools
import struct

import numpy as np

from jaxirl._engine.graph import BOOL, Address, Area, Column, Store
from jaxirl._engine.memory import ALIGNMENT, Memory
from jaxirl._engine.operations import Op
from jaxirl._engine.registers import Registers
from jaxirl._engine.schedule import Routine, Schedule

ARGUMENTS = "ptr %shared, ptr %own, ptr %result, ptr %scratch, ptr %rows"
# The place of each kind of number in `Rule.llvm`.
_KINDS = {"f": 0, "i": 1, "u": 2, "b": 2}


@functools.cache
def _scalar(dtype: np.dtype, in_memory: bool = False) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL and not in_memory else f"i{8 * dtype.itemsize}"


class Module:
    """The text of each routine's function.

    Attributes:
        declarations: of the functions that it calls and does not define.
        library: those among them that the C library must provide.
        volatile: whether LLVM is kept from reordering loads and stores, which spares it most of its time.
        registers: for some routines, how many numbers may stay in registers. LLVM decides that for the others.
    """

    def __init__(self, schedule: Schedule, memory: Memory, volatile: bool, registers: dict[Routine, int]) -> None:
        self.registers = registers
        self.schedule = schedule
        self.memory = memory
        self.lanes = memory.lanes
        self.volatile = volatile
        self.declarations: dict[str, None] = {}
        self.library: set[str] = set()
        self.names = {routine: f"@routine{number}" for number, routine in enumerate(schedule.main.all())}
        self.vector = functools.cache(self._vector)
        self.literal = functools.cache(self._literal)
        self.functions = {routine: _Function(self, routine).text() for routine in self.names}

    def _vector(self, dtype: np.dtype, in_memory: bool = False) -> str:
        scalar = _scalar(dtype, in_memory)
        return scalar if self.lanes == 1 else f"<{self.lanes} x {scalar}>"

    def _literal(self, node: int) -> str:
        value = self.schedule.graph.constants[node]
        text = str(int(value)) if value.dtype.kind != "f" else "0x" + struct.pack(">d", value).hex()
        return text if self.lanes == 1 else f"splat ({_scalar(value.dtype)} {text})"

    def mangled(self, dtype: np.dtype) -> str:
        name = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else _scalar(dtype)
        return name if self.lanes == 1 else f"v{self.lanes}{name}"


class _Function:
    def __init__(self, module: Module, routine: Routine) -> None:
        self.module = module
        self.routine = routine
        self.graph = module.schedule.graph
        self.lanes = module.lanes
        self.lines: list[str] = []
        self.values: dict[int, str] = {}
        self._rows: dict[tuple, str] = {}
        self.registers = Registers(module.schedule, routine, module.registers.get(routine))
        self._order = "volatile " if module.volatile else ""

    def let(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def text(self) -> str:
        block = self.routine.block
        lines = self.lines
        lines += [
            f"define void {self.module.names[self.routine]}({ARGUMENTS}) nounwind alignstack(64) {{",
            "start:",
            "br label %test",
        ]
        lines.append("test:")
        if block.length is not None:
            lines.append("%done = phi i64 [0, %start], [%more, %again]")
            lines.append(f"%pass = sub i64 {block.length - 1}, %done" if block.reverse else "%pass = add i64 %done, 0")
            going = self.let(f"icmp slt i64 %done, {block.length}")
        else:
            going = self.any(block.flags) if block.repeats else "true"
        lines += [f"br i1 {going}, label %body, label %end", "body:"]
        for item in self.routine.order:
            if isinstance(item, int):
                self.values[item] = self.compute(item)
                if item in self.routine.exports:
                    self.store(self.routine.exports[item], self.values[item])
            elif isinstance(item, Store):
                self.store(item.address, self.value(item.value))
            else:
                self.run(item)
            for node, spill in self.registers.leaving_after(item):
                value = self.values.pop(node)
                if spill is not None:
                    self.store(spill, value)
        lines += ["br label %again", "again:", *(["%more = add i64 %done, 1"] if block.length is not None else [])]
        return "\n".join([*lines, f"br label {'%test' if block.is_loop else '%end'}", "end:", "ret void", "}"])

    def any(self, flags: list[int]) -> str:
        disjunction = "false"
        for flag in flags:
            bits = self.let(f"bitcast {self.module.vector(BOOL)} {self.value(flag)} to i{self.lanes}")
            disjunction = self.let(f"or i1 {disjunction}, {self.let(f'icmp ne i{self.lanes} {bits}, 0')}")
        return disjunction

    def run(self, inner: Routine) -> None:
        call = f"call void {self.module.names[inner]}({ARGUMENTS})"
        if inner.block.is_loop:
            self.lines.append(call)
            return
        flag = self.any(inner.block.flags)
        n = len(self.lines)
        self.lines += [
            f"br i1 {flag}, label %take{n}, label %skip{n}",
            f"take{n}:",
            call,
            f"br label %skip{n}",
            f"skip{n}:",
        ]

    def value(self, node: int) -> str:
        if node in self.values:
            return self.values[node]
        if node in self.graph.constants:
            return self.module.literal(node)
        name = self.load(self.registers.homes[node])
        if self.registers.holds(node):
            self.values[node] = name
        return name

    def lane(self, vector: str, kind: str, lane: int) -> str:
        return vector if self.lanes == 1 else self.let(f"extractelement {kind} {vector}, i32 {lane}")

    def joined(self, parts: list[str], scalar: str) -> str:
        """One for each lane, or one for all."""
        if self.lanes == 1:
            return parts[0]
        kind = f"<{self.lanes} x {scalar}>"
        vector = "poison"
        for lane, part in enumerate(parts):
            vector = self.let(f"insertelement {kind} {vector}, {scalar} {part}, i32 {lane}")
        if len(parts) == 1:
            return self.let(f"shufflevector {kind} {vector}, {kind} poison, <{self.lanes} x i32> zeroinitializer")
        return vector

    def pointers(self, address: Address) -> list[str]:
        """One for all lanes, or one for each if the row can differ between them."""
        column, first, index, step = address
        name, start, stride, dtype = self.module.memory[column]
        base = f"%{name}"
        start += first * stride
        if index is None:
            return [self.let(f"getelementptr i8, ptr {base}, i64 {start}")]
        pointers = []
        for lane in range(1 if self.graph.operations[index] is Op.COUNTER else self.lanes):
            if (key := (base, index, step * stride, lane)) not in self._rows:
                row = "%pass"
                if self.graph.operations[index] is not Op.COUNTER:
                    kind = self.module.vector(self.graph.dtypes[index])
                    row = self.let(f"sext i32 {self.lane(self.value(index), kind, lane)} to i64")
                self._rows[key] = self.let(
                    f"getelementptr i8, ptr {base}, i64 {self.let(f'mul i64 {row}, {step * stride}')}"
                )
            within = 0 if column.area is Area.SHARED else lane * dtype.itemsize
            pointers.append(self.let(f"getelementptr i8, ptr {self._rows[key]}, i64 {start + within}"))
        return pointers

    def alignment(self, column: Column, dtype: np.dtype) -> int:
        return min(dtype.itemsize * self.lanes, ALIGNMENT) if column.area is Area.SCRATCH else dtype.itemsize

    def load(self, address: Address) -> str:
        column = address.column
        dtype = self.module.memory[column].dtype
        pointers = self.pointers(address)
        kind = self.module.vector(dtype, True)
        if len(pointers) == 1 and column.area is not Area.SHARED:
            loaded = self.let(f"load {self._order}{kind}, ptr {pointers[0]}, align {self.alignment(column, dtype)}")
        else:
            scalar = _scalar(dtype, True)
            loaded = self.joined([self.let(f"load {scalar}, ptr {each}") for each in pointers], scalar)
        if column.dtype != BOOL:
            return loaded
        return self.let(f"icmp {'slt' if column.area is Area.SCRATCH else 'ne'} {kind} {loaded}, zeroinitializer")

    def store(self, address: Address, value: str) -> None:
        column = address.column
        dtype = self.module.memory[column].dtype
        kind = self.module.vector(dtype, True)
        if column.dtype == BOOL:
            value = self.let(
                f"{'sext' if column.area is Area.SCRATCH else 'zext'} {self.module.vector(BOOL)} {value} to {kind}"
            )
        pointers = self.pointers(address)
        if len(pointers) == 1:
            self.lines.append(
                f"store {self._order}{kind} {value}, ptr {pointers[0]}, align {self.alignment(column, dtype)}"
            )
            return
        for lane, pointer in enumerate(pointers):
            self.lines.append(
                f"store {self._order}{_scalar(dtype, True)} {self.lane(value, kind, lane)}, ptr {pointer}"
            )

    def call(self, name: str, result: str, kind: str, *arguments: str) -> str:
        self.module.declarations[f"declare {result} @{name}({', '.join(kind for _ in arguments)})"] = None
        return self.let(f"call {result} @{name}({', '.join(f'{kind} {each}' for each in arguments)})")

    def compute(self, node: int) -> str:
        graph = self.graph
        module = self.module
        operation = graph.operations[node]
        if operation is Op.LOAD:
            return self.load(graph.addresses[node])
        values = [*map(self.value, graph.operands[node])]
        dtype = graph.dtypes[graph.operands[node][-1]]
        kind = module.vector(dtype)
        if instruction := operation.rule.llvm[_KINDS[dtype.kind]]:
            return self.let(f"{instruction} {kind} {values[0]}, {values[1]}")
        if operation.rule.is_intrinsic:
            return self.call(f"llvm.{operation.rule.function}.{module.mangled(dtype)}", kind, kind, *values)
        match operation:
            case Op.COPY:
                return values[0]
            case Op.SELECT:
                return self.let(f"select {module.vector(BOOL)} {values[0]}, {kind} {values[1]}, {kind} {values[2]}")
            case Op.NEG:
                return self.let(
                    f"fneg {kind} {values[0]}" if dtype.kind == "f" else f"sub {kind} zeroinitializer, {values[0]}"
                )
            case Op.BITCAST:
                return self.let(f"bitcast {kind} {values[0]} to {module.vector(graph.dtypes[node])}")
            case Op.CONVERT:
                return self.convert(values[0], dtype, graph.dtypes[node])
        name = operation.rule.function + ("f" if dtype.itemsize == 4 else "")
        module.library.add(name)
        scalar = _scalar(dtype)
        each = [
            self.call(name, scalar, scalar, *(self.lane(x, kind, lane) for x in values)) for lane in range(self.lanes)
        ]
        return self.joined(each, scalar)

    def convert(self, value: str, old: np.dtype, new: np.dtype) -> str:
        module = self.module
        before = module.vector(old)
        after = module.vector(new)
        if before == after:
            return value
        if old.kind == "f" and new.kind != "f":
            name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{module.mangled(new)}.{module.mangled(old)}"
            return self.call(name, after, before, value)
        if new.kind == "f" and old.kind != "f":
            instruction = "sitofp" if old.kind == "i" else "uitofp"
        elif new.itemsize < old.itemsize:
            instruction = "fptrunc" if new.kind == "f" else "trunc"
        else:
            instruction = {"f": "fpext", "i": "sext"}.get(old.kind, "zext")
        return self.let(f"{instruction} {before} {value} to {after}")
