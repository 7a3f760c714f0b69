"""From a specification to a simulation."""

import jax
import numpy as np

from jaxirl._assembly.design import design_of, quietly
from jaxirl._assembly.requirements import build_requirements, build_yardstick
from jaxirl._base.types import Array
from jaxirl._laws.registry import law_of
from jaxirl._loop.simulation import Simulation
from jaxirl._loop.wiring import Wiring
from jaxirl._plants.build import build_plants
from jaxirl._plants.disturbance_settings import build_change, build_imperfections, build_limits
from jaxirl._plants.variation import extended
from jaxirl._scenario.extremes import blaming_extremes
from jaxirl._scenario.specification import Specification


@quietly()
def build(specification: Specification, drawn: bool = False) -> Simulation:
    """`drawn` asks for the plant in the form in which a study varies it."""
    with blaming_extremes(specification.data):
        built = _assembled(specification, drawn)

    def in_its_precision(leaf: Array) -> np.ndarray:
        leaf = np.array(leaf)
        return leaf.astype(specification.settings.simulation.dtype) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(in_its_precision, built)


def _assembled(specification: Specification, drawn: bool) -> Simulation:
    settings = specification.settings
    design = design_of(specification)
    plan = design.plan
    plants = build_plants(specification, drawn)
    limits = build_limits(settings.imperfections, plants)
    wiring = Wiring(
        plants.model, np.asarray(plan.dt), plan.tracked, limits, plants.operating_input, plants.operating_output
    )
    usual_size = np.maximum(plan.sizes.outputs, plan.sizes.outputs[list(plan.tracked)].max())
    imperfections = build_imperfections(settings.imperfections, plants, plan.dt)
    change = build_change(settings.change, plants.system, plan.steps * plan.dt)
    return Simulation(
        plant=extended(plants, settings, plan.dt, plan.bandwidth, drawn),
        controller=law_of(settings).build(specification, design, wiring),
        reference=plan.reference,
        imperfections=imperfections,
        change=change,
        threshold=np.asarray(settings.simulation.threshold),
        output_limit=np.abs(plants.resting_output) + settings.simulation.divergence_limit * usual_size,
        weight_limit=np.asarray(settings.simulation.divergence_limit),
        seed=np.asarray(settings.simulation.seed, np.int64),
        steps=plan.steps,
        requirements=build_requirements(settings.requirements, plan, plants),
        yardstick=build_yardstick(plan, plants, imperfections),
    )
