"""The loop under fixed actors is linear. Its matrices come from differentiating the one step function."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxirl._base.numerics import in_float64, pick
from jaxirl._base.types import Array
from jaxirl._loop.closed_loop import ClosedLoop
from jaxirl._loop.protocol import Policy
from jaxirl._loop.requirements import OF_FREQUENCY
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.states import signals
from jaxirl._loop.trace import Trace, World
from jaxirl._plants.imperfections import Imperfections
from jaxirl._plants.protocol import Dynamics
from jaxirl._verdict.rest import come_to_rest

_NOT_SIGNALS = ("weights", "memory", "model_experience")
# A controller that stands for a continuous one is also judged at a sample time this many times as short.
REFINEMENT = 32


class Linearisation(eqx.Module):
    """The loop cut open at the plant's input, in the form of `OpenLoops`. The plant's states come first.

    Attributes:
        from_reference: what the reference adds to the next state.
        to_output: the tracked outputs.
        of_plant: which states are the plant's.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n paths"]
    C: Float[Array, "m n"]
    feed: Float[Array, "paths m"]
    delays: Float[Array, " paths"]
    from_reference: Float[Array, "n q"]
    to_output: Float[Array, "q n"]
    of_plant: Bool[Array, " n"]


class FinalLoop(eqx.Module):
    """All that the stability of a run is decided from.

    Attributes:
        refined: the same loop sampled far faster, if its controller stands for a continuous one.
        still, limited, runs_away: as in `Rest`. A loop that is linear throughout needs no such trial.
        required: the limits on its margins and its sensitivity.
    """

    sampled: Linearisation
    refined: Linearisation | None
    still: Bool[Array, ""] | None
    limited: Bool[Array, ""] | None
    runs_away: Bool[Array, ""] | None
    linear_plant: bool = eqx.field(static=True)
    linear_controller: bool = eqx.field(static=True)
    dt: Float[Array, ""]
    required: dict[str, Array]

    @property
    def truest(self) -> tuple[Linearisation, Array]:
        """The loop to take margins of, and its sample time."""
        return (self.sampled, self.dt) if self.refined is None else (self.refined, self.dt / REFINEMENT)


class _Opened(Imperfections):
    """Gives the plant the load alone."""

    def loaded(self, time: Array, u: Array) -> Array:
        return self.load


def is_linear(simulation: Simulation) -> bool:
    return simulation.controller.is_linear and simulation.plant.is_linear


@jax.default_matmul_precision("highest")
def final_loop(simulation: Simulation, trace: Trace) -> FinalLoop:
    """The loop as it ends, in float64, with its delays but without limits, quantisation or noise."""
    world = trace.final
    trial: tuple[Array, Array, Array] = (None, None, None)
    if not is_linear(simulation) or simulation.controller.wiring.limits.active:
        rest = come_to_rest(simulation, trace)
        world = rest.world
        trial = (rest.still, rest.limited, rest.runs_away)

    simulation, world = in_float64((simulation, world))
    time = (simulation.steps - 1) * simulation.controller.wiring.dt
    plant = ClosedLoop.prepare(simulation, jnp.zeros((), int)).final_plant
    y = simulation.imperfections.quiet().seen(time, plant.measure(time, world.x, world.u), world.noises)
    policy, state = simulation.controller.linear(world.controller, y, simulation.reference.sample(time[None])[0])
    plant = plant.tangent(time, world.x, world.u)

    sampled = _linearised(simulation, plant, policy, state)
    faster = policy.refined(REFINEMENT)
    refined = None if faster is None else _linearised(simulation, plant, faster, state)
    linear = simulation.plant.is_linear, simulation.controller.is_linear
    return FinalLoop(sampled, refined, *trial, *linear, policy.wiring.dt, simulation.requirements.limits(OF_FREQUENCY))


def _linearised(simulation: Simulation, plant: Dynamics, policy: Policy, state: PyTree) -> Linearisation:
    """Delays commute in a linear loop, so the whole samples of all of them are counted at the plant's input."""
    imperfections = simulation.imperfections
    wiring = policy.wiring
    plant, sources, delays = plant.without_whole_samples(simulation.controller.wiring.dt / wiring.dt)
    sensor, sensor_samples = imperfections.sensor.quiet().without_whole_samples(wiring.dt)
    actuator, actuator_samples = imperfections.actuator.quiet().without_whole_samples(wiring.dt)
    plant = plant.sampled(wiring.dt)
    policy = policy.sampled()

    y, u, w = (jnp.zeros(size) for size in (wiring.model.outputs, wiring.model.inputs, len(sources)))
    vector, to_world, to_vector = signals(World(plant.x0, w, sensor.init(y), actuator.init(u), state), _NOT_SIGNALS)
    states = len(vector)
    key = jnp.zeros((), jnp.uint64)
    last = jnp.asarray(simulation.steps - 1, jnp.int32)

    def step(given: Array) -> tuple[Array, Array, Array]:
        x, load, reference = jnp.split(given, [states, states + len(w)])
        opened = _Opened(sensor, actuator, load=load, input_gain=imperfections.input_gain)
        cut = dataclasses.replace(simulation, controller=policy, imperfections=opened, change=None)
        world, seen = ClosedLoop(cut, plant, None, key, key, key, plant, True).step(to_world(x), last, reference)
        return to_vector(world), opened.amplified(seen["u"], 0), pick(seen["y"], wiring.tracked)

    moved, C, to_output = jax.jacfwd(step)(jnp.zeros(states + len(w) + len(wiring.tracked)))
    A, B, from_reference = jnp.split(moved, [states, states + len(w)], axis=1)
    return Linearisation(
        A,
        B,
        C[:, :states],
        jnp.asarray(np.eye(max(sources) + 1, len(u))[list(sources)]),
        delays + sensor_samples + actuator_samples,
        from_reference,
        to_output[:, :states],
        jnp.arange(states) < len(plant.x0),
    )


def loop_size(simulation: Simulation) -> int:
    """About how many states a `Linearisation` has, without tracing it. Delays add next to none."""
    model = simulation.controller.wiring.model
    plant = simulation.plant
    return plant.states - plant.delay_states + simulation.controller.order + model.outputs + 2 * model.inputs


@jax.jit
def controller_matrices(policy: Policy, final: PyTree) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """((A, B), (C, D)) from [y; reference] to u, in deviations from the operating point."""
    p = policy.wiring.model.outputs
    q = len(policy.wiring.tracked)
    resting_output = -policy.wiring.output_deviation(jnp.zeros(p))
    resting_reference = -policy.wiring.reference_deviation(jnp.zeros(q))
    policy, final = policy.linear(final, resting_output, resting_reference)
    policy = policy.sampled()
    vector, to_state, to_vector = signals(final, _NOT_SIGNALS)
    zero = jnp.zeros_like(vector)

    def step(vector: Array, inputs: Array) -> tuple[Array, Array]:
        state, action = policy.step(to_state(vector), inputs[:p], inputs[p:], jnp.ones((), jnp.int32))
        return to_vector(state), action.u

    return jax.jacfwd(step, (0, 1))(zero, jnp.zeros(p + q, zero.dtype))
