"""What a run is held to. The controller sees none of it."""

from collections.abc import Iterable

import equinox as eqx
from jaxtyping import Bool, Float

from jaxirl._base.types import Array

OF_A_STEP = ("overshoot", "settling_time", "rise_time")
# These have a highest value for each tracked output, or for each input.
OF_SIGNALS = ("tolerance", *OF_A_STEP, "peak_error", "recovery_time", "peak_input")
# Of the final loop. The last is a highest value, and the others are lowest values.
OF_FREQUENCY = ("gain_margin", "phase_margin", "delay_margin", "peak_sensitivity")
OF_THE_LOOP = ("stable", *OF_FREQUENCY)
REQUIREMENTS = (*OF_SIGNALS, "within", *OF_THE_LOOP)


class Requirements(eqx.Module):
    """The user's own limits. One that is None is not required.

    Attributes:
        within: the lowest and highest value of each signal in `watched`, which gives its kind and its number.
    """

    tolerance: Float[Array, " q"] | None = None
    overshoot: Float[Array, " q"] | None = None
    settling_time: Float[Array, " q"] | None = None
    peak_input: Float[Array, " m"] | None = None
    stable: bool | None = eqx.field(static=True, default=None)
    rise_time: Float[Array, " q"] | None = None
    peak_error: Float[Array, " q"] | None = None
    recovery_time: Float[Array, " q"] | None = None
    within: Float[Array, "signals 2"] | None = None
    watched: tuple[tuple[str, int], ...] = eqx.field(static=True, default=())
    gain_margin: Float[Array, ""] | None = None
    phase_margin: Float[Array, ""] | None = None
    delay_margin: Float[Array, ""] | None = None
    peak_sensitivity: Float[Array, ""] | None = None

    def limits(self, names: Iterable[str]) -> dict[str, Array]:
        """Those of them that are stated."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def of_a_step(self) -> bool:
        return bool(self.limits(OF_A_STEP))

    @property
    def of_an_upset(self) -> bool:
        return self.peak_error is not None or self.recovery_time is not None

    @property
    def of_the_loop(self) -> bool:
        """Whether any needs the final loop of each run."""
        return bool(self.limits(OF_THE_LOOP))

    @property
    def of_the_loop_alone(self) -> bool:
        return self.of_the_loop and set(self.stated) <= set(OF_THE_LOOP)

    @property
    def stated(self) -> list[str]:
        return list(self.limits(REQUIREMENTS))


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
