"""The numbers of a controller, for someone who signs for it."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.text import brief
from jaxirl._loop import naming
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario.specification import Specification

# The keys of `[controller]` that only repeat others or are shown apart.
_NOT_SHOWN = ("roots", "name", "dt")
# A matrix with more entries than this is shown by its size. The scenario at the end of a report has it in full.
_MOST_ENTRIES = 36


def _as_written(section: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in section.items():
        if isinstance(value, Mapping):
            yield from _as_written(value, "" if name == "parameters" else f"{name}.")
        elif name not in _NOT_SHOWN:
            yield prefix + name, value


def _as_built(simulation: Simulation) -> Iterator[tuple[str, object]]:
    numbers = simulation.parameters()
    try:
        names = list(simulation.controller.tunable())
    except InputError:  # A baseline has nothing to tune.
        names = [
            x for x in naming.parameters(simulation.controller) if x in numbers and not x.startswith(("dt", "model."))
        ]
    for name in names:
        yield name.removeprefix("controller."), np.squeeze(numbers[name])


def controller_numbers(specification: Specification, simulation: Simulation) -> list[tuple[str, str]]:
    """Its law, its sample time and the numbers that it starts with, which are as the user wrote them if they did."""
    policy = simulation.controller
    dt = f"{float(policy.wiring.dt):g} s"
    timing = dt if policy.refined(1) is None else f"continuous (simulated at {dt})"
    is_written = not policy.is_designed and specification.code.controller is None
    numbers = _as_written(specification.data["controller"]) if is_written else _as_built(simulation)
    shown = [(name, brief(value, _MOST_ENTRIES)) for name, value in numbers]
    return [("law", specification.settings.law), ("sample time", timing), *shown]
