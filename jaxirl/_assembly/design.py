"""The design of a scenario's controller, made once for all the settings that it does not depend on."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from jaxirl._laws.registry import RATES, law_of, shared_plan
from jaxirl._loop.protocol import Design
from jaxirl._plants.build import build_plants
from jaxirl._scenario import usage
from jaxirl._scenario.extremes import blaming_extremes
from jaxirl._scenario.identity import function_digests
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import plain

_READ = ("plant", "model", "reference", "simulation", "learning", "imperfections", "disturbances")
_ALSO_READ = ("requirements.tolerance", "controller.dt")
_UNREAD = (*RATES, "simulation.seed", "input_resolution", "input_gain", "added_delay")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A design that is only tried can be ill-conditioned, and SciPy's warnings of that mean nothing to a user."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        yield


def design_of(specification: Specification) -> Design:
    specification = specification.designed_for
    shown = specification.updated(dict.fromkeys(_UNREAD) | {"learning.law": specification.settings.law})
    with blaming_extremes(specification.data):
        shared = _design(shown.only(*_READ, *_ALSO_READ), tuple(function_digests(specification).values()))
        return _adjusted(specification, shared)


@usage.remembered(8)
def _adjusted(specification: Specification, shared: Design) -> Design:
    return law_of(specification.settings).adjusted(shared, specification.settings, build_plants(specification))


@usage.remembered(256)
@quietly()
def _design(specification: Specification, digests: tuple[str, ...]) -> Design:
    """The digests only keep a design from outliving an edit of the user's functions."""
    settings = specification.settings
    plan = shared_plan(specification, build_plants(specification))
    shared = {
        "simulation.dt": plan.dt,
        "simulation.duration": float(f"{plan.steps * plan.dt:.12g}"),
        "simulation.tracked_outputs": plan.tracked,
        "learning.bandwidth": plan.bandwidth,
        "learning.defaults": "paper" if plan.paper else "automatic",
        "learning.scaling": plan.scaling,
    }
    if plan.scaling:
        sizes = {"input": plan.sizes.inputs, "output": plan.sizes.outputs, "state": plan.sizes.state}
        shared |= {f"learning.{name}_scale": size for name, size in sizes.items()}
    left_out = {key: value for key, value in shared.items() if key not in specification.given_keys}
    own = law_of(settings).design(settings, plan)
    return Design(own.plan, own.parts, plain(left_out | own.choices))
