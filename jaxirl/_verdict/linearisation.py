"""The loop under fixed actors is linear. Its matrices come from differentiating the one step function."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxirl._base.numerics import choose, in_float64, pick
from jaxirl._base.types import Array
from jaxirl._design.open_loops import OpenLoops, Sensors
from jaxirl._loop.closed_loop import ClosedLoop
from jaxirl._loop.protocol import Policy
from jaxirl._loop.requirements import Requirements
from jaxirl._loop.simulation import Simulation, is_linear
from jaxirl._loop.states import WEIGHTS, signals, within
from jaxirl._loop.trace import Trace, World
from jaxirl._plants.dynamics import Dynamics
from jaxirl._plants.imperfections import Channel, Imperfections
from jaxirl._verdict.rest import come_to_rest
from jaxirl._verdict.smoothness import lacks_gain

_NOT_SIGNALS = ("weights", "memory", "model_experience")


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
    sensors: Sensors
    from_reference: Float[Array, "n q"]
    to_output: Float[Array, "q n"]
    of_plant: Bool[Array, " n"]

    def open_loops(self) -> OpenLoops:
        """Of a batch, in NumPy."""
        delays = np.nan_to_num(np.round(self.delays), posinf=0).clip(0).astype(int)
        return OpenLoops(self.A, self.B, self.C, self.feed[0], delays, self.sensors)


class FinalLoop(eqx.Module):
    """All that the stability of a run's loop round one plant is decided from.

    Attributes:
        refined: the same loop sampled far faster, if its controller stands for a continuous one.
        at_start: the same loop at the operating point, if it is not linear.
        still, limited, runs_away: as in `Rest`. A loop that is linear throughout needs no such trial.
        not_smooth: whether a controller that is not linear has gain that its tangent lacks.
        sample, reference, world: the sample and the reference that it is held at, and the state where it is linearised.
        others: the same loop before the plant changed, or at other levels of the reference and the loads.
        occasion: in words, if it is one of those. A field in it stands for the time.
    """

    sampled: Linearisation
    refined: Linearisation | None
    at_start: Linearisation | None
    still: Bool[Array, ""] | None
    limited: Bool[Array, ""] | None
    runs_away: Bool[Array, ""] | None
    not_smooth: Bool[Array, ""] | None
    sample: Int[Array, ""]
    reference: Float[Array, " q"]
    world: World
    dt: Float[Array, ""]
    requirements: Requirements
    steps: int = eqx.field(static=True)
    refinement: int = eqx.field(static=True)
    linear_controller: bool = eqx.field(static=True)
    varies_with_time: bool = eqx.field(static=True)
    occasion: str = eqx.field(static=True)
    others: "tuple[FinalLoop, ...]" = ()

    @property
    def is_linear(self) -> bool:
        return self.at_start is None

    @property
    def when(self) -> str:
        """The words that tell the first loop of a batch from the run's other conditions."""
        return self.occasion.format(float(np.ravel((self.sample + 1) * self.dt)[0]))

    @property
    def truest(self) -> tuple[Linearisation, Array]:
        """The loop to take margins of, and its sample time."""
        return (self.sampled, self.dt) if self.refined is None else (self.refined, self.dt / self.refinement)

    @property
    def conditions(self) -> "list[FinalLoop]":
        """Itself, and then the others. The worst of them counts."""
        return [self, *self.others]


class _Opened(Imperfections):
    """Gives the plant the load alone."""

    def loaded(self, time: Array, u: Array) -> Array:
        return self.load


@jax.default_matmul_precision("highest")
def final_loop(simulation: Simulation, trace: Trace) -> FinalLoop:
    """The loop as it ends, in float64, with its delays but without limits, quantisation or noise.

    The trace must have kept the earlier worlds, if the plant changes or the loop is judged at several levels.
    """
    last = jnp.asarray(simulation.steps - 1, jnp.int32)
    earlier = list(trace.earlier)
    others = []
    if simulation.change is not None:
        before_change = earlier.pop()
        others.append(_loop_at(simulation, trace, *before_change, " before the change"))
    for sample, world in earlier:
        # A level is judged with the weights that the controller had learnt for that plant in the end.
        learnt = trace.final
        if simulation.change is not None:
            learnt = choose(sample <= before_change[0], before_change[1], learnt)
        world = jax.tree.map_with_path(lambda path, own, new: new if within(path, WEIGHTS) else own, world, learnt)
        others.append(_loop_at(simulation, trace, sample, world, " as it is at {:.4g} s"))
    return dataclasses.replace(_loop_at(simulation, trace, last, trace.final), others=tuple(others))


def _loop_at(simulation: Simulation, trace: Trace, sample: Array, world: World, occasion: str = "") -> FinalLoop:
    """The loop as it is at one sample, from the world after that sample."""
    dt = simulation.controller.wiring.dt
    reference = simulation.reference.sample(sample.astype(dt.dtype)[None] * dt)[0]
    trial: tuple[Array, Array, Array] = (None, None, None)
    if not is_linear(simulation) or simulation.controller.wiring.limits.active:
        rest = come_to_rest(simulation, trace, sample, world, reference)
        world = rest.world
        trial = (rest.still, rest.limited, rest.runs_away)

    simulation, world, reference = in_float64((simulation, world, reference))
    controller = simulation.controller
    time = sample.astype(jnp.float64) * controller.wiring.dt
    loop = ClosedLoop.held_at(simulation, sample)
    plant = loop.undelayed_plant(time)

    def near(world: World, reference: Array | None) -> tuple[Dynamics, Policy, PyTree]:
        """The tangents of the plant and the controller. With no reference, the outputs are taken to be on it."""
        y = loop.sense(world, sample).y
        x = world.x[: len(plant.x0)]
        reference = pick(y, controller.wiring.tracked) if reference is None else reference
        return plant.tangent(time, x, world.u), *controller.linear(world.controller, y, reference)

    tangent, policy, state = near(world, reference)
    faster = policy.refined(simulation.refinement)
    at_start = None
    if not is_linear(simulation):
        at_start = _linearised(simulation, *near(ClosedLoop.prepare(simulation, 0).start(), None))
    not_smooth = None
    if not controller.is_linear and simulation.yardstick is not None:
        not_smooth = lacks_gain(loop, sample, world, reference, simulation.yardstick.signal_sizes)
    return FinalLoop(
        _linearised(simulation, tangent, policy, state),
        None if faster is None else _linearised(simulation, tangent, faster, state),
        at_start,
        *trial,
        not_smooth,
        sample,
        reference,
        world,
        policy.wiring.dt,
        simulation.requirements,
        simulation.steps,
        simulation.refinement,
        controller.is_linear,
        simulation.plant.varies_with_time or controller.varies_with_time,
        occasion,
    )


def _delays_at_the_input(
    simulation: Simulation, plant: Dynamics, dt: Array
) -> tuple[Dynamics, Channel, Channel, tuple[int, ...], Array]:
    """Delays commute in a linear loop, so all are counted at the plant's input, in samples of `dt`.

    Returns the plant and the two channels with what is left of under a sample, and each path's input and whole samples.
    """
    plant, sources, delays = plant.without_whole_samples(simulation.controller.wiring.dt / dt)
    channels = []
    for channel in (simulation.imperfections.sensor.quiet(), simulation.imperfections.actuator.quiet()):
        fraction = channel.fraction(dt)
        channel, whole = channel.without_whole_samples(dt)
        delays = delays + whole
        if fraction is not None:
            plant, _, carried = plant.delayed(fraction, jnp.zeros(len(sources))).without_whole_samples(1.0)
            delays = delays + carried
            channel = Channel()
        channels.append(channel)
    return plant, channels[0], channels[1], sources, delays


def _linearised(simulation: Simulation, plant: Dynamics, policy: Policy, state: PyTree) -> Linearisation:
    wiring = policy.wiring
    plant, sensor, actuator, sources, delays = _delays_at_the_input(simulation, plant, wiring.dt)
    plant = plant.sampled(wiring.dt)
    policy = policy.sampled()

    y, u, w = (jnp.zeros(size) for size in (wiring.model.outputs, wiring.model.inputs, len(sources)))
    vector, to_world, to_vector = signals(World(plant.x0, w, sensor.init(y), actuator.init(u), state), _NOT_SIGNALS)
    key = jnp.zeros((), jnp.uint64)
    last = jnp.asarray(simulation.steps - 1, jnp.int32)
    bounds = np.cumsum([len(vector), len(w), len(y), len(wiring.tracked)])

    def step(given: Array) -> tuple[Array, ...]:
        x, load, added, reference = jnp.split(given, bounds[:-1])
        opened = _Opened(sensor, actuator, load=load, input_gain=simulation.imperfections.input_gain)
        cut = dataclasses.replace(simulation, controller=policy, imperfections=opened, change=None)
        loop = ClosedLoop(cut, plant, None, key, key, key, plant, True)
        before = to_world(x)
        sensed = loop.sense(before, last)
        acted = policy.step(before.controller, sensed.measured + added, reference, last)
        world, seen = loop.actuate(before, last, sensed, *acted)
        return to_vector(world), opened.amplified(seen["u"], 0), sensed.measured, pick(sensed.y, wiring.tracked)

    moved, acted, measured, tracked = (
        jnp.split(jacobian, bounds[:-1], axis=1) for jacobian in jax.jacfwd(step)(jnp.zeros(bounds[-1]))
    )
    A, B, entering, from_reference = moved
    C, _, direct, _ = acted
    return Linearisation(
        A,
        B,
        C,
        jnp.asarray(np.eye(max(sources) + 1, len(u))[list(sources)]),
        delays,
        Sensors(measured[0], entering, direct),
        from_reference,
        tracked[0],
        jnp.arange(len(A)) < len(plant.x0),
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
