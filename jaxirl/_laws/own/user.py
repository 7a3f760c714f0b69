"""A controller that the user wrote in JAX."""

import copy
import dataclasses
from collections.abc import Collection
from typing import Protocol, Self, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._laws.own.given import GivenController
from jaxirl._laws.own.linear import LinearController
from jaxirl._loop import naming, states
from jaxirl._loop.protocol import Policy
from jaxirl._loop.stepper import Action


@runtime_checkable
class CustomController(Protocol):
    """Any object with these two methods is a controller. Write them with `jax.numpy`, and without side effects.

    Its real fields, at any depth, can be swept and tuned as `controller.NAME`. Keep whatever it learns in a part of
    its state named `weights`: the frozen baseline and the stability check hold that part still.
    """

    def init(self, key: Array) -> PyTree:
        """The state before the first sample: any pytree of arrays. `key` is a JAX random key of this run."""

    def step(self, state: PyTree, y: Array, r: Array, dt: Array) -> tuple[PyTree, Array]:
        """The next state, and the input to hold for `dt`, from all measured outputs and the reference."""


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """A user's object, into which other numbers can be put. Two are equal if they compute the same."""

    source: PyTree
    identity: str = ""

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self.identity == other.identity

    def _tree(self) -> PyTree:
        opaque = jax.tree_util.all_leaves([self.source])
        return getattr(self.source, "__dict__", {}) if opaque else self.source

    def numbers(self, also: Collection[str] = ()) -> dict[str, np.ndarray]:
        """Whole numbers may be sizes, so they count only if they are named in `also`."""
        named = naming.leaves(self._tree())
        real = [name for name, x in named.items() if isinstance(x, float) or eqx.is_inexact_array(x) or name in also]
        return {name: np.asarray(named[name], float) for name in real}

    def holding(self, numbers: dict[str, Array]) -> PyTree:
        tree = naming.with_leaves(self._tree(), numbers)
        if self._tree() is self.source:
            return tree
        twin = copy.copy(self.source)
        getattr(twin, "__dict__", {}).update(tree)
        return twin


class UserController(GivenController):
    """A `CustomController` behind the protocol. That sees outputs and gives inputs as they are, not as deviations.

    Attributes:
        size: how many numbers its state has.
        superposes: whether it is linear once its weights are fixed.
        keeps_time: whether its input depends on a clock or a counter.
        draws: whether its start is random.
        idle: the numbers that its code never looks at.
        still: whether its weights are held.
    """

    template: Template = eqx.field(static=True)
    size: int = eqx.field(static=True, default=0)
    superposes: bool = eqx.field(static=True, default=False)
    keeps_time: bool = eqx.field(static=True, default=False)
    draws: bool = eqx.field(static=True, default=False)
    has_weights: bool = eqx.field(static=True, default=False)
    idle: tuple[str, ...] = eqx.field(static=True, default=())
    still: bool = eqx.field(static=True, default=False)

    @property
    def work(self) -> int:
        return 4 * self.size + sum(value.size for value in self.own.values())

    @property
    def order(self) -> int:
        return self.size

    @property
    def is_linear(self) -> bool:
        return self.superposes

    @property
    def varies_with_time(self) -> bool:
        return self.keeps_time

    @property
    def is_random(self) -> bool:
        return self.draws

    def frozen(self) -> Self:
        return dataclasses.replace(self, still=True) if self.has_weights else self

    def idle_numbers(self) -> list[str]:
        return [f"controller.{name}" for name in self.idle]

    def _cast(self, leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(self.wiring.dt.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    def init(self, key: Array) -> dict[str, PyTree]:
        halves = jnp.stack([key >> np.uint64(32), key]).astype(jnp.uint32)
        state = jax.tree.map(self._cast, self.template.holding(self.own).init(halves))
        return {"own": state, "u": jnp.zeros_like(self.wiring.resting_input())}

    def control(self, state: PyTree, y: Array, reference: Array, sample: Array) -> tuple[PyTree, Action]:
        wiring = self.wiring
        if wiring.operating_output is not None:
            y = y + wiring.operating_output
            reference = reference + pick(wiring.operating_output, wiring.tracked)
        after, u = self.template.holding(self.own).step(state["own"], y, reference, wiring.dt)

        def kept(path: jax.tree_util.KeyPath, old: Array, new: PyTree) -> Array:
            return old if self.still and states.within(path, states.WEIGHTS) else self._cast(new).reshape(old.shape)

        u = jnp.asarray(u, y.dtype).reshape(state["u"].shape) - wiring.resting_input()
        u = wiring.limits.apply(u, state["u"], wiring.dt)
        return {"own": jax.tree.map_with_path(kept, state["own"], after), "u": u}, Action(u)

    def weights_bounded(self, first: PyTree, last: PyTree, limit: Array) -> Array:
        real = [leaf for leaf in jax.tree.leaves(last) if eqx.is_inexact_array(leaf)]
        return jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in real]))

    def linear(self, final: PyTree, y: Array, reference: Array) -> tuple[Policy, PyTree]:
        free = self.wiring.unconstrained()
        still = dataclasses.replace(self, wiring=free)
        point, to_state, to_vector = states.signals(final, states.WEIGHTS)

        def step(vector: Array, seen: Array) -> tuple[Array, Array]:
            state, action = still.control(to_state(vector), seen[: len(y)], seen[len(y) :], None)
            return to_vector(state), action.u

        (A, B), (C, D) = jax.jacfwd(step, (0, 1))(point, jnp.concatenate([y, reference]))
        tangent = LinearController(free, {"A": A, "B": B, "C": C, "D": D}, len(A), sees_both=True)
        return tangent, tangent.init(None)
