"""Compile a program for this processor, and call it."""

import ctypes
import functools
import math
import os
import platform
import sys
from collections.abc import Sequence

import numpy as np
from llvmlite import binding

from jaxirl._engine.graph import Area, Unsupported
from jaxirl._engine.llvm import ARGUMENTS, Module
from jaxirl._engine.memory import ALIGNMENT, Memory
from jaxirl._engine.program import Program

_MOST_SCRATCH = 2**31
_SMALL_STEP = 550
# In bytes. On the stack the state lies beside what LLVM spills, and the two never fight over a line of the cache.
_MOST_ON_STACK = 2**18
# XLA takes numbers too small for full precision as zero, and some processors are a hundred times slower on them.
_FLUSH_TO_ZERO = 0x8040
# Set this variable of the environment to have the LLVM code of every program printed on the standard error.
PRINT_CODE = "JAXIRL_PRINT_CODE"
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_ENTRY = """
define void @tiles(ptr %shared, ptr %owns, ptr %results, ptr %heap, ptr %rows, i64 %count) {{
start:
  %scratch = {scratch_place}
  {flush}
  br label %tile
tile:
  %done = phi i64 [0, %start], [%more, %tile]
  %own = getelementptr [{own} x i8], ptr %owns, i64 %done
  %result = getelementptr [{result} x i8], ptr %results, i64 %done
  call void @routine0({arguments})
  %more = add i64 %done, 1
  %going = icmp slt i64 %more, %count
  br i1 %going, label %tile, label %end
end:
  {restore}
  ret void
}}
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
"""
_FLUSH = f"""%usual = alloca i32
  %flushing = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %usual)
  %old = load i32, ptr %usual
  %new = or i32 %old, {_FLUSH_TO_ZERO}
  store i32 %new, ptr %flushing
  call void @llvm.x86.sse.ldmxcsr(ptr %flushing)"""


@functools.cache
def _features() -> binding.FeatureMap:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.get_host_cpu_features()


def _runs_in_a_vector(program: Program) -> int:
    vector = 64 if _features().get("avx512f") else 32 if _features().get("avx") else 16
    busiest = max(program.schedule.main.all(), key=lambda routine: routine.passes * len(routine.order))
    dtypes = [program.schedule.graph.dtypes[node] for node in busiest.computed]
    return vector // (4 if dtypes.count(np.dtype(np.float32)) > dtypes.count(np.dtype(np.float64)) else 8)


def lanes_for(program: Program, hot: int) -> int:
    """Two vectors of runs hide the wait for each result, but a larger step then runs out of registers."""
    is_small = all(len(each.computed) < _SMALL_STEP for each in program.schedule.main.all() if each.passes >= hot)
    return _runs_in_a_vector(program) * (2 if is_small else 1)


def _registers(program: Program, lanes: int) -> int:
    """How many numbers of all the lanes fit in the registers, of which one is left to LLVM."""
    count = 16 if _IS_X86 and not _features().get("avx512f") else 32
    return (count - 1) // math.ceil(lanes / _runs_in_a_vector(program))


def _machine(optimisation: int) -> binding.TargetMachine:
    features = _features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(binding.get_host_cpu_name(), features, optimisation, jit=True)


def _object_code(text: str, optimisation: int) -> bytes:
    # LLVM's scheduler would lift loads far from their uses, and then spill them. The option holds for the process.
    binding.set_option("jaxirl", "-enable-misched=false")
    try:
        return _machine(optimisation).emit_object(binding.parse_assembly(text))
    finally:
        binding.set_option("jaxirl", "-enable-misched=true")


class CpuCode:
    """Routines that make at least `hot` passes are optimised. The others take longer to optimise than to run."""

    def __init__(self, program: Program, lanes: int, hot: int) -> None:
        self.program = program
        self.memory = Memory(program, lanes)
        hot_routines = [routine for routine in program.schedule.main.all() if routine.passes >= hot]
        module = Module(program.schedule, self.memory, True, dict.fromkeys(hot_routines, _registers(program, lanes)))
        if sum(self.memory.used.values()) > _MOST_SCRATCH:
            raise Unsupported("it needs too much memory for several runs at once")
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(0))
        if missing := [name for name in module.library if not binding.address_of_symbol(name)]:
            raise Unsupported(f"the C library's {missing[0]} was not found")
        size = self.memory.used["scratch"]
        entry = _ENTRY.format(
            **self.memory.sizes(),
            scratch_place=f"alloca [{size} x i8], align {ALIGNMENT}"
            if size < _MOST_ON_STACK
            else "bitcast ptr %heap to ptr",
            arguments=ARGUMENTS,
            flush=_FLUSH if _IS_X86 else "",
            restore="call void @llvm.x86.sse.ldmxcsr(ptr %usual)" if _IS_X86 else "",
        )
        for optimised in (False, True):
            parts = [
                text if (routine in hot_routines) == optimised else f"declare void {module.names[routine]}({ARGUMENTS})"
                for routine, text in module.functions.items()
            ]
            text = "\n".join([*module.declarations, *parts, "" if optimised else entry])
            if os.environ.get(PRINT_CODE):
                print(text, file=sys.stderr)
            self._engine.add_object_file(binding.ObjectFileRef.from_data(_object_code(text, 2 if optimised else 0)))
        self._engine.finalize_object()
        pointers = [ctypes.c_void_p] * 5
        self._tiles = ctypes.CFUNCTYPE(None, *pointers, ctypes.c_int64)(self._engine.get_function_address("tiles"))

    def __call__(self, shared: np.ndarray, own: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
        """Other threads run meanwhile."""
        memory = self.memory
        owns = memory.own_area(own, count, math.ceil(count / memory.lanes))
        results = np.zeros(len(owns), memory.records[Area.RESULT])
        self.execute(shared, owns, results)
        return memory.results(results, count)

    def execute(self, shared: np.ndarray, owns: np.ndarray, results: np.ndarray) -> None:
        spaces = [np.zeros(size + ALIGNMENT, np.uint8) for size in self.memory.used.values()]
        aligned = [each.ctypes.data + -each.ctypes.data % ALIGNMENT for each in spaces]
        self._tiles(shared.ctypes.data, owns.ctypes.data, results.ctypes.data, *aligned, len(owns))
