"""The figure of the check of the paper's Theorem 2."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from jaxirl._base.types import Axes
from jaxirl._reports.figures.style import axis_name, finish, panels

# In powers of ten, the most growth or decay that the colours tell apart.
_RANGE = 6


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + [-1, 1]
    return np.interp(np.arange(len(centres) + 1) - 0.5, np.arange(len(centres)), centres)


def growth(data: xr.Dataset, ax: Axes | Iterable[Axes] | None) -> list[Axes]:
    both = panels(ax, 2)
    with np.errstate(divide="ignore"):
        rate = np.clip(np.log10(data.error_ratio.median("trial")), -_RANGE, _RANGE)
    sigmas = _edges(data.sigma.values)
    alphas = np.exp(_edges(np.log(data.alpha.values)))
    for panel, name in zip(both, ("critic", "actor"), strict=True):
        values = rate.sel(weights=name).transpose("alpha", "sigma")
        mesh = panel.pcolormesh(sigmas, alphas, values, cmap="RdBu_r", vmin=-_RANGE, vmax=_RANGE, rasterized=True)
        panel.plot(data.predicted_edge, data.alpha, color="k", label="predicted edge, 2(1 + α/‖z‖²)")
        panel.axvline(2, color="w", linestyle=":")
        panel.set(yscale="log", xlim=(sigmas[0], sigmas[-1]))
        title = f"{name.capitalize()}, ‖z‖² = {data.attrs['energy']:g}"
        finish(panel, axis_name("sigma"), axis_name("alpha") if name == "critic" else "", title, legend=False).grid(
            False
        )
    both[0].legend(loc="lower left", fontsize="small", framealpha=0.9)
    label = f"log₁₀ of the weight error's growth in {data.attrs['steps']} steps"
    both[0].figure.colorbar(mesh, ax=both, label=label, extend="both")
    return both
