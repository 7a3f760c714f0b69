"""What a run is given, and what it comes to."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._loop import naming
from jaxirl._loop.demands import Requirements, Yardstick
from jaxirl._loop.protocol import Policy
from jaxirl._systems.imperfections import Change, Imperfections
from jaxirl._systems.ode import Plant
from jaxirl._systems.reference import Reference


class Simulation(eqx.Module):
    """Everything that one run needs, as a pytree whose numbers can be differentiated and vmapped."""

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

    def parameters(self) -> dict[str, Array]:
        """Every real number in the simulation, by name: `plant.A`, `observer.sigma_critic`, and so on."""
        return naming.parameters(self)

    def replace(self, values: dict[str, Any]) -> Self:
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
        dt = self.controller.wiring.dt
        return jnp.arange(self.steps).astype(dt.dtype) * dt


class Outcome(eqx.Module):
    """What a run came to. A diverged run has infinite errors and a gradient of zero.

    Attributes:
        bounded: whether the outputs and the weights stayed within their limits.
        tracks: whether it is bounded, and the error of each tracked output is within what is allowed for it.
        tracking_rmse: of the true tracked outputs, over the last quarter of the run.
        observer_rmse: of the true outputs against the controller's estimate, over the last quarter.
        overall_rmse: the tracking RMSE over the whole run.
        effort: the RMS input over the whole run, from the operating point.
        reference_rms: the RMS of the reference over the last quarter.
        bounded_samples: how many samples passed before an output first left its limit.
        actors: each loop's final π, with μ = πF.
        critics: each loop's final S.
        signals: `time`, `x`, `u`, `y`, `reference` and the controller's signals, if they were recorded.
        state: the controller's final state.
        measures: what the verdict rests on, most with an entry for each tracked output: `error` (between samples
            too), `allowed`, `overshoot`, `settling_time`, `peak_input` and others.
    """

    bounded: Bool[Array, ""]
    tracks: Bool[Array, ""]
    tracking_rmse: Float[Array, ""]
    observer_rmse: Float[Array, ""]
    overall_rmse: Float[Array, ""]
    effort: Float[Array, ""]
    reference_rms: Float[Array, ""]
    bounded_samples: Int[Array, ""]
    actors: dict[str, Array]
    critics: dict[str, Array]
    signals: dict[str, Array]
    state: Any
    measures: dict[str, Any] = eqx.field(default_factory=dict)
