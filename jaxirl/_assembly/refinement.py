"""How fast a continuous controller is sampled to be judged, so that no resonance of any plant hides between samples."""

import dataclasses
import math
from collections.abc import Callable, Iterable

import numpy as np

from jaxirl._design import feedback
from jaxirl._loop.simulation import Simulation
from jaxirl._plants.protocol import Values
from jaxirl._plants.system import System

# A resonance with a peak of loop gain under this leaves a gain margin of over 100.
_LEAST_PEAK = 0.01
# In radians. A resonance may turn this far in a refined sample, which lags it by under 1.5°.
_TURN = 0.05
# Past this, a slow pole of the refined loop could not be told from an integrator.
_MOST_REFINEMENT = 2**16


def with_refinement_for(simulation: Simulation, draws: Callable[[], Iterable[Values]]) -> Simulation:
    """Refined enough for its own plant at each of some values, before and after any change.

    The sample time suits the nominal plant alone, whose resonances may be better damped than those of the others.
    """
    controller = simulation.controller.continuous_form()
    if controller is None:
        return simulation
    own = simulation.plant.values()
    factors = simulation.change.factors if simulation.change else {}
    models = {System.of(simulation.controller.wiring.model, None)}
    with np.errstate(all="ignore"):
        for values in draws():
            before = {name: values.get(name, value) for name, value in own.items()}
            after = {name: value * factors.get(name, 1) for name, value in before.items()}
            for each in (before, after) if factors else (before,):
                form = simulation.plant.with_values(each).linear_form()
                if form is not None and all(np.isfinite(matrix).all() for matrix in form):
                    A, B, C, D = (np.asarray(matrix, float) for matrix in form)
                    models.add(System(A, B, C, D))
        fastest = max(feedback.fastest_resonance(model, controller, _LEAST_PEAK) for model in models)
    needed = fastest * float(simulation.controller.wiring.dt) / _TURN
    if needed <= simulation.refinement:
        return simulation
    return dataclasses.replace(simulation, refinement=min(2 ** math.ceil(math.log2(needed)), _MOST_REFINEMENT))
