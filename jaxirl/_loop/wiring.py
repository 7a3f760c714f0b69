"""What a controller is told of its plant."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._plants.imperfections import Limits
from jaxirl._plants.linear import LinearPlant
from jaxirl._plants.system import System


class Wiring(eqx.Module):
    """All that a controller knows of its plant, besides measurements.

    Attributes:
        model: the desired model, in deviations from the operating point.
        limits: the actuator's limits, in deviations too.
        identity: a digest of what a user's law or controller computes, so that no cache outlives an edit.
    """

    model: LinearPlant
    dt: Float[Array, ""]
    tracked: tuple[int, ...] = eqx.field(static=True)
    limits: Limits = Limits()
    operating_input: Float[Array, " m"] | None = None
    operating_output: Float[Array, " p"] | None = None
    identity: str = eqx.field(static=True, default="")

    def resting_input(self) -> Float[Array, " m"]:
        zero = jnp.zeros(self.model.inputs, self.dt.dtype)
        return zero if self.operating_input is None else self.operating_input

    def unconstrained(self) -> "Wiring":
        return dataclasses.replace(self, limits=Limits(), operating_input=None, operating_output=None)

    def output_deviation(self, y: Float[Array, " p"]) -> Float[Array, " p"]:
        return y if self.operating_output is None else y - self.operating_output

    def reference_deviation(self, reference: Float[Array, "... q"]) -> Float[Array, "... q"]:
        if self.operating_output is None:
            return reference
        return reference - pick(self.operating_output, self.tracked)

    @classmethod
    def bare(cls, model: System, dt: float, tracked: tuple[int, ...]) -> Self:
        """In NumPy, with no limits and no operating point, for a design to try a controller with."""
        plant = LinearPlant(model.A, model.B, model.C, model.D, np.zeros(len(model.A)), model.dt is not None)
        return cls(plant, np.asarray(dt), tracked)
