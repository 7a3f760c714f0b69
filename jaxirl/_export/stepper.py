"""A controller's one step, with its numbers fixed and only the state that changes and matters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from jaxirl._base.numerics import in_precision
from jaxirl._base.types import Array
from jaxirl._engine.program import Program
from jaxirl._loop import naming
from jaxirl._loop.protocol import Policy


class Resumed(NamedTuple):
    """A sampled controller, the state that it goes on from, and how many samples it has taken."""

    policy: Policy
    state: PyTree
    samples: int

    def in_precision(self, dtype: str) -> "Resumed":
        return Resumed(*in_precision((self.policy, self.state), dtype), self.samples)

    @property
    def first_input(self) -> np.ndarray:
        """What to give before any valid measurement: the operating point, if the limits allow it."""
        wiring = self.policy.wiring
        rest = np.zeros(wiring.model.inputs, wiring.dt.dtype)
        lower = wiring.limits.lower
        upper = wiring.limits.upper
        rest = np.clip(rest, -np.inf if lower is None else lower, np.inf if upper is None else upper)
        return (rest + (0 if wiring.operating_input is None else wiring.operating_input)).astype(wiring.dt.dtype)


class Stepper:
    """`program` takes the parts of `state`, y, r and the sample. It gives the next parts, u, and whether to take them.

    Attributes:
        state: the first value of each part, by its path.
    """

    def __init__(self, resumed: Resumed) -> None:
        self.resumed = resumed
        self._whole = naming.leaves(resumed.state)
        names = list(self._whole)
        closed = self._traced(names)
        jaxpr = closed.jaxpr
        needed = np.zeros(len(names), bool)
        # The input needs some parts, which need others, until no more are found.
        while (
            more := needed | dce_jaxpr(jaxpr, [*needed.tolist(), True, False])[1][: len(names)]
        ).sum() > needed.sum():
            needed = more
        changes = [
            before is not after for before, after in zip(jaxpr.invars, jaxpr.outvars[: len(names)], strict=False)
        ]
        kept = [name for name, *flags in zip(names, needed, changes, strict=True) if all(flags)]
        self.state = {name: self._whole[name] for name in kept if self._whole[name].size}
        with jax.enable_x64(True):
            self.program = Program(self._traced(list(self.state)), 0, own_sines=False)

    def _traced(self, names: list[str]) -> core.ClosedJaxpr:
        policy, first, _ = self.resumed

        def step(parts: list[Array], y: Array, reference: Array, sample: Array) -> tuple[list[Array], Array, Array]:
            own, before = jax.tree.map(jnp.asarray, (policy, first))
            state, action = own.step(
                naming.with_leaves(before, dict(zip(names, parts, strict=True))), y, reference, sample
            )
            after = naming.leaves(state)
            # A part that starts with an infinite number, as a running minimum does, is meant to hold such.
            kept = [after[name] for name in names if np.isfinite(self._whole[name]).all()]
            is_sound = jnp.stack([jnp.isfinite(each).all() for each in (y, reference, action.u, *kept)]).all()
            return [after[name] for name in names], action.u, is_sound

        wiring = policy.wiring
        signals = [np.zeros(size, wiring.dt.dtype) for size in (wiring.model.outputs, len(wiring.tracked))]
        with jax.enable_x64(True):
            return jax.make_jaxpr(step)([self._whole[name] for name in names], *signals, np.int64(0))
