"""Speed and memory, as ratios within one run. It needs Linux, a C compiler with OpenMP, and the dev extra.

    python scripts/benchmark.py [PART ...]

The parts are rivals, sweeps, plants, models, laws, margins, growth, scale, latency, fit and export.

Each case has a process of its own. The cases of a part take turns, and each keeps its best time, so that a
noisy machine treats them alike.
"""

import functools
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402

# Each part's cases, and each ratio as (case, case that it is compared with, whether their answers must agree).
PARTS: dict[str, list[tuple[str, str, bool]]] = {
    "rivals": [
        *(
            ("jaxirl", rival, True)
            for rival in ("vector C", "scalar C", "numba", "plain vmap", "jaxirl's step, plain vmap", "python-control")
        ),
        ("with the verdict", "without a verdict", True),
        ("with stability", "jaxirl", True),
        ("sensor noise", "jaxirl", False),
        ("float32", "jaxirl", False),
    ],
    "sweeps": [
        ("32 × 32 cells of 64 runs", "jaxirl", True),
        ("64 × 64 cells of 16 runs", "jaxirl", True),
        ("Q × R, 8 × 8 cells of 1,024 runs", "jaxirl", True),
        ("probing by sines", "probing by noise", False),
    ],
    "plants": [
        ("3 states", "3 states, vector C", True),
        ("10 states", "10 states, vector C", True),
        ("3 states, 32,768 runs", "3 states, 32,768 runs, vector C", True),
        ("10 states, 8,192 runs", "10 states, 8,192 runs, vector C", True),
        ("3 states, with stability", "3 states", True),
        ("3 states, robust projection", "3 states", False),
        ("pendulum", "pendulum, linearised", False),
    ],
    "models": [
        ("physical parameters", "spread entries", False),
        ("dead time of 20 samples", "no dead time", False),
        ("PID", "jaxirl", False),
        ("PID", "PID, python-control", True),
    ],
    "laws": [
        ("least squares", "least squares, plain vmap", True),
        ("guarded", "least squares", False),
        ("robust projection", "jaxirl", False),
        ("gradient", "gradient, plain vmap", True),
    ],
    "margins": [
        ("with margins", "with stability alone", True),
        ("oven, with margins", "oven, with stability alone", True),
        ("400 samples of dead time, with stability", "400 samples of dead time", True),
    ],
    "growth": [("ten times the runs", "8,192 runs", True), ("ten times the steps", "8,192 runs", False)],
    "scale": [("100 × 100 cells of 100 runs", "a million runs", True)],
}
OVEN = (Path(__file__).parents[1] / "README.md").read_text("utf-8").split("```toml")[1].split("```")[0]
IMPORTS = "import jax, equinox, xarray, matplotlib.pyplot"
ROUNDS = dict.fromkeys(PARTS, 3) | {"scale": 0}  # A million runs are timed once, with their compilation.


def peak_memory() -> float:
    """In MB. `getrusage` would count the parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def serve(name: str, connection: Any) -> None:
    import jax
    from cases import CASES

    jax.config.update("jax_enable_x64", True)
    steps, call = CASES[name]()
    while connection.recv():
        start = time.perf_counter()
        answers = call()
        seconds = time.perf_counter() - start
        connection.send((steps, seconds, peak_memory(), answers))


def compare(part: str) -> None:
    context, workers, found = multiprocessing.get_context("spawn"), {}, {}
    for name in dict.fromkeys(name for ratio in PARTS[part] for name in ratio[:2]):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(name, theirs), daemon=True).start()
        theirs.close()
        ours.send(True)
        workers[name], found[name] = ours, [ours.recv()]
    for _ in range(ROUNDS[part]):
        for name, worker in workers.items():
            worker.send(True)
            found[name].append(worker.recv())

    print("\n| Case | Runs | Million steps/s | Compilation (s) | Peak memory (MB) |\n| --- | --- | --- | --- | --- |")
    speed = {}
    for name, ((steps, first, memory, _), *later) in found.items():
        workers[name].send(False)
        best = min(seconds for _, seconds, _, _ in later) if later else first
        speed[name] = steps / best / 1e6
        print(f"| {name} | {steps // 2000:,} | {speed[name]:.3g} | {max(first - best, 0):.1f} | {memory:.0f} |")
    print("\n| Speed of | over | Ratio | Answers differ by |\n| --- | --- | --- | --- |")
    for name, other, agree in PARTS[part]:
        ours, theirs = found[name][0][3], found[other][0][3]
        count = min(len(ours), len(theirs))
        # Errors at rounding level have no digits to agree in, hence the floor.
        difference = np.abs(ours[:count] - theirs[:count]).max() / max(np.abs(theirs).max(), 1e-4)
        print(f"| {name} | {other} | {speed[name] / speed[other]:,.2f} | {f'{difference:.0e}' if agree else 'n/a'} |")
        if agree and not difference < 1e-5:
            sys.exit(f"{name} and {other} disagree, so their speeds cannot be compared.")


def seconds_in(folder: str, *arguments: str) -> float:
    """Of a new Python process, whose cache is in that folder."""
    environment = os.environ | {"XDG_CACHE_HOME": folder}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def fit() -> None:
    """Two lags and a dead time under coloured noise, with an input that moves twenty times."""
    import scipy.signal

    import jaxirl

    print("\n| Rows | `fit` (s) | Over the imports | The whole command (s) | Over the imports |\n" + "| --- " * 5 + "|")
    for rows in (1000, 100_000):
        generator = np.random.default_rng(0)
        times = np.linspace(0, 2000, rows)
        u = np.repeat(generator.normal(size=20), rows // 20)
        y = scipy.signal.lsim(([2], [300, 40, 1]), np.interp(times - 5, times, u - u[0]), times)[1]
        y += scipy.signal.lfilter([0.01], [1, -0.9], generator.normal(size=rows))
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder, "log.csv")
            np.savetxt(log, np.c_[times, u, y], delimiter=",", header="time,u,y", comments="")
            imports = min(seconds_in(folder, "-c", IMPORTS) for _ in range(3))
            alone = min(timeit.repeat(functools.partial(jaxirl.fit, log, inputs="u", outputs="y"), number=1, repeat=2))
            whole = seconds_in(folder, "-m", "jaxirl", "fit", log.name, "--input=u", "--output=y", "--no-plots")
        print(f"| {rows:,} | {alone:.1f} | {alone / imports:.2f} | {whole:.1f} | {whole / imports:.2f} |")


def latency() -> None:
    import jax
    from cases import chain, gradient_memory, redraw_seconds

    import jaxirl
    from jaxirl._study.definition import Definition

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "large.json").write_text(json.dumps(chain(30).to_dict()["plant"]))
        seconds = functools.partial(seconds_in, folder)

        def first(*arguments: str) -> float:
            """With an empty cache."""
            shutil.rmtree(Path(folder, "jaxirl"), ignore_errors=True)
            return seconds("-m", "jaxirl", *arguments)

        Path(folder, "oven.toml").write_text(OVEN)
        Path(folder, "pi.toml").write_text(OVEN + "[controller]\nkp = 1.0\nki = 0.07\n")
        commands = {
            "`run --no-plots` on the README's oven": ("run", "oven.toml", "--no-plots"),
            "`study` on it, with its report": ("study", "oven.toml"),
            "`tune --no-plots` of a PI on it": ("tune", "pi.toml", "--no-plots"),
            "`study` of the paper's example, with its report": ("study",),
        }
        turns = [[seconds("-c", IMPORTS), *(first(*x) for x in commands.values())] for _ in range(3)]
        imports, *times = np.min(turns, axis=0)
        rows = {"importing JAX, Equinox, xarray and pyplot": f"{imports:.1f} s"}
        rows |= {
            f"first {name}": f"{x:.1f} s, {x / imports:.1f} times that" for name, x in zip(commands, times, strict=True)
        }
        large = first("run", "--plant", "large.json", "--law", "least-squares")
        rows["first least-squares run of 30 states"] = f"{large:.1f} s"
        rows["`jaxirl --help`"] = f"{seconds('-m', 'jaxirl', '--help'):.2f} s"
    rows["redrawing `explore` with 256 runs"] = f"{redraw_seconds():.2f} s"
    start = time.perf_counter()
    grid = {"sigma": np.linspace(0.1, 2, 400).tolist(), "alpha": np.geomspace(0.1, 10, 250).tolist()}
    Definition(jaxirl.Scenario()._specification, 16, grid).chunk_runs()
    rows["building a grid of 100,000 cells"] = f"{time.perf_counter() - start:.2f} s"
    for law in ("projection", "least-squares", "guarded"):
        controller, moments = jaxirl.Controller(law=law), [time.perf_counter()]
        for k in range(2000):
            controller.step(np.sin(k), 1.0)
            moments.append(time.perf_counter())
        steps = 1e6 * np.diff(moments)
        rows[f"`Controller.step`, {law}"] = f"median {np.median(steps):.0f} µs, slowest {steps.max():,.0f} µs"
    with jax.enable_x64(True):
        short, long = gradient_memory(20), gradient_memory(2000)
    rows["memory of one run's gradient, 100 times the horizon"] = (
        f"{long / short:.2f} times ({short / 1e6:.2f} to {long / 1e6:.2f} MB)"
    )
    print("\n| What | Measured |\n| --- | --- |", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")


def export() -> None:
    """The C's step on this machine beside `Controller.step`, and its size for a Cortex-M4 if that compiler is there."""
    import ctypes

    from cases import PAPER, PID

    import jaxirl

    print("\n| Controller | C (µs) | Controller.step (µs) | Ratio | Code | State | Stack |\n" + "| --- " * 7 + "|")
    for name, scenario in {"PID": PID, "the paper's example": PAPER, "guarded": PAPER.set(law="guarded")}.items():
        with tempfile.TemporaryDirectory() as folder:
            samples = jaxirl.export(scenario, folder, name="loop").to_dict()["samples"]
            command = "cc -std=c99 -O2 -shared -fPIC -DLOOP_NO_MAIN loop.c loop_replay.c -lm -o loop.so"
            subprocess.run(command.split(), cwd=folder, check=True)
            in_c = min(timeit.repeat(ctypes.CDLL(f"{folder}/loop.so").loop_replay, number=1, repeat=20)) / samples
            step = functools.partial(jaxirl.Controller(scenario).step, 0.9, 1.0)
            in_python = min(timeit.repeat(step, number=300, repeat=3)) / 300
            sizes = _on_a_cortex_m4(scenario, Path(folder, "m4"))
        print(f"| {name} | {1e6 * in_c:.3g} | {1e6 * in_python:.3g} | {in_python / in_c:,.0f} | {sizes} |")


def _on_a_cortex_m4(scenario: Any, folder: Path) -> str:
    """In bytes, in float32."""
    import jaxirl

    if not shutil.which("arm-none-eabi-gcc"):
        return "| |"
    state = jaxirl.export(scenario, folder, name="loop", dtype="float32").to_dict()["state_bytes"]
    command = "arm-none-eabi-gcc -Os -mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16 -fstack-usage -c loop.c"
    subprocess.run(command.split(), cwd=folder, check=True)
    code = int(subprocess.check_output(["arm-none-eabi-size", "loop.o"], cwd=folder).split()[6])
    stack = sum(int(line.split()[-2]) for line in (folder / "loop.su").read_text().splitlines())
    return f"{code:,} | {state:,} | {stack:,}"


if __name__ == "__main__":
    others = {"latency": latency, "fit": fit, "export": export}
    for chosen in sys.argv[1:] or [*PARTS, *others]:
        if chosen not in (*PARTS, *others):
            sys.exit(__doc__)
        others[chosen]() if chosen in others else compare(chosen)
