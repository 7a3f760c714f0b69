"""The one scan of the closed loop."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.numerics import choose, pick, safe_sqrt
from jaxirl._base.types import Array
from jaxirl._batching.scan import Generated, scan
from jaxirl._loop import tally
from jaxirl._loop.closed_loop import ClosedLoop, World
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._loop.step_response import StepTally


class Recording(eqx.Module):
    """What to keep of a run, and how to lay it out. None of it changes the result.

    Attributes:
        signals: the names to keep at every sample; None keeps all.
        snapshots: how many times to note the weights.
        transients: whether to measure a step even if no requirement asks for that.
    """

    signals: tuple[str, ...] | None = eqx.field(static=True, default=())
    snapshots: int = eqx.field(static=True, default=0)
    unrolled: int = eqx.field(static=True, default=0)
    checkpoint: bool = eqx.field(static=True, default=False)
    transients: bool = eqx.field(static=True, default=True)


@jax.default_matmul_precision("highest")  # A GPU would round float32 products to ten bits.
def roll_out(simulation: Simulation, run: Array, recording: Recording) -> Outcome:
    """The run and its measures. Until the verdict is passed on it, `tracks` says only that it is bounded."""
    loop = ClosedLoop.prepare(simulation, run)
    controller, steps = loop.simulation.controller, simulation.steps
    wiring, dtype = controller.wiring, controller.wiring.dt.dtype
    scored_from, stride = tally.scored_from(simulation), -(-steps // max(recording.snapshots, 1))
    settled: Array = simulation.yardstick and simulation.yardstick.settled
    ends: Array = np.array([scored_from, steps - 1], np.int32)
    jumps = settled is not None
    if jumps:
        every = jnp.arange(steps, dtype=jnp.int32)
        ends = jnp.stack([jnp.min(jnp.where(settled, every, steps)), jnp.max(jnp.where(settled, every, 0))])

    def inputs(first: Array, count: int) -> tuple[Array, Array, Array]:
        samples = first + jnp.arange(count, dtype=jnp.int32)
        counts = jax.lax.dynamic_slice_in_dim(settled, first, count) if jumps else samples >= scored_from
        return samples, simulation.reference.sample(samples.astype(dtype) * wiring.dt), counts

    measures_step = simulation.reference.kind == "step" and (recording.transients or simulation.requirements.of_a_step)
    inside = loop.inside() if measures_step else None

    def step(carry: tuple[World, Any, StepTally, Any, Any], given: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        before, sums, response, moments, history = carry
        sample, reference, counts = given
        world, signals = loop.step(before, sample, reference)
        sums = tally.add(sums, simulation, signals, reference, sample, counts)
        if measures_step:
            y = signals["y"][None]
            if inside is not None:
                y = jnp.concatenate([y, inside(sample.astype(dtype) * wiring.dt, before.x, world.u)])
            response = response.add(simulation, pick(y.T, wiring.tracked).T, sample)
        now = (before.x, world.u)
        moments = (
            choose(sample == ends[0], now, moments[0]),
            choose(sample == ends[1], now, moments[1]) if jumps else now,
        )
        if recording.snapshots:
            history = jax.tree.map(
                lambda h, w: h.at[sample // stride].set(w), history, controller.weights(world.controller)
            )
        names = signals if recording.signals is None else recording.signals
        return (world, sums, response, moments, history), {name: signals[name] for name in names}

    start, history = loop.start(), None
    if recording.snapshots:
        initial = controller.weights(start.controller)
        history = jax.tree.map(lambda w: jnp.zeros((-(-steps // stride), *w.shape), dtype), initial)
    (world, sums, response, moments, history), signals = scan(
        step,
        (
            dataclasses.replace(start, controller=controller.packed(start.controller)),
            tally.empty(simulation),
            StepTally.empty(simulation),
            ((start.x, start.u),) * 2,
            history,
        ),
        Generated(steps, inputs),
        unrolled=recording.unrolled,
        checkpoint=recording.checkpoint,
    )

    world = dataclasses.replace(world, controller=controller.unpacked(world.controller))
    final = controller.weights(world.controller)
    bounded = (sums["bounded"] == steps) & controller.sound(start.controller, world.controller, simulation.weight_limit)

    def rms(total: Array, count: Any) -> Array:
        return jnp.where(bounded, safe_sqrt(jnp.where(bounded, total, 0) / count), jnp.inf)

    scored, tracked = steps - scored_from, len(wiring.tracked)
    x, u = jax.tree.map(lambda *pair: jnp.stack(pair), *moments)
    measures = response.measures(simulation) | {name: sums[name] for name in ("peak_input", "last_size")}
    measures |= {
        "tracking_rmse": rms(sums["tracking"], scored),
        "settled_rmse": rms(sums["settled"], jnp.sum(settled).astype(dtype))
        if jumps
        else rms(sums["tracking"], scored),
        "peak_error": safe_sqrt(sums["peak_error"]),
        "between": loop.between(ends.astype(dtype) * wiring.dt, x, u),
        "final_state": world.x,
        "final_input": world.u,
        "final_lines": (world.sensor_past, world.actuator_past),
        "valid": loop.valid,
    }
    if recording.signals is None:
        signals |= {"time": simulation.times, "reference": simulation.reference.sample(simulation.times)}
    if history is not None:
        signals["weight_time"] = jnp.minimum(jnp.arange(stride - 1, steps + stride - 1, stride), steps - 1) * wiring.dt
        for name, (critics, actors) in history.items():
            signals |= {f"{name}_critic": critics, f"{name}_actor": actors}
    return Outcome(
        bounded=bounded,
        tracks=bounded,
        tracking_rmse=rms(jnp.sum(sums["tracking"]), scored * tracked),
        observer_rmse=rms(sums["observer"], scored * wiring.model.outputs),
        overall_rmse=rms(sums["overall"], steps * tracked),
        effort=rms(sums["effort"], steps * wiring.model.inputs),
        reference_rms=_reference_size(simulation, scored_from),
        bounded_samples=sums["bounded"].astype(jnp.int32),
        actors={name: actor for name, (_, actor) in final.items()},
        critics={name: critic for name, (critic, _) in final.items()},
        signals=signals,
        state=world.controller,
        measures=measures,
    )


def _reference_size(simulation: Simulation, scored_from: int) -> Array:
    """The reference's RMS where the run is scored; if that is zero its RMS overall, and failing that 1."""
    wiring, reference = simulation.controller.wiring, simulation.reference
    resting = -wiring.reference_deviation(jnp.zeros_like(reference.amplitude))
    extent = reference.extent(wiring.dt, simulation.steps, scored_from, resting[None])
    late, overall = jnp.mean(extent["late"]), jnp.mean(extent["overall"])
    return jnp.sqrt(jnp.where(late > 0, late, jnp.where(overall > 0, overall, 1)))
