"""The report of a verification, and its JUnit form."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from jaxirl._base.text import listed, one_line, printable
from jaxirl._base.types import Axes, Plain
from jaxirl._base.wording import either, option
from jaxirl._reports import sections
from jaxirl._reports.choices import noted
from jaxirl._reports.evidence import evidence
from jaxirl._reports.figures import cells
from jaxirl._reports.page import Figures, Page, Section, Table
from jaxirl._reports.repeating import repeating
from jaxirl._reports.view import View
from jaxirl._scenario.specification import Specification
from jaxirl._study.results import Results
from jaxirl._study.verification import FAIL, PASS, UNDECIDED, Case, Conclusion, conclusion_of, overall
from jaxirl._verdict.judgement import needs_tracking
from jaxirl._verdict.stability import is_unstable

_SCOPE = (
    "Each case's claim holds by itself, for plants from the stated uncertainty. It says nothing of other plants, "
    "or of several cases at once."
)
# The cases that did not pass come first among those that are drawn.
_MOST_DRAWN = 6


def folder_of(number: int) -> str:
    return f"case-{number}"


def _percent(share: float, rounded: Callable[[float], int]) -> str:
    """Rounded towards the safe side, so that a bound never looks better than it is."""
    return f"{rounded(round(1e5 * share, 6)) / 1e3:g}%"


class CaseView(NamedTuple):
    number: int
    case: Case
    results: Results
    found: Conclusion

    def sentences(self) -> list[str]:
        found = self.found
        claim = self.case.claim
        tally = f"{found.failures:,} of {found.runs:,} runs did not pass"
        if found.undecided:
            tally += f", of which {found.undecided:,} were not decided"
        bound = f"at least {_percent(found.lower_bound, math.floor)}"
        if found.verdict == FAIL:
            bound = f"at most {_percent(found.upper_bound, math.ceil)}"
        sure = (
            "With nothing left to chance" if self.case.is_exhaustive else f"With {100 * claim.confidence:g}% confidence"
        )
        said = [f"{tally}. {sure}, {bound} pass, where {100 * claim.share:g}% must."]
        if found.runs_needed:
            said.append(
                f"At this rate about {found.runs_needed:,} runs would settle it. Give that with {option('runs')} and "
                "a new seed, and accept the answer: repeating until it passes makes the confidence false."
            )
        elif found.verdict == UNDECIDED:
            said.append("More runs would not settle it: too many are not decided, or the share is at its very limit.")
        if found.failures:
            how = either(
                f".replay({self.case.name!r})", f"jaxirl replay FOLDER --cell {self.number} --run {found.worst_run}"
            )
            said.append(f"The worst is run {found.worst_run}, which this repeats: {how}")
        return said

    def not_passing(self) -> dict[str, int]:
        """How many runs do not meet each requirement, and tracking if that is asked for."""
        results = self.results
        flags = {name: ~results.by_cell(f"meets_{name}") for name in results.requirements}
        if needs_tracking(self.case.definition.grid.cells[0].simulation.requirements):
            flags = {"tracking": ~results.by_cell("tracks")} | flags
        if "stable" not in flags:
            flags["not_unstable"] = is_unstable(results.by_cell("stability"))
        return {name: int((each & results.counted).sum()) for name, each in flags.items()}

    def worst_value(self, name: str) -> float:
        if name not in self.results.data or not self.found.runs:
            return math.nan
        values = self.results.by_cell(name)[self.results.counted]
        return float((np.fmin if name.endswith("_margin") else np.fmax).reduce(values))

    def limit(self, name: str) -> str:
        settings = self.case.definition.specification.settings
        usual = {"tracking": f"within {100 * settings.simulation.threshold:g}%", "not_unstable": "always required"}
        return usual.get(name) or sections.limit_text(settings, name)

    def notes(self) -> list[str]:
        return [*self.case.notes, self.results.stored("uncertainty"), *self.results.notes]


class VerificationView(View):
    def __init__(self, specification: Specification, studied: list[tuple[Case, Results]], runs: int | None) -> None:
        self.specification = specification
        self.runs = runs
        self.cases = [CaseView(i, *each, conclusion_of(*each)) for i, each in enumerate(studied)]
        self.verdict = overall([each.found.verdict for each in self.cases])

    def facts(self) -> Plain:
        cases = [
            {"name": each.case.name, **each.found._asdict(), **each.case.claim._asdict(), "cell": each.number}
            | {
                "requirements": {
                    x: {"failures": n, "worst": each.worst_value(x)} for x, n in each.not_passing().items()
                }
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
        names = [each.case.name for each in self.cases if each.found.verdict == self.verdict]
        if self.verdict == PASS:
            return "Pass: the requirements hold" + (f" in all {len(names)} cases." if len(names) > 1 else ".")
        what = "Fail: the requirements do not hold" if self.verdict == FAIL else "Undecided: the runs cannot tell"
        return what + (f" in {listed(names, 6)}." if len(self.cases) > 1 else ".")

    def _table(self) -> Table:
        counts = [each.not_passing() for each in self.cases]
        rows = []
        for name in dict.fromkeys(name for found in counts for name in found):
            limits = [each.limit(name) if name in found else "" for each, found in zip(self.cases, counts, strict=True)]
            usual = next(filter(None, limits))
            row = [sections.requirement_title(name), usual]
            for each, found, limit in zip(self.cases, counts, limits, strict=True):
                text = {None: "not required", 0: "met"}.get(found.get(name), f"NOT MET in {found.get(name)}")
                if not math.isnan(worst := each.worst_value(name)):
                    text += f", worst {worst:.4g}"
                row.append(text if limit in ("", usual) else f"{text} ({limit})")
            rows.append(row)
        concluded = [each.found for each in self.cases]
        rows += [
            ["runs that pass", "", *(f"{x.runs - x.failures:,} of {x.runs:,}" for x in concluded)],
            ["lower bound", "", *(_percent(x.lower_bound, math.floor) for x in concluded)],
            ["verdict", "", *(x.verdict for x in concluded)],
        ]
        return Table(["requirement", "limit", *(one_line(each.case.name) for each in self.cases)], rows)

    def _accounts(self) -> list[str]:
        return [f"{one_line(each.case.name)}: {' '.join(each.sentences())}" for each in self.cases]

    def summary(self) -> str:
        return "\n".join(
            [self._headline(), str(self._table()), "", *self._accounts(), *noted([*self._notes(), _SCOPE])]
        )

    def _drawn(self) -> list[CaseView]:
        return sorted(self.cases, key=lambda each: each.found.verdict == PASS)[:_MOST_DRAWN]

    def figures(self) -> Figures:
        def bands(results: Results, ax: Axes) -> Axes:
            return cells.bands(results.bands(0), ax)

        return {f"bands-{each.number}": functools.partial(bands, each.results) for each in self._drawn()}

    def _of_case(self, each: CaseView, figures: Figures) -> Iterator[Section]:
        shown = evidence(each.results, 0, {"bands": figures[f"bands-{each.number}"]}, each.found.worst_run)
        for name in ("bands", "margins", *(("worst", "drivers") if each.found.failures else ())):
            if name in shown:
                yield dataclasses.replace(shown[name], title=f"{each.case.name}: {shown[name].title}")

    def page(self, figures: Figures) -> Page:
        shown = [
            Section("Requirements by case", tables=[self._table()]),
            Section("What is claimed", [*self._accounts(), _SCOPE]),
            *(section for each in self._drawn() for section in self._of_case(each, figures)),
            *sections.notes(self._notes()),
            repeating(self.specification, "verify", {"runs": self.runs}),
        ]
        return Page(sections.title("verification", self.specification), self._headline(), self.verdict == PASS, shown)

    def junit(self) -> bytes:
        """A case that is undecided is a failure here, since a pipeline takes a skipped test for a pass."""
        failures = sum(each.found.verdict != PASS for each in self.cases)
        counts = {"tests": str(len(self.cases)), "failures": str(failures), "errors": "0"}
        root = ElementTree.Element("testsuites", counts)
        suite = ElementTree.SubElement(root, "testsuite", counts, name="jaxirl verify")
        for each in self.cases:
            test = ElementTree.SubElement(suite, "testcase", classname="jaxirl.verify", name=one_line(each.case.name))
            account = printable(" ".join(each.sentences()))
            if each.found.verdict != PASS:
                failure = ElementTree.SubElement(test, "failure", type=each.found.verdict, message=account)
                failure.text = "\n".join(f"{name}: not met in {n}" for name, n in each.not_passing().items() if n)
            ElementTree.SubElement(test, "system-out").text = printable("\n".join([account, *each.notes()]))
        return ElementTree.tostring(root, "utf-8", xml_declaration=True)
