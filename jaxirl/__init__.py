"""A fast, differentiable simulator of observer-based integral reinforcement learning control."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxirl._base.version import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from jaxirl._api.public import *  # noqa: F403

__all__ = [  # noqa: F405
    "Comparison", "Contraction", "Controller", "InputError", "Inspection", "Law", "NonlinearPlant", "Outcome", "Run",
    "Scenario", "Simulation", "StorageError", "Stress", "Study", "Transition", "Tuning", "Weights",
    "compare", "contraction", "inspect", "load", "run", "runs_needed", "simulate", "stress", "study", "tune",
    "CustomController", "Margins", "ParametricPlant", "margins",
    "Check", "Explorer", "check", "explore", "use_compilation_cache",
    "Verification", "verify", "Export", "export", "Fit", "fit",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    # On first use, so that `jaxirl --help` does not wait for JAX.
    if name in __all__:
        return getattr(importlib.import_module("jaxirl._api.public"), name)
    raise AttributeError(f"module 'jaxirl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
