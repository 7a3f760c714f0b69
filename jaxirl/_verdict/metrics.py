"""What is kept of each of many runs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxirl._base.types import Array
from jaxirl._design import margins
from jaxirl._loop import naming
from jaxirl._loop.roll_out import Recording, roll_out
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._systems.ode import OdePlant
from jaxirl._verdict import judgement
from jaxirl._verdict.linearisation import loop_matrices
from jaxirl._verdict.radii import spectral_radii

Metrics = dict[str, np.ndarray]
# With several tracked outputs, each has a metric of this name and its number.
OF_OUTPUT = "tracking_rmse_of_output_"


def with_plant(simulation: Simulation, values: dict[str, Array]) -> Simulation:
    return dataclasses.replace(simulation, plant=simulation.plant.with_values(values))


def summarised(simulation: Simulation, outcome: Outcome, transients: bool) -> dict[str, Array]:
    """One number for each metric of a judged run: that of its worst output or input."""
    names = ("tracking_rmse", "observer_rmse", "overall_rmse", "effort", "bounded", "tracks")
    metrics, stated = {name: getattr(outcome, name) for name in names}, simulation.requirements.stated
    left = outcome.bounded_samples.astype(simulation.threshold.dtype) * simulation.controller.wiring.dt
    metrics["cause"] = judgement.failure_cause(simulation, outcome)
    metrics["failure_time"] = jnp.where(outcome.bounded, jnp.nan, left)
    wanted = [name for name in ("overshoot", "settling_time", "peak_input") if transients or name in stated]
    metrics |= {name: jnp.max(outcome.measures[name]) for name in ("error_ratio", *wanted)}
    if stated:
        metrics["shortfall"] = jnp.max(judgement.shortfalls(simulation, outcome))
    if simulation.requirements.stable:
        metrics["meets_stable"] = outcome.bounded
    return metrics | judgement.checks(simulation, outcome)


def with_stability(metrics: Metrics, radius: np.ndarray) -> Metrics:
    """`radius` is the spectral radius of the final loop."""
    if "meets_stable" in metrics:
        stable = metrics["meets_stable"] & margins.not_unstable(radius)
        metrics = metrics | {"meets_stable": stable, "meets": metrics["meets"] & stable}
    return metrics | {"spectral_radius": radius}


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
        recording = Recording(("y",) if self.outputs_every else (), unrolled=self.unrolled)
        outcome = judgement.judge(simulation, roll_out(simulation, index, recording))
        if self.pooled:
            tracks = outcome.tracking_rmse < simulation.threshold * outcome.reference_rms
            outcome = dataclasses.replace(outcome, tracks=tracks)
        metrics = summarised(simulation, outcome, self.transients)
        if self.pooled:
            metrics = {name: x for name, x in metrics.items() if name not in ("error_ratio", "peak_input", "meets")}
        elif len(tracked := simulation.controller.wiring.tracked) > 1:
            metrics |= {
                f"{OF_OUTPUT}{output}": outcome.measures["tracking_rmse"][i] for i, output in enumerate(tracked)
            }
        if self.stability:
            metrics["loop_matrix"] = loop_matrices(simulation, outcome)[0]
        if self.outputs_every:
            metrics["y"] = outcome.signals["y"][:: self.outputs_every, list(simulation.controller.wiring.tracked)]
        return metrics

    def finish(self, metrics: Metrics) -> Metrics:
        """The part of a batch's verdict that needs LAPACK."""
        if not self.stability:
            return metrics
        return with_stability(metrics, spectral_radii(metrics.pop("loop_matrix")))
