"""Which parts of a controller's state are signals, and which are what it has learnt."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxirl._base.types import Array
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.system import System

WEIGHTS = ("weights",)


def within(path: jax.tree_util.KeyPath, names: tuple[str, ...]) -> bool:
    return any(jax.tree_util.keystr((part,), simple=True) in names for part in path)


def signals(
    state: PyTree, others: tuple[str, ...]
) -> tuple[Array, Callable[[Array], PyTree], Callable[[PyTree], Array]]:
    """A state's real entries outside `others` as one vector, and the maps from such a vector to a state and back."""
    mask = jax.tree.map_with_path(lambda path, leaf: eqx.is_inexact_array(leaf) and not within(path, others), state)
    moving, rest = eqx.partition(state, mask)
    flat, unflatten = ravel_pytree(moving)
    return flat, lambda v: eqx.combine(unflatten(v), rest), lambda s: ravel_pytree(eqx.filter(s, mask))[0]


def linear_step(step: Callable[[PyTree, Array, Array], tuple[PyTree, Array]], like: PyTree, wiring: Wiring) -> System:
    """The matrices from [y; reference] to u of a linear `step(state, y, reference)`, with no compilation.

    The step is given NumPy arrays with a further axis, which holds each unit vector in turn.
    """
    leaves, structure = jax.tree.flatten(like)
    sizes = [*map(len, leaves), wiring.model.outputs, len(wiring.tracked)]
    *parts, y, reference = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    state, u = step(jax.tree.unflatten(structure, parts), y, reference)
    moved = np.vstack(jax.tree.leaves(state))
    n = len(moved)
    return System(moved[:, :n], moved[:, n:], u[:, :n], u[:, n:], float(wiring.dt))
