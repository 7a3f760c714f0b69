"""The cells of a sweep as one batch.

A key such as σ passes straight into the simulation, so its values need no building: each run carries its own.
The other keys span groups of cells. Each group is validated, designed and sampled once, and on a GPU groups of one
shape share a launch, which a group alone would leave mostly idle.
"""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterator

import jax
import numpy as np

from jaxirl._assembly.schema import SCHEMA
from jaxirl._base.errors import InputError
from jaxirl._laws.registry import RATES
from jaxirl._loop import naming
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario.specification import Specification
from jaxirl._study.cell import Cell, make_cell

Leaves = dict[str, np.ndarray]
_TABULATED = ("reference", "yardstick", "controller.wiring.dt", "controller.wiring.operating")


@dataclasses.dataclass(frozen=True)
class Batch:
    """Runs of one compiled program.

    Attributes:
        runs: for each its index, its plant's values, and the simulation's numbers that are its own.
    """

    simulation: Simulation
    runs: tuple[np.ndarray, Leaves, Leaves]

    @classmethod
    def of(cls, simulation: Simulation, indices: np.ndarray, values: Leaves, own: Leaves | None = None) -> "Batch":
        """The law's rates always go with the run, so that a cell alone and a sweep are the same program."""
        rates = {path: x for path, x in naming.leaves(simulation).items() if path.endswith(RATES)}
        return cls(
            simulation,
            (indices, values, {path: np.broadcast_to(x, len(indices)) for path, x in rates.items()} | (own or {})),
        )


def _passes_through(key: str, values: list) -> bool:
    numeric = all(type(value) in (int, float) and math.isfinite(value) for value in values)
    named = all(full.startswith("learning.") and full.rsplit(".", 1)[-1] in RATES for full in SCHEMA.full_keys(key))
    return numeric and named and ".parameters." not in key and len(values) > 1


class Grid:
    """The cells of a sweep, in groups.

    Attributes:
        cells: one for each group, with its direct keys at their least values.
        specifications: those of `cells`.
    """

    def __init__(self, base: Specification, sweep: dict[str, list], runs: int) -> None:
        self._shape = tuple(map(len, sweep.values()))
        keys = list(sweep)
        direct = {key: values for key, values in sweep.items() if _passes_through(key, values)}
        axes = [[min(values)] if key in direct else values for key, values in sweep.items()]
        self._groups_shape = tuple(map(len, axes))
        self.specifications = [
            base.updated(dict(zip(keys, values, strict=True))) for values in itertools.product(*axes)
        ]
        self.cells = [make_cell(specification, runs) for specification in self.specifications]
        self._leaves = [naming.leaves(cell.simulation) for cell in self.cells]
        self._keys = keys
        for axis, key in enumerate(keys):
            self._require_not_replaced(key, self._along(axis)[0])

        shapes: dict[Hashable, list[int]] = {}
        for group, cell in enumerate(self.cells):
            shapes.setdefault(group if jax.default_backend() == "cpu" else _shape_of(cell), []).append(group)
        self._members = list(shapes.values())
        self._family = np.empty(len(self.cells), int)
        for family, members in enumerate(self._members):
            self._family[members] = family
        self._differing = [_differing([self._leaves[group] for group in members]) for members in self._members]

        # Building a key's largest value validates its whole range, and shows which numbers it sets.
        self._values = {keys.index(key): np.array(values, float) for key, values in direct.items()}
        self._targets: list[dict[str, int]] = []
        known: dict[Hashable, dict[str, int]] = {}
        for group, (values, cell) in enumerate(zip(itertools.product(*axes), self.cells, strict=True)):
            if (structure := jax.tree.structure(cell.simulation.controller)) not in known:
                known[structure] = {}
                for key in direct:
                    largest = base.updated(dict(zip(keys, values, strict=True)) | {key: max(direct[key])})
                    moved = _differing([self._leaves[group], naming.leaves(make_cell(largest, 1).simulation)])
                    known[structure] |= dict.fromkeys(moved, keys.index(key))
            self._targets.append(known[structure])

    def _along(self, axis: int) -> np.ndarray:
        """Rows of groups that differ only in one swept key."""
        numbers = np.arange(len(self.cells)).reshape(self._groups_shape)
        return np.moveaxis(numbers, axis, -1).reshape(-1, self._groups_shape[axis])

    def _require_not_replaced(self, key: str, groups: np.ndarray) -> None:
        first, *others = (self.cells[group].sampler for group in groups)
        for name, value in first.nominal.items():
            for other in others:
                alike = name in other.nominal and other.nominal[name].shape == value.shape
                if alike and np.any(first.replaces(name) & other.replaces(name) & (other.nominal[name] != value)):
                    raise InputError(
                        f"sweep: {key} would change nothing, since every run takes its {name} from "
                        f"{'uncertainty.plants' if name in first.listed else 'a range given by `between`'}. Remove "
                        "that, or give a `relative` or `absolute` range, which moves with the swept value."
                    )

    def idle_keys(self) -> list[str]:
        """The swept keys whose values all give the same simulations and the same plants."""

        def content(group: int) -> object:
            cell = self.cells[group]
            leaves = self._leaves[group] | cell.sampler.draw(0, min(cell.sampler.runs, 2))
            return jax.tree.structure(cell.simulation), {path: x.tobytes() for path, x in leaves.items()}

        moved = {axis for targets in self._targets for axis in targets.values()}
        return [
            key
            for axis, key in enumerate(self._keys)
            if self._shape[axis] > 1 and axis not in moved
            if all(content(group) == content(row[0]) for row in self._along(axis) for group in row[1:])
        ]

    def groups(self, numbers: np.ndarray) -> np.ndarray:
        """The group of each cell."""
        places = np.unravel_index(numbers, self._shape or (1,))
        return np.ravel_multi_index(places, self._groups_shape or (1,), mode="clip")

    def batches(self, numbers: np.ndarray, start: int, stop: int) -> Iterator[tuple[np.ndarray, Batch]]:
        """Runs `start` to `stop` − 1 of some cells. Each batch comes with its cells' places in `numbers`."""
        groups = self.groups(numbers)
        count = stop - start
        for family in np.unique(self._family[groups]):
            places = np.flatnonzero(self._family[groups] == family)
            present, which = np.unique(groups[places], return_inverse=True)
            drawn = [self.cells[group].sampler.draw(start, stop) for group in present]
            values = {name: np.stack([each[name] for each in drawn])[which] for name in drawn[0]}
            values = {name: x.reshape(len(places) * count, *x.shape[2:]) for name, x in values.items()}
            own = {path: np.stack([self._leaves[g][path] for g in present])[which] for path in self._differing[family]}
            positions = np.unravel_index(numbers[places], self._shape or (1,))
            for path, axis in self._targets[present[0]].items():
                own[path] = self._values[axis][positions[axis]].astype(self._leaves[present[0]][path].dtype)
            own = {path: np.repeat(x, count, axis=0) for path, x in own.items()}
            yield (
                places,
                Batch.of(self.cells[present[0]].simulation, np.tile(np.arange(start, stop), len(places)), values, own),
            )


def _shape_of(cell: Cell) -> Hashable:
    """The numbers count too from which the engine makes tables for all runs."""
    leaves = naming.leaves(cell.simulation)
    sizes = [(x.shape, x.dtype, x.tobytes() if path.startswith(_TABULATED) else b"") for path, x in leaves.items()]
    return jax.tree.structure(cell.simulation), *sizes, *cell.sampler.uncertain, *cell.sampler.listed


def _differing(leaves: list[Leaves]) -> list[str]:
    first, *others = leaves
    return [path for path, x in first.items() if any(each[path].tobytes() != x.tobytes() for each in others)]
