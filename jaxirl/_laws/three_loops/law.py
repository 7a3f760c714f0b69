"""The paper's three loops with learning off. Every update law builds on it."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from jaxtyping import PyTree

from jaxirl._base.types import Array, Plain
from jaxirl._design.plan import Plan
from jaxirl._laws.three_loops.design import LoopDesign, starts
from jaxirl._laws.three_loops.diagnostics import loop_facts
from jaxirl._laws.three_loops.keys import LoopKeys, ThreeLoopKeys
from jaxirl._laws.three_loops.step import ControllerState, Stopping, ThreeLoopStep
from jaxirl._laws.three_loops.tuning import Basis, congruent
from jaxirl._laws.three_loops.update import Frozen, Law
from jaxirl._loop import naming
from jaxirl._loop.explaining import Diagnosis
from jaxirl._loop.protocol import Design
from jaxirl._loop.trace import Trace
from jaxirl._loop.tunable import POSITIVE, UNBOUNDED, Tunable
from jaxirl._loop.tuning import Named
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.protocol import Plant
from jaxirl._scenario import usage
from jaxirl._scenario.schema import LOOPS, LearningSettings, Section, Settings, UncertaintySettings
from jaxirl._scenario.specification import Specification

# A learner's numbers that can be tuned, with the key and the bounds of each.
_OF_A_LEARNER = {
    "Q": ("Q", POSITIVE),
    "R": ("R", UNBOUNDED),
    "actor": ("actor", UNBOUNDED),
    "critic": ("critic", UNBOUNDED),
    "probing.amplitude": ("probing", POSITIVE),
}


class ThreeLoops(ThreeLoopStep):
    """The frozen start. A subclass gives each loop its `update_law`.

    Attributes:
        usual_action: what a window loop learns from unless the scenario says.
        updates_weights: whether the three loops' critics and actors change.
        usually_tuned: what `tune` frees by default, beside the update law's bounded fields.
        field_key: where a field of the update law stands in a scenario.
    """

    keys: ClassVar[tuple[type[Section], ...]] = (ThreeLoopKeys,)
    loop_keys: ClassVar[tuple[type[Section], ...]] = (LoopKeys,)
    usual_action: ClassVar[str] = "own"
    updates_weights: ClassVar[bool] = False
    usually_tuned: ClassVar[tuple[str, ...]] = ("actor",)
    field_key: ClassVar[str] = "learning.{loop}.{field}"

    @classmethod
    def loop_designs(cls, learning: LearningSettings, plan: Plan) -> Mapping[str, LoopDesign]:
        return {name: LoopDesign(name, learning, plan) for name in LOOPS}

    @classmethod
    def update_law(cls, loop: str, specification: Specification, design: Design) -> Law:
        return design.parts[loop].law

    @classmethod
    def _total(cls, learning: LearningSettings) -> frozenset[str]:
        usage.use("learning.model_following_action")  # It also says which loop steers the plant.
        with contextlib.nullcontext() if cls.updates_weights else usage.unrecorded():
            return frozenset(x for x in LOOPS if (getattr(learning, f"{x}_action") or cls.usual_action) == "total")

    @classmethod
    def design(cls, settings: Settings, plan: Plan) -> Design:
        loops = cls.loop_designs(settings.learning, plan)
        first = starts(loops, "model_following" in cls._total(settings.learning))
        learners = {name: loop.learner(first[name]) for name, loop in loops.items()}
        choices = {f"learning.{name}.{key}": x for name, loop in loops.items() for key, x in loop.choices.items()}
        return Design(plan, learners, choices)

    @classmethod
    def build(cls, specification: Specification, design: Design, wiring: Wiring, **further: PyTree) -> Self:
        learning = specification.settings.learning
        given = learning.seen_as(ThreeLoopKeys)
        stopping = None
        if cls.updates_weights and given.tolerance is not None:
            patience = min(given.patience, np.iinfo(np.int32).max)
            stopping = Stopping(np.asarray(given.tolerance), np.asarray(patience, np.int32))
        learners = {
            x: dataclasses.replace(design.parts[x], law=cls.update_law(x, specification, design)) for x in LOOPS
        }
        return cls(wiring, **learners, total=cls._total(learning), stopping=stopping, **further)

    def with_random_start(self, given: UncertaintySettings) -> Self:
        if given.initial_weights is None:
            return self
        width = np.asarray(given.initial_weights, self.wiring.dt.dtype)
        return self.with_learners(lambda _, learner: dataclasses.replace(learner, weight_spread=width))

    def frozen(self) -> "ThreeLoops":
        still = {name: dataclasses.replace(x, law=Frozen(), probing=None) for name, x in self.learners.items()}
        if type(self) is ThreeLoops and all(learner.probing is None for learner in self.learners.values()):
            return self
        return ThreeLoops(self.wiring, still["observer"], still["closed_loop"], still["model_following"], self.total)

    def restored(self, actors: Named) -> ControllerState | None:
        learnt = self.with_learners(lambda name, x: dataclasses.replace(x, actor=actors[name], random_start=False))
        return learnt.init(np.uint64(0))

    def users_numbers(self) -> list[Law]:
        return [learner.law for learner in self.learners.values()]

    def diagnosis(self, trace: Trace, plant: Plant, tracks: bool) -> Diagnosis:
        return Diagnosis(loop_facts(self, trace, plant))

    def own_failure(self, trace: Trace) -> list[str]:
        if not np.any(trace.actors["model_following"]):
            return ["The model_following actor stayed at zero. Use a designed start, or the least-squares law."]
        return []

    def tunable(self) -> dict[str, Tunable]:
        tunables = {}
        is_drawn = any(learner.random_start for learner in self.learners.values())
        for loop, learner in self.learners.items():
            for name, (key, bounds) in _OF_A_LEARNER.items():
                if not (is_drawn and name in ("actor", "critic")):
                    tunables[f"{loop}.{name}"] = Tunable(
                        f"learning.{loop}.{key}", bounds, name in self.usually_tuned, loop
                    )
            for field in dataclasses.fields(learner.law):
                low, high = learner.law.bounds.get(field.name, UNBOUNDED)
                key = self.field_key.format(loop=loop, field=field.name)
                usual = field.name in learner.law.bounds
                tunables[f"{loop}.{field.name}"] = Tunable(key, (low, high), usual, loop, low == 0 and high < math.inf)
        present = naming.parameters(self)
        return {name: tunable for name, tunable in tunables.items() if name in present}

    def tuning_basis(self, data: Mapping[str, np.ndarray]) -> dict[str, Basis]:
        return {loop: Basis.of(learner, data[loop].astype(float)) for loop, learner in self.learners.items()}

    def moved(self, tunable: Tunable, name: str, start: Named, basis: dict[str, Basis], point: Named) -> Array:
        loop, part = name.split(".", 1)
        if part == "actor":
            return start[name] + basis[loop].actor_change(point[name])
        if part == "critic":
            return basis[loop].critic(point[name], point.get(f"{loop}.actor", 0))
        if part in ("Q", "R") and start[name].ndim == 2:
            return congruent(start[name], point[name])
        return tunable.moved(start[name], point[name])

    def tuned_settings(self) -> Plain:
        fixed = {name: learner for name, learner in self.learners.items() if not learner.random_start}
        return {
            f"learning.{name}.{part}": getattr(x, part) for name, x in fixed.items() for part in ("actor", "critic")
        }
