"""Unconstrained coordinates for tuning: zero is the start, one is a large move, and every point is valid."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._loop import naming
from jaxirl._loop.simulation import Simulation
from jaxirl._scenario.laws.kind import Kind

_POSITIVE = (0.0, math.inf)
_KEEP_THEIR_SIGN = ("kp", "ki", "kd", "derivative_filter", "gain", "time_constant", "frequency", "damping")


def free_names(kind: Kind, simulation: Simulation, wanted: Sequence[str] | None) -> list[str]:
    names = list(kind.tunable(simulation))
    if not names:
        raise InputError("controller: it has no real numbers to tune. Make them fields of the controller.")
    if wanted is None:
        return [name for name in names if kind.usually_tuned(simulation, name)]
    spelt = [name + ".amplitude" if name.endswith("probing") else name for name in wanted]
    return list(dict.fromkeys(full for name in spelt for full in naming.matching(name, names)))


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Attributes:
    bounds: for each free name, the open interval that it stays in.
    """

    bounds: tuple[tuple[str, tuple[float, float]], ...]

    @classmethod
    def of(cls, simulation: Simulation, names: Sequence[str]) -> "Coordinates":
        def interval(name: str) -> tuple[float, float]:
            loop, rest = name.split(".", 1)
            if loop == "controller":
                return _POSITIVE if rest.removeprefix("zero_") in _KEEP_THEIR_SIGN else (-math.inf, math.inf)
            known = {
                "Q": _POSITIVE,
                "probing.amplitude": _POSITIVE,
                "forgetting": (0.0, 1.0),
                "min_excitation": (0.0, 1.0),
            }
            return (known | getattr(simulation.controller, loop).law.bounds).get(rest, (-math.inf, math.inf))

        return cls(tuple((name, interval(name)) for name in names))

    def origin(self, simulation: Simulation) -> dict[str, np.ndarray]:
        start = simulation.parameters()
        return {name: np.zeros_like(start[name]) for name, _ in self.bounds}

    def values(self, simulation: Simulation, whitening: dict[str, Array], point: dict[str, Array]) -> dict[str, Array]:
        start, values = simulation.parameters(), {}

        def actor_move(loop: str, move: Array) -> Array:
            return whitening[f"{loop}.action"][:, None] * move @ whitening[f"{loop}.features"]

        for name, (low, high) in self.bounds:
            loop, kind = name.split(".", 1)
            if loop == "controller":
                size = jnp.sqrt(jnp.mean(start[name] ** 2))
                added = start[name] + jnp.where(size > 0, size, 0.1) * point[name]
                values[name] = added if low else _within(start[name], point[name], low, high)
            elif kind == "actor":
                values[name] = start[name] + actor_move(loop, point[name])
            elif kind == "critic":
                f = start[f"{loop}.actor"].shape[1]
                # The greedy policy moves with the actor, or the law would pull the actor back.
                shift = actor_move(loop, point[name][f:, :f] / 4 + point.get(f"{loop}.actor", 0))
                value, curvature, greedy = (whitening[f"{loop}.{part}"] for part in ("value", "curvature", "greedy"))
                values[name] = _critic(value, curvature, greedy, point[name], shift)
            elif kind in ("Q", "R") and start[name].ndim == 2:
                values[name] = _congruent(start[name], point[name])
            else:
                values[name] = _within(start[name], point[name], low, high)
        return values


def _within(start: Array, move: Array, low: float, high: float) -> Array:
    if math.isinf(low) and math.isinf(high):
        return start + jnp.where(start == 0, 1, jnp.abs(start)) * move
    move = jnp.clip(move, -15, 15)  # Past this, rounding would reach the bound.
    if math.isinf(high):
        return low + (start - low) * jnp.exp(move)
    if math.isinf(low):
        return high + (start - high) * jnp.exp(move)
    share = (start - low) / (high - low)
    share = jnp.where(share <= 0, 0.01, jnp.where(share >= 1, 0.99, share))
    return low + (high - low) * jax.nn.sigmoid(jax.scipy.special.logit(share) + move)


def _congruent(start: Array, move: Array) -> Array:
    """M·start·Mᵀ for a triangular M with a positive diagonal, which keeps definiteness."""
    size = jnp.sqrt(jnp.diag(start))
    relative = size[:, None] / jnp.where(size > 0, size, 1)
    factor = jnp.diag(jnp.exp(jnp.diag(move) / 2)) + jnp.tril(move, -1) * relative / (2 * len(move))
    return factor @ start @ factor.T


def _critic(value: Array, curvature: Array, greedy: Array, move: Array, shift: Array) -> Array:
    """FᵀPF + (μ − KF)ᵀM(μ − KF), which is positive definite while P and M are."""
    f = len(value)
    P, M, K = _congruent(value, move[:f, :f]), _congruent(curvature, move[f:, f:]), greedy + shift
    return jnp.block([[P + K.T @ M @ K, -K.T @ M], [-M @ K, M]])


def whitening(simulation: Simulation, data: dict[str, np.ndarray]) -> dict[str, Any]:
    """What makes a unit move of any actor weight change the action about as much, from one run's data."""
    found: dict[str, Any] = {}
    for loop, learner in simulation.controller.learners.items():
        f, Z = learner.layout.size, data[loop].astype(float)
        sizes = np.sqrt(np.mean(Z**2, axis=0))
        sizes = np.where(
            sizes > 1e-12 * (1 if learner.scale is None else learner.scale),
            sizes,
            1 if learner.scale is None else learner.scale,
        )
        F = Z[:, :f] / sizes[:f]
        variances, directions = np.linalg.eigh(F.T @ F / len(F))
        floor = 1e-3 if variances[-1] > 0.5 else 1.0
        found[f"{loop}.features"] = (directions / np.sqrt(np.maximum(variances, floor))).T / sizes[:f]
        found[f"{loop}.action"] = sizes[f:] / math.sqrt(f)

        S = learner.critic.astype(float)
        greedy = -np.linalg.solve(S[f:, f:], S[f:, :f])
        scale = np.sqrt(np.where(np.diag(S)[:f] > 0, np.diag(S)[:f], 1))
        levels, axes = np.linalg.eigh((S[:f, :f] + S[:f, f:] @ greedy) / np.outer(scale, scale))
        value = axes * np.maximum(levels, 1e-10) @ axes.T * np.outer(scale, scale)
        found |= {f"{loop}.value": value, f"{loop}.curvature": S[f:, f:], f"{loop}.greedy": greedy}
    return {name: value.astype(simulation.threshold.dtype) for name, value in found.items()}
