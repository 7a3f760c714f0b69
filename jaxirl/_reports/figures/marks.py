"""Limits, events and margins, drawn over a figure."""

import json
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from jaxirl._base.types import Array, Axes, Plain

LIMIT: Plain = {"color": "#B00020", "linewidth": 1.1, "linestyle": (0, (5, 1.5))}


def limits_and_events(data: xr.Dataset, ax: Axes, kind: str, numbers: Sequence[int]) -> None:
    """For these signals of one kind. A run that was stored without marks gets none."""
    marks = json.loads(data.attrs.get("marks", '{"events": [], "spans": []}'))
    spans = [span for of, number, *span in marks["spans"] if of == kind and number in numbers]
    lines = [ax.axhline(end, **LIMIT) for span in spans for end in span if np.isfinite(end)]
    if kind == "outputs" and "allowed" in data:
        allowed = data.allowed.sel(tracked=list(numbers)).transpose("time", ...).values.reshape(len(data.time), -1)
        lines += ax.plot(data.time, allowed[:, np.isfinite(allowed).any(axis=0)], **LIMIT)
    if lines:
        lines[0].set_label("limit")
    for number, time in enumerate(time for time in marks["events"] if time < data.time[-1]):
        ax.axvline(time, color="0.35", linewidth=1, linestyle=":", label=None if number else "event")


def margins(data: xr.Dataset, above: Axes, below: Axes, frequency: np.ndarray, gain: Array, phase: Array) -> None:
    """Bars at the crossings of one input's loop that give the run's margins. `gain` is in dB."""
    margins = json.loads(data.attrs.get("margins", "{}"))
    look: Plain = {"color": LIMIT["color"], "linewidth": 2.5}
    for where, lag in _crossings(gain, np.log(frequency), phase) if margins else ():
        edge = 360 * np.round((lag + 180) / 360) - 180
        if np.isclose(abs(lag - edge), margins["phase"], atol=0.3):
            below.vlines(np.exp(where), edge, lag, label=f"phase margin\n{margins['phase']:.3g}°", **look)
    turned = np.where(np.cos(np.radians(phase)) < 0, np.sin(np.radians(phase)), np.nan)
    for where, size in _crossings(turned, np.log(frequency), gain) if margins else ():
        for factor in margins["gain"]:
            if np.isclose(10 ** (-size / 20), factor, rtol=0.02):
                above.vlines(np.exp(where), size, 0, label=f"gain margin\n× {factor:.3g}", **look)


def _crossings(values: np.ndarray, *others: np.ndarray) -> Iterator[tuple[float, ...]]:
    for i in np.flatnonzero(values[:-1] * values[1:] < 0):
        share = values[i] / (values[i] - values[i + 1])
        yield tuple(other[i] + share * (other[i + 1] - other[i]) for other in others)
