"""The second witness of a verification: the nominal plant, and the runs that are nearest to each limit."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxirl._loop.simulation import is_linear
from jaxirl._requirements.margins import Stable
from jaxirl._requirements.protocol import MarginRequirement
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario.labels import Labels
from jaxirl._study import execution
from jaxirl._study.cell import Cell
from jaxirl._study.results import Results
from jaxirl._study.single import run_in_full
from jaxirl._study.witness.confirming import (
    disagreement,
    doubts_about,
    first_doubts,
    first_verdict,
    limits_met,
    time_constants_of,
)
from jaxirl._study.witness.second_look import Sighting, second_look, work_of_a_second_look
from jaxirl._study.witness.subjects import Doubt, Subjects
from jaxirl._verdict.metrics import SHORTFALL_OF
from jaxirl._verdict.points import Points
from jaxirl._verdict.stability import is_stable, is_unstable

# The first round takes so many runs for each limit, and each further round so many times as many as the last.
_NEAREST = 2
_WIDENING = 4
_MOST_NEAREST = 128
# In numbers touched. The second look at the other runs takes as many as cost this, which is a few seconds.
_WORK = 2e10
# These rank runs too, since a faulty analysis would also name the wrong runs as nearest. Only the first comes from it.
_SIGNS_OF_TROUBLE = ("spectral_radius", "error_ratio", "overall_rmse", "effort")


class Disagreement(NamedTuple):
    """The first on one requirement. `run` is None for the nominal plant, and `account` has both witnesses' numbers."""

    run: int | None
    requirement: str
    account: str


@dataclasses.dataclass
class Testimony:
    """What the second witness made of one case. It is not asked about a case that would not pass anyway.

    Attributes:
        runs: those that it simulated in every way, beside the nominal plant.
        looked_at: further ones, which it only ran on and looked at more finely.
        doubted: the runs in which it did not bear out each requirement.
        disagreements: the first on each requirement.
    """

    runs: list[int] = dataclasses.field(default_factory=list)
    looked_at: list[int] = dataclasses.field(default_factory=list)
    doubted: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    disagreements: dict[str, Disagreement] = dataclasses.field(default_factory=dict)
    sightings: list[Sighting] = dataclasses.field(default_factory=list)

    @property
    def doubted_runs(self) -> list[int]:
        return sorted({run for runs in self.doubted.values() for run in runs})

    @property
    def doubts_nominal(self) -> bool:
        return any(each.run is None for each in self.disagreements.values())

    def record(self, cell: Cell, labels: Labels, runs: Sequence[int | None], doubts: list[Doubt]) -> None:
        """Take in the doubts about some runs."""
        for doubt in first_doubts(doubts):
            run = runs[doubt.row]
            if run is not None:
                self.doubted.setdefault(doubt.key, []).append(run)
            if doubt.key not in self.disagreements:
                simulation = cell.simulation if run is None else cell.of_run(run)
                account = disagreement(run_in_full(simulation, run or 0, labels).record, doubt)
                self.disagreements[doubt.key] = Disagreement(run, doubt.key, account)


def _nearest(results: Results, candidates: np.ndarray, count: int) -> np.ndarray:
    metrics = dict.fromkeys(_SIGNS_OF_TROUBLE, count // _NEAREST)
    metrics |= {name: count for key in results.requirements if (name := SHORTFALL_OF + key) in results.data}
    if len(candidates) <= sum(metrics.values()):
        return candidates
    orders = {name: np.argsort(-results.by_cell(name)[0, candidates], kind="stable") for name in metrics}
    return np.unique(np.concatenate([candidates[order[: metrics[name]]] for name, order in orders.items()]))


def _subjects(cell: Cell, runs: Sequence[int | None]) -> Subjects:
    indices = np.array([run or 0 for run in runs])
    drawn = cell.sampler.draw(0, indices.max() + 1)
    values = {name: each[indices] for name, each in drawn.items()}
    if runs[0] is None:
        for name, each in values.items():
            each[0] = cell.sampler.nominal[name]
    return Subjects(cell.simulation, indices, values)


def testimony_on(cell: Cell, results: Results, passing: np.ndarray, passes: Callable[[Testimony], bool]) -> Testimony:
    """A run that the witnesses disagree on is not decided. After one such, no run is taken on trust any more."""
    testimony = Testimony()
    count = _NEAREST
    nominal: list[int | None] = [None]
    time_constants = np.zeros(0)
    while passes(testimony) and len(left := np.setdiff1d(np.flatnonzero(passing), testimony.runs)):
        chosen = _nearest(results, left, count).tolist()
        runs = [*nominal, *chosen]
        subjects = _subjects(cell, runs)
        with execution.thread_pool() as pool:
            metrics, loop = first_verdict(pool, subjects)
        if nominal and (is_unstable(metrics["stability"][0]) or not metrics["meets"][0]):
            nominal = []  # It need not be among the plants that are drawn, and then there is no pass to confirm.
            continue
        doubts, sightings = doubts_about(subjects, metrics, loop, results.labels, signing_off=True)
        testimony.runs += chosen
        testimony.sightings += sightings
        testimony.record(cell, results.labels, runs, doubts)
        time_constants = np.r_[time_constants, time_constants_of(metrics, loop)]
        if not any(key == Stable.key or _is_a_margin(key) for key in testimony.disagreements):
            break
        nominal = []
        count = min(count * _WIDENING, _MOST_NEAREST)
    if passes(testimony) and len(left := np.setdiff1d(np.flatnonzero(passing), testimony.runs)):
        _look_at_the_rest(testimony, cell, results, left, time_constants, passes)
    return testimony


def _is_a_margin(key: str) -> bool:
    return key in REQUIREMENTS and issubclass(REQUIREMENTS[key], MarginRequirement)


def _look_at_the_rest(
    testimony: Testimony,
    cell: Cell,
    results: Results,
    left: np.ndarray,
    time_constants: np.ndarray,
    passes: Callable[[Testimony], bool],
) -> None:
    """Any run may pass a limit late, however far from it the run ends. All are looked at, if that is not too slow.

    `time_constants` are those of the runs that were simulated, which include the slowest.
    """
    size = max(int(_WORK / work_of_a_second_look(_subjects(cell, [0]), time_constants)), 1)
    for first in range(0, len(left), size):
        runs = left[first : first + size].tolist()
        metrics = {str(name): results.by_cell(str(name))[0, runs] for name in results.data if name != "parameters"}
        met = limits_met(cell.simulation.requirements, metrics, signing_off=True)
        if not met:
            return
        slowest = np.full(len(runs), np.max(time_constants))
        with execution.thread_pool() as pool:
            doubts, sightings = second_look(pool, _subjects(cell, runs), metrics, met, slowest)
        testimony.looked_at += runs
        testimony.sightings += sightings
        testimony.record(cell, results.labels, runs, doubts)
        if not testimony.disagreements or not passes(testimony):
            return


def weakest_points(cell: Cell, results: Results) -> dict[str, str]:
    """For each required margin, the point where the worst stable run has least of it, if the loop has several."""
    simulation = cell.simulation
    required = simulation.requirements.of_kind(MarginRequirement)
    model = simulation.controller.wiring.model
    stable = np.flatnonzero(results.counted[0] & is_stable(results.by_cell("stability")[0]))
    is_single = model.inputs == model.outputs == 1 and simulation.change is None and is_linear(simulation)
    if not required or not len(stable) or is_single:
        return {}
    worst = [int(stable[results.by_cell(SHORTFALL_OF + each.key)[0, stable].argmax()]) for each in required]
    with execution.thread_pool() as pool:
        _, loop = first_verdict(pool, _subjects(cell, [*worst]))
    loops = (jax.tree.map(operator.itemgetter([row]), loop) for row in range(len(worst)))
    return {each.key: Points(own, results.labels).weakest_for(each) for each, own in zip(required, loops, strict=True)}
