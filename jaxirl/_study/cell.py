"""One simulation with the plants that a study gives it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxirl._assembly.build import build
from jaxirl._assembly.design import design_of
from jaxirl._assembly.refinement import with_refinement_for
from jaxirl._base.types import Plain
from jaxirl._loop.simulation import Simulation
from jaxirl._plants.disturbance_settings import require_slow_waves
from jaxirl._plants.disturbances import PREFIX
from jaxirl._scenario import usage
from jaxirl._scenario.extremes import blaming_extremes
from jaxirl._scenario.specification import Specification
from jaxirl._study.drawing import fixed_signs
from jaxirl._study.uncertainty import Sampler
from jaxirl._verdict.metrics import with_plant

# In standard deviations. Memory for a dead time is set aside for draws as far out as this.
_FURTHEST_DRAW = 6
# Resonances are sought at so many corners of the uncertainty. One with two given ends is missed once in 100 times.
_CORNERS = 16


@dataclasses.dataclass(frozen=True)
class Cell:
    """One setting of a study. `used` holds the keys that were read to make it."""

    simulation: Simulation
    sampler: Sampler
    choices: Plain = dataclasses.field(default_factory=dict)
    used: frozenset[str] = frozenset()

    def runs(self, start: int, stop: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return np.arange(start, stop), self.sampler.draw(start, stop)

    def of_run(self, index: int) -> Simulation:
        """With that run's own plant."""
        drawn = self.sampler.draw(index, index + 1)
        return with_plant(self.simulation, {name: value[0] for name, value in drawn.items()})

    def with_furthest_disturbances(self) -> Simulation:
        """As late and as fast as they are drawn."""
        if not self.simulation.imperfections.disturbances:
            return self.simulation
        drawn = self.sampler.extremes()
        return with_plant(
            self.simulation, {name: x.max(axis=0) for name, x in drawn.items() if name.startswith(PREFIX)}
        )

    @property
    def is_random(self) -> bool:
        """Whether two runs on one plant differ."""
        return self.simulation.imperfections.is_random or self.simulation.controller.is_random

    def differing(self, runs: int) -> np.ndarray:
        """Which of these runs differ from all before them. With nothing random, a study only repeats its plants."""
        if self.is_random or any(value.varies.any() for value in self.sampler.uncertain.values()):
            return np.ones(runs, bool)
        count = min(runs, self.sampler.plants or 1)
        plants = np.hstack(
            [np.zeros((count, 1)), *(x.reshape(count, -1) for x in self.sampler.draw(0, count).values())]
        )
        return np.isin(np.arange(runs), np.unique(plants, axis=0, return_index=True)[1])


def make_cell(specification: Specification, runs: int) -> Cell:
    with usage.recording() as used, blaming_extremes(specification.data):
        simulation, sampler = _drawn(specification, runs)
    cell = Cell(simulation, sampler, design_of(specification).choices, frozenset(used))
    furthest = cell.with_furthest_disturbances()
    require_slow_waves(furthest.imperfections.disturbances, float(furthest.controller.wiring.dt))
    return cell


def _drawn(specification: Specification, runs: int) -> tuple[Simulation, Sampler]:
    simulation = build(specification, drawn=True)
    settings = specification.settings
    simulation = dataclasses.replace(
        simulation, controller=simulation.controller.with_random_start(settings.uncertainty)
    )
    sampler = Sampler(specification, simulation, runs)
    assert simulation.yardstick is not None
    if settings.rules.physical_signs:
        resting = simulation.controller.wiring.operating_input  # A linear plant has none, and needs none.
        signs = fixed_signs(simulation.plant, sampler, resting)
        simulation = dataclasses.replace(simulation, yardstick=dataclasses.replace(simulation.yardstick, signs=signs))
    simulation = with_refinement_for(simulation, lambda: _rows(sampler.extremes(count=_CORNERS)))
    return with_room_for(simulation, lambda: sampler.extremes(reach=_FURTHEST_DRAW)), sampler


def _rows(drawn: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    return [dict(zip(drawn, row, strict=True)) for row in zip(*drawn.values(), strict=True)]


def with_room_for(simulation: Simulation, values: Callable[[], dict[str, np.ndarray]]) -> Simulation:
    """With memory for the longest dead time that any of some plants has."""
    if not simulation.plant.delay_states or not (drawn := values()):
        return simulation
    factors = simulation.change.factors.values() if simulation.change else ()
    growth = max([1, *map(np.max, factors)])
    plant = simulation.plant.with_room_for(_rows(drawn), float(simulation.controller.wiring.dt), growth)
    return dataclasses.replace(simulation, plant=plant)
