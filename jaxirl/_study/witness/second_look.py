"""Confirm limits in time: run on until the slowest pole has settled, and look more finely between the samples."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import NamedTuple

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
from jaxirl._verdict.judgement import findings, judge, shortfall_of, signal_values
from jaxirl._verdict.metrics import SHORTFALL_OF, Metrics, for_the_engine, with_plant
from jaxirl._verdict.stability import is_unstable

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
_PARTS = (5, 11, 19, 37, 67, 127, 257, 509)
_FEWEST_LOOKS = 37  # In each sample of the first verdict.
# The usual samples change a continuous controller's rise or settling time by up to 5%, and these by well under 1%.
_LEAST_REFINEMENT = 8
# A continuous controller's fastest pole may move this far in a sample. Its answer to a step is then right to 1%.
_CONTROLLER_TURN = 0.02
# The reference is tabulated at every look, which bounds their number in a run.
_MOST_LOOKS = 5e7
# A value that is still within its limit is told of if it is worse by this share, and by this share of the limit.
_WORSE = 0.02


class Sighting(NamedTuple):
    """A value that is within its limit, but clearly worse than the first verdict has it."""

    key: str
    shortfall: float
    value: float
    finding: str


class _Repeat(NamedTuple):
    """One way to run the subjects again, with so many looks in each sample, and perhaps only for some limits."""

    subjects: Subjects
    parts: int | None
    words: list[str]
    keys: list[str] | None = None


@dataclasses.dataclass(frozen=True)
class _Look:
    """One run's verdict on each limit in time: whether it is missed, its values and its shortfall."""

    parts: int | None

    def __call__(self, simulation: Simulation, run: tuple[Array, ...]) -> PyTree:
        index, values, own = run
        simulation = for_the_engine(with_plant(naming.with_leaves(simulation, own), values))
        judged = judge(simulation, roll_out(simulation, index, Recording(transients=False, parts=self.parts)))
        each = findings(simulation, judged)
        missed = {key: finding.missed for key, finding in each.items() if key}
        missed[TRACKING] = ~judged.tracks & each[""].missed
        required = simulation.requirements.of_kind(SignalRequirement)
        shortfalls = {x.key: shortfall_of(x, simulation, judged).max() for x in required}
        return missed, signal_values(simulation, judged) | {TRACKING: judged.error_ratio}, shortfalls


def _can_run_on(simulation: Simulation) -> bool:
    """Whether the task goes on as it was after the run. A ramp grows, and a function or a table may do anything."""
    duration = simulation.steps * simulation.controller.wiring.dt
    for shape in (simulation.reference, *simulation.imperfections.disturbances):
        if shape.kind in ("ramp", "function") or (shape.time is not None and shape.start + shape.time[-1] > duration):
            return False
    return True


def _end_of_first_periods(simulation: Simulation) -> float:
    """When every wave has been through all its values, in seconds."""
    shapes = simulation.reference, *simulation.imperfections.disturbances
    return max((float(x.start + 1 / x.frequency) for x in shapes if x.is_wave), default=0)


def _parts(subjects: Subjects, refinement: int) -> int | None:
    """How often to look in each of the refined samples, by the desired model's fastest oscillation."""
    model = subjects.simulation.controller.wiring.model
    if subjects.simulation.plant.discrete:
        return None
    fastest = 0 if model.discrete else np.abs(np.linalg.eigvals(model.A).imag).max()
    affordable = [x for x in _PARTS if x * subjects.simulation.steps <= _MOST_LOOKS]
    needed = max(fastest * subjects.dt / _TURN, _FEWEST_LOOKS / refinement)
    return next((x for x in affordable if x >= needed), max(affordable, default=None))


def _refinement_wanted(subjects: Subjects) -> float:
    """For a continuous controller's limits in time, its fastest pole, and rows of a table that are close together."""
    simulation = subjects.simulation
    if (controller := simulation.controller.continuous_form()) is None:
        return 1
    tables = [x.time for x in (simulation.reference, *simulation.imperfections.disturbances) if x.time is not None]
    briefest = min((np.min(time[2:] - time[:-2], initial=np.inf) for time in tables), default=np.inf)
    rate = max(np.abs(controller.poles()).max(initial=0) / _CONTROLLER_TURN, 2 / briefest)
    return max(subjects.dt * rate, _LEAST_REFINEMENT if simulation.requirements.of_kind(SignalRequirement) else 1)


def _repeats(subjects: Subjects, time_constants: np.ndarray, may_run_on: bool) -> list[_Repeat]:
    simulation = subjects.simulation
    steps = simulation.steps
    # Noise has no largest value, so in a longer run it would pass any limit.
    imperfections = simulation.imperfections.quiet()
    quiet = subjects._replace(simulation=dataclasses.replace(simulation, imperfections=imperfections))
    runs_on = may_run_on and _can_run_on(simulation)
    closely = quiet.lasting(_LONGER * steps) if runs_on else quiet
    times = closely.possible_refinement(math.ceil(_refinement_wanted(subjects)))
    closely = closely.refined(times)
    words = [f"with the continuous controller sampled {times} times as fast"] if times > 1 else []
    repeats = [_Repeat(closely, _parts(closely, times), [*words, "looking more finely between the samples"])]
    # An event ends the measures of a step, and would hide whatever the step still had to do.
    of_the_step = [each.key for each in simulation.requirements.each if each.needs_step]
    if of_the_step and (alone := closely.with_the_step_alone()):
        repeats.append(_Repeat(alone, repeats[0].parts, [*words, "with the step alone"], of_the_step))
    waits = np.nan_to_num(_SETTLING * time_constants, nan=_LONGER_IF_UNKNOWN * steps)
    needed = max(steps, _end_of_first_periods(simulation) / subjects.dt) + waits.max()
    if runs_on and needed > _LONGER * steps:
        # A power of two, so that like loops share a compilation.
        longest = min(steps * 2 ** math.ceil(math.log2(needed / steps)), subjects.most_steps)
        repeats.append(_Repeat(quiet.lasting(longest), None, []))
    return repeats


def work_of_a_second_look(subjects: Subjects, time_constants: np.ndarray) -> float:
    """About how many numbers it touches for each run."""
    return sum(each.subjects.work(each.parts or 0) for each in _repeats(subjects, time_constants, True))


def second_look(
    pool: Executor, subjects: Subjects, metrics: Metrics, met: Mapping[str, np.ndarray], time_constants: np.ndarray
) -> tuple[list[Doubt], list[Sighting]]:
    """`met` says for each run which limits its `metrics` have as met. Time constants are in samples, or NaN."""
    if not any(flags.any() for flags in met.values()):
        return [], []
    # A run that is known to be unstable says so, and would pass every limit in the end.
    may_run_on = not is_unstable(metrics["stability"]).any()
    repeats = _repeats(subjects, time_constants, may_run_on)
    seen = [each for repeat in repeats for each in _seen(pool, repeat, metrics, met)]
    doubts = [each for each in seen if isinstance(each, Doubt)]
    if len(repeats) > 1 and repeats[-1].keys is None:
        for row in np.flatnonzero(_LEAST_SETTLING * time_constants > repeats[-1].subjects.simulation.steps).tolist():
            finding = (
                f"its slowest pole has a time constant of {time_constants[row] * subjects.dt:.3g} s, which is too many "
                "samples to wait for. Raise simulation.dt, or take that mode out of the plant"
            )
            doubts += [Doubt(row, key, finding) for key, flags in met.items() if flags[row]]
    doubted = {each.key for each in doubts}
    return doubts, [each for each in seen if isinstance(each, Sighting) and each.key not in doubted]


def _seen(
    pool: Executor, repeat: _Repeat, metrics: Metrics, met: Mapping[str, np.ndarray]
) -> Iterator[Doubt | Sighting]:
    subjects, parts, words, keys = repeat
    met = {key: flags & (keys is None or key in keys) for key, flags in met.items()}
    simulation = subjects.simulation
    tile = tile_size(simulation, len(subjects.indices))
    missed, values, shortfalls = running.submit(pool, _Look(parts), simulation, subjects.batch.runs, tile).wait()
    way = ", ".join([f"in a run with simulation.duration = {simulation.steps * subjects.dt:.4g} s", *words])
    for row in np.flatnonzero(met.get(TRACKING, False) & missed[TRACKING]).tolist():
        yield Doubt(row, TRACKING, f"{way}, it has {values[TRACKING][row].max():.3g} times the error that is allowed")
    for each in simulation.requirements.of_kind(SignalRequirement):
        key = each.key
        is_worse = met[key] & ~missed[key] & (shortfalls[key] > (1 + _WORSE) * metrics[SHORTFALL_OF + key] + _WORSE)
        if each.is_metric:
            is_worse &= values[key].max(axis=1) > (1 + _WORSE) * metrics[key]
        worst = [int(np.argmax(np.where(is_worse, shortfalls[key], 0)))] if is_worse.any() else []
        for row in [*np.flatnonzero(met[key] & missed[key]).tolist(), *worst]:
            value = each.worst(values[key][row])[1]
            finding = f"{way}, it has {value:.4g}{each.unit or ''}"
            yield Doubt(row, key, finding) if missed[key][row] else Sighting(key, shortfalls[key][row], value, finding)


def sighting_notes(sightings: Iterable[Sighting]) -> list[str]:
    """On the worst of each requirement."""
    worst = {each.key: each for each in sorted(sightings, key=lambda each: each.shortfall)}
    return [f"{key} is nearer to its limit than the samples of the run show: {x.finding}." for key, x in worst.items()]
