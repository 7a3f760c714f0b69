"""Hold the first verdict on some runs against the second witness."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import cast

import jax
import numpy as np

from jaxirl._loop.requirements import Requirements
from jaxirl._requirements.margins import Stable
from jaxirl._requirements.protocol import LoopRequirement, MarginRequirement, SignalRequirement
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._requirements.tolerance import needs_tracking
from jaxirl._scenario.labels import Labels
from jaxirl._study import execution
from jaxirl._study.witness.second_look import TRACKING, Sighting, second_look
from jaxirl._study.witness.subjects import Doubt, Subjects
from jaxirl._study.witness.upsets import UpsetTrials, upset_shares
from jaxirl._verdict.linearisation import FinalLoop
from jaxirl._verdict.metrics import Measure, Metrics
from jaxirl._verdict.record import RunRecord
from jaxirl._verdict.stability import is_stable, slowest_time_constants


def first_verdict(pool: Executor, subjects: Subjects) -> tuple[Metrics, FinalLoop | None]:
    """The metrics and the final loops of some runs, by the program that a verification has compiled already."""
    metrics = execution.start_batch(pool, subjects.batch, Measure(stability=True, keeps_loop=True)).wait()
    return metrics, cast(FinalLoop | None, metrics.pop("loop", None))


def time_constants_of(metrics: Metrics, loop: FinalLoop | None) -> np.ndarray:
    """Of the slowest pole of each run, in samples. It is NaN unless the loop is stable."""
    if loop is None:
        return np.full(len(metrics["stability"]), np.nan)
    with np.errstate(all="ignore"):
        return np.where(
            is_stable(metrics["stability"]), slowest_time_constants(loop, metrics["spectral_radius"]), np.nan
        )


def limits_met(requirements: Requirements, metrics: Metrics, signing_off: bool) -> Metrics:
    """Which runs meet each limit in time. To sign off, tracking is one too if it is needed."""
    met = {x.key: metrics[f"meets_{x.key}"] for x in requirements.of_kind(SignalRequirement)}
    return met | {TRACKING: metrics["tracks"]} if signing_off and needs_tracking(requirements) else met


def doubts_about(
    subjects: Subjects, metrics: Metrics, loop: FinalLoop | None, labels: Labels, signing_off: bool
) -> tuple[list[Doubt], list[Sighting]]:
    """Signing off looks into stability and tracking even if they are not stated."""
    requirements = subjects.simulation.requirements
    stable = is_stable(metrics["stability"])
    time_constants = time_constants_of(metrics, loop)
    doubts = []
    with execution.thread_pool() as pool, np.errstate(all="ignore"):
        margins = {x.key: metrics[f"meets_{x.key}"] for x in requirements.of_kind(MarginRequirement)}
        claimed = np.any([metrics[f"meets_{x.key}"] for x in requirements.of_kind(LoopRequirement)], axis=0)
        if loop is not None and (signing_off or claimed.any()):
            doubts += _of_the_loop(pool, subjects, loop, margins | {Stable.key: stable}, time_constants, labels)
        if loop is not None and signing_off and not stable.all():
            doubts += UpsetTrials(subjects, loop, labels).growing(pool, np.flatnonzero(~stable))
        met = limits_met(requirements, metrics, signing_off)
        in_time, sightings = second_look(pool, subjects, metrics, met, time_constants)
    return [*doubts, *in_time], sightings


def _of_the_loop(
    pool: Executor, subjects: Subjects, loop: FinalLoop, met: Metrics, time_constants: np.ndarray, labels: Labels
) -> list[Doubt]:
    doubts = _at_each_size(pool, subjects, loop, met, time_constants, labels)
    # The margins of a continuous controller are those of faster samples. Only a loop that needs those is given them.
    unstable = {each.row for each in doubts if each.key == Stable.key}
    rows = np.unique([each.row for each in doubts if each.row not in unstable]).astype(int)
    if len(rows) and (times := subjects.possible_refinement(subjects.simulation.refinement)) > 1:
        faster = subjects.take(rows).refined(times)
        _, faster_loop = first_verdict(pool, faster)
        assert faster_loop is not None
        own = jax.tree.map(lambda flags: flags[rows], met)
        again = _at_each_size(pool, faster, faster_loop, own, times * time_constants[rows], labels)
        doubts = [x for x in doubts if x.row in unstable] + [x._replace(row=int(rows[x.row])) for x in again]
    controller = subjects.simulation.controller
    if controller.frozen() is not controller and len(met) > 1:
        doubts += _while_learning(pool, subjects, loop, met, time_constants, labels)
    # A loop that may not be stable has no margins to speak of either.
    lost = [x._replace(key=key) for x in doubts if x.key == Stable.key for key in met if met[key][x.row]]
    return lost + doubts


def _at_each_size(
    pool: Executor, subjects: Subjects, loop: FinalLoop, met: Metrics, time_constants: np.ndarray, labels: Labels
) -> list[Doubt]:
    trials = (UpsetTrials(subjects, loop, labels, share=share) for share in upset_shares(subjects.simulation, loop))
    return [doubt for each in trials for doubt in each.doubts(pool, met, time_constants)]


def _while_learning(
    pool: Executor, subjects: Subjects, loop: FinalLoop, met: Metrics, time_constants: np.ndarray, labels: Labels
) -> list[Doubt]:
    """Learning is feedback too, and can use up a margin that the final gains have.

    A law that probes or wanders may never let an upset die away. Then its perturbed trials say nothing either.
    """
    doubts = UpsetTrials(subjects, loop, labels, learning=True).doubts(pool, met, time_constants)
    restless = {each.row for each in doubts if each.key == Stable.key}
    return [x._replace(finding=f"with learning on, {x.finding}") for x in doubts if x.row not in restless]


def first_doubts(doubts: Iterable[Doubt]) -> list[Doubt]:
    """One for each run and requirement, in the order of the runs."""
    return sorted({(each.row, each.key): each for each in reversed(list(doubts))}.values())


def disagreement(record: RunRecord, doubt: Doubt) -> str:
    """Both witnesses' numbers, as a clause. `record` is of the run that is in doubt."""
    if doubt.key == Stable.key and record.stability == "undecided":
        first = "the linear analysis cannot tell"
    elif doubt.key == Stable.key:
        first = f"the linear analysis gives a spectral radius of {record.spectral_radius:.7g}"
    elif doubt.key == TRACKING:
        first = "the run tracks"
    else:
        kind = REQUIREMENTS[doubt.key]
        witness = "the linear analysis gives" if issubclass(kind, LoopRequirement) else "the run has"
        first = f"{witness} {record.requirements[doubt.key].value:.4g}{kind.unit or ''}"
    return f"{first}, but {doubt.finding}"


def with_doubts(record: RunRecord, doubts: Iterable[Doubt]) -> RunRecord:
    """The record of a run, in which each requirement that the witnesses disagree on is not decided."""
    doubted = record.model_copy(deep=True)
    for doubt in first_doubts(doubts):
        why = disagreement(record, doubt)
        if doubt.key == Stable.key:
            doubted = doubted.with_facts(stability="undecided", why_undecided=why, margins=None, thin_margins=False)
        if doubt.key in doubted.requirements:
            doubted.requirements[doubt.key].met = None
            doubted.requirements[doubt.key].why = why
            if doubted.meets:
                doubted = doubted.with_facts(meets=False, undecided=True)
    return doubted
