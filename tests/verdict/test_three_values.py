"""A requirement is met, missed or not decided, and statistics count only evidence."""

import control
import jax.numpy as jnp
import numpy as np
import pytest

import jaxirl

STABLE = {"requirements": {"stable": True}}
LAG = {"num": [1], "den": [2, 1]}


def study(*arguments, **options):
    return jaxirl.study(*arguments, progress=False, **options)


class Static:
    def __init__(self, shape):
        self.shape = shape

    def init(self, key):
        return {}

    def step(self, state, y, r, dt):
        return state, self.shape(r - y)


def test_a_light_mode_is_seen_at_the_automatic_sample_time():
    plant = control.tf(1, [2, 1]) * control.tf(90**2, [1, 0.3, 90**2])
    growth = control.feedback(plant * control.tf([2, 1], [1, 0])).poles().real.max()
    run = jaxirl.run(STABLE, plant=plant, controller={"kp": 2, "ki": 1}, duration=10)
    assert not run.meets and np.log(run.spectral_radius) / run.data.time[1] == pytest.approx(growth, rel=0.05)


def test_a_dead_time_of_thousands_of_samples_is_decided():
    # A lag of 2 s with 30 s of dead time is unstable for kp over 1.0191.
    scenario = {"plant": {**LAG, "dead_time": 30}, **STABLE}
    runs = [jaxirl.run(scenario, controller={"kp": kp}, dt=0.015, duration=45) for kp in (1.01, 1.03)]
    assert [run.to_dict()["requirements"]["stable"]["met"] for run in runs] == [True, False]
    assert 1.01 * runs[0].margins["gain"][1] == pytest.approx(1.0191, rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "shape", "met"),
    [
        (LAG, jnp.sign, None),
        (LAG, lambda error: jnp.clip(9 * error, -0.3, 0.3), None),
        ({"num": [1], "den": [1, 0]}, lambda error: error**3, None),
        (LAG, lambda error: 3 * jnp.tanh(error), True),
    ],
    ids=["a relay", "clipped", "no slope at rest", "smooth"],
)
def test_a_linearisation_must_speak_for_the_loop(plant, shape, met):
    settings = {"plant": plant, "controller": Static(shape), "dt": 0.1, "duration": 30, "amplitude": 0.77}
    run = jaxirl.run(STABLE, **settings)
    assert run.to_dict()["requirements"]["stable"]["met"] is met and run.meets == bool(met)
    assert (run.margins is None) == ("not decided" in repr(run)) == (met is None)
    if shape is jnp.sign:
        cell = study(STABLE, **settings, runs=4).to_dict()["cells"][0]
        assert (cell["meets"], cell["undecided"], cell["not_unstable"]) == (0, 1, 0)


def test_a_loop_that_its_limits_hold_open_is_not_called_stable():
    scenario = jaxirl.Scenario(STABLE, plant=LAG, controller={"kp": 3, "ki": 1}, dt=0.1, duration=30)
    found = study(scenario, runs=2, sweep={"saturation": [0.5, 2.0]}).shares()
    assert list(found.meets) == [0, 1] and list(found.undecided) == [1, 0]


@pytest.mark.parametrize(("pole", "met"), [(-1e-3, True), (0.0, None), (4e-8, None), (4e-6, False), (1e-3, False)])
def test_a_cancelled_slow_pole_is_not_stable(pole, met):
    plant = {"A": [[pole]], "B": [[1]], "C": [[1]]}
    controller = {"A": [[0.9]], "B": [[1]], "C": [[np.exp(0.1 * pole) - 0.9]], "D": [[-1]], "dt": 0.1}
    run = jaxirl.run(STABLE, plant=plant, controller=controller, input_gain=-1, duration=10)
    assert run.to_dict()["requirements"]["stable"]["met"] is met


def test_a_failed_solver_decides_nothing():
    stiff = jaxirl.NonlinearPlant(lambda t, x, u, p: 3e4 * (u - x), [0.0], [0.0])
    report = jaxirl.run(STABLE, plant=stiff, controller={"ki": 1}, dt=0.1, duration=5, overshoot=10).to_dict()
    assert report["status"] == "solver failed" and report["margins"] is None and report["spectral_radius"] is None
    assert [found["met"] for found in report["requirements"].values()] == [None, None] and not report["meets"]


def test_a_step_is_measured_from_its_start_to_the_next_event():
    plant = {"A": [[0, 1], [0, -2]], "B": [[0], [1]], "C": [[1, 0]], "x0": [-80, 0]}
    scenario = jaxirl.Scenario(
        plant=plant, controller={"kp": 4}, dt=0.002, duration=12, load=5, load_time=9, overshoot=20
    )
    down = jaxirl.run(scenario, amplitude=-83).to_dict()
    assert down["overshoot"] == pytest.approx(100 * np.exp(-np.pi / 3**0.5), rel=0.01)
    assert down["requirements"]["overshoot"]["met"] is True
    assert jaxirl.run(scenario, load_time=0.5).to_dict()["requirements"]["overshoot"]["met"] is None


def test_a_peak_between_samples_counts():
    plant = {"A": [[-1, 0, 0], [0, -1, 30], [0, -30, -1]], "B": [1, 0, 12], "C": [1, 1, 0]}
    run = jaxirl.run(plant=plant, controller={"kp": 0.6, "ki": 1.2}, dt=2 * np.pi / 30, duration=20)
    fine = control.c2d(control.ss(plant["A"], np.c_[plant["B"]], plant["C"], 0), 2 * np.pi / 3000)
    truth = 100 * (control.forced_response(fine, U=np.repeat(run.data.u.values[:, 0], 100)).outputs.max() - 1)
    assert run.to_dict()["overshoot"] == pytest.approx(truth, abs=0.5) and truth > 100 * (run.data.y.max() - 1) + 5


def test_only_physical_plants_are_counted():
    plant = {"num": ["K"], "den": ["m", 1], "parameters": {"K": 1.0, "m": 3.0}}
    uncertainty = {"parameters": dict.fromkeys(("K", "m"), {"relative": 0.8, "distribution": "normal"})}
    found = study(plant=plant, uncertainty=uncertainty, controller={"kp": 1, "ki": 0.3}, dt=0.1, duration=30, runs=200)
    cell, (K, m) = found.to_dict()["cells"][0], found.data.parameters.values.T
    assert cell["counted"] == (m > 0).sum() < 200 and cell["tracking"] == found.data.tracks[m > 0].mean()
    # A gain can pass through zero, so those runs count, and fail.
    assert cell["not_unstable"] <= np.mean(K[m > 0] > 0) < 1 and "change the sign of K" in repr(found)
    assert m[found.worst()] > 0


def test_repeats_count_once_and_a_sole_parameter_explains_all():
    scenario = jaxirl.Scenario(
        STABLE, plant={"num": [1], "den": [1, 3, 3, 1]}, controller={"kp": 1}, dt=0.1, duration=30
    )
    listed = study(scenario, plants=[{"gain": gain} for gain in (1, 1, 1, 9)], runs=50).to_dict()["cells"][0]
    assert (listed["counted"], listed["meets"]) == (2, 0.5)
    drawn = study(scenario.set({"uncertainty.parameters.gain": {"between": [1, 7.5]}}), runs=200)
    assert 0.8 < drawn.shares().meets[0] < 1 and drawn.sensitivity().iloc[0] == 1


def test_stress_finds_the_plant_that_fails_and_not_the_largest_error():
    plant = {"A": [[-1, 0], [0, -1]], "B": [["a", 0], [0, "1/a"]], "parameters": {"a": 1.0}}
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 30}, amplitude=[1000, 1], dt=0.01, duration=3)
    found = jaxirl.stress(scenario.set({"uncertainty.parameters.a": {"between": [0.8, 2]}}), steps=2, progress=False)
    assert not found.meets and found.to_dict()["values"]["a"] > 30 / 19
