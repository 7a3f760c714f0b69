"""What a controller can tell a report about a run: its weights, what it did, and what to change."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from jaxirl._base.types import Array, Plain
from jaxirl._loop.trace import Trace
from jaxirl._plants.protocol import Plant


class Diagnosis(NamedTuple):
    """What a controller can tell of a run.

    Attributes:
        facts: further keys of the run's JSON.
        account: sentences on what it did.
        advice: sentences that take the place of the usual advice.
    """

    facts: Plain = {}
    account: Sequence[str] = ()
    advice: Sequence[str] = ()


class Explaining(eqx.Module):
    """The part of a `Policy` that reports use. None of it changes a simulation, and all of it has a default.

    Attributes:
        loops: the names of the law's critics and actors. For each it shows the signal NAME_data, which holds [F; μ].
        axes: the dimension in a stored run of each signal that it shows, where that is not one for each input.
        speed: the settings that make its loop faster or slower.
    """

    loops: ClassVar[tuple[str, ...]] = ()
    axes: ClassVar[Mapping[str, str]] = {"model_state": "model_state_index"}
    speed: ClassVar[str] = "learning.bandwidth (R, under the paper's defaults)"

    def weights(self, state: PyTree) -> dict[str, tuple[Array, Array]]:
        """The critic and actor of each of the law's `loops`, in the user's units."""
        return {}

    def idle_numbers(self) -> list[str]:
        """The keys of the numbers in a user's own object that its code never looks at."""
        return []

    def fairer_baseline(self) -> Plain | None:
        """The settings of a fairer baseline than the law's own frozen start, if there is one."""
        return None

    def diagnosis(self, trace: Trace, plant: Plant, tracks: bool) -> Diagnosis:
        """The law's own facts and sentences about a run."""
        return Diagnosis()

    def own_failure(self, trace: Trace) -> list[str]:
        """Advice for a run that does not track, if it failed in a way that is peculiar to this law."""
        return []

    def against_harm(self) -> str:
        """Advice for a run in which the frozen start tracks and the learning controller does not."""
        return "Change the law's settings."

    def against_instability(self) -> str:
        """Advice for a run that fails with learning and without it."""
        return f"It fails without learning too. Change {self.speed}, or improve the model."
