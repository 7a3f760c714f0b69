"""The second witness of a verification: the nominal plant, and the runs that are nearest to each limit."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxirl._requirements.protocol import MarginRequirement
from jaxirl._study import execution
from jaxirl._study.cell import Cell
from jaxirl._study.results import Results
from jaxirl._study.single import run_in_full
from jaxirl._study.witness.confirming import disagreement, doubts_about, first_verdict
from jaxirl._study.witness.subjects import Subjects
from jaxirl._verdict.metrics import SHORTFALL_OF
from jaxirl._verdict.points import Points
from jaxirl._verdict.stability import is_stable, is_unstable

# The first round takes so many runs for each limit, and each further round so many times as many as the last.
_NEAREST = 2
_WIDENING = 4
# These rank runs too, since a faulty analysis would also name the wrong runs as nearest. Only the first comes from it.
_SIGNS_OF_TROUBLE = ("spectral_radius", "error_ratio", "overall_rmse", "effort")


class Disagreement(NamedTuple):
    """The first on one requirement. `run` is None for the nominal plant, and `account` has both witnesses' numbers."""

    run: int | None
    requirement: str
    account: str


class Testimony(NamedTuple):
    """What the second witness made of one case. It is not asked about a case that would not pass anyway.

    Attributes:
        runs: those that it simulated, beside the nominal plant.
        doubted: the runs in which it did not bear out each requirement.
    """

    runs: tuple[int, ...] = ()
    doubted: dict[str, list[int]] = {}
    disagreements: tuple[Disagreement, ...] = ()

    @property
    def doubted_runs(self) -> list[int]:
        return sorted({run for runs in self.doubted.values() for run in runs})

    @property
    def doubts_nominal(self) -> bool:
        return any(each.run is None for each in self.disagreements)


def _nearest(results: Results, candidates: np.ndarray, count: int) -> np.ndarray:
    metrics = dict.fromkeys(_SIGNS_OF_TROUBLE, count // _NEAREST)
    metrics |= {name: count for key in results.requirements if (name := SHORTFALL_OF + key) in results.data}
    if len(candidates) <= sum(metrics.values()):
        return candidates
    orders = {name: np.argsort(-results.by_cell(name)[0, candidates], kind="stable") for name in metrics}
    return np.unique(np.concatenate([candidates[order[: metrics[name]]] for name, order in orders.items()]))


def _subjects(cell: Cell, runs: list[int | None]) -> Subjects:
    drawn = [cell.sampler.nominal if run is None else cell.values_of(run) for run in runs]
    values = {name: np.stack([each[name] for each in drawn]) for name in cell.values_of(0)}
    return Subjects(cell.simulation, np.array([run or 0 for run in runs]), values)


def testimony_on(cell: Cell, results: Results, passing: np.ndarray, passes: Callable[[Testimony], bool]) -> Testimony:
    """A run that the witnesses disagree on is not decided. While that leaves a pass, further runs are tried."""
    testimony = Testimony()
    count = _NEAREST
    nominal: list[int | None] = [None]
    while passes(testimony):
        chosen = _nearest(results, np.setdiff1d(np.flatnonzero(passing), testimony.runs), count).tolist()
        if not (runs := [*nominal, *chosen]):
            break
        subjects = _subjects(cell, runs)
        with execution.thread_pool() as pool:
            metrics, loop = first_verdict(pool, subjects)
        if nominal and (is_unstable(metrics["stability"][0]) or not metrics["meets"][0]):
            nominal = []  # It need not be among the plants that are drawn, and then there is no pass to confirm.
            continue
        doubts = doubts_about(subjects, metrics, loop, results.labels, signing_off=True)
        doubted = {key: list(each) for key, each in testimony.doubted.items()}
        disagreements = {each.requirement: each for each in testimony.disagreements}
        for doubt in sorted(doubts):
            run = runs[doubt.row]
            if run is not None:
                doubted.setdefault(doubt.key, []).append(run)
            if doubt.key not in disagreements:
                simulation = cell.simulation if run is None else cell.of_run(run)
                record = run_in_full(simulation, run or 0, results.labels).record
                disagreements[doubt.key] = Disagreement(run, doubt.key, disagreement(record, doubt))
        testimony = Testimony((*testimony.runs, *chosen), doubted, tuple(disagreements.values()))
        if not doubts:
            break
        nominal = []
        count *= _WIDENING
    return testimony


def weakest_points(cell: Cell, results: Results) -> dict[str, str]:
    """For each required margin, the point where the worst stable run has least of it, if the loop has several."""
    simulation = cell.simulation
    required = simulation.requirements.of_kind(MarginRequirement)
    model = simulation.controller.wiring.model
    stable = np.flatnonzero(results.counted[0] & is_stable(results.by_cell("stability")[0]))
    if not required or not len(stable) or (model.inputs == model.outputs == 1 and simulation.change is None):
        return {}
    worst = [int(stable[results.by_cell(SHORTFALL_OF + each.key)[0, stable].argmax()]) for each in required]
    with execution.thread_pool() as pool:
        _, loop = first_verdict(pool, _subjects(cell, [*worst]))
    loops = (jax.tree.map(operator.itemgetter([row]), loop) for row in range(len(worst)))
    return {each.key: Points(own, results.labels).weakest_for(each) for each, own in zip(required, loops, strict=True)}
