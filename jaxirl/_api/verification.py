"""A yes or no on a design."""

import json
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from jaxirl._api.draft import settled
from jaxirl._api.result import Result
from jaxirl._api.run import Run
from jaxirl._api.scenario import Scenario, ScenarioSource, as_scenario
from jaxirl._api.sources import ControllerSource, PlantSource, ReferenceSource, SystemSource
from jaxirl._api.study import carried_out
from jaxirl._api.study_result import Study
from jaxirl._base.errors import InputError, require_count
from jaxirl._base.types import PathLike
from jaxirl._files.reading import read_document
from jaxirl._files.results import require_format
from jaxirl._files.writing import write_bytes
from jaxirl._laws.public import Law
from jaxirl._reports.verification import VerificationView, folder_of
from jaxirl._scenario.editions import RESULT_FORMAT
from jaxirl._study.verification import PASS, Case, cases_of


class Verification(Result):
    """Whether each case meets the requirements, for the stated share and confidence. It is true only on a pass.

    Attributes:
        verdict: "pass", "fail" or "undecided".
        studies: the runs of each case, by its name.
    """

    def __init__(self, given: Scenario, studied: list[tuple[Case, Study]], runs: int | None) -> None:
        results = [(case, study._results) for case, study in studied]
        self._view: VerificationView = VerificationView(given._specification, results, runs)
        self.verdict = self._view.verdict
        self.studies = {case.name: study for case, study in studied}

    def __bool__(self) -> bool:
        return self.verdict == PASS

    def replay(self, case: str | None = None) -> Run:
        """The worst run of a case again, in full.

        Args:
            case: its name; by default the first that did not pass.
        """
        if case is not None and case not in self.studies:
            raise InputError(f"There is no case named {case!r}. There are {', '.join(map(repr, self.studies))}.")
        named = [each for each in self._view.cases if case in (None, each.case.name)]
        chosen = min(named, key=lambda each: each.conclusion.verdict == PASS)
        return self.studies[chosen.case.name].replay(chosen.conclusion.worst_run)

    def to_junit(self, path: PathLike) -> None:
        """Write JUnit XML with a test for each case, in which a case that is undecided fails too.

        Args:
            path: the file.
        """
        write_bytes(Path(path), self._view.junit())

    def _files(self, folder: Path) -> dict[str, bytes]:
        for number, study in enumerate(self.studies.values()):
            study.save(folder / folder_of(number), figures=None)
        record = {"format_version": RESULT_FORMAT} | self.to_dict()
        return {VERIFIED: json.dumps(record, indent=1).encode(), "junit.xml": self._view.junit()}


VERIFIED = "verify.json"


def worst_run_in(folder: Path, cell: int | None) -> tuple[Path, int | None]:
    """Of a saved verification: the folder of a case, and its worst run. By default one that did not pass."""
    stored = read_document(folder / VERIFIED)
    require_format(folder / VERIFIED, stored.get("format_version"))
    cases = stored["cases"]
    if cell is None:
        cell = min(range(len(cases)), key=lambda number: cases[number]["verdict"] == PASS)
    if not 0 <= cell < len(cases):
        raise InputError(f"--cell must be the number of a case, from 0 to {len(cases) - 1}, but is {cell}.")
    return folder / folder_of(cell), cases[cell]["worst_run"]


def verify(
    scenario: ScenarioSource = None,
    *,
    runs: int | None = None,
    progress: bool = True,
    plant: PlantSource | None = None,
    model: SystemSource | None = None,
    reference: ReferenceSource | None = None,
    law: str | Law | None = None,
    controller: ControllerSource | None = None,
    noise: ArrayLike | None = None,
    spread: float | None = None,
    seed: int | None = None,
    **settings: Any,
) -> Verification:
    """Run each case of a scenario on its uncertain plants, and answer pass, fail or undecided.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        runs: for each case; by default enough to pass with two failures, and at least 1,024.
        progress: whether to show a progress bar.
        plant, model, reference, law, controller: as in `Scenario`.
        noise: the standard deviation of the sensor noise.
        spread: each of the plant's numbers is multiplied by a draw from 1 ± this; by default 0.2.
        seed: of all random draws; by default 0.
        settings: any others by short name, as in `Scenario`.

    Example:
        >>> found = jaxirl.verify(plant=([2], [5, 1]), controller={"kp": 2.0, "ki": 1.0}, phase_margin=45,
        ...                       share=0.99, confidence=0.9, progress=False)
        >>> found.verdict
        'pass'
    """
    if runs is not None:
        require_count(runs=runs)
    scenario = as_scenario(
        scenario,
        plant=plant,
        model=model,
        reference=reference,
        law=law,
        controller=controller,
        noise=noise,
        spread=spread,
        seed=seed,
        **settings,
    )
    studied = []
    for case in cases_of(scenario._specification, runs, settled):
        own = Scenario._of(case.definition.specification)
        studied.append((case, carried_out(case.definition, own, None, None, progress)))
    return Verification(scenario, studied, runs)
