"""A linear system from its settings: matrices or a transfer function, in numbers or in named parameters."""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.errors import InputError, first_line
from jaxirl._base.expressions import Formula
from jaxirl._base.types import TRACING_ERRORS, Array
from jaxirl._plants.formula import ADDED_DELAY, Computed, FormulaPlant, MatrixPlant, Recipe, Written
from jaxirl._plants.kind import Described, PlantKind, Request
from jaxirl._plants.matrix_settings import linear_plant, with_dead_time
from jaxirl._plants.protocol import Values
from jaxirl._plants.realisation import TransferMatrix
from jaxirl._plants.transfer_settings import factored, transfer_function
from jaxirl._plants.unmodelled import CORNER, GAIN
from jaxirl._scenario.labels import SIGNAL_KINDS
from jaxirl._scenario.schema import DelayedSettings, SystemSettings

RESERVED = ("x0", "A", "B", "C", "D", ADDED_DELAY)
_KEYS = {*DelayedSettings.model_fields, *SIGNAL_KINDS, "parameters", "function"}


def describe(
    section: str,
    given: SystemSettings,
    values: Values,
    function: Callable[[Values], Sequence[Array]] | None = None,
    drawn: bool = False,
    identity: str = "",
) -> Described:
    """`drawn` asks for a transfer function's own gains and time constants, where it has matrices too."""
    if given.num is not None or given.den is not None:
        if stray := given.model_fields_set & set("ABCD"):
            raise InputError(f"{section} has both {min(stray)} and a transfer function. Keep one of the two forms.")
        return transfer_function(section, given, values)
    if function is not None:
        return with_dead_time(section, given, *_computed(section, given, values, function, identity), values)
    entries = {name: getattr(given, name) for name in "ABCD" if getattr(given, name) is not None}
    formulas = {
        name: Formula.checked(f"{section}.{name}", x, values) for name, x in entries.items() if x.dtype == object
    }
    numbers = entries | {name: formula(values) for name, formula in formulas.items()}
    nominal = linear_plant(section, numbers, getattr(given, "x0", None), given.dt is not None)
    if any(formula.names & set(values) for formula in formulas.values()):
        arrays = dict(zip("ABCD", nominal.matrices, strict=True))
        trees = {name: formulas[name].trees if name in formulas else arrays[name].ravel().tolist() for name in "ABCD"}
        if len(trees["D"]) != arrays["D"].size:
            raise InputError(f"{section}.D must have shape {arrays['D'].shape}: a row for each output.")
        recipe = Written(tuple(Formula(arrays[name].shape, tuple(trees[name])) for name in "ABCD"))
        plant = _formula_plant(recipe, values, nominal, nominal.D is not None or "D" in formulas)
        return with_dead_time(section, given, plant, nominal, values)
    if given.roots and (drawn or values):
        transfer = TransferMatrix.of_data(f"{section}.roots", given.roots, given.dt)
        if transfer.is_realised_by(nominal.matrices, 1e-6, 1e-10):
            return factored(section, given, transfer, values, nominal)
    return with_dead_time(section, given, nominal, nominal, values)


def _formula_plant(recipe: Recipe, values: Values, like: MatrixPlant, feedthrough: bool) -> FormulaPlant:
    sources = tuple(range(like.inputs))
    return FormulaPlant(recipe, dict(values), like.x0, like.discrete, feedthrough, sources, tuple(values))


def _computed(
    section: str, given: SystemSettings, values: Values, function: Callable[[Values], Sequence[Array]], identity: str
) -> tuple[FormulaPlant, MatrixPlant]:
    def arrays(values: Values) -> list[Array]:
        return [jnp.asarray(matrix, float) for matrix in function(dict(values))]

    try:
        with jax.enable_x64(True):
            matrix = jax.device_get(jax.jit(arrays)(dict(values)))
    except TRACING_ERRORS as error:
        raise InputError(
            f"{section}: its function failed with {first_line(error)} It takes "
            "a dict of the parameters, returns (A, B, C) or (A, B, C, D), and must use lists or jax.numpy."
        ) from error
    if not 2 <= len(matrix) <= 4 or not all(np.isfinite(each).all() for each in matrix):
        raise InputError(f"{section}: its function must return two to four finite matrices at the nominal parameters.")
    nominal = linear_plant(section, dict(zip("ABCD", matrix, strict=False)), getattr(given, "x0", None), bool(given.dt))
    recipe = Computed(function, tuple(values), (len(nominal.A), nominal.inputs, nominal.outputs), identity)
    feedthrough = len(matrix) == 4 and (nominal.D is not None or _moves_feedthrough(recipe, values))
    return _formula_plant(recipe, values, nominal, feedthrough), nominal


def _moves_feedthrough(recipe: Recipe, values: Values) -> bool:
    """Whether D is other than zero at values that are near the nominal ones, and in no simple ratio to them."""
    with jax.enable_x64(True):
        return bool(recipe({name: jnp.asarray(1.0371 * x + 0.0173) for name, x in values.items()}, jnp)[3].any())


def _describe_plant(request: Request) -> Described:
    given = request.given
    if stray := given.model_fields_set - _KEYS:
        raise InputError(f"plant.{min(stray)} is for nonlinear plants, and this one is linear. Remove it.")
    values = {name: value for name, value in given.parameters.items() if name not in (GAIN, CORNER)}
    described = describe("plant", given, values, request.code.matrices, request.physical, request.identity)
    used = described.system.values()
    if unused := [name for name in values if name not in used]:
        offered = ", ".join(name for name in used if name != "x0")
        raise InputError(f"plant.parameters.{unused[0]}: nothing in the plant uses it. The plant has {offered}.")
    if request.as_matrices and given.num is not None:
        nominal = cast(MatrixPlant, described.nominal)
        return with_dead_time("plant", given, nominal, nominal, given.parameters)
    return described


KIND = PlantKind(lambda given, code: True, _describe_plant)
