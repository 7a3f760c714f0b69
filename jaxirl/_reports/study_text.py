"""The statistics of a study, in sentences and tables."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxirl._base.wording import either
from jaxirl._reports.choices import describe_choices, noted
from jaxirl._reports.page import Table
from jaxirl._study.results import Results
from jaxirl._study.sensitivity import EXPLAINED
from jaxirl._verdict.cause import Cause, is_physical
from jaxirl._verdict.metrics import Metrics
from jaxirl._verdict.stability import is_unstable

_MOST_ROWS = 200
_MOST_DRIVERS = 4
# A resolution coarser than this share of the variance is worth a warning.
_COARSE = 0.05
SAID_OF_RUNS = {
    "tracking": "of runs track",
    "meets": "meet all the requirements",
    "undecided": "are not decided",
    "unstable": "end with an unstable loop",
}
_COLUMNS = {
    "bounded": "bounded",
    "tracking": "tracks",
    "meets": "meets all",
    "not_unstable": "not unstable",
    "undecided": "not decided",
}


def _main_failure(failures: Mapping[Cause, int]) -> Cause | None:
    return max(
        (cause for cause, count in failures.items() if count and is_physical(cause)),
        key=failures.__getitem__,
        default=None,
    )


def _worth_showing(results: Results) -> list[str]:
    """The shares that say something."""
    cells = results.cells
    shown = [
        name
        for name in cells[0].shares
        if name not in ("undecided", "unstable") or any(x.shares[name].value for x in cells)
    ]
    return [name for name in shown if name != "meets" or results.requirements]


def verdict(results: Results) -> str:
    cells = results.cells

    def span(name: str) -> str:
        low, high = (extreme(cell.shares[name].value for cell in cells) for extreme in (min, max))
        return f"{low:.1%}" if low == high else f"{low:.1%} to {high:.1%}"

    shown = _worth_showing(results)
    text = ", and ".join(f"{span(name)} {words}" for name, words in SAID_OF_RUNS.items() if name in shown)
    text += f", over {len(cells):,} cells." if len(cells) > 1 else "."
    least = {name: min(cell.requirements[name].value for cell in cells) for name in results.requirements}
    if min(least.values(), default=1) < 1:
        text += f" The requirement met least often: {min(least, key=least.__getitem__)}."
    return text + _cause_sentence({cause: int(counts.sum()) for cause, counts in results.failures().items()})


def _cause_sentence(failures: Mapping[Cause, int]) -> str:
    cause = _main_failure(failures)
    return f" The main cause of failure: {cause.text}." if cause else ""


def verdict_of_batch(metrics: Metrics) -> str:
    """Of runs that are no study."""
    if (physical := is_physical(metrics["cause"])).any():
        metrics = {name: values[physical] for name, values in metrics.items()}
    shares = {
        "undecided": metrics["undecided"].mean(),
        "unstable": is_unstable(metrics.get("stability", np.zeros(1))).mean(),
    }
    shares = {name: share for name, share in shares.items() if share}
    if "shortfall" in metrics:
        shares = {"meets": metrics["meets"].mean()} | shares
    parts = [f"{metrics['tracks'].mean():.1%} of {len(metrics['tracks']):,} runs track"]
    parts += [f"{share:.1%} {SAID_OF_RUNS[name]}" for name, share in shares.items()]
    return f"{', and '.join(parts)}." + _cause_sentence({x: np.sum(metrics["cause"] == x) for x in Cause if x})


def share_table(results: Results, most: int = _MOST_ROWS) -> Table:
    shown = [name for name in _COLUMNS if name in _worth_showing(results)]
    rows = []
    for number, cell in enumerate(results.cells[:most]):
        cause = _main_failure(cell.failures)
        failure = f"{cause.text} ({cell.failures[cause]})" if cause else ""
        shares = (str(cell.shares[name]) for name in shown)
        rows.append([number, *cell.settings.values(), *shares, f"{cell.median_rmse:.3g}", failure])
    return Table(
        ["cell", *results.definition.sweep, *(_COLUMNS[x] for x in shown), "median RMSE", "main failure"], rows
    )


def requirement_table(results: Results, heading: str, names: Iterable[object]) -> Table:
    """With a row for as many cells as there are names."""
    rows = [[name, *map(str, cell.requirements.values())] for name, cell in zip(names, results.cells, strict=False)]
    return Table([heading, *results.requirements], rows)


def telling_cell(results: Results) -> int:
    """The cell that shows most of how runs fail: the worst in which half still pass, or else the best."""
    shares = [cell.shares["meets"].value for cell in results.cells]
    return shares.index(min((each for each in shares if each >= 0.5), default=max(shares)))


def drivers(results: Results, number: int) -> list[str]:
    ranking = results.cells[number].ranking
    if not ranking.drivers:
        return []
    what = EXPLAINED[ranking.metric]
    if len(results.cells) > 1:
        what += f" in cell {number}"
    text = f"No one parameter stands out in {what}."
    if ranked := ", ".join(f"{x.title} ({x.share:.0%})" for x in ranking.drivers[:_MOST_DRIVERS] if x.share):
        text = f"What drives {what}, by its share of the variance: {ranked}."
    if ranking.resolution > _COARSE:
        text += f" The runs are too few to tell a share under {ranking.resolution:.0%} from chance."
    return [text]


def edge_lines(results: Results) -> list[str]:
    if not (edge := results.sole_edge):
        return []
    (key,) = results.definition.sweep
    return [f"Half the runs stop tracking at {key} = {edge.estimate:.4g} (between {edge.low:g} and {edge.high:g})."]


def describe_study(results: Results) -> str:
    lines = [verdict(results)]
    if results.tracked:
        lines.append(f"Tracked: {', '.join(results.tracked)}.")
    if uncertainty := results.stored("uncertainty"):
        lines.append(uncertainty)
    lines += [f"{results.definition.runs:,} runs a cell; shares with exact 95% intervals", str(share_table(results))]
    if (more := len(results.cells) - _MOST_ROWS) > 0:
        lines.append(f"… and {more:,} more cells, which {either('.shares()', '--json')} gives.")
    if results.requirements:
        lines += [
            "",
            "The share that meets each requirement",
            str(requirement_table(results, "cell", range(_MOST_ROWS))),
        ]
    lines += [*edge_lines(results), *drivers(results, telling_cell(results)), *noted(results.notes)]
    return "\n".join([*lines, "", *describe_choices(results.stored("choices"))]).rstrip()
