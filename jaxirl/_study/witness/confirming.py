"""Hold the first verdict on some runs against the second witness."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import cast

import jax
import numpy as np

from jaxirl._requirements.margins import Stable
from jaxirl._requirements.protocol import LoopRequirement, MarginRequirement, SignalRequirement
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._requirements.tolerance import needs_tracking
from jaxirl._scenario.labels import Labels
from jaxirl._study import execution
from jaxirl._study.witness.second_look import TRACKING, second_look
from jaxirl._study.witness.subjects import Doubt, Subjects
from jaxirl._study.witness.upsets import UpsetTrials
from jaxirl._verdict.linearisation import REFINEMENT, FinalLoop
from jaxirl._verdict.metrics import Measure, Metrics
from jaxirl._verdict.record import RunRecord
from jaxirl._verdict.stability import is_stable, is_unstable, slowest_time_constants


def first_verdict(pool: Executor, subjects: Subjects) -> tuple[Metrics, FinalLoop | None]:
    """The metrics and the final loops of some runs, by the program that a verification has compiled already."""
    metrics = execution.start_batch(pool, subjects.batch, Measure(stability=True, keeps_loop=True)).wait()
    return metrics, cast(FinalLoop | None, metrics.pop("loop", None))


def doubts_about(
    subjects: Subjects, metrics: Metrics, loop: FinalLoop | None, labels: Labels, signing_off: bool
) -> list[Doubt]:
    """The first doubt on each run and requirement. Signing off confirms stability and tracking even if unstated."""
    requirements = subjects.simulation.requirements
    stable = is_stable(metrics["stability"])
    time_constants = np.full(len(stable), np.nan)
    doubts = []
    with execution.thread_pool() as pool, np.errstate(all="ignore"):
        if loop is not None:
            time_constants = np.where(stable, slowest_time_constants(loop, metrics["spectral_radius"]), np.nan)
        margins = {x.key: metrics[f"meets_{x.key}"] for x in requirements.of_kind(MarginRequirement)}
        claimed = np.any([metrics[f"meets_{x.key}"] for x in requirements.of_kind(LoopRequirement)], axis=0)
        if loop is not None and (signing_off or claimed.any()):
            doubts += _of_the_loop(pool, subjects, loop, margins | {Stable.key: stable}, time_constants, labels)
        limits = {x.key: metrics[f"meets_{x.key}"] for x in requirements.of_kind(SignalRequirement)}
        if signing_off and needs_tracking(requirements):
            limits[TRACKING] = metrics["tracks"]
        # A run that is known to be unstable says so, and would pass every limit in the end.
        doubts += second_look(pool, subjects, limits, time_constants, not is_unstable(metrics["stability"]).any())
    return list({(each.row, each.key): each for each in reversed(doubts)}.values())[::-1]


def _of_the_loop(
    pool: Executor, subjects: Subjects, loop: FinalLoop, met: Metrics, time_constants: np.ndarray, labels: Labels
) -> list[Doubt]:
    doubts = UpsetTrials(subjects, loop, labels).doubts(pool, met, time_constants)
    # The margins of a continuous controller are those of faster samples. Only a loop that needs those is given them.
    unstable = {each.row for each in doubts if each.key == Stable.key}
    rows = np.unique([each.row for each in doubts if each.row not in unstable]).astype(int)
    if len(rows) and (times := subjects.possible_refinement(REFINEMENT)) > 1:
        faster = subjects.take(rows).refined(times)
        _, faster_loop = first_verdict(pool, faster)
        assert faster_loop is not None
        own = jax.tree.map(lambda flags: flags[rows], met)
        again = UpsetTrials(faster, faster_loop, labels).doubts(pool, own, times * time_constants[rows])
        doubts = [x for x in doubts if x.row in unstable] + [x._replace(row=int(rows[x.row])) for x in again]
    # A loop that may not be stable has no margins to speak of either.
    lost = [x._replace(key=key) for x in doubts if x.key == Stable.key for key in met if met[key][x.row]]
    return lost + doubts


def disagreement(record: RunRecord, doubt: Doubt) -> str:
    """Both witnesses' numbers, as a clause. `record` is of the run that is in doubt."""
    if doubt.key == Stable.key:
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
    for doubt in doubts:
        why = disagreement(record, doubt)
        if doubt.key == Stable.key:
            doubted = doubted.with_facts(stability="undecided", why_undecided=why, margins=None, thin_margins=False)
        if doubt.key in doubted.requirements:
            doubted.requirements[doubt.key].met = None
            doubted.requirements[doubt.key].why = why
            if doubted.meets:
                doubted = doubted.with_facts(meets=False, undecided=True)
    return doubted
