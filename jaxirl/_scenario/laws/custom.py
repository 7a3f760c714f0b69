"""An update law of the user's own in the paper's three loops."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.identity import digest
from jaxirl._learning.law import Law
from jaxirl._loop.protocol import Policy, Wiring
from jaxirl._scenario.laws.kind import Design
from jaxirl._scenario.laws.three_loops import ThreeLoops
from jaxirl._scenario.specification import Specification


class CustomKind(ThreeLoops):
    compared, learns, tuned = False, True, ("actor", "critic")
    updates_weights = True
    field_key = "learning.{loop}.parameters.{field}"

    def law(self, loop: str, specification: Specification, design: Design) -> Law:
        custom, given = specification.code.law, specification.settings.learning.of(loop).parameters
        if custom is None:
            raise InputError("learning.law: a file cannot hold a custom law. In Python, give it as Scenario(law=...).")
        fields = {x.name: getattr(custom, x.name) for x in dataclasses.fields(custom) if not x.metadata.get("static")}
        if unknown := set(given) - set(fields):
            raise InputError(
                f"learning.parameters.{min(unknown)}: the law has no such field. It has {', '.join(fields)}."
            )
        numbers = {name: np.asarray(value, float) for name, value in fields.items() if isinstance(value, int | float)}
        return dataclasses.replace(custom, **numbers | given)

    def policy(self, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        policy = super().policy(specification, design, wiring)

        def learn(learners: dict, key: np.ndarray, sample: np.ndarray) -> list:
            zeros = [(x, jnp.zeros(x.layout.size), jnp.zeros(x.layout.actions)) for x in learners.values()]
            return [x.learn(*x.init(key), F, mu, F, sample, jnp.ones(())) for x, F, mu in zeros]

        identity = digest(learn, policy.learners, np.uint64(0), np.int32(1))
        return dataclasses.replace(policy, wiring=dataclasses.replace(wiring, identity=identity))
