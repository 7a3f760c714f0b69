"""Figures of tuning, stress testing and margins."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxirl._plots.style import colour, finish, literal, panels

_MOST_BARS = 15


def loss(training: list[float], validation: list[float], best: int, ax: Axes) -> Axes:
    ax.plot(training, color=colour(5), linewidth=1, label="training batch")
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


def limits(rows: dict[str, dict[str, Any]], ax: Any) -> list[Axes]:
    """A bar spans what passed. It is hatched where no failure was found, and so has no true end."""
    drawn, shades = panels(ax, 3), [colour(5 if name.endswith("frozen") else 0) for name in rows]
    titles = {"gain": "factor on an input", "delay": "added delay (s)", "spread": "times the uncertainty"}
    for panel, (name, title) in zip(drawn, titles.items(), strict=True):
        spans = np.array([row[name] if name == "gain" else (0, row[name]) for row in rows.values()], float)
        ends = spans[np.isfinite(spans) & (spans > 0)]
        least, most = (
            ends.min(initial=1) / 3 * (name == "gain"),
            (3 if name == "gain" else 1.3) * (ends.max() if len(ends) else 1),
        )
        low, high = spans.clip(least, most).T
        panel.barh(
            range(len(rows)),
            high - low,
            0.6,
            low,
            color=shades,
            hatch=np.where(np.isinf(spans[:, 1]), "//", "").tolist(),
            edgecolor="w",
        )
        panel.set(
            xscale="log" if name == "gain" else "linear",
            xlim=(least, max(most, 1.1 * (name != "delay"))),
            ylim=(len(rows) - 0.4, -0.6),
        )
        panel.set_yticks(range(len(rows)), list(rows) if name == "gain" else [""] * len(rows))
        panel.xaxis.set_minor_formatter("")
        if name != "delay":
            panel.axvline(1, color="k", linestyle=":", linewidth=1)
        finish(panel, title, "", "Passes within" if name == "gain" else None).grid(False, axis="y")
    return drawn
