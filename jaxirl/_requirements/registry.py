"""Every requirement by its key, in the order in which reports show them."""

from jaxirl._requirements.margins import DelayMargin, DiskMargin, GainMargin, PeakSensitivity, PhaseMargin, Stable
from jaxirl._requirements.peak_error import PeakError
from jaxirl._requirements.protocol import Requirement
from jaxirl._requirements.ranges import PeakInput, Within
from jaxirl._requirements.recovery_time import RecoveryTime
from jaxirl._requirements.step import Overshoot, RiseTime, SettlingTime
from jaxirl._requirements.tolerance import Tolerance

_CLASSES: tuple[type[Requirement], ...] = (
    Tolerance,
    Overshoot,
    SettlingTime,
    RiseTime,
    PeakError,
    RecoveryTime,
    PeakInput,
    Within,
    Stable,
    GainMargin,
    PhaseMargin,
    DelayMargin,
    PeakSensitivity,
    DiskMargin,
)
REQUIREMENTS = {each.key: each for each in _CLASSES}
