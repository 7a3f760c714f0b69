"""The one scan of the closed loop."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxirl._base.numerics import choose, safe_sqrt
from jaxirl._base.scan import scan
from jaxirl._base.types import Array
from jaxirl._loop import tally
from jaxirl._loop.closed_loop import ClosedLoop, World
from jaxirl._loop.simulation import Outcome, Simulation


class Recording(eqx.Module):
    """What to keep of a run, and how to lay it out. None of it changes the result.

    Attributes:
        signals: the names to keep at every sample; None keeps all.
        snapshots: how many times to note the weights.
    """

    signals: tuple[str, ...] | None = eqx.field(static=True, default=())
    snapshots: int = eqx.field(static=True, default=0)
    unrolled: bool = eqx.field(static=True, default=False)
    checkpoint: bool = eqx.field(static=True, default=False)


def roll_out(simulation: Simulation, run: Array, recording: Recording) -> Outcome:
    """The run and its measures. Until the verdict is passed on it, `tracks` says only that it is bounded."""
    loop = ClosedLoop.prepare(simulation, run, recording.unrolled)
    controller, steps = loop.simulation.controller, simulation.steps
    wiring, dtype = controller.wiring, controller.wiring.dt.dtype
    references, scored_from = simulation.reference.sample(simulation.times), tally.scored_from(simulation)
    stride, samples = -(-steps // max(recording.snapshots, 1)), jnp.arange(steps, dtype=jnp.int32)
    jumps = simulation.yardstick is not None and simulation.yardstick.settled is not None
    settled: Array = simulation.yardstick.settled if jumps else samples >= scored_from  # type: ignore[union-attr]
    ends = jnp.stack([jnp.min(jnp.where(settled, samples, steps)), jnp.max(jnp.where(settled, samples, 0))])

    def step(carry: tuple[World, Any, Any, Any], given: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        (before, sums, moments, history), (sample, reference, counts) = carry, given
        world, signals = loop.step(before, sample, reference)
        sums = tally.add(sums, simulation, signals, reference, sample, counts)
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
        return (world, sums, moments, history), {name: signals[name] for name in names}

    start, history = loop.start(), None
    if recording.snapshots:
        initial = controller.weights(start.controller)
        history = jax.tree.map(lambda w: jnp.zeros((-(-steps // stride), *w.shape), dtype), initial)
    (world, sums, moments, history), signals = scan(
        step,
        (start, tally.empty(simulation), ((start.x, start.u),) * 2, history),
        (samples, references, settled),
        unrolled=recording.unrolled,
        checkpoint=recording.checkpoint,
    )

    final = controller.weights(world.controller)
    bounded = (sums["bounded"] == steps) & controller.sound(start.controller, world.controller, simulation.weight_limit)

    def rms(total: Array, count: Any) -> Array:
        return jnp.where(bounded, safe_sqrt(jnp.where(bounded, total, 0) / count), jnp.inf)

    scored, tracked = steps - scored_from, len(wiring.tracked)
    x, u = jax.tree.map(lambda *pair: jnp.stack(pair), *moments)
    measures = {name: sums[name] for name in ("highest", "settling_time", "late_error", "peak_input", "last_size")}
    measures |= {
        "tracking_rmse": rms(sums["tracking"], scored),
        "settled_rmse": rms(sums["settled"], jnp.sum(settled).astype(dtype))
        if jumps
        else rms(sums["tracking"], scored),
        "peak_error": safe_sqrt(sums["peak_error"]),
        "between": loop.between(ends.astype(dtype) * wiring.dt, x, u, recording.unrolled),
        "final_state": world.x,
        "final_input": world.u,
        "valid": loop.valid,
    }
    if recording.signals is None:
        signals |= {"time": simulation.times, "reference": references}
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
        reference_rms=_reference_size(simulation, references, scored_from),
        bounded_samples=sums["bounded"].astype(jnp.int32),
        actors={name: actor for name, (_, actor) in final.items()},
        critics={name: critic for name, (critic, _) in final.items()},
        signals=signals,
        state=world.controller,
        measures=measures,
    )


def _reference_size(simulation: Simulation, references: Array, scored_from: int) -> Array:
    """The reference's RMS where the run is scored; if that is zero its RMS overall, and failing that 1."""
    squares = simulation.controller.wiring.reference_deviation(references) ** 2
    late, overall = jnp.mean(squares[scored_from:]), jnp.mean(squares)
    return jnp.sqrt(jnp.where(late > 0, late, jnp.where(overall > 0, overall, 1)))
