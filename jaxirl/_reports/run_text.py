"""The record of one run, in sentences and tables."""

import math
from collections.abc import Iterator

from jaxirl._base.text import brief, counted, listed_roots, table
from jaxirl._design.margins import THIN_DISK, THIN_PHASE
from jaxirl._reports.choices import describe_choices, noted, swept
from jaxirl._reports.page import Table
from jaxirl._requirements.protocol import LoopRequirement, SignalRequirement
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._verdict.record import LoopRecord, OutputRecord, RunRecord

_MOST_POINTS = 12
_MOST_INPUTS = 8
_MOST_ROOTS = 6
_EIGENVALUES = {
    "plant_open_loop": "the plant alone",
    "plant_closed_loop": "the plant under the closed_loop actor alone",
    "model_open_loop": "the desired model alone",
    "model_closed_loop": "the desired model under the closed_loop actor alone",
}


def _why_not(output: OutputRecord) -> str:
    where = " between samples" if output.settled_rmse <= output.allowed else ""
    basis = "the upset" if output.regulated else "the change asked of it"
    return (
        f"{output.name} is off by {output.error:.3g}{output.in_unit} RMS{where}, "
        f"where {basis} allows {output.allowed:.3g}{output.in_unit}"
    )


def _limited(record: RunRecord, name: str) -> tuple[str, str]:
    """What is worst for a requirement, which is a signal or a point of the loop, and the requirement's unit."""
    kind = REQUIREMENTS[name]
    stated = record.requirements[name]
    if not issubclass(kind, SignalRequirement):
        return f"the loop at {stated.at}" if stated.at else "the loop", kind.unit or ""
    signal = (stated.signals or getattr(record, kind.signals))[stated.channel]
    return signal.name, signal.in_unit if kind.unit is None else kind.unit


def _has_no_value(record: RunRecord, name: str) -> bool:
    return issubclass(REQUIREMENTS[name], LoopRequirement) and record.stability == "unstable"


def measure(record: RunRecord, name: str) -> str:
    where, unit = _limited(record, name)
    value = record.requirements[name].value
    if _has_no_value(record, name):
        return "the loop is unstable"
    if math.isinf(value):
        return f"{where} {REQUIREMENTS[name].when_infinite}"
    return f"{where} has {value:.4g}{unit}"


def _missed(record: RunRecord, name: str) -> str:
    requirement = record.requirements[name]
    if name == "stable":
        return (
            f"stable (the spectral radius is {requirement.value:.10g})"
            if requirement.value > 1
            else "stable (the loop runs away)"
        )
    if math.isinf(requirement.value) or _has_no_value(record, name):
        return f"{name} ({measure(record, name)})"
    _, unit = _limited(record, name)
    gap = abs(requirement.value - requirement.limit)
    return f"{name} by {gap:.3g}{unit} ({measure(record, name)} against {requirement.limit:.4g}{unit})"


def output_table(record: RunRecord) -> Table:
    rows = [
        [x.name, "yes" if x.tracks else "no", f"{x.error:.3g}{x.in_unit}", f"{x.allowed:.3g}{x.in_unit}"]
        for x in record.outputs
    ]
    return Table(["output", "tracks", "final error (RMS)", "allowed"], rows)


def verdict(record: RunRecord) -> str:
    text = " ".join(_own_verdict(record))
    if record.worse_than_frozen:
        text += f" Learning did worse than the frozen start: {', and '.join(record.worse_than_frozen)}."
    return text


def _own_verdict(record: RunRecord) -> Iterator[str]:
    if record.status != "ok":
        what = {"diverged": "The run diverged", "solver failed": "The ODE solver failed"}.get(record.status)
        yield f"{what} by t = {brief(record.failure_time)} s." if what else "The drawn values give no valid plant."
        return
    text = "The run tracks" if record.tracks else "The run does not track"
    if failing := [_why_not(output) for output in record.outputs if not output.tracks]:
        text += f": {'; '.join(failing)}"
    if record.stability == "unstable":
        text += ", but its final loop is unstable" if record.tracks else "; its final loop is unstable"
    yield f"{text}."
    requirements = record.requirements
    if missed := [_missed(record, name) for name, requirement in requirements.items() if requirement.met is False]:
        yield f"It misses {'; '.join(missed)}."
    yield from (f"The requirement {name} is not decided: {x.why}." for name, x in requirements.items() if x.met is None)
    if requirements and record.meets:
        yield "It meets every requirement." if record.tracks else "It meets every requirement, and tracking is not one."


def _limit(value: float, unit: str = "") -> str:
    return "no limit" if math.isinf(value) else f"{value:.3g}{unit}"


def performance(record: RunRecord) -> list[str]:
    if record.status != "ok":
        return []
    parts = []
    only_held = record.outputs and all(output.regulated for output in record.outputs)
    if not only_held and not math.isnan(record.overshoot):
        settling = (
            "never settles" if math.isinf(record.settling_time) else f"settling time {record.settling_time:.4g} s"
        )
        parts += [f"overshoot {record.overshoot:.3g}%", settling]
    if inputs := record.inputs[:_MOST_INPUTS]:
        named = [each.name for each in inputs] != ["input 0"]
        peaks = [f"{x.peak:.4g}{x.in_unit}" + (f" ({x.name})" if named else "") for x in inputs]
        parts.append(f"peak input {', '.join(peaks)}")
    return [f"Response: {', '.join(parts)}."] if parts else []


def stability(record: RunRecord) -> list[str]:
    radius = record.spectral_radius
    if record.stability == "undecided":
        return [f"Stability is not decided: {record.why_undecided}."]
    if radius is None:
        return [] if record.stability == "unstable" else ["Stability was not checked."]
    if math.isinf(radius):
        return []
    unstable = record.stability == "unstable"
    if unstable and radius <= 1:
        return ["The final loop is stable for small signals, but runs away or passes simulation.divergence_limit."]
    meaning = record.stability
    if meaning == "marginal":
        meaning = f"not unstable, with {counted(record.marginal_modes, 'pole')} on the unit circle"
    elif unstable and record.status == "ok":
        meaning = "unstable, so a longer run would drift or diverge"
    where = ", linearised at its final operating point," if record.linearised else ""
    lines = [f"The final loop{where} is {meaning} (spectral radius {radius:.7g})."]
    if (margins := record.margins) and not unstable:
        lines.append(
            f"Margins: gain {margins.gain[0]:.3g} to {_limit(margins.gain[1])} times, "
            f"phase {_limit(margins.phase, '°')}, delay {_limit(margins.delay, ' s')}, disk {margins.disk:.3g}."
        )
        if len(margins.points) > 1:
            lines.append(
                f"These are the worst over {len(margins.points)} points, and the weakest is {margins.at}. With all "
                f"channels changing together, the disk margin is {margins.multiloop:.3g}."
            )
    if record.thin_margins:
        state = "it has no margins" if unstable else "the margins are thin"
        lines.append(
            f"Warning: {state}; a sound loop has {THIN_PHASE:g}° of phase margin and a disk margin of {THIN_DISK:g}."
        )
    return lines


def point_tables(record: RunRecord) -> list[Table]:
    """The margins at each point of the loop, weakest first, if it has several."""
    points = sorted(record.margins.points if record.margins else [], key=lambda point: point.disk)[:_MOST_POINTS]
    rows = [
        [
            f"{x.name} ({x.kind})",
            f"{x.gain[0]:.3g} to {_limit(x.gain[1])}",
            _limit(x.phase, "°"),
            _limit(x.delay, " s"),
            f"{x.disk:.3g}",
        ]
        for x in points
    ]
    return [Table(["margins at", "gain", "phase", "delay", "disk"], rows)] if len(rows) > 1 else []


def _loop_row(loop: LoopRecord) -> dict[str, str]:
    row = {
        "directions excited": f"{loop.excited_directions} of {loop.features}",
        "action excitation": f"{loop.excitation:.1e}",
    }
    if loop.updates is not None:
        row |= {"updates": f"{loop.updates} of {loop.updates + loop.refused_updates}", "misfit": f"{loop.misfit:.1e}"}
    return row


def _roots(pairs: list[list[float]]) -> str:
    return listed_roots((complex(*pair) for pair in pairs), _MOST_ROOTS)


def _loops(record: RunRecord) -> Iterator[str]:
    rows = [
        {"loop": name, **_loop_row(loop), "final actor (μ = πF)": brief(record.actors[name])}
        for name, loop in record.loops.items()
    ]
    if rows:
        yield "\n" + table(list(rows[0]), [list(row.values()) for row in rows])
    if math.isfinite(distance := record.riccati_distance):
        start = ", where it started" if record.choices.get("learning.closed_loop.initial") == "designed" else ""
        yield f"The closed_loop actor is {100 * distance:.3g}% from the Riccati gain{start}."
    if record.adaptation_stopped:
        yield "Adaptation stopped: all three critics had settled."
    for name, pairs in sorted(record.eigenvalues.items(), reverse=True):
        yield f"Eigenvalues of {_EIGENVALUES[name]}: {_roots(pairs)}"
    if record.loop_poles:
        yield f"Slowest poles of the whole final loop (1/s): {_roots(record.loop_poles)}"


def origin(record: RunRecord) -> list[str]:
    if record.cell is None:
        return []
    where = f", in cell {record.cell} ({swept(record.settings)})" if record.settings else ""
    return [f"This is run {record.run} of the study{where}."]


def baseline_table(record: RunRecord) -> Table:
    rows = [["tracking RMSE", record.tracking_rmse, record.frozen_tracking_rmse]]
    if record.observer_rmse or record.loops:
        rows.append(["observer RMSE", record.observer_rmse, record.frozen_observer_rmse])
    columns = 3 if record.baseline else 2
    return Table(["last quarter", record.law, record.baseline][:columns], [row[:columns] for row in rows])


def describe_run(record: RunRecord) -> str:
    lines = [
        verdict(record),
        *origin(record),
        *performance(record),
        *stability(record),
        *record.account,
        *noted(record.notes),
        *(f"Advice: {text}" for text in record.advice),
    ]
    if record.status == "ok" and [output.name for output in record.outputs] not in ([], ["output 0"]):
        lines += ["", str(output_table(record))]
    lines += [f"\n{each}" for each in point_tables(record)]
    lines += ["", str(baseline_table(record)), *_loops(record), "", *describe_choices(record.choices)]
    return "\n".join(lines).rstrip()
