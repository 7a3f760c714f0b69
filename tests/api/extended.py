"""Register the law, the requirement and the kind of plant that docs/architecture.md shows, and run them together."""

import sys
from pathlib import Path
from typing import Self

import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import Float

import jaxirl
from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._laws.registry import LAWS
from jaxirl._loop import protocol, requirements, simulation, stepper, tunable
from jaxirl._plants import build, kind, linear, registry
from jaxirl._plants import protocol as plants
from jaxirl._requirements import protocol as limits
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._scenario import schema, values

names = {"Self": Self, "jnp": jnp, "np": np, "Float": Float, "Array": Array, "pick": pick}
for module in (schema, values, tunable, linear, kind, plants, requirements, simulation, limits, stepper, protocol):
    names |= {name: value for name, value in vars(module).items() if not name.startswith("_")}
exec(Path(sys.argv[1]).read_text("utf-8"), names)
build.KINDS = registry.KINDS = (names["KIND"], *registry.KINDS)
REQUIREMENTS["absolute_error"] = names["AbsoluteError"]
LAWS["integral"] = names["Integral"]
run = jaxirl.run({"plant": {"soft_lag": True}}, law="integral", integral_rate=0.1, absolute_error=100, phase_margin=30)
area = np.trapezoid(np.abs(1 - run.data.y[:, 0]), run.data.time)
assert run.meets and run.to_dict()["requirements"]["absolute_error"]["value"] == pytest.approx(area, rel=0.01)
