"""The numbers that are tuned, and their values at a point of their coordinates."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Self

import numpy as np
from jaxtyping import PyTree

from jaxirl._loop import naming
from jaxirl._loop.protocol import Policy
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.tunable import Tunable
from jaxirl._loop.tuning import Named


@dataclasses.dataclass(frozen=True)
class Coordinates:
    free: tuple[tuple[str, Tunable], ...]

    @classmethod
    def of(cls, policy: Policy, wanted: Sequence[str] | None) -> Self:
        tunable = policy.tunable()
        names = [name for name, each in tunable.items() if each.usual]
        if wanted is not None:
            spelt = [name + ".amplitude" if name.endswith("probing") else name for name in wanted]
            names = [full for name in spelt for full in naming.matching(name, list(tunable))]
        return cls(tuple((name, tunable[name]) for name in dict.fromkeys(names)))

    def origin(self, simulation: Simulation) -> Named:
        start = simulation.parameters()
        return {name: np.zeros_like(start[name]) for name, _ in self.free}

    def values(self, simulation: Simulation, basis: PyTree, point: Named) -> Named:
        start = simulation.parameters()
        return {name: simulation.controller.moved(each, name, start, basis, point) for name, each in self.free}

    def reset(self, point: Named, loops: Collection[str]) -> Named:
        """With these loops back at their start."""
        return {name: 0 * point[name] if each.loop in loops else point[name] for name, each in self.free}
