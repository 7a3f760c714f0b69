"""Many runs."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxirl._api import pages
from jaxirl._api.result import PathLike, progress_bar
from jaxirl._api.scenario import Scenario, as_scenario
from jaxirl._api.study_pages import evidence
from jaxirl._api.study_result import Study
from jaxirl._files import results
from jaxirl._files.store import Store, begun_earlier, fingerprint
from jaxirl._plots.page import Section, Table
from jaxirl._scenario.schema import RULES
from jaxirl._scenario.specification import Specification, plain
from jaxirl._study import cluster, execution, remarks
from jaxirl._study.dataset import Collector
from jaxirl._study.definition import DEFAULT_RUNS, Definition
from jaxirl._study.drawing import basis
from jaxirl._study.identity import as_in_format_1, code_identity, format_1_identity

_SAMPLE = 128


def study(
    scenario: Any = None,
    *,
    runs: int | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    out: PathLike | None = None,
    client: Any = None,
    stability: bool | None = None,
    transients: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Study:
    """Run a scenario on many uncertain plants, and keep each run's metrics.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        runs: for each cell of the sweep; by default 1,024, or one for each listed plant.
        sweep: values for each key, as in {"sigma": [0.5, 2.0]}. Every cell sees the same plants and noise.
        out: a folder that takes finished chunks as they come. The same call with the same folder resumes.
        client: a Dask `Client` or a scheduler's address; by default the study runs in this process.
        stability: whether to find the spectral radius of each run's final loop; by default on a linear plant.
        transients: also find each run's overshoot, settling time and peak input.
        progress: whether to show a progress bar.
        settings: whatever `Scenario` takes, such as `plant`, `law` or `spread`.
    """
    scenario = as_scenario(scenario, **settings)
    definition = define(scenario, runs, sweep, transients, stability)
    record = record_of(definition)
    rules = RULES
    if out is not None and (earlier := begun_earlier(Path(out))) and _is_same(*earlier, definition):
        record, rules = earlier
        definition = Definition.from_record(record, scenario._specification.code, rules)
    collector, _ = Collector(definition), definition.wanted
    with contextlib.ExitStack() as stack:
        size = definition.chunk_runs()
        store = None if out is None else stack.enter_context(Store.open(Path(out), record, size, rules))
        if store and (finished := store.finished()) is not None:
            return Study(finished, scenario, Path(out or "") / "study.nc")
        chunks, missing = definition.chunks(store.chunk_runs if store else size), []
        for chunk in chunks:
            if store and (metrics := store.read(chunk, lambda text: warnings.warn(text, stacklevel=4))):
                collector.add(chunk, metrics)
            else:
                missing.append(chunk)

        total = definition.size * definition.runs
        done = resumed = total - sum(chunk.size for chunk in missing)
        remark = f"resumed with {resumed:,} done" if resumed else ""
        if client is None:
            computed = execution.locally(definition, missing)
        else:
            computed = cluster.on_cluster(definition, missing, stack.enter_context(cluster.connected(client)))
        update = stack.enter_context(progress_bar("Runs", total, progress))
        update(done, remark)
        for chunk, metrics in stack.enter_context(contextlib.closing(computed)):  # type: ignore[type-var]
            if store:
                store.write(chunk, metrics)
            collector.add(chunk, metrics)
            done += chunk.size
            update(done, remark)

        data = collector.dataset()
        seed = scenario._specification.settings.simulation.seed
        notes = [*scenario._notes, *remarks.notes(definition)]
        if rules == 2 and resumed:
            notes.append(remarks.EARLIER_VERDICTS[2])
        choices, by_cell = remarks.choices(definition)
        records: dict[str, Any] = {"study": record, "notes": notes, "choices": choices, "choices_by_cell": by_cell}
        grid = definition.grid
        records["random"] = remarks.by_cell(definition, [cell.is_random for cell in grid.cells]).tolist()
        records["uncertainty"] = basis(grid.specifications[0], grid.cells[0].sampler)
        if any(definition.sweeps(key, "uncertainty.") for key in definition.sweep):
            records["uncertainty"] = records["uncertainty"].replace(":", " in cell 0:", 1)
        data.attrs = results.stamp("study", scenario.to_dict(), seed, **records) | {"rules": rules}
        if store:
            store.finish(data, chunks)
    return Study(data, scenario, None if out is None else Path(out) / "study.nc")


def sampled_evidence(scenario: Scenario) -> tuple[Table, dict[str, Section]]:
    """For the report of a search: how a small study of the scenario meets each requirement, and what it shows."""
    sample = study(
        scenario, runs=len(scenario._specification.settings.uncertainty.plants or ()) or _SAMPLE, progress=False
    )
    report = sample._report()
    (header, rows), shown = pages.requirements_of_cell(scenario, report["cells"][0]), evidence(sample, report, 0, {})
    return ([*header[:-1], f"share of {report['runs']} sampled runs (95% interval)"], rows), shown


def define(
    scenario: Scenario,
    runs: int | None,
    sweep: Mapping[str, Iterable[Any]] | None,
    transients: bool,
    stability: bool | None,
) -> Definition:
    listed = scenario._specification.settings.uncertainty.plants
    runs = (len(listed) if listed else DEFAULT_RUNS) if runs is None else runs
    return Definition(scenario._specification, runs, plain(sweep or {}), transients, stability)


def record_of(definition: Definition) -> dict[str, Any]:
    code = code_identity(definition)
    return definition.record() | ({"code": code} if code else {})


def _is_same(stored: dict[str, Any], rules: int, definition: Definition) -> bool:
    """Whether this is the call that began a study under earlier rules."""
    if rules == 1:
        return _same_in_format_1(stored, definition)
    ours = dataclasses.replace(definition, specification=definition.specification.under_rules(rules))
    return fingerprint(stored) == fingerprint(record_of(ours) | definition.record())


def _same_in_format_1(stored: dict[str, Any], definition: Definition) -> bool:
    """Whether this is the call that began the stored study, when stability was off unless asked for."""
    theirs = Definition(Specification(stored["scenario"]), stored["runs"], dict(stored["sweep"]), stored["transients"])
    ours: dict[str, Any] = definition.record() | {"stability": None}
    ours["scenario"] = as_in_format_1(ours["scenario"], stored["scenario"])
    same = fingerprint(theirs.record()) == fingerprint(ours) and stored["stability"] == bool(definition.stability)
    return same and stored.get("code") == format_1_identity(
        Definition.from_record(stored, definition.specification.code, 1)
    )
