"""The types of annotations that every layer shares."""

import os
from typing import TYPE_CHECKING, Any, NewType, TypeAlias

import jax
import numpy as np

# Modules are built from NumPy arrays and traced with JAX ones, which no static type covers well.
# Matplotlib is slow to import, so only a type checker sees its own `Axes`.
if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes

    Array: TypeAlias = Any
else:
    Axes = NewType("Axes", object)
    Array = jax.Array | np.ndarray

# A table of TOML or JSON: what a scenario file holds, and what `to_dict` gives.
Plain: TypeAlias = dict[str, Any]
PathLike: TypeAlias = str | os.PathLike[str]
# What JAX raises when it traces a function that is written wrongly.
TRACING_ERRORS = (TypeError, KeyError, IndexError, ValueError, AttributeError)
