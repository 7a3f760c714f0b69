"""LQG and model-reference adaptive control, to compare with."""

from typing import Any

from jaxirl._design import baselines
from jaxirl._loop.protocol import Policy, Wiring
from jaxirl._scenario import usage
from jaxirl._scenario.laws.kind import Design, Kind
from jaxirl._scenario.learners import LoopDesign
from jaxirl._scenario.plan import Plan
from jaxirl._scenario.schema import LearningSettings
from jaxirl._scenario.specification import Specification


class LqgKind(Kind):
    def design(self, learning: LearningSettings, plan: Plan) -> tuple[Any, dict[str, Any]]:
        with usage.recording() as used:
            following = LoopDesign("model_following", learning, plan)
        # It has no window, so of that loop's settings only the costs matter.
        usage.use(*(key for key in used if key.rpartition(".")[2] not in ("features", "window", "past_actions")))
        return (following.error_cost(), following.R), {}

    def policy(self, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        plan, ratio, (Q, R) = design.plan, specification.settings.learning.lqg_noise_ratio, design.parts
        return baselines.design_lqg(wiring, plan.model, plan.sizes, Q, R, plan.steps, ratio)


class MracKind(Kind):
    actors_suffice = False

    def policy(self, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        plan, rate = design.plan, specification.settings.learning.mrac_rate
        usage.use("learning.bandwidth", "learning.input_scale", "learning.output_scale")
        return baselines.design_mrac(wiring, plan.model, plan.sizes, plan.bandwidth, rate)
