"""The many ways to give a plant or a reference, as scenario settings."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxirl._api.systems import system_settings
from jaxirl._base.errors import InputError
from jaxirl._loop.user import CustomController
from jaxirl._scenario import examples
from jaxirl._scenario.labels import KINDS
from jaxirl._scenario.specification import plain
from jaxirl._systems.ode import PlantFunction

SHAPES = ("step", "ramp", "sine", "square", "paper")


@dataclasses.dataclass(frozen=True)
class NonlinearPlant:
    """dx/dt = dynamics(t, x, u, parameters), written with `jax.numpy`.

    Unless the scenario has a model, the desired model is its linearisation at the operating point.

    Attributes:
        dynamics: returns dx/dt.
        operating_state: x at the operating point, and the initial state unless `plant.x0` is set.
        operating_input: u at the operating point.
        parameters: named numbers or arrays, which a study spreads and a gradient reaches.
        output: y = output(t, x, u, parameters). By default every state is measured.
        solver: "tsit5", "dopri5" or "dopri8"; for a stiff plant "kvaerno3" or "kvaerno5".
    """

    dynamics: PlantFunction
    operating_state: Any
    operating_input: Any
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    output: PlantFunction | None = None
    solver: str = "tsit5"


@dataclasses.dataclass(frozen=True)
class ParametricPlant:
    """A linear plant whose matrices are a function of named physical parameters.

    Attributes:
        function: takes a dict of the parameters, and returns (A, B, C) or (A, B, C, D) as lists or `jax.numpy` arrays.
        parameters: their nominal values, which a study spreads and a gradient reaches.
        dt: the sample time, if the matrices are discrete.
    """

    function: Callable[[dict[str, Any]], Any]
    parameters: Mapping[str, Any]
    dt: float | None = None


def function_name(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


def plant_settings(key: str, source: Any) -> dict[str, Any]:
    if isinstance(source, NonlinearPlant):
        fields = ("operating_state", "operating_input", "parameters", "solver")
        return plain({"function": function_name(source.dynamics)} | {name: getattr(source, name) for name in fields})
    if isinstance(source, ParametricPlant):
        own = {"function": function_name(source.function), "parameters": source.parameters}
        return plain(own | ({"dt": source.dt} if source.dt else {}))
    if callable(source) and not hasattr(source, "dt") and key == "plant":
        raise InputError(
            "plant is a bare function. Give it as ParametricPlant(function, parameters), or as a NonlinearPlant."
        )
    if isinstance(source, str) and source in examples.PLANTS:
        return {"example": source}
    if isinstance(source, str | os.PathLike):
        return {"file": os.fspath(source)}
    if isinstance(source, Mapping):
        return plain(source)
    return plain(system_settings(key, source))


def controller_settings(source: Any) -> tuple[dict[str, Any], Any]:
    """Its settings, and the object itself if it is code."""
    if isinstance(source, type):
        raise InputError(f"controller: {source.__name__} is a class. Give an instance, as in {source.__name__}().")
    if isinstance(source, CustomController):
        return {"function": function_name(source)}, source
    return {"D": float(source)} if isinstance(source, int | float) else plant_settings("controller", source), None


def listed_settings(plants: list[dict[str, Any]], wholes: list[bool], nominal: dict[str, Any]) -> list[dict[str, Any]]:
    """Each listed plant's numbers. A whole system must not inherit what it lacks from the nominal one."""
    found = []
    for plant, whole in zip(plants, wholes, strict=True):
        values = {name: value for name, value in plant.items() if name not in ("name", "roots", *KINDS)}
        if whole:
            values.pop("dt", None)
            values |= {} if plant.get("dt") == nominal.get("dt") else {"dt": plant.get("dt", 0)}
            if "A" in values and "C" not in values and "C" in nominal and "name" in plant:
                values["C"] = np.eye(len(np.atleast_2d(values["A"]))).tolist()
            for name in ("D", "dead_time"):
                others = [each[name] for each in (nominal, *plants) if np.any(jax.tree.leaves(each.get(name)))]
                if not np.any(jax.tree.leaves(values.get(name))):
                    values.pop(name, None)
                    values |= {name: np.zeros(np.shape(others[0])).tolist()} if others else {}
        found.append(values)
    return found


def reference_settings(source: Any) -> tuple[dict[str, Any], Callable[..., Any] | None]:
    if isinstance(source, str) and source in SHAPES:
        return {"kind": source}, None
    if isinstance(source, str | os.PathLike):
        return {"file": os.fspath(source)}, None
    if isinstance(source, Mapping):
        return plain(source), None
    if isinstance(source, tuple) and len(source) == 2:
        return plain({"kind": "table", "time": source[0], "values": source[1]}), None
    if callable(source):
        return {"kind": "function", "name": function_name(source)}, source
    raise InputError(f"reference must be one of {', '.join(SHAPES)}, a file, (time, values) or a function of t.")
