"""One run as a pure function."""

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._loop.differentiable import differentiable_roll_out
from jaxirl._loop.roll_out import Recording
from jaxirl._loop.simulation import Simulation
from jaxirl._verdict.judgement import judge
from jaxirl._verdict.outcome import Outcome


@jax.jit
def _simulate(simulation: Simulation, index: Array, recording: Recording) -> Outcome:
    return judge(simulation, differentiable_roll_out(simulation, run=index, recording=recording)).outcome()


def simulate(simulation: Simulation, run: ArrayLike = 0, signals: bool = False) -> Outcome:
    """Run a simulation as a pure function, for `jax.grad`, `jax.jacfwd`, `jax.vmap` and `jax.jit`.

    Transformations need 64-bit mode: put them in `with jax.enable_x64():`, or set `jax_enable_x64`.

    Args:
        simulation: from `Scenario.build`, changed with `Simulation.replace`.
        run: the index that, with the seed, decides the run's noise and probing.
        signals: whether to keep every signal at every sample in `Outcome.signals`.

    Example:
        >>> simulation = jaxirl.Scenario(plant=([2], [5, 1]), controller={"kp": 2.0, "ki": 1.0}).build()
        >>> def error(kp):
        ...     return jaxirl.simulate(simulation.replace({"controller.kp": kp})).overall_rmse
        >>> with jax.enable_x64():
        ...     print(jax.grad(error)(2.0) < 0)
        True
    """
    if not isinstance(simulation, Simulation):
        raise InputError(f"simulate takes a Simulation, from Scenario.build(), but got a {type(simulation).__name__}.")
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((simulation, run)))
    if traced and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX would round this simulation to 32 bits. Put the call of grad, "
            "vmap or jit in `with jax.enable_x64():`, "
            "or start with jax.config.update('jax_enable_x64', True)."
        )
    with jax.enable_x64(True):
        return _simulate(simulation, jnp.asarray(run), Recording(None if signals else ()))
