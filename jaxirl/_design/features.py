"""How a loop's features F are arranged, and how one sample moves them on.

Every layout is linear: the next F is the last F and action, shifted, plus one newly measured `response`. The
methods take NumPy or JAX arrays with any trailing axes, so that the shift can also be had as a matrix.
"""

import dataclasses
from typing import Literal

import numpy as np

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array


@dataclasses.dataclass(frozen=True)
class Features:
    """The layout of a loop's feature vector F.

    Its `kind` says what F holds, oldest first, and what is newly measured in each sample:

    - "state": the state, which is also the response.
    - "errors": `window` errors, then `past_actions` actions. The response is the error.
    - "increments": the tracked error, `window` changes of all errors, then the actions. The response is that change.

    Attributes:
        channels: the size of the response.
        tracked: for increments, the channels whose error is to be zero.
    """

    kind: Literal["state", "errors", "increments"]
    channels: int
    actions: int
    window: int = 1
    past_actions: int = 0
    tracked: tuple[int, ...] = ()

    @property
    def levels(self) -> int:
        """How many leading features are sums of responses, and so say nothing about the next one."""
        return len(self.tracked)

    @property
    def history_end(self) -> int:
        return self.levels + self.window * self.channels

    @property
    def size(self) -> int:
        return self.history_end + self.past_actions * self.actions

    @property
    def filling(self) -> int:
        """The samples that pass before F holds measurements alone."""
        return max(self.window, self.past_actions) + (self.kind == "increments")

    def advance(self, features: Array, action: Array, response: Array) -> Array:
        """The next F, if the reference stands still."""
        parts = [features[self.levels + self.channels : self.history_end], response]
        if self.tracked:
            parts.insert(0, features[: self.levels] + pick(response, self.tracked))
        if self.past_actions:
            parts += [features[self.history_end + self.actions :], action]
        return response.__array_namespace__().concat(parts)

    def response(self, features: Array) -> Array:
        return features[self.history_end - self.channels : self.history_end]

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """(shift, inject), with next F = shift·[F; μ] + inject·response."""
        z = self.size + self.actions
        basis = np.eye(z + self.channels)
        moved = self.advance(basis[: self.size], basis[self.size : z], basis[z:])
        return moved[:, :z], moved[:, z:]

    def spread(self, per_channel: np.ndarray, per_action: np.ndarray) -> np.ndarray:
        """A number for each feature, from one for each channel and action."""
        levels = per_channel[list(self.tracked)]
        return np.concatenate([levels, np.tile(per_channel, self.window), np.tile(per_action, self.past_actions)])
