"""Figures of studies."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxirl._plots.style import axis_name, by_unit, colour, finish, literal, panels
from jaxirl._scenario.labels import Label, Labels
from jaxirl._study import statistics
from jaxirl._study.sensitivity import EXPLAINED
from jaxirl._verdict.stability import is_stable

_MOST_POINTS = 4000


def _share_with_interval(ax: Axes, x: Any, cells: xr.Dataset, name: str, **look: Any) -> None:
    share, low, high = statistics.share_with_interval(cells[name].values, cells.counted.values)
    ax.errorbar(x, share, np.abs([share - low, high - share]), capsize=2.5, markersize=4.5, linewidth=1.3, **look)


def shares(data: xr.Dataset, key: str, ax: Axes) -> Axes:
    """Shares against one swept key: bounded and tracking, or tracking for each value of the other keys."""
    numeric = data[key].dtype.kind in "iuf"
    data = data.assign(counted=statistics.evidence(data))
    data = data.sortby(key) if numeric else data
    x, line = (data[key].values if numeric else [literal(v) for v in data[key].values], "-" if numeric else "none")
    others = [str(name) for name in data.tracks.dims if name not in (key, "run")]
    if not others:
        _share_with_interval(
            ax,
            x,
            data,
            "bounded",
            color=colour(1),
            marker="s",
            linestyle="--" if numeric else line,
            label="stays bounded",
        )
    for number, values in enumerate(itertools.product(*(data[name].values for name in others))):
        cells = data.sel(dict(zip(others, values, strict=True)))
        label = ", ".join(f"{name} = {value}" for name, value in zip(others, values, strict=True)) or "tracks"
        _share_with_interval(
            ax,
            x,
            cells,
            "tracks",
            color=colour(number),
            marker="o^vD"[number % 4],
            linestyle=line,
            label=literal(label),
        )
    if not others and "shortfall" in data:
        _share_with_interval(ax, x, data, "meets", color=colour(2), marker="^", linestyle=line, label="meets all")
    if not others and (stability := statistics.stability(data)) is not None:
        data = data.assign(steady=data.tracks.copy(data=is_stable(stability)))
        _share_with_interval(ax, x, data, "steady", color=colour(3), marker="x", linestyle="none", label="not unstable")
    if numeric and "sigma" in key:
        ax.axvline(2, color="0.3", linestyle=":", label="σ = 2")
    elif numeric and 0 < 50 * data[key].min() < data[key].max():
        ax.set_xscale("log")
    ax.set_ylim(-0.04, 1.04)
    quantity = "share of runs that track" if others else "share of runs"
    return finish(ax, axis_name(key), quantity, f"{data.sizes['run']:,} runs a value, with exact 95% intervals")


def _evidence(cell: xr.Dataset) -> xr.Dataset:
    counted = statistics.evidence(cell).values
    return cell.isel(run=counted) if counted.any() else cell


def _tick(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else literal(value)


def heat_map(data: xr.Dataset, keys: tuple[str, str], ax: Axes) -> Axes:
    """The tracking share over two swept keys, averaged over any others."""
    share = (
        data.tracks.where(statistics.evidence(data))
        .mean([name for name in data.tracks.dims if name not in keys])
        .transpose(keys[1], keys[0])
    )
    image = ax.imshow(share, origin="lower", aspect="auto", vmin=0, vmax=1, cmap="cividis")
    for axis, key in zip((ax.xaxis, ax.yaxis), keys, strict=True):
        every = -(-share.sizes[key] // 12)
        axis.set_ticks(range(0, share.sizes[key], every), [_tick(value) for value in share[key].values[::every]])
    if max(share.shape) <= 12:
        for (row, column), value in np.ndenumerate(share.values):
            ax.text(
                column, row, f"{value:.2f}", ha="center", va="center", size="small", color="k" if value > 0.55 else "w"
            )
    ax.figure.colorbar(image, ax=ax, label="share of runs that track")
    finish(ax, axis_name(keys[0]), axis_name(keys[1]), f"{data.sizes['run']:,} runs a cell").grid(False)
    return ax


def distribution(cell: xr.Dataset, ax: Axes) -> Axes:
    """The share of runs under each tracking RMSE."""
    cell = _evidence(cell)
    errors = np.sort(cell.tracking_rmse.values)
    kept = np.unique(np.linspace(0, len(errors) - 1, _MOST_POINTS).astype(int))
    kept = kept[np.isfinite(errors[kept])]
    ax.step(np.maximum(errors[kept], 1e-17), (kept + 1) / len(errors), where="post", color=colour(0))
    ax.set(xscale="log" if len(kept) else "linear", ylim=(-0.04, 1.04))
    title = f"{len(errors):,} runs: {float(cell.tracks.mean()):.1%} track, {1 - float(cell.bounded.mean()):.1%} diverge"
    unit = cell.tracking_rmse.attrs.get("units", "")
    ax.xaxis.set_minor_formatter("" if len(kept) and errors[kept[-1]] > 10 * errors[0] else "{x:.2g}")
    return finish(ax, literal(Label("tracking RMSE", unit)), "share of runs at or under it", title)


def bands(data: xr.Dataset, ax: Axes) -> Axes:
    labels, title = (
        Labels.stored(data.attrs).at("outputs", data.tracked.values),
        f"Response of {data.attrs['runs']:,} runs",
    )
    wanted = np.abs(data.reference.values).max(axis=0)
    sizes = np.where(
        wanted > 0, wanted, np.max(np.abs(data.y.values[2]), 0, where=np.isfinite(data.y.values[2]), initial=0)
    )
    for panel, group in by_unit(ax, labels, sizes, "output", title):
        expected = np.append(data.reference.values[:, group], np.nan_to_num(data.y.values[2, 0, group], posinf=0))
        span = np.ptp(expected) or sizes[group].max() or 1
        bottom, top = expected.min() - 2 * span, expected.max() + 2 * span
        for place in group:
            # A band that diverges fills the plot, and does not vanish from it.
            y, shade = data.y.values[:, :, place].clip(bottom, top), colour(place % 6)
            for low, high, alpha, name in ((0, 4, 0.18, "5% to 95%"), (1, 3, 0.35, "25% to 75%")):
                look: dict[str, Any] = {
                    "color": shade,
                    "alpha": alpha,
                    "linewidth": 0,
                    "label": None if place else name,
                }
                panel.fill_between(data.time, y[low], y[high], **look)
            name = "median" if len(group) == 1 else literal(labels[place].name)
            panel.plot(data.time, y[2], color=shade, linewidth=1.2, label=name)
        panel.plot(data.time, data.reference[:, group], "k--", linewidth=1)[0].set_label("reference")
        panel.set_ylim(max(panel.get_ylim()[0], bottom), min(panel.get_ylim()[1], top))
    return ax


def failures(cell: xr.Dataset, names: list[str], ax: Axes) -> Axes:
    """Runs over the one or two parameters that best separate failure from success."""
    cell = _evidence(cell).isel(run=slice(_MOST_POINTS))
    x = cell.parameters.sel(parameter=names[0]).values
    y = cell.parameters.sel(parameter=names[1]).values if len(names) > 1 else cell.run.values
    tracks, bounded = cell.tracks.values, cell.bounded.values
    meets = cell.meets.values if "meets" in cell else tracks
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


def contraction(data: xr.Dataset, ax: Any) -> list[Axes]:
    both = panels(ax, 2)
    with np.errstate(divide="ignore"):
        rate = np.clip(np.log10(data.error_ratio.median("trial")), -6, 6)
    for panel, name in zip(both, ("critic", "actor"), strict=True):
        values = rate.sel(weights=name).transpose("alpha", "sigma")
        # Cells are centred on a logarithmic axis.
        logs = np.log(data.alpha.values)
        middles = (
            np.interp(np.arange(len(logs) + 1) - 0.5, np.arange(len(logs)), logs) if len(logs) > 1 else logs + [-1, 1]
        )
        sigmas = np.interp(np.arange(data.sizes["sigma"] + 1) - 0.5, np.arange(data.sizes["sigma"]), data.sigma.values)
        mesh = panel.pcolormesh(sigmas, np.exp(middles), values, cmap="RdBu_r", vmin=-6, vmax=6, rasterized=True)
        panel.plot(data.predicted_edge, data.alpha, color="k", label="predicted edge, 2(1 + α/‖z‖²)")
        panel.axvline(2, color="w", linestyle=":")
        panel.set(yscale="log", xlim=(sigmas[0], sigmas[-1]))
        title = f"{name.capitalize()}, ‖z‖² = {data.attrs['energy']:g}"
        finish(panel, axis_name("sigma"), axis_name("alpha") if name == "critic" else "", title, legend=False).grid(
            False
        )
    both[0].legend(loc="lower left", fontsize="small", framealpha=0.9)
    both[0].figure.colorbar(
        mesh, ax=both, label=f"log₁₀ of the weight error's growth in {data.attrs['steps']} steps", extend="both"
    )
    return both


def comparison(table: Any, learning: list[str], ax: Any) -> list[Axes]:
    """One panel for each measure that the reference defines. The `learning` laws have a colour of their own."""
    titles = {
        "failure_rate": "failure rate", "tracking_rmse": "RMSE, last quarter", "overall_rmse": "RMSE, whole run",
        "effort": "effort (RMS input)", "overshoot": "overshoot (%)", "settling_time": "settling time (s)",
    }  # fmt: skip
    if "meets" in table:
        table, titles = table.assign(failure_rate=1 - table["meets"]), titles | {"failure_rate": "misses a requirement"}
    names = [name for name in titles if table[name].notna().any()]
    drawn, places = panels(ax, len(names)), range(len(table))
    for number, (panel, name) in enumerate(zip(drawn, names, strict=False)):
        values = table[name].to_numpy(float)
        longest = 1 if name == "failure_rate" else np.max(values, where=np.isfinite(values), initial=0) or 1
        look: dict[str, Any] = {"color": [colour(0 if law in learning else 5) for law in table.index], "edgecolor": "w"}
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


def sensitivity(indices: Any, ax: Axes) -> Axes:
    shown = indices.iloc[:12].iloc[::-1]
    bars = ax.barh(range(len(shown)), shown.to_numpy(), color=colour(0))
    ax.set_yticks(range(len(shown)), [literal(name) for name in shown.index])
    ax.bar_label(bars, [f"{index:.2f}" if index else "" for index in shown], padding=3, size="small")
    ax.axvspan(
        0, indices.attrs["resolution"], color="0.5", alpha=0.2, linewidth=0, label="too small to tell\nfrom chance"
    )
    ax.set_xlim(0, 1.08)
    title = f"What drives {EXPLAINED.get(indices.name, indices.name)}"
    return finish(ax, "share of the variance that the parameter explains alone", "", title)
