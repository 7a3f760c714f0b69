"""Whether a controller's tangent describes it. That of a rounded signal is zero, however fine the rounding is."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from jaxirl._base.types import Array
from jaxirl._loop.closed_loop import ClosedLoop
from jaxirl._loop.trace import World

# The secant is taken over this share of each measurement's usual size, which is a few steps of an 8-bit converter.
SECANT_SHARE = 0.01
# Enough for a measurement to reach the input through a state or two.
_SAMPLES = 3
# The secant may pass the tangent by this share of itself, and by this gain between signals of their usual sizes.
_MORE_GAIN = 0.2
_NEGLIGIBLE_GAIN = 0.02


def lacks_gain(loop: ClosedLoop, sample: Array, world: World, reference: Array, sizes: Array) -> Bool[Array, ""]:
    """Whether a small step of some measurement moves an input clearly further than the derivative says.

    A step that moves it less has only met a clip. `sizes` are those of the inputs, and then of the outputs.
    """
    controller = loop.simulation.controller
    inputs = controller.wiring.model.inputs
    measured = loop.sense(world, sample).measured

    def answer(shares: Array) -> Array:
        state = world.controller
        answers = []
        for _ in range(_SAMPLES):
            state, action = controller.step(state, measured + shares * sizes[inputs:], reference, sample)
            answers.append(action.u / sizes[:inputs])
        return jnp.stack(answers)

    steps = SECANT_SHARE * jnp.eye(len(measured))
    answers = jax.vmap(answer, out_axes=-1)
    secant = (answers(steps) - answers(-steps)) / (2 * SECANT_SHARE)
    tangent = jax.jacfwd(answer)(jnp.zeros_like(measured))
    beyond = jnp.maximum(secant - jnp.maximum(tangent, 0), jnp.minimum(tangent, 0) - secant)
    return jnp.any(beyond > _MORE_GAIN * jnp.max(jnp.abs(secant), axis=0) + _NEGLIGIBLE_GAIN)
