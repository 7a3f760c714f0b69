"""Confirm limits in time: run on until the slowest pole has settled, and look more finely between the samples."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor

import numpy as np
from jaxtyping import PyTree

from jaxirl._base.types import Array
from jaxirl._engine import running
from jaxirl._loop import naming
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Simulation
from jaxirl._requirements.protocol import SignalRequirement
from jaxirl._study.layouts import tile_size
from jaxirl._study.witness.subjects import Doubt, Subjects
from jaxirl._verdict.judgement import findings, judge, signal_values
from jaxirl._verdict.metrics import for_the_engine, with_plant

TRACKING = "tracking"
# A pole has settled to a thousandth in the first number of time constants. After the second, 95% of its motion is seen.
_SETTLING = 7
_LEAST_SETTLING = 3
# A run is made at least so many times as long, and so many if its poles are not known.
_LONGER = 2
_LONGER_IF_UNKNOWN = 8
# In radians from one look to the next. A peak of the plant's fastest oscillation is then missed by under 0.5%.
_TURN = 0.2
# The looks in a sample are the first of these that will do. They are primes, so that no round frequency hides between.
_PARTS = (37, 67, 127, 257, 509)
# A continuous controller's fastest pole may move this far in a sample. Its answer to a step is then right to 1%.
_CONTROLLER_TURN = 0.02
# The reference is tabulated at every look, which bounds their number in a run.
_MOST_LOOKS = 5e7


@dataclasses.dataclass(frozen=True)
class _Look:
    """One run's values, and whether it misses each requirement on signals and tracking."""

    parts: int | None

    def __call__(self, simulation: Simulation, run: tuple[Array, ...]) -> PyTree:
        index, values, own = run
        simulation = for_the_engine(with_plant(naming.with_leaves(simulation, own), values))
        judged = judge(simulation, roll_out(simulation, index, Recording(transients=False, parts=self.parts)))
        each = findings(simulation, judged)
        missed = {key: finding.missed for key, finding in each.items() if key}
        missed[TRACKING] = ~judged.tracks & each[""].missed
        return missed, signal_values(simulation, judged) | {TRACKING: judged.error_ratio}


def _can_run_on(simulation: Simulation) -> bool:
    """Whether the task goes on as it was after the run. A ramp grows, and a function or a table may do anything."""
    duration = simulation.steps * simulation.controller.wiring.dt
    for shape in (simulation.reference, *simulation.imperfections.disturbances):
        if shape.kind in ("ramp", "function") or (shape.time is not None and shape.start + shape.time[-1] > duration):
            return False
    return True


def _parts(subjects: Subjects) -> int | None:
    """How often to look in each sample, by the desired model's fastest oscillation."""
    model = subjects.simulation.controller.wiring.model
    if subjects.simulation.plant.discrete:
        return None
    fastest = 0 if model.discrete else np.abs(np.linalg.eigvals(model.A).imag).max()
    affordable = [x for x in _PARTS if x * subjects.simulation.steps <= _MOST_LOOKS]
    return next((x for x in affordable if x * _TURN >= fastest * subjects.dt), max(affordable, default=None))


def second_look(
    pool: Executor, subjects: Subjects, met: Mapping[str, np.ndarray], time_constants: np.ndarray, may_run_on: bool
) -> list[Doubt]:
    """`met` says for each run which limits the first verdict has as met. Time constants are in samples, or NaN."""
    if not any(flags.any() for flags in met.values()):
        return []
    simulation = subjects.simulation
    # Noise has no largest value, so in a longer run it would pass any limit.
    quiet = subjects._replace(
        simulation=dataclasses.replace(simulation, imperfections=simulation.imperfections.quiet())
    )
    steps = simulation.steps
    runs_on = may_run_on and _can_run_on(simulation)
    closely = quiet.lasting(_LONGER * steps) if runs_on else quiet
    times = closely.possible_refinement(math.ceil(simulation.controller.fastest_pole * subjects.dt / _CONTROLLER_TURN))
    closely = closely.refined(times)
    how = [f"with the continuous controller sampled {times} times as fast"] if times > 1 else []
    doubts = list(_missed(pool, closely, _parts(closely), met, [*how, "looking more finely between the samples"]))
    if not runs_on:
        return doubts

    needed = steps + np.where(np.isnan(time_constants), _LONGER_IF_UNKNOWN * steps, _SETTLING * time_constants)
    if needed.max() > _LONGER * steps:
        # A power of two, so that like loops share a compilation.
        longest = min(steps * 2 ** math.ceil(math.log2(needed.max() / steps)), subjects.most_steps)
        doubts += _missed(pool, quiet.lasting(longest), None, met, [])
        for row in np.flatnonzero(_LEAST_SETTLING * time_constants > longest).tolist():
            finding = (
                f"its slowest pole has a time constant of {time_constants[row] * subjects.dt:.3g} s, which is too many "
                "samples to wait for. Raise simulation.dt, or take that mode out of the plant"
            )
            doubts += [Doubt(row, key, finding) for key, flags in met.items() if flags[row]]
    return doubts


def _missed(
    pool: Executor, subjects: Subjects, parts: int | None, met: Mapping[str, np.ndarray], how: list[str]
) -> Iterator[Doubt]:
    simulation = subjects.simulation
    tile = tile_size(simulation, len(subjects.indices))
    missed, values = running.submit(pool, _Look(parts), simulation, subjects.batch.runs, tile).wait()
    way = ", ".join([f"in a run with simulation.duration = {simulation.steps * subjects.dt:.4g} s", *how])
    required = {each.key: each for each in simulation.requirements.of_kind(SignalRequirement)}
    for key, flags in met.items():
        for row in np.flatnonzero(flags & missed[key]).tolist():
            if key == TRACKING:
                value = f"{values[key][row].max():.3g} times the error that is allowed"
            else:
                value = f"{required[key].worst(values[key][row])[1]:.4g}{required[key].unit or ''}"
            yield Doubt(row, key, f"{way}, it has {value}")
