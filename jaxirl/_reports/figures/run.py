"""Figures of one run. The three loops have the paper's line styles."""

import functools

import numpy as np
import xarray as xr

from jaxirl._base.types import Axes, Plain
from jaxirl._reports.figures.style import LINE_STYLES, by_unit, colour, finish, largest, literal, stacked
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


def _weights(data: xr.Dataset, ax: Axes, kind: str, symbol: str) -> Axes:
    peaks = []
    for shade, (loop, style) in enumerate(LINE_STYLES.items()):
        values = data[f"{loop}_{kind}"].values
        values = values[:, *np.triu_indices(values.shape[1])] if kind == "critic" else values
        lasted = data.weight_time.values <= data.time.values[np.isfinite(data.y.values[:, 0])][-1]
        _lines(ax, data.weight_time[lasted], values[lasted], loop.replace("_", " "), style, shade)
        peaks.append(np.nanmax(np.abs(np.nan_to_num(values[lasted], posinf=0, neginf=0)), initial=0))
    if 0 < 30 * min(peaks) < max(peaks):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(min(peaks), 1e-8 * max(peaks)))))
    return finish(ax, "time (s)", f"entries of {symbol}", f"{kind.capitalize()} weights")


def actors(data: xr.Dataset, ax: Axes) -> Axes:
    return _weights(data, ax, "actor", "π")


def critics(data: xr.Dataset, ax: Axes) -> Axes:
    return _weights(data, ax, "critic", "S")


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
    return ax


def states(data: xr.Dataset, ax: Axes) -> Axes:
    labels = _labels(data, "states", "state")
    x = data.x.values
    modelled = "model_state" in data and data.attrs.get("linear", 1) and data.model_state.shape == x.shape
    named = any(label.unit for label in labels)
    for panel, group in by_unit(
        ax,
        labels,
        largest(x) if named else np.zeros(len(labels)),
        "state",
        "States; the desired model's are dotted" if modelled else "States",
    ):
        _each(panel, data.time, x, labels, group, "-")
        for place in group[:_MOST_LINES] if modelled else ():
            _lines(panel, data.time, data.model_state.values[:, place], "", ":", place % 6)
        if not named:
            _lines(panel, data.time, data.reference.values, "reference", "--", 6)
            if 0 < 5 * (size := float(np.abs(data.reference).max())) < largest(x).max():
                panel.set_yscale("symlog", linthresh=size, linscale=2)
    return ax


def outputs(data: xr.Dataset, ax: Axes) -> Axes:
    labels = _labels(data, "outputs", "tracked")
    y = data.y.values[:, data.tracked.values]
    wanted = largest(data.reference.values)
    for panel, group in by_unit(ax, labels, np.where(wanted > 0, wanted, largest(y)), "output", "Tracked outputs"):
        _each(panel, data.time, y, labels, group, "-")
        _lines(panel, data.time, data.reference.values[:, group], "reference", "--", 6)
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
    """The loop gain at each input, with the others closed."""
    above, below = stacked(ax, 2)
    gain = data.loop_gain.values
    # Far above 1 the gain of an integrator is only rounding, and far below 1 it cannot matter.
    telling = np.flatnonzero(((gain < 1e4) & (gain > 1e-5)).any(axis=1))
    shown = slice(telling[0], telling[-1] + 1) if len(telling) > 1 else slice(None)
    for place, label in enumerate(_labels(data, "inputs", "input")):
        size = gain[shown, place].clip(1e-12)
        phase = data.loop_phase.values[shown, place]
        phase = phase - 360 * np.ceil(np.nan_to_num(phase[np.argmin(np.abs(np.log(size)))]) / 360)
        name = f"at {label.name}" if place < _MOST_LABELS else ""
        _lines(above, data.frequency[shown], 20 * np.log10(size), name, "-", place % 6)
        _lines(below, data.frequency[shown], phase, "", "-", place % 6)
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
