"""The reference that the settings describe, and what it asks of the loop."""

import dataclasses
import math

import jax
import numpy as np

from jaxirl._base.errors import InputError, first_line
from jaxirl._base.text import counted
from jaxirl._base.wording import table_option
from jaxirl._plants.reference import Reference, scored_from
from jaxirl._scenario.identity import function_digests
from jaxirl._scenario.schema import ReferenceSettings
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import vector

# A reference is looked at in so many samples to find its size and speed.
_LOOKED_AT = 2000
# Under the first rules, a square wave counted as a sine of so many times its frequency.
_SQUARE_SPEED = 16
_PERIODS = 4
# A jump is this share of the whole swing or more, and so many times as large as the moves a few samples away.
_LEAST_JUMP = 0.02
_SUDDEN = 20
_FEW = 3
PAPER_DURATION = 20.0
_sample = jax.jit(Reference.sample)


@dataclasses.dataclass(frozen=True)
class Task:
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
    given = specification.settings.reference
    shape = build_shape("reference", given, resting, "tracked output")
    if given.kind != "function":
        return shape
    if specification.code.reference is None:
        raise InputError("reference.kind: a file cannot hold a Python function. Give it as Scenario(reference=...).")
    identity = function_digests(specification).get("reference", "")
    return dataclasses.replace(shape, function=specification.code.reference, identity=identity)


def build_shape(key: str, given: ReferenceSettings, resting: np.ndarray, of: str) -> Reference:
    """Of a reference or a disturbance, with a channel for each entry of `resting`. `of` says what one is."""
    absolute = given.kind in ("table", "function")
    offset = (0 if absolute else resting) if given.offset is None else given.offset
    return Reference(
        given.kind,
        vector(f"{key}.amplitude", 1 if given.amplitude is None else given.amplitude, len(resting), of),
        vector(f"{key}.offset", offset, len(resting), of),
        np.asarray(given.start),
        np.asarray(given.frequency if given.kind in ("sine", "square") else 0.1),
        *(_table(key, given, len(resting), of) if given.kind == "table" else ()),
    )


def _table(key: str, given: ReferenceSettings, channels: int, of: str) -> tuple[np.ndarray, np.ndarray]:
    if given.time is None or given.values is None:
        raise InputError(f"{key}: a table needs `file`, or `time` and `values`.")
    time = given.time.reshape(-1)
    values = np.atleast_1d(given.values)
    values = values.reshape(len(values), -1)
    if given.columns and len(given.columns) == values.shape[1] not in (1, channels):
        way = table_option("column") if key == "reference" else f"{key}.columns"
        raise InputError(
            f"{key}.columns: the table offers {', '.join(map(repr, given.columns))}, but the plant has "
            f"{counted(channels, of)}. Choose with {way}."
        )
    if len(time) < 2 or len(values) != len(time) or values.shape[1] not in (1, channels):
        raise InputError(
            f"{key}.values has shape {values.shape}, but needs a row for each of the {len(time)} times (at "
            f"least 2), and 1 column or {channels}, one for each {of}."
        )
    if np.any(np.diff(time) < 0) or time[-1] == time[0]:
        raise InputError(f"{key}.time must increase, but does not after entry {np.argmin(np.diff(time))}.")
    # A log whose clock was already running starts at its first row.
    return time - time[0] if time[0] < 0 or time[0] > time[-1] - time[0] else time, values


def task_of(reference: Reference, resting: np.ndarray, duration: float | None, edges_are_steps: bool) -> Task:
    start = float(reference.start)
    angular = 2 * math.pi * float(reference.frequency)
    size = np.abs(reference.amplitude) + np.abs(reference.offset - resting)
    speed = 0.0
    lasts = None
    hold = math.inf
    if reference.kind == "paper":
        lasts = start + PAPER_DURATION
    elif reference.kind in ("sine", "square"):
        speed = angular * (1 if reference.kind == "sine" else _SQUARE_SPEED)
        lasts = start + 2 * _PERIODS * math.pi / angular
        if reference.kind == "square" and edges_are_steps:
            speed = 0.0
            hold = math.pi / angular
    elif reference.kind in ("table", "function"):
        lasts = None if reference.time is None else start + float(reference.time[-1])
        span = duration or lasts
        if span is None:
            raise InputError("simulation.duration is needed when the reference is a function.")
        times = np.linspace(0, span, _LOOKED_AT + 1)
        values = sampled(reference, times) - resting
        size = np.abs(values).max(axis=0)
        late = values[scored_from(_LOOKED_AT) :]
        moves = np.diff(late, axis=0)
        if edges_are_steps and len(edges := jumps(values)):
            moves[edges[edges > scored_from(_LOOKED_AT)] - scored_from(_LOOKED_AT) - 1] = 0
            hold = float(np.median(np.diff(edges, prepend=0, append=len(times)))) * times[1]
        speed = float(np.linalg.norm(moves) / (np.linalg.norm(late) or 1) / times[1])
    return Task(np.where(size > 0, size, size.max() or 1.0), speed, lasts, hold, size == 0, resting)


def jumps(values: np.ndarray) -> np.ndarray:
    """The samples at which a reference arrives at a new level: by a large move, with quiet soon before and after."""
    swing = np.ptp(values, axis=0)
    moves = (np.abs(np.diff(values, axis=0)) / np.where(swing > 0, swing, 1)).max(axis=1)
    around = np.pad(moves, _FEW)
    return (
        np.flatnonzero((moves > _LEAST_JUMP) & (moves > _SUDDEN * np.maximum(around[: -2 * _FEW], around[2 * _FEW :])))
        + 1
    )


def sampled(reference: Reference, times: np.ndarray) -> np.ndarray:
    try:
        with jax.enable_x64(True):
            values = np.asarray(_sample(reference, times))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"reference: the function failed with {first_line(error)} It takes t, "
            "returns one number or one for each tracked output, and must use jax.numpy, with jnp.where in place of if."
        ) from error
    if not np.isfinite(values).all() or values.shape[1] != len(reference.amplitude):
        raise InputError(f"reference: the function must give {len(reference.amplitude)} finite numbers at every time.")
    return values


def settled_samples(reference: Reference, dt: float, steps: int) -> np.ndarray | None:
    """Where a reference that jumps late in the run is judged: the last quarter of each level that it holds."""
    late = scored_from(steps)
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
        settled[first + scored_from(stop - first) : stop] = True
    settled = settled[:steps]
    settled[: late if settled[late:].any() else steps // 4] = False
    return settled if settled.any() else None
