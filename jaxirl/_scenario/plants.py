"""The plant and the desired model that the settings describe."""

import dataclasses
import functools
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._scenario import examples
from jaxirl._scenario.schema import ModelSettings, PlantSettings
from jaxirl._scenario.specification import Code, Specification, plain
from jaxirl._scenario.values import matrix, vector
from jaxirl._systems.linear import LinearPlant
from jaxirl._systems.ode import OdePlant, Plant, full_state


@dataclasses.dataclass(frozen=True)
class Plants:
    """The plant, the desired model, and the operating point of a nonlinear plant."""

    plant: Plant
    model: LinearPlant
    fixed_dt: float | None
    operating_input: np.ndarray | None = None
    operating_output: np.ndarray | None = None

    @property
    def first_output(self) -> np.ndarray:
        """Of the nominal plant, before any input."""
        if isinstance(self.plant, LinearPlant):
            return self.plant.C @ self.plant.x0
        with jax.enable_x64(True):
            return np.asarray(self.plant.measure(np.zeros(()), jnp.asarray(self.plant.x0), self.operating_input))


def require_size(section: str, states: int, channels: int) -> None:
    limits.require_at_most(f"{section}: the number of states", states, limits.STATES, "Reduce the model first.")
    limits.require_at_most(f"{section}: the number of inputs or outputs", channels, limits.CHANNELS, "Select fewer.")


def linear_plant(section: str, given: ModelSettings) -> LinearPlant:
    """With no C every state is measured. Vectors take the one orientation that fits."""
    if given.A is None or given.B is None:
        raise InputError(f"{section}.{'A' if given.A is None else 'B'} is missing: a linear system needs A and B.")
    A = np.atleast_2d(given.A)
    n = len(A)
    if A.shape != (n, n):
        raise InputError(f"{section}.A must be square, but has shape {given.A.shape}.")
    B = given.B if given.B.ndim == 2 else given.B.reshape((1, -1) if n == 1 else (-1, 1))
    B = matrix(f"{section}.B", B, (n, B.shape[1]), "a row for each state, a column for each input")
    require_size(section, n, B.shape[1])
    C = np.eye(n) if given.C is None else given.C
    C = C if C.ndim == 2 else C.reshape((-1, 1) if n == 1 else (1, -1))
    C = matrix(f"{section}.C", C, (len(C), n), "a row for each output, a column for each state")
    require_size(section, n, len(C))
    D = None
    if given.D is not None and (given.D.size > 1 or given.D.any()):
        D = matrix(f"{section}.D", given.D, (len(C), B.shape[1]), "a row for each output, a column for each input")
    x0 = vector(f"{section}.x0", 0 if given.x0 is None else given.x0, n, "state")
    return LinearPlant(A, B, C, D if D is not None and D.any() else None, x0, discrete=given.dt is not None)


def build_plants(specification: Specification) -> Plants:
    settings = specification.settings
    given, wanted = settings.plant, settings.model
    u0 = y0 = None
    if given.example or given.function:
        plant: Plant
        plant, nominal, u0, y0 = _nonlinear_plant(json.dumps(specification.data["plant"]), _plant_code(specification))
    else:
        stray = given.model_fields_set - set(ModelSettings.model_fields)
        if stray:
            raise InputError(f"plant.{min(stray)} is for nonlinear plants, and this one is linear. Remove it.")
        plant = nominal = linear_plant("plant", given)

    if (
        wanted.A is not None and wanted.B is None or wanted.A is None and wanted.B is not None
    ) and wanted.dt != given.dt:
        raise InputError("model: give both A and B, since its dt differs from the plant's.")
    same_order = wanted.A is None or len(np.atleast_2d(wanted.A)) == len(nominal.A)
    if not same_order and wanted.C is None:
        raise InputError("model.C is missing: the model's number of states differs from the plant's.")
    inherited = {key: getattr(nominal, key) for key in ("ABCD" if same_order else "") if getattr(wanted, key) is None}
    own_dynamics = wanted.A is not None and wanted.B is not None
    model_dt = wanted.dt if own_dynamics else given.dt
    model = linear_plant("model", wanted.model_copy(update=inherited | {"dt": model_dt}))
    if (model.inputs, model.outputs) != (nominal.inputs, nominal.outputs):
        raise InputError(
            f"model has {model.inputs} inputs and {model.outputs} outputs, but the plant has {nominal.inputs} and "
            f"{nominal.outputs}. Give a model that matches, or leave it out to use the plant's."
        )

    named = {"plant.dt": given.dt, "model.dt": model_dt, "simulation.dt": settings.simulation.dt}
    periods = {key: dt for key, dt in named.items() if dt is not None}
    if periods and not np.allclose(list(periods.values()), max(periods.values()), rtol=1e-9, atol=0):
        listed = " and ".join(f"{key} = {dt:g}" for key, dt in periods.items())
        raise InputError(f"{listed} must agree: a discrete system can only run at its own sample time.")
    return Plants(plant, model, next(iter(periods.values()), None), u0, y0)


def _plant_code(specification: Specification) -> Code:
    return Code(specification.code.dynamics, specification.code.output)


@functools.lru_cache(maxsize=32)
def _nonlinear_plant(text: str, code: Code) -> tuple[OdePlant, LinearPlant, np.ndarray, np.ndarray]:
    data: dict[str, Any] = json.loads(text)
    dynamics, output = code.dynamics, code.output or full_state
    if data.get("example"):
        dynamics, output, preset = examples.PLANTS[data["example"]]
        if unknown := set(data.get("parameters", {})) - set(preset["parameters"]):
            raise InputError(
                f"plant.parameters.{min(unknown)} is unknown. There are {', '.join(preset['parameters'])}."
            )
        data = plain(preset | data | {"parameters": preset["parameters"] | data.get("parameters", {})})
    given = PlantSettings.model_validate(data)
    if dynamics is None:
        raise InputError(
            f"plant.function: {given.function!r} is a Python function, which a file cannot hold. "
            "In Python, give it again: Scenario(file, plant=NonlinearPlant(...)), or pass the scenario to replay."
        )
    if stray := given.model_fields_set & {"A", "B", "C", "D", "dt"}:
        raise InputError(f"plant.{min(stray)} is for linear plants, and this one is nonlinear. Remove it.")
    if given.operating_state is None or given.operating_input is None:
        raise InputError("plant.operating_state and plant.operating_input are needed to linearise a nonlinear plant.")
    if "x0" in given.parameters:
        raise InputError("plant.parameters.x0: that name is the initial state's. Rename the parameter.")
    x, u = given.operating_state.reshape(-1), given.operating_input.reshape(-1)
    require_size("plant", len(x), len(u))
    x0 = x if given.x0 is None else vector("plant.x0", given.x0, len(x), "state")
    tolerances = np.asarray(given.rtol), np.asarray(given.atol)
    plant = OdePlant(dynamics, output, given.parameters, x0, *tolerances, given.solver, given.solver_steps)

    try:
        with jax.enable_x64(True):
            shape = jax.eval_shape(
                lambda x, u, p: jnp.asarray(dynamics(jnp.zeros(()), x, u, p)), x, u, given.parameters
            ).shape
        model, y = plant.linearised(x, u)
    except (TypeError, KeyError, IndexError, ValueError) as error:
        raise InputError(
            f"plant: its functions failed with {type(error).__name__}: {str(error).splitlines()[0]} They take "
            "(t, x, u, parameters), and must use jax.numpy, with jnp.where in place of if."
        ) from error
    if shape != x.shape:
        raise InputError(f"plant: the dynamics must return dx/dt with shape {x.shape}, but returned shape {shape}.")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((model, y))):
        raise InputError("plant.operating_state: the plant has no finite derivative there. Choose another point.")
    if given.operating_output is not None:
        y = vector("plant.operating_output", given.operating_output, len(y), "output")
    return plant, model, u, y
