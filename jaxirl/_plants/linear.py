"""Linear plants, sampled exactly, with and without dead times that need not be whole samples."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxirl._base.numerics import pick, solve_any, whole_samples
from jaxirl._base.types import Array
from jaxirl._plants.dynamics import Dynamics, Inside
from jaxirl._plants.transfer import Matrices

# Enough to be exact in float64 while the fastest pole times the sample time is under 1e11.
_SQUARINGS = 48
# Parts of a sample at which the output is looked at. A prime, so that no round frequency hides between them too.
PARTS = 31
# The same for the measures of a step, which are taken in every sample. A peak is then missed by under 1% of a ripple.
STEP_PARTS = 17


class LinearPlant(Dynamics):
    """dx/dt = Ax + Bu, or x⁺ = Ax + Bu when `discrete`, with y = Cx + Du."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"] | None
    x0: Float[Array, " n"]
    discrete: bool = eqx.field(static=True, default=False)

    @property
    def matrices(self) -> Matrices:
        return self.A, self.B, self.C, np.zeros((self.outputs, self.inputs)) if self.D is None else self.D

    @property
    def inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        return self.C.shape[-2]

    def between(self, time: Array, dt: Array, x: Array, u: Array) -> Array:
        A, B = zero_order_hold(self.A, self.B, dt / len(u))

        def part(x: Array, held: Array) -> tuple[Array, Array]:
            x = x @ A.T + held @ B.T
            return x, x @ self.C.T if self.D is None else x @ self.C.T + held @ self.D.T

        return lax.scan(part, x, u)[1]

    def with_further_inputs(self, entering: Array) -> "LinearPlant":
        k = entering.shape[1]
        B = jnp.concatenate([self.B, jnp.pad(entering, ((0, len(self.A) - len(entering)), (0, 0)))], axis=1)
        D = None if self.D is None else jnp.pad(self.D, ((0, 0), (0, k)))
        return dataclasses.replace(self, B=B, D=D)

    def showing(self, states: int) -> "LinearPlant":
        """With so many of its first states as further outputs."""
        C = jnp.concatenate([self.C, np.eye(states, len(self.A), dtype=self.A.dtype)])
        return dataclasses.replace(self, C=C, D=None if self.D is None else jnp.pad(self.D, ((0, states), (0, 0))))

    def inside(self, dt: Array, states: int = 0, parts: int | None = None) -> Inside:
        n = len(self.x0)
        basis = np.eye(n + self.inputs, dtype=self.A.dtype)
        held = np.tile(basis[:, n:], (parts or STEP_PARTS, 1, 1))
        effects = self.showing(states).between(None, dt, basis[:, :n], held)[:-1]
        return lambda time, x, u: jnp.einsum("z,kzp->kp", jnp.concatenate([x, u]), effects)

    def without_whole_samples(self, refinement: Array) -> tuple[Self, tuple[int, ...], Array]:
        return self, tuple(range(self.inputs)), jnp.zeros(self.inputs)

    def delayed(self, samples: Array, resting: Array) -> "DelayedPlant":
        return DelayedPlant.of(self, jnp.full(self.inputs, samples), tuple(range(self.inputs)), 1)

    def sampled(self, dt: Array) -> Self:
        if self.discrete:
            return self
        A, B = zero_order_hold(self.A, self.B, dt)
        return dataclasses.replace(self, A=A, B=B, discrete=True)

    def advance(self, time: Array, dt: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Array:
        return self.A @ x + self.B @ u

    def measure(self, time: Array, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " p"]:
        return self.C @ x if self.D is None else self.C @ x + self.D @ u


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

    @property
    def samples(self) -> Float[Array, " paths"]:
        """The dead time of each path."""
        return self.later @ np.arange(self.taps, dtype=self.share.dtype) + 1 - self.share

    def delayed(self, samples: Array, resting: Array) -> Self:
        return self.of(self.core, jnp.maximum(self.samples + samples, 0), self.sources, self.taps + 1)

    def output_after(self, dt: Array, share: Array) -> Inside:
        late_for = jnp.maximum(share - (1 - self.share), 0)
        part = dataclasses.replace(self, share=late_for / share).sampled(share * dt)

        def outputs(time: Array, x: Array, u: Array) -> Array:
            _, _, early, late = self._parts(x, u)
            state = part.advance(time, share * dt, x, u)[: len(self.core.A)]
            return self.core.measure(time, state, jnp.where(late_for > 0, late, early))

        return outputs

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

    def inside(self, dt: Array, states: int = 0, parts: int | None = None) -> Inside:
        n = len(self.core.A)
        paths = len(self.sources)
        basis = np.split(np.eye(n + 2 * paths, dtype=self.share.dtype), [n, n + paths], axis=1)
        shown = dataclasses.replace(self, core=self.core.showing(states))
        effects = shown._core_between(dt, parts or STEP_PARTS, *basis)[:-1]

        def outputs(time: Array, x: Array, u: Array) -> Array:
            state, _, early, late = self._parts(x, u)
            return jnp.einsum("z,kzp->kp", jnp.concatenate([state, early, late]), effects)

        return outputs

    def without_whole_samples(self, refinement: Array) -> tuple[Self, tuple[int, ...], Array]:
        samples = refinement * self.samples
        whole = whole_samples(samples)
        short = self.of(self.core, jnp.maximum(samples - whole, 0), tuple(range(len(self.sources))), 1)
        return short, self.sources, whole


def zero_order_hold(A: Array, B: Array, dt: Array) -> tuple[Array, Array]:
    """The top rows of exp([[A, B], [0, 0]] dt), by scaling and squaring.

    Squaring E = exp − I as 2E + E² loses nothing to a small scale, so one fixed count suits every plant and no
    branch is left. `jax.scipy.linalg.expm` costs more than a whole run when batched.
    """
    n = len(A)
    small = jnp.concatenate([A, B], axis=1) * (dt * 0.5**_SQUARINGS)
    series = small
    for order in (4, 3, 2):
        series = small + small[:, :n] @ series / order
    excess, _ = lax.scan(lambda E, _: (2 * E + E[:, :n] @ E, None), series, length=_SQUARINGS)
    return excess[:, :n] + jnp.eye(n, dtype=excess.dtype), excess[:, n:]


def tustin(matrices: Matrices, dt: Array) -> Matrices:
    """A continuous system sampled by Tustin's method, s = (2/δ)(z − 1)/(z + 1), in NumPy or JAX."""
    A, B, C, D = matrices
    n = len(A)
    eye = np.eye(n, dtype=A.dtype)
    solved = solve_any(eye - A * dt / 2, A.__array_namespace__().concat([eye, B * dt], axis=1))
    return 2 * solved[:, :n] - eye, solved[:, n:], C @ solved[:, :n], D + C @ solved[:, n:] / 2
