"""Digests of what a scenario's Python functions compute, so that nothing stored or cached outlives an edit."""

import contextlib

import jax.numpy as jnp
import numpy as np

from jaxirl._base.identity import digest
from jaxirl._base.types import TRACING_ERRORS
from jaxirl._scenario import usage
from jaxirl._scenario.specification import Specification


@usage.unrecorded()
def function_digests(specification: Specification) -> dict[str, str]:
    """Of the plant and the reference. One that cannot be traced has none, and is refused when it is built."""
    code = specification.code
    plant = specification.settings.plant
    digests = {}
    time = np.zeros(())
    with contextlib.suppress(*TRACING_ERRORS):
        if code.dynamics:
            point = time, plant.operating_state.reshape(-1), plant.operating_input.reshape(-1), plant.parameters  # type: ignore[union-attr]
            digests["plant"] = "".join(
                digest(function, *point) for function in (code.dynamics, code.output) if function
            )
        if matrices := code.matrices:
            digests["plant"] = digest(lambda p: [jnp.asarray(x, float) for x in matrices(p)], plant.parameters)
        if code.reference:
            digests["reference"] = digest(code.reference, time)
    return digests
