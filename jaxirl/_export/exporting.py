"""From a controller to its checked C files."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from jaxtyping import PyTree

from jaxirl._base.errors import InputError
from jaxirl._base.numerics import in_precision
from jaxirl._base.wording import either
from jaxirl._engine.graph import Unsupported
from jaxirl._engine.schedule import Routine
from jaxirl._export import checking
from jaxirl._export.recording import record
from jaxirl._export.sources import Origin, Sources
from jaxirl._export.stepper import Resumed, Stepper
from jaxirl._loop.simulation import Simulation
from jaxirl._requirements.protocol import needs_final_loop

# Each call of the C from a simulation passes through Python. In a longer run JAX's float32 step stands in for it.
_MOST_CALLS = 20_000


class Exported(NamedTuple):
    """The files, and what was found by trying them.

    Attributes:
        operations: an upper bound on those of one step.
        largest_difference: in the self-test of `samples` samples, or None if it could not be built here.
    """

    files: dict[str, bytes]
    dtype: str
    state_bytes: int
    operations: int
    samples: int
    tolerance: float
    largest_difference: float | None
    warnings: list[str]


def exported(name: str, simulation: Simulation, start: Resumed, dtype: str, origin: Origin) -> Exported:
    """`simulation` is in float64, and has the controller that `start` holds sampled."""
    resumed = start.in_precision(dtype)
    try:
        stepper = Stepper(resumed)
        sources = Sources(name, stepper, origin)
    except Unsupported as reason:
        way_out = f"Simplify it, or export its gains alone with {either('frozen=True', '--frozen')}."
        raise InputError(f"The law {origin.law} cannot be exported, since {reason}. {way_out}") from None
    recorded = record(simulation, resumed)
    files = sources.files | sources.self_test(recorded)
    difference = None
    warnings = []
    stepping = checking.in_jax(resumed)
    with tempfile.TemporaryDirectory() as folder:
        try:
            if program := checking.compiler():
                built = checking.Built(name, files, Path(folder), program)
                difference = built.largest_difference()
                if simulation.steps <= _MOST_CALLS:
                    stepping = built.stepping(sources.state_bytes, resumed.first_input)
        except OSError as error:
            warnings.append(f"The self-test could not be built here. {error}")
        if difference is not None and not difference <= recorded.tolerance:
            way_out = " Rounding may be the cause, so try float64." if dtype == "float32" else ""
            warnings.append(f"The self-test FAILED: the C does not give the simulated inputs. Do not use it.{way_out}")
        if dtype == "float32":
            warnings += _of_single_precision(simulation, start, stepping)
    operations = _most_operations(stepper.program.schedule.main)
    return Exported(
        files, dtype, sources.state_bytes, operations, len(recorded.u), recorded.tolerance, difference, warnings
    )


def of_sampling(continuous: Simulation, sampled: Simulation) -> list[str]:
    """The code is sampled, though the margins that were judged may be those of the continuous controller."""
    before, after = map(checking.verdict_of_loop, (continuous, sampled))
    if not (lost := [name for name in before if before[name] and not after[name]]):
        return []
    return [
        f"Sampled every {sampled.controller.wiring.dt:g} s, the nominal loop misses {' and '.join(lost)}, which the "
        "continuous controller meets. Set a shorter simulation.dt, and verify the design with it."
    ]


def _most_operations(routine: Routine) -> int:
    """If every branch is taken."""
    each = sum(_most_operations(item) if isinstance(item, Routine) else 1 for item in routine.order)
    return each * (1 if routine.block.length is None else routine.block.length)


def _of_single_precision(
    simulation: Simulation, start: Resumed, stepping: tuple[PyTree, checking.Advance]
) -> list[str]:
    usual = checking.verdict_with(simulation, checking.in_jax(start.in_precision("float64")), "float64")
    single = checking.verdict_with(simulation, stepping, "float32")
    if needs_final_loop(simulation.requirements):
        usual |= checking.verdict_of_loop(simulation)
        single |= checking.verdict_of_loop(in_precision(simulation, "float32"))
    if not (differing := [name for name in usual if usual[name] != single[name]]):
        return []
    said = "; ".join(f"{name} is {'met' if single[name] else 'not met'}" for name in differing)
    return [f"In float32 the nominal loop gets another verdict than in float64: {said}. Export it in float64."]
