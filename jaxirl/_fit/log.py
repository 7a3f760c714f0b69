"""One test of a plant, as it was measured."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.text import brief, counted
from jaxirl._base.types import Array
from jaxirl._base.wording import option
from jaxirl._scenario.values import vector

_FEWEST_SAMPLES = 20
# An input that makes its last move within this share of a log leaves too little before it to show the start.
_EARLY = 0.02
# A longer log is fitted at every so many of its outputs. Its input is always taken in full.
_MOST_SAMPLES = 5000


@dataclasses.dataclass(frozen=True)
class Log:
    """Each input is held from its time stamp to the next. An output that is missing is NaN.

    Attributes:
        before: each input before the log, from which the model takes its deviations.
    """

    name: str
    time: Float[np.ndarray, " rows"]
    inputs: Float[np.ndarray, "rows m"]
    outputs: Float[np.ndarray, "rows p"]
    before: Float[np.ndarray, " m"]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, time: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, before: Array) -> Self:
        """From columns that may have gaps."""
        limits.require_at_most(f"{name}: the number of rows", len(time), limits.LOG_ROWS, "Resample the log.")
        notes = []
        if gaps := int((~np.isfinite(np.column_stack([time, inputs, outputs]))).any(axis=1).sum()):
            notes.append(
                f"{name} has a value missing in {counted(gaps, 'row')}. There an input keeps its last value, and an "
                "output is not fitted."
            )
        inputs = pd.DataFrame(np.where(np.isfinite(inputs), inputs, np.nan)).ffill().to_numpy()
        kept = np.isfinite(time) & np.isfinite(inputs).all(axis=1)
        time = time[kept]
        outputs = np.where(np.isfinite(outputs), outputs, np.nan)[kept]
        if np.any(np.diff(time) < 0):
            raise InputError(
                f"{name}: the time goes backwards after {time[np.argmin(np.diff(time))]:g} s. Sort the rows."
            )
        if min(len(np.unique(time)), *np.isfinite(outputs).sum(axis=0)) < _FEWEST_SAMPLES:
            raise InputError(f"{name}: a fit needs at least {_FEWEST_SAMPLES} rows of numbers, at different times.")
        if (every := -(-len(time) // _MOST_SAMPLES)) > 1:
            outputs[np.arange(len(time)) % every > 0] = np.nan
            notes.append(f"{name} is long, so one output in {every} is fitted.")
        inputs = inputs[kept]
        first = inputs[0] if before is None else vector(option("before"), before, inputs.shape[1], "input")
        if np.all(inputs == first):
            raise InputError(
                f"{name}: the input is constant at {brief(inputs[0])}, so the log shows no change of it. If the step "
                f"came before the first row, give the input's value before the log with {option('before')}."
            )
        return cls(name, time - time[0], inputs, outputs, first, tuple(notes))

    @property
    def interval(self) -> float:
        """The usual time between two rows."""
        steps = np.diff(self.time)
        return float(np.median(steps[steps > 0]))


class Series:
    """One output of a log, with the moments at which each input changes.

    Attributes:
        changes: for each input that moves, by its number, those moments and its deviation from then on.
        shows_its_start: whether a start that is not at rest could be told from the answer to the input.
    """

    def __init__(self, log: Log, output: int, share: float = 1.0) -> None:
        seen = np.isfinite(log.outputs[:, output]) & (log.time <= share * log.time[-1])
        self.log = log
        self.time = log.time[seen]
        self.y = log.outputs[seen, output]
        self.spread = float(np.linalg.norm(self.y - self.y.mean())) if seen.any() else 0.0
        self.changes: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for number, u in enumerate((log.inputs - log.before).T):
            if len(rows := np.flatnonzero((np.diff(u, prepend=0) != 0) & (log.time < share * log.time[-1]))):
                self.changes[number] = log.time[rows], u[rows]
        self.shows_its_start = all(times[-1] > _EARLY * log.time[-1] for times, _ in self.changes.values())

    def percent(self, error: np.ndarray) -> float:
        """100·(1 − ‖y − ŷ‖/‖y − mean y‖). The error of a part is set against the spread of the whole."""
        return float(100 * (1 - np.sqrt(np.mean(error**2) * len(self.y)) / self.spread))
