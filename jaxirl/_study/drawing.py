"""What must be said of how a cell's plants are drawn: what was assumed, what has no effect, and what is no plant."""

import jax
import numpy as np

from jaxirl._base.text import counted, indexed, listed
from jaxirl._base.types import Array
from jaxirl._plants.protocol import Plant
from jaxirl._scenario.keys import split_entry
from jaxirl._scenario.specification import Specification
from jaxirl._study.correlation import joins_values
from jaxirl._study.uncertainty import Sampler, stated_spread

_LOOKED_AT = 4096
_MOST_NAMED = 6
_FAR = 9.0  # In standard deviations: further than any normal draw goes.


def fixed_signs(plant: Plant, sampler: Sampler, resting_input: Array) -> dict[str, np.ndarray]:
    """The signs of the drawn values at whose zero the plant is infinite, as a lag's or a mass's is.

    A draw beyond that zero is no physical plant. A range that was written out to include it is taken as meant.
    """
    if plant.by_matrices:
        return {}
    fixed = {}
    for name, value in sampler.uncertain.items():
        reach = np.abs(value.width) * np.where(value.normal, _FAR, 1)
        crossing = ~value.ranged & (value.nominal != 0) & (reach >= np.abs(value.nominal))
        signs = np.zeros(value.nominal.shape, sampler.nominal[name].dtype)
        for index in map(tuple, np.argwhere(crossing & (name in plant.changeable()))):
            at_zero = value.nominal.copy()
            at_zero[index] = 0
            with np.errstate(all="ignore"), jax.enable_x64(True):
                if not plant.with_values({name: at_zero}).is_finite(resting_input):
                    signs[index] = np.sign(value.nominal[index])
        if signs.any():
            fixed[name] = signs
    return fixed


def basis(specification: Specification, sampler: Sampler, heading: str = "Uncertainty") -> str:
    """How the plants differ, without which a share means nothing."""
    given = specification.settings.uncertainty
    parts = []
    if (spread := stated_spread(given)) and any(sampler.uncertain[name].varies.any() for name in sampler.spread):
        how = {
            "uniform": "by up to",
            "normal": "with a standard deviation of",
            "log-uniform": "by a factor of up to 1 +",
            "log-normal": "by a factor whose standard deviation is 1 +",
        }
        assumed = ", the default spread, since none was stated" if given.spread is None else ""
        parts.append(f"{_spread_over(sampler)} {how[given.distribution]} {100 * spread:g}%{assumed}")
    if given.parameters:
        parts.append(f"the stated ranges of {listed(list(given.parameters), _MOST_NAMED)} are drawn from")
    if sampler.correlation.entries:
        parts.append(f"{len(sampler.correlation.entries)} numbers are correlated")
    if given.plants:
        parts.append(f"the runs take {counted(len(given.plants), 'listed plant')} in turn")
    if given.unmodelled.crossover:
        parts.append("unmodelled dynamics are added")
    if given.initial_state is not None:
        parts.append("the initial state varies")
    if not sampler.entries():
        return f"{heading}: every run has the same plant."
    return f"{heading}: {'; '.join(parts)}."


def _spread_over(sampler: Sampler) -> str:
    """The numbers that the spread reaches. A plain number beside named parameters is not among them."""
    names = [name for name in sampler.spread if sampler.uncertain[name].varies.any()]
    if any(sampler.nominal[name].size > 1 for name in names):
        return f"each entry of {listed(names, _MOST_NAMED)} varies"
    return f"each of {listed(names, _MOST_NAMED)} varies" if len(names) > 1 else f"{names[0]} alone varies"


def drawing_notes(specification: Specification, plant: Plant, sampler: Sampler) -> list[str]:
    return [
        *_without_effect(specification, plant, sampler),
        *_overridden(sampler),
        *_changed_signs(specification, sampler),
        *_turned_correlations(specification, sampler),
    ]


def _without_effect(specification: Specification, plant: Plant, sampler: Sampler) -> list[str]:
    given = specification.settings.uncertainty
    notes = []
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
            notes.append(f"The spread does not vary {listed(still, _MOST_NAMED)}, since a share of zero is zero.")
    return notes


def _turned_correlations(specification: Specification, sampler: Sampler) -> list[str]:
    settings = specification.settings
    falling = [name for name, index in sampler.correlation.entries if sampler.uncertain[name].slope.flat[index] < 0]
    if not falling or settings.uncertainty.correlation.has("of") or joins_values(settings):
        return []
    return [
        f"The correlations are read as those of the factors on each value, as an earlier release wrote them, so those "
        f"of the negative {listed(falling, _MOST_NAMED)} have the other sign. Set uncertainty.correlation.of to choose."
    ]


def _overridden(sampler: Sampler) -> list[str]:
    """Nominal values that lie outside the range that is drawn in their place."""
    outside = []
    for name, value in sampler.uncertain.items():
        low, high = np.sort([value.at(np.full(value.nominal.shape, end)) for end in (-1.0, 1.0)], axis=0)
        slack = 1e-6 * (high - low)
        beyond = value.varies & ((value.nominal < low - slack) | (value.nominal > high + slack))
        outside += [indexed(name, tuple(index)) for index in np.argwhere(beyond).tolist()]
    if not outside:
        return []
    return [
        f"The nominal {listed(outside, _MOST_NAMED)} lies outside its range in `between`, so no run has that value."
    ]


def _changed_signs(specification: Specification, sampler: Sampler) -> list[str]:
    formulas = str(specification.data["plant"])
    changed = []
    for name, values in sampler.draw(0, min(sampler.runs, _LOOKED_AT)).items():
        if name in sampler.uncertain and name != "x0" and f"abs({name})" not in formulas:
            shares = np.mean(values * sampler.nominal[name] < 0, axis=0)
            changed += [f"{indexed(name, tuple(i))} in {shares[tuple(i)]:.1%}" for i in np.argwhere(shares).tolist()]
    if not changed:
        return []
    return [
        f"Some draws change the sign of {listed(changed, _MOST_NAMED)} of runs. If that is not meant, use a "
        "log-uniform distribution or `between`."
    ]
