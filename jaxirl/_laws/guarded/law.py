"""The guarded law's keys, its making, and its account of when it changed over."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import PyTree

from jaxirl._design.plan import Plan
from jaxirl._laws.guarded.design import design_identifier
from jaxirl._laws.guarded.growth import GrowthGuard
from jaxirl._laws.guarded.guards import AlarmGuard
from jaxirl._laws.guarded.step import GuardedStep
from jaxirl._laws.three_loops.diagnostics import loop_facts
from jaxirl._laws.three_loops.law import ThreeLoops
from jaxirl._loop.explaining import Diagnosis
from jaxirl._loop.protocol import Design, Policy
from jaxirl._loop.trace import Trace
from jaxirl._loop.tuning import Named
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.protocol import Plant
from jaxirl._scenario.schema import Section, Settings
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import Positive

_MOST_TOLD = 4
# The share of the allowed error that is always expected, beside the sensor's noise.
_FLOOR = 0.3


class GuardKeys(Section):
    alarm: Positive = 2.0
    evidence: Positive = 4.0


class Changeover(NamedTuple):
    time: float
    to: Literal["learnt", "designed"]
    why: str

    def __str__(self) -> str:
        way = "over to the learnt policy" if self.to == "learnt" else "back"
        return f"At t = {self.time:.4g} s it changed {way}: {self.why}."


class Guarded(GuardedStep):
    keys = (*ThreeLoops.keys, GuardKeys)
    learns = True
    axes = {
        **Policy.axes,
        **dict.fromkeys(("in_charge", "on_trial", "watched_error", "alarm_level", "evidence"), "watch"),
    }

    @classmethod
    def design(cls, settings: Settings, plan: Plan) -> Design:
        design = super().design(settings, plan)
        return Design(plan, design.parts | {"identifier": design_identifier(settings, plan)}, design.choices)

    @classmethod
    def build(cls, specification: Specification, design: Design, wiring: Wiring, **further: PyTree) -> Self:
        plan = design.plan
        identifier = design.parts["identifier"]
        settings = specification.settings
        given = settings.learning.seen_as(GuardKeys)
        guard = (GrowthGuard if settings.rules.disturbances else AlarmGuard)(
            alarm=np.asarray(given.alarm),
            evidence=np.asarray(given.evidence),
            floor=np.sqrt(identifier.sensor[list(plan.tracked)].sum() + (_FLOOR * settings.simulation.threshold) ** 2),
            pace=np.asarray(plan.bandwidth * plan.dt),
        )
        start = wiring.model.x0 / plan.sizes.state
        return super().build(
            specification,
            design,
            wiring,
            identifier=identifier,
            guard=guard,
            input_scale=plan.sizes.inputs,
            output_scale=plan.sizes.outputs,
            first_state=np.pad(start, (0, len(identifier.dynamics) - len(start))),
        )

    def restored(self, actors: Named) -> None:
        return None

    def diagnosis(self, trace: Trace, plant: Plant, tracks: bool) -> Diagnosis:
        signals = {name: values[: int(trace.bounded_samples)] for name, values in trace.signals.items()}
        changes = list(self._changeovers(signals))
        account = list(map(str, changes))
        if len(account) > _MOST_TOLD:
            account[_MOST_TOLD - 1 : -1] = [f"It changed {len(account) - _MOST_TOLD} more times before the last."]
        if not changes and np.any(signals["watched_error"] > signals["alarm_level"]):
            account = [
                "It never changed over. The error passed its alarm level, but either it did not keep growing, as a "
                "disturbance does not, or the fit gave no stable policy."
            ]
        elif not changes:
            account = ["It never changed over: the measurements gave no cause to leave the designed controller."]
        return Diagnosis(loop_facts(self, trace, plant) | {"changeovers": [x._asdict() for x in changes]}, account)

    def _changeovers(self, signals: Named) -> Iterator[Changeover]:
        """Each time that a learnt policy was put in charge, or that the designed one was put back."""
        in_charge = signals["in_charge"][:, 0]
        on_trial = signals["on_trial" if "on_trial" in signals else "in_charge"][:, 0]
        for k in np.flatnonzero((np.diff(on_trial) > 0) | (np.diff(in_charge) < 0)):
            time = float(signals["time"][k + 1])
            if in_charge[k + 1]:
                excess = signals["watched_error"][k, 0] / signals["alarm_level"][k, 0] * self.guard.alarm
                why = f"the error had grown to {excess:.3g} times what the design expects"
                yield Changeover(time, "learnt", f"{why}, and the fit offered a better policy")
            else:
                yield Changeover(time, "designed", "the learnt policy did not pass its trial")

    def against_harm(self) -> str:
        return "Raise learning.alarm or learning.evidence, and declare any delay and noise."

    def against_instability(self) -> str:
        return f"Neither policy holds this plant. Declare any delay, improve the desired model, or change {self.speed}."
