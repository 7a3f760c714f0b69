"""Numbers of a scenario that can be turned without designing or compiling anything again."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from jaxirl._assembly.design import design_of
from jaxirl._base.text import indexed
from jaxirl._base.types import Array
from jaxirl._scenario.keys import split_entry
from jaxirl._scenario.specification import Specification
from jaxirl._study.cell import make_cell, with_room_for
from jaxirl._study.grid import Batch
from jaxirl._study.uncertainty import Sampler, stated_spread

_MOST_OF_A_KIND = 12
# Memory for the longest dead time is set aside at the start, so a plant with one gets narrower ranges.
_RANGES = {"spread": 0.95, "factor": 4.0}, {"spread": 0.5, "factor": 2.0}


@dataclasses.dataclass(frozen=True)
class Slider:
    value: float
    low: float
    high: float
    logarithmic: bool = False

    @classmethod
    def around(cls, value: float, factor: float) -> "Slider":
        if value > 0:
            return cls(value, value / factor, value * factor, logarithmic=True)
        return cls(value, value * factor, value / factor) if value else cls(0.0, -1.0, 1.0)


def _entries(arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
    entries = {
        indexed(name, index if x.size > 1 else ()): float(x[index])
        for name, x in arrays.items()
        for index in np.ndindex(x.shape)
    }
    return dict(list(entries.items())[:_MOST_OF_A_KIND])


class Sliders:
    """The controller stays as it was designed, whatever is done to the plant or the noise."""

    def __init__(self, specification: Specification, runs: int) -> None:
        settings = specification.settings
        noise = specification.settings.imperfections.sensor_noise
        self._specification = specification.updated({"noise": 0.0 if noise is None else noise})
        self._runs = runs
        cell = make_cell(self._specification, runs)
        simulation = cell.simulation
        plant = cell.simulation.plant
        numbers = simulation.parameters()
        ranges = _RANGES[bool(plant.delay_states)]
        self.sliders: dict[str, Slider] = {}
        if "model_following.sigma_actor" in numbers:
            sigma, alpha = (float(numbers[f"model_following.{name}_actor"]) for name in ("sigma", "alpha"))
            self.sliders |= {"sigma": Slider(sigma, 0, max(3.0, sigma)), "alpha": Slider.around(alpha, 1000)}
        if not settings.uncertainty.plants:
            spread = stated_spread(settings.uncertainty)
            self.sliders["spread"] = Slider(spread, 0, max(ranges["spread"], spread))
        # One slider moves the noise of all sensors in proportion, and shows that of the first tracked output.
        sizes = design_of(specification).plan.sizes.outputs
        first = simulation.controller.wiring.tracked[0]
        declared = numbers["sensor.noise"]
        self._noise = declared / declared[first] if declared[first] else sizes / sizes[first]
        self.sliders["noise"] = Slider(float(declared[first]), 0, float(max(0.1 * sizes[first], 3 * declared[first])))
        named = {f"plant.{name}": plant.values()[name] for name in plant.spread if name not in tuple("ABCD")}
        own = {name: x for name, x in numbers.items() if name.startswith("controller.") and x.size <= 4}
        self.sliders |= {name: Slider.around(x, ranges["factor"]) for name, x in _entries(named).items()}
        self.sliders |= {name: Slider.around(x, 10) for name, x in _entries(own).items()}

        self.simulation = simulation
        self.simulation = with_room_for(simulation, self._extremes)

    def _extremes(self) -> dict[str, np.ndarray]:
        generator = np.random.default_rng(0)
        corners = []
        for _ in range(16):
            ends = {
                name: x.high if name == "spread" or generator.random() < 0.5 else x.low
                for name, x in self.sliders.items()
            }
            corners.append(self._plants(ends))
        return {name: np.concatenate([each[name][:32] for each in corners]) for name in corners[0]}

    def _plants(self, values: Mapping[str, float]) -> dict[str, np.ndarray]:
        """Every value of the plant, even those that do not vary, so that one program serves all settings."""
        plant = self.simulation.plant
        spread = {"spread": values["spread"]} if "spread" in values else {}
        drawn = Sampler(self._specification.updated(spread), self.simulation, self._runs).draw(0, self._runs)
        fixed = {name: np.repeat(plant.values()[name][None], self._runs, 0) for name in plant.spread}
        parameters = fixed | drawn
        for key in [key for key in values if key.startswith("plant.")]:
            name, index = split_entry(key.removeprefix("plant."))
            start = self.sliders[key].value
            place: Array = (slice(None), *index)
            parameters[name][place] = (
                parameters[name][place] * (values[key] / start) if start else parameters[name][place] + values[key]
            )
        return parameters

    def batch(self, values: Mapping[str, float]) -> Batch:
        """A slider that was not moved changes nothing, so rates that differ between loops stay as they are."""
        moved = {name: x for name, x in values.items() if not math.isclose(x, self.sliders[name].value)}
        changes: dict[str, np.ndarray] = {name: np.asarray(moved[name]) for name in ("sigma", "alpha") if name in moved}
        if "noise" in moved:
            changes["sensor.noise"] = moved["noise"] * self._noise
        for key in [key for key in moved if key.startswith("controller.")]:
            name, index = split_entry(key)
            changes.setdefault(name, self.simulation.parameters()[name].copy())[index] = moved[key]
        return Batch.of(self.simulation.replace(changes), np.arange(self._runs), self._plants(values))
