"""The plant and the desired model that the settings describe."""

import dataclasses
import functools
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._scenario import usage
from jaxirl._scenario.identity import function_digests
from jaxirl._scenario.labels import KINDS, Labels
from jaxirl._scenario.linear_systems import RESERVED, Described, describe, in_matrices
from jaxirl._scenario.nonlinear_plants import nonlinear_plant
from jaxirl._scenario.schema import ModelSettings, PlantSettings
from jaxirl._scenario.specification import Code, Specification
from jaxirl._systems.linear import LinearPlant
from jaxirl._systems.ode import OdePlant, Plant
from jaxirl._systems.unmodelled import CORNER, GAIN

_OF_ANY_PLANT = {*ModelSettings.model_fields, *KINDS, "parameters", "function"}


@dataclasses.dataclass(frozen=True)
class Plants:
    """The plant, the desired model, and the operating point of a nonlinear plant.

    Attributes:
        nominal: the plant in its smallest linear form, without dead time.
        dead_time: of the nominal plant, at each input.
    """

    plant: Plant
    nominal: LinearPlant
    model: LinearPlant
    fixed_dt: float | None
    dead_time: np.ndarray
    notes: tuple[str, ...]
    operating_input: np.ndarray | None = None
    operating_output: np.ndarray | None = None

    @functools.cached_property
    def first_output(self) -> np.ndarray:
        """Of the nominal plant, before any input."""
        if not isinstance(self.plant, OdePlant):
            return self.plant.without_delay().C @ self.plant.x0
        with jax.enable_x64(True):
            return np.asarray(self.plant.measure(np.zeros(()), jnp.asarray(self.plant.x0), self.operating_input))


def build_plants(specification: Specification, drawn: bool = False) -> Plants:
    """`drawn` asks for the form in which a study varies the plant."""
    settings, data, code = specification.settings, specification.data, specification.code
    periods = {name: {"dt": data.get(name, {}).get("dt")} for name in ("simulation", "controller")}
    text = json.dumps({"plant": data["plant"], "model": data.get("model", {})} | periods)
    identity = function_digests(specification).get("plant", "")
    own = Code(code.dynamics, code.output, matrices=code.matrices)
    wholes = {*"ABCD", "num"} - set(settings.plant.parameters)
    listed = drawn and any(wholes & set(each) for each in settings.uncertainty.plants or ())
    return _plants(text, own, identity, drawn and _varies_as_transfer_function(specification), listed)


@usage.unrecorded()
def _varies_as_transfer_function(specification: Specification) -> bool:
    """Not if anything speaks of the matrices or the states that it came with."""
    settings, given = specification.settings, specification.settings.uncertainty
    named = {key.partition("[")[0] for key in (*given.parameters, *settings.change.factors)}
    by_state = (settings.plant.x0, settings.plant.states, given.initial_state, settings.imperfections.process_noise)
    plain = settings.learning.rules == 1 or given.plants or named & set(RESERVED)
    return bool(settings.plant.roots) and not plain and all(each is None for each in by_state)


@usage.remembered(64)
def _plants(text: str, code: Code, identity: str, drawn: bool, as_matrices: bool) -> Plants:
    data = json.loads(text)
    settings = Specification(data).settings
    given, u0, y0 = settings.plant, None, None
    plant: Plant
    if given.example or (given.function and not code.matrices):
        plant, nominal, u0, y0 = nonlinear_plant(json.dumps(data["plant"]), code, identity)
        described = Described(nominal, nominal, np.zeros(nominal.inputs))
    else:
        described = _linear(given, code, drawn, identity)
        if as_matrices and given.num is not None:
            described = in_matrices(given, described)
        plant, nominal = described.system, described.nominal
    model = _model(settings.model, given, nominal)

    named = {"plant.dt": given.dt, "model.dt": settings.model.dt if model.discrete else None}
    named |= {"controller.dt": settings.controller.dt, "simulation.dt": settings.simulation.dt}
    periods = {key: dt for key, dt in named.items() if dt is not None}
    if periods and not np.allclose(list(periods.values()), max(periods.values()), rtol=1e-9, atol=0):
        listed = " and ".join(f"{key} = {dt:g}" for key, dt in periods.items())
        raise InputError(f"{listed} must agree: a discrete system can only run at its own sample time.")
    Labels.of(data).require_counts({"inputs": model.inputs, "outputs": model.outputs, "states": len(plant.x0)})
    return Plants(
        plant, nominal, model, next(iter(periods.values()), None), described.dead_time, described.notes, u0, y0
    )


def _linear(given: PlantSettings, code: Code, drawn: bool, identity: str) -> Described:
    if stray := given.model_fields_set - _OF_ANY_PLANT:
        raise InputError(f"plant.{min(stray)} is for nonlinear plants, and this one is linear. Remove it.")
    if "x0" in given.parameters:
        raise InputError("plant.parameters.x0: that name is the initial state's. Rename the parameter.")
    values = {name: value for name, value in given.parameters.items() if name not in (GAIN, CORNER)}
    described = describe("plant", given, values, code.matrices, drawn, identity)
    used = described.system.values()
    if unused := [name for name in values if name not in used]:
        offered = ", ".join(name for name in used if name != "x0")
        raise InputError(f"plant.parameters.{unused[0]}: nothing in the plant uses it. The plant has {offered}.")
    return described


def _model(wanted: ModelSettings, given: PlantSettings, nominal: LinearPlant) -> LinearPlant:
    """What is left out is the plant's, but it starts at zero."""
    changes: dict[str, Any] = {"dead_time": None, "roots": None}
    if wanted.num is None and wanted.den is None:
        own_dynamics = wanted.A is not None and wanted.B is not None
        if (wanted.A is None) != (wanted.B is None) and wanted.dt != given.dt:
            raise InputError("model: give both A and B, since its dt differs from the plant's.")
        same_order = wanted.A is None or len(np.atleast_2d(wanted.A)) == len(nominal.A)
        if not same_order and wanted.C is None:
            raise InputError("model.C is missing: the model's number of states differs from the plant's.")
        changes |= {
            key: getattr(nominal, key) for key in ("ABCD" if same_order else "") if getattr(wanted, key) is None
        }
        changes["dt"] = wanted.dt if own_dynamics else given.dt
    model = describe("model", wanted.model_copy(update=changes), given.parameters).nominal
    if (model.inputs, model.outputs) != (nominal.inputs, nominal.outputs):
        raise InputError(
            f"model has {model.inputs} inputs and {model.outputs} outputs, but the plant has {nominal.inputs} and "
            f"{nominal.outputs}. Give a model that matches, or leave it out to use the plant's."
        )
    return model
