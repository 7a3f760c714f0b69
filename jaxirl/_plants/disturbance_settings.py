"""The limits, imperfections, disturbances and mid-run change that the settings describe."""

import dataclasses
import math

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._plants.build import Plants
from jaxirl._plants.disturbances import PREFIX, Disturbance
from jaxirl._plants.imperfections import Change, Channel, Imperfections, Limits
from jaxirl._plants.protocol import Plant
from jaxirl._plants.reference_settings import build_shape
from jaxirl._scenario import usage
from jaxirl._scenario.keys import split_entry
from jaxirl._scenario.labels import Labels, numbered
from jaxirl._scenario.schema import DisturbanceSettings, ImperfectionSettings, Settings
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import matrix, vector

# A delay line has at least so many taps, and otherwise a power of two, so that most delays share one compilation.
_FEWEST_TAPS = 8
# In cycles a sample. A wave is held during each sample, which changes the effect of this one by under 2%. One at the
# output is not held, but it is looked at only a few times in each.
_FASTEST_WAVE = {"inputs": 0.1, "states": 0.1, "outputs": 1.0}
# In seconds. A table that begins later than this has the time of a clock, and not that of the run.
_RUNNING_CLOCK = 86_400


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


def build_disturbances(settings: Settings, plants: Plants) -> tuple[Disturbance, ...]:
    disturbances = []
    for number, given in enumerate(settings.disturbances or ()):
        key = f"{PREFIX}{number}"
        with usage.recording() as used:
            disturbances.append(_disturbance(key, given, settings, plants))
        usage.use(*(name.replace(PREFIX, f"{key}.") for name in used))
    return tuple(disturbances)


def _disturbance(key: str, given: DisturbanceSettings, settings: Settings, plants: Plants) -> Disturbance:
    place, entering = _entrance(f"{key}.enters", given.enters, settings, plants)
    if given.amplitude is None and given.kind != "table":
        raise InputError(f"{key}.amplitude is missing: give the size of the disturbance.")
    if given.kind == "noise" and given.bandwidth is None:
        raise InputError(f"{key}.bandwidth is missing: give the corner of the noise's spectrum, in rad/s.")
    shape = build_shape(key, given, np.zeros(entering.shape[1]), "channel of it")
    bandwidth = np.asarray(given.bandwidth) if given.kind == "noise" else None
    disturbance = Disturbance(**vars(shape), place=place, entering=entering, bandwidth=bandwidth)
    if given.kind != "table":
        return disturbance
    assert given.time is not None and disturbance.time is not None and disturbance.values is not None
    # A reference is moved to time 0 if its first row comes late, but a disturbance is often meant to come late.
    time = given.time.reshape(-1) if 0 <= given.time.min() < _RUNNING_CLOCK else disturbance.time
    moving = np.flatnonzero(disturbance.values.any(axis=1))
    quiet_for = np.inf
    if len(moving):
        quiet_for = time[moving[0] - 1] if moving[0] else 0.0
    return dataclasses.replace(disturbance, time=time, quiet_for=np.asarray(quiet_for))


def longest_sample(disturbance: Disturbance) -> float:
    """In seconds, for a wave to be simulated well."""
    if not disturbance.is_wave:
        return math.inf
    return _FASTEST_WAVE[disturbance.place] / abs(float(disturbance.frequency))


def require_slow_waves(disturbances: tuple[Disturbance, ...], dt: float) -> None:
    for number, each in enumerate(disturbances):
        if dt > longest_sample(each) * (1 + 1e-6):
            raise InputError(
                f"{PREFIX}{number}.frequency: {each.frequency:g} Hz is too fast to simulate in samples of {dt:g} s. "
                f"Set simulation.dt to {longest_sample(each) / 2:.2g} or less."
            )


def _entrance(key: str, enters: str | np.ndarray, settings: Settings, plants: Plants) -> tuple[str, np.ndarray]:
    counts = plants.counts
    if isinstance(enters, str) and f"{enters}s" in ("inputs", "outputs"):
        return f"{enters}s", np.eye(counts[f"{enters}s"])
    if isinstance(enters, str):
        labels = Labels({kind: names for kind in counts if (names := getattr(settings.plant, kind))})
        (place, number), *others = labels.signals_named(key, enters, counts)
        if others:
            raise InputError(f"{key}: several signals are named {enters!r}. Write it as in u[0], y[0] or x[0].")
        return place, np.eye(counts[place])[:, [number]]
    if settings.plant.is_transfer_function:
        raise InputError(
            f'{key}: a transfer function has no states of yours. Use "input" or "output", or give A and B.'
        )
    n = counts["states"]
    columns = enters.shape[1] if enters.ndim == 2 and enters.shape != (1, n) else 1
    return "states", matrix(key, enters.reshape(-1) if columns == 1 else enters, (n, columns), "a row for each state")


def build_imperfections(settings: Settings, plants: Plants, dt: float) -> Imperfections:
    given = settings.imperfections
    disturbances = build_disturbances(settings, plants)
    require_slow_waves(disturbances, dt)
    if not plants.nominal.discrete:
        is_held = [each.kind == "table" and each.place != "outputs" for each in disturbances]
        disturbances = tuple(
            x.in_sample_means(dt) if held else x for x, held in zip(disturbances, is_held, strict=True)
        )
    m = plants.model.inputs
    p = plants.model.outputs
    exact = settings.rules.exact_delays and not plants.nominal.discrete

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
        taps = max(_FEWEST_TAPS, 2 ** math.ceil(math.log2(delay / dt + 1)))
        return Channel(noise, resolution, np.asarray(delay), taps, exact)

    load = per_signal(given, "load", m, "input")
    return Imperfections(
        channel("sensor", per_signal(given, "sensor_noise", p, "output"), p, "output"),
        channel("input", None, m, "input"),
        per_signal(given, "process_noise", len(plants.system.x0), "state"),
        load,
        None if load is None else np.asarray(given.load_time),
        per_signal(given, "input_gain", m, "input"),
        disturbances,
    )


def build_change(specification: Specification, plant: Plant, duration: float) -> Change | None:
    given = specification.settings.change
    if not given.factors:
        if given.time is not None:
            raise InputError(
                "change.time is set, but nothing changes. Add change.factors, such as change.factors.B = 0.5."
            )
        return None
    values = plant.changeable()
    factors: dict[str, np.ndarray] = {}
    for key, factor in given.factors.items():
        name, entry = split_entry(numbered(key, specification.data))
        if name not in values:
            raise InputError(f"change.factors.{key}: the plant has no such value. It has {', '.join(values)}.")
        if entry:
            factor = _on_one_entry(key, factor, entry, values[name])
        if factor.shape not in ((), values[name].shape):
            raise InputError(f"change.factors.{name} must be one number or have shape {values[name].shape}.")
        factors[name] = np.asarray(factors.get(name, 1) * factor)
    return Change(np.asarray(duration / 2 if given.time is None else given.time), factors)


def _on_one_entry(key: str, factor: np.ndarray, entry: tuple[int, ...], value: np.ndarray) -> np.ndarray:
    whole = np.ones(value.shape)
    try:
        whole[entry] = factor
    except (IndexError, ValueError):
        raise InputError(f"change.factors.{key} does not fit the shape {value.shape}. Indices start at 0.") from None
    if not np.any(value[entry]):
        raise InputError(f"change.factors.{key}: that entry is zero, so no factor changes it. Choose another.")
    return whole
