"""The loop under fixed actors is linear. Its matrices come from differentiating the one step function."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxirl._base.types import Array
from jaxirl._loop.closed_loop import ClosedLoop
from jaxirl._loop.protocol import Policy
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._loop.states import signals
from jaxirl._systems.imperfections import Imperfections
from jaxirl._systems.ode import OdePlant

_NOT_SIGNALS = ("weights", "memory", "model_experience")


def is_linear(simulation: Simulation) -> bool:
    return simulation.controller.is_linear and not isinstance(simulation.plant, OdePlant)


def _linear_loop(simulation: Simulation, outcome: Outcome) -> tuple[ClosedLoop, Any]:
    """The loop as it ends, in float64, with its delays but without limits, quantisation or noise."""

    def widened(leaf: Array) -> Array:
        return jnp.asarray(leaf, jnp.float64) if eqx.is_inexact_array(leaf) else leaf

    simulation, final, measures = jax.tree.map(widened, (simulation, outcome.state, outcome.measures))
    end = (simulation.steps - 1) * simulation.controller.wiring.dt, measures["final_state"], measures["final_input"]
    plant = ClosedLoop.prepare(simulation, jnp.zeros((), int)).final_plant
    if isinstance(plant, OdePlant):
        simulation = dataclasses.replace(simulation, plant=plant.tangent(*end), change=None)
    wanted, faults = simulation.reference.sample(end[0][None])[0], simulation.imperfections
    policy, final = simulation.controller.linear(final, plant.measure(*end), wanted)
    paths = [dataclasses.replace(path, noise=None, resolution=None) for path in (faults.sensor, faults.actuator)]
    no_load = Imperfections(paths[0], paths[1], None, policy.wiring.resting_input(), jnp.zeros(()), faults.input_gain)
    linear = dataclasses.replace(simulation, controller=policy, imperfections=no_load)
    return ClosedLoop.prepare(linear, jnp.zeros((), int)), final


@jax.default_matmul_precision("highest")
def loop_matrices(simulation: Simulation, outcome: Outcome) -> tuple[Array, Array, Array]:
    """(A, B, C) of the whole loop under its final weights, from a load at the plant's input to the input."""
    loop, final = _linear_loop(simulation, outcome)
    vector, to_world, to_vector = signals(dataclasses.replace(loop.start(), controller=final), _NOT_SIGNALS)
    n = len(vector)
    last, reference = jnp.asarray(simulation.steps - 1, jnp.int32), jnp.zeros_like(loop.simulation.reference.amplitude)

    def step(both: Array) -> tuple[Array, Array]:
        loaded = eqx.tree_at(lambda x: x.simulation.imperfections.load, loop, both[n:])
        world, seen = loaded.step(to_world(both[:n]), last, reference)
        return to_vector(world), loaded.simulation.imperfections.amplified(seen["u"], 0)

    moved, C = jax.jacfwd(step)(
        jnp.concatenate([jnp.zeros_like(vector), loop.simulation.controller.wiring.resting_input()])
    )
    return moved[:, :n], moved[:, n:], C[:, :n]


def loop_size(simulation: Simulation) -> int:
    """About how many states `loop_matrices` gives, without tracing it."""
    model, faults = simulation.controller.wiring.model, simulation.imperfections
    lines = faults.sensor.taps * model.outputs + faults.actuator.taps * model.inputs
    return simulation.plant.states + simulation.controller.order + lines


@jax.jit
def controller_matrices(policy: Policy, final: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """((A, B), (C, D)) from [y; reference] to u, in deviations from the operating point."""
    p, q = policy.wiring.model.outputs, len(policy.wiring.tracked)
    resting = [
        -deviation(jnp.zeros(n))
        for deviation, n in ((policy.wiring.output_deviation, p), (policy.wiring.reference_deviation, q))
    ]
    policy, final = policy.linear(final, *resting)
    policy, (vector, to_state, to_vector) = policy.sampled(), signals(final, _NOT_SIGNALS)
    zero = jnp.zeros_like(vector)

    def step(vector: Array, inputs: Array) -> tuple[Array, Array]:
        state, action = policy.step(to_state(vector), inputs[:p], inputs[p:], jnp.ones((), jnp.int32))
        return to_vector(state), action.u

    return jax.jacfwd(step, (0, 1))(zero, jnp.zeros(p + q, zero.dtype))
