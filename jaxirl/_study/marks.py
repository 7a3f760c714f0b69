"""The limits and the events of a scenario, in the form in which figures draw them."""

import json
from collections.abc import Iterator

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxirl._design.robustness import SETTLING_BAND
from jaxirl._loop.simulation import Simulation


def with_limits(data: xr.Dataset, simulation: Simulation, y: Float[np.ndarray, "time q"]) -> xr.Dataset:
    """Adds the tightest limits on each tracked output at each time, as `allowed`. `y` says where a step starts."""
    required = simulation.requirements
    change = [simulation.change.event] if simulation.change else []
    with jax.enable_x64(True):
        events = sorted({float(time) for time in (*simulation.imperfections.events(), *change) if 0 < time < np.inf})
    spans = {} if required.within is None else dict(zip(required.watched, required.within.tolist(), strict=True))
    for number, peak in enumerate([] if required.peak_input is None else required.peak_input.tolist()):
        low, high = spans.get(("inputs", number), (-peak, peak))
        spans["inputs", number] = [max(low, -peak), min(high, peak)]
    marks = {"events": events, "spans": [[*signal, *span] for signal, span in spans.items()]}
    data = data.assign_attrs(marks=json.dumps(marks))
    envelopes = list(_envelopes(simulation, data.time.values[:, None], data.reference.values, y, events))
    if not envelopes:
        return data
    lows = [np.where(applies, low, np.nan) + 0 * data.reference.values for applies, low, _ in envelopes]
    highs = [np.where(applies, high, np.nan) + 0 * data.reference.values for applies, _, high in envelopes]
    return data.assign(allowed=(("side", "time", "tracked"), [np.fmax.reduce(lows), np.fmin.reduce(highs)]))


def _envelopes(
    simulation: Simulation, time: np.ndarray, reference: np.ndarray, y: np.ndarray, events: list[float]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each requirement: when it applies, and the lowest and highest output that it allows."""
    required = simulation.requirements
    start = float(simulation.reference.start)
    later = [event for event in events if event > start]
    first = min(int(np.searchsorted(time[:, 0], start)), len(time) - 1)
    size = reference[-1] - y[first]
    stepping = (time >= start) & (time < min(later, default=np.inf)) & (size != 0)
    if required.overshoot is not None:
        edge = reference + size * required.overshoot / 100
        yield stepping, np.where(size < 0, edge, np.nan), np.where(size > 0, edge, np.nan)
    bands = []
    if required.settling_time is not None:
        bands.append((stepping & (time >= start + required.settling_time), SETTLING_BAND * np.abs(size)))
    if required.peak_error is not None:
        bands.append((time >= min(later, default=0), required.peak_error))
    if required.recovery_time is not None and required.tolerance is not None:
        bands.append((time >= min(later, default=0) + required.recovery_time, required.tolerance))
    for applies, width in bands:
        yield applies, reference - width, reference + width
