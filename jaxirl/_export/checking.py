"""Build the exported code, run its self-test, and close it round the simulated plant."""

import ctypes
import dataclasses
import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxirl._base.types import Array
from jaxirl._engine.running import once
from jaxirl._export.stepper import Resumed
from jaxirl._loop.protocol import Policy
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.stepper import Action
from jaxirl._requirements.protocol import LoopRequirement
from jaxirl._verdict.judgement import findings, judge
from jaxirl._verdict.metrics import Measure, for_the_engine

# From a state, y, r and the sample's number to the next state and u.
Advance = Callable[[PyTree, Array, Array, Array], tuple[PyTree, Array]]


def compiler() -> str | None:
    return next(filter(None, map(shutil.which, (os.environ.get("CC", "cc"), "gcc", "clang"))), None)


class Built:
    """The files of an export as a library for this machine. `folder` must outlive it."""

    def __init__(self, name: str, files: dict[str, bytes], folder: Path, program: str) -> None:
        for file, content in files.items():
            (folder / file).write_bytes(content)
        # Optimising the largest laws would take minutes.
        options = ["-std=c99", "-O0", "-shared", "-fPIC", f"-D{name.upper()}_NO_MAIN", "-o", "built.so"]
        command = [program, *options, *(file for file in files if file.endswith(".c")), "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise OSError(f"{program} said: {done.stderr.strip()[:300]}")
        library = ctypes.CDLL(str(folder / "built.so"))
        self._init, self._step, self._replay = (library[f"{name}_{part}"] for part in ("init", "step", "replay"))
        self._replay.restype = ctypes.c_double

    def largest_difference(self) -> float:
        return self._replay()

    def stepping(self, state_bytes: int, like_u: np.ndarray) -> tuple[np.ndarray, Advance]:
        """Its first state, and its step for JAX to call."""

        def pointers(*arrays: np.ndarray) -> list[ctypes.c_void_p]:
            return [array.ctypes.data_as(ctypes.c_void_p) for array in arrays]

        def step(*given: Array) -> tuple[np.ndarray, np.ndarray]:
            state, y, reference = map(np.array, given)
            u = np.empty_like(like_u)
            self._step(*pointers(state, y, reference, u))
            return state, u

        first = np.zeros(state_bytes, np.uint8)
        self._init(*pointers(first))
        return first, lambda state, y, reference, _: jax.pure_callback(step, (first, like_u), state, y, reference)


def in_jax(resumed: Resumed) -> tuple[PyTree, Advance]:
    def advance(state: PyTree, y: Array, reference: Array, sample: Array) -> tuple[PyTree, Array]:
        policy = jax.tree.map(jnp.asarray, resumed.policy)
        state, action = policy.step(state, y, reference, resumed.samples + sample.astype(jnp.int64))
        return state, action.u

    return resumed.state, advance


class _Outside(Policy):
    """A controller that is stepped elsewhere, perhaps in another precision."""

    first: PyTree
    advance: Advance = eqx.field(static=True)
    precision: str = eqx.field(static=True)

    def init(self, key: Array) -> PyTree:
        return self.first

    def control(self, state: PyTree, y: Array, reference: Array, sample: Array) -> tuple[PyTree, Action]:
        state, u = self.advance(state, y.astype(self.precision), reference.astype(self.precision), sample)
        return state, Action(u.astype(y.dtype))

    step = control  # It takes the signals as they are, and not as deviations.


def _findings(simulation: Simulation) -> dict[str, Array]:
    judged = judge(simulation, roll_out(simulation, jnp.zeros((), int), Recording(transients=False)))
    return {name: finding.met for name, finding in findings(simulation, judged).items() if name} | {
        "tracking": judged.tracks
    }


def verdict_with(simulation: Simulation, stepping: tuple[PyTree, Advance], precision: str) -> dict[str, bool]:
    """Whether it tracks, and meets each requirement on signals, round the plant in float64."""
    outside = _Outside(simulation.controller.wiring, *stepping, precision)
    verdict, _ = once(_findings, for_the_engine(dataclasses.replace(simulation, controller=outside)))
    return {name: bool(met) for name, met in verdict.items()}


def verdict_of_loop(simulation: Simulation) -> dict[str, bool]:
    """Whether the final loop meets each requirement on stability and margins."""
    measure = Measure(stability=True)
    metrics, _ = once(measure, simulation, (np.asarray(0), {}))
    metrics = measure.finish(jax.tree.map(lambda x: np.asarray(x)[None], metrics))
    return {x.key: bool(metrics[f"meets_{x.key}"][0]) for x in simulation.requirements.of_kind(LoopRequirement)}
