"""The choices that all loops share: tracked outputs, time scale and signal scales."""

import dataclasses
import math

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.text import counted
from jaxirl._design import automatic
from jaxirl._design.automatic import RADIANS_PER_SAMPLE, Sizes
from jaxirl._design.robustness import Declared
from jaxirl._design.system import SteadyState, System
from jaxirl._loop.controller import LOOPS
from jaxirl._scenario import surroundings, usage
from jaxirl._scenario.declared import declared, with_upsets
from jaxirl._scenario.labels import index_of
from jaxirl._scenario.plants import Plants
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.surroundings import Demand
from jaxirl._scenario.values import vector
from jaxirl._systems.reference import Reference

_FEWEST_STEPS = 2000
# A loop lags a moving reference by its speed over the bandwidth, which must stay well under the threshold.
_SPEED_MARGIN = 100
_RADIANS_TO_SETTLE = 12
# For each key, the field of `Sizes` that it sets and what it has a number for.
_SCALES = {"state_scale": ("state", "state"), "input_scale": ("inputs", "input"), "output_scale": ("outputs", "output")}


@dataclasses.dataclass(frozen=True)
class Plan:
    """Attributes:
    paper: whether what is left out follows the paper and not the desired model.
    notes: what the user should know about this task.
    design_notes: the same about the automatic design, which a controller of the user's own does not use.
    """

    model: System
    tracked: tuple[int, ...]
    reference: Reference
    bandwidth: float
    dt: float
    steps: int
    sizes: Sizes
    paper: bool
    scaling: bool
    dtype: str
    linearised: bool
    notes: tuple[str, ...]
    declared: Declared
    demand: Demand
    settled: np.ndarray | None
    design_notes: tuple[str, ...] = ()


def describe_modes(modes: np.ndarray) -> str:
    return ", ".join(
        f"{z.real:.4g}" if abs(z.imag) <= 1e-9 * abs(z) else f"{z.real:.4g}{z.imag:+.4g}i" for z in modes + 0
    )


def make_plan(
    specification: Specification, plants: Plants, slowed_to: float | None = None, slack: np.ndarray | float = 1.0
) -> Plan:
    """`slowed_to` is a bandwidth to take in place of the one that suits the bare model.

    `slack` multiplies the scale of each tracked output, so that its error weighs less.
    """
    settings, learning = specification.settings, specification.settings.learning
    model = System.of(plants.model, plants.fixed_dt)
    notes = _check_model(model, "model" if settings.model.A is not None or settings.model.B is not None else "plant")
    tracked, tracking_notes = _tracked_outputs(specification, model)
    resting = np.zeros(len(tracked)) if plants.operating_output is None else plants.operating_output[list(tracked)]
    reference = surroundings.build_reference(specification, resting)
    demand = surroundings.demand(reference, resting, settings.simulation.duration, learning.rules)
    faults = declared(settings, plants)
    if learning.rules > 1:
        demand = with_upsets(demand, settings, plants, model, list(tracked), faults)

    spelt_out = any(learning.of(loop).has(name) for loop in LOOPS for name in ("actor", "critic"))
    with usage.unrecorded():  # These bear only on a law that takes them from the plan, and that law says so.
        chosen = {name: getattr(learning, name) for name in ("defaults", "scaling", "bandwidth", *_SCALES)}
    paper = spelt_out if chosen["defaults"] is None else chosen["defaults"] == "paper"
    duration = settings.simulation.duration or demand.duration
    if duration is None and paper and plants.fixed_dt:
        # The paper's costs set the loop's speed, so the settling of an automatic design says nothing about it.
        duration = float(reference.start) + _FEWEST_STEPS * plants.fixed_dt
    if duration and plants.fixed_dt:
        _count_steps(duration, plants.fixed_dt)
    # A run must be long enough, in the loop's own time, to learn and then to settle.
    horizon, radians = (duration or math.inf, RADIANS_PER_SAMPLE * _FEWEST_STEPS / (4 if plants.fixed_dt else 2))
    slowest = max(_SPEED_MARGIN * demand.speed, radians / horizon, _RADIANS_TO_SETTLE / demand.hold)
    if model.dt is None and plants.fixed_dt and model.growth() * plants.fixed_dt > 20:
        raise InputError(
            f"simulation.dt: the desired model grows by over e^20 in a sample. Use {1 / model.growth():.1g} or less."
        )
    fixed = chosen["bandwidth"] or slowed_to
    if not (plants.fixed_dt and duration):
        usage.use("learning.bandwidth")
    candidates = [fixed] if fixed else automatic.bandwidths(model, tracked, slowest, plants.fixed_dt)
    # No bandwidth mends an impossible task, and a search would only find one that hides it.
    candidates = candidates[:1] if notes or tracking_notes else candidates
    bandwidth, dt, settling, _ = automatic.choose_time_scale(
        model, tracked, demand.size * slack, candidates, plants.fixed_dt, horizon
    )
    if duration is None:
        length = max(_FEWEST_STEPS * dt, 6 * settling if math.isfinite(settling) else 0)
        duration = float(reference.start) + min(_round_up(length), 1e6 * dt)

    sizes = automatic.signal_sizes(model, tracked, demand.size * slack, bandwidth)
    for name, (field, of) in _SCALES.items():
        if (value := chosen[name]) is not None:
            sizes = dataclasses.replace(
                sizes, **{field: vector(f"learning.{name}", value, len(getattr(sizes, field)), of)}
            )

    scaling = not paper if chosen["scaling"] is None else chosen["scaling"]
    steps = _count_steps(duration, dt)
    slow = math.isinf(settling) and not notes and not tracking_notes and not paper
    dtype, linearised = settings.simulation.dtype, plants.operating_input is not None
    return Plan(
        model,
        tracked,
        reference,
        bandwidth,
        dt,
        steps,
        sizes,
        paper,
        scaling,
        dtype,
        linearised,
        (*notes, *tracking_notes),
        faults,
        demand,
        surroundings.settled_samples(reference, dt, steps),
        (_why_slow(model.outputs(tracked), duration),) if slow else (),
    )


def retimed(plan: Plan, dt: float, duration: float) -> Plan:
    steps = _count_steps(duration, dt)
    return dataclasses.replace(
        plan, dt=dt, steps=steps, settled=surroundings.settled_samples(plan.reference, dt, steps)
    )


def _why_slow(model: System, duration: float) -> str:
    zeros = model.rates(model.zeros())
    limiting = zeros[(zeros.real > 0) | (np.abs(zeros) < 20 / duration)]
    cause = f" Its slow or unstable zeros include {describe_modes(limiting[np.argsort(abs(limiting))][:4])}." * bool(
        len(limiting)
    )
    return (
        f"No bandwidth that was tried settles a step on the desired model itself.{cause} "
        "Try a longer simulation.duration, or fewer simulation.tracked_outputs."
    )


def _round_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / unit - 1e-9) * unit


def _count_steps(duration: float, dt: float) -> int:
    limits.require_at_most(
        "simulation.duration / simulation.dt", duration / dt, limits.STEPS, "Shorten the run or raise dt."
    )
    if round(duration / dt) < 4:
        raise InputError(f"simulation.duration ({duration:g}) must cover at least 4 samples of simulation.dt ({dt:g}).")
    return round(duration / dt)


def use_scales() -> None:
    """For a law that is designed from the plan's bandwidth and sizes."""
    usage.use(*(f"learning.{name}" for name in ("bandwidth", *_SCALES)))


def _check_model(model: System, section: str) -> list[str]:
    if len(stuck := model.lasting(model.uncontrollable())):
        raise InputError(
            f"{section}.A, {section}.B: the desired model cannot be stabilised, because no input reaches its mode at "
            f"{describe_modes(stuck)}. Check B, or remove that mode."
        )
    hidden = model.unobservable()
    hidden = hidden[model.rates(hidden).real > 1e-9]
    if len(hidden):
        return [
            f"No output sees the unstable mode at {describe_modes(hidden)}, so "
            "no controller can hold it. Add an output."
        ]
    return []


def _tracked_outputs(specification: Specification, model: System) -> tuple[tuple[int, ...], list[str]]:
    steady, (p, m) = SteadyState(model), model.D.shape
    stated, names = specification.settings.simulation.tracked_outputs, specification.settings.plant.outputs
    given = (
        None if stated is None else [index_of("simulation.tracked_outputs", each, names, "outputs") for each in stated]
    )
    if given is not None and (not given or max(given) >= p or len(set(given)) < len(given)):
        raise InputError(f"simulation.tracked_outputs must list different outputs from 0 to {p - 1}, but is {given}.")
    holdable = steady.holdable()[: surroundings.reference_columns(specification)]
    tracked = tuple(given or holdable or (0,))
    if steady.can_hold(tracked):
        return tracked, []
    if len(tracked) > m:
        cause = f"it has only {counted(m, 'input')}"
    elif not steady.working[list(tracked)].any():
        cause = "no input reaches it"
    else:
        cause = "it has a zero at the origin, so its steady-state gain is zero"
    way_out = f"Set simulation.tracked_outputs = {list(holdable)}" if holdable else "Measure another output"
    return tracked, [
        f"The desired model cannot hold output {', '.join(map(str, tracked))} at a constant: {cause}. No controller "
        f"can follow a step with a bounded input. {way_out}, or use a reference with zero mean, such as a sine."
    ]
