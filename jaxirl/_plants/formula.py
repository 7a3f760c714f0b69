"""Linear plants with named values: their matrices themselves, or parameters from which those follow."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxirl._base import limits
from jaxirl._base.expressions import Formula
from jaxirl._base.numerics import in_float64, pick
from jaxirl._base.types import Array
from jaxirl._plants.dynamics import Dynamics
from jaxirl._plants.linear import DelayedPlant, LinearPlant
from jaxirl._plants.protocol import Plant, Values
from jaxirl._plants.transfer import Factored, Matrices, Ratios, in_series
from jaxirl._plants.unmodelled import Unmodelled

Recipe = Callable[[Values, ModuleType], Matrices]
ADDED_DELAY = "added_delay"
# Memory for a dead time comes in steps and with some to spare, so that nearby ones share a compilation.
_TAP_STEP = 4
_SPARE = 1.1
# States cannot be rescaled by zero, so a gain that fails altogether is taken as its limit.
_ALMOST_ZERO = 1e-18


def stored(values: Values, xp: ModuleType) -> Matrices:
    """The recipe of a plant whose parameters are its matrices."""
    return values["A"], values["B"], values["C"], values.get("D", np.zeros((len(values["C"]), values["B"].shape[1])))


@dataclasses.dataclass(frozen=True)
class Written:
    """The recipe of matrices whose entries are expressions."""

    formulas: tuple[Formula, ...]

    def __call__(self, values: Values, xp: ModuleType) -> Matrices:
        A, B, C, D = (formula(values, xp) for formula in self.formulas)
        return A, B, C, D


@dataclasses.dataclass(frozen=True)
class Computed:
    """The recipe of a user's function, which returns (A, B), (A, B, C) or (A, B, C, D).

    Attributes:
        identity: a digest of what it computes, so that no compiled program outlives an edit.
    """

    function: Callable[[Values], Sequence[Array]]
    names: tuple[str, ...]
    sizes: tuple[int, int, int]
    identity: str

    def __call__(self, values: Values, xp: ModuleType) -> Matrices:
        n, m, p = self.sizes
        computed = self.function({name: values[name] for name in self.names})
        A, B, C, D = (xp.asarray(matrix, dtype=float) for matrix in (*computed, *(np.eye(n), 0.0)[len(computed) - 2 :]))
        return (
            A.reshape(n, n),
            B.reshape(n, m),
            C.reshape(p, n),
            D.reshape(p, m) if D.size > 1 else D.sum() + np.zeros((p, m)),
        )


class MatrixPlant(LinearPlant, Plant):
    """A linear plant whose values are its matrices."""

    is_linear = takes_dead_time = True

    @property
    def spread(self) -> tuple[str, ...]:
        return "A", "B"

    @property
    def by_matrices(self) -> bool:
        return True

    def values(self) -> dict[str, Array]:
        named = {"A": self.A, "B": self.B, "C": self.C, "D": self.D, "x0": self.x0}
        return {name: value for name, value in named.items() if value is not None}

    def with_values(self, values: Values) -> Self:
        return dataclasses.replace(self, **values)

    def resolved(self, dt: Array, factors: Values | None = None) -> Self:
        return self.multiplied(factors)

    def linear_form(self) -> Matrices:
        return self.matrices

    def first_output(self, u: Array) -> np.ndarray:
        return self.C @ self.x0

    def as_formula(self) -> "FormulaPlant":
        values = self.changeable()
        return FormulaPlant(
            stored, values, self.x0, self.discrete, "D" in values, tuple(range(self.inputs)), self.spread
        )

    def with_feedthrough(self, zeros: Array) -> Self:
        return self.with_values({"D": zeros} | self.values())

    def with_added_delay(self, seconds: Array) -> Plant:
        return self.as_formula().with_added_delay(seconds)

    def with_unmodelled(self, weight: Unmodelled, values: Values, resting: Array) -> Plant:
        return self.as_formula().with_unmodelled(weight, values, resting)


class FormulaPlant(Plant):
    """A linear plant whose matrices and dead times follow from its parameters.

    Attributes:
        sources: the input that feeds each column of B. A dead time for each entry gives an input several.
        varied: the parameters that a spread varies.
        dead_time: of each column of B, in seconds.
        taps: the past inputs to keep. A dead time that needs more makes the plant invalid.
        smooth_changes: whether a change rescales the states of a transfer function, so that its output does not jump.
    """

    recipe: Recipe = eqx.field(static=True)
    parameters: dict[str, Array]
    x0: Float[Array, " n"]
    discrete: bool = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)
    sources: tuple[int, ...] = eqx.field(static=True)
    varied: tuple[str, ...] = eqx.field(static=True)
    dead_time: Formula | None = eqx.field(static=True, default=None)
    taps: int = eqx.field(static=True, default=0)
    unmodelled: Unmodelled | None = None
    smooth_changes: bool = eqx.field(static=True, default=False)

    is_linear = takes_dead_time = True

    def as_formula(self) -> Self:
        return self

    @property
    def spread(self) -> tuple[str, ...]:
        return self.varied

    @property
    def by_matrices(self) -> bool:
        return self.recipe is stored

    def changeable(self) -> dict[str, Array]:
        return dict(zip("ABCD", self.recipe(self.parameters, np), strict=True)) | self.parameters

    def first_output(self, u: Array) -> np.ndarray:
        return self.linear_form()[2] @ self.x0

    def is_finite(self, u: Array) -> bool:
        return all(np.isfinite(part).all() for part in self.recipe(jax.tree.map(np.asarray, self.parameters), np))

    def with_feedthrough(self, zeros: Array) -> Self:
        if not self.by_matrices:
            return self
        return dataclasses.replace(self, feedthrough=True).with_values({"D": zeros} | self.values())

    def with_smooth_changes(self) -> Self:
        return dataclasses.replace(self, smooth_changes=isinstance(self.recipe, Factored | Ratios))

    def with_added_delay(self, seconds: Array) -> Self:
        return self.with_values({ADDED_DELAY: seconds})

    def with_unmodelled(self, weight: Unmodelled, values: Values, resting: Array) -> Self:
        return dataclasses.replace(self, unmodelled=weight).with_values(values)

    @property
    def delay_states(self) -> int:
        return self.taps * (max(self.sources) + 1)

    @property
    def states(self) -> int:
        unmodelled = 0 if self.unmodelled is None else 2 * len(self.sources)
        return len(self.x0) + self.delay_states + unmodelled

    def delays(self, values: Values, xp: ModuleType) -> Float[Array, " paths"]:
        own = np.zeros(len(self.sources)) if self.dead_time is None else self.dead_time(values, xp)
        return own + pick(values[ADDED_DELAY], self.sources) if ADDED_DELAY in values else own

    def with_room_for(self, draws: Iterable[Values], dt: float, growth: float = 1) -> Self:
        if self.dead_time is None and ADDED_DELAY not in self.parameters:
            return self
        with np.errstate(all="ignore"):
            delays = [self.delays(self.parameters | dict(values), np) for values in draws]
        seconds = growth * np.nan_to_num(delays, posinf=0).max(initial=0)
        limits.require_at_most("the dead time in samples", seconds / dt, limits.DELAY_SAMPLES, "Raise dt.")
        taps = _TAP_STEP * math.ceil((_SPARE * seconds / dt + 1.01) / _TAP_STEP)
        return dataclasses.replace(self, taps=max(self.taps, taps))

    def resolved(self, dt: Array, factors: Values | None = None) -> Dynamics:
        """At its present values times `factors`, which may also name a matrix. An invalid plant holds NaN."""
        factors = dict(factors or {})
        dtype = self.x0.dtype
        is_rescaled = self.smooth_changes and bool(factors)
        if is_rescaled:
            factors = {name: jnp.where(factor == 0, _ALMOST_ZERO, factor) for name, factor in factors.items()}
        values = in_float64({name: value * factors.pop(name, 1) for name, value in self.parameters.items()})
        factors = in_float64(factors)
        matrices = dict(zip("ABCD", self.recipe(values, jnp), strict=True))
        A, B, C, D = (matrix * factors.get(name, 1) for name, matrix in matrices.items())
        if is_rescaled:
            recipe = cast(Factored | Ratios, self.recipe)
            before = recipe.state_scales(in_float64(self.parameters), jnp)
            ratio = jnp.where(before == 0, 1, recipe.state_scales(values, jnp) / jnp.where(before == 0, 1, before))
            A, B, C = A * ratio[:, None] / ratio, B * ratio[:, None], C / ratio
        if self.unmodelled is not None:
            A, B, C, D = in_series(in_float64(self.unmodelled).matrices(values, self.sources), (A, B, C, D), jnp)
        A, B, C, D = (jnp.asarray(matrix, dtype) for matrix in (A, B, C, D))
        x0 = jnp.concatenate([self.x0, jnp.zeros(len(A) - len(self.x0), dtype)])
        core = LinearPlant(A, B, C, D if self.feedthrough else None, x0, self.discrete)
        if not self.taps:
            return core
        samples = jnp.asarray(self.delays(values, jnp) / in_float64(dt), dtype)
        possible = jnp.all((samples >= 0) & (samples < self.taps))
        core = dataclasses.replace(core, B=jnp.where(possible, B, jnp.nan))
        return DelayedPlant.of(core, samples, self.sources, self.taps)

    def linear_form(self) -> Matrices:
        """With one column of B for each input."""
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            values = {name: np.asarray(value, float) for name, value in self.parameters.items()}
            A, B, C, D = (np.asarray(matrix, float) for matrix in self.recipe(values, np))
        feed = np.eye(max(self.sources) + 1)[list(self.sources)]
        return A, B @ feed, C, D @ feed
