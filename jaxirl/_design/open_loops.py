"""Sampled loops, cut open at the plant's input, with the whole samples of their delays kept apart as numbers."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from jaxirl._base.types import Array
from jaxirl._design.poles import coupled_states

# A delay of more samples than this, and than the loop has states, is cheaper to handle by frequency than as states.
_SHORT_DELAY = 32


class Sensors(NamedTuple):
    """The measurements of open loops, as further points at which a signal v can be added.

    Attributes:
        measured: takes the state to the measurements.
        entering, direct: what v adds to the next state, and to u.
    """

    measured: Array
    entering: Array
    direct: Array


@dataclasses.dataclass(frozen=True)
class OpenLoops:
    """x⁺ = Ax + Bw and u = Cx for each of some runs. A loop closes by w = feed·u, each path after its own delay.

    Attributes:
        feed: which input drives each path.
        delays: of each path, in whole samples.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    feed: np.ndarray
    delays: np.ndarray
    sensors: Sensors | None = None

    def __len__(self) -> int:
        return len(self.A)

    def take(self, rows: np.ndarray | list[int]) -> Self:
        own = {name: getattr(self, name)[rows] for name in ("A", "B", "C", "delays")}
        return dataclasses.replace(self, **own, sensors=self.sensors and Sensors(*(x[rows] for x in self.sensors)))

    def fed_back(self) -> np.ndarray:
        """The numbers of the measurements that the controller reads."""
        if self.sensors is None:
            return np.zeros(0, int)
        return np.flatnonzero(self.sensors.entering.any(axis=(0, 1)) | self.sensors.direct.any(axis=(0, 1)))

    def gains(self, z: np.ndarray) -> np.ndarray:
        """The size of the gain round each input, and then round each measurement, at one z for each run.

        The loop is open at all of them, and has no delays.
        """
        assert self.sensors is not None
        measured, entering, direct = self.sensors
        m = self.feed.shape[1]
        pencil = z[:, None, None] * np.eye(self.A.shape[1]) - self.A
        states = np.linalg.solve(pencil, np.concatenate([self.B @ self.feed, entering], axis=2))
        paths = (measured @ states[:, :, :m]).transpose(0, 2, 1) * (self.C @ states[:, :, m:] + direct)
        return np.hstack([np.abs(paths).sum(axis=2), np.abs(paths).sum(axis=1)])

    @property
    def finite(self) -> np.ndarray:
        return np.all([np.isfinite(matrix).all(axis=(1, 2)) for matrix in (self.A, self.B, self.C)], axis=0)

    @property
    def long(self) -> np.ndarray:
        return self.delays.max(axis=1) * self.feed.shape[1] > max(_SHORT_DELAY, self.A.shape[1])

    def driving(self, z: np.ndarray) -> np.ndarray:
        """From u to the next state, through the delays, at one z for each run."""
        return (self.B * z[:, None, None] ** -self.delays[:, None].astype(float)) @ self.feed

    def closed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(A, B, C) from a load at each input to u, with the delays as further states."""
        runs, inputs, states = self.C.shape
        longest = int(self.delays.max(initial=0))
        if not longest:
            B = self.B @ self.feed
            return self.A + B @ self.C, B, self.C
        by_age = [np.where(self.delays[:, None] == age, self.B, 0) @ self.feed for age in range(longest + 1)]
        size = states + longest * inputs
        A = np.zeros((runs, size, size))
        A[:, :states] = np.concatenate([self.A, *by_age[1:]], axis=2)
        A[:, states:, states:] = np.eye(longest * inputs, k=-inputs)
        B = np.zeros((runs, size, inputs))
        B[:, :states] = by_age[0]
        B[:, states : states + inputs] = np.eye(inputs)
        C = np.pad(self.C, ((0, 0), (0, 0), (0, size - states)))
        return A + B @ C, B, C

    def coupled(self) -> tuple[Self, np.ndarray]:
        """The part that lies on a feedback path, and the poles of the other states."""
        through_delays = (self.B.any(axis=0) @ (self.feed != 0)) @ self.C.any(axis=0)
        kept = coupled_states(self.A.any(axis=0) | through_delays) | np.diag(through_delays)
        kept |= self._between(kept)
        part = dataclasses.replace(self, A=self.A[:, kept][:, :, kept], B=self.B[:, kept], C=self.C[:, :, kept])
        if self.sensors is not None:
            measured, entering, direct = self.sensors
            part = dataclasses.replace(part, sensors=Sensors(measured[:, :, kept], entering[:, kept], direct))
        return part, np.diagonal(self.A, axis1=1, axis2=2)[:, ~kept]

    def _between(self, kept: np.ndarray) -> np.ndarray:
        """The states that the input reaches and that reach the controller's output."""
        links = np.asarray(self.A.any(axis=0))
        return _reached(links, self.B.any(axis=(0, 2)) | kept) & _reached(links.T, self.C.any(axis=(0, 1)) | kept)

    def on_feedback_paths(self) -> np.ndarray:
        """For each run and state, whether it lies on a path from the plant's input to the controller's output."""
        return np.array(
            [
                _reached(A != 0, B.any(axis=1)) & _reached(A.T != 0, C.any(axis=0))
                for A, B, C in zip(self.A, self.B @ self.feed, self.C, strict=True)
            ]
        )


def _reached(links: np.ndarray, start: np.ndarray) -> np.ndarray:
    while (further := start | (links @ start)).sum() > start.sum():
        start = further
    return start
