"""Results as short text."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

from jaxirl._base.text import brief, counted, listed_roots, table
from jaxirl._base.wording import either
from jaxirl._design.margins import THIN_DISK, THIN_PHASE
from jaxirl._loop.controller import LOOPS
from jaxirl._study.sensitivity import EXPLAINED

_MOST_ROWS, _MOST_INPUTS = 200, 8


def describe_choices(choices: dict[str, Any]) -> list[str]:
    groups: dict[str, list[str]] = {}
    for key, value in choices.items():
        section, _, name = key.rpartition(".")
        groups.setdefault(section, []).append(f"{name}={brief(value, 4).replace(' ', '~')}")
    lines = [
        textwrap.fill(f"{section}: {', '.join(items)}", 110, initial_indent="  ", subsequent_indent="      ")
        for section, items in groups.items()
    ]
    how = either('.set({"SECTION.KEY": VALUE})', "--set SECTION.KEY=VALUE")
    return (
        [f"Chosen automatically (override with {how}):", *(line.replace("~", " ") for line in lines)] if lines else []
    )


UNITS = {"overshoot": "%", "settling_time": " s"}
_EIGENVALUES = {
    "plant_open_loop": "the plant alone",
    "plant_closed_loop": "the plant under the closed_loop actor alone",
    "model_open_loop": "the desired model alone",
    "model_closed_loop": "the desired model under the closed_loop actor alone",
}


def _unit(signal: dict[str, Any]) -> str:
    return f" {signal['unit']}" if signal.get("unit") else ""


def _why_not(output: dict[str, Any]) -> str:
    hidden = output["settled_rmse"] <= output["allowed"]
    basis = "the upset" if output["regulated"] else "the change asked of it"
    return (
        f"{output['name']} is off by {output['error']:.3g}{_unit(output)} RMS{' between samples' * hidden}, "
        f"where {basis} allows {output['allowed']:.3g}{_unit(output)}"
    )


def _limited(report: Mapping[str, Any], name: str) -> tuple[str, str]:
    """The name of the signal that is worst for a requirement, and the requirement's unit."""
    signal = report["inputs" if name == "peak_input" else "outputs"][report["requirements"][name]["channel"]]
    return signal["name"], UNITS.get(name, _unit(signal))


def measure(report: Mapping[str, Any], name: str) -> str:
    (where, unit), value = _limited(report, name), report["requirements"][name]["value"]
    return f"{where} never settles" if math.isinf(value) else f"{where} has {value:.4g}{unit}"


def _missed(report: dict[str, Any], name: str) -> str:
    found = report["requirements"][name]
    if name == "stable" and not found["value"] > 1:
        return "stable (the loop runs away)"
    if name == "stable":
        return f"stable (the spectral radius is {found['value']:.7g})"
    if math.isinf(found["value"]):
        return f"{name} ({measure(report, name)})"
    excess, unit = found["value"] - found["limit"], _limited(report, name)[1]
    return f"{name} by {excess:.3g}{unit} ({measure(report, name)} against {found['limit']:.4g}{unit})"


def output_table(report: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    rows = [
        [x["name"], "yes" if x["tracks"] else "no", *(f"{x[name]:.3g}{_unit(x)}" for name in ("error", "allowed"))]
        for x in report["outputs"]
    ]
    return ["output", "tracks", "final error (RMS)", "allowed"], rows


def run_verdict(report: dict[str, Any]) -> str:
    if ways := report.get("worse_than_frozen"):
        return f"{_own_verdict(report)} Learning did worse than the frozen start: {', and '.join(ways)}."
    return _own_verdict(report)


def _own_verdict(report: dict[str, Any]) -> str:
    if report["status"] != "ok":
        what = {"diverged": "The run diverged", "solver failed": "The ODE solver failed"}.get(report["status"])
        return f"{what} by t = {brief(report['failure_time'])} s." if what else "The drawn values give no valid plant."
    failing = [_why_not(output) for output in report.get("outputs", ()) if not output["tracks"]]
    text = (
        "The run tracks" if report["tracks"] else "The run does not track" + f": {'; '.join(failing)}" * bool(failing)
    )
    if report.get("stability") == "unstable":
        text += ", but its final loop is unstable" if report["tracks"] else "; its final loop is unstable"
    requirements = report.get("requirements", {})
    sentences = [f"{text}."]
    if missed := [_missed(report, name) for name, found in requirements.items() if found["met"] is False]:
        sentences.append(f"It misses {'; '.join(missed)}.")
    sentences += [
        f"The requirement {name} is not decided: {x['why']}." for name, x in requirements.items() if x["met"] is None
    ]
    if requirements and report["meets"]:
        sentences.append("It meets every requirement.")
    return " ".join(sentences)


def limit(value: float | None, unit: str = "") -> str:
    return "no limit" if value is None or math.isinf(value) else f"{value:.3g}{unit}"


def performance(report: dict[str, Any]) -> list[str]:
    parts = []
    stepped = not all(output["regulated"] for output in report.get("outputs", [{"regulated": False}]))
    if report["status"] == "ok" and stepped and not math.isnan(report["overshoot"]):
        settling = (
            "never settles" if math.isinf(report["settling_time"]) else f"settling time {report['settling_time']:.4g} s"
        )
        parts += [f"overshoot {report['overshoot']:.3g}%", settling]
    if report["status"] == "ok" and "inputs" in report:
        named = len(report["inputs"]) > 1 or report["inputs"][0]["name"] != "input 0"
        peaks = [f"{x['peak']:.4g}{_unit(x)}" + f" ({x['name']})" * named for x in report["inputs"][:_MOST_INPUTS]]
        parts.append(f"peak input {', '.join(peaks)}")
    return [f"Response: {', '.join(parts)}."] * bool(parts)


def stability(report: dict[str, Any]) -> list[str]:
    if report.get("stability") == "undecided":
        return [f"Stability is not decided: {report['why_undecided']}."]
    if report["spectral_radius"] is None:
        return ["Stability was not checked: the loop has too many states."] * ("margins" in report)
    if math.isinf(report["spectral_radius"]):
        return []
    if report["stability"] == "unstable" and report["spectral_radius"] <= 1:
        return ["The final loop runs away, though it would be stable for small signals."]
    meaning = {
        "stable": "stable",
        "marginal": f"not unstable, with {counted(report['marginal_modes'], 'pole')} on the unit circle",
        "unstable": "unstable" + ", so a longer run would drift or diverge" * (report["status"] == "ok"),
    }
    where = ", linearised at its final operating point," if report.get("linearised") else ""
    lines = [
        f"The final loop{where} is {meaning[report['stability']]} (spectral radius {report['spectral_radius']:.7g})."
    ]
    if (found := report.get("margins")) and report["stability"] != "unstable":
        lines.append(
            f"Margins: gain {found['gain'][0]:.3g} to {limit(found['gain'][1])} times, phase "
            f"{limit(found['phase'], '°')}, "
            f"delay {limit(found['delay'], ' s')}, disk {found['disk']:.3g}."
        )
    if report.get("thin_margins"):
        state = "it has no margins" if report["stability"] == "unstable" else "the margins are thin"
        lines.append(
            f"Warning: {state}; a sound loop has {THIN_PHASE:g}° of phase margin and a disk margin of {THIN_DISK:g}."
        )
    return lines


def _loops(report: dict[str, Any]) -> list[str]:
    if not report["loops"]:
        return []
    fitted = "updates" in report["loops"][LOOPS[0]]
    header = [
        "loop",
        "directions excited",
        "action excitation",
        *["updates", "misfit"] * fitted,
        "final actor (μ = πF)",
    ]
    rows = []
    for name in LOOPS:
        loop = report["loops"][name]
        fit = (
            [f"{loop['updates']} of {loop['updates'] + loop['refused_updates']}", f"{loop['misfit']:.1e}"]
            if fitted
            else []
        )
        directions = f"{loop['excited_directions']} of {loop['features']}"
        rows.append([name, directions, f"{loop['excitation']:.1e}", *fit, brief(report["actors"][name])])
    lines = ["", table(header, rows)]
    if math.isfinite(distance := report["riccati_distance"]):
        designed = report["choices"].get("learning.closed_loop.initial") == "designed"
        lines.append(
            f"The closed_loop actor is {100 * distance:.3g}% from the Riccati gain{', where it started' * designed}."
        )
    if report["adaptation_stopped"]:
        lines.append("Adaptation stopped: all three critics had settled.")
    for name, pairs in sorted(report["eigenvalues"].items(), reverse=True):
        lines.append(f"Eigenvalues of {_EIGENVALUES[name]}: {listed_roots((complex(*z) for z in pairs), 6)}")
    return lines


def origin(report: dict[str, Any]) -> list[str]:
    if "cell" not in report:
        return []
    swept = cell_settings(report["settings"])
    return [f"This is run {report['run']} of the study" + f", in cell {report['cell']} ({swept})" * bool(swept) + "."]


def baseline_table(report: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    names = ("tracking", "observer") if report["observer_rmse"] or report["loops"] else ("tracking",)
    rows = [[f"{name} RMSE", report[f"{name}_rmse"], report[f"frozen_{name}_rmse"]] for name in names]
    header = ["last quarter", report["law"], report.get("baseline", "frozen at its start")]
    columns = 3 if header[2] else 2
    return header[:columns], [row[:columns] for row in rows]


def describe_run(report: dict[str, Any]) -> str:
    lines = [
        run_verdict(report),
        *origin(report),
        *performance(report),
        *stability(report),
        *report.get("account", ()),
        *(f"Note: {note}" for note in report["notes"]),
        *(f"Advice: {text}" for text in report["advice"]),
    ]
    if report["status"] == "ok" and [output["name"] for output in report.get("outputs", ())] not in ([], ["output 0"]):
        lines += ["", table(*output_table(report))]
    lines += ["", table(*baseline_table(report)), *_loops(report)]
    if poles := report.get("loop_poles"):
        lines.append(f"Slowest poles of the whole final loop (1/s): {listed_roots((complex(*z) for z in poles), 6)}")
    return "\n".join([*lines, "", *describe_choices(report["choices"])]).rstrip()


def share(value: float, interval: list[float]) -> str:
    return "{:.3f} ({:.3f}–{:.3f})".format(value, *interval)


def main_failure(cell: dict[str, Any]) -> str:
    cause, count = max((cell["failures"] | {"invalid plant": 0}).items(), key=lambda item: item[1])
    return f"{cause} ({count})" if count else ""


def study_verdict(report: dict[str, Any]) -> str:
    cells = report["cells"]

    def span(name: str) -> str:
        low, high = (extreme(cell[name] for cell in cells) for extreme in (min, max))
        return f"{low:.1%}" if low == high else f"{low:.1%} to {high:.1%}"

    parts = [f"{span('tracking')} of runs track"]
    if cells[0]["requirements"]:
        parts.append(f"{span('meets')} meet all the requirements")
    if any(cell["undecided"] for cell in cells):
        parts.append(f"{span('undecided')} are not decided")
    if any(cell.get("unstable") for cell in cells):
        parts.append(f"{span('unstable')} end with an unstable loop")
    text = ", and ".join(parts) + (f", over {len(cells):,} cells." if len(cells) > 1 else ".")
    if missed := {name: min(x["requirements"][name] for x in report["cells"]) for name in cells[0]["requirements"]}:
        text += f" The requirement met least often: {min(missed, key=missed.__getitem__)}." * (min(missed.values()) < 1)
    totals = {cause: sum(cell["failures"][cause] for cell in cells) for cause in cells[0]["failures"]}
    del totals["invalid plant"]
    return text + f" The main cause of failure: {max(totals, key=totals.__getitem__)}." * any(totals.values())


def study_table(report: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    first, rows = report["cells"][0], []
    shares = {"bounded": "bounded", "tracking": "tracks", "meets": "meets all", "not_unstable": "not unstable"}
    shares = {
        name: title for name, title in shares.items() if name in first and (name != "meets" or first["requirements"])
    }
    if any(cell["undecided"] for cell in report["cells"]):
        shares["undecided"] = "not decided"
    for number, cell in enumerate(report["cells"][:_MOST_ROWS]):
        row = [number, *cell["settings"].values(), *(share(cell[name], cell[f"{name}_interval"]) for name in shares)]
        rows.append([*row, f"{cell['median_rmse']:.3g}", main_failure(cell)])
    return ["cell", *first["settings"], *shares.values(), "median RMSE", "main failure"], rows


def requirement_table(report: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    rows = [
        [number, *(share(value, cell["requirement_intervals"][name]) for name, value in cell["requirements"].items())]
        for number, cell in enumerate(report["cells"][:_MOST_ROWS])
    ]
    return ["cell", *report["cells"][0]["requirements"]], rows


def telling_cell(report: dict[str, Any]) -> int:
    """The cell that shows most of how runs fail: the worst in which half still pass, or else the best."""
    shares = [cell["meets"] for cell in report["cells"]]
    return shares.index(min((each for each in shares if each >= 0.5), default=max(shares)))


def drivers(report: dict[str, Any], number: int) -> list[str]:
    cell = report["cells"][number]
    if not cell["sensitivity"]:
        return []
    what = EXPLAINED.get(cell["sensitivity_of"], cell["sensitivity_of"]) + f" in cell {number}" * (
        len(report["cells"]) > 1
    )
    ranked = ", ".join(
        f"{each.get('title', each['name'])} ({each['index']:.0%})" for each in cell["sensitivity"][:4] if each["index"]
    )
    text = (
        f"What drives {what}, by its share of the variance: {ranked}."
        if ranked
        else f"No one parameter stands out in {what}."
    )
    if cell["sensitivity_resolution"] > 0.05:
        text += f" The runs are too few to tell a share under {cell['sensitivity_resolution']:.0%} from chance."
    return [text]


def edge_lines(report: dict[str, Any]) -> list[str]:
    if not (edge := report["edge"]):
        return []
    key, bracket = next(iter(report["cells"][0]["settings"])), f"between {edge['low']:g} and {edge['high']:g}"
    return [f"Half the runs stop tracking at {key} = {edge['estimate']:.4g} ({bracket})."]


def cell_settings(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {brief(value)}" for key, value in settings.items())


def describe_study(report: dict[str, Any]) -> str:
    cells, lines = report["cells"], [study_verdict(report)]
    lines += [f"{report['runs']:,} runs a cell; shares with exact 95% intervals", table(*study_table(report))]
    if report["uncertainty"]:
        lines.insert(1, report["uncertainty"])
    if report.get("tracked"):
        lines.insert(1, f"Tracked: {', '.join(report['tracked'])}.")
    if len(cells) > _MOST_ROWS:
        lines.append(f"… and {len(cells) - _MOST_ROWS:,} more cells, which {either('.shares()', '--json')} gives.")
    if cells[0]["requirements"]:
        lines += ["", "The share that meets each requirement", table(*requirement_table(report))]
    lines += edge_lines(report)
    lines += [*drivers(report, telling_cell(report)), *(f"Note: {note}" for note in report["notes"])]
    return "\n".join([*lines, "", *describe_choices(report["choices"])]).rstrip()
