"""The one protocol of a controller: how it is designed, how it steps, and what it can tell of itself."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array, Plain
from jaxirl._design.plan import Plan
from jaxirl._loop.trace import Trace
from jaxirl._loop.tunable import Tunable
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.build import Plants
from jaxirl._plants.protocol import Plant
from jaxirl._plants.system import System
from jaxirl._scenario.schema import Section, Settings, UncertaintySettings
from jaxirl._scenario.specification import Specification

Named = dict[str, Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """All that is worked out from the desired model.

    Attributes:
        parts: whatever the law's `design` made for its `build`.
        choices: each setting that was left out and chosen, by its key.
    """

    plan: Plan
    parts: Any = None
    choices: Plain = dataclasses.field(default_factory=dict)


class Action(NamedTuple):
    """What one step gives: the input, the controller's estimate of the output, and signals for plots."""

    u: Float[Array, " m"]
    estimate: Float[Array, " p"] | None = None
    signals: Mapping[str, Array] = {}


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


class Policy(eqx.Module):
    """A controller. A law is a subclass that writes `build`, `init` and `control`. All else has a default.

    Attributes:
        keys, loop_keys: the keys that it adds to `[learning]`, and those that each loop's section also takes.
        rates: those of its keys that become one of its numbers as they are, so that a sweep of them designs once.
        compared: whether `compare` includes it by default.
        learns: whether it has to earn its place beside the frozen start.
        is_designed: whether it is made from the desired model, and not given.
        loops: the names of its critics and actors. For each it shows the signal NAME_data, which holds [F; μ].
        axes: the dimension in a stored run of each signal that it shows, where that is not one for each input.
        speed: the settings that make its loop faster or slower.
    """

    wiring: Wiring

    keys: ClassVar[tuple[type[Section], ...]] = ()
    loop_keys: ClassVar[tuple[type[Section], ...]] = ()
    rates: ClassVar[tuple[str, ...]] = ()
    compared: ClassVar[bool] = True
    learns: ClassVar[bool] = False
    is_designed: ClassVar[bool] = True
    loops: ClassVar[tuple[str, ...]] = ()
    axes: ClassVar[Mapping[str, str]] = {"model_state": "model_state_index"}
    speed: ClassVar[str] = "learning.bandwidth (R, under the paper's defaults)"

    # How it is made.

    @classmethod
    def design(cls, settings: Settings, plan: Plan) -> Design:
        """The slow part of making it. That is cached, so it is not shown the `rates` or `[controller]`."""
        return Design(plan)

    @classmethod
    def adjusted(cls, design: Design, settings: Settings, plants: Plants) -> Design:
        """The design once all the settings are known."""
        return design

    @classmethod
    def build(cls, specification: Specification, design: Design, wiring: Wiring) -> "Policy":
        """The controller. Read a setting only where it takes effect: one that is never read is named in a note."""
        raise NotImplementedError

    def with_random_start(self, given: UncertaintySettings) -> Self:
        """As a study runs it."""
        return self

    def sampled(self) -> Self:
        """Ready to step."""
        model = self.wiring.model.sampled(self.wiring.dt)
        return dataclasses.replace(self, wiring=dataclasses.replace(self.wiring, model=model))

    # How it steps.

    @abc.abstractmethod
    def init(self, key: Array) -> PyTree:
        """The state before the first sample. What it learns belongs in a part that is named `weights`."""

    @abc.abstractmethod
    def control(self, state: PyTree, y: Array, reference: Array, sample: Array) -> tuple[PyTree, Action]:
        """One sample, in deviations from the operating point. The input must keep within `wiring.limits`."""

    def step(self, state: PyTree, y: Array, reference: Array, sample: Array) -> tuple[PyTree, Action]:
        """Measure, learn, act."""
        wiring = self.wiring
        state, action = self.control(state, wiring.output_deviation(y), wiring.reference_deviation(reference), sample)
        if wiring.operating_input is None:
            return state, action
        estimate = None if action.estimate is None else action.estimate + wiring.operating_output
        return state, Action(action.u + wiring.operating_input, estimate, action.signals)

    @property
    def work(self) -> int:
        """About how many numbers one step touches."""
        return len(self.wiring.model.A) ** 2

    @property
    def order(self) -> int:
        """About how many states it has once its weights are fixed."""
        return len(self.wiring.model.A)

    @property
    def is_random(self) -> bool:
        return False

    # How it is judged.

    @property
    def is_linear(self) -> bool:
        """Whether it is linear once its weights are fixed."""
        return True

    @property
    def varies_with_time(self) -> bool:
        """Whether its input depends on a clock or a counter once its weights are fixed."""
        return False

    def frozen(self) -> "Policy":
        """The same controller without learning or probing. One that has neither returns itself."""
        return self

    def held(self) -> "Policy":
        """The controller that goes on from any state of this one, but learns no more."""
        return self.frozen()

    def linear(self, final: PyTree, y: Array, reference: Array) -> tuple["Policy", PyTree]:
        """The linear controller that it ends as, in deviations and without limits, and a state of it."""
        return dataclasses.replace(self.held(), wiring=self.wiring.unconstrained()), final

    def refined(self, times: int) -> "Policy | None":
        """If it stands for a continuous controller, the same one sampled so many times as fast."""
        return None

    def continuous_form(self) -> System | None:
        """If it stands for a continuous controller, that controller in NumPy, from −y to u."""
        return None

    def weights_bounded(self, first: PyTree, last: PyTree, limit: Array) -> Array:
        """Whether its weights are finite, and have grown by less than `limit` times."""
        return jnp.asarray(True)

    def accepted_no_update(self, state: PyTree) -> Array:
        """Whether it had to learn before it could act, and never did."""
        return jnp.asarray(False)

    # What it can tell.

    def weights(self, state: PyTree) -> dict[str, tuple[Array, Array]]:
        """The critic and actor of each of its `loops`, in the user's units."""
        return {}

    def restored(self, actors: Named) -> PyTree | None:
        """The state that it ended in, if the actors of a stored run are enough to tell."""
        return self.init(np.uint64(0)) if self.frozen() is self else None

    def users_numbers(self) -> PyTree:
        """Those that came from Python objects, by which a study knows that it resumes with the same."""
        return ()

    def idle_numbers(self) -> list[str]:
        """The keys of the numbers in a user's own object that its code never looks at."""
        return []

    def fairer_baseline(self) -> Plain | None:
        """The settings of a fairer baseline than its own start, if there is one."""
        return None

    def diagnosis(self, trace: Trace, plant: Plant, tracks: bool) -> Diagnosis:
        return Diagnosis()

    def own_failure(self, trace: Trace) -> list[str]:
        """Advice for a run that does not track, if it failed in a way that is peculiar to this law."""
        return []

    def against_harm(self) -> str:
        """What to do if the frozen start tracks, and it does not."""
        return "Change the law's settings."

    def against_instability(self) -> str:
        return f"It fails without learning too. Change {self.speed}, or improve the model."

    # How it is tuned.

    def tunable(self) -> dict[str, Tunable]:
        """The numbers that `tune` may move, by their names in `Simulation.parameters`."""
        raise InputError("learning.law: this baseline has nothing to tune. Choose a learning law or a controller.")

    def tuning_basis(self, data: Mapping[str, np.ndarray]) -> PyTree:
        """Whatever `moved` needs to make a unit move of any number matter alike, from each loop's [F; μ] in one run."""
        return {}

    def moved(self, tunable: Tunable, name: str, start: Named, basis: PyTree, point: Named) -> Array:
        """The value of one number at a point of the coordinates."""
        return tunable.moved(start[name], point[name])

    def tuned_settings(self) -> Plain:
        """What a scenario needs beside the tuned numbers."""
        return {}
