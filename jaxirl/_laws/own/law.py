"""The controller of the scenario's `[controller]` section."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.notes import NoteKind
from jaxirl._design import feedback
from jaxirl._design.automatic import round_down
from jaxirl._design.plan import FEWEST_STEPS, Plan
from jaxirl._design.poles import not_unstable
from jaxirl._laws.own.forms import fixed_controller, form_of
from jaxirl._laws.own.given import FixedController, GivenController
from jaxirl._laws.own.trial import user_controller
from jaxirl._loop.protocol import Design, Policy
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.build import Plants
from jaxirl._plants.system import System
from jaxirl._scenario.schema import Settings
from jaxirl._scenario.specification import Specification

# Sampling then costs the loop under 3° of phase.
_RADIANS_PER_SAMPLE = 0.1
# A resonance may turn this many times as far in a sample. The verdict also looks at the continuous loop.
_RESONANCE_SLACK = 3
_MOST_STEPS = 100_000
# For a fast derivative, the sample time may take so many steps down the series 5, 2, 1, which is a thousandfold.
_MOST_SHORTENINGS = 9
_METHODS = {"tustin": "by Tustin's method", "zoh": "with a zero-order hold"}


class Own(GivenController):
    """Makes whichever form of controller the section describes."""

    @classmethod
    def adjusted(cls, design: Design, settings: Settings, plants: Plants) -> Design:
        """Sampled fast enough for its crossover, and run long enough for its slowest pole."""
        notes = tuple(note for note in design.plan.notes if note.kind is not NoteKind.DESIGN)
        plan = dataclasses.replace(design.plan, notes=notes)
        choices = {key: value for key, value in design.choices.items() if key.startswith("simulation.")}
        if form_of(settings.controller) == "function":
            return Design(plan, False, choices)

        controller = fixed_controller(settings, plan, Wiring.bare(plan.model, plan.dt, plan.tracked))
        dt = plan.dt if plants.fixed_dt else _sample_time(settings, plan, controller)
        sampled = controller.every(np.asarray(dt))
        system = sampled.as_system()
        direct = np.where(plan.declared.delay == 0, plan.model.D, 0)
        read = system.D[:, : len(direct)].any(axis=0)
        # A discrete controller that reads the outputs themselves is taken to be made for when they are measured.
        is_timed = settings.controller.dt and settings.controller.has("reads")
        if np.any(direct[read] @ system.D) and not is_timed:
            raise InputError(
                "controller: it forms an algebraic loop with the plant, since each passes its input straight to its "
                "output once it is sampled. Add a sensor lag or a dead time to the plant. If the controller is "
                'strictly proper, set controller.method = "zoh", which keeps it so.'
            )
        plant = feedback.as_measured(plan.model, plan.declared.delay, dt)
        duration = plan.dt * plan.steps
        if "simulation.duration" in choices and plan.task.duration is None:
            settling = feedback.settling_time(sampled.closed_round(plant))
            needed = plan.last_event + max(2 * settling, FEWEST_STEPS * dt)
            if needed > duration or dt < plan.dt:
                duration = min(1 / round_down(1 / needed), _MOST_STEPS * dt)
        timing = {"simulation.dt": dt, "simulation.duration": float(f"{duration:.12g}")}
        retimed = plan.retimed(dt, duration).noting(_notes(settings, plan, plant, sampled), NoteKind.TASK)
        # Nobody has said how fast it is sampled, so it must also be stable as the continuous controller that it is.
        continuous = plants.fixed_dt is None and settings.rules.continuous
        return Design(retimed, continuous, {key: timing.get(key, value) for key, value in choices.items()})

    @classmethod
    def build(cls, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        if form_of(specification.settings.controller) == "function":
            return user_controller(specification, wiring)
        return dataclasses.replace(
            fixed_controller(specification.settings, design.plan, wiring), continuous=design.parts
        )


def _sample_time(settings: Settings, plan: Plan, controller: FixedController) -> float:
    """Short enough for the loop's crossover, for every resonance that it could unsettle, and for a derivative."""
    model = plan.model
    system = controller.every(np.asarray(plan.dt)).unsampled()
    fastest = max(feedback.crossover(model, system, plan.bandwidth), plan.declared.fastest_wave / _RESONANCE_SLACK)
    if settings.rules.continuous:
        fastest = max(fastest, feedback.fastest_resonance(model, system) / _RESONANCE_SLACK)
    dt = min(plan.dt, round_down(_RADIANS_PER_SAMPLE / fastest)) if fastest else plan.dt
    for _ in range(_MOST_SHORTENINGS if settings.rules.nyquist_gain else 0):
        if not feedback.rings_when_sampled(model, system, dt):
            break
        dt = round_down(dt / 2)
    return dt


def _notes(settings: Settings, plan: Plan, plant: System, controller: FixedController) -> Iterator[str]:
    given = settings.controller
    form = form_of(given)
    dt = float(controller.wiring.dt)
    how = "is discrete" if given.dt and form == "linear" else f"is sampled {_METHODS[given.method]}"
    what = "gives u from r − y, so the feedback is negative"
    if form == "feedback":
        what = "gives u = −K·y + kr·r + ki·∫(r − y)"
    elif form == "linear" and given.reads != "error":
        what = "gives u from [y, r], with no change of sign"
    text = f"The controller {what}. It {how}, every {dt:g} s."
    for name, lags in controller.filters().items():
        if name not in controller.own:
            shown = ", ".join(f"{lag:.4g}" for lag in lags)
            text += f" Its {name.replace('_', ' ').replace('.', ' ')} has a time constant of {shown} s."
    yield text
    if plan.model.D[list(plan.tracked)].any():
        yield "The plant's output is measured before the controller acts, so D passes on the previous input."

    if not _holds(controller, plant):
        if _holds(controller, plant, sign=-1):
            yield "The nominal loop is unstable, but is stable with the controller's sign reversed. Check its sign."
    elif settings.simulation.dt and not given.dt and plan.model.dt is None:
        short = _sample_time(settings, plan, controller) / _RESONANCE_SLACK
        if not _holds(
            controller.every(np.asarray(short)), feedback.as_measured(plan.model, plan.declared.delay, short)
        ):
            yield (
                f"The nominal loop is stable only as it is sampled: every {short:.2g} s, or in continuous time, it "
                "is unstable. Leave out simulation.dt to judge the continuous controller."
            )


def _holds(controller: FixedController, plant: System, sign: float = 1.0) -> bool:
    return bool(not_unstable(feedback.radius(controller.closed_round(plant, sign))))
