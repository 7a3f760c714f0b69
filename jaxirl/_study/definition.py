"""What a study is: cells of a sweep, runs in each, and the chunks that they are computed in."""

import dataclasses
import functools
import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from jaxirl._assembly.schema import SCHEMA
from jaxirl._assembly.variants import with_nominal_model
from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._base.wording import either
from jaxirl._loop.simulation import is_linear
from jaxirl._requirements.protocol import LoopRequirement
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario.schema import PlantSettings
from jaxirl._scenario.specification import Specification
from jaxirl._study.grid import Grid
from jaxirl._study.layouts import least_chunk, work_per_step
from jaxirl._verdict.linearisation import loop_size
from jaxirl._verdict.metrics import Measure

DEFAULT_RUNS = 1024
_USUAL_LOOP_STATES = 600
# In numbers touched, of which a plant with a solver takes so many times more.
_WORK_IN_A_SECOND = 2.5e9
_SOLVER_COST = 10
# Of two, for the runs in a chunk.
_LEAST_POWER = 8
_MOST_POWER = 14
SIGMA_SWEEP = [0.25, 0.5, 1.0, 1.5, 1.8, 1.9, 1.95, 2.0, 2.05, 2.1, 2.2, 2.5]


class Chunk(NamedTuple):
    """Some runs of one cell, or all runs of `cells` cells in a row."""

    cell: int
    start: int
    stop: int
    cells: int = 1

    @property
    def size(self) -> int:
        return self.cells * (self.stop - self.start)

    @property
    def stored(self) -> list[int]:
        return list(self if self.cells > 1 else self[:3])


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    """All that decides a study's results. `pooled` is as in `Measure`, and gives each cell chunks of its own."""

    specification: Specification
    runs: int
    sweep: dict[str, list[object]]
    transients: bool = False
    stability: bool | None = None
    pooled: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.runs, bool) or not isinstance(self.runs, int | np.integer) or self.runs < 1:
            raise InputError(f"runs must be a whole number from 1, but is {self.runs!r}.")
        for key, values in self.sweep.items():
            if not isinstance(values, list) or not values or len({repr(value) for value in values}) < len(values):
                raise InputError(f"sweep: {key} needs a list of different values, but has {values!r}.")
        targets = [full for key in self.sweep for full in SCHEMA.full_keys(key)]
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
    def dimensions(self) -> list[str]:
        """Of the results, one for each swept key. A requirement needs its whole key, since a metric has its name."""
        return [
            SCHEMA.full_keys(key)[0] if key in REQUIREMENTS and self.sweeps(key, "requirements.") else key
            for key in self.sweep
        ]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def settings(self) -> list[Plain]:
        """Each cell's swept values, the last key varying fastest."""
        return [dict(zip(self.sweep, values, strict=True)) for values in itertools.product(*self.sweep.values())]

    def sweeps(self, key: str, *sections: str) -> bool:
        return any(full.startswith(sections) for full in SCHEMA.full_keys(key))

    @functools.cached_property
    def base(self) -> Specification:
        """A swept plant meets the controller that was designed for the nominal one."""
        whole = [SCHEMA.whole_key(self.specification.data, key, values[0]) for key, values in self.sweep.items()]
        return (
            with_nominal_model(self.specification)
            if any(_changes_dynamics(key) for key in whole)
            else self.specification
        )

    def cell_specification(self, number: int) -> Specification:
        place = np.unravel_index(number, self.shape)
        return self.base.updated({key: values[i] for (key, values), i in zip(self.sweep.items(), place, strict=True)})

    @functools.cached_property
    def grid(self) -> Grid:
        """Built whole, so that a bad value in the last cell is refused before the first is run."""
        return Grid(self.base, self.sweep, self.runs)

    @functools.cached_property
    def measure(self) -> Measure:
        """Stability is checked unless that was declined, or is unusually costly."""
        simulations = [cell.simulation for cell in self.grid.cells]
        required = [each.key for x in simulations for each in x.requirements.of_kind(LoopRequirement)]
        if required and self.stability is False:
            declined = either("stability=False", "--no-stability")
            raise InputError(f"requirements.{required[0]} needs the check that {declined} leaves out.")
        usual = max(map(loop_size, simulations)) <= _USUAL_LOOP_STATES and all(map(is_linear, simulations))
        stability = bool(required) or (usual if self.stability is None else self.stability)
        return Measure(transients=self.transients, stability=stability, pooled=self.pooled)

    def chunk_runs(self) -> int:
        """A power of two that takes about a second."""
        simulations = [cell.simulation for cell in self.grid.cells]
        work = max(work_per_step(x) * x.steps * (_SOLVER_COST if x.plant.has_solver else 1) for x in simulations)
        return max(
            2 ** min(max(int(math.log2(_WORK_IN_A_SECOND / work)), _LEAST_POWER), _MOST_POWER),
            least_chunk(simulations[0]),
        )

    def chunks(self, size: int) -> list[Chunk]:
        together = 1 if self.pooled else max(size // self.runs, 1)
        return [
            Chunk(cell, start, min(start + size, self.runs), min(together, self.size - cell))
            for cell in range(0, self.size, together)
            for start in range(0, self.runs, size)
        ]

    def record(self) -> Plain:
        """Everything that decides the results, as plain data."""
        options = {"runs": int(self.runs), "transients": self.transients, "stability": self.stability}
        scenario = {name: section for name, section in self.specification.data.items() if name != "format"}
        return {"scenario": scenario, "sweep": list(map(list, self.sweep.items())), **options}


def _changes_dynamics(key: str) -> bool:
    section, name, *_ = re.split(r"[.\[]", SCHEMA.full_keys(key)[0] + ".")
    dynamics = (*"ABCD", "parameters", "num", "den", "dead_time")
    return section == "plant" and (name in dynamics or name not in PlantSettings.model_fields)
