"""The exported C, built strictly and with sanitisers, against `Controller` in a closed loop."""

import shutil
import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxirl
from jaxirl._cli.main import execute

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
DRIVER = """
#include <stdio.h>
#include "loop.h"
int main(void) {
    static loop_state state;
    double given[LOOP_OUTPUTS + LOOP_REFERENCES], u[LOOP_INPUTS];
    loop_init(&state);
    while (fread(given, sizeof given, 1, stdin)) {
        loop_step(&state, given, given + LOOP_OUTPUTS, u);
        fwrite(u, sizeof u, 1, stdout);
        fflush(stdout);
    }
    return 0;
}
"""
ONE = {"A": [[0.9, 0.1], [0, 0.8]], "B": [[0.0], [0.2]], "C": [[1, 0], [0, 1]], "dt": 0.1}
TWO = ONE | {"B": [[0.1, 0.02], [0.03, 0.2]]}
HELD = {"input_delay": 0.1, "saturation": 4.0, "rate_limit": 20.0, "noise": 0.002}
PI = {"kp": 0.5, "ki": 0.5}


class Soft:
    def init(self, key):
        return {"weights": jnp.zeros(1), "count": 0}

    def step(self, state, y, r, dt):
        weights = state["weights"] + 0.3 * dt * jnp.tanh(r - y[0])
        return {"weights": weights, "count": (state["count"] + 1) % 7}, weights + 1e-3 * state["count"].astype(float)


CASES = {
    **{law: {"plant": TWO, "law": law} for law in ("projection", "robust-projection", "guarded", "lqg", "pid")},
    **{f"{law}, one input": {"plant": ONE, "law": law} for law in ("projection", "frozen")},
    "least-squares": {"plant": ONE, "law": "least-squares", "window": 3},
    "mrac": {"plant": ONE | {"C": [[0, 1], [1, 0]]}, "law": "mrac", "input_delay": 0.0, "mrac_rate": 0.01},
    "standard": {"plant": TWO, "controller": {"kp": 0.5, "ti": 1.0, "td": 0.1, "setpoint_weight": 0.5}},
    "cascade": {"plant": ONE, "controller": PI | {"inner": PI | {"measures": 1}}},
    "feedback": {"plant": ONE, "controller": {"K": [[1, 1]], "ki": 1.0, "kr": 1.0}},
    "linear": {"plant": ONE, "controller": ([1, 1], [2, 0])},
    "jax": {"plant": ONE, "controller": Soft()},
}


class InC:
    def __init__(self, source, folder, **options):
        assert jaxirl.export(source, folder, name="loop", **options).largest_difference < 1e-9
        (folder / "main.c").write_text(DRIVER)
        sanitised = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
        subprocess.run(["gcc", *STRICT, *sanitised, "loop.c", "main.c", "-lm"], cwd=folder, check=True)
        subprocess.run(["gcc", *STRICT, "-fsyntax-only", "loop_replay.c"], cwd=folder, check=True)
        self.process = subprocess.Popen(folder / "a.out", stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)

    def step(self, y, r):
        self.process.stdin.write(np.r_[y, r].astype(float).tobytes())
        return np.frombuffer(self.process.stdout.read(64))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.communicate()
        assert self.process.returncode == 0


def closed_loop(controller, plant, samples, gain=1.0):
    """Each controller has a plant of its own, with a delay of one sample and the same noise."""
    A, B = np.array(plant["A"]), np.array(plant["B"])
    x, inputs = np.zeros(2), [np.zeros(B.shape[1])]
    for k, noise in enumerate(0.002 * np.random.default_rng(0).normal(size=(samples, 2))):
        inputs.append(controller.step(plant["C"] @ x + noise, np.full(B.shape[1], 1.0 if k % 4000 < 2000 else -0.5)))
        x = A @ x + B @ inputs[-2] * (gain if k > 500 else 1)
    return np.array(inputs)


@pytest.mark.parametrize("case", CASES)
def test_the_c_gives_the_controllers_inputs(case, tmp_path):
    scenario = jaxirl.Scenario(**HELD | CASES[case])
    expected = closed_loop(jaxirl.Controller(scenario), CASES[case]["plant"], 10_000)
    with InC(scenario, tmp_path) as exported:
        found = closed_loop(exported, CASES[case]["plant"], 10_000)
    assert np.abs(found - expected).max() < 1e-9 and np.ptp(expected) > 0.5


def test_a_changeover_of_the_guarded_law(tmp_path):
    scenario = jaxirl.Scenario(plant=ONE, law="guarded", input_delay=0.1, noise=0.002)
    expected = closed_loop(jaxirl.Controller(scenario), ONE, 10_000, gain=-1.0)
    with InC(scenario, tmp_path) as exported:
        found = closed_loop(exported, ONE, 10_000, gain=-1.0)
    # Only a policy that was learnt can hold a plant whose gain has changed its sign.
    assert expected[-1] == pytest.approx(-1, abs=0.2) and np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()


@pytest.mark.parametrize("frozen", [False, True])
def test_a_saved_controller_goes_on_and_bad_samples_change_nothing(frozen, tmp_path):
    controller = jaxirl.Controller(plant=ONE, sigma=0.05)
    closed_loop(controller, ONE, 100)
    controller.save(tmp_path / "learnt.npz")
    with InC(tmp_path / "learnt.npz", tmp_path, frozen=frozen) as exported:
        differences = []
        for k in range(20):
            u = exported.step([k / 9, 0.1], [1.0])
            for bad in ([np.nan, 0, 1], [0, 0, np.inf]):
                assert exported.step(bad[:2], bad[2:]) == u
            differences.append(abs(u - controller.step([k / 9, 0.1], [1.0])).max())
    assert (max(differences) > 1e-6) if frozen else (max(differences) < 1e-12)


def test_a_finite_sample_that_would_overflow_the_state_is_rejected(tmp_path):
    scenario = jaxirl.Scenario(plant=ONE, controller={"kp": 4.0, "ki": 0.5}, saturation=4.0)
    controller = jaxirl.Controller(scenario)
    with InC(scenario, tmp_path) as in_c:
        first = in_c.step([0.9, 0], [1])
        assert in_c.step([1e308, 0], [1]) == first == pytest.approx(controller.step([0.9, 0], [1]))
        assert in_c.step([0.8, 0], [1]) == pytest.approx(controller.step([0.8, 0], [1]))


def test_a_margin_that_sampling_takes_away_is_warned_of(tmp_path):
    scenario = jaxirl.Scenario(plant=([1], [1, 0]), dead_time=1.0, controller={"kp": 0.5}, phase_margin=61)
    assert jaxirl.run(scenario).meets
    with pytest.warns(UserWarning, match="misses phase_margin"):
        jaxirl.export(scenario, tmp_path)


def test_single_precision_keeps_the_verdict_or_warns(tmp_path):
    scenario = jaxirl.Scenario(plant=([1], [1, 1]), controller=PI, dt=0.01, duration=60, stable=True)
    assert jaxirl.export(scenario, tmp_path, dtype="float32").to_dict()["warnings"] == []
    with pytest.warns(UserWarning, match="tolerance is not met"):
        jaxirl.export(scenario.set({"requirements.tolerance": 1e-8}), tmp_path / "fine", dtype="float32")


def test_names_stay_text_and_what_has_no_bounded_time_is_refused(tmp_path, capsys):
    import jax

    class Iterating(Soft):
        def step(self, state, y, r, dt):
            return state, jax.lax.while_loop(lambda u: u[0] > 1, lambda u: u / 2, r - y[0])

    with pytest.raises(jaxirl.InputError, match="no fixed length"):
        jaxirl.export(None, tmp_path, plant=ONE, controller=Iterating())
    assert execute(["export", "--name", "a-b", "--out", str(tmp_path)]) == 2 and not list(tmp_path.iterdir())
    named = ONE | {"inputs": ["*/ #error ??/ /* é [°C]\\"]}
    with InC(jaxirl.Scenario(plant=named, controller=PI), tmp_path):
        assert "#error" in (tmp_path / "loop.h").read_text()


@pytest.mark.skipif(not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")), reason="needs QEMU")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("settings", [{}, {"plant": ONE, "controller": PI | {"kd": 0.1}}], ids=["paper", "pid"])
def test_the_self_test_passes_on_an_emulated_cortex_m4(settings, dtype, tmp_path):
    jaxirl.export(None, tmp_path, name="loop", dtype=dtype, **settings)
    processor = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2", "--specs=rdimon.specs"]
    sources = ["loop.c", "loop_replay.c", Path(__file__).with_name("cortex_m4.c"), "-Wl,--section-start=.vectors=0"]
    subprocess.run(["arm-none-eabi-gcc", *STRICT, *processor, *sources, "-lm"], cwd=tmp_path, check=True)
    emulator = ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-nic", "none", "-kernel", "a.out"]
    done = subprocess.run(emulator, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0 and "passed" in done.stdout + done.stderr
