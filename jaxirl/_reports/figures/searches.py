"""Figures of tuning, stress testing, margins and comparisons."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxirl._base.types import Axes, Plain
from jaxirl._reports.figures.style import colour, finish, literal, panels
from jaxirl._search.boundaries import Reach
from jaxirl._search.tuning import Tuned

_MOST_BARS = 15


def loss(tuned: Tuned, ax: Axes) -> Axes:
    validation = tuned.validation_loss
    best = tuned.best_step
    ax.plot(tuned.training_loss, color=colour(5), linewidth=1, label="training batch")
    ax.plot(validation, color=colour(0), label="validation plants")
    ax.plot([best][: len(validation)], validation[best : best + 1], "o", color=colour(1), label="kept")
    if validation and min(validation) > 0:
        ax.set_yscale("log")
    return finish(ax, "step", "loss", "Tuning")


def sensitivity(sizes: dict[str, float], position: dict[str, float], ax: Axes) -> Axes:
    names = list(sizes)[:_MOST_BARS][::-1]
    bars = ax.barh([literal(name) for name in names], [sizes[name] for name in names], color=colour(0))
    ax.bar_label(bars, [f"{position[name]:+.2f}" for name in names], padding=3, size="small")
    ax.margins(x=0.12)
    title = "Sensitivity; each label is the worst plant's place in the range, −1 to +1"
    return finish(ax, "mean change of the log error from mid-range to the edge", "plant parameter", title)


def reaches(rows: dict[str, Reach], loops: int, ax: Axes | Iterable[Axes] | None) -> list[Axes]:
    """A bar spans what passed. It is hatched where no failure was found. Of two `loops`, every second row is frozen."""
    drawn = panels(ax, 3)
    shades = [colour(5 if number % loops else 0) for number in range(len(rows))]
    titles = {"gain": "factor on an input", "delay": "added delay (s)", "spread": "times the uncertainty"}
    for panel, (name, title) in zip(drawn, titles.items(), strict=True):
        is_gain = name == "gain"
        spans = np.array([row.gain if is_gain else (0, getattr(row, name)) for row in rows.values()], float)
        ends = spans[np.isfinite(spans) & (spans > 0)]
        least = ends.min(initial=1) / 3 if is_gain else 0
        most = (3 if is_gain else 1.3) * (ends.max() if len(ends) else 1)
        low, high = spans.clip(least, most).T
        hatch = np.where(np.isinf(spans[:, 1]), "//", "").tolist()
        panel.barh(range(len(rows)), high - low, 0.6, low, color=shades, hatch=hatch, edgecolor="w")
        panel.set(xscale="log" if is_gain else "linear", xlim=(least, most), ylim=(len(rows) - 0.4, -0.6))
        panel.set_yticks(range(len(rows)), list(rows) if is_gain else [""] * len(rows))
        panel.xaxis.set_minor_formatter("")
        if name != "delay":
            panel.axvline(1, color="k", linestyle=":", linewidth=1)
            panel.set_xlim(right=max(most, 1.1))
        finish(panel, title, "", "Passes within" if is_gain else None).grid(False, axis="y")
    return drawn


def comparison(table: pd.DataFrame, learning: list[str], ax: Axes | Iterable[Axes] | None) -> list[Axes]:
    """One panel for each measure that the reference defines. The `learning` laws have a colour of their own."""
    titles = {
        "failure_rate": "failure rate", "tracking_rmse": "RMSE, last quarter", "overall_rmse": "RMSE, whole run",
        "effort": "effort (RMS input)", "overshoot": "overshoot (%)", "settling_time": "settling time (s)",
    }  # fmt: skip
    if "meets" in table:
        table = table.assign(failure_rate=1 - table["meets"])
        titles = titles | {"failure_rate": "misses a requirement"}
    names = [name for name in titles if table[name].notna().any()]
    drawn = panels(ax, len(names))
    places = range(len(table))
    for number, (panel, name) in enumerate(zip(drawn, names, strict=False)):
        values = table[name].to_numpy(float)
        longest = 1 if name == "failure_rate" else np.max(values, where=np.isfinite(values), initial=0) or 1
        look: Plain = {"color": [colour(0 if law in learning else 5) for law in table.index], "edgecolor": "w"}
        bars = panel.barh(
            places,
            np.nan_to_num(values, posinf=1.1 * longest),
            hatch=np.where(np.isinf(values), "///", "").tolist(),
            **look,
        )
        panel.bar_label(bars, [*map(_bar_value, values)], padding=2, size="small")
        panel.set_yticks(places, [literal(law) if number % 3 == 0 else "" for law in table.index])
        panel.set(xlim=(0, 1.5 * longest), ylim=(len(table) - 0.4, -0.6), xticks=[])  # The bars carry their values.
        finish(panel, titles[name], "").grid(False, axis="y")
    return drawn


def _bar_value(value: float) -> str:
    return "∞" if np.isinf(value) else f"{value:.0f}" if 100 <= value < 1e5 else f"{value:.2g}"
