"""The report of how much a loop can take."""

import dataclasses
import functools
import math
from collections.abc import Iterator

from jaxirl._base.types import Plain
from jaxirl._reports import sections
from jaxirl._reports.choices import noted
from jaxirl._reports.evidence import sampled_evidence
from jaxirl._reports.figures import searches
from jaxirl._reports.page import Figures, Page, Section, Table
from jaxirl._reports.repeating import repeating
from jaxirl._reports.view import View
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario.specification import Specification
from jaxirl._search.boundaries import MOST_GAIN, MOST_MULTIPLE, Boundaries, Reach
from jaxirl._study.remarks import varying_notes
from jaxirl._study.uncertainty import stated_spread

_TITLES = {"meets": "all together", "tracks": "tracking"}
_NO_PROOF = "A search gives an upper bound and not a proof: a failure may lie nearer, between or beside what was tried."


def _facts(boundaries: Boundaries) -> Plain:
    reaches = {name: reach._asdict() for name, reach in boundaries.reaches.items()}
    each = {name: reaches[f"meets_{name}"] for name in REQUIREMENTS if f"meets_{name}" in reaches}
    return reaches["meets"] | {"tracking": reaches["tracks"], "requirements": each}


@dataclasses.dataclass
class MarginsView(View):
    """A controller that does not learn is its own `frozen`."""

    specification: Specification
    learning: Boundaries
    frozen: Boundaries

    @property
    def _loops(self) -> dict[str, Boundaries]:
        return (
            {"": self.learning}
            if self.frozen is self.learning
            else {", learning": self.learning, ", frozen": self.frozen}
        )

    def _rows(self) -> dict[str, Reach]:
        stated = set(self.learning.reaches) - set(_TITLES)
        return {
            _TITLES.get(name, name.removeprefix("meets_")) + loop: boundaries.reaches[name]
            for name in (self.learning.reaches if stated else ["tracks"])
            for loop, boundaries in self._loops.items()
        }

    def figures(self) -> Figures:
        return {"margins": functools.partial(searches.reaches, self._rows(), len(self._loops))}

    def _notes(self) -> Iterator[str]:
        yield (
            f"It tried gains from {1 / MOST_GAIN:g} to {MOST_GAIN:g} and delays up to "
            f"{self.learning.longest_delay:.3g} s on each input by itself, and up to "
            f"{MOST_MULTIPLE:g} times the uncertainty."
        )
        uncertainty = self.specification.settings.uncertainty
        if not (stated_spread(uncertainty) or uncertainty.parameters or uncertainty.unmodelled.crossover):
            yield "The scenario states no range of plants, so there was no uncertainty to multiply."
        if undecided := self.learning.undecided:
            yield (
                f"{undecided:,} of {self.learning.simulations:,} simulations were not decided, and count as failing. "
                "Run a failing scenario to see why."
            )
        yield from varying_notes(self.specification, searched=True)

    def facts(self) -> Plain:
        return _facts(self.learning) | {
            "frozen": _facts(self.frozen),
            "simulations": sum(each.simulations for each in self._loops.values()),
            "notes": [_NO_PROOF, *self._notes()],
        }

    def _verdict(self) -> str:
        (low, high), delay, spread = self.learning.reaches["meets"]
        if delay == 0:
            how = "does not pass" if self.learning.undecided else "already fails"
            return f"The nominal loop {how}, so it has no margin."
        phrases = {
            f"a gain of {low:.3g}": low > 0,
            f"a gain of {high:.3g}": high < math.inf,
            f"an added delay of {delay:.3g} s": delay < math.inf,
            f"{spread:.3g} times the stated uncertainty": spread < math.inf,
        }
        places = ", or at ".join(text for text, fails in phrases.items() if fails)
        return f"The loop first fails at {places}." if places else "No failure was found."

    def _table(self) -> Table:
        def shown(value: float, none: float = math.inf) -> str:
            return "none found" if value == none else f"{value:.4g}"

        rows = [
            [name, shown(x.gain[0], 0), shown(x.gain[1]), shown(x.delay), shown(x.spread)]
            for name, x in self._rows().items()
        ]
        return Table(
            ["first failure of", "lowest gain", "highest gain", "added delay (s)", "times the uncertainty"], rows
        )

    def summary(self) -> str:
        return "\n".join([self._verdict(), str(self._table()), *noted([_NO_PROOF, *self._notes()])])

    def page(self, figures: Figures) -> Page:
        sampled, of_sample = sampled_evidence(self.specification)
        drawn = {
            "Each bar spans what passed. A hatched one has no end, since no failure was found.": figures["margins"]
        }
        shown = [
            Section("Requirements", [_NO_PROOF], [self._table(), sampled], drawn),
            *of_sample.values(),
            *sections.notes(list(self._notes())),
            repeating(self.specification, "margins", {}),
        ]
        is_favourable = self.learning.reaches["meets"].spread > 1
        return Page(
            sections.title("how much the loop can take", self.specification), self._verdict(), is_favourable, shown
        )
