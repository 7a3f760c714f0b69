"""Every law and controller, by the name that `learning.law` gives it."""

from jaxirl._base.errors import InputError
from jaxirl._scenario.laws import (
    baselines,
    custom,
    guarded,
    least_squares,
    own,
    pid,
    projection,
    robust_projection,
    three_loops,
)
from jaxirl._scenario.laws.kind import Kind
from jaxirl._scenario.schema import Settings

KINDS: dict[str, Kind] = {
    "projection": projection.ProjectionKind(),
    "frozen": three_loops.ThreeLoops(),
    "least-squares": least_squares.LeastSquaresKind(),
    "robust-projection": robust_projection.RobustProjectionKind(),
    "guarded": guarded.GuardedKind(),
    "lqg": baselines.LqgKind(),
    "mrac": baselines.MracKind(),
    "pid": pid.PidKind(),
    "custom": custom.CustomKind(),
    "own": own.OwnKind(),
}


def kind_of(settings: Settings) -> Kind:
    if settings.law not in KINDS:
        raise InputError(f"learning.law: must be one of {', '.join(KINDS)}, but is {settings.law[:60]!r}.")
    return KINDS[settings.law]
