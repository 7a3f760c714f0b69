"""What a run is held to. The controller sees none of it."""

import equinox as eqx
from jaxtyping import Bool, Float

from jaxirl._base.types import Array

REQUIREMENTS = ("tolerance", "overshoot", "settling_time", "peak_input", "stable")


class Requirements(eqx.Module):
    """The user's own limits. One that is None is not required."""

    tolerance: Float[Array, " q"] | None = None
    overshoot: Float[Array, " q"] | None = None
    settling_time: Float[Array, " q"] | None = None
    peak_input: Float[Array, " m"] | None = None
    stable: bool | None = eqx.field(static=True, default=None)

    @property
    def of_a_step(self) -> bool:
        return self.overshoot is not None or self.settling_time is not None

    @property
    def stated(self) -> list[str]:
        return [name for name in REQUIREMENTS if getattr(self, name) is not None]


class Yardstick(eqx.Module):
    """What the error of each tracked output is compared with.

    Attributes:
        first_output: where the nominal plant starts.
        noise_floor: the error that the declared noise and quantisation leave under any controller.
        natural_size: how far the output moves in this task, which says what is only rounding.
        settled: if the reference jumps late in the run, the samples at which it has held a level long enough.
        signs: of the plant's values that cannot pass through zero, as a mass cannot. It is 0 for other entries.
    """

    first_output: Float[Array, " q"]
    noise_floor: Float[Array, " q"]
    natural_size: Float[Array, " q"]
    settled: Bool[Array, " steps"] | None = None
    signs: dict[str, Array] = eqx.field(default_factory=dict)
