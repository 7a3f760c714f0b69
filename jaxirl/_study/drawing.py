"""What must be said of how a cell's plants are drawn: what was assumed, what has no effect, and what is no plant."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.text import counted
from jaxirl._scenario.specification import Specification, split_entry
from jaxirl._study.uncertainty import Sampler, label, stated_spread
from jaxirl._systems.formula import FormulaPlant, stored
from jaxirl._systems.ode import OdePlant, Plant

_LOOKED_AT, _MOST_NAMED = 4096, 6
_FAR = 9.0  # In standard deviations: further than any normal draw goes.


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _is_finite(plant: Plant, u: np.ndarray, values: Mapping[str, np.ndarray]) -> bool:
    changed = plant.with_values(dict(values))
    with np.errstate(all="ignore"), jax.enable_x64(True):
        if isinstance(changed, OdePlant):
            parameters = jax.tree.map(jnp.asarray, changed.parameters)
            found = [changed.dynamics(jnp.zeros(()), jnp.asarray(changed.x0), jnp.asarray(u), parameters)]
        else:
            formula = FormulaPlant.of(changed)
            found = list(formula.recipe(jax.tree.map(np.asarray, formula.parameters), np))
    return all(np.isfinite(np.asarray(part)).all() for part in found)


def fixed_signs(plant: Plant, sampler: Sampler, resting_input: np.ndarray) -> dict[str, np.ndarray]:
    """The signs of the drawn values at whose zero the plant is infinite, as a lag's or a mass's is.

    A draw beyond that zero is no physical plant. A range that was written out to include it is taken as meant.
    """
    if not isinstance(plant, OdePlant) and FormulaPlant.of(plant).recipe is stored:
        return {}
    finite = functools.partial(_is_finite, plant, resting_input)
    found = {}
    for name, value in sampler.uncertain.items():
        reach = np.abs(value.width) * np.where(value.normal, _FAR, 1)
        crossing = ~value.ranged & (value.nominal != 0) & (reach >= np.abs(value.nominal))
        signs = np.zeros(value.nominal.shape, sampler.nominal[name].dtype)
        for index in map(tuple, np.argwhere(crossing & (name != "x0"))):
            at_zero = value.nominal.copy()
            at_zero[index] = 0
            if not finite({name: at_zero}):
                signs[index] = np.sign(value.nominal[index])
        if signs.any():
            found[name] = signs
    return found


def basis(specification: Specification, sampler: Sampler) -> str:
    """How the plants differ, without which a share means nothing."""
    given = specification.settings.uncertainty
    parts = []
    if spread := stated_spread(given):
        how = {
            "uniform": "by up to",
            "normal": "with a standard deviation of",
            "log-uniform": "by a factor of up to 1 +",
        }
        assumed = ", the default spread, since none was stated" if given.spread is None else ""
        parts.append(f"each of the plant's numbers varies {how[given.distribution]} {100 * spread:g}%{assumed}")
    if given.parameters:
        parts.append(f"the stated ranges of {_listed(list(given.parameters))} are drawn from")
    if given.plants:
        parts.append(f"the runs take {counted(len(given.plants), 'listed plant')} in turn")
    if given.unmodelled.crossover:
        parts.append("unmodelled dynamics are added")
    if given.initial_state is not None:
        parts.append("the initial state varies")
    if not sampler.entries():
        return "Uncertainty: every run has the same plant."
    return f"Uncertainty: {'; '.join(parts)}."


def drawing_notes(specification: Specification, plant: Plant, sampler: Sampler) -> list[str]:
    return [*_without_effect(specification, plant, sampler), *_overridden(sampler), *_changed_signs(sampler)]


def _without_effect(specification: Specification, plant: Plant, sampler: Sampler) -> list[str]:
    given, notes = specification.settings.uncertainty, []
    for key, deviation in given.parameters.items():
        name, entry = split_entry(sampler.spelt[key])
        widths = [width for width in (deviation.relative, deviation.absolute) if width is not None]
        if np.any(widths) and not sampler.uncertain[name].varies[entry].any():
            notes.append(
                f"uncertainty.parameters.{key} never varies, since a share of zero is zero. "
                "Give `absolute` or `between`."
            )
    if given.spread and not set(plant.spread) - set(given.parameters):
        notes.append("Not used: uncertainty.spread. The plant has no number without a range of its own.")
    elif stated_spread(given):
        still = [x for x in plant.spread if x not in given.parameters and not sampler.uncertain[x].varies.any()]
        if still:
            notes.append(f"The spread does not vary {_listed(still)}, since a share of zero is zero.")
    return notes


def _overridden(sampler: Sampler) -> list[str]:
    """Nominal values that lie outside the range that is drawn in their place."""
    outside = []
    for name, value in sampler.uncertain.items():
        low, high = np.sort([value.at(np.full(value.nominal.shape, end)) for end in (-1.0, 1.0)], axis=0)
        slack = 1e-6 * (high - low)
        beyond = value.varies & ((value.nominal < low - slack) | (value.nominal > high + slack))
        outside += [label(name, tuple(index)) for index in np.argwhere(beyond).tolist()]
    if not outside:
        return []
    return [f"The nominal {_listed(outside)} lies outside its range in `between`, so no run has that value."]


def _changed_signs(sampler: Sampler) -> list[str]:
    found = []
    for name, values in sampler.draw(0, min(sampler.runs, _LOOKED_AT)).items():
        if name in sampler.uncertain and name != "x0":
            shares = np.mean(values * sampler.nominal[name] < 0, axis=0)
            found += [f"{label(name, tuple(i))} in {shares[tuple(i)]:.1%}" for i in np.argwhere(shares).tolist()]
    if not found:
        return []
    return [
        f"Some draws change the sign of {_listed(found)} of runs. If that is not meant, use a log-uniform "
        "distribution or `between`."
    ]
