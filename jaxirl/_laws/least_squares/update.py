"""Algorithm 1 with its Bellman equation solved, through a least-squares fit of the loop's own transitions.

The law needs no prior model, but it does fit one: a linear predictor of the next features. The critic that
satisfies the Bellman equation on that predictor is found by value iteration.
"""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxirl._base.linalg import solve, triangular_factor
from jaxirl._base.numerics import choose, safe_sqrt
from jaxirl._base.types import Array
from jaxirl._design.features import Features
from jaxirl._design.riccati import solve_bellman
from jaxirl._laws.three_loops.update import Law, Transition, Weights

# In scaled units. It keeps the factor invertible, and its gradient finite, when every signal is zero.
_SILENCE = 1e-14
_MOST_RIDGE = 1e-2
# Solving costs far more than folding, so after the first two periods it is done only in every so many.
_SOLVE_EVERY = 8


class Fit(eqx.Module):
    """What the law remembers, and what it can tell of its own progress.

    Attributes:
        rows: the transitions since the last solve.
        factor: R of the QR factorisation of all earlier ones.
        excitation: the smallest share of an action that the features do not explain.
        misfit: the largest share of a response that the predictor does not explain.
    """

    rows: Float[Array, "period d"]
    factor: Float[Array, "d d"]
    excitation: Float[Array, ""]
    misfit: Float[Array, ""]
    updates: Int[Array, ""]
    refusals: Int[Array, ""]


class LeastSquares(Law):
    """Until `last_sample`, fold each `period` of transitions into a fit, solve for the critic, and act greedily.

    `faint` says that small signals are lost in the noise, so that the fit must make the most of large ones.
    """

    forgetting: Float[Array, ""]
    ridge: Float[Array, ""]
    min_excitation: Float[Array, ""]
    last_sample: Int[Array, ""]
    period: int = eqx.field(static=True)
    doublings: int = eqx.field(static=True)
    caution: Float[Array, ""] | None = None
    faint: bool = eqx.field(static=True, default=False)

    bounds: ClassVar = {"ridge": (0.0, math.inf)}
    ignores_first_sample: ClassVar = True

    def _starved(self, memory: Fit) -> Array:
        return memory.updates == 0

    def init(self, weights: Weights, layout: Features) -> Fit:
        d = unknowns(layout) + layout.channels
        dtype = weights.actor.dtype
        zero = jnp.zeros((), dtype)
        none = jnp.zeros((), jnp.int32)
        return Fit(jnp.zeros((self.period, d), dtype), jnp.zeros((d, d), dtype), zero, zero, none, none)

    def update(self, weights: Weights, memory: Fit, transition: Transition) -> tuple[Weights, Fit]:
        layout = transition.layout
        k = transition.sample
        response = layout.response(transition.next_features)
        row = jnp.concatenate([transition.features[layout.levels :], transition.action, response])
        # Rows are capped in size, or those of an unstable start would drown all later ones.
        row = row * jnp.where(k >= layout.filling, 1 if self.faint else lax.rsqrt(1 + row @ row), 0)
        rows = lax.dynamic_update_index_in_dim(memory.rows, row, k % self.period, 0)

        def fold() -> tuple[Weights, Fit]:
            ridge = jnp.diag(self.ridge * _ridge_sizes(rows, layout) + _SILENCE)
            older = memory.factor * self.forgetting ** (self.period / 2)
            fit = dataclasses.replace(kept, factor=triangular_factor(jnp.concatenate([older, rows, ridge])))
            block = k // self.period
            solves = (
                (block < 2)
                | (block % _SOLVE_EVERY == _SOLVE_EVERY - 1)
                | (k + self.period > self.last_sample.astype(k.dtype))
                | (self.forgetting < 1)
            )
            solves |= self.caution is not None  # Under noise, more data keep changing the fit.
            return lax.cond(solves, lambda: self._solve(weights, fit, transition), lambda: (weights, fit))

        due = (k % self.period == self.period - 1) & (k <= self.last_sample.astype(k.dtype))
        kept = dataclasses.replace(memory, rows=rows[:0])
        learnt, fit = lax.cond(due, fold, lambda: (weights, kept))
        return learnt, dataclasses.replace(fit, rows=rows)

    def _solve(self, weights: Weights, fit: Fit, transition: Transition) -> tuple[Weights, Fit]:
        layout = transition.layout
        d = unknowns(transition.layout)
        factor = fit.factor
        sizes = jnp.linalg.norm(factor, axis=0) + 1e6 * _SILENCE
        misfit = jnp.max(jnp.linalg.norm(factor[d:, d:], axis=0) / sizes[d:])
        # Detail finer than the misfit is nonlinearity or noise, and fitting it makes for enormous gains.
        ridge = jnp.diag(jnp.minimum(misfit, 0 if self.faint else _MOST_RIDGE) * _ridge_sizes(factor, layout))
        cautious = triangular_factor(jnp.concatenate([factor, ridge[:d]]))
        predictor = solve(cautious[:d, :d], cautious[:d, d:]).T

        shift, inject = (jnp.asarray(matrix, factor.dtype) for matrix in layout.matrices())
        dynamics = shift + inject @ jnp.pad(predictor, ((0, 0), (layout.levels, 0)))
        solved = Weights.from_critic(*solve_bellman(dynamics, transition.cost_matrix, self.doublings))

        if self.caution is not None:
            # What the fit is unsure of is a cost too, so the policy keeps near what the data have shown.
            inverse = jnp.pad(solve(cautious[:d, :d], jnp.eye(d, dtype=factor.dtype)), ((layout.levels, 0), (0, 0)))
            errors = inject @ factor[d:, d:].T
            S = solved.critic
            f = layout.size
            harm = jnp.sum(errors * ((S[:f, :f] + S[:f, f:] @ solved.actor) @ errors)) / jnp.maximum(
                transition.sample - d, 1
            ).astype(S.dtype)
            solved = _with_cross_cost(
                dynamics, transition.cost_matrix + self.caution * harm * inverse @ inverse.T, self.doublings
            )

        excitation = jnp.min((jnp.abs(jnp.diag(factor)) / sizes)[d - layout.actions : d])
        enough = transition.sample - layout.filling >= d
        accept = enough & (excitation >= self.min_excitation) & jnp.isfinite(solved.actor).all()
        fit = Fit(
            fit.rows,
            factor,
            excitation,
            misfit,
            fit.updates + jnp.where(accept, 1, 0),
            fit.refusals + jnp.where(accept, 0, 1),
        )
        return choose(accept, solved, weights), fit


def _ridge_sizes(rows: Array, layout: Features) -> Array:
    """A size for each column, so that the fit is independent of units.

    A window longer than the plant needs has many exact fits. One size for all ages of a signal, rising a little
    with age, picks a fit whose spare modes are stable; each column's own size does not while signals grow.
    """
    energy = jnp.sum(rows**2, axis=0)
    end = layout.history_end - layout.levels

    def by_age(energy: Array, width: int) -> Array:
        ages = energy.reshape(-1, width)
        rise = jnp.linspace(2, 1, len(ages), dtype=rows.dtype)[:, None]
        return (rise * safe_sqrt(jnp.mean(ages, axis=0))).reshape(-1)

    history = energy[:end]
    actions = energy[end : unknowns(layout)]
    response = energy[unknowns(layout) :]
    return jnp.concatenate([by_age(history, layout.channels), by_age(actions, layout.actions), safe_sqrt(response)])


def unknowns(layout: Features) -> int:
    """How many coefficients the predictor has for each channel."""
    return layout.size - layout.levels + layout.actions


def _with_cross_cost(dynamics: Float[Array, "f z"], cost_matrix: Float[Array, "z z"], doublings: int) -> Weights:
    """`solve_bellman` for a cost that couples features and actions, through an action that uncouples them."""
    f = len(dynamics)
    eye = jnp.eye(len(cost_matrix), dtype=dynamics.dtype)
    shift = solve(cost_matrix[f:, f:], cost_matrix[f:, :f])
    shear = jnp.pad(shift, ((f, 0), (0, len(shift))))
    S, actor = solve_bellman(dynamics @ (eye - shear), (eye - shear).T @ cost_matrix @ (eye - shear), doublings)
    return Weights.from_critic((eye + shear).T @ S @ (eye + shear), actor - shift)
