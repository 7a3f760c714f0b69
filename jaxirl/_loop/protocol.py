"""The whole protocol of a law: how its controller is designed and analysed, and the other parts that it is made of."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxirl._base.types import Array, Plain
from jaxirl._design.plan import Plan
from jaxirl._loop.explaining import Explaining
from jaxirl._loop.stepper import Stepper
from jaxirl._loop.tuning import Named, Tuning
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.build import Plants
from jaxirl._plants.system import System
from jaxirl._scenario.schema import Section, Settings, UncertaintySettings
from jaxirl._scenario.specification import Specification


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


class Designing(Stepper):
    """The part of a `Policy` that makes its controller from a scenario. A law writes `build`.

    Attributes:
        keys, loop_keys: the keys that the law adds to `[learning]`, and those that each loop's section also takes.
        rates: those of its keys that become one of its numbers as they are, so that a sweep of them designs once.
        compared: whether `compare` includes it by default.
        learns: whether it has to earn its place beside the frozen start.
        is_designed: whether it is made from the desired model, and not given.
    """

    keys: ClassVar[tuple[type[Section], ...]] = ()
    loop_keys: ClassVar[tuple[type[Section], ...]] = ()
    rates: ClassVar[tuple[str, ...]] = ()
    compared: ClassVar[bool] = True
    learns: ClassVar[bool] = False
    is_designed: ClassVar[bool] = True

    @classmethod
    def design(cls, settings: Settings, plan: Plan) -> Design:
        """The slow part of making the controller. It is cached, so it is not shown the `rates` or `[controller]`."""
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
        """The controller as a Monte Carlo study runs it, with any uncertainty of its first weights."""
        return self

    def users_numbers(self) -> PyTree:
        """The numbers that came from Python objects, by which a study knows that it resumes with the same."""
        return ()


class Policy(Designing, Explaining, Tuning):
    """A law. It must write `build`, `init` and `control`. What follows is what a verdict needs to know of it."""

    @property
    def work(self) -> int:
        """About how many numbers one step of the controller touches."""
        return len(self.wiring.model.A) ** 2

    @property
    def order(self) -> int:
        """About how many states the controller has once its weights are fixed."""
        return len(self.wiring.model.A)

    @property
    def is_random(self) -> bool:
        """Whether the controller draws random numbers, so that two runs on one plant differ."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether the controller is linear once its weights are fixed."""
        return True

    @property
    def varies_with_time(self) -> bool:
        """Whether the controller's input depends on a clock or a counter once its weights are fixed."""
        return False

    def frozen(self) -> "Policy":
        """The same controller without learning or probing. One that has neither returns itself."""
        return self

    def held(self) -> "Policy":
        """The controller that goes on from any state of this one, but learns no more."""
        return self.frozen()

    def restored(self, actors: Named) -> PyTree | None:
        """The state that the controller ended in, if the actors of a stored run are enough to tell."""
        return self.init(np.uint64(0)) if self.frozen() is self else None

    def linear(self, final: PyTree, y: Array, reference: Array) -> tuple["Policy", PyTree]:
        """The linear controller that a run ends with, in deviations and without limits, and a state of it."""
        return dataclasses.replace(self.held(), wiring=self.wiring.unconstrained()), final

    def refined(self, times: int) -> "Policy | None":
        """If the controller stands for a continuous one, the same one sampled so many times as fast."""
        return None

    def continuous_form(self) -> System | None:
        """If the controller stands for a continuous one, that one in NumPy, from −y to u."""
        return None

    def weights_bounded(self, first: PyTree, last: PyTree, limit: Array) -> Array:
        """Whether the weights are finite, and have grown by less than `limit` times between two states."""
        return jnp.asarray(True)

    def accepted_no_update(self, state: PyTree) -> Array:
        """Whether the controller had to learn before it could act, and never did."""
        return jnp.asarray(False)
