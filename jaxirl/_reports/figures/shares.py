"""Figures of the share of runs that pass."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxirl._base.types import Axes, Plain
from jaxirl._reports.figures.style import axis_name, colour, finish, literal
from jaxirl._scenario.labels import Label
from jaxirl._study import statistics
from jaxirl._verdict.stability import is_stable

_MOST_POINTS = 4000
_MOST_TICKS = 12
# Swept values that span more than this factor get a logarithmic axis.
_WIDE = 50


def lines(data: xr.Dataset, key: str, ax: Axes) -> Axes:
    """Shares against one swept key: bounded and tracking, or tracking for each value of the other keys."""
    numeric = data[key].dtype.kind in "iuf"
    data = data.sortby(key) if numeric else data
    x = data[key].values if numeric else [literal(value) for value in data[key].values]

    def draw(flags: xr.DataArray, counted: xr.DataArray, label: str, shade: int, marker: str, line: str = "-") -> None:
        share, low, high = statistics.share_with_interval(flags.values, counted.values)
        look: Plain = {
            "color": colour(shade),
            "marker": marker,
            "linestyle": line if numeric else "none",
            "label": literal(label),
        }
        ax.errorbar(x, share, np.abs([share - low, high - share]), capsize=2.5, markersize=4.5, linewidth=1.3, **look)

    if others := [str(name) for name in data.tracks.dims if name not in (key, "run")]:
        for number, values in enumerate(itertools.product(*(data[name].values for name in others))):
            fixed = dict(zip(others, values, strict=True))
            label = ", ".join(f"{name} = {value}" for name, value in fixed.items())
            draw(data.tracks.sel(fixed), data.counted.sel(fixed), label, number, "o^vD"[number % 4])
    else:
        draw(data.bounded, data.counted, "stays bounded", 1, "s", "--")
        draw(data.tracks, data.counted, "tracks", 0, "o")
        if "shortfall" in data:
            draw(data.meets, data.counted, "meets all", 2, "^")
        if "stability" in data:
            draw(
                data.stability.copy(data=is_stable(data.stability.values)), data.counted, "not unstable", 3, "x", "none"
            )
    if numeric and "sigma" in key:
        ax.axvline(2, color="0.3", linestyle=":", label="σ = 2")
    elif numeric and 0 < _WIDE * data[key].min() < data[key].max():
        ax.set_xscale("log")
    ax.set_ylim(-0.04, 1.04)
    quantity = "share of runs that track" if others else "share of runs"
    return finish(ax, axis_name(key), quantity, f"{data.sizes['run']:,} runs a value, with exact 95% intervals")


def heat_map(data: xr.Dataset, keys: Sequence[str], ax: Axes) -> Axes:
    """The tracking share over two swept keys, averaged over any others."""
    others = [name for name in data.tracks.dims if name not in keys]
    share = data.tracks.where(data.counted).mean(others).transpose(keys[1], keys[0])
    image = ax.imshow(share, origin="lower", aspect="auto", vmin=0, vmax=1, cmap="cividis")
    for axis, key in zip((ax.xaxis, ax.yaxis), keys, strict=True):
        every = math.ceil(share.sizes[key] / _MOST_TICKS)
        ticks = [f"{x:.3g}" if isinstance(x, float) else literal(x) for x in share[key].values[::every]]
        axis.set_ticks(range(0, share.sizes[key], every), ticks)
    if max(share.shape) <= _MOST_TICKS:
        for (row, column), value in np.ndenumerate(share.values):
            ax.text(
                column, row, f"{value:.2f}", ha="center", va="center", size="small", color="k" if value > 0.55 else "w"
            )
    ax.figure.colorbar(image, ax=ax, label="share of runs that track")
    finish(ax, axis_name(keys[0]), axis_name(keys[1]), f"{data.sizes['run']:,} runs a cell").grid(False)
    return ax


def counted_runs(cell: xr.Dataset) -> xr.Dataset:
    return cell.isel(run=cell.counted.values) if cell.counted.any() else cell


def distribution(cell: xr.Dataset, ax: Axes) -> Axes:
    """The share of runs under each tracking RMSE."""
    cell = counted_runs(cell)
    errors = np.sort(cell.tracking_rmse.values)
    kept = np.unique(np.linspace(0, len(errors) - 1, _MOST_POINTS).astype(int))
    kept = kept[np.isfinite(errors[kept])]
    ax.step(np.maximum(errors[kept], 1e-17), (kept + 1) / len(errors), where="post", color=colour(0))
    ax.set(xscale="log" if len(kept) else "linear", ylim=(-0.04, 1.04))
    title = f"{len(errors):,} runs: {float(cell.tracks.mean()):.1%} track, {1 - float(cell.bounded.mean()):.1%} diverge"
    unit = cell.tracking_rmse.attrs.get("units", "")
    ax.xaxis.set_minor_formatter("" if len(kept) and errors[kept[-1]] > 10 * errors[0] else "{x:.2g}")
    return finish(ax, literal(Label("tracking RMSE", unit)), "share of runs at or under it", title)
