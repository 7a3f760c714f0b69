"""Which numbers of a controller `tune` may move, and how."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array, Plain
from jaxirl._loop.tunable import Tunable

Named = dict[str, Array]


class Tuning(eqx.Module):
    """The part of a `Policy` that `tune` uses. A law that can be tuned writes `tunable`, and seldom needs the rest."""

    def tunable(self) -> dict[str, Tunable]:
        """The numbers that `tune` may move, by their names in `Simulation.parameters`."""
        raise InputError("learning.law: this baseline has nothing to tune. Choose a learning law or a controller.")

    def tuning_basis(self, data: Mapping[str, np.ndarray]) -> PyTree:
        """Whatever `moved` needs to make a unit move of any number matter alike, from each loop's [F; μ] in one run."""
        return {}

    def moved(self, tunable: Tunable, name: str, start: Named, basis: PyTree, point: Named) -> Array:
        """The value of one tunable number at a point of the optimiser's coordinates."""
        return tunable.moved(start[name], point[name])

    def tuned_settings(self) -> Plain:
        """The settings that a tuned scenario needs beside the tuned numbers."""
        return {}
