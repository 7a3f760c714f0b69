"""A nonlinear plant from its settings."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.errors import InputError, first_line
from jaxirl._base.programs import unused_entries
from jaxirl._base.types import TRACING_ERRORS, Plain
from jaxirl._plants import examples
from jaxirl._plants.kind import Described, PlantKind, Request
from jaxirl._plants.matrix_settings import require_size
from jaxirl._plants.ode import OdePlant, full_state
from jaxirl._plants.unmodelled import CORNER, GAIN
from jaxirl._scenario.schema import PlantSettings
from jaxirl._scenario.values import plain, vector


def _with_preset(given: PlantSettings, preset: Plain) -> PlantSettings:
    """An example's own settings, under those that the user gave."""
    if unknown := set(given.parameters) - {*preset["parameters"], GAIN, CORNER}:
        raise InputError(f"plant.parameters.{min(unknown)} is unknown. There are {', '.join(preset['parameters'])}.")
    usual = PlantSettings.model_validate(plain(preset))
    filled = {name: vars(usual)[name] for name in preset if not given.has(name)}
    return given.model_copy(update=filled | {"parameters": usual.parameters | given.parameters})


def _describe(request: Request) -> Described:
    given = request.given
    dynamics = request.code.dynamics
    output = request.code.output or full_state
    if given.example:
        dynamics, output, preset = examples.PLANTS[given.example]
        given = _with_preset(given, preset)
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
    x = given.operating_state.reshape(-1)
    u = given.operating_input.reshape(-1)
    require_size("plant", len(x), len(u))
    x0 = x if given.x0 is None else vector("plant.x0", given.x0, len(x), "state")
    rtol = np.asarray(given.rtol)
    atol = np.asarray(given.atol)
    plant = OdePlant(
        dynamics, output, given.parameters, x0, rtol, atol, given.solver, given.solver_steps, request.identity
    )
    try:
        with jax.enable_x64(True):
            shape = jax.eval_shape(OdePlant.rate, plant, np.zeros(()), x, u).shape
        if shape != x.shape:
            raise InputError(f"plant: the dynamics must return dx/dt with shape {x.shape}, but returned shape {shape}.")
        is_constant = unused_entries(lambda at: plant.tangent(at["time"], jnp.asarray(x), u), {"time": np.zeros(())})
        described = Described.linearised(dataclasses.replace(plant, time_varying=not is_constant), x, u)
    except InputError:
        raise
    except TRACING_ERRORS as error:
        raise InputError(
            f"plant: its functions failed with {first_line(error)} They take (t, x, u, parameters), and must use "
            "jax.numpy, with jnp.where in place of if."
        ) from error
    if given.operating_output is None:
        return described
    y = vector("plant.operating_output", given.operating_output, described.nominal.outputs, "output")
    return dataclasses.replace(described, operating_output=y)


KIND = PlantKind(lambda given, code: bool(given.example or (given.function and not code.matrices)), _describe)
