"""The look that all figures share, set on each axes and never globally."""

import io
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from jaxirl._base.text import one_line
from jaxirl._base.types import Axes
from jaxirl._reports.figures import fonts
from jaxirl._scenario.labels import Label, common_unit

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINE_STYLES = {"closed_loop": "-", "observer": ":", "model_following": "-."}
SIZE = (7.0, 4.2)
_MOST_PANELS = 8
_MOST_COLUMNS = 3
# A signal that is so many times smaller than another would be a flat line beside it.
_FLAT = 20
_NAMES = {
    "sigma": "step size σ",
    "alpha": "regulariser α",
    "spread": "spread of the plant's numbers",
    "dt": "sample time (s)",
    "noise": "sensor noise (SD, output units)",
    "input_delay": "input delay (s)",
    "sensor_delay": "sensor delay (s)",
}


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def literal(text: object) -> str:
    """Text that Matplotlib will not read as mathematics, nor leave out of a legend for its first character."""
    return re.sub("^_", " _", fonts.drawable(one_line(str(text))).replace("$", r"\$"))


def axis_name(key: str) -> str:
    return _NAMES.get(key.rsplit(".", 1)[-1], literal(key))


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=SIZE, layout="constrained").add_subplot()
    return ax


def panels(ax: Axes | Iterable[Axes] | None, count: int) -> list[Axes]:
    """`count` axes: the ones given, or the space of one divided."""
    if isinstance(ax, Iterable):
        return list(ax)
    whole = axes(ax)
    place = whole.get_subplotspec()
    figure = whole.figure
    if count == 1 or place is None:
        return [whole] * count
    columns = min(count, _MOST_COLUMNS)
    grid = place.subgridspec(-(-count // columns), columns)
    whole.remove()
    return [figure.add_subplot(grid[i]) for i in range(count)]


def stacked(ax: Axes, count: int) -> list[Axes]:
    """The given axes, shrunk to make room for others below it. A figure of our own grows to hold them."""
    place = ax.get_subplotspec()
    figure = ax.figure
    if count == 1 or place is None:
        return [ax] * count
    if (whole := figure.figure) is figure and len(whole.axes) == 1 and tuple(whole.get_size_inches()) == SIZE:
        whole.set_figheight(max(SIZE[1], 1.6 * count))
    grid = place.subgridspec(count, 1)
    ax.set_subplotspec(grid[0])
    drawn = [ax, *(figure.add_subplot(grid[i], sharex=ax) for i in range(1, count))]
    for above in drawn[:-1]:
        above.tick_params(labelbottom=False)
    return drawn


def by_unit(
    ax: Axes, labels: Sequence[Label], sizes: np.ndarray, quantity: str, title: str
) -> Iterator[tuple[Axes, list[int]]]:
    """Axes over time, each with the places of the signals that it is for, and labelled once the caller has drawn.

    Signals share axes if they have one unit and none would be a flat line beside another.
    """
    groups: list[list[int]] = []
    for place, label in enumerate(labels):
        alike = [x for x in groups if labels[x[0]].unit == label.unit and _comparable(sizes[x[0]], sizes[place])]
        if alike:
            alike[0].append(place)
        else:
            groups.append([place])
    if len(groups) > _MOST_PANELS:
        groups[_MOST_PANELS - 1 :] = [sum(groups[_MOST_PANELS - 1 :], [])]
    for number, (panel, group) in enumerate(zip(stacked(ax, len(groups)), groups, strict=True)):
        yield panel, group
        name = labels[group[0]].name if len(group) == 1 else quantity
        unit = common_unit([labels[i] for i in group])
        name = textwrap.fill(literal(Label(name, unit)), 40 if len(groups) == 1 else 20, max_lines=3)
        finish(panel, "time (s)" if number == len(groups) - 1 else "", name, None if number else title)


def _comparable(size: float, other: float) -> bool:
    return not 0 < _FLAT * min(size, other) < max(size, other)


def finish(ax: Axes, x: str, y: str, title: str | None = None, legend: bool = True) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    if title:
        ax.set_title(title, loc="left", fontsize="medium")
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    fonts.add_fallbacks(ax)
    return ax


def render(draw: Callable[[Axes], object], form: str, dpi: int = 160) -> bytes:
    """With no display and no pyplot, and the same bytes each time."""
    import matplotlib.figure

    figure = matplotlib.figure.Figure(figsize=SIZE, layout="constrained")
    buffer = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {"Software": None}}[form]
    with matplotlib.rc_context({"svg.hashsalt": "jaxirl"}):
        draw(figure.add_subplot())
        figure.savefig(buffer, format=form, dpi=dpi, metadata=undated)
    return buffer.getvalue()


def largest(values: np.ndarray) -> np.ndarray:
    return np.max(np.abs(values), axis=0, where=np.isfinite(values), initial=0)


def telling_frequencies(gain: np.ndarray) -> slice:
    """Far above 1 the gain of an integrator is only rounding, and far below 1 it cannot matter."""
    telling = np.flatnonzero(((gain < 1e4) & (gain > 1e-5)).any(axis=1))
    return slice(telling[0], telling[-1] + 1) if len(telling) > 1 else slice(None)
