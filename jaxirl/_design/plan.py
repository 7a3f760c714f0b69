"""The choices that all loops share: tracked outputs, time scale and signal scales."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.notes import Note, NoteKind
from jaxirl._base.text import counted
from jaxirl._design import automatic
from jaxirl._design.automatic import RADIANS_PER_SAMPLE, Sizes
from jaxirl._design.declared import Declared, declared_in, with_upsets
from jaxirl._design.steady_state import SteadyState
from jaxirl._plants.build import Plants
from jaxirl._plants.disturbance_settings import longest_sample
from jaxirl._plants.reference import Reference
from jaxirl._plants.reference_settings import Task, build_reference, reference_columns, settled_samples, task_of
from jaxirl._plants.system import System
from jaxirl._scenario import usage
from jaxirl._scenario.labels import index_of
from jaxirl._scenario.schema import LOOPS, Section
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import vector

# A run that nobody gave a length has between so many samples, and lasts so many settling times.
FEWEST_STEPS = 2000
_MOST_STEPS = 1e6
_SETTLING_TIMES = 6
# In powers of e in a sample. No fit or design can follow more.
_MOST_GROWTH = 20
# A zero is slow if the run lasts fewer than so many of its time constants.
_SLOW_ZERO = 20
# A loop lags a moving reference by its speed over the bandwidth, which must stay well under the threshold.
_SPEED_MARGIN = 100
_RADIANS_TO_SETTLE = 12
# For each key, the field of `Sizes` that it sets and what it has a number for.
_SCALES = {"state_scale": ("state", "state"), "input_scale": ("inputs", "input"), "output_scale": ("outputs", "output")}


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is chosen before any law is designed.

    Attributes:
        paper: whether what is left out follows the paper and not the desired model.
        scaling: whether laws see their signals divided by `sizes`.
        linearised: whether the model is the tangent of a nonlinear plant.
        settled: the samples at which a reference that jumps late in the run is judged.
    """

    model: System
    tracked: tuple[int, ...]
    reference: Reference
    task: Task
    declared: Declared
    bandwidth: float
    dt: float
    steps: int
    sizes: Sizes
    paper: bool
    scaling: bool
    dtype: str
    linearised: bool
    settled: np.ndarray | None
    notes: tuple[Note, ...]

    @property
    def is_obstructed(self) -> bool:
        """Whether the task itself stands in the way, so that no bandwidth would mend it."""
        return any(note.kind is not NoteKind.DESIGN for note in self.notes)

    def noting(self, texts: Iterable[str], kind: NoteKind = NoteKind.DESIGN) -> Self:
        return dataclasses.replace(self, notes=(*self.notes, *(Note(text, kind) for text in texts)))

    @property
    def last_event(self) -> float:
        return max(float(self.reference.start), self.declared.last_event)

    def retimed(self, dt: float, duration: float) -> Self:
        steps = _count_steps(duration, dt)
        return dataclasses.replace(self, dt=dt, steps=steps, settled=settled_samples(self.reference, dt, steps))


def make_plan(
    specification: Specification, plants: Plants, bandwidth: float | None = None, slack: np.ndarray | float = 1.0
) -> Plan:
    """`bandwidth` is one to take in place of that which suits the bare model.

    `slack` multiplies the scale of each tracked output, so that its error weighs less.
    """
    settings = specification.settings
    model = System.of(plants.model, plants.fixed_dt)
    notes = _check_model(model, "model" if settings.model.A is not None or settings.model.B is not None else "plant")
    tracked, tracking_notes = _tracked_outputs(specification, model)
    notes += tracking_notes
    resting = plants.resting_output[list(tracked)]
    reference = build_reference(specification, resting)
    task = task_of(reference, resting, settings.simulation.duration, settings.rules.edges)
    declared = declared_in(settings, plants)
    if settings.rules.imperfections:
        task = with_upsets(task, settings, plants, model, list(tracked), declared)

    with usage.unrecorded():  # These bear only on a law that takes them from the plan, and that law says so.
        chosen = {name: getattr(settings.learning, name) for name in ("defaults", "scaling", "bandwidth", *_SCALES)}
        spelt_out = any(settings.learning.of(loop, Section).has(x) for loop in LOOPS for x in ("actor", "critic"))
    paper = spelt_out if chosen["defaults"] is None else chosen["defaults"] == "paper"
    duration = settings.simulation.duration or task.duration
    if duration is None and paper and plants.fixed_dt:
        # The paper's costs set the loop's speed, so the settling of an automatic design says nothing about it.
        duration = float(reference.start) + FEWEST_STEPS * plants.fixed_dt
    if duration and plants.fixed_dt:
        _count_steps(duration, plants.fixed_dt)
    else:
        usage.use("learning.bandwidth")

    candidates = _candidates(model, tracked, task, plants.fixed_dt, duration, chosen["bandwidth"] or bandwidth)
    # No bandwidth mends an impossible task, and a search would only find one that hides it.
    candidates = candidates[:1] if notes else candidates
    scale = automatic.choose_time_scale(
        model, tracked, task.size * slack, candidates, plants.fixed_dt, duration or math.inf
    )
    longest = min(map(longest_sample, declared.disturbances), default=math.inf)
    if plants.fixed_dt is None and scale.dt > longest:
        scale = automatic.choose_time_scale(
            model, tracked, task.size * slack, [scale.bandwidth], automatic.round_down(longest), duration or math.inf
        )
    if duration is None:
        length = max(FEWEST_STEPS * scale.dt, _SETTLING_TIMES * scale.settling if math.isfinite(scale.settling) else 0)
        duration = max(float(reference.start), declared.last_event) + min(_round_up(length), _MOST_STEPS * scale.dt)
    if math.isinf(scale.settling) and not notes and not paper:
        notes.append(Note(_why_slow(model.outputs(tracked), duration), NoteKind.DESIGN))

    sizes = automatic.signal_sizes(model, tracked, task.size * slack, scale.bandwidth)
    for name, (field, of) in _SCALES.items():
        if chosen[name] is not None:
            stated = vector(f"learning.{name}", chosen[name], len(getattr(sizes, field)), of)
            sizes = dataclasses.replace(sizes, **{field: stated})
    steps = _count_steps(duration, scale.dt)
    return Plan(
        model,
        tracked,
        reference,
        task,
        declared,
        scale.bandwidth,
        scale.dt,
        steps,
        sizes,
        paper,
        scaling=not paper if chosen["scaling"] is None else chosen["scaling"],
        dtype=settings.simulation.dtype,
        linearised=plants.operating_input is not None,
        settled=settled_samples(reference, scale.dt, steps),
        notes=tuple(notes),
    )


def _candidates(
    model: System, tracked: tuple[int, ...], task: Task, dt: float | None, duration: float | None, fixed: float | None
) -> list[float]:
    """The bandwidths to try. A run must be long enough, in the loop's own time, to learn and then to settle."""
    if model.dt is None and dt and model.growth() * dt > _MOST_GROWTH:
        raise InputError(
            f"simulation.dt: the desired model grows by over e^{_MOST_GROWTH} in a sample. "
            f"Use {1 / model.growth():.1g} or less."
        )
    if fixed:
        return [fixed]
    radians = RADIANS_PER_SAMPLE * FEWEST_STEPS / (4 if dt else 2)
    slowest = max(_SPEED_MARGIN * task.speed, radians / (duration or math.inf), _RADIANS_TO_SETTLE / task.hold)
    return automatic.bandwidths(model, tracked, slowest, dt)


def _modes(modes: np.ndarray) -> str:
    return ", ".join(
        f"{z.real:.4g}" if abs(z.imag) <= 1e-9 * abs(z) else f"{z.real:.4g}{z.imag:+.4g}i" for z in modes + 0
    )


def _why_slow(model: System, duration: float) -> str:
    zeros = model.rates(model.zeros())
    limiting = zeros[(zeros.real > 0) | (np.abs(zeros) < _SLOW_ZERO / duration)]
    text = "No bandwidth that was tried settles a step on the desired model itself."
    if len(limiting):
        text += f" Its slow or unstable zeros include {_modes(limiting[np.argsort(abs(limiting))][:4])}."
    return f"{text} Try a longer simulation.duration, or fewer simulation.tracked_outputs."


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


def _check_model(model: System, section: str) -> list[Note]:
    if len(stuck := model.lasting(model.uncontrollable())):
        raise InputError(
            f"{section}.A, {section}.B: the desired model cannot be stabilised, because no input reaches its mode at "
            f"{_modes(stuck)}. Check B, or remove that mode."
        )
    hidden = model.unobservable()
    hidden = hidden[model.rates(hidden).real > 1e-9]
    if len(hidden):
        return [
            Note(f"No output sees the unstable mode at {_modes(hidden)}, so no controller can hold it. Add an output.")
        ]
    return []


def _tracked_outputs(specification: Specification, model: System) -> tuple[tuple[int, ...], list[Note]]:
    steady = SteadyState(model)
    p, m = model.D.shape
    stated = specification.settings.simulation.tracked_outputs
    names = specification.settings.plant.outputs
    given = (
        None if stated is None else [index_of("simulation.tracked_outputs", each, names, "outputs") for each in stated]
    )
    if given is not None and (not given or max(given) >= p or len(set(given)) < len(given)):
        raise InputError(f"simulation.tracked_outputs must list different outputs from 0 to {p - 1}, but is {given}.")
    holdable = steady.holdable()[: reference_columns(specification)]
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
    text = (
        f"The desired model cannot hold output {', '.join(map(str, tracked))} at a constant: {cause}. No controller "
        f"can follow a step with a bounded input. {way_out}, or use a reference with zero mean, such as a sine."
    )
    return tracked, [Note(text, NoteKind.IMPOSSIBLE)]


def with_task_of(plan: Plan, specification: Specification, resting_output: np.ndarray, plants: Plants) -> Plan:
    """For one of a scenario's cases: the timing that was designed, with the case's own reference and events."""
    settings = specification.settings
    resting = resting_output[list(plan.tracked)]
    reference = build_reference(specification, resting)
    task = task_of(reference, resting, settings.simulation.duration, settings.rules.edges)
    outputs = plan.sizes.outputs.copy()
    outputs[list(plan.tracked)] = np.maximum(outputs[list(plan.tracked)], np.where(task.held, 0, task.size))
    case = dataclasses.replace(
        plan,
        reference=reference,
        task=task,
        declared=declared_in(settings, plants),
        sizes=dataclasses.replace(plan.sizes, outputs=outputs),
    )
    later = max(case.last_event - plan.last_event, 0)
    return case.retimed(plan.dt, settings.simulation.duration or task.duration or plan.steps * plan.dt + later)
