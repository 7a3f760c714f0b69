"""Margins, rise time, upsets and limits on signals as requirements, against python-control and closed forms."""

import control
import numpy as np
import pytest

import jaxirl

MARGINS = {"gain_margin": 2.0, "phase_margin": 45, "delay_margin": 0.1, "peak_sensitivity": 1.7}
SIMC = {
    "plant": {"num": ["K"], "den": [1, 0], "dead_time": 1.0, "parameters": {"K": 1.0}},
    "controller": {"kp": 0.5},
    "requirements": MARGINS,
}
LAG = {
    "plant": {"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]], "states": ["x"], "inputs": ["valve"]},
    "controller": {"kp": 2.0, "ki": 2.0},
    "simulation": {"dt": 0.002, "duration": 20},
}


def values(scenario, **settings):
    found = jaxirl.run(scenario, **settings).to_dict()["requirements"]
    return {name: each["value"] for name, each in found.items()}, {name: each["met"] for name, each in found.items()}


def test_the_loop_with_dead_time_has_its_published_margins():
    found, met = values(SIMC)
    expected = {"gain_margin": np.pi, "phase_margin": 61.35, "delay_margin": np.pi - 1, "peak_sensitivity": 1.5905}
    assert found == pytest.approx(expected, rel=4e-3) and all(met.values())


def test_an_unstable_loop_misses_every_margin_and_margins_alone_ask_for_no_tracking():
    assert not any(values(SIMC, **{"controller.kp": 1.6})[1].values())
    offset = jaxirl.run({"requirements": MARGINS}, plant=([1], [1, 2, 1]), controller={"kp": 1.0})
    assert offset.meets and not offset.tracks


def test_every_run_of_a_study_has_its_own_margins_and_the_searches_use_them():
    scenario = jaxirl.Scenario(SIMC).set({"uncertainty.parameters.K": {"relative": 0.7}})
    data = jaxirl.study(scenario, runs=64, progress=False).data
    gain = data.parameters.sel(parameter="K")
    np.testing.assert_allclose(data.gain_margin, np.pi / gain, 4e-3)
    np.testing.assert_array_equal(data.meets_phase_margin, 90 - np.degrees(gain / 2) > 45.05)
    worst = jaxirl.stress(scenario, steps=4, progress=False)
    assert not worst.meets and worst.to_dict()["values"]["K"] == pytest.approx(1.7)
    reach = jaxirl.margins(scenario, progress=False).to_dict()["requirements"]["gain_margin"]
    assert reach["gain"][1] == pytest.approx(np.pi / 2, rel=0.01)
    tuned = jaxirl.tune(scenario, steps=20, batch=8, test_runs=64, progress=False).to_dict()
    assert tuned["before"]["meets"] < 0.8 and tuned["tuned"]["meets"] == 1


def test_rise_time_peak_error_recovery_and_limits_have_their_closed_forms():
    # The loop is 2/(s + 2), and a unit load adds e^(−t) − e^(−2t).
    required = {"rise_time": 1.2, "peak_error": 0.2, "recovery_time": 5.0, "within": {"x": [-1, 1.3], "valve": [-1, 3]}}
    found, met = values(LAG | {"requirements": required, "disturbances": [{"amplitude": 1.0, "start": 10.0}]})
    recovery = -np.log((1 - np.sqrt(0.95)) / 2)
    expected = {"rise_time": np.log(9) / 2, "peak_error": 0.25, "recovery_time": recovery, "within": 1.25}
    assert found == pytest.approx(expected, rel=3e-3)
    assert met == {"rise_time": True, "peak_error": False, "recovery_time": True, "within": True}


@pytest.mark.parametrize(("start", "limit", "met"), [(15.0, 4.9, None), (30.0, 5.0, None), (17.0, 1.0, False)])
def test_a_recovery_that_the_run_cuts_short_is_no_pass(start, limit, met):
    assert values(LAG, load=1.0, load_time=start, recovery_time=limit)[1] == {"recovery_time": met}


def test_a_state_that_passes_its_limit_only_between_samples_misses():
    ringing = {"A": [[-1, 0, 0], [0, 0, 2 * np.pi], [0, -2 * np.pi, 0]], "B": [[1], [0], [0]], "C": [[1, 0, 0]]}
    ringing["A"][2][2] = -1e-3
    scenario = {"plant": ringing | {"x0": [0, 0, 1]}, "controller": {"kp": 0.3, "ki": 0.3}, "simulation": {"dt": 1.0}}
    found, met = values(scenario, duration=40, within={"x[1]": [-0.5, float("inf")]})
    assert found["within"] == pytest.approx(-1, abs=0.01) and met == {"within": False}


def test_the_sensitivity_of_two_inputs_is_its_largest_singular_value():
    plant = control.ss([[-1, 0.5], [0, -2]], [[1, 30], [0.02, 1]], np.eye(2), 0)
    pi = control.ss(np.zeros((2, 2)), np.eye(2), np.diag([3, 5]), np.eye(2))
    S = control.feedback(control.ss([], [], [], np.eye(2)), pi * plant)
    expected = np.linalg.svd(np.moveaxis(S(1j * np.geomspace(0.01, 100, 4000)), -1, 0), compute_uv=False).max()
    found, _ = values({}, plant=plant, controller={"kp": 1.0, "ki": [3, 5]}, peak_sensitivity=2)
    assert found["peak_sensitivity"] == pytest.approx(expected, rel=2e-3)
