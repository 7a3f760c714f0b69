"""What a run is given."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._loop import naming
from jaxirl._loop.protocol import Policy
from jaxirl._loop.requirements import Requirements, Yardstick
from jaxirl._plants.imperfections import Change, Imperfections
from jaxirl._plants.protocol import Plant
from jaxirl._plants.reference import Reference

# The least refinement. The usual samples cost a loop 3° of phase, and these then cost it 0.1°.
REFINEMENT = 32


class Simulation(eqx.Module):
    """Everything that one run needs, as a pytree whose numbers can be differentiated and vmapped.

    Get one from `Scenario.build`, and change its numbers with `replace`.

    Attributes:
        plant: the true plant, with its named values.
        controller: the controller or learning law, with its desired model and its sample time.
        reference: what the tracked outputs should follow.
        imperfections: the noise, quantisation and delay of the two signal paths, and what disturbs the plant.
        change: the change of the plant during the run, if there is one.
        threshold: the share of the change asked for that the final error may be, for the run to track.
        output_limit: the size at which each output counts as diverged.
        weight_limit: the growth at which the weights count as diverged.
        seed: with a run's index, it decides that run's noise and probing.
        steps: the number of samples.
        requirements: the user's own limits.
        yardstick: the levels and sizes that each output's error is compared with.
        refinement: a controller that stands for a continuous one is also judged at samples this many times as short.
    """

    plant: Plant
    controller: Policy
    reference: Reference
    imperfections: Imperfections
    change: Change | None
    threshold: Float[Array, ""]
    output_limit: Float[Array, " p"]
    weight_limit: Float[Array, ""]
    seed: Int[Array, ""]
    steps: int = eqx.field(static=True)
    requirements: Requirements = Requirements()
    yardstick: Yardstick | None = None
    refinement: int = eqx.field(static=True, default=REFINEMENT)

    def parameters(self) -> dict[str, Array]:
        """Every real number in the simulation, by name: `plant.A`, `observer.sigma_critic`, and so on."""
        return naming.parameters(self)

    def replace(self, values: Mapping[str, Array]) -> Self:
        """A copy with other values, which may be traced.

        Args:
            values: by the names of `parameters`. The end of a name stands for all that end so (`Q` sets each
                loop's), and `sigma` and `alpha` set all six. A number given for Q or R multiplies the identity.
        """
        replaced = naming.replace(self, values)
        dt = replaced.controller.wiring.dt
        for name in ("sensor", "actuator"):
            channel = getattr(replaced.imperfections, name)
            known = all(isinstance(number, np.ndarray | np.generic) for number in (channel.delay, dt))
            if known and not 0 <= channel.delay <= (channel.taps + 1e-6) * dt:
                raise InputError(
                    f"{name}.delay must lie from 0 to {channel.taps * dt:g} s, for which this simulation has memory, "
                    f"but is {channel.delay:g} s. Build the scenario with the longest delay, and replace that."
                )
        return replaced

    @property
    def times(self) -> Float[Array, " steps"]:
        """The time of each sample, in seconds."""
        dt = self.controller.wiring.dt
        return jnp.arange(self.steps).astype(dt.dtype) * dt


def is_linear(simulation: Simulation) -> bool:
    return simulation.controller.is_linear and simulation.plant.is_linear
