"""How runs are grouped in one compiled program."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Layout:
    """On a CPU it never depends on the number of runs, so neither does a run's result.

    Attributes:
        unrolled: samples in one pass of a time loop that carries a scalar for each entry of a matrix; 0 for none.
        tile: runs that advance together.
        tiles: the most tiles in one call on one device.
        lanes: whether runs lie along the last axis, for a CPU's vector instructions.
        passes: on a GPU, samples in one pass of a time loop whose matrices have the runs on their last axis.
    """

    unrolled: int
    tile: int
    tiles: int = 1
    lanes: bool = False
    passes: int = 0
