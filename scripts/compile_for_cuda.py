"""Compile studies for an A100, with no GPU, and count kernel launches, registers and spills.

    pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12   # at JAX's version, in their own environment
    python scripts/compile_for_cuda.py [CASE ...]

Nothing is run, so this says nothing of speed or of results.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import jax  # noqa: E402
import numpy as np  # noqa: E402
from cases import PAPER, PID, chain, weight_gradient  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from jax.sharding import NamedSharding, PartitionSpec  # noqa: E402

import jaxirl  # noqa: E402
from jaxirl._engine.gpu import GpuCode  # noqa: E402
from jaxirl._engine.graph import Unsupported  # noqa: E402
from jaxirl._engine.program import Program  # noqa: E402
from jaxirl._study.cell import make_cell  # noqa: E402
from jaxirl._verdict.metrics import Measure  # noqa: E402

MEMORY, RUNS = 85_100_068_864, 16_384
A100 = f"""platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{
  cuda_compute_capability {{ major: 8 }} core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: {MEMORY} }}"""
LAWS = ("robust-projection", "guarded", "least-squares", "frozen", "lqg")
CASES = {"paper": PAPER, "3 states": chain(3), "pid": PID, "pendulum": jaxirl.Scenario(plant="pendulum")}
CASES |= {law: PAPER.set(law=law) for law in LAWS} | {"mrac": chain(3).set(law="mrac"), "gradient": PAPER}
LAUNCHED = r" (fusion|copy|custom-call|conditional|while)\("


def launches_in_the_time_loop(text: str, steps: int) -> int:
    """Of a gradient, in its largest loop."""
    bodies = {block.split()[0]: block for block in text.split("\n\n") if block.strip()}
    loops = re.findall(r" while\(.*body=(%[\w.\-]+)(.*)", text)
    return max(len(re.findall(LAUNCHED, bodies[name])) for name, rest in loops if not steps or f'"n":"{steps}"' in rest)


def registers_and_spills(code: str) -> str:
    package = importlib.util.find_spec("nvidia")
    beside = Path(next(iter(package.submodule_search_locations))) / "cuda_nvcc/bin" if package else None
    ptxas = shutil.which("ptxas", path=beside) or "ptxas"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "runs.ptx").write_text(code)
        said = subprocess.run(
            [ptxas, "-v", "-arch=sm_80", "runs.ptx"], cwd=folder, check=True, capture_output=True, text=True
        )
    registers, spills = (int(re.findall(x, said.stderr)[0]) for x in (r"(\d+) registers", r"(\d+) bytes spill stores"))
    return f"{registers} | {spills:,}"


def row(name: str, sharding: NamedSharding) -> str:
    def compiled(function: Any, *arguments: Any) -> str:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
        return jax.jit(function).lower(*shapes).compile().as_text()

    cell = make_cell(CASES[name]._specification, RUNS)
    function = weight_gradient if name == "gradient" else Measure()
    runs = cell.runs(0, RUNS)
    plain = compiled(jax.vmap(function, (None, 0)), cell.simulation, runs)
    each_sample = launches_in_the_time_loop(plain, 0 if name == "gradient" else cell.simulation.steps)
    closed = jax.make_jaxpr(function)(cell.simulation, jax.tree.map(lambda x: x[0], runs))
    try:
        code = GpuCode(Program(closed, len(jax.tree.leaves(cell.simulation)), own_sines=True))
    except Unsupported:
        return f"| {name} | no kernel | | | {each_sample} |"
    sizes = code.memory.sizes()
    kernel = compiled(code.launched, np.zeros(sizes["shared"], np.uint8), np.zeros((RUNS, sizes["own"]), np.uint8))
    return f"| {name} | {len(re.findall(LAUNCHED, kernel))} | {registers_and_spills(code.code)} | {each_sample} |"


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    sharding = NamedSharding(topologies.make_mesh(topology, (1,), ("runs",)), PartitionSpec())
    print("| Program | Launches for whole runs | Registers | Spilled bytes | Plain JAX's launches in each sample |")
    print("| --- | --- | --- | --- | --- |")
    for name in names or CASES:
        print(row(name, sharding), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
