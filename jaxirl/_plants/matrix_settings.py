"""Matrices and dead times from their settings."""

import dataclasses

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.expressions import Formula
from jaxirl._base.text import indexed
from jaxirl._plants.formula import FormulaPlant, MatrixPlant
from jaxirl._plants.kind import Described
from jaxirl._plants.protocol import Values
from jaxirl._scenario.schema import SystemSettings
from jaxirl._scenario.values import matrix, vector


def require_size(section: str, states: int, channels: int) -> None:
    limits.require_at_most(f"{section}: the number of states", states, limits.STATES, "Reduce the model first.")
    limits.require_at_most(f"{section}: the number of inputs or outputs", channels, limits.CHANNELS, "Select fewer.")


def linear_plant(section: str, given: Values, x0: np.ndarray | None, discrete: bool) -> MatrixPlant:
    """With no C every state is measured. Vectors take the one orientation that fits."""
    A, B, C, D = (given.get(name) for name in "ABCD")
    if A is None or B is None:
        missing = "A" if A is None else "B"
        raise InputError(f"{section}.{missing} is missing: a linear system needs A and B, or num and den.")
    n = len(np.atleast_2d(A))
    if np.atleast_2d(A).shape != (n, n):
        raise InputError(f"{section}.A must be square, but has shape {A.shape}.")
    B = B if B.ndim == 2 and B.shape != (1, n) else B.reshape((1, -1) if n == 1 else (-1, 1))
    B = matrix(f"{section}.B", B, (n, B.shape[1]), "a row for each state, a column for each input")
    require_size(section, n, B.shape[1])
    C = np.eye(n) if C is None else C
    C = C if C.ndim == 2 and C.shape != (n, 1) else C.reshape((-1, 1) if n == 1 else (1, -1))
    C = matrix(f"{section}.C", C, (len(C), n), "a row for each output, a column for each state")
    require_size(section, n, len(C))
    if D is not None and (D.size > 1 or D.any()):
        D = matrix(f"{section}.D", D, (len(C), B.shape[1]), "a row for each output, a column for each input")
    x0 = vector(f"{section}.x0", 0 if x0 is None else x0, n, "state")
    return MatrixPlant(np.atleast_2d(A), B, C, D if D is not None and D.any() else None, x0, discrete)


def dead_time_formula(
    section: str, given: SystemSettings, values: Values, shape: tuple[int, int]
) -> tuple[Formula | None, Values]:
    """Its formula, for each input or each entry, and the parameter that stands for it if it is given in numbers."""
    stated = getattr(given, "dead_time", None)
    p, m = shape
    key = f"{section}.dead_time"
    if stated is None:
        return None, {}
    if stated.size != 1 and stated.shape not in (shape, (m,), (1, m)):
        raise InputError(
            f"{key} needs one number, {m} (one for each input) or {p} rows of {m} (one for each entry of a transfer "
            f"matrix), but has shape {stated.shape}."
        )
    formula = Formula.checked(key, stated, values)
    own = {}
    nominal = formula(values)
    if np.any(nominal < 0):
        entry = indexed(key, np.argwhere(nominal < 0)[0]) if nominal.size > 1 else key
        raise InputError(f"{entry} must be 0 or more, but is {nominal[nominal < 0].flat[0]:g}.")
    if not formula.names & set(values):
        own = {"dead_time": nominal}
        formula = Formula(nominal.shape, tuple(("entry", "dead_time", float(i)) for i in range(nominal.size)))
    trees = formula.trees * (m if stated.size == 1 else 1)
    return Formula((len(trees),), trees), own


def with_dead_time(
    section: str, given: SystemSettings, system: MatrixPlant | FormulaPlant, nominal: MatrixPlant, values: Values
) -> Described:
    formula, own = dead_time_formula(section, given, values, (nominal.outputs, nominal.inputs))
    if formula is None:
        return Described(system, nominal, np.zeros(nominal.inputs))
    plant = system.as_formula()
    if plant.by_matrices and (clash := formula.names & set(values) & set("ABCD")):
        raise InputError(f"{section}.parameters.{min(clash)}: that name is a matrix's here. Rename the parameter.")
    if formula.shape[0] != len(plant.sources):
        raise InputError(f"{section}.dead_time: one for each entry needs a transfer matrix. Give one for each input.")
    parameters = plant.parameters | {name: values[name] for name in formula.names & set(values)} | dict(own)
    spread = tuple(dict.fromkeys([*plant.spread, *(name for name in parameters if name not in plant.parameters)]))
    plant = dataclasses.replace(plant, parameters=parameters, varied=spread, dead_time=formula)
    return Described(plant, nominal, formula(parameters)[-nominal.inputs :])
