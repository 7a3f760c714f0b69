"""A transfer function from its settings."""

import dataclasses

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.expressions import Formula
from jaxirl._plants.formula import FormulaPlant, MatrixPlant
from jaxirl._plants.kind import Described
from jaxirl._plants.matrix_settings import dead_time_formula, require_size, with_dead_time
from jaxirl._plants.protocol import Values
from jaxirl._plants.realisation import TransferMatrix
from jaxirl._plants.roots import Entry, factorised
from jaxirl._plants.system import System
from jaxirl._plants.transfer import Factored, Ratios
from jaxirl._scenario.schema import SystemSettings
from jaxirl._scenario.values import matrix_like, vector


def transfer_function(section: str, given: SystemSettings, values: Values) -> Described:
    if given.num is None or given.den is None:
        raise InputError(f"{section}.{'num' if given.num is None else 'den'} is missing: give both num and den.")
    shapes = {(len(side), len(side[0])) for side in (given.num, given.den)}
    if len(shapes - {(1, 1)}) > 1 or (len(shapes) > 1 and (len(given.num), len(given.num[0])) == (1, 1)):
        raise InputError(
            f"{section}.num and {section}.den are nested differently. Write one transfer function as flat lists, and "
            "a matrix of them by output, then input, then coefficient."
        )
    shape = max(shapes)
    entries = []
    ratios = []
    require_size(section, 0, max(shape))
    for i, j in np.ndindex(shape):
        place = "" if shape == (1, 1) else f"[{i}][{j}]"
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
        return factored(section, given, transfer, values, None)
    return _from_entries(section, given, transfer, Ratios(shape, tuple(ratios), bool(given.dt)), values, values, None)


def _polynomial(key: str, coefficients: np.ndarray, values: Values) -> Formula:
    trees = Formula.checked(key, coefficients, values).trees
    first = next((place for place, tree in enumerate(trees) if tree != 0), len(trees) - 1)
    return Formula((len(trees) - first,), trees[first:])


def factored(
    section: str, given: SystemSettings, transfer: TransferMatrix, values: Values, nominal: MatrixPlant | None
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
    section: str, given: SystemSettings, transfer: TransferMatrix, values: Values, nominal: MatrixPlant | None
) -> Described:
    p, m = transfer.shape
    formula, named = dead_time_formula(section, given, values, transfer.shape)
    if formula is None or formula.shape[0] == m:
        nominal = nominal or _smallest(section, transfer)
        return with_dead_time(section, given, nominal, nominal, values)
    # Each entry has an input of its own, for its own dead time, and those of a row share their states.
    nothing = Entry(0.0, np.zeros(0, complex), np.zeros(0, complex))
    paths = [
        entry if place // m == row else nothing for row in range(p) for place, entry in enumerate(transfer.entries)
    ]
    wide = _smallest(section, TransferMatrix((p, p * m), paths, transfer.dt))
    if (x0 := getattr(given, "x0", None)) is not None:
        wide = dataclasses.replace(wide, x0=vector(f"{section}.x0", x0, len(wide.A), "state"))
    plant = dataclasses.replace(wide.as_formula(), sources=tuple(range(m)) * p)
    delays = formula(dict(values) | dict(named))
    if not _reaches_unstable_modes(wide, delays, transfer.dt, m):
        raise InputError(
            f"{section}.dead_time: outputs that share an unstable pole differ only by their dead times, which cannot "
            "be simulated. Give those outputs one dead time."
        )
    model, common = _approximated(section, transfer, delays.reshape(p, m))
    return Described(with_dead_time(section, given, plant, model, values).system, model, common)


def _reaches_unstable_modes(wide: MatrixPlant, delays: np.ndarray, dt: float | None, inputs: int) -> bool:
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


def _smallest(section: str, transfer: TransferMatrix, dead_time: float = 0.0) -> MatrixPlant:
    A, B, C, D = transfer.minimal(section)
    if not len(A) and dead_time:
        # A design needs a state, so a pure dead time gets one that nothing moves or sees.
        A = np.full((1, 1), 0.0 if transfer.dt else -1 / dead_time)
        B = np.zeros((1, D.shape[1]))
        C = np.zeros((len(D), 1))
    if not len(A) and section != "controller":
        raise InputError(
            f"{section}: this is a static gain, with no dynamics to control. "
            "Add a dead_time, or a lag as in den = [0.01, 1]."
        )
    require_size(section, len(A), 0)
    return MatrixPlant(A, B, C, D if D.any() else None, np.zeros(len(A)), transfer.dt is not None)


def _from_entries(
    section: str,
    given: SystemSettings,
    transfer: TransferMatrix,
    recipe: Factored | Ratios,
    own: Values,
    values: Values,
    nominal: MatrixPlant | None,
) -> Described:
    p, m = transfer.shape
    formula, named = dead_time_formula(section, given, values, transfer.shape)
    if transfer.shares_unstable_pole():
        raise InputError(
            f"{section}: its entries share an unstable pole, which would be counted twice. Give A, B and C."
        )
    per_entry = formula is not None and formula.shape[0] > m
    recipe = dataclasses.replace(recipe, per_entry=per_entry)
    A, _, _, D = recipe(own, np)
    require_size(section, len(A), 0)
    start = getattr(given, "x0", None)
    x0 = vector(f"{section}.x0", 0 if start is None else start, len(A), "state")
    feedthrough = bool(D.any()) or any(
        len(num.trees) == len(den.trees) and num.trees != (0.0,) for num, den, _ in getattr(recipe, "entries", ())
    )
    sources = tuple(range(m)) * (p if per_entry else 1)
    plant = FormulaPlant(recipe, dict(own), x0, given.dt is not None, feedthrough, sources, tuple(own))
    delays = np.zeros(1) if formula is None else formula(dict(values) | dict(named))
    nominal = nominal or _smallest(section, transfer, delays.max())
    described = with_dead_time(section, given, plant, nominal, values)
    if not per_entry:
        return described
    return Described(described.system, *_approximated(section, transfer, delays.reshape(p, m)))


def _approximated(section: str, transfer: TransferMatrix, delays: np.ndarray) -> tuple[MatrixPlant, np.ndarray]:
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
