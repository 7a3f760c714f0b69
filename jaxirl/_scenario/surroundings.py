"""The reference, imperfections and mid-run change that the settings describe."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._base.wording import table_option
from jaxirl._scenario.identity import function_digests
from jaxirl._scenario.plants import Plants
from jaxirl._scenario.schema import ChangeSettings, ImperfectionSettings
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import vector
from jaxirl._systems.formula import FormulaPlant
from jaxirl._systems.imperfections import Change, Channel, Imperfections, Limits
from jaxirl._systems.ode import OdePlant, Plant
from jaxirl._systems.reference import Reference

PAPER_DURATION = 20.0
_sample = jax.jit(Reference.sample)


@dataclasses.dataclass(frozen=True)
class Demand:
    """What a reference asks of the loop.

    Attributes:
        size: the magnitude of each channel.
        speed: its typical rate of change over its size, in rad/s.
        duration: how long it lasts, if it says.
        hold: the time between its late jumps, each of which is a step to settle.
        held: the channels that ask for no change, and whose size is borrowed.
        resting: the operating point that sizes are taken from.
        tolerance: the final error that is asked of each channel, if any is.
    """

    size: np.ndarray
    speed: float
    duration: float | None
    hold: float
    held: np.ndarray
    resting: np.ndarray
    tolerance: np.ndarray | None = None

    def allowed(self, threshold: float) -> np.ndarray:
        """The final error to design for. An output that is only held is otherwise judged against its upsets."""
        if self.tolerance is not None:
            return self.tolerance
        return np.where(self.held, np.inf, threshold * self.size)


def reference_columns(specification: Specification) -> int | None:
    """How many channels the reference has, if it has several."""
    given = specification.settings.reference
    counts = [1 if value is None else value.size for value in (given.amplitude, given.offset)]
    if given.kind == "table" and given.values is not None and given.values.ndim == 2:
        counts.append(given.values.shape[1])
    return max(counts) if max(counts) > 1 else None


def build_reference(specification: Specification, resting: np.ndarray) -> Reference:
    """`resting` is the tracked outputs' operating point, from which the built-in shapes start."""
    given, q, function = specification.settings.reference, len(resting), specification.code.reference
    absolute = given.kind in ("table", "function")
    offset = (0 if absolute else resting) if given.offset is None else given.offset
    time = values = None
    if given.kind == "table":
        if given.time is None or given.values is None:
            raise InputError("reference: a table needs `file`, or `time` and `values`.")
        time, values = given.time.reshape(-1), np.atleast_1d(given.values)
        values = values.reshape(len(values), -1)
        if given.columns and len(given.columns) == values.shape[1] not in (1, q):
            raise InputError(
                f"reference.columns: the table offers {', '.join(map(repr, given.columns))}, but the plant tracks "
                f"{counted(q, 'output')}. Choose with {table_option('column')}."
            )
        if len(time) < 2 or len(values) != len(time) or values.shape[1] not in (1, q):
            raise InputError(
                f"reference.values has shape {values.shape}, but needs a row for each of the {len(time)} times (at "
                f"least 2), and 1 column or {q}, one for each tracked output."
            )
        if np.any(np.diff(time) < 0) or time[-1] == time[0]:
            raise InputError(f"reference.time must increase, but does not after entry {np.argmin(np.diff(time))}.")
        # A log whose clock was already running starts at its first row.
        time = time - time[0] if time[0] < 0 or time[0] > time[-1] - time[0] else time
    elif given.kind == "function" and function is None:
        raise InputError("reference.kind: a file cannot hold a Python function. Give it as Scenario(reference=...).")
    return Reference(
        given.kind,
        vector("reference.amplitude", 1 if given.amplitude is None else given.amplitude, q, "tracked output"),
        vector("reference.offset", offset, q, "tracked output"),
        np.asarray(given.start),
        np.asarray(given.frequency if given.kind in ("sine", "square") else 0.1),
        time,
        values,
        function if given.kind == "function" else None,
        function_digests(specification).get("reference", "") if given.kind == "function" else "",
    )


def demand(reference: Reference, resting: np.ndarray, duration: float | None, rules: int) -> Demand:
    start, angular = float(reference.start), 2 * math.pi * float(reference.frequency)
    size = np.abs(reference.amplitude) + np.abs(reference.offset - resting)
    speed, lasts, hold = 0.0, None, math.inf
    if reference.kind == "paper":
        lasts = start + PAPER_DURATION
    elif reference.kind in ("sine", "square"):
        speed, lasts = angular * (1 if reference.kind == "sine" else 16), start + 8 * math.pi / angular
        if reference.kind == "square" and rules > 1:
            speed, hold = 0.0, math.pi / angular
    elif reference.kind in ("table", "function"):
        lasts = None if reference.time is None else start + float(reference.time[-1])
        span = duration or lasts
        if span is None:
            raise InputError("simulation.duration is needed when the reference is a function.")
        times = np.linspace(0, span, 2001)
        values = sampled(reference, times) - resting
        size, late = np.abs(values).max(axis=0), values[1500:]
        moves = np.diff(late, axis=0)
        if rules > 1 and len(edges := jumps(values)):
            moves[edges[edges > 1500] - 1501] = 0
            hold = float(np.median(np.diff(edges, prepend=0, append=len(times)))) * times[1]
        speed = float(np.linalg.norm(moves) / (np.linalg.norm(late) or 1) / times[1])
    return Demand(np.where(size > 0, size, size.max() or 1.0), speed, lasts, hold, size == 0, resting)


def jumps(values: np.ndarray) -> np.ndarray:
    """The samples at which a reference arrives at a new level: by a large move, with quiet soon before and after."""
    swing = np.ptp(values, axis=0)
    moves = (np.abs(np.diff(values, axis=0)) / np.where(swing > 0, swing, 1)).max(axis=1)
    around = np.pad(moves, 3)
    return np.flatnonzero((moves > 0.02) & (moves > 20 * np.maximum(around[:-6], around[6:]))) + 1


def sampled(reference: Reference, times: np.ndarray) -> np.ndarray:
    try:
        with jax.enable_x64(True):
            values = np.asarray(_sample(reference, times))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"reference: the function failed with {type(error).__name__}: {str(error).splitlines()[0]} It takes t, "
            "returns one number or one for each tracked output, and must use jax.numpy, with jnp.where in place of if."
        ) from error
    if not np.isfinite(values).all() or values.shape[1] != len(reference.amplitude):
        raise InputError(f"reference: the function must give {len(reference.amplitude)} finite numbers at every time.")
    return values


def each(given: ImperfectionSettings, name: str, size: int, of: str) -> Any:
    value = getattr(given, name)
    return None if value is None else vector(f"imperfections.{name}", value, size, of)


def build_limits(given: ImperfectionSettings, plants: Plants) -> Limits:
    m, resting = plants.model.inputs, 0 if plants.operating_input is None else plants.operating_input
    lower, upper, both, rate = (
        each(given, name, m, "input") for name in ("input_min", "input_max", "saturation", "rate_limit")
    )
    if both is not None and lower is not None and upper is not None and np.all((-both <= lower) & (upper <= both)):
        both = None
    if both is not None:
        lower, upper = (
            -both if lower is None else np.maximum(lower, -both),
            both if upper is None else np.minimum(upper, both),
        )
    if lower is not None and upper is not None and np.any(lower >= upper):
        raise InputError("imperfections.input_min must be below imperfections.input_max.")
    return Limits(None if lower is None else lower - resting, None if upper is None else upper - resting, rate)


def build_imperfections(given: ImperfectionSettings, plants: Plants, dt: float) -> Imperfections:
    m, p = plants.model.inputs, plants.model.outputs

    def channel(side: str, noise: Any, size: int, of: str) -> Channel:
        delay, resolution = getattr(given, f"{side}_delay"), each(given, f"{side}_resolution", size, of)
        if side == "input" and given.added_delay is not None and isinstance(plants.plant, OdePlant):
            if np.ptp(given.added_delay):
                raise InputError("imperfections.added_delay: the inputs of a nonlinear plant share one delay.")
            delay = (delay or 0) + float(given.added_delay.max())
        if delay is None:
            return Channel(noise, resolution)
        limits.require_at_most(f"imperfections.{side}_delay in samples", delay / dt, limits.DELAY_SAMPLES, "Raise dt.")
        # Room to spare, so that most delays of a sweep share one compilation.
        return Channel(noise, resolution, np.asarray(delay), max(8, 2 ** math.ceil(math.log2(delay / dt + 1))))

    load = each(given, "load", m, "input")
    return Imperfections(
        channel("sensor", each(given, "sensor_noise", p, "output"), p, "output"),
        channel("input", None, m, "input"),
        each(given, "process_noise", len(plants.plant.x0), "state"),
        load,
        None if load is None else np.asarray(given.load_time),
        each(given, "input_gain", m, "input"),
    )


def build_change(given: ChangeSettings, plant: Plant, duration: float) -> Change | None:
    if not given.factors:
        if given.time is not None:
            raise InputError(
                "change.time is set, but nothing changes. Add change.factors, such as change.factors.B = 0.5."
            )
        return None
    values = {name: value for name, value in plant.values().items() if name != "x0"}
    if isinstance(plant, FormulaPlant):
        values = dict(zip("ABCD", plant.recipe(plant.parameters, np), strict=True)) | values
    for name, factor in given.factors.items():
        if name not in values:
            raise InputError(f"change.factors.{name}: the plant has no such value. It has {', '.join(values)}.")
        if factor.shape not in ((), values[name].shape):
            raise InputError(f"change.factors.{name} must be one number or have shape {values[name].shape}.")
    return Change(np.asarray(duration / 2 if given.time is None else given.time), given.factors)


def settled_samples(reference: Reference, dt: float, steps: int) -> np.ndarray | None:
    """Where a reference that jumps late in the run is judged: the last quarter of each level that it holds."""
    late = 3 * steps // 4
    if reference.kind == "step" and reference.start <= late * dt or reference.kind in ("ramp", "sine"):
        return None
    if reference.kind == "paper" and not late * dt <= reference.start + PAPER_DURATION / 2 < steps * dt:
        return None
    edges = jumps(sampled(reference, np.arange(steps) * dt))
    if not len(edges) or (edges[-1] < late and reference.kind != "square"):
        return None
    bounds = np.r_[0, edges, steps]
    if len(edges) > 1:  # The run may end early in its last level.
        bounds[-1] = max(steps, edges[-1] + np.diff(bounds)[-3:-1].max())
    settled = np.zeros(bounds[-1], bool)
    for first, stop in zip(bounds[:-1], bounds[1:], strict=True):
        settled[first + 3 * (stop - first) // 4 : stop] = True
    settled = settled[:steps]
    settled[: late if settled[late:].any() else steps // 4] = False
    return settled if settled.any() else None
