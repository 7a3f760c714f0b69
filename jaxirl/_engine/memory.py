"""Where each column lies. A number of the runs in the lanes is a vector, and a shared one is stored once."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxirl._engine.graph import BOOL, Area, Column
from jaxirl._engine.program import Program

ALIGNMENT = 64
# In scratch a flag is kept as the mask that vector instructions take.
_MASK = np.dtype(np.int32)


class Place(NamedTuple):
    """The name of a pointer, and the bytes from there to the first row and from one row to the next."""

    base: str

    start: int
    stride: int
    dtype: np.dtype


class Memory:
    """Runs advance in tiles of `lanes`. `used` counts the bytes of single numbers, "scratch", and of "rows"."""

    def __init__(self, program: Program, lanes: int) -> None:
        self.lanes = lanes
        self.records = {area: program.record(area, 1 if area is Area.SHARED else lanes) for area in program.arrays}
        self.used = {"scratch": 0, "rows": 0}
        self._shapes = [shape for shape, _ in program.arrays[Area.RESULT]]
        self._places: dict[Column, Place] = {}
        self._together: dict[object, list[Column]] = collections.defaultdict(list)
        for column in program.schedule.read:
            if column.area is Area.SCRATCH and column.rows > 1:
                self._together[column.array].append(column)

    def __getitem__(self, column: Column) -> Place:
        if column.area is not Area.SCRATCH:
            size = column.dtype.itemsize * (1 if column.area is Area.SHARED else self.lanes)
            start = self.records[column.area].fields[str(column.array)][1]  # type: ignore[index]
            return Place(column.area.name.lower(), start + size * column.place, size * column.width, column.dtype)
        if column not in self._places:
            self._allot(*(("rows", self._together[column.array]) if column.rows > 1 else ("scratch", [column])))
        return self._places[column]

    def _allot(self, base: str, columns: list[Column]) -> None:
        """Side by side, so that a pass of a loop touches few lines of the cache."""
        dtypes = [_MASK if column.dtype == BOOL else column.dtype for column in columns]
        size = self.lanes * max(dtype.itemsize for dtype in dtypes)
        start = -(-self.used[base] // size) * size
        for number, (column, dtype) in enumerate(zip(columns, dtypes, strict=True)):
            self._places[column] = Place(base, start + number * size, len(columns) * size, dtype)
        self.used[base] = start + columns[0].rows * len(columns) * size

    def sizes(self) -> dict[str, int]:
        """In bytes for one tile, by the name of each pointer."""
        return self.used | {area.name.lower(): record.itemsize for area, record in self.records.items()}

    def own_area(self, leaves: Sequence[np.ndarray], count: int, tiles: int) -> np.ndarray:
        """What is left over is filled with copies of the last run."""
        area = np.zeros(tiles, self.records[Area.OWN])
        runs = np.minimum(np.arange(tiles * self.lanes), count - 1).reshape(-1, self.lanes)
        for number, leaf in enumerate(leaves):
            area[str(number)] = leaf.reshape(count, -1)[runs].swapaxes(1, 2)
        return area

    def results(self, area: np.ndarray, count: int) -> list[np.ndarray]:
        runs = len(area) * self.lanes
        return [
            area[str(number)].swapaxes(1, 2).reshape(runs, *shape)[:count] for number, shape in enumerate(self._shapes)
        ]
