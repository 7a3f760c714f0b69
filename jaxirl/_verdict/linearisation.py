"""The loop under fixed actors is linear. Its matrices come from differentiating the one step function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxirl._base.types import Array
from jaxirl._learning.law import Frozen
from jaxirl._loop.baselines import Mrac
from jaxirl._loop.closed_loop import ClosedLoop
from jaxirl._loop.controller import Controller
from jaxirl._loop.protocol import Policy
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._systems.imperfections import Imperfections, Limits
from jaxirl._systems.ode import OdePlant

_NOT_SIGNALS = ("weights", "memory", "model_experience")


def frozen(policy: Policy, probing: bool = True) -> Policy:
    """The same controller with its learning off."""
    if isinstance(policy, Mrac):
        return dataclasses.replace(policy, rate=policy.rate * 0)
    if not isinstance(policy, Controller):
        return policy
    loops: dict[str, Any] = {
        name: dataclasses.replace(learner, law=Frozen(), probing=learner.probing if probing else None)
        for name, learner in policy.learners.items()
    }
    return dataclasses.replace(policy, **loops, stopping=None)


def _linear(policy: Policy) -> Policy:
    wiring = dataclasses.replace(policy.wiring, limits=Limits(), operating_input=None, operating_output=None)
    return dataclasses.replace(frozen(policy, probing=False), wiring=wiring)


def _signals(state: Any) -> tuple[Array, Callable[[Array], Any], Callable[[Any], Array]]:
    """A state's signals as a zero vector, and the maps from such a vector to a state and back."""

    def is_signal(path: Any, leaf: Array) -> bool:
        return eqx.is_inexact_array(leaf) and not any(name in jax.tree_util.keystr(path) for name in _NOT_SIGNALS)

    mask = jax.tree.map_with_path(is_signal, state)
    signals, rest = eqx.partition(state, mask)
    flat, unflatten = ravel_pytree(signals)
    return (
        jnp.zeros_like(flat),
        lambda v: eqx.combine(unflatten(v), rest),
        lambda s: ravel_pytree(eqx.filter(s, mask))[0],
    )


def _linear_loop(simulation: Simulation, outcome: Outcome) -> tuple[ClosedLoop, Any]:
    """The loop as it ends, in float64, with its delays but without limits, quantisation or noise."""

    def widened(leaf: Array) -> Array:
        return jnp.asarray(leaf, jnp.float64) if eqx.is_inexact_array(leaf) else leaf

    simulation, final, measures = jax.tree.map(widened, (simulation, outcome.state, outcome.measures))
    if isinstance(simulation.plant, OdePlant):
        plant: Any = ClosedLoop.prepare(simulation, jnp.zeros((), int)).final_plant
        tangent = plant.tangent(simulation.times[-1], measures["final_state"], measures["final_input"])
        simulation = dataclasses.replace(simulation, plant=tangent, change=None)
    faults, policy = simulation.imperfections, _linear(simulation.controller)
    paths = [dataclasses.replace(path, noise=None, resolution=None) for path in (faults.sensor, faults.actuator)]
    no_load = Imperfections(*paths, load=policy.wiring.resting_input(), load_time=jnp.zeros(()))  # type: ignore[misc]
    linear = dataclasses.replace(simulation, controller=policy, imperfections=no_load)
    return ClosedLoop.prepare(linear, jnp.zeros((), int)), final


def loop_matrices(simulation: Simulation, outcome: Outcome) -> tuple[Array, Array, Array]:
    """(A, B, C) of the whole loop under its final weights, from a load at the plant's input to the input."""
    loop, final = _linear_loop(simulation, outcome)
    zero, to_world, to_vector = _signals(dataclasses.replace(loop.start(), controller=final))
    last, reference = jnp.asarray(simulation.steps - 1, jnp.int32), jnp.zeros_like(loop.simulation.reference.amplitude)

    def step(vector: Array, load: Array) -> tuple[Array, Array]:
        loaded = eqx.tree_at(lambda x: x.simulation.imperfections.load, loop, load)
        world, signals = loaded.step(to_world(vector), last, reference)
        return to_vector(world), signals["u"]

    no_load = loop.simulation.imperfections.load
    (A, C), B = jax.jacfwd(step)(zero, no_load), jax.jacfwd(step, 1)(zero, no_load)[0]
    return A, B, C


def loop_size(simulation: Simulation) -> int:
    """About how many states `loop_matrices` gives, without tracing it."""
    model, faults = simulation.controller.wiring.model, simulation.imperfections
    windows = sum(learner.layout.size for learner in getattr(simulation.controller, "learners", {}).values())
    lines = faults.sensor.taps * model.outputs + faults.actuator.taps * model.inputs
    return len(simulation.plant.x0) + len(model.A) + windows + lines


@jax.jit
def controller_matrices(policy: Policy, final: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """((A, B), (C, D)) from [y; reference] to u, in deviations from the operating point."""
    policy, (zero, to_state, to_vector) = _linear(policy).sampled(), _signals(final)
    p, q = policy.wiring.model.outputs, len(policy.wiring.tracked)

    def step(vector: Array, inputs: Array) -> tuple[Array, Array]:
        state, action = policy.step(to_state(vector), inputs[:p], inputs[p:], jnp.ones((), jnp.int32))
        return to_vector(state), action.u

    return jax.jacfwd(step, (0, 1))(zero, jnp.zeros(p + q, zero.dtype))
