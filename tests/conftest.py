import os
from pathlib import Path

import hypothesis
import jax
import matplotlib
import pytest

import jaxirl
from jaxirl._engine import running
from jaxirl._engine.program import Program

matplotlib.use("Agg")
# A silent promotion would turn a float32 run into a float64 one.
jax.config.update("jax_numpy_dtype_promotion", "strict")
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this test run, its workers and its subprocesses, and none of the user's."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ.update(
        JAX_COMPILATION_CACHE_DIR=folder, JAX_COMPILATION_CACHE_MAX_SIZE=str(2**30), OPENBLAS_NUM_THREADS="1"
    )
    return jaxirl.use_compilation_cache(folder)


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the published plants and users' files are not beside this checkout")
    return SHARED


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with every program that the engine reads or JAX lowers."""
    seen = []
    monkeypatch.setattr(running, "Program", lambda *given, **named: seen.append("engine") or Program(*given, **named))

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
