"""Whole studies on the engine, and what happens where it cannot or must not be used."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import MOTOR, TWO_INPUTS, simulate

import jaxirl
from jaxirl._engine import cpu, gpu, plain, running
from jaxirl._engine.program import Program
from jaxirl._study.cell import make_cell
from jaxirl._study.execution import thread_pool
from jaxirl._study.layouts import accelerator_tile
from jaxirl._verdict.metrics import Measure, for_the_engine

SCENARIOS = {
    "two inputs": {"plant": TWO_INPUTS, "noise": 1e-4, "duration": 20},
    "guarded": {"plant": MOTOR, "law": "guarded", "noise": 1e-3, "change": {"factors": {"B": -1}}, "duration": 30},
    "least squares": {"plant": MOTOR, "law": "least-squares", "noise": 1e-3, "duration": 15, "window": 3},
    "a table": {"plant": MOTOR, "law": "lqg", "reference": (np.arange(400.0), np.arange(400) // 90 % 2), "dt": 0.1},
    "nonlinear": {"plant": "pendulum", "controller": {"kp": 2, "ki": 4, "kd": 0.5}, "dt": 0.05, "duration": 5},
}


@pytest.mark.parametrize("case", SCENARIOS)
def test_a_study_gives_what_plain_jax_gives(case):
    scenario = jaxirl.Scenario(**SCENARIOS[case])
    found = jaxirl.study(scenario, runs=5, stability=False, progress=False)
    expected = simulate(make_cell(scenario._specification, 5).of_run(0))
    assert found.to_dict()["engine"] == "engine" and np.isfinite(expected.overall_rmse)
    assert found.data.overall_rmse[0].item() == pytest.approx(float(expected.overall_rmse), rel=1e-7)


def test_the_gradient_through_an_adaptive_solver_is_diffraxs(x64):
    simulation = jaxirl.Scenario(**SCENARIOS["nonlinear"]).build()

    def slope(simulation):
        def error(values):
            return jaxirl.simulate(simulation.replace(values)).overall_rmse

        return jax.grad(error)({"plant.mass": 1.0, "controller.kp": jnp.array([2.0])})

    found, how = running.once(slope, for_the_engine(simulation))
    assert how == "engine"
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), found, slope(simulation))


class Median:
    def init(self, key):
        return jnp.zeros(3)

    def step(self, errors, y, r, dt):
        errors = jnp.concatenate([errors[1:], r - y])
        return errors, 20 * jnp.sort(errors)[1]


def test_a_fall_back_says_why():
    scenario = jaxirl.Scenario(plant=MOTOR, controller=Median(), dt=0.01, duration=2)
    for found in (jaxirl.run(scenario).to_dict(), jaxirl.study(scenario, runs=3, progress=False).to_dict()):
        assert found["engine"] == "plain JAX, since there is no rule for the operation sort"
        assert any(found["engine"] in note for note in found["notes"])


def test_a_fault_of_the_engine_costs_speed_only(monkeypatch):
    monkeypatch.setattr(cpu, "_object_code", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="ZeroDivisionError.*Results are the same"):
        found, how = running.once(lambda x: x + 1, np.arange(3.0))
    assert found.tolist() == [1, 2, 3] and how.startswith("plain JAX")


@pytest.mark.parametrize("kernel", ["right", "wrong", "failing"])
def test_a_gpus_kernel_is_trusted_only_after_it_agrees_with_plain_jax(kernel, monkeypatch):
    """The launch is replaced by the same code with one lane, on the CPU."""
    cell = make_cell(jaxirl.Scenario(plant=MOTOR, controller={"kp": 20, "ki": 40}, duration=3)._specification, 70)
    with thread_pool() as pool:
        expected = running.submit(pool, Measure(), cell.simulation, cell.runs(0, 70), 8).wait()["overall_rmse"]

    class OnTheCpu(gpu.GpuCode):
        def __init__(self, program):
            super().__init__(program)
            self.one_lane = cpu.CpuCode(program, 1, 100)
            self.launched = self.launch

        def launch(self, shared, owns):
            if kernel == "failing":
                raise RuntimeError("no such target")
            results = np.zeros((len(owns), self.memory.sizes()["result"]), np.uint8)
            self.one_lane.execute(shared, owns, results)
            return results if kernel == "right" else np.roll(results, 1, axis=0)

    monkeypatch.setattr(running, "GpuCode", OnTheCpu)
    monkeypatch.setattr(running, "_target", lambda: f"gpu, {kernel}")
    warning = contextlib.nullcontext() if kernel == "right" else pytest.warns(UserWarning, match="the GPU's kernel")
    with warning, thread_pool() as pool:
        pending = running.submit(pool, Measure(), cell.simulation, cell.runs(0, 70), 70)
        np.testing.assert_allclose(pending.wait()["overall_rmse"], expected, rtol=1e-10)
    assert (pending.how == "engine") == (kernel == "right")


def test_the_whole_run_is_one_kernel_for_a_gpu(x64):
    cell = make_cell(jaxirl.Scenario(noise=1e-4)._specification, 1)
    closed = jax.make_jaxpr(Measure())(cell.simulation, jax.tree.map(lambda x: x[0], cell.runs(0, 1)))
    code = gpu.ptx(Program(closed, len(jax.tree.leaves(cell.simulation)), own_sines=True))
    assert code.count(".entry") == 1 and "call" not in code and "fma.rn.f64" in code


@pytest.mark.parametrize("settings", [{"law": "least-squares"}, {"plant": "pendulum"}])
def test_the_fall_back_lowers_for_cuda(settings, x64):
    cell = make_cell(jaxirl.Scenario(**settings)._specification, 1)
    assert all(runs <= accelerator_tile(cell.simulation, 2**40, runs) <= 1.25 * runs for runs in (3, 130, 20_001))
    assert accelerator_tile(cell.simulation, 2**30, None) < accelerator_tile(cell.simulation, 2**32, None)
    mapped = jax.jit(jax.vmap(lambda runs: Measure()(cell.simulation, runs)))
    text = jax.export.export(mapped, platforms=["cuda"])(cell.runs(0, 8)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text


def test_large_batches_of_lapack_calls_are_seen(x64):
    cell = make_cell(jaxirl.Scenario(law="least-squares")._specification, 32)
    assert not plain.may_deadlock(
        jax.make_jaxpr(jax.vmap(Measure(), (None, 0)))(cell.simulation, cell.runs(0, 32)).jaxpr
    )
    assert plain.may_deadlock(jax.make_jaxpr(jnp.linalg.inv)(np.ones((32, 20, 20))).jaxpr)


def test_running_out_of_device_memory_halves_the_tile(monkeypatch):
    usual, tried = plain.PlainJax._compile, []

    def scarce(self, size):
        tried.append(size)
        if size > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return usual(self, size)

    monkeypatch.setattr(plain.PlainJax, "_compile", scarce)
    with thread_pool() as pool, pytest.warns(UserWarning, match="out of memory"):
        found = running.submit(pool, lambda a, b: jnp.sort(a + b), np.ones(()), np.arange(10.0)[:, None], 16).wait()
    assert tried == [16, 8, 4] and found.ravel().tolist() == list(range(1, 11))
