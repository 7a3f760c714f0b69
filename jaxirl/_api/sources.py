"""The many ways to give a plant or a reference, as scenario settings."""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array, PathLike, Plain
from jaxirl._laws.public import CustomController
from jaxirl._plants import examples
from jaxirl._plants.conversion import system_settings
from jaxirl._plants.ode import PlantFunction
from jaxirl._scenario.labels import SIGNAL_KINDS
from jaxirl._scenario.values import plain

SHAPES = ("step", "ramp", "sine", "square", "paper")


@dataclasses.dataclass(frozen=True)
class NonlinearPlant:
    """A plant with dx/dt = dynamics(t, x, u, parameters), written with `jax.numpy`.

    Unless the scenario has a model, the desired model is its linearisation at the operating point.

    Attributes:
        dynamics: returns dx/dt.
        operating_state: x at the operating point, and the initial state unless `plant.x0` is set.
        operating_input: u at the operating point.
        parameters: named numbers or arrays, which a study spreads and a gradient reaches.
        output: y = output(t, x, u, parameters). By default every state is measured.
        solver: "tsit5", "dopri5" or "dopri8"; for a stiff plant "kvaerno3" or "kvaerno5".

    Example:
        >>> tank = jaxirl.NonlinearPlant(lambda t, x, u, p: u - p["outlet"] * x**0.5, [1.0], [0.5], {"outlet": 0.5})
        >>> jaxirl.inspect(tank).to_dict()["poles"]
        [[-0.25, 0.0]]
    """

    dynamics: PlantFunction
    operating_state: ArrayLike
    operating_input: ArrayLike
    parameters: Mapping[str, ArrayLike] = dataclasses.field(default_factory=dict)
    output: PlantFunction | None = None
    solver: str = "tsit5"


@dataclasses.dataclass(frozen=True)
class ParametricPlant:
    """A linear plant whose matrices are a function of named physical parameters.

    Attributes:
        function: takes a dict of the parameters, and returns (A, B, C) or (A, B, C, D) as lists or `jax.numpy` arrays.
        parameters: their nominal values, which a study spreads and a gradient reaches.
        dt: the sample time, if the matrices are discrete.

    Example:
        >>> cart = jaxirl.ParametricPlant(lambda p: ([[-1 / p["mass"]]], [[1 / p["mass"]]], [[1]]), {"mass": 2.0})
        >>> jaxirl.inspect(cart).to_dict()["poles"]
        [[-0.5, 0.0]]
    """

    function: Callable[[dict[str, Array]], Sequence[Array]]
    parameters: Mapping[str, ArrayLike]
    dt: float | None = None


class LibrarySystem(Protocol):
    """A system of python-control or SciPy."""

    dt: float | None


SystemSource: TypeAlias = PathLike | Sequence[ArrayLike] | Mapping[str, object] | LibrarySystem
PlantSource: TypeAlias = SystemSource | NonlinearPlant | ParametricPlant
ControllerSource: TypeAlias = SystemSource | float | CustomController
ReferenceSource: TypeAlias = PathLike | Mapping[str, object] | tuple[ArrayLike, ArrayLike] | Callable[[Array], Array]


def function_name(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__)


def plant_settings(key: str, source: object) -> Plain:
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
    if examples.is_built_in(source):
        return {"example": source}
    if isinstance(source, str | os.PathLike):
        return {"file": os.fspath(source)}
    if isinstance(source, Mapping):
        return plain(source)
    return plain(system_settings(key, source))


def controller_settings(source: ControllerSource) -> tuple[Plain, CustomController | None]:
    """Its settings, and the object itself if it is code."""
    if isinstance(source, type):
        raise InputError(f"controller: {source.__name__} is a class. Give an instance, as in {source.__name__}().")
    if isinstance(source, CustomController):
        return {"function": function_name(source)}, source
    if isinstance(source, int | float):
        return {"D": float(source)}, None
    # These are the names that `to_control` gives.
    *outputs, last = getattr(source, "input_labels", None) or [""]
    is_exported = outputs and re.fullmatch(r"r\[\d+\]|.+_reference", last)
    return plant_settings("controller", source) | ({"reads": "outputs and reference"} if is_exported else {}), None


def listed_settings(plants: list[Plain], wholes: list[bool], nominal: Plain) -> list[Plain]:
    """Each listed plant's numbers. A whole system must not inherit what it lacks from the nominal one."""
    listed = []
    for plant, whole in zip(plants, wholes, strict=True):
        values = {name: value for name, value in plant.items() if name not in ("name", "roots", *SIGNAL_KINDS)}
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
        listed.append(values)
    return listed


def reference_settings(source: ReferenceSource) -> tuple[Plain, Callable[..., Array] | None]:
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
