"""Everything that `jaxirl` exports. Each name here is a promise."""

from jaxirl._api.check import Check, check
from jaxirl._api.comparison import Comparison, compare
from jaxirl._api.contraction import Contraction, contraction
from jaxirl._api.controller import Controller
from jaxirl._api.explore import Explorer, explore
from jaxirl._api.export import Export, export
from jaxirl._api.fit import Fit, fit
from jaxirl._api.inspection import Inspection, inspect
from jaxirl._api.loading import load
from jaxirl._api.margins import Margins, margins
from jaxirl._api.run import Run, run
from jaxirl._api.scenario import Scenario
from jaxirl._api.simulation import simulate
from jaxirl._api.sources import NonlinearPlant, ParametricPlant
from jaxirl._api.stress import Stress, stress
from jaxirl._api.study import study
from jaxirl._api.study_result import Study
from jaxirl._api.tuning import Tuning, tune
from jaxirl._api.verification import Verification, verify
from jaxirl._base.cache import use_compilation_cache
from jaxirl._base.errors import InputError, StorageError
from jaxirl._laws.public import CustomController, Law, Transition, Weights
from jaxirl._loop.simulation import Simulation
from jaxirl._study.statistics import runs_needed
from jaxirl._verdict.outcome import Outcome

__all__ = [
    "Comparison", "Contraction", "Controller", "InputError", "Inspection", "Law", "NonlinearPlant", "Outcome", "Run",
    "Scenario", "Simulation", "StorageError", "Stress", "Study", "Transition", "Tuning", "Weights",
    "compare", "contraction", "inspect", "load", "run", "runs_needed", "simulate", "stress", "study", "tune",
    "CustomController", "Margins", "ParametricPlant", "margins",
    "Check", "Explorer", "check", "explore", "use_compilation_cache",
    "Verification", "verify", "Export", "export", "Fit", "fit",
]  # fmt: skip
