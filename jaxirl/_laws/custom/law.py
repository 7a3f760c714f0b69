"""An update law of the user's own in the paper's three loops."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxirl._base.errors import InputError
from jaxirl._base.identity import digest
from jaxirl._base.types import Array
from jaxirl._laws.three_loops.law import ThreeLoops
from jaxirl._laws.three_loops.learner import Learner
from jaxirl._laws.three_loops.update import Law
from jaxirl._loop.protocol import Design
from jaxirl._loop.wiring import Wiring
from jaxirl._scenario.schema import Section
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import Numbers


class CustomKeys(Section):
    parameters: dict[str, Numbers] = {}


class CustomLoops(ThreeLoops):
    loop_keys = (*ThreeLoops.loop_keys, CustomKeys)
    compared = False
    learns = updates_weights = True
    usually_tuned = ("actor", "critic")
    field_key = "learning.{loop}.parameters.{field}"

    @classmethod
    def update_law(cls, loop: str, specification: Specification, design: Design) -> Law:
        custom = specification.code.law
        if not isinstance(custom, Law):
            raise InputError("learning.law: a file cannot hold a custom law. In Python, give it as Scenario(law=...).")
        given = specification.settings.learning.of(loop, CustomKeys).parameters
        fields = {x.name: getattr(custom, x.name) for x in dataclasses.fields(custom) if not x.metadata.get("static")}
        if unknown := set(given) - set(fields):
            raise InputError(
                f"learning.parameters.{min(unknown)}: the law has no such field. It has {', '.join(fields)}."
            )
        numbers = {name: np.asarray(value, float) for name, value in fields.items() if isinstance(value, int | float)}
        return dataclasses.replace(custom, **numbers | given)

    @classmethod
    def build(cls, specification: Specification, design: Design, wiring: Wiring, **further: PyTree) -> Self:
        def learn(learners: dict[str, Learner], key: Array, sample: Array) -> list[PyTree]:
            zeros = [(x, jnp.zeros(x.layout.size), jnp.zeros(x.layout.actions)) for x in learners.values()]
            return [x.learn(*x.init(key), F, mu, F, sample, jnp.ones(())) for x, F, mu in zeros]

        policy = super().build(specification, design, wiring)
        identity = digest(learn, policy.learners, np.uint64(0), np.int32(1))
        return dataclasses.replace(policy, wiring=dataclasses.replace(wiring, identity=identity))
