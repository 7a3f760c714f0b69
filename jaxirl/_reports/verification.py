"""The report of a verification, and its JUnit form."""

import dataclasses
import functools
import math
import shlex
from collections.abc import Callable, Iterator
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from jaxirl._base.text import counted, listed, one_line, printable
from jaxirl._base.types import Axes, Plain
from jaxirl._base.wording import OUTPUT_FOLDER, either, option
from jaxirl._reports import sections
from jaxirl._reports.choices import noted
from jaxirl._reports.controller import controller_numbers
from jaxirl._reports.evidence import evidence
from jaxirl._reports.figures import cells
from jaxirl._reports.page import Figures, Page, Section, Table
from jaxirl._reports.repeating import repeating
from jaxirl._reports.view import View
from jaxirl._requirements.margins import Stable
from jaxirl._requirements.protocol import needs_final_loop
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._requirements.tolerance import needs_tracking
from jaxirl._scenario.specification import Specification
from jaxirl._study.results import Results
from jaxirl._study.testimony import Testimony, weakest_points
from jaxirl._study.verification import FAIL, PASS, UNDECIDED, Case, Conclusion, conclusion_of, overall, second_witness
from jaxirl._study.witness.second_look import sighting_notes
from jaxirl._verdict.metrics import SHORTFALL_OF
from jaxirl._verdict.stability import is_stable, is_unstable

_SCOPE = (
    "Each case's claim holds by itself, for plants from the stated uncertainty. It says nothing of other plants, "
    "or of several cases at once."
)
# The cases that did not pass come first among those that are drawn.
_MOST_DRAWN = 6
# In characters. A table with a column for each case gives way to one with a row for each if it is wider than this.
_TERMINAL_WIDTH = 100
_PAGE_WIDTH = 240
_NAME_WIDTH = 24
_NOT_UNSTABLE = "not_unstable"


def folder_of(number: int) -> str:
    return f"case-{number}"


def _percent(share: float, rounded: Callable[[float], int]) -> str:
    """Rounded towards the safe side, so that a bound never looks better than it is."""
    return f"{rounded(round(1e5 * share, 6)) / 1e3:g}%"


class CaseView(NamedTuple):
    number: int
    case: Case
    results: Results
    testimony: Testimony
    conclusion: Conclusion
    weakest: dict[str, str]

    @classmethod
    def witnessed(cls, number: int, case: Case, results: Results) -> "CaseView":
        testimony = second_witness(case, results)
        weakest = weakest_points(case.definition.grid.cells[0], results)
        return cls(number, case, results, testimony, conclusion_of(case, results, testimony), weakest)

    def claim_text(self) -> str:
        claim = self.case.claim
        if self.case.is_exhaustive:
            return (
                "on the one plant"
                if self.conclusion.runs == 1
                else f"on at least {100 * claim.share:g}% of the listed plants"
            )
        return f"for at least {100 * claim.share:g}% of plants, with {100 * claim.confidence:g}% confidence"

    def _witness(self) -> Iterator[str]:
        testimony = self.testimony
        for run, key, account in testimony.disagreements.values():
            where = "on the nominal plant" if run is None else f"in run {run}"
            yield f"The two witnesses disagree on {key} {where}: {account}."
        if self.conclusion.verdict == PASS:
            nearest = f"the {counted(len(testimony.runs), 'run')} nearest to the limits"
            which = "every run" if len(testimony.runs) == self.conclusion.runs else nearest
            more = f", and the limits in time of {len(testimony.looked_at):,} more" if testimony.looked_at else ""
            yield f"A second simulation checked {which}{more}."

    def sentences(self) -> list[str]:
        conclusion = self.conclusion
        claim = self.case.claim
        tally = f"{conclusion.failures:,} of {conclusion.runs:,} runs did not pass"
        if conclusion.undecided:
            tally += f", of which {conclusion.undecided:,} {'was' if conclusion.undecided == 1 else 'were'} not decided"
        bound = f"at least {_percent(conclusion.lower_bound, math.floor)}"
        if conclusion.verdict == FAIL:
            bound = f"at most {_percent(conclusion.upper_bound, math.ceil)}"
        sure = (
            "With nothing left to chance" if self.case.is_exhaustive else f"With {100 * claim.confidence:g}% confidence"
        )
        said = [f"{tally}. {sure}, {bound} pass, where {100 * claim.share:g}% must."]
        said += self._witness()
        if conclusion.runs_needed:
            said.append(
                f"At this rate about {conclusion.runs_needed:,} runs would settle it. Give that with {option('runs')} "
                "and a new seed, and accept the answer: repeating until it passes makes the confidence false."
            )
        elif conclusion.verdict == UNDECIDED and not self.testimony.disagreements:
            said.append("More runs would not settle it: too many are not decided, or the share is at its very limit.")
        if conclusion.failures:
            command = [
                "jaxirl",
                "replay",
                OUTPUT_FOLDER.get(),
                "--cell",
                str(self.number),
                "--run",
                str(conclusion.worst_run),
            ]
            how = either(f".replay({self.case.name!r})", shlex.join(command))
            said.append(f"Run {conclusion.worst_run} is furthest from passing, and this repeats it: {how}")
        return said

    def _failing(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The runs that do not meet each requirement, and tracking if that is asked for, and those not decided."""
        results = self.results
        none = np.zeros_like(results.counted)
        flags = {x: (~results.by_cell(f"meets_{x}"), results.by_cell(f"undecided_{x}")) for x in results.requirements}
        if needs_tracking(self.case.definition.grid.cells[0].simulation.requirements):
            flags = {"tracking": (~results.by_cell("tracks"), none)} | flags
        if Stable.key not in flags:
            flags[_NOT_UNSTABLE] = is_unstable(results.by_cell("stability")), none
        for key, runs in self.testimony.doubted.items():
            name = key if key in flags else _NOT_UNSTABLE
            doubted = np.isin(np.arange(none.size), runs)
            flags[name] = flags[name][0] | doubted, flags[name][1] | doubted
        return {name: (failed & results.counted, open_ & results.counted) for name, (failed, open_) in flags.items()}

    def not_passing(self) -> dict[str, int]:
        return {name: int(failed.sum()) for name, (failed, _) in self._failing().items()}

    def standing(self, name: str) -> str:
        """How a requirement fared. It is NOT MET only in a case that does not pass, since a few runs may miss it."""
        failed, undecided = (int(flags.sum()) for flags in self._failing()[name])
        stability = self.results.by_cell("stability")[self.results.counted]
        if name == _NOT_UNSTABLE and not failed and (open_ := int(np.sum(~is_stable(stability)))):
            return f"not decided in {open_:,}, but none ran away"
        key = Stable.key if name == _NOT_UNSTABLE else name
        if not failed:
            text = "not decided" if key in self.testimony.disagreements else "met"
        elif self.conclusion.verdict == PASS:
            text = f"met in {self.conclusion.runs - failed:,} of {self.conclusion.runs:,}"
        elif failed > undecided:
            text = f"NOT MET in {failed - undecided:,}"
        elif failed == len(self.testimony.doubted.get(key, [])):
            # The worst value is then in dispute, and the sentence on the disagreement has both numbers.
            return f"not decided in {failed:,} of {len(self.testimony.runs) + len(self.testimony.looked_at):,} checked"
        else:
            text = f"not decided in {failed:,}"
        if not math.isnan(worst := self.worst_value(name)):
            text += f", worst {worst:.4g}{REQUIREMENTS[name].unit or ''}"
        return f"{text} at {self.weakest[name]}" if self.weakest.get(name) else text

    def badness(self, name: str) -> tuple[int, float]:
        """What ranks the cases on one requirement: its failures, and then how near the worst run is to its limit."""
        metric = {"tracking": "error_ratio"}.get(name, SHORTFALL_OF + name)
        values = self.results.by_cell(metric if metric in self.results.data else "spectral_radius")
        return self.not_passing()[name], float(np.nan_to_num(values[self.results.counted]).max(initial=0))

    def controller(self) -> list[tuple[str, str]]:
        specification = self.case.definition.specification
        return controller_numbers(specification, self.case.definition.grid.cells[0].simulation)

    def worst_value(self, name: str) -> float:
        if name not in REQUIREMENTS or name not in self.results.data or not self.conclusion.runs:
            return math.nan
        seen = [each.value for each in self.testimony.sightings if each.key == name]
        values = np.r_[self.results.by_cell(name)[self.results.counted], seen]
        return float((np.fmin if REQUIREMENTS[name].is_minimum else np.fmax).reduce(values))

    def limit(self, name: str) -> str:
        settings = self.case.definition.specification.settings
        usual = {"tracking": f"within {100 * settings.simulation.threshold:g}%", _NOT_UNSTABLE: "always required"}
        return usual.get(name) or sections.limit_text(settings, name)

    def notes(self) -> list[str]:
        notes = [*self.case.notes, self.results.stored("uncertainty"), *self.results.notes]
        simulation = self.case.definition.grid.cells[0].simulation
        if simulation.controller.frozen() is not simulation.controller and needs_final_loop(simulation.requirements):
            notes.append("Stability and margins are those of the gains that each run ends with, with learning stopped.")
        return [*notes, *sighting_notes(self.testimony.sightings)]


class VerificationView(View):
    def __init__(self, specification: Specification, studied: list[tuple[Case, Results]], runs: int | None) -> None:
        self.specification = specification
        self.runs = runs
        self.cases = [CaseView.witnessed(number, *each) for number, each in enumerate(studied)]
        self.verdict = overall([each.conclusion.verdict for each in self.cases])

    def facts(self) -> Plain:
        cases = [
            {"name": each.case.name, **each.conclusion._asdict(), **each.case.claim._asdict(), "cell": each.number}
            | {
                "requirements": {
                    x: {"failures": n, "worst": each.worst_value(x), "at": each.weakest.get(x)}
                    for x, n in each.not_passing().items()
                },
                "witness": {
                    "runs": each.testimony.runs,
                    "looked_at": len(each.testimony.looked_at),
                    "doubted": each.testimony.doubted_runs,
                    "disagreements": [x._asdict() for x in each.testimony.disagreements.values()],
                },
            }
            for each in self.cases
        ]
        return {"verdict": self.verdict, "cases": cases, **self.cases[0].case.claim._asdict(), "notes": self._notes()}

    def _notes(self) -> list[str]:
        """A note that not all cases have says which do."""
        owners: dict[str, list[str]] = {}
        for each in self.cases:
            for note in dict.fromkeys(each.notes()):
                owners.setdefault(note, []).append(each.case.name)
        return [x if len(names) == len(self.cases) else f"In {listed(names, 6)}: {x}" for x, names in owners.items()]

    def _headline(self) -> str:
        deciding = [each for each in self.cases if each.conclusion.verdict == self.verdict]
        claim = " or ".join(dict.fromkeys(each.claim_text() for each in deciding))
        if self.verdict == PASS:
            cases = f"in each of {len(deciding)} cases " if len(deciding) > 1 else ""
            return f"Pass: {cases}the requirements hold {claim}."
        cases = f"in {listed([one_line(x.case.name) for x in deciding], 6)} " if len(self.cases) > 1 else ""
        if self.verdict == FAIL:
            return f"Fail: {cases}the requirements do not hold {claim}."
        return f"Undecided: {cases}it is not shown that the requirements hold {claim}."

    def _table(self) -> Table:
        """With a column for each case."""
        required = [each.not_passing() for each in self.cases]
        rows = []
        for name in dict.fromkeys(name for names in required for name in names):
            limits = [each.limit(name) if name in own else "" for each, own in zip(self.cases, required, strict=True)]
            usual = next(filter(None, limits))
            row = [sections.requirement_title(name), usual]
            for each, limit in zip(self.cases, limits, strict=True):
                text = each.standing(name) if limit else "not required"
                row.append(text if limit in ("", usual) else f"{text} ({limit})")
            rows.append(row)
        concluded = [each.conclusion for each in self.cases]
        rows += [
            ["runs that pass", "", *(f"{x.runs - x.failures:,} of {x.runs:,}" for x in concluded)],
            ["lower bound", "", *(_percent(x.lower_bound, math.floor) for x in concluded)],
            ["verdict", "", *(x.verdict for x in concluded)],
        ]
        return Table(["requirement", "limit", *(one_line(each.case.name) for each in self.cases)], rows)

    def _tables(self, width: int) -> list[Table]:
        """If the cases do not fit side by side: a row for each case, and then each requirement in its worst case."""
        wide = self._table()
        if len(self.cases) == 1 or max(map(len, str(wide).splitlines())) <= width:
            return [wide]
        names = [name if len(name) <= _NAME_WIDTH else f"{name[: _NAME_WIDTH - 1]}…" for name in wide.header[2:]]
        totals = wide.rows[-3:]
        by_case = [[name, *(row[2 + number] for row in totals)] for number, name in enumerate(names)]
        worst = []
        for key, row in zip(
            dict.fromkeys(x for each in self.cases for x in each.not_passing()), wide.rows, strict=False
        ):
            number = max((x for x in self.cases if key in x.not_passing()), key=lambda x: x.badness(key)).number  # noqa: B023
            worst.append([row[0], row[1], row[2 + number], names[number]])
        return [
            Table(["case", *(str(row[0]) for row in totals)], by_case),
            Table(["requirement", "limit", "in its worst case", "which is"], worst),
        ]

    def _controllers(self) -> dict[tuple[tuple[str, str], ...], str]:
        """The numbers of each controller, with the cases that have it if not all do."""
        owners: dict[tuple[tuple[str, str], ...], list[str]] = {}
        for each in self.cases:
            owners.setdefault(tuple(each.controller()), []).append(one_line(each.case.name))
        return {numbers: f" in {listed(names, 6)}" if len(owners) > 1 else "" for numbers, names in owners.items()}

    def _accounts(self) -> list[str]:
        return [f"{one_line(each.case.name)}: {' '.join(each.sentences())}" for each in self.cases]

    def summary(self) -> str:
        controllers = [
            f"Controller{cases}: {', '.join(f'{name} = {value}' for name, value in numbers)}."
            for numbers, cases in self._controllers().items()
        ]
        tables = "\n\n".join(map(str, self._tables(_TERMINAL_WIDTH)))
        return "\n".join(
            [self._headline(), tables, "", *controllers, *self._accounts(), *noted([*self._notes(), _SCOPE])]
        )

    def _drawn(self) -> list[CaseView]:
        return sorted(self.cases, key=lambda each: each.conclusion.verdict == PASS)[:_MOST_DRAWN]

    def figures(self) -> Figures:
        def bands(results: Results, ax: Axes) -> Axes:
            return cells.bands(results.bands(0), ax)

        return {f"bands-{each.number}": functools.partial(bands, each.results) for each in self._drawn()}

    def _of_case(self, each: CaseView, figures: Figures) -> Iterator[Section]:
        shown = evidence(each.results, 0, {"bands": figures[f"bands-{each.number}"]}, each.conclusion.worst_run)
        for name in ("bands", "margins", *(("worst", "drivers") if each.conclusion.failures else ())):
            if name in shown:
                yield dataclasses.replace(shown[name], title=f"{each.case.name}: {shown[name].title}")

    def page(self, figures: Figures) -> Page:
        shown = [
            Section("Requirements by case", tables=self._tables(_PAGE_WIDTH)),
            Section(
                "The controller",
                tables=[Table([f"number{cases}", "value"], each) for each, cases in self._controllers().items()],
            ),
            Section("What is claimed", [*self._accounts(), _SCOPE]),
            *(section for each in self._drawn() for section in self._of_case(each, figures)),
            *sections.notes(self._notes()),
            repeating(self.specification, "verify", {"runs": self.runs}),
        ]
        return Page(sections.title("verification", self.specification), self._headline(), self.verdict == PASS, shown)

    def junit(self) -> bytes:
        """A case that is undecided is a failure here, since a pipeline takes a skipped test for a pass."""
        failures = sum(each.conclusion.verdict != PASS for each in self.cases)
        counts = {"tests": str(len(self.cases)), "failures": str(failures), "errors": "0"}
        root = ElementTree.Element("testsuites", counts)
        suite = ElementTree.SubElement(root, "testsuite", counts, name="jaxirl verify")
        for each in self.cases:
            test = ElementTree.SubElement(suite, "testcase", classname="jaxirl.verify", name=one_line(each.case.name))
            account = printable(" ".join(each.sentences()))
            if each.conclusion.verdict != PASS:
                failure = ElementTree.SubElement(test, "failure", type=each.conclusion.verdict, message=account)
                failure.text = "\n".join(f"{name}: not met in {n}" for name, n in each.not_passing().items() if n)
            ElementTree.SubElement(test, "system-out").text = printable("\n".join([account, *each.notes()]))
        return ElementTree.tostring(root, "utf-8", xml_declaration=True)
