"""The controller of the scenario's `[controller]` section."""

import dataclasses
from typing import Any

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._design import feedback, margins
from jaxirl._design.automatic import round_down
from jaxirl._design.system import System
from jaxirl._loop.fixed import LinearController, Pid, derivative_filter
from jaxirl._loop.protocol import Policy, Wiring
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario.labels import index_of
from jaxirl._scenario.laws.kind import Design, Kind
from jaxirl._scenario.linear_systems import describe
from jaxirl._scenario.plan import Plan, retimed
from jaxirl._scenario.plants import Plants
from jaxirl._scenario.schema import ControllerSettings, Settings
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.user_controller import user_controller
from jaxirl._scenario.values import vector
from jaxirl._systems.formula import FormulaPlant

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


class OwnKind(Kind):
    compared = is_designed = False
    speed = "the controller's gains"

    def adjusted(self, design: Design, specification: Specification, plants: Plants) -> Design:
        """Sampled fast enough for its crossover, and run long enough for its slowest pole."""
        settings, plan = specification.settings, dataclasses.replace(design.plan, design_notes=())
        given, model = settings.controller, plan.model.outputs(plan.tracked)
        choices = {key: value for key, value in design.choices.items() if key.startswith("simulation.")}
        if _form(given) == "function":
            return Design(plan, False, choices)
        dt, duration = plan.dt, plan.dt * plan.steps
        if plants.fixed_dt is None:
            dt = _sample_time(settings, plan)
        controller = feedback.discretised(
            _system(settings, plan, dt), dt, "zoh" if given.dt and _form(given) != "pid" else given.method
        )
        if np.any((model.D * (plan.declared.delay == 0)) @ controller.D):
            raise InputError(
                "controller: it forms an algebraic loop with the plant, since each passes its input straight to its "
                "output. Add a sensor lag or a dead time to the plant, or make the sampled controller strictly proper."
            )
        plant = feedback.as_measured(model, plan.declared.delay, dt)
        loop = feedback.closed(plant, controller)
        if "simulation.duration" in choices and plan.demand.duration is None:
            needed = float(plan.reference.start) + max(2 * feedback.settling_time(loop), 2000 * dt)
            if needed > duration or dt < plan.dt:
                duration = min(1 / round_down(1 / needed), _MOST_STEPS * dt)
        timing = {"simulation.dt": dt, "simulation.duration": float(f"{duration:.12g}")}
        notes = (*plan.notes, *_notes(settings, plan, dt, plant, controller))
        # Nobody has said how fast it is sampled, so it must also be stable as the continuous controller that it is.
        continuous = plants.fixed_dt is None and settings.learning.rules > 2
        plan = dataclasses.replace(retimed(plan, dt, duration), notes=notes)
        return Design(plan, continuous, {key: timing.get(key, value) for key, value in choices.items()})

    def policy(self, specification: Specification, design: Design, wiring: Wiring) -> Policy:
        settings, given = specification.settings, specification.settings.controller
        if _form(given) == "function":
            return user_controller(specification, wiring)
        if _form(given) == "pid":
            anti_windup = given.anti_windup if wiring.limits.active else True
            return Pid(wiring, *_pid(settings, design.plan), given.method == "tustin", anti_windup, design.parts)
        system = _linear(given, design.plan)
        method = None if system.discrete or not len(system.x0) else given.method
        return LinearController(
            wiring, system.parameters, len(system.x0), system.recipe, method, continuous=design.parts
        )

    def idle_numbers(self, policy: Any) -> list[str]:
        return [f"controller.{name}" for name in getattr(policy, "idle", ())]

    def against_harm(self) -> str:
        return "Slow the controller's adaptation."

    def against_instability(self) -> str:
        return "The loop is not stable. Lower the controller's gains, check its sign, or shorten simulation.dt."

    def tunable(self, simulation: Simulation) -> dict[str, str]:
        return {name: name for name in simulation.parameters() if name.startswith("controller.")}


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


def _sample_time(settings: Settings, plan: Plan) -> float:
    """Short enough for the loop's crossover, and for every resonance that the loop could unsettle."""
    model, controller = plan.model.outputs(plan.tracked), _system(settings, plan, plan.dt)
    fastest = feedback.crossover(model, controller, plan.bandwidth)
    if settings.learning.rules > 2:
        fastest = max(fastest, feedback.fastest_resonance(model, controller) / _RESONANCE_SLACK)
    return min(plan.dt, round_down(_RADIANS_PER_SAMPLE / fastest)) if fastest else plan.dt


def _pid(settings: Settings, plan: Plan) -> tuple[dict[str, np.ndarray], tuple[int, ...]]:
    given, q, m = settings.controller, len(plan.tracked), plan.model.B.shape[1]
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
    found, system = described.nominal, FormulaPlant.of(described.system)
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


def _system(settings: Settings, plan: Plan, dt: float) -> System:
    if _form(settings.controller) == "pid":
        return feedback.pid_system(*_pid(settings, plan), plan.model.B.shape[1], dt)
    return System.of(_linear(settings.controller, plan).without_delay(), dt)


def _notes(settings: Settings, plan: Plan, dt: float, plant: System, controller: System) -> list[str]:
    given, pid = settings.controller, _form(settings.controller) == "pid"
    how = "is discrete" if given.dt and not pid else f"is sampled {_METHODS[given.method]}"
    notes = [f"The controller gives u from r − y, so the feedback is negative. It {how}, every {dt:g} s."]
    if pid and "kd" in _pid(settings, plan)[0] and given.derivative_filter is None:
        lags = ", ".join(f"{lag:.4g}" for lag in derivative_filter(_pid(settings, plan)[0], dt, np))
        notes[0] += f" Its derivative filter has a time constant of {lags} s."
    if plan.model.D[list(plan.tracked)].any():
        notes.append("The plant's output is measured before the controller acts, so D passes on the previous input.")
    plus, minus = (feedback.radius(feedback.closed(plant, controller, sign)) for sign in (1, -1))
    if settings.simulation.dt and not given.dt and plan.model.dt is None and margins.not_unstable(plus):
        short = _sample_time(settings, plan) / _RESONANCE_SLACK
        fast = feedback.as_measured(plan.model.outputs(plan.tracked), plan.declared.delay, short)
        if not margins.not_unstable(
            feedback.radius(feedback.closed(fast, feedback.discretised(_system(settings, plan, dt), short)))
        ):
            notes.append(
                f"The nominal loop is stable only as it is sampled: every {short:.2g} s, or in continuous time, it "
                "is unstable. Leave out simulation.dt to judge the continuous controller."
            )
    if not margins.not_unstable(plus) and margins.not_unstable(minus):
        notes.append("The nominal loop is unstable, but is stable with the controller's sign reversed. Check its sign.")
    return notes
