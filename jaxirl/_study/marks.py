"""The limits and the events of a scenario, in the form in which figures draw them."""

import json

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxirl._loop.events import events
from jaxirl._loop.simulation import Simulation
from jaxirl._requirements.protocol import Drawn, SignalRequirement


@jax.enable_x64(True)
def with_limits(data: xr.Dataset, simulation: Simulation, y: Float[np.ndarray, "time q"]) -> xr.Dataset:
    """Adds the tightest limits on each tracked output at each time, as `allowed`. `y` says where a step starts."""
    required = simulation.requirements.of_kind(SignalRequirement)
    times = sorted({float(time) for time in events(simulation) if 0 < time < np.inf})
    spans: dict[tuple[str, int], tuple[float, float]] = {}
    for signal, (low, high) in (item for each in required for item in each.spans().items()):
        lowest, highest = spans.get(signal, (low, high))
        spans[signal] = max(low, lowest), min(high, highest)
    marks = {"events": times, "spans": [[*signal, *span] for signal, span in spans.items()]}
    data = data.assign_attrs(marks=json.dumps(marks))

    time = data.time.values[:, None]
    reference = data.reference.values
    start = float(simulation.reference.start)
    size = reference[-1] - y[min(int(np.searchsorted(time[:, 0], start)), len(time) - 1)]
    in_step = (time >= start) & (time < min((x for x in times if x > start), default=np.inf)) & (size != 0)
    drawn = Drawn(simulation, time, reference, size, in_step)
    if not (envelopes := [envelope for each in required for envelope in each.envelopes(drawn)]):
        return data
    lows = [np.where(applies, low, np.nan) + 0 * reference for applies, low, _ in envelopes]
    highs = [np.where(applies, high, np.nan) + 0 * reference for applies, _, high in envelopes]
    return data.assign(allowed=(("side", "time", "tracked"), [np.fmax.reduce(lows), np.fmin.reduce(highs)]))
