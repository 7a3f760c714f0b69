"""The facts of one run. Their JSON is what `--json` prints, and what a stored run holds."""

import math

from pydantic import BaseModel, ConfigDict

from jaxirl._base.types import Plain


class Record(BaseModel):
    """Keys that are not declared here, such as a law's own, are kept as they are."""

    model_config = ConfigDict(extra="allow", defer_build=True)

    def plain(self) -> Plain:
        return self.model_dump(exclude_unset=True)


class Signal(Record):
    name: str
    unit: str

    @property
    def in_unit(self) -> str:
        """What follows a number of it."""
        return f" {self.unit}" if self.unit else ""


class InputRecord(Signal):
    peak: float


class OutputRecord(Signal):
    tracks: bool
    settled_rmse: float
    error: float
    allowed: float
    regulated: bool


class WatchedRecord(Signal):
    lowest: float
    highest: float


class RequirementRecord(Record):
    """Of the output or input, its `channel`, that comes nearest to its limit or passes it furthest.

    Attributes:
        why: why it is not decided.
        at: for a margin, the weakest point of the loop.
    """

    met: bool | None
    value: float
    limit: float
    channel: int
    why: str = ""
    at: str = ""
    signals: list[WatchedRecord] = []


class PointRecord(Record):
    """The margins at one input or one measurement, with the rest of the loop closed."""

    name: str
    kind: str
    gain: tuple[float, float]
    phase: float
    delay: float
    disk: float


class MarginsRecord(Record):
    """The worst margins over all points. An unstable loop has none, which reads as zero.

    Attributes:
        at: the name of the point with the least disk margin.
        multiloop: the disk margin with all inputs changing together, or all measurements if that is less.
    """

    gain: tuple[float, float]
    phase: float
    delay: float
    disk: float
    at: str | None = None
    multiloop: float | None = None
    points: list[PointRecord] = []


class LoopRecord(Record):
    """Of one critic and actor. Only a law that fits has the last three."""

    features: int
    excited_directions: int
    excitation: float
    updates: int | None = None
    refused_updates: int = 0
    misfit: float = math.nan


class RunRecord(Record):
    status: str
    tracks: bool
    meets: bool
    failure_time: float | None
    tracking_rmse: float
    observer_rmse: float
    overshoot: float
    settling_time: float
    outputs: list[OutputRecord]
    inputs: list[InputRecord]
    requirements: dict[str, RequirementRecord]
    actors: dict[str, list[list[float]]]
    # The final loop.
    stability: str | None
    spectral_radius: float | None
    margins: MarginsRecord | None
    marginal_modes: int
    why_undecided: str = ""
    thin_margins: bool = False
    linearised: bool = False
    loop_poles: list[list[float]] = []
    # What learning added.
    baseline: str = ""
    frozen_tracks: bool = False
    frozen_tracking_rmse: float = math.nan
    frozen_observer_rmse: float = math.nan
    worse_than_frozen: list[str] = []
    loops: dict[str, LoopRecord] = {}
    riccati_distance: float = math.nan
    adaptation_stopped: bool = False
    eigenvalues: dict[str, list[list[float]]] = {}
    account: list[str] = []
    advice: list[str] = []
    # Where it came from.
    run: int = 0
    cell: int | None = None
    settings: Plain = {}
    law: str = ""
    engine: str = ""
    choices: Plain = {}
    notes: list[str] = []

    def with_facts(self, **facts: object) -> "RunRecord":
        return RunRecord.model_validate(self.plain() | facts)
