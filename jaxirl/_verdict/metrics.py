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
from jaxirl._plants.disturbances import PREFIX
from jaxirl._requirements.margins import Stable
from jaxirl._requirements.protocol import (
    SLACK,
    Finding,
    LoopRequirement,
    MarginRequirement,
    SignalRequirement,
    of_the_loop_alone,
)
from jaxirl._requirements.registry import REQUIREMENTS
from jaxirl._verdict import judgement
from jaxirl._verdict.cause import was_simulated
from jaxirl._verdict.frequency import required_margins
from jaxirl._verdict.judgement import Judged
from jaxirl._verdict.linearisation import FinalLoop, final_loop, loop_size
from jaxirl._verdict.stability import Stability, decide, is_stable, is_unstable

Metrics = dict[str, np.ndarray]
# With several tracked outputs, each has a metric of this name and its number.
OF_OUTPUT = "tracking_rmse_of_output_"
# Each requirement with a measure has a metric of this name and its key, which passes 1 where it is missed.
SHORTFALL_OF = "shortfall_"
_TOTALS = ("tracking_rmse", "observer_rmse", "overall_rmse", "effort", "bounded")
_TRANSIENTS = ("overshoot", "settling_time", "peak_input")


def for_the_engine(simulation: Simulation) -> Simulation:
    return dataclasses.replace(simulation, plant=simulation.plant.in_plain_arithmetic())


def with_plant(simulation: Simulation, values: dict[str, Array]) -> Simulation:
    """With drawn values: the plant's, and perhaps those of the disturbances."""
    disturbing = {name: value for name, value in values.items() if name.startswith(PREFIX)}
    return dataclasses.replace(
        simulation,
        plant=simulation.plant.with_values({name: x for name, x in values.items() if name not in disturbing}),
        imperfections=simulation.imperfections.with_values(disturbing),
    )


def summarised(simulation: Simulation, judged: Judged, transients: bool) -> dict[str, Array]:
    """One number for each metric of a judged run: that of its worst output or input. `concluded` completes it."""
    trace = judged.trace
    required = simulation.requirements
    metrics = {name: getattr(trace, name) for name in _TOTALS}
    left = trace.bounded_samples.astype(simulation.threshold.dtype) * simulation.controller.wiring.dt
    metrics |= {
        "tracks": judged.tracks,
        "cause": judgement.failure_cause(simulation, judged),
        "failure_time": jnp.where(trace.bounded, jnp.nan, left),
        "error_ratio": jnp.max(judged.error_ratio),
        **{name: jnp.max(getattr(judged, name)) for name in _TRANSIENTS if transients},
    }
    for each in required.of_kind(SignalRequirement):
        metrics[SHORTFALL_OF + each.key] = jnp.max(judgement.shortfall_of(each, simulation, judged))
        if each.is_metric:
            metrics[each.key] = jnp.max(each.values(judged.evidence(simulation)))
    if required.each:
        metrics["shortfall"] = jnp.max(judgement.shortfalls(simulation, judged))
    if of_the_loop_alone(required) and required.of_kind(MarginRequirement):
        metrics["shortfall"] = jnp.where(trace.bounded, 0, metrics["shortfall"])
    findings = judgement.findings(simulation, judged)
    findings |= {x.key: Finding(jnp.asarray(False), jnp.asarray(False)) for x in required.of_kind(LoopRequirement)}
    for name, finding in findings.items():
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
    unstable = is_unstable(stability)
    findings = {Stable.key: Finding(is_stable(stability), unstable)} if f"meets_{Stable.key}" in metrics else {}
    values = {} if loop is None else required_margins(loop, stability)
    for key, kind in REQUIREMENTS.items():
        if issubclass(kind, MarginRequirement) and f"meets_{key}" in metrics:
            value = values.get(key, np.where(unstable, kind.when_unstable, np.nan))
            ratio = radius if loop is None else kind(loop.requirements.limit(key)).shortfall(value)
            findings[key] = Finding(ratio <= SLACK, unstable | (ratio > SLACK))
            worst = np.fmax(metrics["shortfall"], ratio).astype(metrics["shortfall"].dtype)
            metrics = metrics | {key: value, SHORTFALL_OF + key: ratio, "shortfall": worst}
    for name, finding in findings.items():
        others = Finding(metrics["meets"], ~metrics["meets"] & ~metrics["undecided"])
        metrics = metrics | _as_metrics(name, finding) | _as_metrics("", others.together_with(finding))
    return metrics | {"spectral_radius": radius, "stability": stability} if wanted else metrics


@dataclasses.dataclass(frozen=True)
class Measure:
    """One run's metrics. It is hashable, so that equal ones share a compilation.

    Attributes:
        outputs_every: also keep the outputs, at every so many samples, and any final loop.
        keeps_loop: keep any final loop even so. The program is the same.
        pooled: let one error for all outputs, at the samples alone, decide whether a run tracks.
    """

    transients: bool = False
    stability: bool = False
    outputs_every: int = 0
    pooled: bool = False
    keeps_loop: bool = dataclasses.field(default=False, compare=False)

    def __call__(self, simulation: Simulation, run: tuple[Array, ...]) -> dict[str, PyTree]:
        """`run` holds its index, its plant's values, and perhaps other numbers of the simulation by their paths."""
        index, values, *own = run
        simulation = naming.with_leaves(simulation, dict(*own))
        simulation = for_the_engine(with_plant(simulation, values))
        recording = Recording(("y",) if self.outputs_every else (), transients=self.transients, earlier=self.stability)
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
        is_kept = loop is not None and (self.keeps_loop or self.outputs_every)
        return concluded(metrics, loop, self.stability) | ({"loop": loop} if is_kept else {})
