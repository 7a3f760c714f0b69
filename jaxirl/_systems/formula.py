"""A linear plant whose matrices and dead times follow from named parameters."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base import limits
from jaxirl._base.expressions import Formula
from jaxirl._base.numerics import pick
from jaxirl._base.types import Array
from jaxirl._systems.dead_time import DelayedPlant
from jaxirl._systems.linear import LinearPlant
from jaxirl._systems.transfer import Matrices, in_series
from jaxirl._systems.unmodelled import Unmodelled

Recipe = Callable[[Mapping[str, Array], Any], Matrices]
ADDED_DELAY = "added_delay"


def stored(values: Mapping[str, Array], xp: Any) -> Matrices:
    """The recipe of a plant whose parameters are its matrices."""
    return values["A"], values["B"], values["C"], values.get("D", np.zeros((len(values["C"]), values["B"].shape[1])))


@dataclasses.dataclass(frozen=True)
class Written:
    """The recipe of matrices whose entries are expressions."""

    formulas: tuple[Formula, ...]

    def __call__(self, values: Mapping[str, Array], xp: Any) -> Matrices:
        A, B, C, D = (formula(values, xp) for formula in self.formulas)
        return A, B, C, D


@dataclasses.dataclass(frozen=True)
class Computed:
    """The recipe of a user's function, which returns (A, B), (A, B, C) or (A, B, C, D).

    Attributes:
        identity: a digest of what it computes, so that no compiled program outlives an edit.
    """

    function: Callable[..., Any]
    names: tuple[str, ...]
    sizes: tuple[int, int, int]
    identity: str

    def __call__(self, values: Mapping[str, Array], xp: Any) -> Matrices:
        (n, m, p), found = self.sizes, self.function({name: values[name] for name in self.names})
        A, B, C, D = (xp.asarray(matrix, dtype=float) for matrix in (*found, *(np.eye(n), 0.0)[len(found) - 2 :]))
        return (
            A.reshape(n, n),
            B.reshape(n, m),
            C.reshape(p, n),
            D.reshape(p, m) if D.size > 1 else D.sum() + np.zeros((p, m)),
        )


class FormulaPlant(eqx.Module):
    """Attributes:
    sources: the input that feeds each column of B. A dead time for each entry gives an input several.
    spread: the parameters that a spread varies.
    dead_time: of each column of B, in seconds.
    taps: the past inputs to keep. A dead time that needs more makes the plant invalid.
    """

    recipe: Recipe = eqx.field(static=True)
    parameters: dict[str, Array]
    x0: Float[Array, " n"]
    discrete: bool = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)
    sources: tuple[int, ...] = eqx.field(static=True)
    spread: tuple[str, ...] = eqx.field(static=True)
    dead_time: Formula | None = eqx.field(static=True, default=None)
    taps: int = eqx.field(static=True, default=0)
    unmodelled: Unmodelled | None = None

    @classmethod
    def of(cls, plant: "LinearPlant | FormulaPlant") -> "FormulaPlant":
        if isinstance(plant, FormulaPlant):
            return plant
        values = {name: value for name, value in plant.values().items() if name != "x0"}
        return cls(stored, values, plant.x0, plant.discrete, "D" in values, tuple(range(plant.inputs)), plant.spread)

    def values(self) -> dict[str, Array]:
        return {**self.parameters, "x0": self.x0}

    def with_values(self, values: Mapping[str, Array]) -> Self:
        merged = self.values() | dict(values)
        x0 = merged.pop("x0")
        return dataclasses.replace(self, parameters=merged, x0=x0)

    @property
    def delay_states(self) -> int:
        return self.taps * (max(self.sources) + 1)

    @property
    def states(self) -> int:
        return len(self.x0) + self.delay_states + 2 * len(self.sources) * (self.unmodelled is not None)

    def delays(self, values: Mapping[str, Array], xp: Any) -> Float[Array, " paths"]:
        own = np.zeros(len(self.sources)) if self.dead_time is None else self.dead_time(values, xp)
        return own + pick(values[ADDED_DELAY], self.sources) if ADDED_DELAY in values else own

    def with_room(self, seconds: float, dt: float) -> Self:
        """With enough taps for such a dead time, and some to spare so that nearby ones share a compilation."""
        limits.require_at_most("the dead time in samples", seconds / dt, limits.DELAY_SAMPLES, "Raise dt.")
        return dataclasses.replace(self, taps=max(self.taps, 4 * math.ceil((1.1 * seconds / dt + 1.01) / 4)))

    def resolved(self, dt: Array, factors: Mapping[str, Array] | None = None) -> LinearPlant | DelayedPlant:
        """At its present values times `factors`, which may also name a matrix. An invalid plant holds NaN."""
        factors, dtype = dict(factors or {}), self.x0.dtype
        values = {name: value * factors.pop(name, 1) for name, value in self.parameters.items()}
        matrices = dict(zip("ABCD", self.recipe(values, jnp), strict=True))
        A, B, C, D = (matrix * factors.get(name, 1) for name, matrix in matrices.items())
        if self.unmodelled is not None:
            A, B, C, D = in_series(self.unmodelled.matrices(values, self.sources), (A, B, C, D), jnp)
        A, B, C, D = (jnp.asarray(matrix, dtype) for matrix in (A, B, C, D))
        x0 = jnp.concatenate([self.x0, jnp.zeros(len(A) - len(self.x0), dtype)])
        core = LinearPlant(A, B, C, D if self.feedthrough else None, x0, self.discrete)
        if not self.taps:
            return core
        samples = jnp.asarray(self.delays(values, jnp) / dt, dtype)
        possible = jnp.all((samples >= 0) & (samples < self.taps))
        core = dataclasses.replace(core, B=jnp.where(possible, B, jnp.nan))
        return DelayedPlant.of(core, samples, self.sources, self.taps)

    def without_delay(self) -> LinearPlant:
        """In NumPy, with one column of B for each input."""
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            values = {name: np.asarray(value, float) for name, value in self.parameters.items()}
            A, B, C, D = (np.asarray(matrix, float) for matrix in self.recipe(values, np))
        feed = np.eye(max(self.sources) + 1)[list(self.sources)]
        return LinearPlant(A, B @ feed, C, D @ feed if D.any() else None, np.asarray(self.x0), self.discrete)
