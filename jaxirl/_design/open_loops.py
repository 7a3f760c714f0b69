"""Sampled loops, cut open at the plant's input, with the whole samples of their delays kept apart as numbers."""

import dataclasses
from typing import Self

import numpy as np

from jaxirl._design.margins import coupled_states

# A delay of more samples than this, and than the loop has states, is cheaper to handle by frequency than as states.
_SHORT_DELAY = 32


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

    def __len__(self) -> int:
        return len(self.A)

    def take(self, rows: np.ndarray | list[int]) -> Self:
        return dataclasses.replace(self, A=self.A[rows], B=self.B[rows], C=self.C[rows], delays=self.delays[rows])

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
        return part, np.diagonal(self.A, axis1=1, axis2=2)[:, ~kept]

    def _between(self, kept: np.ndarray) -> np.ndarray:
        """The states that the input reaches and that reach the controller's output."""
        links = np.asarray(self.A.any(axis=0))
        return _reached(links, self.B.any(axis=(0, 2)) | kept) & _reached(links.T, self.C.any(axis=(0, 1)) | kept)

    def answers(self) -> np.ndarray:
        """For each run and input, whether anything that the plant is given comes round to it."""
        return np.array(
            [(C != 0) @ _reached(A != 0, B.any(axis=1)) for A, B, C in zip(self.A, self.B, self.C, strict=True)]
        )


def _reached(links: np.ndarray, start: np.ndarray) -> np.ndarray:
    while (further := start | (links @ start)).sum() > start.sum():
        start = further
    return start
