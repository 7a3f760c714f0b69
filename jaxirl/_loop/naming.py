"""Short names for the numbers of a simulation."""

import difflib
from collections.abc import Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._scenario.keys import GROUPS

Tree = TypeVar("Tree")

_UNSPOKEN = {"controller", "wiring", "law", "parameters", "imperfections", "guard"}


def _name(path: jax.tree_util.KeyPath) -> str:
    parts = jax.tree_util.keystr(path, simple=True, separator="\0").split("\0")
    if parts[:2] == ["controller", "own"]:
        return ".".join(["controller", *parts[2:]])
    return ".".join([*(part for part in parts[:-1] if part not in _UNSPOKEN), parts[-1]])


def parameters(tree: PyTree) -> dict[str, Array]:
    leaves = jax.tree.leaves_with_path(tree)
    named = {_name(path): leaf for path, leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)}
    return {name: leaf for name, leaf in named.items() if not name.startswith(("requirements.", "yardstick."))}


def matching(wanted: str, names: list[str]) -> list[str]:
    """The full names that a full name, the end of one or a group stands for."""
    *loop, last = wanted.split(".")
    endings = [".".join([*loop, member]) for member in GROUPS.get(last, ())] + [wanted]
    matches = [name for name in names if any(name == end or name.endswith("." + end) for end in endings)]
    # The desired model is the controller's, and changes only when it is asked for by name.
    matches = [name for name in matches if not name.startswith("model.") or wanted.startswith("model.")]
    if not matches:
        close = difflib.get_close_matches(wanted, names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(names)}."
        raise InputError(f"This simulation has no parameter {wanted!r}. {hint}")
    return matches


def replace(tree: Tree, values: Mapping[str, Array]) -> Tree:
    names = list(parameters(tree))
    new = {name: value for wanted, value in values.items() for name in matching(wanted, names)}

    def replaced(path: jax.tree_util.KeyPath, old: Array) -> Array:
        name = _name(path)
        if name not in new:
            return old
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(new[name]))
        value = jnp.asarray(new[name], old.dtype) if traced else np.asarray(new[name], old.dtype)
        if name.endswith((".Q", ".R")) and old.ndim == 2 and value.ndim == 0:
            return value * np.eye(len(old), dtype=old.dtype)
        if value.shape == old.shape or name.endswith(".Q") and value.shape == (len(old),) * 2:
            return value
        if value.ndim:
            raise InputError(f"{name} has shape {old.shape}, but the value given has shape {value.shape}.")
        return value * np.ones_like(old)

    with jax.enable_x64(True):
        return jax.tree.map_with_path(replaced, tree)


def leaves(tree: PyTree) -> dict[str, Array]:
    """Every array by its whole path, which unlike a short name is always unique."""
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in jax.tree.leaves_with_path(tree)}


def with_leaves(tree: Tree, new: dict[str, Array]) -> Tree:
    return jax.tree.map_with_path(
        lambda path, x: new.get(jax.tree_util.keystr(path, simple=True, separator="."), x), tree
    )
