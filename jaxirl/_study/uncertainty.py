"""Which plant each run gets. A draw depends on the seed and the run's index, not on how runs are batched."""

import dataclasses
import functools
import warnings
import zlib
from typing import Any

import numpy as np
import scipy.special

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.types import Array, Plain
from jaxirl._loop.simulation import Simulation
from jaxirl._plants.protocol import Plant, Values
from jaxirl._plants.unmodelled import CORNER, GAIN
from jaxirl._plants.variation import listed_plants
from jaxirl._scenario.keys import dotted, split_entry
from jaxirl._scenario.labels import numbered
from jaxirl._scenario.schema import Deviation, UncertaintySettings
from jaxirl._scenario.specification import Specification
from jaxirl._study.correlation import Correlation

DEFAULT_SPREAD = 0.2
NORMAL_REACH = 3.0
_CORNER_RANGE = 100
_SOBOL_DIMENSIONS = 21_201


@dataclasses.dataclass(frozen=True)
class Uncertain:
    """One named array of the plant. At position z an entry is centre·exp(log_width·z) + width·z.

    Attributes:
        normal: the entries whose z is standard normal; the others' is uniform on [−1, 1].
        ranged: the entries whose range was given by its ends.
        stretches: whether a multiple of the uncertainty widens its range.
    """

    nominal: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    log_width: np.ndarray
    normal: np.ndarray
    ranged: np.ndarray
    stretches: bool = True

    @classmethod
    def exact(cls, value: np.ndarray, stretches: bool) -> "Uncertain":
        return cls(
            value,
            value.copy(),
            np.zeros(value.shape),
            np.zeros(value.shape),
            np.zeros(value.shape, bool),
            np.zeros(value.shape, bool),
            stretches,
        )

    @property
    def varies(self) -> np.ndarray:
        return (self.width != 0) | (self.log_width * self.centre != 0)

    @property
    def slope(self) -> np.ndarray:
        """1 where an entry rises with z, and −1 where it falls, as a negative value does with a factor on it."""
        return np.sign(self.width + self.log_width * self.centre)

    def at(self, z: np.ndarray) -> np.ndarray:
        return (self.centre * np.exp(self.log_width * z) if self.log_width.any() else self.centre) + self.width * z

    def stretched(self, values: np.ndarray, multiple: np.ndarray) -> np.ndarray:
        """Values that lie `multiple` times as far from the nominal ones, with a row for each multiple."""
        multiple = np.reshape(multiple, (-1, *[1] * self.nominal.ndim)) ** self.stretches
        geometric = (self.log_width != 0) & (self.nominal * values > 0)
        ratio = np.where(geometric, values / np.where(geometric, self.nominal, 1), 1)
        return np.where(geometric, self.nominal * ratio**multiple, self.nominal + multiple * (values - self.nominal))

    def from_uniform(self, uniform: np.ndarray) -> np.ndarray:
        z = 2 * uniform - 1
        if self.normal.any():
            z = np.where(self.normal, scipy.special.ndtri(np.clip(uniform, 1e-16, 1 - 1e-16)), z)
        return self.at(z)


def stated_spread(given: UncertaintySettings) -> float:
    """The usual one applies only if nothing else says how plants differ."""
    if given.spread is not None:
        return given.spread
    return 0.0 if given.parameters or given.plants or given.unmodelled.crossover else DEFAULT_SPREAD


def uncertain_values(specification: Specification, plant: Plant, values: Values) -> dict[str, Uncertain]:
    """The spread first, then whole arrays, then single entries: the more specific wins."""
    given = specification.settings.uncertainty
    nominal = {name: np.asarray(x, float) for name, x in values.items()}
    unmodelled = given.unmodelled.crossover is not None
    spread = stated_spread(given)
    if spread and given.plants:
        raise InputError("uncertainty.spread and uncertainty.plants exclude each other. Remove one.")
    stated = dict.fromkeys(plant.spread if spread else (), Deviation(relative=spread))
    if given.initial_state is not None:
        stated["x0"] = Deviation(absolute=given.initial_state)
    if unmodelled:
        stated[GAIN] = Deviation(between=[-1, 1], distribution="uniform")
        stated[CORNER] = Deviation(relative=_CORNER_RANGE - 1, distribution="log-uniform")

    uncertain: dict[str, Uncertain] = {}
    for key, deviation in [*stated.items(), *sorted(given.parameters.items(), key=lambda item: "[" in item[0])]:
        name, entry = split_entry(numbered(dotted(key), specification.data))
        where = "uncertainty.initial_state" if deviation is stated.get("x0") else f"uncertainty.parameters.{key}"
        if name not in nominal:
            raise InputError(f"{where}: the plant has no such value. It has {', '.join(nominal)}.")
        target = uncertain.setdefault(name, Uncertain.exact(nominal[name], name != CORNER))
        try:
            parts = _range(where, deviation, deviation.distribution or given.distribution, nominal[name][entry])
            target.centre[entry], target.width[entry], target.log_width[entry], target.normal[entry] = parts
            target.ranged[entry] = deviation.between is not None
        except InputError:
            raise
        except (IndexError, ValueError):
            raise InputError(
                f"{where} does not fit {name}, whose shape is {nominal[name].shape}. Indices start at 0."
            ) from None
    return uncertain


def _range(where: str, deviation: Deviation, kind: str, value: np.ndarray) -> tuple[Any, Any, Any, bool]:
    """(centre, width, log_width, normal)."""
    if sum(part is not None for part in (deviation.relative, deviation.absolute, deviation.between)) != 1:
        raise InputError(f"{where} needs one of `relative`, `absolute` and `between`.")
    if deviation.relative is not None:
        if kind.startswith("log-"):
            return value, 0, np.log1p(deviation.relative), kind == "log-normal"
        return value, deviation.relative * value, 0, kind == "normal"
    if deviation.between is None:
        if deviation.distribution in ("log-uniform", "log-normal"):
            raise InputError(f"{where}: a {deviation.distribution} draw is a factor, so give `relative` or `between`.")
        return value, deviation.absolute, 0, kind.endswith("normal")
    if deviation.between.shape[:1] != (2,) or np.any(deviation.between[0] >= deviation.between[1]):
        raise InputError(f"{where}: between = {deviation.between.tolist()} is an empty range. Give [low, high].")
    low, high = deviation.between
    if deviation.distribution in ("normal", "log-normal") or (
        deviation.distribution == "log-uniform" and np.any(low * high <= 0)
    ):
        raise InputError(f"{where}: a range is uniform, or log-uniform if its ends have one sign.")
    if kind == "log-uniform" and np.all(low * high > 0):
        return np.sign(low) * np.sqrt(low * high), 0, np.log(high / low) / 2, False
    return (low + high) / 2, (high - low) / 2, 0, False


class Sampler:
    """The plants of one cell of a study of `runs` runs."""

    def __init__(self, specification: Specification, simulation: Simulation, runs: int) -> None:
        settings = specification.settings
        self.seed = settings.simulation.seed
        self.runs = runs
        self.nominal = simulation.plant.values() | simulation.imperfections.values()
        self.uncertain = uncertain_values(specification, simulation.plant, self.nominal)
        self.spread = [name for name in simulation.plant.spread if name not in settings.uncertainty.parameters]
        self.correlation = Correlation.of(specification, {name: x.slope for name, x in self.uncertain.items()})
        self.sampling = settings.uncertainty.sampling if self.uncertain else "random"
        self.spelt = {key: numbered(dotted(key), specification.data) for key in settings.uncertainty.parameters}
        self.listed = _stack(listed_plants(settings), self.nominal)
        self.plants = len(settings.uncertainty.plants or ())
        if clash := set(self.listed) & set(self.uncertain):
            raise InputError(f"uncertainty: {min(clash)} is both listed in plants and drawn. Remove one.")
        every = not settings.rules.lean_sampling or self.sampling == "random"
        self.drawn = {name: value.varies.ravel() | every for name, value in self.uncertain.items()}
        self.dimensions = sum(int(mask.sum()) for mask in self.drawn.values())
        advice = "Use random sampling."
        if self.sampling == "sobol":
            limits.require_at_most("uncertainty.sampling: Sobol dimensions", self.dimensions, _SOBOL_DIMENSIONS, advice)
        if self.sampling == "latin-hypercube":
            limits.require_at_most(
                "uncertainty.sampling: numbers", self.dimensions * runs, limits.STORED_NUMBERS, advice
            )

    def entries(self) -> list[tuple[str, tuple[int, ...]]]:
        """The entries that differ between runs."""
        masks = {name: value.varies for name, value in self.uncertain.items()}
        masks |= {name: np.any(values != values[0], axis=0) for name, values in self.listed.items()}
        return [(name, tuple(index.tolist())) for name, mask in masks.items() for index in np.argwhere(mask)]

    def replaces(self, name: str) -> np.ndarray:
        """The entries of a value whose draws do not follow its nominal value."""
        if name in self.listed:
            return np.ones(self.nominal[name].shape, bool)
        return self.uncertain[name].ranged if name in self.uncertain else np.zeros(self.nominal[name].shape, bool)

    def extremes(self, reach: float = NORMAL_REACH, count: int = 256) -> dict[str, np.ndarray]:
        """The values at random corners of the uncertainty, and of each listed plant."""
        count = max(count, self.plants)
        generator = np.random.default_rng(0)
        values = {name: stack[np.arange(count) % len(stack)] for name, stack in self.listed.items()}
        for name, x in self.uncertain.items():
            values[name] = x.at(generator.choice([-1, 1], (count, *x.nominal.shape)) * np.where(x.normal, reach, 1))
        return values

    def draw(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """The values of runs `start` to `stop` − 1, by name."""
        values = {name: stack[np.arange(start, stop) % len(stack)] for name, stack in self.listed.items()}
        for name, uniform in self.correlation.applied(self._uniforms(start, stop)).items():
            value = self.uncertain[name]
            values[name] = value.from_uniform(uniform.reshape(stop - start, *value.nominal.shape))
        return {name: value.astype(self.nominal[name].dtype, copy=False) for name, value in values.items()}

    def _uniforms(self, start: int, stop: int) -> dict[str, np.ndarray]:
        sizes = {name: value.nominal.size for name, value in self.uncertain.items()}
        if self.sampling == "random" or not self.dimensions:
            # A stream for each name, so that making one more value uncertain leaves the others' draws alone.
            streams = {name: np.random.PCG64([self.seed, zlib.crc32(name.encode())]) for name in sizes}
            return {
                name: np.random.Generator(streams[name].advance(start * size)).random((stop - start, size))
                for name, size in sizes.items()
            }
        if self.sampling == "sobol":
            points = _sobol(self.dimensions, self.seed, start, stop)
        else:
            points = _latin_hypercube(self.dimensions, self.seed, self.runs)[start:stop]
        columns = np.full((stop - start, sum(sizes.values())), 0.5)
        columns[:, np.concatenate(list(self.drawn.values()))] = points
        return dict(zip(sizes, np.split(columns, np.cumsum(list(sizes.values()))[:-1], axis=1), strict=True))


def _sobol(dimensions: int, seed: int, start: int, stop: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import.

    sequence = qmc.Sobol(dimensions, rng=seed)
    with warnings.catch_warnings(action="ignore"):  # A chunk need not be a power of two; only the whole matters.
        return (sequence.fast_forward(start) if start else sequence).random(stop - start)


@functools.lru_cache(maxsize=1)
def _latin_hypercube(dimensions: int, seed: int, runs: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.LatinHypercube(dimensions, rng=seed).random(runs)


def _stack(plants: list[Plain], nominal: dict[str, Array]) -> dict[str, np.ndarray]:
    # A D of zeros says nothing of a plant that has none.
    plants = [{name: x for name, x in plant.items() if name in nominal or name != "D" or x.any()} for plant in plants]
    for number, plant in enumerate(plants):
        for name, value in plant.items():
            if name not in nominal:
                raise InputError(f"uncertainty.plants[{number}].{name}: the plant has only {', '.join(nominal)}.")
            if np.squeeze(value).shape != np.squeeze(nominal[name]).shape:
                raise InputError(
                    f"uncertainty.plants[{number}].{name} must have shape {nominal[name].shape} like the "
                    f"scenario's plant, but has shape {value.shape}."
                )
    names = dict.fromkeys(name for plant in plants for name in plant)
    return {name: np.stack([(nominal | p)[name].reshape(nominal[name].shape) for p in plants]) for name in names}
