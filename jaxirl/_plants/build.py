"""The plant and the desired model that the settings describe."""

import dataclasses
import functools

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._plants.kind import Described, Request
from jaxirl._plants.linear import LinearPlant
from jaxirl._plants.linear_settings import RESERVED, describe
from jaxirl._plants.registry import KINDS
from jaxirl._scenario import usage
from jaxirl._scenario.identity import function_digests
from jaxirl._scenario.schema import ModelSettings, PlantSettings
from jaxirl._scenario.specification import Specification


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plants(Described):
    """The plant beside the desired model.

    Attributes:
        fixed_dt: the sample time, if the scenario states one or has a discrete part.
    """

    model: LinearPlant
    fixed_dt: float | None

    @property
    def counts(self) -> dict[str, int]:
        return {"inputs": self.model.inputs, "outputs": self.model.outputs, "states": len(self.system.x0)}

    @functools.cached_property
    def first_output(self) -> np.ndarray:
        """Of the nominal plant, before any input."""
        return self.system.first_output(self.operating_input)

    @property
    def resting_output(self) -> np.ndarray:
        return np.zeros(self.model.outputs) if self.operating_output is None else self.operating_output


def build_plants(specification: Specification, drawn: bool = False) -> Plants:
    """`drawn` asks for the form in which a study varies the plant."""
    settings = specification.settings
    wholes = {*"ABCD", "num"} - set(settings.plant.parameters)
    return _plants(
        specification.only("plant", "model", "simulation.dt", "controller.dt"),
        function_digests(specification).get("plant", ""),
        drawn and _varies_as_transfer_function(specification),
        drawn and any(wholes & set(each) for each in settings.uncertainty.plants or ()),
    )


@usage.remembered(64)
def _plants(specification: Specification, identity: str, physical: bool, as_matrices: bool) -> Plants:
    settings = specification.settings
    given = settings.plant
    if "x0" in given.parameters:
        raise InputError("plant.parameters.x0: that name is the initial state's. Rename the parameter.")
    kind = next(kind for kind in KINDS if kind.claims(given, specification.code))
    described = kind.describe(Request(given, specification.code, identity, physical, as_matrices))
    model = _model(settings.model, given, described.nominal)

    named = {
        "plant.dt": given.dt,
        "model.dt": settings.model.dt if model.discrete else None,
        "controller.dt": settings.controller.dt,
        "simulation.dt": settings.simulation.dt,
    }
    periods = {key: dt for key, dt in named.items() if dt is not None}
    if periods and not np.allclose(list(periods.values()), max(periods.values()), rtol=1e-9, atol=0):
        stated = " and ".join(f"{key} = {dt:g}" for key, dt in periods.items())
        raise InputError(f"{stated} must agree: a discrete system can only run at its own sample time.")
    plants = Plants(**vars(described), model=model, fixed_dt=next(iter(periods.values()), None))
    specification.labels.require_counts(plants.counts)
    return plants


@usage.unrecorded()
def _varies_as_transfer_function(specification: Specification) -> bool:
    """Not if anything speaks of the matrices or the states that it came with."""
    settings = specification.settings
    given = specification.settings.uncertainty
    named = {key.partition("[")[0] for key in (*given.parameters, *settings.change.factors)}
    by_state = (settings.plant.x0, settings.plant.states, given.initial_state, settings.imperfections.process_noise)
    by_matrices = bool(not settings.rules.physical_spread or given.plants or named & set(RESERVED))
    by_matrices = by_matrices or any(not isinstance(each.enters, str) for each in settings.disturbances or ())
    watched = settings.requirements.limit("within") or ()
    by_matrices = by_matrices or any(name.startswith(("x[", "state ")) for name in watched)
    return bool(settings.plant.roots) and not by_matrices and all(each is None for each in by_state)


def _model(wanted: ModelSettings, given: PlantSettings, nominal: LinearPlant) -> LinearPlant:
    """What is left out is the plant's, but it starts at zero."""
    changes: Plain = {"dead_time": None, "roots": None}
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
