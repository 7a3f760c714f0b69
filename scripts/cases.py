"""The benchmark's cases. Each returns the number of steps in a call, and a call that gives its answers."""

import dataclasses
import functools
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from rivals.problem import LOOPS, Problem, window_arrays

import jaxirl
from jaxirl._assembly import design
from jaxirl._base.cores import usable_cores
from jaxirl._engine import running
from jaxirl._loop.differentiable import differentiable_roll_out
from jaxirl._loop.roll_out import Recording
from jaxirl._study import execution
from jaxirl._study.cell import make_cell
from jaxirl._verdict.metrics import Measure, with_plant

Case = tuple[int, Callable[[], Any]]


def chain(states: int) -> jaxirl.Scenario:
    """Lags in a row, each leaking into its neighbours, with every third one measured."""
    A = -2 * np.eye(states) + 0.4 * np.eye(states, k=1) + 1.2 * np.eye(states, k=-1)
    return jaxirl.Scenario(plant=(A, np.eye(states)[:, :1], np.eye(states)[::3]), spread=0.05, dt=0.05, duration=100)


def study(
    scenario: jaxirl.Scenario, runs: int, metric: str = "tracking_rmse", stability: bool = False, **sweep: Any
) -> Case:
    """From designing the controller and sampling the plants to results on disk. The answers are the first cell's."""

    def call() -> np.ndarray:
        if "Q" in sweep:  # Otherwise only the first call would design its cells.
            design._design.cache_clear()
        with tempfile.TemporaryDirectory() as folder:
            found = jaxirl.study(scenario, runs=runs, sweep=sweep, stability=stability, out=folder, progress=False)
        return found.data[metric].values.ravel()[:runs]

    return runs * int(np.prod([len(values) for values in sweep.values()])) * scenario.build().steps, call


def on_every_core(function: Callable[[int, int], Any], runs: int) -> np.ndarray:
    """`function(first, stop)` on an equal share of the runs for each core, as jaxirl has."""
    share = runs // usable_cores()

    def part(first: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(function(first, first + share))

    with ThreadPoolExecutor(usable_cores()) as pool:
        return np.concatenate(list(pool.map(part, range(0, share * usable_cores(), share))))


@dataclasses.dataclass(frozen=True)
class Bare:
    """A run's error with no verdict, which leaves the compiler free to drop all that a verdict needs."""

    measure: Measure

    def __call__(self, simulation: jaxirl.Simulation, run: Any) -> Any:
        return {name: x for name, x in self.measure(simulation, run).items() if name in _RELEASED_METRICS}


_RELEASED_METRICS = ("tracking_rmse", "observer_rmse", "overall_rmse", "effort", "bounded", "failure_time")


def kernel(scenario: jaxirl.Scenario, runs: int, verdict: bool) -> Case:
    cell = make_cell(scenario._specification, runs)
    measure = Measure() if verdict else Bare(Measure())

    def call() -> np.ndarray:
        with execution.thread_pool() as pool:
            return running.submit(pool, measure, cell.simulation, cell.runs(0, runs), 32).wait()["tracking_rmse"]

    return runs * cell.simulation.steps, call


def own_vmap(scenario: jaxirl.Scenario, runs: int, metric: str = "tracking_rmse") -> Case:
    """jaxirl's own step under plain jit(vmap(scan))."""
    cell, mapped = make_cell(scenario._specification, runs), jax.jit(jax.vmap(Measure(), (None, 0)))
    return runs * cell.simulation.steps, lambda: on_every_core(
        lambda *ends: mapped(cell.simulation, cell.runs(*ends))[metric], runs
    )


def rival(make: Callable[[], Callable[..., Any]], runs: int, threaded: bool = False) -> Case:
    cell, make = make_cell(jaxirl.Scenario()._specification, runs), functools.cache(make)
    plants, *others = Problem.of(cell.simulation.parameters(), **cell.sampler.draw(0, runs)).arrays(runs)

    def part(first: int, stop: int) -> np.ndarray:
        return np.ravel(jax.tree.leaves(make()(plants[first:stop], *others))[0])

    return runs * 2000, lambda: on_every_core(part, runs) if threaded else part(0, runs)


def c_on_a_chain(states: int, runs: int) -> Case:
    cell = make_cell(chain(states)._specification, runs)
    layout, steps = cell.simulation.controller.learners["observer"].layout, cell.simulation.steps
    sizes = {"STATES": states, "OUTPUTS": layout.channels, "WINDOW": layout.window}
    compiled = _rivals("compiled", "c_study")(
        "windows.c", steps, usable_cores(), LANES=_rivals("compiled", "vector_lanes")(), **sizes
    )
    arrays = window_arrays(cell.simulation.parameters(), **cell.sampler.draw(0, runs))
    return runs * steps, lambda: compiled(*arrays)


def control_pid(runs: int) -> Case:
    """The PID study, one `input_output_response` at a time."""
    import control

    cell, dt = make_cell(PID._specification, runs), 0.01
    law, drawn = (
        control.c2d(control.tf([0.5 + 20 * 0.05, 20 + 40 * 0.05, 40], [0.05, 1, 0]), dt, "tustin"),
        cell.sampler.draw(0, runs),
    )

    def error(A: np.ndarray, B: np.ndarray) -> float:
        loop = control.feedback(control.c2d(control.ss(A, B, cell.simulation.plant.C, 0), dt) * control.ss(law))
        return np.sqrt(
            np.mean((1 - control.input_output_response(loop, dt * np.arange(2000), np.ones(2000)).outputs) ** 2)
        )

    return runs * 2000, lambda: np.array([*map(error, drawn["A"], drawn["B"])])


def weight_gradient(simulation: jaxirl.Simulation, run: Any) -> Any:
    def error(values: dict[str, Any]) -> Any:
        moved = with_plant(simulation, run[1]).replace(values)
        return differentiable_roll_out(moved, run=run[0], recording=Recording(transients=False)).tracking_rmse

    found = jax.grad(error)(
        {name: x for name, x in simulation.parameters().items() if name.endswith(("critic", "actor"))}
    )
    return found | {"actors": jax.numpy.concatenate([found[f"{loop}.actor"][0] for loop in LOOPS])}


def gradient(tiled: bool, runs: int) -> Case:
    """As `tune` computes it, or under plain vmap."""
    cell = make_cell(jaxirl.Scenario()._specification, runs)
    plain = jax.jit(jax.vmap(weight_gradient, (None, 0)))

    def call() -> np.ndarray:
        if not tiled:
            return on_every_core(lambda *ends: plain(cell.simulation, cell.runs(*ends))["actors"], runs).mean(axis=0)
        with execution.thread_pool() as pool:
            found = running.submit(pool, weight_gradient, cell.simulation, cell.runs(0, runs), 32).wait()
        return found["actors"].mean(axis=0)

    return runs * 2000, call


def gradient_memory(duration: float) -> int:
    """The working memory that XLA plans for the gradient of one run, in bytes."""
    slope = jax.jit(jax.grad(lambda x, values: jaxirl.simulate(x.replace(values)).tracking_rmse, 1))
    simulation = jaxirl.Scenario(duration=duration).build()
    values = {"sigma": 0.5, "plant.B": simulation.plant.B}
    return slope.lower(simulation, values).compile().memory_analysis().temp_size_in_bytes


def redraw_seconds() -> float:
    """The median over moves of each slider of `explore`."""
    explorer, seconds = jaxirl.explore(runs=256), []
    for slider in explorer.sliders.values():
        for share in (0.3, 0.4):
            start = time.perf_counter()
            slider.value = slider.value * (1 + share) or share * slider.max
            seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def _rivals(module: str, name: str) -> Any:
    return getattr(__import__(f"rivals.{module}", fromlist=[name]), name)


def _c(vector: bool) -> Any:
    lanes = _rivals("compiled", "vector_lanes")() if vector else 1
    return _rivals("compiled", "c_study")("loop.c", 2000, usable_cores(), LANES=lanes)


def _rates(count: int) -> dict[str, list[float]]:
    return {"sigma": np.linspace(0.5, 1.9, count).tolist(), "alpha": np.geomspace(1.8, 100, count).tolist()}


def _linearised(scenario: jaxirl.Scenario) -> jaxirl.Scenario:
    model = scenario.build().controller.wiring.model
    return jaxirl.Scenario(plant=(model.A, model.B, model.C), spread=0.1).set(scenario.choices)


WHOLE = "overall_rmse"
PAPER = jaxirl.Scenario()
FITTING = PAPER.set(law="least-squares")
PENDULUM = jaxirl.Scenario(plant="pendulum", spread=0.1)
MOTOR = jaxirl.Scenario(plant=([[-10, 1], [-0.02, -2]], [[0], [2]], [[1, 0]]), dt=0.01, duration=20)
PID = jaxirl.Scenario(MOTOR, controller={"kp": 20, "ki": 40, "kd": 0.5, "derivative_filter": 0.05})
MASS = {"A": [[0, 1], ["-k/m", "-c/m"]], "B": [[0], ["1/m"]], "C": [[1, 0]], "parameters": {"m": 1, "k": 2, "c": 0.5}}
LAG = jaxirl.Scenario(
    plant={"num": [2], "den": [20, 1]}, dt=0.5, duration=1000, bandwidth=0.04, window=8, past_actions=28
)
STEADY = chain(3).set(stable=True)
OVEN = jaxirl.Scenario(
    plant=([2], [20, 1]), dead_time=5.0, controller={"kp": 1.0, "ki": 0.05}, dt=0.5, duration=1000, stable=True
)
DELAYED = OVEN.set({"controller.kp": 0.05, "controller.ki": 0.001}, dead_time=200.0, duration=4000, stable=None)
MARGINS = {"gain_margin": 2, "phase_margin": 45, "delay_margin": 0.1, "peak_sensitivity": 1.6}
COSTS = {"Q": np.geomspace(0.05, 0.2, 8).tolist(), "R": np.geomspace(0.01, 0.04, 8).tolist()}
CASES: dict[str, Callable[[], Case]] = {
    "jaxirl": lambda: study(PAPER, 65536),
    "vector C": lambda: rival(lambda: _c(True), 65536),
    "scalar C": lambda: rival(lambda: _c(False), 8192),
    "numba": lambda: rival(lambda: _rivals("compiled", "numba_study"), 8192),
    "plain vmap": lambda: rival(lambda: _rivals("matrices", "vmap_study"), 1024, threaded=True),
    "jaxirl's step, plain vmap": lambda: own_vmap(PAPER, 2048),
    "python-control": lambda: rival(lambda: _rivals("matrices", "control_study"), 2),
    "with stability": lambda: study(PAPER, 65536, stability=True),
    "with margins": lambda: study(STEADY.set(**MARGINS), 8192, stability=True),
    "with stability alone": lambda: study(STEADY, 8192, stability=True),
    "oven, with margins": lambda: study(OVEN.set(**MARGINS), 4096, stability=True),
    "oven, with stability alone": lambda: study(OVEN, 4096, stability=True),
    "with the verdict": lambda: kernel(PAPER, 16384, True),
    "without a verdict": lambda: kernel(PAPER, 16384, False),
    "sensor noise": lambda: study(PAPER.set(noise=1e-4), 16384),
    "float32": lambda: study(PAPER.set(dtype="float32"), 32768),
    "32 × 32 cells of 64 runs": lambda: study(PAPER, 64, **_rates(32)),
    "64 × 64 cells of 16 runs": lambda: study(PAPER, 16, **_rates(64)),
    "Q × R, 8 × 8 cells of 1,024 runs": lambda: study(PAPER, 1024, **COSTS),
    "probing by noise": lambda: study(PAPER.set(probing=0.01), 16384),
    "probing by sines": lambda: study(PAPER.set(probing=0.01, probing_kind="sines"), 16384),
    "gradient": lambda: gradient(True, 256),
    "gradient, plain vmap": lambda: gradient(False, 256),
    "least squares": lambda: study(FITTING, 512),
    "least squares, plain vmap": lambda: own_vmap(FITTING, 512),
    "guarded": lambda: study(PAPER.set(law="guarded"), 512),
    "robust projection": lambda: study(PAPER.set(law="robust-projection"), 32768),
    "3 states": lambda: study(chain(3), 4096, WHOLE),
    "3 states, vector C": lambda: c_on_a_chain(3, 4096),
    "3 states, with stability": lambda: study(chain(3), 4096, WHOLE, stability=True),
    "3 states, robust projection": lambda: study(chain(3).set(law="robust-projection"), 4096),
    "10 states": lambda: study(chain(10), 2048, WHOLE),
    "10 states, vector C": lambda: c_on_a_chain(10, 2048),
    "3 states, 32,768 runs": lambda: study(chain(3), 32768, WHOLE),
    "3 states, 32,768 runs, vector C": lambda: c_on_a_chain(3, 32768),
    "10 states, 8,192 runs": lambda: study(chain(10), 8192, WHOLE),
    "10 states, 8,192 runs, vector C": lambda: c_on_a_chain(10, 8192),
    "400 samples of dead time": lambda: study(DELAYED, 64),
    "400 samples of dead time, with stability": lambda: study(DELAYED, 64, stability=True),
    "pendulum": lambda: study(PENDULUM, 4096),
    "pendulum, linearised": lambda: study(_linearised(PENDULUM), 4096),
    "physical parameters": lambda: study(jaxirl.Scenario(plant=MASS), 8192),
    "spread entries": lambda: study(_linearised(jaxirl.Scenario(plant=MASS)), 8192),
    "dead time of 20 samples": lambda: study(LAG.set(dead_time=10), 1024),
    "no dead time": lambda: study(LAG, 1024),
    "PID": lambda: study(PID, 65536, WHOLE),
    "PID, python-control": lambda: control_pid(4),
    "8,192 runs": lambda: study(PAPER, 8192),
    "ten times the runs": lambda: study(PAPER, 81920),
    "ten times the steps": lambda: study(PAPER.set(duration=200), 8192),
    "a million runs": lambda: study(PAPER, 1_000_000),
    "100 × 100 cells of 100 runs": lambda: study(PAPER, 100, **_rates(100)),
}
