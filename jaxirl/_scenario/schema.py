"""The keys of a scenario, but for those that a law brings. A test holds them and their manual together."""

from typing import Annotated, Any, ClassVar, Literal, TypeVar, cast

from pydantic import BaseModel, ConfigDict, Field, model_validator

from jaxirl._base.types import Plain
from jaxirl._scenario import usage
from jaxirl._scenario.editions import EDITIONS, RULES, SCENARIO_FORMAT, Rules
from jaxirl._scenario.values import (
    Count,
    Entrance,
    Entries,
    Index,
    Magnitudes,
    NonNegative,
    Numbers,
    Polynomials,
    Positive,
    PositiveNumbers,
    Real,
)

Share = Annotated[Real, Field(ge=0, le=1)]
Probability = Annotated[Real, Field(gt=0, lt=1)]
Distribution = Literal["uniform", "normal", "log-uniform", "log-normal"]
Keys = TypeVar("Keys", bound="Section")

LOOPS = ("observer", "closed_loop", "model_following")
# The law of a scenario that names none, and those of one that has a `[controller]` or a Python law.
DEFAULT_LAW = "projection"
OWN_CONTROLLER = "own"
CUSTOM_LAW = "custom"


class Section(BaseModel):
    """Reading a key that was given counts as using it. `path` is where the section stands in a scenario."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    path: ClassVar[str] = ""

    def __getattribute__(self, name: str) -> Any:
        if name[0] != "_" and name in object.__getattribute__(self, "__pydantic_fields_set__"):
            usage.use(f"{type(self).path}.{name}")
        return object.__getattribute__(self, name)

    def has(self, name: str) -> bool:
        """Whether a key has a value, without using it."""
        return name in self.model_fields_set and vars(self)[name] is not None

    def seen_as(self, keys: type[Keys]) -> Keys:
        """The same section, typed as the keys that a law or a kind of plant has added to it."""
        return cast(Keys, self)


class SystemSettings(Section):
    """A linear system, as matrices or as a transfer function."""

    A: Entries | None = None
    B: Entries | None = None
    C: Entries | None = None
    D: Entries | None = None
    num: Polynomials | None = None
    den: Polynomials | None = None
    roots: list[list[Plain]] | None = None
    dt: Positive | None = None
    name: str | None = None
    file: str | None = None

    @property
    def is_transfer_function(self) -> bool:
        """Then its states are jaxirl's choice, and mean nothing to the user."""
        return self.has("num") or self.has("roots")


class DelayedSettings(SystemSettings):
    x0: Numbers | None = None
    dead_time: Entries | None = None


class ModelSettings(DelayedSettings):
    path = "model"
    noise_input: Numbers | None = None


class PidSettings(Section):
    kp: Numbers | None = None
    ki: Numbers | None = None
    kd: Numbers | None = None
    ti: PositiveNumbers | None = None
    td: Magnitudes | None = None
    derivative_filter: PositiveNumbers | None = None
    setpoint_weight: Numbers | None = None
    derivative_weight: Numbers | None = None


class InnerSettings(PidSettings):
    path = "controller.inner"
    measures: Index | str | list[Index | str] | None = None


class ControllerSettings(SystemSettings, PidSettings):
    path = "controller"
    inner: InnerSettings = Field(default_factory=InnerSettings)
    K: Numbers | None = None
    kr: Numbers | None = None
    reads: Literal["error", "outputs and reference"] = "error"
    anti_windup: Annotated[bool, Field(strict=True)] = True
    drives: list[Index | str] | None = None
    method: Literal["tustin", "zoh"] = "tustin"
    function: str | None = None
    parameters: dict[str, Numbers] = {}


class PlantSettings(DelayedSettings):
    path = "plant"
    inputs: list[str] | None = None
    outputs: list[str] | None = None
    states: list[str] | None = None
    example: str | None = None
    function: str | None = None
    parameters: dict[str, Numbers] = {}
    operating_state: Numbers | None = None
    operating_input: Numbers | None = None
    operating_output: Numbers | None = None
    solver: Literal["tsit5", "dopri5", "dopri8", "kvaerno3", "kvaerno5"] = "tsit5"
    rtol: Positive = 1e-8
    atol: Positive = 1e-10
    solver_steps: Count = 256


class ReferenceSettings(Section):
    path = "reference"
    kind: Literal["step", "ramp", "sine", "square", "paper", "table", "function"] = "step"
    amplitude: Numbers | None = None
    offset: Numbers | None = None
    start: NonNegative = 0.0
    frequency: Positive = 0.1
    file: str | None = None
    time_column: str | Index | None = None
    columns: list[str | Index] | None = None
    decimal: Literal[".", ","] | None = None
    time_unit: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    sheet: str | Index | None = None
    time: Numbers | None = None
    values: Numbers | None = None
    name: str | None = None


class DisturbanceSettings(ReferenceSettings):
    path = "disturbances"
    enters: Entrance = "input"
    kind: Literal["step", "ramp", "sine", "square", "paper", "table", "noise"] = "step"  # type: ignore[assignment]
    bandwidth: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _values_make_a_table(cls, given: object) -> object:
        return {"kind": "table"} | given if isinstance(given, dict) and "values" in given else given


class SimulationSettings(Section):
    path = "simulation"
    dt: Positive | None = None
    duration: Positive | None = None
    tracked_outputs: list[Index | str] | None = None
    seed: Index = 0
    threshold: Positive = 0.05
    divergence_limit: Positive = 1e6
    dtype: Literal["float64", "float32"] = "float64"


class LearningSettings(Section):
    """The keys that all laws share. Each law adds its own, here and in a section for each of the `LOOPS`."""

    path = "learning"
    law: str = DEFAULT_LAW
    defaults: Literal["automatic", "paper"] | None = None
    rules: Literal[1, 2, 3, 4] = RULES
    scaling: bool | None = None
    bandwidth: Positive | None = None
    input_scale: PositiveNumbers | None = None
    output_scale: PositiveNumbers | None = None
    state_scale: PositiveNumbers | None = None

    def of(self, loop: str, keys: type[Keys]) -> Keys:
        """A loop's settings: its own, and otherwise the shared ones."""
        return cast(Keys, _OwnOrShared(getattr(self, loop), self))

    def key(self, loop: str, name: str) -> str:
        """Where the user wrote a loop's setting."""
        return f"learning.{loop}.{name}" if name in getattr(self, loop).model_fields_set else f"learning.{name}"


class _OwnOrShared:
    def __init__(self, own: Section, shared: Section) -> None:
        self._own = own
        self._shared = shared

    def has(self, name: str) -> bool:
        return self._own.has(name) or self._shared.has(name)

    def __getattr__(self, name: str) -> object:
        if name == "parameters":
            return getattr(self._shared, name) | getattr(self._own, name)
        return getattr(self._own if name in self._own.model_fields_set else self._shared, name)


class ImperfectionSettings(Section):
    path = "imperfections"
    sensor_noise: Magnitudes | None = None
    process_noise: Magnitudes | None = None
    sensor_delay: NonNegative | None = None
    input_delay: NonNegative | None = None
    sensor_resolution: Magnitudes | None = None
    input_resolution: Magnitudes | None = None
    saturation: PositiveNumbers | None = None
    input_min: Numbers | None = None
    input_max: Numbers | None = None
    rate_limit: PositiveNumbers | None = None
    load: Numbers | None = None
    load_time: NonNegative = 0.0
    input_gain: Numbers | None = None
    added_delay: Magnitudes | None = None


class ChangeSettings(Section):
    path = "change"
    time: NonNegative | None = None
    factors: dict[str, Numbers] = {}


class Deviation(Section):
    relative: Magnitudes | None = None
    absolute: Magnitudes | None = None
    between: Numbers | None = None
    distribution: Distribution | None = None


class UnmodelledSettings(Section):
    path = "uncertainty.unmodelled"
    low: Annotated[Real, Field(ge=0, lt=1)] = 0.0
    crossover: Positive | None = None
    high: Annotated[Real, Field(gt=1)] = 2.0


class CorrelationSettings(Section):
    path = "uncertainty.correlation"
    between: list[str] | None = None
    coefficients: Numbers | None = None
    of: Literal["values", "factors"] | None = None


class UncertaintySettings(Section):
    path = "uncertainty"
    spread: NonNegative | None = None
    distribution: Distribution = "uniform"
    sampling: Literal["random", "latin-hypercube", "sobol"] = "random"
    parameters: dict[str, Deviation] = {}
    initial_state: Magnitudes | None = None
    initial_weights: NonNegative | None = None
    plants: list[dict[str, Numbers]] | None = None
    unmodelled: UnmodelledSettings = Field(default_factory=UnmodelledSettings)
    correlation: CorrelationSettings = Field(default_factory=CorrelationSettings)


class RequirementSettings(Section):
    """The keys that say how requirements are judged. Each requirement adds its own key."""

    path = "requirements"
    margins_at: Literal["everywhere", "inputs"] = "everywhere"
    share: Probability | None = None
    confidence: Probability | None = None

    def limit(self, key: str) -> Any:
        """What was stated for a requirement, or None. `stable = false` and an empty table ask for nothing."""
        stated = getattr(self, key)
        return None if stated is False or (isinstance(stated, dict) and not stated) else stated


class CaseSettings(Section):
    name: Annotated[str, Field(min_length=1)]
    set: Plain = {}


class Settings(Section):
    format: Count = SCENARIO_FORMAT
    plant: PlantSettings
    model: ModelSettings = Field(default_factory=ModelSettings)
    controller: ControllerSettings = Field(default_factory=ControllerSettings)
    reference: ReferenceSettings = Field(default_factory=ReferenceSettings)
    simulation: SimulationSettings = Field(default_factory=SimulationSettings)
    learning: LearningSettings = Field(default_factory=LearningSettings)
    imperfections: ImperfectionSettings = Field(default_factory=ImperfectionSettings)
    change: ChangeSettings = Field(default_factory=ChangeSettings)
    uncertainty: UncertaintySettings = Field(default_factory=UncertaintySettings)
    requirements: RequirementSettings = Field(default_factory=RequirementSettings)
    disturbances: list[DisturbanceSettings] | None = None
    cases: list[CaseSettings] | None = None
    designed_for: Plain | None = None

    @property
    def law(self) -> str:
        """A controller of the user's own is used, unless a law is named too."""
        own = self.controller.model_fields_set and "law" not in self.learning.model_fields_set
        return OWN_CONTROLLER if own else self.learning.law

    @property
    def rules(self) -> Rules:
        return EDITIONS[self.learning.rules]
