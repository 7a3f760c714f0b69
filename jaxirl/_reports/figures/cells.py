"""Figures of one cell of a study."""

import numpy as np
import xarray as xr

from jaxirl._base.types import Axes, Plain
from jaxirl._reports.figures import marks
from jaxirl._reports.figures.shares import counted_runs
from jaxirl._reports.figures.style import by_unit, colour, finish, largest, literal, stacked, telling_frequencies
from jaxirl._scenario.labels import Labels
from jaxirl._study.results import Ranking
from jaxirl._study.sensitivity import EXPLAINED

_MOST_POINTS = 4000
_MOST_BARS = 12


def bands(data: xr.Dataset, ax: Axes) -> Axes:
    labels = Labels.stored(data.attrs).at("outputs", data.tracked.values)
    title = f"Response of {data.attrs['runs']:,} runs"
    wanted = np.abs(data.reference.values).max(axis=0)
    sizes = np.where(wanted > 0, wanted, largest(data.y.values[2]))
    for panel, group in by_unit(ax, labels, sizes, "output", title):
        expected = np.append(data.reference.values[:, group], np.nan_to_num(data.y.values[2, 0, group], posinf=0))
        span = np.ptp(expected) or sizes[group].max() or 1
        bottom = expected.min() - 2 * span
        top = expected.max() + 2 * span
        for place in group:
            # A band that diverges fills the plot, and does not vanish from it.
            y = data.y.values[:, :, place].clip(bottom, top)
            shade = colour(place % 6)
            for low, high, alpha, name in ((0, 4, 0.18, "5% to 95%"), (1, 3, 0.35, "25% to 75%")):
                look: Plain = {
                    "color": shade,
                    "alpha": alpha,
                    "linewidth": 0,
                    "label": None if place else name,
                }
                panel.fill_between(data.time, y[low], y[high], **look)
            if "extremes" in data:
                ends = data.extremes.values[:, :, place].clip(bottom, top).T
                panel.plot(data.time, ends, color=shade, linewidth=0.5)[0].set_label(None if place else "extremes")
            name = "median" if len(group) == 1 else literal(labels[place].name)
            panel.plot(data.time, y[2], color=shade, linewidth=1.2, label=name)
        panel.plot(data.time, data.reference[:, group], "k--", linewidth=1)[0].set_label("reference")
        marks.limits_and_events(data, panel, "outputs", data.tracked.values[group].tolist())
        panel.set_ylim(max(panel.get_ylim()[0], bottom), min(panel.get_ylim()[1], top))
    return ax


def loop_bands(data: xr.Dataset, ax: Axes) -> Axes:
    """The gain round the final loops and their sensitivity, from the least to the largest over the runs."""
    above, below = stacked(ax, 2)
    gains = data.loop_gain.values
    shown = telling_frequencies(gains[1])
    labels = Labels.stored(data.attrs).at("inputs", range(gains.shape[2]))
    curves = [(above, 20 * np.log10(gains[..., i].clip(1e-12)), i, f"at {x.name}") for i, x in enumerate(labels)]
    for panel, (low, median, high), shade, name in [*curves, (below, data.sensitivity.values, 0, "median")]:
        frequency = data.frequency.values[shown]
        panel.fill_between(frequency, low[shown], high[shown], color=colour(shade % 6), alpha=0.25, linewidth=0)
        panel.plot(frequency, median[shown], color=colour(shade % 6), linewidth=1.2, label=literal(name))
    above.axhline(0, color="0.3", linestyle=":", linewidth=1)
    if np.isfinite(limit := data.attrs["peak_sensitivity"]):
        below.axhline(limit, label="limit", **marks.LIMIT)
    below.set_ylim(0, min(below.get_ylim()[1], 3 * np.fmax(limit, 2)))
    above.set_xscale("log")
    finish(above, "", "loop gain (dB)", f"The final loops of {data.attrs['runs']:,} runs, from least to largest")
    finish(below, "frequency (rad/s)", "sensitivity")
    return ax


def failures(cell: xr.Dataset, ranking: Ranking, ax: Axes) -> Axes:
    """Runs over the one or two parameters that best separate failure from success."""
    names = [driver.name.removeprefix("plant.") for driver in ranking.drivers[:2]]
    cell = counted_runs(cell).isel(run=slice(_MOST_POINTS))
    x = cell.parameters.sel(parameter=names[0]).values
    y = cell.parameters.sel(parameter=names[1]).values if len(names) > 1 else cell.run.values
    tracks = cell.tracks.values
    bounded = cell.bounded.values
    meets = cell.meets.values
    for flags, label, marker, shade in (
        (meets, "passes" if "shortfall" in cell else "tracks", ".", 5),
        (tracks & ~meets, "misses a\nrequirement", "+", 3),
        (bounded & ~tracks & ~meets, "off the reference", "^", 4),
        (~bounded, "diverges", "x", 1),
    ):
        if flags.any():
            ax.plot(x[flags], y[flags], marker, color=colour(shade), markersize=4, label=f"{label} ({flags.sum()})")
    titles = [literal(Labels.stored(cell.attrs).spelt(name)) for name in (*names, "run")]
    return finish(ax, titles[0], titles[1], "Failures against plant parameters")


def sensitivity(ranking: Ranking, ax: Axes) -> Axes:
    _, titles, sizes = zip(*ranking.drivers[:_MOST_BARS][::-1], strict=True)
    bars = ax.barh(range(len(sizes)), sizes, color=colour(0))
    ax.set_yticks(range(len(sizes)), [literal(title) for title in titles])
    ax.bar_label(bars, [f"{size:.2f}" if size else "" for size in sizes], padding=3, size="small")
    ax.axvspan(0, ranking.resolution, color="0.5", alpha=0.2, linewidth=0, label="too small to tell\nfrom chance")
    ax.set_xlim(0, 1.08)
    title = f"What drives {EXPLAINED.get(ranking.metric, ranking.metric)}"
    return finish(ax, "share of the variance that the parameter explains alone", "", title)
