"""A nonlinear plant from its settings, and its linearisation."""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._scenario import examples
from jaxirl._scenario.linear_systems import require_size
from jaxirl._scenario.schema import PlantSettings
from jaxirl._scenario.specification import Code, plain
from jaxirl._scenario.values import vector
from jaxirl._systems.linear import LinearPlant
from jaxirl._systems.ode import OdePlant, full_state
from jaxirl._systems.unmodelled import CORNER, GAIN


def nonlinear_plant(text: str, code: Code, identity: str) -> tuple[OdePlant, LinearPlant, np.ndarray, np.ndarray]:
    data: dict[str, Any] = json.loads(text)
    dynamics, output = code.dynamics, code.output or full_state
    if data.get("example"):
        dynamics, output, preset = examples.PLANTS[data["example"]]
        if unknown := set(data.get("parameters", {})) - {*preset["parameters"], GAIN, CORNER}:
            raise InputError(
                f"plant.parameters.{min(unknown)} is unknown. There are {', '.join(preset['parameters'])}."
            )
        data = plain(preset | data | {"parameters": preset["parameters"] | data.get("parameters", {})})
    given = PlantSettings.model_validate(data)
    if dynamics is None:
        raise InputError(
            f"plant.function: {given.function!r} is a Python function, which a file cannot hold. "
            "In Python, give it again: Scenario(file, plant=...), or pass the scenario to replay."
        )
    if stray := given.model_fields_set & {"A", "B", "C", "D", "dt", "num", "den"}:
        raise InputError(f"plant.{min(stray)} is for linear plants, and this one is nonlinear. Remove it.")
    if given.dead_time is not None:
        raise InputError("plant.dead_time is for linear plants. For this one, set imperfections.input_delay.")
    if given.operating_state is None or given.operating_input is None:
        raise InputError("plant.operating_state and plant.operating_input are needed to linearise a nonlinear plant.")
    if "x0" in given.parameters:
        raise InputError("plant.parameters.x0: that name is the initial state's. Rename the parameter.")
    x, u = given.operating_state.reshape(-1), given.operating_input.reshape(-1)
    require_size("plant", len(x), len(u))
    x0 = x if given.x0 is None else vector("plant.x0", given.x0, len(x), "state")
    tolerances = np.asarray(given.rtol), np.asarray(given.atol)
    plant = OdePlant(dynamics, output, given.parameters, x0, *tolerances, given.solver, given.solver_steps, identity)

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
