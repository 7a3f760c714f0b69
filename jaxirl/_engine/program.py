"""A function of one run as a scheduled graph."""

import math
from collections.abc import Sequence

import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jaxirl._base.types import Array
from jaxirl._engine import tables
from jaxirl._engine.graph import Area, Unsupported
from jaxirl._engine.reading import Reader
from jaxirl._engine.schedule import Schedule


class Program:
    """The first `shared` inputs of the jaxpr are the same in all runs.

    Attributes:
        arrays: the shape and type of those in each outer area.
        operations: about how many one run takes.
    """

    def __init__(self, closed: core.ClosedJaxpr, shared: int, own_sines: bool) -> None:
        if closed.effects:
            raise Unsupported("it has side effects, such as printing or a check that calls back into Python")
        needed, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
        reader = self._reader = Reader(own_sines)
        own = closed.in_avals[shared:]
        inputs = [reader.given(aval, Area.SHARED) for aval in closed.in_avals[:shared]]
        inputs += [reader.given(aval, Area.OWN, number) for number, aval in enumerate(own)]
        for number, value in enumerate(reader.read(core.ClosedJaxpr(needed, closed.consts), inputs)):
            reader.result(value, number)
        self.schedule = Schedule(reader.graph)
        self.operations = 1 + sum(routine.passes * len(routine.order) for routine in self.schedule.main.all())
        self.arrays = {
            Area.SHARED: [each[:2] for each in reader.shared],
            Area.OWN: [(aval.shape, aval.dtype) for aval in own],
            Area.RESULT: [(aval.shape, aval.dtype) for aval in closed.out_avals],
        }

    def shared_area(self, leaves: Sequence[np.ndarray]) -> np.ndarray:
        """The shared inputs as one record, with the constants and tables that follow them."""
        reader = self._reader
        arrays: list[Array] = [*leaves, *(known for _, _, known in reader.shared[len(leaves) :])]
        tables.evaluate(reader.tables, reader.graph, arrays)
        area = np.zeros(1, self.record(Area.SHARED, 1))
        for number, array in enumerate(arrays):
            area[str(number)] = array.reshape(-1, 1)
        return area

    def record(self, area: Area, lanes: int) -> np.dtype:
        """The layout of an outer area, with a field for each array. The last keeps all records aligned."""
        fields = [
            (str(number), dtype, (math.prod(shape), lanes)) for number, (shape, dtype) in enumerate(self.arrays[area])
        ]
        return np.dtype([*fields, ("end", np.float64)], align=True)
