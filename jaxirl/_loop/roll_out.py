"""The one scan of the closed loop."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from jaxirl._base.numerics import choose, pick, safe_sqrt
from jaxirl._base.types import Array
from jaxirl._engine.tables import tabulated
from jaxirl._loop.closed_loop import ClosedLoop
from jaxirl._loop.requirements import Course
from jaxirl._loop.scan import scan
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.step_response import StepTally
from jaxirl._loop.tally import Tally
from jaxirl._loop.trace import Trace, World
from jaxirl._plants.reference import Reference, reached, scored_from


class Recording(eqx.Module):
    """What to keep of a run, and of its gradient. None of it changes the result.

    Attributes:
        signals: the names to keep at every sample; None keeps all.
        snapshots: how many times to note the weights.
        transients: whether to measure a step even if no requirement asks for that.
        parts: how many times to look at the signals in each sample, in place of the plant's usual number.
        earlier: whether to keep the world as it was at each earlier level, and before the plant changed.
    """

    signals: tuple[str, ...] | None = eqx.field(static=True, default=())
    snapshots: int = eqx.field(static=True, default=0)
    checkpoint: bool = eqx.field(static=True, default=False)
    transients: bool = eqx.field(static=True, default=True)
    parts: int | None = eqx.field(static=True, default=None)
    earlier: bool = eqx.field(static=True, default=False)


class _Carry(NamedTuple):
    """What the scan takes from one sample to the next.

    Attributes:
        first, last: the state and the input where scoring starts, and where it ends.
        weights: each loop's critic and actor at some times.
    """

    world: World
    sums: Tally
    response: StepTally
    tallies: dict[str, PyTree]
    earlier: tuple[tuple[Array, World], ...]
    first: tuple[Array, Array]
    last: tuple[Array, Array]
    weights: dict[str, tuple[Array, Array]]


@jax.default_matmul_precision("highest")  # A GPU would round float32 products to ten bits.
def roll_out(simulation: Simulation, run: Array, recording: Recording) -> Trace:
    loop = ClosedLoop.prepare(simulation, run)
    controller = loop.simulation.controller
    wiring = controller.wiring
    dtype = wiring.dt.dtype
    steps = simulation.steps
    stride = math.ceil(steps / max(recording.snapshots, 1))
    settled = simulation.yardstick.settled if simulation.yardstick else None
    ends = np.array([scored_from(steps), steps - 1], np.int32) if settled is None else tabulated(_ends, settled)
    required = simulation.requirements.each
    measures_step = simulation.reference.kind == "step" and (
        recording.transients or any(x.needs_step for x in required)
    )
    start = loop.start()
    kept_until = _earlier_ends(simulation) if recording.earlier else []
    empty = {each.key: tally for each in required if (tally := each.empty_tally(simulation)) is not None}
    states = max((each.states for each in required), default=0)
    course = loop.course(states, recording.parts) if measures_step or empty else None
    parts = 1
    if course is not None and any(each.follows_reference for each in required):
        parts = len(jax.eval_shape(course, wiring.dt, start, start.u, simulation.output_limit)[0])

    def inputs(first: Array, count: int) -> tuple[Array, Array, Array]:
        given = simulation.reference, wiring.dt, settled
        return tabulated(functools.partial(_course, steps=steps, count=count, parts=parts), *given, first)

    def step(before: _Carry, given: tuple[Array, Array, Array]) -> tuple[_Carry, dict[str, Array]]:
        sample, references, judged = given
        reference = references[0]
        world, signals = loop.step(before.world, sample, reference)
        now = before.world.x, world.u
        response = before.response
        tallies = before.tallies
        if course is not None:
            y, x = course(sample.astype(dtype) * wiring.dt, before.world, world.u, signals["y"])
            tracked = pick(y.T, wiring.tracked).T
            if measures_step:
                response = response.add(simulation, tracked, sample)
            seen = Course(sample, y, x, signals["u"][None], references - tracked, response.size)
            tallies = {x.key: x.tallied(tallies[x.key], simulation, seen) for x in required if x.key in tallies}
        weights = controller.weights(world.controller) if recording.snapshots else {}
        after = _Carry(
            world,
            before.sums.add(simulation, signals, reference, sample, judged),
            response,
            tallies,
            tuple(
                choose(reached(sample.astype(dtype) * wiring.dt, end), kept, (sample, world))
                for end, kept in zip(kept_until, before.earlier, strict=True)
            ),
            choose(sample == ends[0], now, before.first),
            now if settled is None else choose(sample == ends[1], now, before.last),
            jax.tree.map(
                lambda noted, new: jax.lax.dynamic_update_index_in_dim(noted, new, sample // stride, 0),
                before.weights,
                weights,
            ),
        )
        return after, {name: signals[name] for name in (signals if recording.signals is None else recording.signals)}

    initial = controller.weights(start.controller) if recording.snapshots else {}
    first = _Carry(
        start,
        Tally.empty(wiring),
        StepTally.empty(simulation),
        empty,
        ((jnp.zeros((), jnp.int32), start),) * len(kept_until),
        (start.x, start.u),
        (start.x, start.u),
        jax.tree.map(lambda w: jnp.zeros((math.ceil(steps / stride), *w.shape), dtype), initial),
    )
    last, signals = scan(step, first, inputs, steps, recording.checkpoint)
    if recording.signals is None:
        times, wanted = tabulated(functools.partial(_whole_course, steps=steps), simulation.reference, wiring.dt)
        signals |= {"time": times, "reference": wanted}
    if recording.snapshots:
        noted = np.minimum(np.arange(stride - 1, steps + stride - 1, stride), steps - 1)
        signals["weight_time"] = tabulated(jnp.multiply, noted.astype(dtype), wiring.dt)
    for name, (critics, actors) in last.weights.items():
        signals |= {f"{name}_critic": critics, f"{name}_actor": actors}
    x, u = jax.tree.map(lambda *pair: jnp.stack(pair), last.first, last.last)
    return _trace(loop, start, last, signals, loop.between(ends.astype(dtype) * wiring.dt, x, u), settled)


def _earlier_ends(simulation: Simulation) -> list[Array]:
    """When each earlier level ends, and then the first plant. One that is changed from the start has no other."""
    ends = list(simulation.yardstick.level_ends) if simulation.yardstick else []
    if simulation.change is not None:
        ends.append(jnp.where(simulation.change.time > 0, simulation.change.time, jnp.inf))
    return ends


def _course(
    reference: Reference, dt: Array, settled: Array | None, first: Array, steps: int, count: int, parts: int
) -> tuple[Array, Array, Array]:
    """Some samples' numbers, the reference at the start of each part of each, and whether it is judged."""
    samples = first + jnp.arange(count, dtype=jnp.int32)
    judged = samples >= scored_from(steps) if settled is None else jax.lax.dynamic_slice_in_dim(settled, first, count)
    times = (samples.astype(dt.dtype)[:, None] + np.arange(parts, dtype=dt.dtype) / parts) * dt
    return samples, reference.sample(times.reshape(-1)).reshape(count, parts, -1), judged


def _whole_course(reference: Reference, dt: Array, steps: int) -> tuple[Array, Array]:
    times = jnp.arange(steps).astype(dt.dtype) * dt
    return times, reference.sample(times)


def _ends(settled: Array) -> Int[Array, " 2"]:
    """The first and the last sample that is judged."""
    every = jnp.arange(len(settled), dtype=jnp.int32)
    return jnp.stack([jnp.min(jnp.where(settled, every, len(settled))), jnp.max(jnp.where(settled, every, 0))])


def _trace(
    loop: ClosedLoop, start: World, last: _Carry, signals: dict[str, Array], between: Array, settled: Array | None
) -> Trace:
    simulation = loop.simulation
    controller = simulation.controller
    wiring = controller.wiring
    sums = last.sums
    steps = simulation.steps
    scored = steps - scored_from(steps)
    state = last.world.controller
    weights = controller.weights(state)
    bounded = (sums.bounded == steps) & controller.weights_bounded(start.controller, state, simulation.weight_limit)

    def rms(total: Array, count: Array) -> Array:
        return jnp.where(bounded, safe_sqrt(jnp.where(bounded, total, 0) / count), jnp.inf)

    each = rms(sums.tracking, scored)
    return Trace(
        bounded=bounded,
        tracking_rmse=rms(jnp.sum(sums.tracking), scored * len(wiring.tracked)),
        observer_rmse=rms(sums.observer, scored * wiring.model.outputs),
        overall_rmse=rms(sums.overall, steps * len(wiring.tracked)),
        effort=rms(sums.effort, steps * wiring.model.inputs),
        reference_rms=_reference_size(simulation),
        bounded_samples=sums.bounded.astype(jnp.int32),
        actors={name: actor for name, (_, actor) in weights.items()},
        critics={name: critic for name, (critic, _) in weights.items()},
        signals=signals,
        final=last.world,
        valid=loop.valid,
        output_rmse=each,
        settled_rmse=each if settled is None else rms(sums.settled, tabulated(jnp.sum, settled).astype(each.dtype)),
        peak_error=safe_sqrt(sums.peak_error),
        peak_input=sums.peak_input,
        step=last.response.measures(simulation),
        between=between,
        last_size=sums.last_size,
        final_state=last.world.x[: loop.states],
        tallies=last.tallies,
        earlier=last.earlier,
    )


def _reference_size(simulation: Simulation) -> Array:
    """The reference's RMS where the run is scored; if that is zero its RMS overall, and failing that 1."""
    wiring = simulation.controller.wiring
    resting = -wiring.reference_deviation(jnp.zeros_like(simulation.reference.amplitude))
    extent = simulation.reference.extent(wiring.dt, simulation.steps, resting[None])
    late = jnp.mean(extent.late)
    overall = jnp.mean(extent.overall)
    return jnp.sqrt(jnp.where(late > 0, late, jnp.where(overall > 0, overall, 1)))
