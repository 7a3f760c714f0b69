"""The uncertainty as a box, with one coordinate from −1 to 1 for each uncertain entry."""

import itertools

import numpy as np

from jaxirl._base.text import indexed
from jaxirl._loop.tuning import Named
from jaxirl._study.cell import Cell
from jaxirl._study.uncertainty import NORMAL_REACH


class Box:
    """`labels` names the coordinates."""

    def __init__(self, cell: Cell) -> None:
        self.uncertain = {
            name: x for name, x in cell.sampler.uncertain.items() if x.varies.any() or np.any(x.centre != x.nominal)
        }
        self.dtype = cell.simulation.threshold.dtype
        self.labels = [
            indexed(name, tuple(i.tolist())) for name, x in self.uncertain.items() for i in np.argwhere(x.varies)
        ]
        # The ends of a range are its hardest cases, except in one that only spans the frequencies to try.
        self.has_ends = np.array([x.stretches for x in self.uncertain.values() for _ in range(x.varies.sum())], bool)

        # Correlated numbers fill a slanted box inside this one, which still touches the ends of each one's range.
        entries = [(name, int(i)) for name, x in self.uncertain.items() for i in np.flatnonzero(x.varies)]
        joined = [entries.index(entry) for entry in cell.sampler.correlation.entries]
        root = cell.sampler.correlation.root
        self.joined = np.array(joined, int)
        self.slant = root / np.abs(root).sum(axis=1, keepdims=True)

    def values(self, points: np.ndarray, multiple: np.ndarray | None = None) -> Named:
        points = self.positions(points)
        values = {}
        first = 0
        for name, x in self.uncertain.items():
            z = np.zeros((len(points), x.nominal.size))
            count = int(x.varies.sum())
            z[:, x.varies.ravel()] = points[:, first : first + count]
            first = first + count
            value = x.at(z.reshape(-1, *x.nominal.shape) * np.where(x.normal, NORMAL_REACH, 1))
            values[name] = (value if multiple is None else x.stretched(value, multiple)).astype(self.dtype)
        return values

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Where each entry lies in its own range."""
        positions = np.array(points, float)
        positions[:, self.joined] = positions[:, self.joined] @ self.slant.T
        return positions

    def gradients_in_box(self, values: Named, gradients: Named) -> np.ndarray:
        """A gradient with respect to the plant's values, as one with respect to the coordinates."""
        parts = []
        for name, x in self.uncertain.items():
            whole = gradients[name] * np.where(x.normal, NORMAL_REACH, 1) * (x.width + x.log_width * values[name])
            parts.append(whole.reshape(len(whole), -1)[:, x.varies.ravel()])
        in_box = np.nan_to_num(np.hstack(parts), posinf=0, neginf=0)
        in_box[:, self.joined] = in_box[:, self.joined] @ self.slant
        return in_box

    def corners(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """All of them if there are no more than `count`, and otherwise random ones."""
        size = len(self.labels)
        if self.has_ends.all() and 2**size <= count:
            return np.array(list(itertools.product((-1.0, 1.0), repeat=size)))
        inside = generator.uniform(-1, 1, (count, size))
        return np.where(self.has_ends, np.sign(inside), inside)
