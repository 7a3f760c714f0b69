"""The benchmark's cases. Each returns the number of steps in a call, and a call that gives its answers."""

import dataclasses
import functools
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from rivals.problem import LOOPS, Problem

import jaxirl
from jaxirl._base.cores import usable_cores
from jaxirl._batching import tiles
from jaxirl._batching.layout import choose_layout
from jaxirl._loop.roll_out import Recording
from jaxirl._loop.simulate import guarded_roll_out
from jaxirl._study import execution
from jaxirl._study.cell import make_cell
from jaxirl._verdict.metrics import Measure, with_plant

Case = tuple[int, Callable[[], Any]]


def chain(states: int) -> jaxirl.Scenario:
    """Lags in a row, each leaking into its neighbours, with every third one measured."""
    A = -2 * np.eye(states) + 0.4 * np.eye(states, k=1) + 1.2 * np.eye(states, k=-1)
    return jaxirl.Scenario(plant=(A, np.eye(states)[:, :1], np.eye(states)[::3]), spread=0.05, dt=0.05, duration=100)


def study(scenario: jaxirl.Scenario, runs: int) -> Case:
    """From sampling the plants to results on disk."""

    def call() -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            return jaxirl.study(scenario, runs=runs, out=folder, progress=False).data.tracking_rmse.values

    return runs * scenario.build().steps, call


def own_vmap(scenario: jaxirl.Scenario, runs: int) -> Case:
    """jaxirl's own step under plain jit(vmap(scan))."""
    cell, mapped = make_cell(scenario._specification, runs), jax.jit(jax.vmap(Measure(False), (None, 0)))
    drawn = cell.runs(0, runs)
    return runs * cell.simulation.steps, lambda: np.asarray(mapped(cell.simulation, drawn)["tracking_rmse"])


def rival(make: Callable[[], Callable[..., Any]], runs: int) -> Case:
    cell = make_cell(jaxirl.Scenario()._specification, runs)
    arrays, make = (
        Problem.of(cell.simulation.parameters(), **cell.sampler.draw(0, runs)).arrays(runs),
        functools.cache(make),
    )
    return runs * 2000, lambda: np.ravel(jax.tree.leaves(make()(*arrays))[0])


def _weight_gradient(simulation: jaxirl.Simulation, run: Any, unrolled: bool = True) -> Any:
    def error(values: dict[str, Any]) -> Any:
        moved = with_plant(simulation, run[1]).replace(values)
        return guarded_roll_out(moved, run=run[0], recording=Recording(unrolled=unrolled)).tracking_rmse

    return jax.grad(error)(
        {name: x for name, x in simulation.parameters().items() if name.endswith(("critic", "actor"))}
    )


_plain_gradient = jax.jit(jax.vmap(functools.partial(_weight_gradient, unrolled=False), (None, 0)))


def _tiled_gradient(simulation: jaxirl.Simulation, runs: Any) -> Any:
    """As `tune` computes it."""
    layout = dataclasses.replace(choose_layout(simulation), tiles=1)
    with execution.thread_pool() as pool:
        return tiles.submit(pool, _weight_gradient, layout, simulation, runs)()


def gradient(mapped: Callable[..., Any], runs: int) -> Case:
    cell = make_cell(jaxirl.Scenario()._specification, runs)

    def call() -> np.ndarray:
        found = mapped(cell.simulation, cell.runs(0, runs))
        return np.ravel([found[f"{loop}.actor"].mean(axis=0) for loop in LOOPS])

    return runs * 2000, call


def gradient_memory(duration: float) -> int:
    """The working memory that XLA plans for the gradients of 64 runs, in bytes."""
    cell = make_cell(jaxirl.Scenario(duration=duration)._specification, 64)
    return _plain_gradient.lower(cell.simulation, cell.runs(0, 64)).compile().memory_analysis().temp_size_in_bytes


def _rivals(module: str, name: str) -> Any:
    return getattr(__import__(f"rivals.{module}", fromlist=[name]), name)


def _c(vector: bool) -> Any:
    return _rivals("compiled", "c_study")(_rivals("compiled", "vector_lanes")() if vector else 1, usable_cores())


PAPER = jaxirl.Scenario()
FITTING = PAPER.set(law="least-squares")
CASES: dict[str, Callable[[], Case]] = {
    "jaxirl": lambda: study(PAPER, 65536),
    "vector C": lambda: rival(lambda: _c(True), 65536),
    "scalar C": lambda: rival(lambda: _c(False), 8192),
    "numba": lambda: rival(lambda: _rivals("compiled", "numba_study"), 8192),
    "plain vmap": lambda: rival(lambda: _rivals("matrices", "vmap_study"), 1024),
    "jaxirl's step, plain vmap": lambda: own_vmap(PAPER, 2048),
    "python-control": lambda: rival(lambda: _rivals("matrices", "control_study"), 2),
    "jaxirl, one core": lambda: study(PAPER, 32768),
    "vector C, one core": lambda: rival(lambda: _c(True), 32768),
    "jaxirl, noise": lambda: study(PAPER.set(noise=1e-4), 65536),
    "jaxirl, float32": lambda: study(PAPER.set(dtype="float32"), 65536),
    "gradient": lambda: gradient(_tiled_gradient, 256),
    "gradient, plain vmap": lambda: gradient(_plain_gradient, 256),
    "least squares": lambda: study(FITTING, 1024),
    "least squares, plain vmap": lambda: own_vmap(FITTING, 1024),
    "3 states": lambda: study(chain(3), 4096),
    "3 states, plain vmap": lambda: own_vmap(chain(3), 1024),
    "10 states": lambda: study(chain(10), 1024),
    "10 states, plain vmap": lambda: own_vmap(chain(10), 512),
    "30 states": lambda: study(chain(30), 128),
    "30 states, plain vmap": lambda: own_vmap(chain(30), 128),
    "100,000 runs": lambda: study(PAPER, 100_000),
    "300,000 runs": lambda: study(PAPER, 300_000),
    "1,000,000 runs": lambda: study(PAPER, 1_000_000),
}
