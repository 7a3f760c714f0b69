"""A linear system from its settings: matrices or a transfer function, in numbers or in named parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.expressions import Formula
from jaxirl._design.realisation import TransferMatrix
from jaxirl._design.roots import Entry, factorised
from jaxirl._design.system import System
from jaxirl._scenario.schema import SystemSettings
from jaxirl._scenario.values import matrix, vector
from jaxirl._systems.formula import ADDED_DELAY, Computed, FormulaPlant, Recipe, Written, stored
from jaxirl._systems.linear import LinearPlant
from jaxirl._systems.transfer import Ratios

RESERVED = ("x0", "A", "B", "C", "D", ADDED_DELAY)
Values = Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Described:
    """Attributes:
    system: as it is simulated.
    nominal: its smallest form, without the dead time that each input has in common.
    dead_time: that common part, for each input.
    """

    system: LinearPlant | FormulaPlant
    nominal: LinearPlant
    dead_time: np.ndarray
    notes: tuple[str, ...] = ()


def require_size(section: str, states: int, channels: int) -> None:
    limits.require_at_most(f"{section}: the number of states", states, limits.STATES, "Reduce the model first.")
    limits.require_at_most(f"{section}: the number of inputs or outputs", channels, limits.CHANNELS, "Select fewer.")


def linear_plant(section: str, given: Mapping[str, Any], x0: Any, discrete: bool) -> LinearPlant:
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
    return LinearPlant(np.atleast_2d(A), B, C, D if D is not None and D.any() else None, x0, discrete)


def describe(
    section: str,
    given: SystemSettings,
    values: Values,
    function: Callable[..., Any] | None = None,
    drawn: bool = False,
    identity: str = "",
) -> Described:
    """`drawn` asks for a transfer function's own gains and time constants, where it has matrices too."""
    if given.num is not None or given.den is not None:
        if stray := given.model_fields_set & set("ABCD"):
            raise InputError(f"{section} has both {min(stray)} and a transfer function. Keep one of the two forms.")
        return _transfer_function(section, given, values)
    if function is not None:
        return _with_dead_time(section, given, *_computed(section, given, values, function, identity), values)
    entries = {name: getattr(given, name) for name in "ABCD" if getattr(given, name) is not None}
    formulas = {
        name: Formula.checked(f"{section}.{name}", x, values) for name, x in entries.items() if x.dtype == object
    }
    numbers = entries | {name: formula(values) for name, formula in formulas.items()}
    nominal = linear_plant(section, numbers, getattr(given, "x0", None), given.dt is not None)
    if any(formula.names & set(values) for formula in formulas.values()):
        arrays = nominal.values() | {
            "D": np.zeros((nominal.outputs, nominal.inputs)) if nominal.D is None else nominal.D
        }
        trees = {name: formulas[name].trees if name in formulas else arrays[name].ravel().tolist() for name in "ABCD"}
        if len(trees["D"]) != arrays["D"].size:
            raise InputError(f"{section}.D must have shape {arrays['D'].shape}: a row for each output.")
        recipe = Written(tuple(Formula(arrays[name].shape, tuple(trees[name])) for name in "ABCD"))
        plant = _formula_plant(recipe, values, nominal, nominal.D is not None or "D" in formulas)
        return _with_dead_time(section, given, plant, nominal, values)
    if given.roots and (drawn or values):
        transfer = TransferMatrix.of_data(f"{section}.roots", given.roots, given.dt)
        D = np.zeros((nominal.outputs, nominal.inputs)) if nominal.D is None else nominal.D
        if transfer.is_realised_by((nominal.A, nominal.B, nominal.C, D), 1e-6, 1e-10):
            return _factored(section, given, transfer, values, nominal)
    return _with_dead_time(section, given, nominal, nominal, values)


def _formula_plant(recipe: Recipe, values: Values, like: LinearPlant, feedthrough: bool) -> FormulaPlant:
    sources = tuple(range(like.inputs))
    return FormulaPlant(recipe, dict(values), like.x0, like.discrete, feedthrough, sources, tuple(values))


def _computed(
    section: str, given: SystemSettings, values: Values, function: Callable[..., Any], identity: str
) -> tuple[FormulaPlant, LinearPlant]:
    def arrays(values: Values) -> list[Any]:
        return [jnp.asarray(found, float) for found in function(dict(values))]

    try:
        with jax.enable_x64(True):
            found = jax.device_get(jax.jit(arrays)(dict(values)))
    except (TypeError, KeyError, IndexError, ValueError, AttributeError) as error:
        raise InputError(
            f"{section}: its function failed with {type(error).__name__}: {str(error).partition(chr(10))[0]} It takes "
            "a dict of the parameters, returns (A, B, C) or (A, B, C, D), and must use lists or jax.numpy."
        ) from error
    if not 2 <= len(found) <= 4 or not all(np.isfinite(each).all() for each in found):
        raise InputError(f"{section}: its function must return two to four finite matrices at the nominal parameters.")
    nominal = linear_plant(section, dict(zip("ABCD", found, strict=False)), getattr(given, "x0", None), bool(given.dt))
    recipe = Computed(function, tuple(values), (len(nominal.A), nominal.inputs, nominal.outputs), identity)
    feedthrough = len(found) == 4 and (nominal.D is not None or _moves_feedthrough(recipe, values))
    return _formula_plant(recipe, values, nominal, feedthrough), nominal


def _moves_feedthrough(recipe: Recipe, values: Values) -> bool:
    with jax.enable_x64(True):
        return bool(recipe({name: jnp.asarray(1.0371 * x + 0.0173) for name, x in values.items()}, jnp)[3].any())


def _dead_time(section: str, given: SystemSettings, values: Values, shape: tuple[int, int]) -> tuple[Any, Values]:
    """Its formula, for each input or each entry, and the parameter that stands for it if it is given in numbers."""
    stated, (p, m), key = getattr(given, "dead_time", None), shape, f"{section}.dead_time"
    if stated is None:
        return None, {}
    if stated.size != 1 and stated.shape not in (shape, (m,), (1, m)):
        raise InputError(
            f"{key} needs one number, {m} (one for each input) or {p} rows of {m} (one for each entry of a transfer "
            f"matrix), but has shape {stated.shape}."
        )
    formula, own = Formula.checked(key, stated, values), {}
    nominal = formula(values)
    if np.any(nominal < 0):
        place = str(np.argwhere(nominal < 0)[0].tolist()).replace(" ", "") * (nominal.size > 1)
        raise InputError(f"{key}{place} must be 0 or more, but is {nominal[nominal < 0].flat[0]:g}.")
    if not formula.names & set(values):
        own = {"dead_time": nominal}
        formula = Formula(nominal.shape, tuple(("entry", "dead_time", float(i)) for i in range(nominal.size)))
    trees = formula.trees * (m if stated.size == 1 else 1)
    return Formula((len(trees),), trees), own


def _with_dead_time(
    section: str, given: SystemSettings, system: LinearPlant | FormulaPlant, nominal: LinearPlant, values: Values
) -> Described:
    formula, own = _dead_time(section, given, values, (nominal.outputs, nominal.inputs))
    if formula is None:
        return Described(system, nominal, np.zeros(nominal.inputs))
    plant = FormulaPlant.of(system)
    if plant.recipe is stored and (clash := formula.names & set(values) & set("ABCD")):
        raise InputError(f"{section}.parameters.{min(clash)}: that name is a matrix's here. Rename the parameter.")
    if formula.shape[0] != len(plant.sources):
        raise InputError(f"{section}.dead_time: one for each entry needs a transfer matrix. Give one for each input.")
    parameters = plant.parameters | {name: values[name] for name in formula.names & set(values)} | dict(own)
    spread = tuple(dict.fromkeys([*plant.spread, *(name for name in parameters if name not in plant.parameters)]))
    plant = dataclasses.replace(plant, parameters=parameters, spread=spread, dead_time=formula)
    return Described(plant, nominal, formula(parameters)[-nominal.inputs :])


def _transfer_function(section: str, given: SystemSettings, values: Values) -> Described:
    if given.num is None or given.den is None:
        raise InputError(f"{section}.{'num' if given.num is None else 'den'} is missing: give both num and den.")
    shapes = {(len(side), len(side[0])) for side in (given.num, given.den)}
    if len(shapes - {(1, 1)}) > 1 or (len(shapes) > 1 and (len(given.num), len(given.num[0])) == (1, 1)):
        raise InputError(
            f"{section}.num and {section}.den are nested differently. Write one transfer function as flat lists, and "
            "a matrix of them by output, then input, then coefficient."
        )
    shape, entries, ratios = max(shapes), [], []
    require_size(section, 0, max(shape))
    for i, j in np.ndindex(shape):
        place = f"[{i}][{j}]" * (shape != (1, 1))
        sides = {"num": given.num[i][j], "den": given.den[i][j] if len(shapes) == 1 else given.den[0][0]}
        num, den = (_polynomial(f"{section}.{name}{place}", side, values) for name, side in sides.items())
        entries.append(Entry.of_polynomials(f"{section}.num{place}", num(values), den(values), bool(given.dt)))
        if len(num.trees) > len(den.trees) or not den(values)[0]:
            raise InputError(f"{section}.den{place}: the transfer function is improper at some values. Lengthen den.")
        speeds = abs(entries[-1].poles[entries[-1].poles != 0])
        speed = 1.0 if given.dt or not len(speeds) else float(f"{np.exp(np.log(speeds).mean()):.0e}")
        ratios.append((num, den, speed))
    transfer = TransferMatrix(shape, entries, given.dt)
    if not any((num.names | den.names) & set(values) for num, den, _ in ratios):
        return _factored(section, given, transfer, values, None)
    return _from_entries(section, given, transfer, Ratios(shape, tuple(ratios)), values, values, None)


def _polynomial(key: str, coefficients: np.ndarray, values: Values) -> Formula:
    trees = Formula.checked(key, coefficients, values).trees
    first = next((place for place, tree in enumerate(trees) if tree != 0), len(trees) - 1)
    return Formula((len(trees) - first,), trees[first:])


def _factored(
    section: str, given: SystemSettings, transfer: TransferMatrix, values: Values, nominal: LinearPlant | None
) -> Described:
    if transfer.shares_unstable_pole():
        # Entries with a copy each would be another plant, and one that no controller could hold.
        note = (
            f"The {section}'s entries share an unstable pole, so a spread varies its matrices, not its time constants."
        )
        return dataclasses.replace(_with_shared_poles(section, given, transfer, values, nominal), notes=(note,))
    recipe, own = factorised(transfer.entries, transfer.shape, transfer.dt)
    for name in set(own) & set(values):
        own[name] = matrix_like(f"{section}.parameters.{name}", values[name], own[name])
    return _from_entries(section, given, transfer, recipe, own, values, nominal)


def _with_shared_poles(
    section: str, given: SystemSettings, transfer: TransferMatrix, values: Values, nominal: LinearPlant | None
) -> Described:
    (p, m), (formula, named) = transfer.shape, _dead_time(section, given, values, transfer.shape)
    if formula is None or formula.shape[0] == m:
        nominal = nominal or _smallest(section, transfer)
        return _with_dead_time(section, given, nominal, nominal, values)
    # Each entry has an input of its own, for its own dead time, and those of a row share their states.
    nothing = Entry(0.0, np.zeros(0, complex), np.zeros(0, complex))
    paths = [
        entry if place // m == row else nothing for row in range(p) for place, entry in enumerate(transfer.entries)
    ]
    wide = _smallest(section, TransferMatrix((p, p * m), paths, transfer.dt))
    if (x0 := getattr(given, "x0", None)) is not None:
        wide = dataclasses.replace(wide, x0=vector(f"{section}.x0", x0, len(wide.A), "state"))
    plant = dataclasses.replace(FormulaPlant.of(wide), sources=tuple(range(m)) * p)
    delays = formula(dict(values) | dict(named))
    if not _reaches_unstable_modes(wide, delays, transfer.dt, m):
        raise InputError(
            f"{section}.dead_time: outputs that share an unstable pole differ only by their dead times, which cannot "
            "be simulated. Give those outputs one dead time."
        )
    model, common = _approximated(section, transfer, delays.reshape(p, m))
    return Described(_with_dead_time(section, given, plant, model, values).system, model, common)


def _reaches_unstable_modes(wide: LinearPlant, delays: np.ndarray, dt: float | None, inputs: int) -> bool:
    """Whether the inputs can move each copy of an unstable pole, through the paths' dead times."""
    system = System.of(wide, dt)
    feed = np.tile(np.eye(inputs), (len(delays) // inputs, 1))
    for pole in system.lasting(system.poles()):
        B = system.B * np.exp(-system.rates(np.array(pole)) * delays) @ feed
        pencil = np.hstack([system.A - pole * np.eye(len(B)), B * abs(pole or 1) / np.abs(B).max()])
        singular = np.linalg.svd(pencil, compute_uv=False)
        if singular[-1] < 1e-9 * singular[0]:
            return False
    return True


def matrix_like(key: str, value: np.ndarray, like: np.ndarray) -> np.ndarray:
    if value.size != np.size(like):
        raise InputError(f"{key} must have shape {np.shape(like)}, but has shape {value.shape}.")
    return value.reshape(np.shape(like))


def _smallest(section: str, transfer: TransferMatrix, dead_time: float = 0.0) -> LinearPlant:
    A, B, C, D = transfer.minimal(section)
    if not len(A) and dead_time:
        # A design needs a state, so a pure dead time gets one that nothing moves or sees.
        A = np.full((1, 1), 0.0 if transfer.dt else -1 / dead_time)
        B, C = np.zeros((1, D.shape[1])), np.zeros((len(D), 1))
    if not len(A) and section != "controller":
        raise InputError(
            f"{section}: this is a static gain, with no dynamics to control. "
            "Add a dead_time, or a lag as in den = [0.01, 1]."
        )
    require_size(section, len(A), 0)
    return LinearPlant(A, B, C, D if D.any() else None, np.zeros(len(A)), transfer.dt is not None)


def _from_entries(
    section: str,
    given: SystemSettings,
    transfer: TransferMatrix,
    recipe: Any,
    own: Values,
    values: Values,
    nominal: LinearPlant | None,
) -> Described:
    (p, m), (formula, named) = transfer.shape, _dead_time(section, given, values, transfer.shape)
    if transfer.shares_unstable_pole():
        raise InputError(
            f"{section}: its entries share an unstable pole, which would be counted twice. Give A, B and C."
        )
    per_entry = formula is not None and formula.shape[0] > m
    recipe = dataclasses.replace(recipe, per_entry=per_entry)
    A, _, _, D = recipe(own, np)
    require_size(section, len(A), 0)
    x0 = vector(f"{section}.x0", 0 if getattr(given, "x0", None) is None else given.x0, len(A), "state")  # type: ignore[attr-defined]
    feedthrough = bool(D.any()) or any(
        len(num.trees) == len(den.trees) and num.trees != (0.0,) for num, den, _ in getattr(recipe, "entries", ())
    )
    sources = tuple(range(m)) * (p if per_entry else 1)
    plant = FormulaPlant(recipe, dict(own), x0, given.dt is not None, feedthrough, sources, tuple(own))
    delays = np.zeros(1) if formula is None else formula(dict(values) | dict(named))
    nominal = nominal or _smallest(section, transfer, delays.max())
    described = _with_dead_time(section, given, plant, nominal, values)
    if not per_entry:
        return described
    return Described(described.system, *_approximated(section, transfer, delays.reshape(p, m)))


def _approximated(section: str, transfer: TransferMatrix, delays: np.ndarray) -> tuple[LinearPlant, np.ndarray]:
    """The desired model has one dead time for each input, so it approximates what an entry has beyond that."""
    present = np.reshape([entry.gain != 0 for entry in transfer.entries], transfer.shape)
    common = np.where(present, delays, delays.max()).min(axis=0)
    entries = [
        _later(entry, extra, transfer.dt) for entry, extra in zip(transfer.entries, (delays - common).flat, strict=True)
    ]
    return _smallest(section, dataclasses.replace(transfer, entries=entries), delays.max()), common


def _later(entry: Entry, seconds: float, dt: float | None) -> Entry:
    if seconds <= 0 or not entry.gain:
        return entry
    if dt is None:
        return entry.delayed(seconds)
    return Entry(entry.gain, entry.zeros, np.r_[entry.poles, np.zeros(round(seconds / dt))])


def in_matrices(given: SystemSettings, described: Described) -> Described:
    """A transfer function as matrices, which those of listed plants can replace."""
    return _with_dead_time("plant", given, described.nominal, described.nominal, getattr(given, "parameters", {}))
