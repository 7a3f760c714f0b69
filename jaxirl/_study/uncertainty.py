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
from jaxirl._base.types import Array
from jaxirl._scenario.schema import Deviation, UncertaintySettings
from jaxirl._scenario.specification import split_entry
from jaxirl._systems.linear import LinearPlant
from jaxirl._systems.ode import Plant

DEFAULT_SPREAD = 0.2
_SOBOL_DIMENSIONS = 21_201


@dataclasses.dataclass(frozen=True)
class Uncertain:
    """One named array of the plant. At position z an entry is nominal·exp(log_width·z) + width·z.

    Attributes:
        normal: the entries whose z is standard normal; the others' is uniform on [−1, 1].
    """

    nominal: np.ndarray
    width: np.ndarray
    log_width: np.ndarray
    normal: np.ndarray

    @property
    def varies(self) -> np.ndarray:
        return (self.width != 0) | (self.log_width * self.nominal != 0)

    def at(self, z: Array) -> Array:
        centre = (
            self.nominal * z.__array_namespace__().exp(self.log_width * z) if self.log_width.any() else self.nominal
        )
        return centre + self.width * z

    def from_uniform(self, uniform: np.ndarray) -> np.ndarray:
        z = 2 * uniform - 1
        if self.normal.any():
            z = np.where(self.normal, scipy.special.ndtri(np.clip(uniform, 1e-16, 1 - 1e-16)), z)
        return self.at(z)


def label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def uncertain_values(given: UncertaintySettings, plant: Plant) -> dict[str, Uncertain]:
    """The spread first, then whole arrays, then single entries: the more specific wins."""
    nominal = {name: np.asarray(value, float) for name, value in plant.values().items()}
    stated: dict[str, Deviation] = {}
    spread = given.spread if given.spread is not None else 0 if given.parameters or given.plants else DEFAULT_SPREAD
    if spread and given.plants:
        raise InputError("uncertainty.spread and uncertainty.plants exclude each other. Remove one.")
    if spread:
        names = ("A", "B") if isinstance(plant, LinearPlant) else plant.parameters
        stated = dict.fromkeys(names, Deviation(relative=spread))
    if given.initial_state is not None:
        stated["x0"] = Deviation(absolute=given.initial_state)

    found: dict[str, Uncertain] = {}
    for key, deviation in [*stated.items(), *sorted(given.parameters.items(), key=lambda item: "[" in item[0])]:
        name, entry = split_entry(key)
        where = "uncertainty.initial_state" if deviation is stated.get("x0") else f"uncertainty.parameters.{key}"
        if name not in nominal:
            raise InputError(f"{where}: the plant has no such value. It has {', '.join(nominal)}.")
        value, kind = nominal[name], deviation.distribution or given.distribution
        if (deviation.relative is None) == (deviation.absolute is None):
            raise InputError(f"{where} needs either `relative` or `absolute`.")
        if kind == "log-uniform" and deviation.relative is None and deviation.distribution:
            raise InputError(f"{where}: a log-uniform draw is a factor, so give `relative`.")
        blank = Uncertain(value, np.zeros(value.shape), np.zeros(value.shape), np.zeros(value.shape, bool))
        target, logarithmic = (found.setdefault(name, blank), kind == "log-uniform" and deviation.relative is not None)
        try:
            width = deviation.absolute if deviation.relative is None else deviation.relative * value[entry]
            target.width[entry] = 0 if logarithmic else width
            target.log_width[entry] = np.log1p(deviation.relative) if logarithmic else 0  # type: ignore[arg-type]
            target.normal[entry] = kind == "normal"
        except (IndexError, ValueError):
            raise InputError(
                f"{where} does not fit {name}, whose shape is {value.shape}. Indices start at 0."
            ) from None
    return found


class Sampler:
    """The plants of one cell of a study of `runs` runs."""

    def __init__(self, given: UncertaintySettings, plant: Plant, seed: int, runs: int) -> None:
        self.sampling, self.seed, self.runs = given.sampling, seed, runs
        self.nominal, self.uncertain = plant.values(), uncertain_values(given, plant)
        self.listed = _stack(given.plants, self.nominal) if given.plants else {}
        self.plants = len(given.plants or ())
        if clash := set(self.listed) & set(self.uncertain):
            raise InputError(f"uncertainty: {min(clash)} is both listed in plants and drawn. Remove one.")
        self.dimensions = sum(value.nominal.size for value in self.uncertain.values())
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

    def draw(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """The values of runs `start` to `stop` − 1, by name."""
        values = {name: stack[np.arange(start, stop) % len(stack)] for name, stack in self.listed.items()}
        for name, uniform in self._uniforms(start, stop).items():
            value = self.uncertain[name]
            values[name] = value.from_uniform(uniform.reshape(stop - start, *value.nominal.shape))
        return {name: value.astype(self.nominal[name].dtype, copy=False) for name, value in values.items()}

    def _uniforms(self, start: int, stop: int) -> dict[str, np.ndarray]:
        sizes = {name: value.nominal.size for name, value in self.uncertain.items()}
        if self.sampling == "random" or not sizes:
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
        return dict(zip(sizes, np.split(points, np.cumsum(list(sizes.values()))[:-1], axis=1), strict=True))


def _sobol(dimensions: int, seed: int, start: int, stop: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import.

    sequence = qmc.Sobol(dimensions, rng=seed)
    with warnings.catch_warnings(action="ignore"):  # A chunk need not be a power of two; only the whole matters.
        return (sequence.fast_forward(start) if start else sequence).random(stop - start)


@functools.lru_cache(maxsize=1)
def _latin_hypercube(dimensions: int, seed: int, runs: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.LatinHypercube(dimensions, rng=seed).random(runs)


def _stack(plants: list[dict[str, Any]], nominal: dict[str, Array]) -> dict[str, np.ndarray]:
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
