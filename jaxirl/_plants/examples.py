"""The built-in plants: two nonlinear ones, and published linear ones with their citations."""

import functools
import importlib
import importlib.resources
import tomllib

import jax.numpy as jnp
import numpy as np

from jaxirl._base.types import Array, Plain
from jaxirl._plants.ode import PlantFunction

_GRAVITY = 9.81  # In m/s².
_GRAVITY_IN_CM = 981


def pendulum(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    """A damped pendulum driven by a torque. The angle is in radians from hanging."""
    torque = u[0] - p["damping"] * x[1] - p["mass"] * _GRAVITY * p["length"] * jnp.sin(x[0])
    return jnp.stack([x[1], torque / (p["mass"] * p["length"] ** 2)])


def pendulum_angle(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    return x[:1]


def four_tank(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    """Levels in cm under two pump voltages (Johansson, IEEE Trans. Control Systems Technology 8(3), 2000)."""
    # Torricelli's law, rounded off at an empty tank so that its derivative stays finite.
    outflow = p["outlet"] * (2 * _GRAVITY_IN_CM) ** 0.5 * x / (x**2 + 1e-8) ** 0.25
    lower = p["valve"] * p["pump"] * u
    upper = (1 - p["valve"]) * p["pump"] * u
    return (jnp.concatenate([lower + outflow[2:], upper[::-1]]) - outflow) / p["area"]


def lower_levels(t: Array, x: Array, u: Array, p: dict[str, Array]) -> Array:
    return x[:2]


def _four_tank_settings() -> Plain:
    outlet = np.array([0.071, 0.057, 0.071, 0.057])
    pump = np.array([3.33, 3.35])
    valve = np.array([0.7, 0.6])
    upper = ((1 - valve) * pump * 3.0)[::-1]
    flows = np.concatenate([valve * pump * 3.0 + upper, upper])
    return {
        "parameters": {"area": [28.0, 32.0, 28.0, 32.0], "outlet": outlet, "pump": pump, "valve": valve},
        "operating_state": (flows / outlet) ** 2 / (2 * _GRAVITY_IN_CM),
        "operating_input": [3.0, 3.0],
    }


PLANTS: dict[str, tuple[PlantFunction, PlantFunction, Plain]] = {
    "pendulum": (
        pendulum,
        pendulum_angle,
        {"parameters": {"mass": 1.0, "length": 0.5, "damping": 0.1}, "operating_state": [0, 0], "operating_input": [0]},
    ),
    "four-tank": (four_tank, lower_levels, _four_tank_settings()),
}


@functools.cache
def published() -> dict[str, Plain]:
    """The matrices and the `source` of each linear plant, by its name."""
    return tomllib.loads(importlib.resources.files(__package__).joinpath("published.toml").read_text("utf-8"))


def is_built_in(name: object) -> bool:
    """Whether this stands for a built-in plant. A file's name has a suffix, and so never does."""
    return isinstance(name, str) and (name in PLANTS or (name.isidentifier() and name in published()))
