"""The controller of the scenario's `[controller]` section."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.notes import NoteKind
from jaxirl._base.text import counted
from jaxirl._design import feedback, margins
from jaxirl._design.automatic import round_down
from jaxirl._design.plan import FEWEST_STEPS, Plan
from jaxirl._laws.own.given import FixedController, GivenController
from jaxirl._laws.own.linear import LinearController
from jaxirl._laws.own.pid import Pid, derivative_filter
from jaxirl._laws.own.trial import user_controller
from jaxirl._loop.protocol import Design, Policy
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.build import Plants
from jaxirl._plants.formula import FormulaPlant, MatrixPlant
from jaxirl._plants.linear_settings import describe
from jaxirl._plants.system import System
from jaxirl._scenario.labels import index_of
from jaxirl._scenario.schema import ControllerSettings, Settings
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import vector

_FORMS = {
    "pid": {"kp", "ki", "kd", "derivative_filter", "anti_windup", "drives"},
    "linear": {"A", "B", "C", "D", "num", "den", "roots"},
    "function": {"function"},
}
# Sampling then costs the loop under 3° of phase.
_RADIANS_PER_SAMPLE = 0.1
# A resonance may turn this many times as far in a sample. The verdict also looks at the continuous loop.
_RESONANCE_SLACK = 3
_MOST_STEPS = 100_000
_METHODS = {"tustin": "by Tustin's method", "zoh": "with a zero-order hold"}


class Own(GivenController):
    """Makes whichever form of controller the section describes."""

    @classmethod
    def adjusted(cls, design: Design, settings: Settings, plants: Plants) -> Design:
        """Sampled fast enough for its crossover, and run long enough for its slowest pole."""
        notes = tuple(note for note in design.plan.notes if note.kind is not NoteKind.DESIGN)
        plan = dataclasses.replace(design.plan, notes=notes)
        choices = {key: value for key, value in design.choices.items() if key.startswith("simulation.")}
        if _form(settings.controller) == "function":
            return Design(plan, False, choices)

        controller = _fixed(settings, plan, Wiring.bare(plan.model, plan.dt, plan.tracked))
        dt = plan.dt if plants.fixed_dt else _sample_time(settings, plan, controller)
        sampled = controller.every(np.asarray(dt))
        direct = np.where(plan.declared.delay == 0, plan.model.D[list(plan.tracked)], 0)
        if np.any(direct @ sampled.as_system().D):
            raise InputError(
                "controller: it forms an algebraic loop with the plant, since each passes its input straight to its "
                "output. Add a sensor lag or a dead time to the plant, or make the sampled controller strictly proper."
            )
        plant = feedback.as_measured(plan.model, plan.declared.delay, dt)
        duration = plan.dt * plan.steps
        if "simulation.duration" in choices and plan.task.duration is None:
            settling = feedback.settling_time(sampled.closed_round(plant))
            needed = float(plan.reference.start) + max(2 * settling, FEWEST_STEPS * dt)
            if needed > duration or dt < plan.dt:
                duration = min(1 / round_down(1 / needed), _MOST_STEPS * dt)
        timing = {"simulation.dt": dt, "simulation.duration": float(f"{duration:.12g}")}
        retimed = plan.retimed(dt, duration).noting(_notes(settings, plan, plant, sampled), NoteKind.TASK)
        # Nobody has said how fast it is sampled, so it must also be stable as the continuous controller that it is.
        continuous = plants.fixed_dt is None and settings.rules.continuous
        return Design(retimed, continuous, {key: timing.get(key, value) for key, value in choices.items()})

    @classmethod
    def build(cls, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        if _form(specification.settings.controller) == "function":
            return user_controller(specification, wiring)
        return dataclasses.replace(_fixed(specification.settings, design.plan, wiring), continuous=design.parts)


def _fixed(settings: Settings, plan: Plan, wiring: Wiring) -> FixedController:
    given = settings.controller
    if _form(given) == "pid":
        anti_windup = given.anti_windup if wiring.limits.active else True
        return Pid(wiring, *_pid(settings, plan), given.method == "tustin", anti_windup)
    system = _linear(given, plan)
    method = None if system.discrete or not len(system.x0) else given.method
    return LinearController(wiring, system.parameters, len(system.x0), system.recipe, method)


def _form(given: ControllerSettings) -> str:
    forms = [name for name, keys in _FORMS.items() if keys & given.model_fields_set]
    if len(forms) != 1:
        raise InputError(
            f"controller has {'more than one form' if forms else 'no gains'}. Give kp, ki and kd; or num and den; "
            "or A, B, C and D; or a file."
        )
    return "pid" if _ideal_gains(given) else forms[0]


def _ideal_gains(given: ControllerSettings) -> dict[str, float]:
    """kp, ki and kd, if it is a transfer function with the unfiltered derivative of a textbook's PID."""
    if given.num is None or given.den is None or given.dt or len(given.num) * len(given.num[0]) > 1:
        return {}
    num, den = (np.trim_zeros(side[0][0], "f") for side in (given.num, given.den))
    if object in (num.dtype, den.dtype) or len(num) != len(den) + 1 or den[1:].any() or num[3:].any():
        return {}
    return dict(zip(("kd", "kp", "ki"), num / den[0], strict=False))


def _sample_time(settings: Settings, plan: Plan, controller: FixedController) -> float:
    """Short enough for the loop's crossover, and for every resonance that the loop could unsettle."""
    model = plan.model.outputs(plan.tracked)
    system = controller.every(np.asarray(plan.dt)).unsampled()
    fastest = feedback.crossover(model, system, plan.bandwidth)
    if settings.rules.continuous:
        fastest = max(fastest, feedback.fastest_resonance(model, system) / _RESONANCE_SLACK)
    return min(plan.dt, round_down(_RADIANS_PER_SAMPLE / fastest)) if fastest else plan.dt


def _pid(settings: Settings, plan: Plan) -> tuple[dict[str, np.ndarray], tuple[int, ...]]:
    given = settings.controller
    q = len(plan.tracked)
    m = plan.model.B.shape[1]
    if given.parameters:
        raise InputError(f"controller.{min(given.parameters)} is not a known key. A PID has kp, ki and kd.")
    stated = {name: getattr(given, name) for name in ("kp", "ki", "kd")} | _ideal_gains(given)
    if stated["kd"] is not None:
        stated["derivative_filter"] = given.derivative_filter
    stated = {"kp": 0.0, "ki": 0.0} | {name: value for name, value in stated.items() if value is not None}
    gains = {name: vector(f"controller.{name}", value, q, "tracked output") for name, value in stated.items()}
    named = [index_of("controller.drives", each, settings.plant.inputs, "inputs") for each in given.drives or range(m)]
    if len(named) != q or len(set(named)) < q or max(named) >= m:
        raise InputError(
            f"controller.drives: the plant has {counted(m, 'input')} and {counted(q, 'tracked output')}. "
            "List a different input for each tracked output."
        )
    return gains, tuple(named)


def _linear(given: ControllerSettings, plan: Plan) -> FormulaPlant:
    q, m = len(plan.tracked), plan.model.B.shape[1]
    if given.A is None and given.num is None and given.D is not None:  # A gain, given one state that nothing moves.
        D = np.atleast_2d(given.D)
        idle = {"A": np.full((1, 1), 0.0 if given.dt else -plan.bandwidth), "B": np.zeros((1, D.shape[1]))}
        given = given.model_copy(update=idle | {"C": np.zeros((len(D), 1)), "D": D})
    described = describe("controller", given, given.parameters)
    found = described.nominal
    system = cast(MatrixPlant, described.system).as_formula()
    if (found.inputs, found.outputs) != (q, m):
        raise InputError(
            f"controller has {counted(found.inputs, 'input')} and {counted(found.outputs, 'output')}, but needs {q} "
            f"(r − y of each tracked output) and {m} (one for each input of the plant). Give one of that size, or set "
            "simulation.tracked_outputs."
        )
    if unused := set(given.parameters) - set(system.parameters):
        raise InputError(
            f"controller.{min(unused)}: nothing in the controller uses it. It has {', '.join(system.parameters)}."
        )
    return system


def _notes(settings: Settings, plan: Plan, plant: System, controller: FixedController) -> Iterator[str]:
    given = settings.controller
    is_pid = _form(given) == "pid"
    dt = float(controller.wiring.dt)
    how = "is discrete" if given.dt and not is_pid else f"is sampled {_METHODS[given.method]}"
    text = f"The controller gives u from r − y, so the feedback is negative. It {how}, every {dt:g} s."
    if is_pid and "kd" in controller.own and given.derivative_filter is None:
        lags = ", ".join(f"{lag:.4g}" for lag in derivative_filter(controller.own, dt))
        text += f" Its derivative filter has a time constant of {lags} s."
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
    return bool(margins.not_unstable(feedback.radius(controller.closed_round(plant, sign))))
