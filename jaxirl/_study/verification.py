"""Whether a stated share of plants meets the requirements, from a number of runs that is fixed beforehand."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxirl._assembly.notes import idle_numbers, late_events, unused_keys
from jaxirl._assembly.variants import with_same_controller
from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._scenario.schema import CaseSettings
from jaxirl._scenario.specification import Specification
from jaxirl._study import statistics
from jaxirl._study.cell import Cell, make_cell
from jaxirl._study.definition import DEFAULT_RUNS, Definition
from jaxirl._study.results import Results
from jaxirl._study.testimony import Testimony, testimony_on
from jaxirl._study.uncertainty import Sampler
from jaxirl._verdict.stability import is_unstable

USUAL = {"share": 0.99, "confidence": 0.95}
PASS = "pass"
FAIL = "fail"
UNDECIDED = "undecided"
# The usual number of runs lets a design pass with so many failures, so that a good one is seldom left undecided.
_FAILURES_ALLOWED = 2
_MOST_RUNS = 10**9
_MOST_CASES = 1000


class Claim(NamedTuple):
    """That at least `share` of the runs meet the requirements."""

    share: float
    confidence: float

    def bounds(self, failures: float, runs: int) -> tuple[float, float]:
        """The lowest and the highest share that these runs allow. Each is one-sided and exact (Clopper–Pearson)."""
        low, high = statistics.exact_bounds(runs - failures, runs, 1 - self.confidence)
        return float(low), float(high)

    def runs_to_pass(self, failures: int) -> int:
        return statistics.least_runs(lambda runs: runs > failures and self.bounds(failures, runs)[0] >= self.share)

    def runs_to_settle(self, rate: float, done: int) -> int | None:
        """If failures went on as in the runs that are `done`. None if so many are allowed that no study would do."""

        def is_settled(runs: int) -> bool:
            low, high = self.bounds(rate * runs, runs)
            return runs > done and (low >= self.share or high < self.share or runs > _MOST_RUNS)

        runs = statistics.least_runs(is_settled)
        return None if runs > _MOST_RUNS else runs


@dataclasses.dataclass(frozen=True)
class Case:
    """One study of a verification.

    Attributes:
        is_exhaustive: whether its runs are all the plants that there are, so that nothing is left to chance.
        notes: what was assumed.
    """

    name: str
    definition: Definition
    claim: Claim
    is_exhaustive: bool
    notes: list[str]


def cases_of(specification: Specification, runs: int | None, settled: Callable[..., Specification]) -> list[Case]:
    """Each is built, so that a fault in the last is refused before the first is run. `settled` reads their files."""
    given = specification.settings.cases or [CaseSettings(name="scenario")]
    limits.require_at_most("cases: their number", len(given), _MOST_CASES, "Draw the plants, or list them.")
    if len({case.name for case in given}) < len(given):
        raise InputError("cases: each needs a name of its own.")
    base = specification.updated({"cases": None})
    usual = make_cell(base.updated({"uncertainty.sampling": None}), 1)
    known = {*base.given_keys, *idle_numbers(base, usual.simulation)}
    cases = []
    for case in given:
        try:
            cases.append(_case(case.name, settled(with_same_controller(base, case.set)), runs))
            grid = cases[-1].definition.grid
            _require_used(grid.specifications[0], grid.cells[0], known)
            _require_felt(usual.sampler, grid.cells[0].sampler)
        except InputError as error:
            raise InputError(f"In the case {case.name!r}: {error}" if specification.settings.cases else error) from None
    return cases


def _require_used(specification: Specification, cell: Cell, known: set[str]) -> None:
    """A pipeline reads no notes, and a case with a misspelt setting would pass as the scenario does."""
    unused = [*unused_keys(specification, cell.used), *idle_numbers(specification, cell.simulation)]
    if added := [key for key in unused if key not in known]:
        raise InputError(f"nothing reads {added[0]}, so setting it changes nothing. Check its spelling, or remove it.")


def _require_felt(usual: Sampler, own: Sampler) -> None:
    """A case that sets a value which every run draws as before would only repeat the scenario."""
    for name, value in own.nominal.items():
        if name not in usual.nominal or usual.nominal[name].shape != value.shape:
            continue
        is_idle = own.replaces(name) & usual.replaces(name) & (value != usual.nominal[name])
        if is_idle.any():
            is_idle &= np.all(own.draw(0, 1)[name] == usual.draw(0, 1)[name], axis=0)
        if is_idle.any():
            raise InputError(
                f"setting {name} changes nothing, since every run takes it from `between` or from a list of plants. "
                f"Set uncertainty.parameters.{name} in the case too, or give it a `relative` or `absolute` range."
            )


def _case(name: str, specification: Specification, runs: int | None) -> Case:
    settings = specification.settings
    stated = {key: getattr(settings.requirements, key) for key in USUAL}
    claim = Claim(**{key: value or USUAL[key] for key, value in stated.items()})
    notes = [f"No requirements.{key} was stated, so {USUAL[key]:g} is assumed." for key in USUAL if not stated[key]]
    if claim.confidence <= 0.5:
        raise InputError(f"requirements.confidence must be over 0.5, as in 0.95, but is {claim.confidence:g}.")
    left_out = [f"requirements.{key}" for key in USUAL]
    if settings.uncertainty.sampling != "random":
        left_out.append("uncertainty.sampling")
        notes.append("Not used: uncertainty.sampling. The bound holds only for plants that are drawn independently.")
    specification = specification.updated(dict.fromkeys(left_out))
    cell = make_cell(specification, 1)
    if late := late_events(cell.with_furthest_disturbances()):
        raise InputError(late[0])
    listed = cell.sampler.plants or 1
    is_exhaustive = not cell.is_random and not any(x.varies.any() for x in cell.sampler.uncertain.values())
    if is_exhaustive and runs not in (None, listed):
        notes.append(f"Not used: {runs:,} runs were asked for, but only {listed:,} can differ.")
    runs = runs or max(DEFAULT_RUNS, claim.runs_to_pass(_FAILURES_ALLOWED))
    # Listed plants take turns, and must all have as many.
    runs = listed if is_exhaustive else listed * math.ceil(runs / listed)
    definition = Definition(specification, runs, {}, stability=True)
    definition.grid  # noqa: B018  # Its plants are checked now too.
    return Case(name, definition, claim, is_exhaustive, notes)


class Conclusion(NamedTuple):
    """Of one case.

    Attributes:
        failures: the runs that did not pass, of which `undecided` were not shown to fail either.
        runs_needed: how many fresh runs would probably settle it, if it is undecided and more runs can.
    """

    verdict: str
    runs: int
    failures: int
    undecided: int
    lower_bound: float
    upper_bound: float
    runs_needed: int | None
    worst_run: int | None


def _failing(results: Results) -> tuple[np.ndarray, np.ndarray]:
    """The runs that do not pass, and those of them that are shown to fail. An unstable one always is."""
    counted = results.counted[0]
    meets, undecided, stability = (results.by_cell(name)[0] for name in ("meets", "undecided", "stability"))
    missed = counted & (is_unstable(stability) | ~(meets | undecided))
    return missed | (counted & ~meets), missed


def second_witness(case: Case, results: Results) -> Testimony:
    """Its testimony on a case that would otherwise pass."""
    passing = results.counted[0] & ~_failing(results)[0]
    cell = case.definition.grid.cells[0]
    return testimony_on(cell, results, passing, lambda said: conclusion_of(case, results, said).verdict == PASS)


def conclusion_of(case: Case, results: Results, testimony: Testimony) -> Conclusion:
    counted = results.counted[0]
    stability = results.by_cell("stability")[0]
    failed, missed = _failing(results)
    failed[testimony.doubted_runs] = True
    if testimony.doubts_nominal:  # The runs that were not simulated again are then not taken on trust.
        failed[np.setdiff1d(np.flatnonzero(counted), testimony.runs)] = True
    runs = int(counted.sum())
    if not runs:
        return Conclusion(UNDECIDED, 0, 0, 0, 0.0, 1.0, None, None)
    low = case.claim.bounds(failed.sum(), runs)[0]
    high = case.claim.bounds(missed.sum(), runs)[1]
    shares = [(runs - int(flags.sum())) / runs for flags in (failed, missed)]
    if case.is_exhaustive:
        low, high = shares
    share = case.claim.share
    verdict = PASS if low >= share else FAIL if high < share else UNDECIDED
    if verdict == PASS and testimony.doubts_nominal:
        verdict = UNDECIDED
    needed = None
    if verdict == UNDECIDED and not testimony.disagreements and not shares[0] < share <= shares[1]:
        needed = case.claim.runs_to_settle(1 - shares[0 if shares[0] >= share else 1], runs)
    badness = np.nan_to_num(results.by_cell("shortfall" if results.requirements else "error_ratio")[0], nan=0)
    worst = int(np.lexsort((badness, is_unstable(stability), failed, missed, counted))[-1])
    return Conclusion(verdict, runs, int(failed.sum()), int((failed & ~missed).sum()), low, high, needed, worst)


def overall(verdicts: list[str]) -> str:
    return next((verdict for verdict in (FAIL, UNDECIDED) if verdict in verdicts), PASS)
