"""How a kind of plant is read from a scenario's `[plant]` section."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._plants.dynamics import Dynamics
from jaxirl._plants.linear import LinearPlant
from jaxirl._plants.protocol import Plant
from jaxirl._scenario.schema import PlantSettings, Section
from jaxirl._scenario.specification import Code


@dataclasses.dataclass(frozen=True)
class Described:
    """A plant, and its linear form to design from.

    Attributes:
        system: as it is simulated.
        nominal: its smallest linear form, without the dead time that each input has in common.
        dead_time: that common part, for each input.
        operating_input, operating_output: the point that `nominal` deviates from, if it is a linearisation.
    """

    system: Plant
    nominal: LinearPlant
    dead_time: np.ndarray
    notes: tuple[str, ...] = ()
    operating_input: np.ndarray | None = None
    operating_output: np.ndarray | None = None

    @classmethod
    def linearised(cls, plant: Plant, x: np.ndarray, u: np.ndarray) -> Self:
        """For a plant that is not linear, by its tangent at an operating point."""

        def at_start(time: Array, x: Array, u: Array) -> tuple[Dynamics, Array]:
            dynamics = plant.resolved(jnp.ones(()))
            return dynamics.tangent(time, x, u), dynamics.measure(time, x, u)

        with jax.enable_x64(True):
            model, y = jax.tree.map(np.asarray, jax.jit(at_start)(np.zeros(()), x, u))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((model, y))):
            raise InputError("plant.operating_state: the plant has no finite derivative there. Choose another point.")
        model = dataclasses.replace(model, D=model.D if np.any(model.D) else None)
        return cls(plant, model, np.zeros(len(u)), (), u, y)


class Request(NamedTuple):
    """What a plant is made from.

    Attributes:
        identity: a digest of what the user's functions compute.
        physical: whether a transfer function is wanted with its gain and time constants as its values.
        as_matrices: whether it is wanted as matrices, which those of listed plants can replace.
    """

    given: PlantSettings
    code: Code
    identity: str
    physical: bool
    as_matrices: bool


class PlantKind(NamedTuple):
    """An entry of `registry.KINDS`.

    Attributes:
        claims: whether a `[plant]` section is of this kind.
        keys: those that it adds to that section.
    """

    claims: Callable[[PlantSettings, Code], bool]
    describe: Callable[[Request], Described]
    keys: tuple[type[Section], ...] = ()
