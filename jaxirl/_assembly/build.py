"""From a specification to a simulation."""

import math

import numpy as np

from jaxirl._assembly.design import design_of, quietly
from jaxirl._assembly.levels import with_levels
from jaxirl._assembly.refinement import with_refinement_for
from jaxirl._assembly.requirements import build_requirements, build_yardstick
from jaxirl._base.errors import InputError
from jaxirl._base.numerics import in_precision
from jaxirl._design.plan import with_task_of
from jaxirl._laws.registry import law_of
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.build import Plants, build_plants
from jaxirl._plants.disturbance_settings import build_change, build_imperfections, build_limits
from jaxirl._plants.variation import extended
from jaxirl._scenario import usage
from jaxirl._scenario.extremes import blaming_extremes
from jaxirl._scenario.specification import Specification


@quietly()
def build(specification: Specification, drawn: bool = False) -> Simulation:
    """`drawn` asks for the plant in the form in which a study varies it."""
    with blaming_extremes(specification.data):
        built = with_refinement_for(with_levels(_assembled(specification, drawn)), lambda: [{}])

    return in_precision(built, specification.settings.simulation.dtype)


def _assembled(specification: Specification, drawn: bool) -> Simulation:
    settings = specification.settings
    basis = specification.designed_for
    design = design_of(basis)
    plan = design.plan
    known = plants = build_plants(specification, drawn)
    if basis is not specification:
        known = build_plants(basis)
        _require_same_signals(plants, known, plan.dt)
        plan = with_task_of(plan, specification, known.resting_output, plants)
    limits = build_limits(settings.imperfections, known)
    wiring = Wiring(
        known.model, np.asarray(plan.dt), plan.tracked, limits, known.operating_input, known.operating_output
    )
    usual_size = np.maximum(plan.sizes.outputs, plan.sizes.outputs[list(plan.tracked)].max())
    imperfections = build_imperfections(settings, plants, plan.dt)
    change = build_change(specification, plants.system, plan.steps * plan.dt)
    return Simulation(
        plant=extended(plants, settings, plan.dt, plan.bandwidth, drawn, change.factors if change else {}),
        controller=law_of(settings).build(basis, design, wiring),
        reference=plan.reference,
        imperfections=imperfections,
        change=change,
        threshold=np.asarray(settings.simulation.threshold),
        output_limit=np.abs(plants.resting_output) + settings.simulation.divergence_limit * usual_size,
        weight_limit=np.asarray(settings.simulation.divergence_limit),
        seed=np.asarray(settings.simulation.seed, np.int64),
        steps=plan.steps,
        requirements=build_requirements(specification, plan, plants),
        yardstick=build_yardstick(plan, plants, imperfections),
    )


def _require_same_signals(plants: Plants, known: Plants, dt: float) -> None:
    usage.use("designed_for")
    if any(plants.counts[kind] != known.counts[kind] for kind in ("inputs", "outputs")):
        raise InputError("plant: a case must keep the inputs and outputs that the controller was designed for.")
    if not math.isclose(plants.fixed_dt or dt, dt):
        raise InputError(f"plant.dt: a case must keep the sample time of the controller, which is {dt:g} s.")
