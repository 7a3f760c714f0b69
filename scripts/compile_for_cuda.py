"""Compile every law, a nonlinear plant and a gradient for an A100, with no GPU, and count kernel launches.

    pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12   # at JAX's version, in their own environment
    python scripts/compile_for_cuda.py [CASE ...]

Nothing is run, so this says nothing of speed or of results.
"""

import os
import re
import sys
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import jax  # noqa: E402
from cases import PAPER, PID, chain, weight_gradient  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from jax.sharding import NamedSharding, PartitionSpec  # noqa: E402

import jaxirl  # noqa: E402
from jaxirl._batching import compilation  # noqa: E402
from jaxirl._study.cell import make_cell  # noqa: E402
from jaxirl._study.grid import Batch  # noqa: E402
from jaxirl._study.layouts import choose_layout  # noqa: E402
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
CASES = {"paper": PAPER, "3 states": chain(3), "pendulum": jaxirl.Scenario(plant="pendulum"), "gradient": PAPER}
CASES |= {law: PAPER.set(law=law) for law in LAWS} | {"mrac": chain(3).set(law="mrac"), "pid": PID}


def time_loop(text: str, steps: int, passes: int) -> list[str]:
    """The operations in the body of the time loop; of a gradient, in its largest loop."""
    bodies = {block.split()[0]: block for block in text.split("\n\n") if block.strip()}
    loops = re.findall(r" while\(.*body=(%[\w.\-]+)(.*)", text)
    counted = [name for name, rest in loops if not steps or f'"n":"{steps // passes}"' in rest]
    launched = r" (fusion|copy|custom-call|conditional|while)\("
    return max((re.findall(launched, bodies[name]) for name in counted), key=len)


def compiled(name: str, sharding: NamedSharding) -> str:
    cell = make_cell(CASES[name]._specification, RUNS)
    layout = choose_layout(cell.simulation, "gpu", MEMORY, RUNS)
    function: Any = weight_gradient if name == "gradient" else Measure(layout.unrolled)
    arguments = cell.simulation, Batch.of(cell.simulation, *cell.runs(0, layout.tile)).runs
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
    program = compilation.program(function, layout, tuned=False).lower(*shapes).compile()
    passes = 1 if name == "gradient" else max(layout.unrolled, layout.passes, 1)
    found = time_loop(program.as_text(), 0 if name == "gradient" else cell.simulation.steps, passes)
    branches = found.count("conditional") + found.count("while")
    temporary = program.memory_analysis().temp_size_in_bytes / layout.tile
    return f"| {name} | {(len(found) - branches) / passes:.3g} | {branches / passes:g} | {temporary:,.0f} |"


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    sharding = NamedSharding(topologies.make_mesh(topology, (1,), ("runs",)), PartitionSpec())
    print(
        "| Program | Launches a sample | Branches and inner loops | Temporary bytes a run |\n| --- | --- | --- | --- |"
    )
    for name in names or CASES:
        print(compiled(name, sharding), flush=True)
    simulation = PAPER.build()
    padding = max(choose_layout(simulation, "gpu", MEMORY, runs).tile / runs for runs in range(1, 20_000))
    print(f"\nRuns simulated over runs asked for, at worst: {padding:.3f}")


if __name__ == "__main__":
    main(sys.argv[1:])
