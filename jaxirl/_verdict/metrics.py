"""What is kept of each of many runs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxirl._base import limits
from jaxirl._base.types import Array
from jaxirl._loop import naming
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._systems.ode import OdePlant
from jaxirl._verdict import judgement
from jaxirl._verdict.judgement import Finding
from jaxirl._verdict.linearisation import FinalLoop, final_loop, loop_size
from jaxirl._verdict.stability import Stability, decide, is_stable, is_unstable

Metrics = dict[str, np.ndarray]
# With several tracked outputs, each has a metric of this name and its number.
OF_OUTPUT = "tracking_rmse_of_output_"
_AFTER_FORMAT_1 = ("error_ratio", "peak_input", "meets", "undecided", "stability")


def with_plant(simulation: Simulation, values: dict[str, Array]) -> Simulation:
    return dataclasses.replace(simulation, plant=simulation.plant.with_values(values))


def summarised(simulation: Simulation, outcome: Outcome, transients: bool) -> dict[str, Array]:
    """One number for each metric of a judged run: that of its worst output or input. `concluded` completes it."""
    names = ("tracking_rmse", "observer_rmse", "overall_rmse", "effort", "bounded", "tracks")
    metrics, stated = {name: getattr(outcome, name) for name in names}, simulation.requirements.stated
    left = outcome.bounded_samples.astype(simulation.threshold.dtype) * simulation.controller.wiring.dt
    metrics["cause"] = judgement.failure_cause(simulation, outcome)
    metrics["failure_time"] = jnp.where(outcome.bounded, jnp.nan, left)
    wanted = [name for name in ("overshoot", "settling_time", "peak_input") if transients or name in stated]
    metrics |= {name: jnp.max(outcome.measures[name]) for name in ("error_ratio", *wanted)}
    if stated:
        metrics["shortfall"] = jnp.max(judgement.shortfalls(simulation, outcome))
    found = judgement.findings(simulation, outcome)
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
    simulated = judgement.was_simulated(metrics["cause"])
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
        pooled: give the metrics and the verdict of format 1, to finish a study that it began.
    """

    unrolled: int
    transients: bool = False
    stability: bool = False
    outputs_every: int = 0
    pooled: bool = False

    def __call__(self, simulation: Simulation, run: tuple[Any, ...]) -> dict[str, Any]:
        """`run` holds its index, its plant's values, and perhaps other numbers of the simulation by their paths."""
        index, values, *own = run
        simulation = with_plant(naming.with_leaves(simulation, dict(*own)), values)
        if isinstance(simulation.plant, OdePlant):
            simulation = dataclasses.replace(simulation, plant=dataclasses.replace(simulation.plant, batched=True))
        recording = Recording(("y",) if self.outputs_every else (), unrolled=self.unrolled, transients=self.transients)
        outcome = judgement.judge(simulation, roll_out(simulation, index, recording))
        if self.pooled:
            tracks = outcome.tracking_rmse < simulation.threshold * outcome.reference_rms
            outcome = dataclasses.replace(outcome, tracks=tracks)
        metrics = summarised(simulation, outcome, self.transients)
        if not self.pooled and len(tracked := simulation.controller.wiring.tracked) > 1:
            metrics |= {
                f"{OF_OUTPUT}{output}": outcome.measures["tracking_rmse"][i] for i, output in enumerate(tracked)
            }
        if self.stability and can_check_stability(simulation):
            metrics["loop"] = final_loop(simulation, outcome)
        if self.outputs_every:
            metrics["y"] = outcome.signals["y"][:: self.outputs_every, list(simulation.controller.wiring.tracked)]
        return metrics

    def finish(self, metrics: Metrics) -> Metrics:
        """The part of a batch's verdict that needs LAPACK."""
        loop: Any = metrics.pop("loop", None)
        metrics = concluded(metrics, loop, self.stability)
        return {name: x for name, x in metrics.items() if not (self.pooled and name in _AFTER_FORMAT_1)}
