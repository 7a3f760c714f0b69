"""The limits, imperfections, disturbances and mid-run change that the settings describe."""

import math

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._plants.build import Plants
from jaxirl._plants.imperfections import Change, Channel, Imperfections, Limits
from jaxirl._plants.protocol import Plant
from jaxirl._scenario.schema import ChangeSettings, ImperfectionSettings
from jaxirl._scenario.values import vector

# A delay line has at least so many taps, and otherwise a power of two, so that most delays share one compilation.
_FEWEST_TAPS = 8


def per_signal(given: ImperfectionSettings, name: str, size: int, of: str) -> np.ndarray | None:
    value = getattr(given, name)
    return None if value is None else vector(f"imperfections.{name}", value, size, of)


def build_limits(given: ImperfectionSettings, plants: Plants) -> Limits:
    m = plants.model.inputs
    resting = 0 if plants.operating_input is None else plants.operating_input
    lower, upper, both, rate = (
        per_signal(given, name, m, "input") for name in ("input_min", "input_max", "saturation", "rate_limit")
    )
    if both is not None and lower is not None and upper is not None and np.all((-both <= lower) & (upper <= both)):
        both = None
    if both is not None:
        lower = -both if lower is None else np.maximum(lower, -both)
        upper = both if upper is None else np.minimum(upper, both)
    if lower is not None and upper is not None and np.any(lower >= upper):
        raise InputError("imperfections.input_min must be below imperfections.input_max.")
    return Limits(None if lower is None else lower - resting, None if upper is None else upper - resting, rate)


def build_imperfections(given: ImperfectionSettings, plants: Plants, dt: float) -> Imperfections:
    m, p = plants.model.inputs, plants.model.outputs

    def channel(side: str, noise: np.ndarray | None, size: int, of: str) -> Channel:
        delay = getattr(given, f"{side}_delay")
        resolution = per_signal(given, f"{side}_resolution", size, of)
        if side == "input" and given.added_delay is not None and not plants.system.takes_dead_time:
            if np.ptp(given.added_delay):
                raise InputError("imperfections.added_delay: the inputs of a nonlinear plant share one delay.")
            delay = (delay or 0) + float(given.added_delay.max())
        if delay is None:
            return Channel(noise, resolution)
        limits.require_at_most(f"imperfections.{side}_delay in samples", delay / dt, limits.DELAY_SAMPLES, "Raise dt.")
        return Channel(
            noise, resolution, np.asarray(delay), max(_FEWEST_TAPS, 2 ** math.ceil(math.log2(delay / dt + 1)))
        )

    load = per_signal(given, "load", m, "input")
    return Imperfections(
        channel("sensor", per_signal(given, "sensor_noise", p, "output"), p, "output"),
        channel("input", None, m, "input"),
        per_signal(given, "process_noise", len(plants.system.x0), "state"),
        load,
        None if load is None else np.asarray(given.load_time),
        per_signal(given, "input_gain", m, "input"),
    )


def build_change(given: ChangeSettings, plant: Plant, duration: float) -> Change | None:
    if not given.factors:
        if given.time is not None:
            raise InputError(
                "change.time is set, but nothing changes. Add change.factors, such as change.factors.B = 0.5."
            )
        return None
    values = plant.changeable()
    for name, factor in given.factors.items():
        if name not in values:
            raise InputError(f"change.factors.{name}: the plant has no such value. It has {', '.join(values)}.")
        if factor.shape not in ((), values[name].shape):
            raise InputError(f"change.factors.{name} must be one number or have shape {values[name].shape}.")
    return Change(np.asarray(duration / 2 if given.time is None else given.time), given.factors)
