"""A program as one kernel for a GPU, with a thread for each run. It has been compiled, but never run on a device."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from llvmlite import binding

from jaxirl._base.types import Array
from jaxirl._engine.graph import Area, Unsupported
from jaxirl._engine.llvm import ARGUMENTS, Module
from jaxirl._engine.memory import Memory
from jaxirl._engine.plain import local_mesh, on_devices
from jaxirl._engine.program import Program

# In bytes for each thread. Past this the state would live in the GPU's slow memory, and plain JAX does better.
_MOST_STATE = 16_384
_THREADS = 64
# The oldest architecture that JAX supports and that is fast in float64. The driver translates for later ones.
_ARCHITECTURE = "sm_70"
_KERNEL = """
target triple = "nvptx64-nvidia-cuda"
define ptx_kernel void @runs(ptr noalias %shared, ptr noalias %owns, ptr noalias %results) {{
  %scratch = alloca [{scratch} x i8], align 8
  %rows = alloca [{rows} x i8], align 8
  %group = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %first = mul i32 %group, {threads}
  %run = add i32 %first, %thread
  %own = getelementptr [{own} x i8], ptr %owns, i32 %run
  %result = getelementptr [{result} x i8], ptr %results, i32 %run
  call void @routine0({arguments})
  ret void
}}
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
"""


def ptx(program: Program) -> str:
    memory = Memory(program, 1)
    module = Module(program.schedule, memory, volatile=False, registers={})
    if module.library:
        raise Unsupported(f"a GPU's kernel has no {min(module.library)}")
    if sum(memory.used.values()) > _MOST_STATE:
        raise Unsupported("its state is too large for one kernel on a GPU")
    kernel = _KERNEL.format(**memory.sizes(), threads=_THREADS, arguments=ARGUMENTS)
    inlined = [
        text.replace("define ", "define internal ").replace("alignstack(64)", "alwaysinline")
        for text in module.functions.values()
    ]
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(
        _ARCHITECTURE, codemodel="default"
    )
    parsed = binding.parse_assembly("\n".join([kernel, *module.declarations, *inlined]))
    parsed.data_layout = str(machine.target_data)
    # This turns the scratch into registers.
    passes = binding.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.run(parsed, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    return machine.emit_assembly(parsed)


def launch(code: str, shared: Array, owns: Array, result_bytes: int) -> Array:
    """One launch for all the rows of `owns`, through a target that is internal to XLA."""
    text = "".join(f"\\{ord(each):02X}" if each in '"\\\n\t' else each for each in code)
    settings = (
        f'{{name = "runs", kernel_type = "ptx", kernel_data = "{text}", grid_x = {len(owns) // _THREADS}, grid_y = 1, '
        f"grid_z = 1, block_x = {_THREADS}, block_y = 1, block_z = 1, shared_mem_bytes = 0, output_indices = [2]}}"
    )
    results = jax.ShapeDtypeStruct((len(owns), result_bytes), np.uint8)
    call = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results, custom_call_api_version=1, legacy_backend_config=settings)
    return call(shared, owns)


class GpuCode:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.memory = Memory(program, 1)
        self.code = ptx(program)
        result_bytes = self.memory.records[Area.RESULT].itemsize
        self.launched = on_devices(lambda shared, owns: launch(self.code, shared, owns, result_bytes))

    def __call__(self, shared: np.ndarray, own: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
        # A power of two of groups on each device, so that few numbers of runs compile anew.
        group = _THREADS * local_mesh().size
        owns = self.memory.own_area(own, count, group * 2 ** math.ceil(math.log2(math.ceil(count / group))))
        output = np.asarray(self.launched(shared.view(np.uint8), owns.view(np.uint8).reshape(len(owns), -1)))
        return self.memory.results(output.reshape(-1).view(self.memory.records[Area.RESULT]), count)
