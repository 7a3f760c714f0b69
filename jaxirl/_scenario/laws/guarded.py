"""The guarded law: the designed controller, and a fit of the model's error that takes over if it must."""

from typing import Any

import numpy as np

from jaxirl._design import corrections, weights
from jaxirl._design.baselines import AssumptionError, integral_critic
from jaxirl._learning.identification import Identifier
from jaxirl._loop.guarded import Guarded
from jaxirl._loop.protocol import Policy, Wiring
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._scenario.laws.kind import Design
from jaxirl._scenario.laws.three_loops import ThreeLoops
from jaxirl._scenario.learners import LoopDesign
from jaxirl._scenario.plan import Plan
from jaxirl._scenario.schema import LearningSettings
from jaxirl._scenario.specification import Specification

_MOST_STATES, _MOST_TOLD = 120, 4
# The share of the allowed error that is always expected, beside the sensor's noise.
_FLOOR = 0.3


class GuardedKind(ThreeLoops):
    learns, actors_suffice = True, False

    def design(self, learning: LearningSettings, plan: Plan) -> tuple[Any, dict[str, Any]]:
        (learners, choices), sizes, tracked = super().design(learning, plan), plan.sizes, list(plan.tracked)
        seen = corrections.as_seen(plan.model, sizes, plan.declared.delay, plan.dt)
        if len(seen.A) > _MOST_STATES:
            raise AssumptionError(
                f"learning.law: guarded fits models of up to {_MOST_STATES} states, delays included, and this one has "
                f"{len(seen.A)}. Give a smaller desired model."
            )
        following, levels = LoopDesign("model_following", learning, plan), sizes.outputs[tracked]
        Q, R = following.error_cost() * np.outer(levels, levels), following.R * np.outer(sizes.inputs, sizes.inputs)
        fade, f = 1 - max(1 / plan.steps, 2e-3 * plan.bandwidth * plan.dt), len(seen.A) + len(tracked)
        S = integral_critic(seen, tracked, Q, R, fade)
        identifier = Identifier(
            np.hstack([seen.A, seen.B]),
            corrections.likely_errors(plan.model, sizes, plan.declared.delay, plan.dt),
            seen.C,
            seen.C[tracked],
            (plan.declared.noise / sizes.outputs) ** 2,
            Q,
            R,
            S[:f, :f] + S[:f, f:] @ weights.greedy(S, f),
            np.asarray(fade),
        )
        return learners | {"identifier": identifier}, choices

    def policy(self, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        plan, identifier, settings = design.plan, design.parts["identifier"], specification.settings
        noise, start = identifier.sensor[list(plan.tracked)].sum(), wiring.model.x0 / plan.sizes.state
        return Guarded(
            **vars(super().policy(specification, design, wiring)),
            identifier=identifier,
            input_scale=plan.sizes.inputs,
            output_scale=plan.sizes.outputs,
            first_state=np.pad(start, (0, len(identifier.dynamics) - len(start))),
            alarm=np.asarray(settings.learning.alarm),
            evidence=np.asarray(settings.learning.evidence),
            floor=np.sqrt(noise + (_FLOOR * settings.simulation.threshold) ** 2),
            pace=np.asarray(plan.bandwidth * plan.dt),
        )

    def report(self, simulation: Simulation, outcome: Outcome) -> dict[str, Any]:
        signals, last = outcome.signals, int(outcome.bounded_samples)
        changes, account = [], []
        for k in np.flatnonzero(np.diff(signals["in_charge"][:last, 0])):
            excess = float(
                signals["watched_error"][k, 0] / signals["alarm_level"][k, 0] * simulation.parameters()["alarm"]
            )
            time, learnt = float(signals["time"][k + 1]), bool(signals["in_charge"][k + 1, 0])
            why = (
                f"the error was {excess:.3g} times what the design expects, and the fit's correction to the model "
                f"was {signals['evidence'][k, 0] ** 0.5:.3g} times its own doubt"
                if learnt
                else "the error had grown under the learnt policy"
            )
            changes.append({"time": time, "to": "learnt" if learnt else "designed", "why": why})
            account.append(
                f"At t = {time:.4g} s it changed {'over to the learnt policy' if learnt else 'back'}: {why}."
            )
        if len(account) > _MOST_TOLD:
            account[_MOST_TOLD - 1 : -1] = [f"It changed {len(account) - _MOST_TOLD} more times before the last."]
        account = account or ["It never changed over: the measurements gave no cause to leave the designed controller."]
        return super().report(simulation, outcome) | {"changeovers": changes, "account": account}

    def against_harm(self) -> str:
        return "Raise learning.alarm or learning.evidence, and declare any delay and noise."

    def against_instability(self) -> str:
        return f"Neither policy holds this plant. Declare any delay, improve the desired model, or change {self.speed}."
