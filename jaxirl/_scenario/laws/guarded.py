"""The guarded law: the designed controller, and a fit of the model's error that takes over if it must."""

from typing import Any

import numpy as np

from jaxirl._design import corrections, weights
from jaxirl._design.baselines import AssumptionError, integral_critic
from jaxirl._design.system import System
from jaxirl._learning.growth import GrowthGuard
from jaxirl._learning.guards import AlarmGuard
from jaxirl._learning.identification import REOPENING, Identifier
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
# The deviation in a sample of upsets that nobody declared, at the inputs, and their share that reaches every state.
_KICK, _EVERYWHERE = 1e-2, 1e-3


def _upsets(plan: Plan, seen: System) -> np.ndarray:
    """The covariance that they add to the filter's states in a sample."""
    covariance = _KICK**2 * (seen.B @ seen.B.T + _EVERYWHERE * np.eye(len(seen.A)))
    if plan.declared.process is not None:
        scaled = plan.declared.process / plan.sizes.state[:, None]
        covariance[: len(scaled), : len(scaled)] += plan.dt * scaled @ scaled.T
    return covariance


def _changeovers(simulation: Simulation, outcome: Outcome) -> list[dict[str, Any]]:
    """Each time that a learnt policy was put in charge, or that the designed one was put back."""
    signals = {name: x[: int(outcome.bounded_samples)] for name, x in outcome.signals.items()}
    in_charge = signals["in_charge"][:, 0]
    on_trial = signals.get("on_trial", signals["in_charge"])[:, 0]
    changes = []
    for k in np.flatnonzero((np.diff(on_trial) > 0) | (np.diff(in_charge) < 0)):
        excess = signals["watched_error"][k, 0] / signals["alarm_level"][k, 0] * simulation.parameters()["alarm"]
        why = f"the error had grown to {excess:.3g} times what the design expects, and the fit offered a better policy"
        if not in_charge[k + 1]:
            why = "the learnt policy did not pass its trial"
        to = "learnt" if in_charge[k + 1] else "designed"
        changes.append({"time": float(signals["time"][k + 1]), "to": to, "why": why})
    return changes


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
            corrections.likely_errors(plan.model, sizes, plan.declared.delay, plan.dt, learning.rules > 2),
            seen.C,
            seen.C[tracked],
            (plan.declared.noise / sizes.outputs) ** 2,
            Q,
            R,
            S[:f, :f] + S[:f, f:] @ weights.greedy(S, f),
            np.asarray(fade),
            _upsets(plan, seen),
            np.asarray(REOPENING),
        )
        return learners | {"identifier": identifier}, choices

    def policy(self, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        plan, identifier, settings = design.plan, design.parts["identifier"], specification.settings
        noise, start = identifier.sensor[list(plan.tracked)].sum(), wiring.model.x0 / plan.sizes.state
        numbers = (settings.learning.alarm, settings.learning.evidence)
        numbers += (np.sqrt(noise + (_FLOOR * settings.simulation.threshold) ** 2), plan.bandwidth * plan.dt)
        guard = (GrowthGuard if settings.learning.rules > 2 else AlarmGuard)(*map(np.asarray, numbers))
        return Guarded(
            **vars(super().policy(specification, design, wiring)),
            identifier=identifier,
            input_scale=plan.sizes.inputs,
            output_scale=plan.sizes.outputs,
            first_state=np.pad(start, (0, len(identifier.dynamics) - len(start))),
            guard=guard,
        )

    def report(self, simulation: Simulation, outcome: Outcome) -> dict[str, Any]:
        changes = _changeovers(simulation, outcome)
        verbs = {"learnt": "over to the learnt policy", "designed": "back"}
        account = [f"At t = {x['time']:.4g} s it changed {verbs[x['to']]}: {x['why']}." for x in changes]
        if not changes and np.any(outcome.signals["watched_error"] > outcome.signals["alarm_level"]):
            account = [
                "It never changed over. The error passed its alarm level, but either it did not keep growing, as a "
                "disturbance does not, or the fit gave no stable policy."
            ]
        if len(account) > _MOST_TOLD:
            account[_MOST_TOLD - 1 : -1] = [f"It changed {len(account) - _MOST_TOLD} more times before the last."]
        account = account or ["It never changed over: the measurements gave no cause to leave the designed controller."]
        return super().report(simulation, outcome) | {"changeovers": changes, "account": account}

    def against_harm(self) -> str:
        return "Raise learning.alarm or learning.evidence, and declare any delay and noise."

    def against_instability(self) -> str:
        return f"Neither policy holds this plant. Declare any delay, improve the desired model, or change {self.speed}."
