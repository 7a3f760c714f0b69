"""Which parts of a controller's state are signals, and which are what it has learnt."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree

from jaxirl._base.types import Array

WEIGHTS = ("weights",)


def within(path: Any, names: tuple[str, ...]) -> bool:
    return any(jax.tree_util.keystr((part,), simple=True) in names for part in path)


def signals(state: Any, others: tuple[str, ...]) -> tuple[Array, Callable[[Array], Any], Callable[[Any], Array]]:
    """A state's real entries outside `others` as one vector, and the maps from such a vector to a state and back."""
    mask = jax.tree.map_with_path(lambda path, leaf: eqx.is_inexact_array(leaf) and not within(path, others), state)
    moving, rest = eqx.partition(state, mask)
    flat, unflatten = ravel_pytree(moving)
    return flat, lambda v: eqx.combine(unflatten(v), rest), lambda s: ravel_pytree(eqx.filter(s, mask))[0]
