"""The claim of the paper's Theorem 2, apart from any closed loop."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._laws.projection.update import Regressor, project_actor, project_critic
from jaxirl._laws.three_loops.update import product_difference

_FEATURES = 3
_STEPS = 200


@jax.jit
def _error_ratios(sigma: Array, alpha: Array, energy: Array, signals: Array, theta: Array, actor: Array) -> Array:
    """How the distance to the true `theta` and `actor` changes from a start at zero."""

    def step(weights: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        scaled = pair * (energy / jnp.sum(product_difference(pair[0], pair[1]) ** 2)) ** 0.25
        z = Regressor(*scaled)
        F = pair[1, :-1] * jnp.sqrt(energy / jnp.sum(pair[1, :-1] ** 2))
        critic = project_critic(weights[0], z, jnp.sum(theta * product_difference(*scaled)), sigma, alpha)
        return (critic, project_actor(weights[1], F, actor @ F, sigma, alpha)), None

    final, _ = jax.lax.scan(step, (0 * theta, 0 * actor), signals)
    return jnp.stack(
        [jnp.linalg.norm(w - true) / jnp.linalg.norm(true) for w, true in zip(final, (theta, actor), strict=True)]
    )


def weight_errors(sigma: ArrayLike, alpha: ArrayLike, energy: float, trials: int, seed: int) -> xr.Dataset:
    sigmas = np.atleast_1d(np.asarray(sigma, float))
    alphas = np.atleast_1d(np.asarray(alpha, float))
    if not (np.all(alphas > 0) and np.all(sigmas >= 0) and energy > 0 and trials > 0):
        raise InputError("alpha, energy and trials must be greater than 0, and sigma must be 0 or more.")
    draw = np.random.default_rng(seed).normal
    z = _FEATURES + 1
    problems = (
        draw(size=(trials, _STEPS, 2, z)),
        np.triu(draw(size=(trials, z, z))),
        draw(size=(trials, 1, _FEATURES)),
    )
    over_trials = jax.vmap(_error_ratios, (None, None, None, 0, 0, 0))
    over_grid = jax.vmap(jax.vmap(lambda s, a: over_trials(s, a, energy, *problems), (None, 0)), (0, None))
    with jax.enable_x64(True):
        ratios = np.nan_to_num(np.asarray(jax.jit(over_grid)(sigmas, alphas)), nan=np.inf, posinf=np.inf)
    dimensions = ("sigma", "alpha", "trial", "weights")
    return xr.Dataset(
        {"error_ratio": (dimensions, ratios), "predicted_edge": ("alpha", 2 * (1 + alphas / energy))},
        {"sigma": sigmas, "alpha": alphas, "weights": ["critic", "actor"]},
        {"energy": energy, "steps": _STEPS, "seed": seed},
    )
