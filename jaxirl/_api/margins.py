"""How much a loop can take."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxirl._api import pages
from jaxirl._api.result import Reported, progress_bar
from jaxirl._api.scenario import Scenario, as_scenario
from jaxirl._api.study import sampled_evidence
from jaxirl._base.text import table
from jaxirl._plots.page import Draw, Page, Section
from jaxirl._search.limits import MOST_GAIN, MOST_MULTIPLE, Limits, find_limits
from jaxirl._study.uncertainty import stated_spread

_TITLES = {"meets": "all together", "tracks": "tracking"}


class Margins(Reported):
    """Where a run first fails its requirements; with none stated, where it stops tracking.

    A search gives an upper bound and not a proof. Infinity, or a lowest gain of 0, says that no failure was found.

    Attributes:
        gain: the lowest and highest factor on an input, each input taken by itself.
        delay: the added delay at an input, in seconds.
        spread: the multiple of the stated uncertainty.
        frozen: `gain`, `delay` and `spread` with learning off.
        failing: the scenarios that fail, by "low-gain", "high-gain", "delay" and "spread". `save` writes them.
    """

    def __init__(self, scenario: Scenario, learning: Limits, frozen: Limits) -> None:
        self._scenario, self._learning, self._frozen = scenario, learning, frozen
        self.gain, self.delay, self.spread = learning.found["meets"].values()
        self.frozen = frozen.found["meets"]
        self.failing = {name: Scenario._of(case) for name, case in learning.cases.items()}

    def _rows(self) -> dict[str, dict[str, Any]]:
        loops = (
            {"": self._learning}
            if self._frozen is self._learning
            else {", learning": self._learning, ", frozen": self._frozen}
        )
        names = list(self._learning.found)
        return {
            _TITLES.get(name, name.removeprefix("meets_")) + loop: limits.found[name]
            for name in (names if len(names) > 2 else ["tracks"])
            for loop, limits in loops.items()
        }

    def plot(self, ax: Any = None) -> Any:
        """Draw the range of gain, delay and uncertainty in which no failure was found.

        Args:
            ax: axes to divide, or three; by default a new figure.
        """
        from jaxirl._plots.gradients import limits

        return limits(self._rows(), ax)

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        return {"margins": self.plot}

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {f"failing-{name}.toml": scenario._toml() for name, scenario in self.failing.items()}

    def _notes(self) -> list[str]:
        notes = [
            "A search gives an upper bound and not a proof: a failure may lie nearer, between or beside what "
            "was tried.",
            f"It tried gains from {1 / MOST_GAIN:g} to {MOST_GAIN:g} and delays up to "
            f"{self._learning.longest_delay:.3g} "
            f"s on each input by itself, and up to {MOST_MULTIPLE:g} times the uncertainty.",
        ]
        uncertainty = self._scenario._specification.settings.uncertainty
        if not (stated_spread(uncertainty) or uncertainty.parameters or uncertainty.unmodelled.crossover):
            notes.append("The scenario states no range of plants, so there was no uncertainty to multiply.")
        if undecided := self._learning.undecided:
            notes.append(
                f"{undecided:,} of {self._learning.simulations:,} simulations were not decided, and count as failing. "
                "Run a failing scenario to see why."
            )
        return [*notes, *self._scenario._drawing_notes(searched=True)]

    def _report(self) -> dict[str, Any]:
        def plain(limits: Limits) -> dict[str, Any]:
            each = {name[6:]: found for name, found in limits.found.items() if name.startswith("meets_")}
            return limits.found["meets"] | {"tracking": limits.found["tracks"], "requirements": each}

        simulations = sum(limits.simulations for limits in {id(x): x for x in (self._learning, self._frozen)}.values())
        return plain(self._learning) | {
            "frozen": plain(self._frozen),
            "simulations": simulations,
            "notes": self._notes(),
        }

    def _verdict(self) -> str:
        if self.delay == 0:
            how = "does not pass" if self._learning.undecided else "already fails"
            return f"The nominal loop {how}, so it has no margin."
        low, high = self.gain
        found = {
            f"a gain of {low:.3g}": low > 0,
            f"a gain of {high:.3g}": high < math.inf,
            f"an added delay of {self.delay:.3g} s": self.delay < math.inf,
            f"{self.spread:.3g} times the stated uncertainty": self.spread < math.inf,
        }
        places = ", or at ".join(text for text, fails in found.items() if fails)
        return f"The loop first fails at {places}." if places else "No failure was found."

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        def shown(value: float, none: float = math.inf) -> str:
            return "none found" if value == none else f"{value:.4g}"

        rows = [
            [name, shown(x["gain"][0], 0), shown(x["gain"][1]), shown(x["delay"]), shown(x["spread"])]
            for name, x in self._rows().items()
        ]
        return ["first failure of", "lowest gain", "highest gain", "added delay (s)", "times the uncertainty"], rows

    def _page(self, figures: dict[str, Draw]) -> Page:
        scenario, (sampled, shown) = self._scenario, sampled_evidence(self._scenario)
        drawn = {
            "Each bar spans what passed. A hatched one has no end, since no failure was found.": figures["margins"]
        }
        sections = [
            Section("Requirements", self._notes()[:1], [self._table(), sampled], drawn),
            *shown.values(),
            *pages.notes(self._notes()[1:]),
            pages.repeating(scenario, scenario.choices, "margins", {}),
        ]
        return Page(pages.title("how much the loop can take", scenario), self._verdict(), self.spread > 1, sections)

    def _summary(self) -> str:
        return "\n".join([self._verdict(), table(*self._table()), *(f"Note: {note}" for note in self._notes())])


def margins(scenario: Any = None, *, progress: bool = True, **settings: Any) -> Margins:
    """Search for the gain, the added delay and the multiple of the uncertainty at which the loop first fails.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        progress: whether to show a progress bar.
        settings: whatever `Scenario` takes, such as `plant`, `law` or `spread`.
    """
    scenario = as_scenario(scenario, **settings)
    policy, done = scenario.build().controller, itertools.count(1)
    learns = policy.frozen() is not policy
    with progress_bar("Searching", 4 + 4 * learns, progress) as update:
        learning = find_limits(scenario._specification, False, lambda: update(next(done)))
        frozen = find_limits(scenario._specification, True, lambda: update(next(done))) if learns else learning
    return Margins(scenario, learning, frozen)
