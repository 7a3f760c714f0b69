"""One run of a study again, in full."""

import numpy as np

from jaxirl._scenario.specification import Specification
from jaxirl._study.results import Results
from jaxirl._study.single import FullRun, explained_run


def replayed(results: Results, cell: int, run: int) -> tuple[Specification, FullRun]:
    specification, rebuilt = results.rebuilt(cell)
    explained = explained_run(specification, rebuilt.of_run(run), run)
    record = explained.record
    record.cell = cell
    record.settings = results.definition.settings[cell]
    stored = float(results.by_cell("tracking_rmse")[cell, run])
    rounding = 1e4 * np.finfo(rebuilt.simulation.threshold.dtype).eps
    if not np.isclose(
        record.tracking_rmse, stored, max(1e-6, rounding), rounding * explained.judged.trace.reference_rms
    ):
        record.notes.append(
            f"The study stored a tracking RMSE of {stored:.6g} for this run. It amplifies rounding, which differs "
            "between a batch and a single run, or the study was made with other code."
        )
    return specification, explained
