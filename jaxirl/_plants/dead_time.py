"""A linear plant behind dead times that need not be whole samples."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base.numerics import pick, whole_samples
from jaxirl._base.types import Array
from jaxirl._plants.linear import STEP_PARTS, LinearPlant, zero_order_hold
from jaxirl._plants.protocol import Dynamics, Inside


class DelayedPlant(Dynamics):
    """Each input of `core` is a path from one of the plant's inputs. The state is the core's, then past inputs.

    A delayed input switches once within each sample, so two held values move the state, and both exactly.

    Attributes:
        sources: the input that feeds each path.
        taps: how many past inputs are kept.
        later: for each path, which of the present and past inputs acts at the end of a sample.
        share: the share of the sample for which it does.
        late_B: its effect, once the plant is sampled.
    """

    core: LinearPlant
    later: Float[Array, "paths taps"]
    share: Float[Array, " paths"]
    sources: tuple[int, ...] = eqx.field(static=True)
    taps: int = eqx.field(static=True)
    late_B: Float[Array, "n paths"] | None = None

    @classmethod
    def of(cls, core: LinearPlant, samples: Float[Array, " paths"], sources: tuple[int, ...], taps: int) -> Self:
        whole = whole_samples(samples)
        later = (whole[:, None] == np.arange(taps, dtype=samples.dtype)).astype(samples.dtype)
        return cls(core, later, 1 - (samples - whole), sources, taps)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.core.discrete

    @property
    def inputs(self) -> int:
        return max(self.sources) + 1

    @property
    def x0(self) -> Array:  # type: ignore[override]
        return jnp.concatenate([self.core.x0, jnp.zeros(self.taps * self.inputs, self.core.x0.dtype)])

    def sampled(self, dt: Array) -> Self:
        core = self.core
        if core.discrete:
            return dataclasses.replace(self, late_B=core.B * self.share)
        columns = [
            zero_order_hold(core.A, core.B[:, path : path + 1], dt * self.share[path])[1]
            for path in range(len(self.sources))
        ]
        return dataclasses.replace(self, core=core.sampled(dt), late_B=jnp.concatenate(columns, axis=1))

    def _tapped(self, line: Array) -> Float[Array, " paths"]:
        return jnp.sum(self.later * pick(line.reshape(self.taps, self.inputs).T, self.sources), axis=1)

    def _parts(self, x: Array, u: Array) -> tuple[Array, Array, Array, Array]:
        """The core's state, the next past inputs, and each path's input early and late in the sample."""
        n = len(self.core.A)
        line = jnp.concatenate([u, x[n : len(x) - self.inputs]])
        return x[:n], line, self._tapped(x[n:]), self._tapped(line)

    def advance(self, time: Array, dt: Array, x: Array, u: Array) -> Array:
        state, line, early, late = self._parts(x, u)
        return jnp.concatenate([self.core.advance(time, dt, state, early) + self.late_B @ (late - early), line])

    def measure(self, time: Array, x: Array, u: Array) -> Array:
        state, _, early, _ = self._parts(x, u)
        return self.core.measure(time, state, early)

    def between(self, time: Array, dt: Array, x: Array, u: Array) -> Array:
        """As the core's. The one part in which an input switches takes its mean."""
        rows = [self._parts(x[i], u[0, i]) for i in range(len(x))]
        state, _, early, late = (jnp.stack(parts) for parts in zip(*rows, strict=True))
        return self._core_between(dt, len(u), state, early, late)

    def _core_between(self, dt: Array, parts: int, state: Array, early: Array, late: Array) -> Array:
        switched = jnp.clip(np.arange(1, parts + 1, dtype=state.dtype)[:, None] - parts * (1 - self.share), 0, 1)
        return self.core.between(None, dt, state, early + switched[:, None] * (late - early))

    def with_further_inputs(self, entering: Array) -> Self:
        k = entering.shape[1]
        sources = tuple(range(self.inputs, self.inputs + k))
        at_once = self.of(self.core, jnp.zeros(k, self.share.dtype), sources, self.taps)
        return dataclasses.replace(
            self,
            core=self.core.with_further_inputs(entering),
            later=jnp.concatenate([self.later, at_once.later]),
            share=jnp.concatenate([self.share, at_once.share]),
            sources=self.sources + sources,
        )

    def inside(self, dt: Array, states: int = 0) -> Inside:
        n = len(self.core.A)
        paths = len(self.sources)
        basis = np.split(np.eye(n + 2 * paths, dtype=self.share.dtype), [n, n + paths], axis=1)
        shown = dataclasses.replace(self, core=self.core.showing(states))
        effects = shown._core_between(dt, STEP_PARTS, *basis)[:-1]

        def outputs(time: Array, x: Array, u: Array) -> Array:
            state, _, early, late = self._parts(x, u)
            return jnp.einsum("z,kzp->kp", jnp.concatenate([state, early, late]), effects)

        return outputs

    def without_whole_samples(self, refinement: Array) -> tuple[Self, tuple[int, ...], Array]:
        samples = refinement * (self.later @ np.arange(self.taps, dtype=float) + 1 - self.share)
        whole = whole_samples(samples)
        short = self.of(self.core, jnp.maximum(samples - whole, 0), tuple(range(len(self.sources))), 1)
        return short, self.sources, whole
