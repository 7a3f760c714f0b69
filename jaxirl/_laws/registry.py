"""Every law and controller, by the name that `learning.law` gives it."""

from jaxirl._base.errors import InputError
from jaxirl._design.plan import Plan, make_plan
from jaxirl._laws.custom.law import CustomLoops
from jaxirl._laws.guarded.law import Guarded
from jaxirl._laws.least_squares.law import FittingLoops
from jaxirl._laws.lqg.law import Lqg
from jaxirl._laws.mrac.law import Mrac
from jaxirl._laws.own.law import Own
from jaxirl._laws.pid.law import TunedPid
from jaxirl._laws.projection.law import ProjectionLoops
from jaxirl._laws.robust_projection.law import RobustLoops
from jaxirl._laws.three_loops.accuracy import accurate_plan
from jaxirl._laws.three_loops.detuning import detuned_plan
from jaxirl._laws.three_loops.law import ThreeLoops
from jaxirl._loop.protocol import Policy
from jaxirl._plants.build import Plants
from jaxirl._scenario.schema import CUSTOM_LAW, DEFAULT_LAW, OWN_CONTROLLER, Settings
from jaxirl._scenario.specification import Specification

# The designed start with learning off, beside which every law that learns is shown.
FROZEN = "frozen"

LAWS: dict[str, type[Policy]] = {
    DEFAULT_LAW: ProjectionLoops,
    FROZEN: ThreeLoops,
    "least-squares": FittingLoops,
    "robust-projection": RobustLoops,
    "guarded": Guarded,
    "lqg": Lqg,
    "mrac": Mrac,
    "pid": TunedPid,
    CUSTOM_LAW: CustomLoops,
    OWN_CONTROLLER: Own,
}
RATES = tuple(dict.fromkeys(name for law in LAWS.values() for name in law.rates))


def law_of(settings: Settings) -> type[Policy]:
    if settings.law not in LAWS:
        raise InputError(f"learning.law: must be one of {', '.join(LAWS)}, but is {settings.law[:60]!r}.")
    return LAWS[settings.law]


def shared_plan(specification: Specification, plants: Plants) -> Plan:
    """The time scale and sizes at which the frozen start suits what was declared. All laws are compared at them."""
    settings = specification.settings
    if law_of(settings).is_designed:
        return accurate_plan(specification, plants)
    # A controller that is not designed here takes only its timing from the plan.
    is_timed = plants.fixed_dt and settings.simulation.duration and settings.rules.continuous
    return make_plan(specification, plants) if is_timed else detuned_plan(specification, plants)
