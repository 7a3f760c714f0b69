"""What is kept of each of many runs."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxirl._base import limits
from jaxirl._base.types import Array
from jaxirl._loop import naming
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Simulation
from jaxirl._verdict import judgement
from jaxirl._verdict.cause import was_simulated
from jaxirl._verdict.judgement import Finding, Judged
from jaxirl._verdict.linearisation import FinalLoop, final_loop, loop_size
from jaxirl._verdict.stability import Stability, decide, is_stable, is_unstable

Metrics = dict[str, np.ndarray]
# With several tracked outputs, each has a metric of this name and its number.
OF_OUTPUT = "tracking_rmse_of_output_"
_TOTALS = ("tracking_rmse", "observer_rmse", "overall_rmse", "effort", "bounded")
_TRANSIENTS = ("overshoot", "settling_time", "peak_input")


def for_the_engine(simulation: Simulation) -> Simulation:
    return dataclasses.replace(simulation, plant=simulation.plant.in_plain_arithmetic())


def with_plant(simulation: Simulation, values: dict[str, Array]) -> Simulation:
    return dataclasses.replace(simulation, plant=simulation.plant.with_values(values))


def summarised(simulation: Simulation, judged: Judged, transients: bool) -> dict[str, Array]:
    """One number for each metric of a judged run: that of its worst output or input. `concluded` completes it."""
    trace = judged.trace
    stated = simulation.requirements.stated
    metrics = {name: getattr(trace, name) for name in _TOTALS}
    left = trace.bounded_samples.astype(simulation.threshold.dtype) * simulation.controller.wiring.dt
    metrics |= {
        "tracks": judged.tracks,
        "cause": judgement.failure_cause(simulation, judged),
        "failure_time": jnp.where(trace.bounded, jnp.nan, left),
        "error_ratio": jnp.max(judged.error_ratio),
        **{name: jnp.max(judged.measured(name)) for name in _TRANSIENTS if transients or name in stated},
    }
    if stated:
        metrics["shortfall"] = jnp.max(judgement.shortfalls(simulation, judged))
    found = judgement.findings(simulation, judged)
    if simulation.requirements.stable:
        found["stable"] = Finding(jnp.asarray(False), jnp.asarray(False))
    for name, finding in found.items():
        metrics |= _as_metrics(name, finding)
    return metrics


def _as_metrics(requirement: str, finding: Finding) -> dict[str, Array]:
    ending = f"_{requirement}" if requirement else ""
    return {f"meets{ending}": finding.met, f"undecided{ending}": finding.undecided}


def can_check_stability(simulation: Simulation) -> bool:
    return loop_size(simulation) <= limits.LOOP_STATES


def concluded(metrics: Metrics, loop: FinalLoop | None, wanted: bool) -> Metrics:
    """A batch's metrics with the stability of its final loops. Stability that was not checked is not decided."""
    simulated = was_simulated(metrics["cause"])
    if loop is None:
        radius = np.full(len(simulated), np.nan)
        reasons = [~simulated, ~metrics["bounded"]], [Stability.NOT_SIMULATED, Stability.RUNS_AWAY]
        stability = np.select(*reasons, Stability.UNCHECKED).astype(np.int8)
    else:
        radius, stability = decide(loop, metrics["bounded"], simulated)
    if "meets_stable" in metrics:
        stable = Finding(is_stable(stability), is_unstable(stability))
        others = Finding(metrics["meets"], ~metrics["meets"] & ~metrics["undecided"])
        metrics = metrics | _as_metrics("stable", stable) | _as_metrics("", others.together_with(stable))
    return metrics | {"spectral_radius": radius, "stability": stability} if wanted else metrics


@dataclasses.dataclass(frozen=True)
class Measure:
    """One run's metrics. It is hashable, so that equal ones share a compilation.

    Attributes:

        outputs_every: also keep the outputs, at every so many samples.
        pooled: let one error for all outputs, at the samples alone, decide whether a run tracks.
    """

    transients: bool = False
    stability: bool = False
    outputs_every: int = 0
    pooled: bool = False

    def __call__(self, simulation: Simulation, run: tuple[Array, ...]) -> dict[str, PyTree]:
        """`run` holds its index, its plant's values, and perhaps other numbers of the simulation by their paths."""
        index, values, *own = run
        simulation = naming.with_leaves(simulation, dict(*own))
        simulation = for_the_engine(with_plant(simulation, values))
        recording = Recording(("y",) if self.outputs_every else (), transients=self.transients)
        trace = roll_out(simulation, index, recording)
        judged = judgement.judge(simulation, trace)
        if self.pooled:
            judged = dataclasses.replace(
                judged, tracks=trace.tracking_rmse < simulation.threshold * trace.reference_rms
            )
        metrics = summarised(simulation, judged, self.transients)
        tracked = simulation.controller.wiring.tracked
        if len(tracked) > 1:
            metrics |= {f"{OF_OUTPUT}{output}": trace.output_rmse[i] for i, output in enumerate(tracked)}
        if self.stability and can_check_stability(simulation):
            metrics["loop"] = final_loop(simulation, trace)
        if self.outputs_every:
            metrics["y"] = trace.signals["y"][:: self.outputs_every]
        return metrics

    def finish(self, metrics: dict[str, PyTree]) -> Metrics:
        """The part of a batch's verdict that needs LAPACK."""
        loop = metrics.pop("loop", None)
        return concluded(metrics, loop, self.stability)
