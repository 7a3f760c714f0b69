"""Which form of controller a `[controller]` section describes, and that controller."""

from typing import cast

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._design.plan import Plan
from jaxirl._laws.own.given import FixedController
from jaxirl._laws.own.linear import LinearController
from jaxirl._laws.own.pid import INNER, Pid
from jaxirl._laws.own.state_feedback import StateFeedback
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.formula import FormulaPlant, MatrixPlant
from jaxirl._plants.linear_settings import describe
from jaxirl._scenario.labels import index_of
from jaxirl._scenario.schema import ControllerSettings, PidSettings, Settings
from jaxirl._scenario.values import matrix, vector

_FORMS = {
    "pid": {*PidSettings.model_fields, "inner", "anti_windup", "drives"},
    "feedback": {"K", "kr", "ki", "anti_windup"},
    "linear": {"A", "B", "C", "D", "num", "den", "roots", "reads"},
    "function": {"function"},
}
# Each key of the standard form, and the one of the parallel form that it takes the place of.
_STANDARD = {"ti": "ki", "td": "kd"}


def form_of(given: ControllerSettings) -> str:
    stated = given.model_fields_set & set().union(*_FORMS.values())
    forms = [name for name, keys in _FORMS.items() if stated <= keys]
    if not stated or not forms:
        raise InputError(
            f"controller has {'more than one form' if stated else 'no gains'}. Give kp, ki and kd; or kp, ti and td; "
            "or K, ki and kr; or num and den; or A, B, C and D; or a file."
        )
    return "pid" if _ideal_gains(given) else forms[0]


def fixed_controller(settings: Settings, plan: Plan, wiring: Wiring) -> FixedController:
    given = settings.controller
    form = form_of(given)
    if form == "linear":
        system = _linear(given, plan)
        method = None if system.discrete or not len(system.x0) else given.method
        return LinearController(
            wiring, system.parameters, len(system.x0), system.recipe, method, given.reads != "error"
        )
    if given.parameters:
        known = ", ".join(sorted(_FORMS[form]))
        raise InputError(f"controller.{min(given.parameters)} is not a known key. This controller has {known}.")
    options = given.method == "tustin", given.anti_windup if wiring.limits.active else True
    if form == "feedback":
        return StateFeedback(wiring, _feedback_gains(given, plan), *options)
    gains = _gains("controller", given, len(plan.tracked), _ideal_gains(given))
    measures = _inner_outputs(settings, plan) if given.inner.model_fields_set else ()
    if measures:
        gains |= {INNER + name: x for name, x in _gains("controller.inner", given.inner, len(measures), {}).items()}
    return Pid(wiring, gains, _drives(settings, plan), *options, measures)


def _gains(key: str, given: PidSettings, loops: int, ideal: dict[str, float]) -> dict[str, np.ndarray]:
    stated = {name: getattr(given, name) for name in ("kp", "ki", "kd", *_STANDARD, "setpoint_weight")} | ideal
    if stated["kd"] is not None or stated["td"] is not None:
        stated |= {name: getattr(given, name) for name in ("derivative_filter", "derivative_weight")}
    stated = {name: value for name, value in stated.items() if value is not None}
    for standard, parallel in _STANDARD.items():
        if standard in stated and parallel in stated:
            raise InputError(f"{key} has both {parallel} and {standard}. Keep one of the two.")
    needing = [name for name in (*_STANDARD, "setpoint_weight") if name in stated]
    if "kp" not in stated and (needing or not stated):
        raise InputError(f"{key}.kp is missing{f', and {needing[0]} has no effect without it' if needing else ''}.")
    usual = {"kp": 0.0} if "ti" in stated else {"kp": 0.0, "ki": 0.0}
    return {name: vector(f"{key}.{name}", value, loops, "tracked output") for name, value in (usual | stated).items()}


def _drives(settings: Settings, plan: Plan) -> tuple[int, ...]:
    q = len(plan.tracked)
    m = plan.model.B.shape[1]
    stated = settings.controller.drives or range(m)
    named = [index_of("controller.drives", each, settings.plant.inputs, "inputs") for each in stated]
    if len(named) != q or len(set(named)) < q or max(named) >= m:
        raise InputError(
            f"controller.drives: the plant has {counted(m, 'input')} and {counted(q, 'tracked output')}. "
            "List a different input for each tracked output."
        )
    return tuple(named)


def _inner_outputs(settings: Settings, plan: Plan) -> tuple[int, ...]:
    key = "controller.inner.measures"
    stated = settings.controller.inner.measures
    if stated is None:
        raise InputError(f"{key} is missing: name the output that the inner loop measures.")
    each = stated if isinstance(stated, list) else [stated]
    outputs = tuple(index_of(key, name, settings.plant.outputs, "outputs") for name in each)
    if len(outputs) != len(plan.tracked) or max(outputs) >= len(plan.model.C):
        raise InputError(f"{key} must name one of the plant's outputs for each of the {len(plan.tracked)} tracked.")
    if set(outputs) & set(plan.tracked) and not settings.simulation.has("tracked_outputs"):
        raise InputError(f"{key} is also the output that is tracked. Name the outer one in simulation.tracked_outputs.")
    return outputs


def _feedback_gains(given: ControllerSettings, plan: Plan) -> dict[str, np.ndarray]:
    p, m = plan.model.D.shape
    if given.K is None:
        raise InputError("controller.K is missing: kr belongs to u = −K·y + kr·r + ki·∫(r − y).")
    gains = {"K": matrix("controller.K", given.K, (m, p), "a row for each input, a column for each output")}
    for name in ("ki", "kr"):
        if (value := getattr(given, name)) is not None:
            meaning = "a row for each input, a column for each tracked output"
            gains[name] = matrix(f"controller.{name}", value, (m, len(plan.tracked)), meaning)
    return gains


def _ideal_gains(given: ControllerSettings) -> dict[str, float]:
    """kp, ki and kd, if it is a transfer function with the unfiltered derivative of a textbook's PID."""
    if (
        given.num is None
        or given.den is None
        or given.dt
        or given.has("reads")
        or len(given.num) * len(given.num[0]) > 1
    ):
        return {}
    num, den = (np.trim_zeros(side[0][0], "f") for side in (given.num, given.den))
    if object in (num.dtype, den.dtype) or len(num) != len(den) + 1 or den[1:].any() or num[3:].any():
        return {}
    return dict(zip(("kd", "kp", "ki"), num / den[0], strict=False))


def _linear(given: ControllerSettings, plan: Plan) -> FormulaPlant:
    p, m = plan.model.D.shape
    reads = "r − y of each tracked output" if given.reads == "error" else "every output, and then each reference"
    q = len(plan.tracked) + (0 if given.reads == "error" else p)
    if given.A is None and given.num is None and given.D is not None:  # A gain, given one state that nothing moves.
        D = np.atleast_2d(given.D)
        idle = {"A": np.full((1, 1), 0.0 if given.dt else -plan.bandwidth), "B": np.zeros((1, D.shape[1]))}
        given = given.model_copy(update=idle | {"C": np.zeros((len(D), 1)), "D": D})
    described = describe("controller", given, given.parameters)
    nominal = described.nominal
    system = cast(MatrixPlant, described.system).as_formula()
    if (nominal.inputs, nominal.outputs) != (q, m):
        raise InputError(
            f"controller has {counted(nominal.inputs, 'input')} and {counted(nominal.outputs, 'output')}, but needs "
            f"{q} ({reads}) and {m} (one for each input of the plant). Give one of that size, or set "
            "simulation.tracked_outputs or controller.reads."
        )
    if unused := set(given.parameters) - set(system.parameters):
        raise InputError(
            f"controller.{min(unused)}: nothing in the controller uses it. It has {', '.join(system.parameters)}."
        )
    return system
