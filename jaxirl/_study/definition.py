"""What a study is: cells of a sweep, runs in each, and the chunks that they are computed in."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.wording import either
from jaxirl._batching.layout import work_per_step
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario.build import build, with_nominal_model
from jaxirl._scenario.schema import PlantSettings
from jaxirl._scenario.specification import Code, Specification, full_keys
from jaxirl._study.uncertainty import Sampler
from jaxirl._systems.formula import FormulaPlant
from jaxirl._systems.ode import OdePlant
from jaxirl._verdict.linearisation import is_linear, loop_size

DEFAULT_RUNS = 1024
_USUAL_LOOP_STATES = 600
SIGMA_SWEEP = [0.25, 0.5, 1.0, 1.5, 1.8, 1.9, 1.95, 2.0, 2.05, 2.1, 2.2, 2.5]


class Chunk(NamedTuple):
    cell: int
    start: int
    stop: int


@dataclasses.dataclass(frozen=True)
class Cell:
    simulation: Simulation
    sampler: Sampler

    def runs(self, start: int, stop: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return np.arange(start, stop), self.sampler.draw(start, stop)

    def distinct(self, runs: int) -> int:
        """How many of these runs differ. With nothing random, a study only repeats its listed plants."""
        faults = self.simulation.imperfections
        noisy = np.any(faults.sensor.noise) or np.any(faults.process_noise) or self.simulation.controller.is_random
        drawn = any(value.varies.any() for value in self.sampler.uncertain.values())
        return runs if drawn or noisy else min(runs, self.sampler.plants or 1)


def make_cell(specification: Specification, runs: int) -> Cell:
    simulation, settings = build(specification, drawn=True), specification.settings
    spread = settings.uncertainty.initial_weights
    if spread is not None and simulation.controller.learners:
        width = np.asarray(spread, simulation.threshold.dtype)
        loops = {
            name: dataclasses.replace(x, weight_spread=width) for name, x in simulation.controller.learners.items()
        }
        simulation = dataclasses.replace(simulation, controller=dataclasses.replace(simulation.controller, **loops))
    sampler = Sampler(specification, simulation.plant, runs)
    return Cell(with_room_for(simulation, lambda: sampler.extremes(reach=6)), sampler)


def with_room_for(simulation: Simulation, values: Callable[[], dict[str, np.ndarray]]) -> Simulation:
    """With memory for the longest dead time that any of some plants has."""
    plant = simulation.plant
    if not isinstance(plant, FormulaPlant) or not plant.taps or not (drawn := values()):
        return simulation
    rows = (dict(zip(drawn, row, strict=True)) for row in zip(*drawn.values(), strict=True))
    with np.errstate(all="ignore"):
        longest = np.nan_to_num([plant.delays(plant.parameters | row, np) for row in rows], posinf=0).max()
    factors = simulation.change.factors.values() if simulation.change else ()
    growth = max([1, *(np.max(factor) for factor in factors)])
    return dataclasses.replace(
        simulation, plant=plant.with_room(growth * longest, float(simulation.controller.wiring.dt))
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    specification: Specification
    runs: int
    sweep: dict[str, list[Any]]
    transients: bool = False
    stability: bool | None = None
    pooled: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.runs, bool) or not isinstance(self.runs, int | np.integer) or self.runs < 1:
            raise InputError(f"runs must be a whole number from 1, but is {self.runs!r}.")
        for key, values in self.sweep.items():
            if not isinstance(values, list) or not values or len({repr(value) for value in values}) < len(values):
                raise InputError(f"sweep: {key} needs a list of different values, but has {values!r}.")
        targets = [full for key in self.sweep for full in full_keys(key)]
        if twice := [key for key in targets if targets.count(key) > 1]:
            raise InputError(f"sweep: {twice[0]} is swept twice. Keep one.")
        limits.require_at_most("sweep: the number of cells", self.size, limits.CELLS, "Use fewer values.")
        limits.require_at_most(
            "runs × cells × 10 metrics", 10 * self.runs * self.size, limits.STORED_NUMBERS, "Split the study."
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.sweep.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def settings(self) -> list[dict[str, Any]]:
        """Each cell's swept values, the last key varying fastest."""
        return [dict(zip(self.sweep, values, strict=True)) for values in itertools.product(*self.sweep.values())]

    def sweeps(self, key: str, *sections: str) -> bool:
        return any(full.startswith(sections) for full in full_keys(key))

    def cell_specification(self, number: int) -> Specification:
        base = self.specification
        if any(map(_changes_dynamics, self.sweep)):
            base = with_nominal_model(base)
        return base.updated(self.settings[number])

    @functools.cached_property
    def cells(self) -> list[Cell]:
        """All of them, so that a bad value in the last is refused before the first is run."""
        return [make_cell(self.cell_specification(number), self.runs) for number in range(self.size)]

    @functools.cached_property
    def wanted(self) -> dict[str, bool]:
        """What to measure. Stability is checked unless that was declined, or is unusually costly."""
        simulations = [cell.simulation for cell in self.cells]
        required, size = any(x.requirements.stable for x in simulations), max(map(loop_size, simulations))
        if required and self.stability is False:
            raise InputError(
                f"requirements.stable needs the check that {either('stability=False', '--no-stability')} leaves out."
            )
        usual = size <= _USUAL_LOOP_STATES and all(map(is_linear, simulations))
        stability = required or (usual if self.stability is None else self.stability)
        if stability:
            limits.require_at_most(
                "stability: the loop's states", size, limits.LOOP_STATES, "Raise dt, or leave it out."
            )
        return {"transients": self.transients, "stability": stability, "pooled": self.pooled}

    def chunk_runs(self) -> int:
        """A power of two that takes about a second."""
        work = max(work_per_step(cell.simulation) * cell.simulation.steps for cell in self.cells)
        slow = 50 if isinstance(self.cells[0].simulation.plant, OdePlant) else 1
        return 2 ** min(max(int(math.log2(2.5e9 / (work * slow))), 8), 14)

    def chunks(self, size: int) -> list[Chunk]:
        starts = range(0, self.runs, size)
        return [Chunk(cell, start, min(start + size, self.runs)) for cell in range(self.size) for start in starts]

    def record(self) -> dict[str, Any]:
        """Everything that decides the results, as plain data."""
        options = {"runs": int(self.runs), "transients": self.transients, "stability": self.stability}
        scenario = {name: section for name, section in self.specification.data.items() if name != "format"}
        return {"scenario": scenario, "sweep": list(map(list, self.sweep.items())), **options}

    @classmethod
    def from_record(cls, record: dict[str, Any], code: Code, rules: int) -> "Definition":
        specification = Specification(record["scenario"], code).under_rules(rules)
        options = record["transients"], record["stability"], rules == 1
        return cls(specification, record["runs"], dict(record["sweep"]), *options)


def _changes_dynamics(key: str) -> bool:
    section, name, *_ = re.split(r"[.\[]", full_keys(key)[0] + ".")
    dynamics = (*"ABCD", "parameters", "num", "den", "dead_time")
    return section == "plant" and (name in dynamics or name not in PlantSettings.model_fields)
