"""Figures of one run. The three loops have the paper's line styles."""

import functools

import numpy as np
import xarray as xr

from jaxirl._base.types import Axes, Plain
from jaxirl._reports.figures import marks
from jaxirl._reports.figures.style import (
    LINE_STYLES,
    by_unit,
    colour,
    finish,
    largest,
    literal,
    stacked,
    telling_frequencies,
)
from jaxirl._reports.page import Figures
from jaxirl._scenario.labels import Label, Labels

_MOST_LINES = 200
_MOST_LABELS = 6


def _lines(ax: Axes, time: xr.DataArray, values: np.ndarray, label: str, style: str, shade: int) -> None:
    """One colour and label for all columns."""
    values = np.where(np.abs(values) < 1e100, values, np.nan).reshape(len(time), -1)[:, :_MOST_LINES]
    lines = ax.plot(time, values, linestyle=style, linewidth=1.5 if style == ":" else 1.2, color=colour(shade))
    if lines and label:
        lines[0].set_label(literal(label))


def _each(ax: Axes, time: xr.DataArray, values: np.ndarray, labels: list[Label], group: list[int], style: str) -> None:
    for number, place in enumerate(group[:_MOST_LINES]):
        _lines(ax, time, values[:, place], labels[place].name if number < _MOST_LABELS else "", style, place % 6)


def _labels(data: xr.Dataset, kind: str, dimension: str) -> list[Label]:
    return Labels.stored(data.attrs).at(kind, data[dimension].values)


def _shade_learnt(data: xr.Dataset, ax: Axes) -> None:
    if "in_charge" in data and (learnt := data.in_charge.values[:, 0] > 0).any():
        look: Plain = {"color": colour(2), "alpha": 0.15, "linewidth": 0, "label": "learnt policy\nin charge"}
        ax.fill_between(data.time, 0, 1, learnt, transform=ax.get_xaxis_transform(), **look)


def _lasting(data: xr.Dataset, name: str) -> tuple[xr.DataArray, np.ndarray]:
    """The times at which some weights were noted before any divergence, and those weights."""
    lasted = data.weight_time.values <= data.time.values[np.isfinite(data.y.values[:, 0])][-1]
    return data.weight_time[lasted], data[name].values[lasted]


def actors(data: xr.Dataset, ax: Axes) -> Axes:
    peaks = []
    for shade, (loop, style) in enumerate(LINE_STYLES.items()):
        time, values = _lasting(data, f"{loop}_actor")
        _lines(ax, time, values, loop.replace("_", " "), style, shade)
        peaks.append(np.nanmax(np.abs(np.nan_to_num(values, posinf=0, neginf=0)), initial=0))
    if 0 < 30 * min(peaks) < max(peaks):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(min(peaks), 1e-8 * max(peaks)))))
    return finish(ax, "time (s)", "entries of π", "Actor weights")


def critics(data: xr.Dataset, ax: Axes) -> Axes:
    """One line for each, since a critic has too many entries to show, and of very different sizes."""
    for shade, (loop, style) in enumerate(LINE_STYLES.items()):
        time, values = _lasting(data, f"{loop}_critic")
        with np.errstate(all="ignore"):
            sizes = np.linalg.norm(values, axis=(1, 2))
            moved = np.linalg.norm(values - values[:1], axis=(1, 2)) / next(iter(sizes[sizes > 0]), 1)
        _lines(ax, time, 100 * moved, loop.replace("_", " "), style, shade)
    return finish(ax, "time (s)", "‖S − S(0)‖ in percent of its first size", "How far each critic has moved")


def controls(data: xr.Dataset, ax: Axes) -> Axes:
    labels = _labels(data, "inputs", "input")
    loops = [loop for loop in LINE_STYLES if f"{loop}_action" in data]
    for panel, group in by_unit(ax, labels, largest(data.u.values), "input", "Control signals"):
        for shade, loop in enumerate(loops):
            values = data[f"{loop}_action"].values[:, group]
            _lines(
                panel,
                data.time,
                values,
                f"μ, {loop.replace('_', ' ')}" if panel is ax else "",
                LINE_STYLES[loop],
                shade,
            )
        _lines(
            panel,
            data.time,
            data.u.values[:, group],
            "u, on the plant" if panel is ax else "",
            "--" if loops else "-",
            6,
        )
    return ax


def inputs(data: xr.Dataset, ax: Axes) -> Axes:
    labels = _labels(data, "inputs", "input")
    for panel, group in by_unit(ax, labels, largest(data.u.values), "input", "Inputs"):
        _each(panel, data.time, data.u.values, labels, group, "-")
        marks.limits_and_events(data, panel, "inputs", group)
    return ax


def states(data: xr.Dataset, ax: Axes) -> Axes:
    labels = _labels(data, "states", "state")
    x = data.x.values
    for panel, group in by_unit(ax, labels, largest(x), "state", "States of the plant"):
        _each(panel, data.time, x, labels, group, "-")
        marks.limits_and_events(data, panel, "states", group)
    return ax


def outputs(data: xr.Dataset, ax: Axes) -> Axes:
    labels = _labels(data, "outputs", "tracked")
    y = data.y.values[:, data.tracked.values]
    wanted = largest(data.reference.values)
    for panel, group in by_unit(ax, labels, np.where(wanted > 0, wanted, largest(y)), "output", "Tracked outputs"):
        _each(panel, data.time, y, labels, group, "-")
        _lines(panel, data.time, data.reference.values[:, group], "reference", "--", 6)
        marks.limits_and_events(data, panel, "outputs", data.tracked.values[group].tolist())
        _shade_learnt(data, panel)
    return ax


def errors(data: xr.Dataset, ax: Axes) -> Axes:
    y = data.y.values
    following = np.full(data.y.shape, np.nan)
    following[:, data.tracked.values] = data.reference.values - y[:, data.tracked.values]
    shown = list(range(y.shape[1])) if "estimate" in data else data.tracked.values.tolist()
    labels = [Label(f"error of {x.name}", x.unit) for x in Labels.stored(data.attrs).at("outputs", shown)]
    for panel, group in by_unit(ax, labels, largest(y[:, shown]), "error", "Errors"):
        columns = [shown[place] for place in group]
        if "estimate" in data:
            _lines(
                panel,
                data.time,
                (y - data.estimate.values)[:, columns],
                "observer, y − ŷ" if panel is ax else "",
                ":",
                1,
            )
        _lines(panel, data.time, following[:, columns], "tracking, r − y" if panel is ax else "", "-.", 2)
    return ax


def changeover(data: xr.Dataset, ax: Axes) -> Axes:
    above, below = stacked(ax, 2)
    _lines(above, data.time, data.watched_error.values, "recent error", "-", 0)
    _lines(above, data.time, data.alarm_level.values, "alarm level", "--", 1)
    _lines(below, data.time, np.sqrt(data.evidence.values).clip(1e-2), "", "-", 0)
    for panel in (above, below):
        _shade_learnt(data, panel)
        panel.set_yscale("log")
    above.set_ylim(bottom=float(data.alarm_level.min()) / 100)
    finish(above, "", "error over the\nsize of the task", "Why the guarded law changed over, or did not")
    finish(below, "time (s)", "evidence\nfor the fit", legend=False)
    return ax


def loop(data: xr.Dataset, ax: Axes) -> Axes:
    """The loop gain at each input and at each measurement that is fed back, with the others closed."""
    above, below = stacked(ax, 2)
    gain = data.loop_gain.values
    phases = data.loop_phase.values
    labels = _labels(data, "inputs", "input")
    if "fed_back" in data.coords:
        gain = np.hstack([gain, data.measurement_loop_gain.values])
        phases = np.hstack([phases, data.measurement_loop_phase.values])
        labels = [*labels, *_labels(data, "outputs", "fed_back")]
    shown = telling_frequencies(gain)
    for place, label in enumerate(labels):
        size = gain[shown, place].clip(1e-12)
        phase = phases[shown, place]
        phase = phase - 360 * np.ceil(np.nan_to_num(phase[np.argmin(np.abs(np.log(size)))]) / 360)
        name = f"at {label.name}" if place < _MOST_LABELS else ""
        _lines(above, data.frequency[shown], 20 * np.log10(size), name, "-", place % 6)
        _lines(below, data.frequency[shown], phase, "", "-", place % 6)
        marks.margins(data, above, below, data.frequency.values[shown], 20 * np.log10(size), phase)
    for panel, level in ((above, 0), (below, -180)):
        panel.axhline(level, color="0.3", linestyle=":", linewidth=1)
        panel.set_xscale("log")
    below.set_ylim(max(below.get_ylim()[0], -560), None)
    finish(above, "", "gain (dB)", "The loop's frequency response")
    finish(below, "frequency (rad/s)", "phase (degrees)")
    return ax


def figures_of(data: xr.Dataset) -> Figures:
    return {name: functools.partial(draw, data) for name, (draw, needed) in _FIGURES.items() if needed in data}


# Each figure, with the variable that a run must have for it.
_FIGURES = {
    "outputs": (outputs, "y"),
    "inputs": (inputs, "u"),
    "actors": (actors, "observer_actor"),
    "critics": (critics, "observer_critic"),
    "controls": (controls, "u"),
    "states": (states, "x"),
    "errors": (errors, "y"),
    "changeover": (changeover, "in_charge"),
    "loop": (loop, "loop_gain"),
}
