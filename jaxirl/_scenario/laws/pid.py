"""A PID tuned on the desired model, to compare with."""

import dataclasses
from typing import Any

from jaxirl._design import feedback
from jaxirl._loop.fixed import Pid
from jaxirl._loop.protocol import Policy, Wiring
from jaxirl._scenario import usage
from jaxirl._scenario.laws.kind import Design
from jaxirl._scenario.laws.own import OwnKind
from jaxirl._scenario.plan import Plan
from jaxirl._scenario.plants import Plants
from jaxirl._scenario.schema import LearningSettings
from jaxirl._scenario.specification import Specification, plain


class PidKind(OwnKind):
    compared = is_designed = True
    speed = "learning.bandwidth"

    def design(self, learning: LearningSettings, plan: Plan) -> tuple[Any, dict[str, Any]]:
        plant = feedback.as_measured(plan.model.outputs(plan.tracked), plan.declared.delay, plan.dt)
        usage.use("learning.bandwidth")
        return feedback.tuned_pid(plant, plan.bandwidth), {}

    def adjusted(self, design: Design, specification: Specification, plants: Plants) -> Design:
        gains, drives = design.parts
        listed = ", ".join(f"{name} = {[float(f'{x:.4g}') for x in values]}" for name, values in gains.items())
        note = (
            f"The pid has the most integral gain under a limit on the sensitivity peak: {listed}, on inputs "
            f"{plain(drives)}."
        )
        return dataclasses.replace(design, plan=dataclasses.replace(design.plan, notes=(*design.plan.notes, note)))

    def policy(self, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        return Pid(wiring, *design.parts)

    def tuned_settings(self, policy: Any) -> dict[str, Any]:
        gains = {f"controller.{name}": value for name, value in policy.own.items()}
        return gains | {"learning.law": "own", "controller.drives": policy.drives}
