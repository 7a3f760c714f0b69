"""What a run is held to, as far as the scan has to know. The controller sees none of it."""

from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
from jaxtyping import Bool, Float, PyTree

from jaxirl._base.types import Array


class Course(NamedTuple):
    """The signals at one sample, and at equal intervals until the next.

    Attributes:
        errors: the reference less each tracked output. It follows the reference between samples only if a `Limit` asks.
        step_size: from each tracked output at the moment of a step to the reference.
    """

    sample: Array
    outputs: Float[Array, "parts p"]
    states: Float[Array, "parts n"]
    inputs: Float[Array, "1 m"]
    errors: Float[Array, "parts q"]
    step_size: Float[Array, " q"]


class Limit(eqx.Module):
    """The part of a requirement that runs inside the scan. `_requirements` has the whole protocol.

    Attributes:
        key: its name in `[requirements]`.
        needs_step: whether it needs a step as the reference, and the measures of that step.
        follows_reference: whether it needs the reference between samples too.
    """

    limit: Array

    key: ClassVar[str]
    needs_step: ClassVar[bool] = False
    follows_reference: ClassVar[bool] = False

    @property
    def states(self) -> int:
        """How many of the plant's first states it needs in a `Course`."""
        return 0

    def empty_tally(self, simulation: PyTree) -> PyTree:
        """What it has seen of a simulation before the first sample, or None if it keeps no tally of its own."""
        return None

    def tallied(self, tally: PyTree, simulation: PyTree, course: Course) -> PyTree:
        """Its tally after one more sample."""
        return tally


Kind = TypeVar("Kind", bound=Limit)


class Requirements(eqx.Module):
    """The user's own limits. Each is also an attribute by its key, which is None if it is not required.

    Attributes:
        at_measurements: whether margins are required at each measurement that is fed back, as well as at each input.
    """

    each: tuple[Limit, ...] = ()
    at_measurements: bool = eqx.field(static=True, default=True)
    keys: tuple[str, ...] = eqx.field(static=True, default=())

    def __getattr__(self, key: str) -> Array:
        if key not in vars(self).get("keys", ()):
            raise AttributeError(key)
        return self.limit(key)

    def limit(self, key: str) -> Array:
        return next((each.limit for each in self.each if each.key == key), None)

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self.each if isinstance(each, kind)]

    @property
    def stated(self) -> list[str]:
        return [each.key for each in self.each]


class Yardstick(eqx.Module):
    """What the error of each tracked output is compared with.

    Attributes:
        first_output: where the nominal plant starts.
        noise_floor: the error that the declared noise and quantisation leave under any controller.
        natural_size: how far the output moves in this task, which says what is only rounding.
        settled: if the reference jumps late in the run, the samples at which it has held a level long enough.
        signs: of the plant's values that cannot pass through zero, as a mass cannot. It is 0 for other entries.
        signal_sizes: the usual size of each input, and then of each output.
        level_ends: the times just before which a nonlinear loop is judged too, since it is at another level there.
    """

    first_output: Float[Array, " q"]
    noise_floor: Float[Array, " q"]
    natural_size: Float[Array, " q"]
    settled: Bool[Array, " steps"] | None = None
    signs: dict[str, Array] = eqx.field(default_factory=dict)
    signal_sizes: Float[Array, " signals"] | None = None
    level_ends: tuple[Float[Array, ""], ...] = ()
