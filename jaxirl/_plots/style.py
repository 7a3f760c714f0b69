"""The look that all figures share, set on each axes and never globally."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxirl._base.text import one_line

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINE_STYLES = {"closed_loop": "-", "observer": ":", "model_following": "-."}
SIZE = (7.0, 4.2)
_NAMES = {
    "sigma": "step size σ",
    "alpha": "regulariser α",
    "spread": "spread of the plant's entries",
    "dt": "sample time (s)",
    "noise": "sensor noise (SD, output units)",
    "input_delay": "input delay (s)",
    "sensor_delay": "sensor delay (s)",
}


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def literal(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return one_line(str(text)).replace("$", r"\$")


def axis_name(key: str) -> str:
    return _NAMES.get(key.rsplit(".", 1)[-1], literal(key))


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=SIZE, layout="constrained").add_subplot()
    return ax


def panels(ax: Any, count: int, rows: bool = False) -> list[Axes]:
    """`count` axes: the ones given, or the space of one divided."""
    if ax is not None and not isinstance(ax, Axes):
        return list(ax)
    whole = axes(ax)
    place, figure = whole.get_subplotspec(), whole.figure
    if count == 1 or place is None:
        return [whole] * count
    columns = 1 if rows else min(count, 3)
    grid = place.subgridspec(-(-count // columns), columns)
    whole.remove()
    return [figure.add_subplot(grid[i]) for i in range(count)]


def finish(ax: Axes, x: str, y: str, title: str | None = None, legend: bool = True) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    if title:
        ax.set_title(title, loc="left", fontsize="medium")
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    return ax


def render(draw: Callable[[Axes], Any], form: str, dpi: int = 160) -> bytes:
    """With no display and no pyplot, and the same bytes each time."""
    figure, buffer = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {"Software": None}}[form]
    with matplotlib.rc_context({"svg.hashsalt": "jaxirl"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in another script is no fault of the user's.
        draw(figure.add_subplot())
        figure.savefig(buffer, format=form, dpi=dpi, metadata=undated)
    return buffer.getvalue()
