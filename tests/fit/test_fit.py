import json
import tomllib

import known_logs
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import jaxirl
from jaxirl._cli.main import execute
from jaxirl._fit.paths import Form, responses

NAMES = {"inputs": ["u"], "outputs": ["y"]}
REPEATS = ["tclab_step_test.csv", *(f"validation_experiment_env_2_step_50_run_{run}.csv" for run in (2, 3))]


@pytest.mark.parametrize("form", [Form(3, 0, 1), Form(0, 2, 2), Form(1, 1, 0, True)], ids=str)
def test_the_simulation_is_scipys_even_with_equal_poles(form):
    time = np.arange(400) * 0.05
    u = np.sign(np.sin(time + 0.3))
    found = responses(form, np.r_[np.zeros(form.poles), 0.25], (time, u), time)[:, -1]
    den = np.r_[np.poly([-1] * form.poles), [0] * form.integrator]
    expected = scipy.signal.lsim((np.eye(form.zeros + 1)[0], den), u, time, interp=False)[1]
    np.testing.assert_allclose(found[5:], expected[:-5], atol=2e-4)


@pytest.mark.parametrize(
    ("num", "den", "form"),
    [
        ([-3e4], [2e-3, 1], "1 lag"),
        ([2.0], [1, 0.2, 1], "1 second-order section"),
        ([-6, 2], [10, 11, 1], "2 lags, 1 zero"),
        ([0.5], [2, 1, 0], "an integrator, 1 lag"),
    ],
)
def test_it_finds_the_form_and_the_numbers_in_any_units(num, den, form):
    dt = 1e-4 if den[0] < 0.01 else 0.25
    found = jaxirl.fit(known_logs.log(num, den, 7.5 * dt, dt, seed=1, noise=0.01, memory=0.3), **NAMES).to_dict()
    assert found["form"] == f"{form} and a dead time" and not found["warnings"]
    assert found["gain"] == pytest.approx(num[-1], rel=0.03) and found["dead_time"] == pytest.approx(7.5 * dt, rel=0.05)


def test_intervals_cover_the_truth_under_coloured_noise():
    covered, widths = known_logs.coverage(range(16))
    assert covered.mean() >= 0.8 and widths.max() < 2.5


def test_two_inputs_and_outputs_with_gaps_give_a_scenario_that_runs(tmp_path):
    first, second = (known_logs.log([gain], [8, 1], 2.0, 1.0, seed, 0.01, 0) for seed, gain in enumerate((2, -1)))
    frame = pd.DataFrame({"a": first["u"], "b": second["u"], "y": first["y"] + second["y"] / 2})
    frame['z # "$'] = second["y"] - first["y"] / 4
    frame.loc[[50, 51, 300], "y"] = np.nan
    frame.to_csv(tmp_path / "log.csv", index=False, sep=";", decimal=",")
    found = jaxirl.fit(tmp_path / "log.csv", inputs=["a", "b"], outputs=[2, 3], dt=1.0, poles=1, zeros=0)
    np.testing.assert_allclose(found.to_dict()["gain"], [[2, -0.5], [-0.5, -1]], rtol=0.03)
    scenario = jaxirl.Scenario(found.scenario, controller={"kp": [0.3, -0.6], "ti": 8.0})
    assert jaxirl.study(scenario, runs=16, progress=False).shares().meets.item() == 1


def test_the_command_writes_a_scenario_with_correlated_draws(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(known_logs.log([2], [30, 1], 5.0, 1.0, 3, 0.05, 0.8)).to_csv("log.csv", index=False)
    assert execute(["fit", "log.csv", "--input", "u", "--output", "y", "--json", "--out", "fit"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert "One log" in found["notes"][0] and found["validation"][0] > 80 and (tmp_path / "fit/report.html").exists()
    study = jaxirl.study("fit/scenario.toml", runs=4000, law="frozen", duration=20, progress=False)
    drawn = study.data.parameters.sel(parameter=["gain", "tau", "delay"]).values
    stated = tomllib.loads((tmp_path / "fit/scenario.toml").read_text())["uncertainty"]["correlation"]["coefficients"]
    np.testing.assert_allclose(np.corrcoef(drawn.T), stated, atol=0.05)
    np.testing.assert_allclose(np.quantile(drawn[:, 0], [0.025, 0.975]), found["intervals"]["gain"], rtol=0.005)
    assert abs(stated[0][1]) > 0.3


@pytest.mark.parametrize("memory", [0.0, 0.9, 1.0])
def test_a_log_in_which_the_input_explains_nothing_is_refused(memory):
    log = known_logs.log([1], [5, 1], 0.0, 1.0, 0, 0, 0)
    log["y"] = scipy.signal.lfilter([1], [1, -memory], np.random.default_rng(4).normal(size=len(log["y"])))
    with pytest.raises(jaxirl.InputError, match="explains nothing"):
        jaxirl.fit(log, **NAMES)


def test_what_is_missing_is_asked_for():
    time = np.arange(100.0)
    log = {"u": np.full(100, 50.0), "y": 20 - 10 * np.exp(-time / 15) + 0.02 * np.sin(time**2)}
    with pytest.raises(jaxirl.InputError, match="dt="):
        jaxirl.fit(log, **NAMES)
    with pytest.raises(jaxirl.InputError, match="before="):
        jaxirl.fit(log, dt=1, **NAMES)
    assert jaxirl.fit(log, dt=1, before=30, **NAMES).parameters["gain"] == pytest.approx(0.5, rel=0.01)


def test_feedback_and_saturation_are_warned_of():
    log = known_logs.log([2], [10, 1], 1.0, 1.0, 2, 0.005, 0)
    clipped = log | {"y": log["y"].clip(max=np.quantile(log["y"], 0.8))}
    assert any("saturate" in text for text in jaxirl.fit(clipped, **NAMES).warnings)
    noise = np.random.default_rng(0).normal(0, 0.05, len(log["u"]))
    x = 0.0
    for k, wanted in enumerate(log["u"].copy()):
        log["y"][k] = x + noise[k]
        log["u"][k] = wanted - log["y"][k]
        x = 0.9 * x + 0.2 * log["u"][k]
    assert any("feedback" in text for text in jaxirl.fit(log, **NAMES).warnings)


def test_real_logs(shared):
    heater = {"inputs": "Q1", "outputs": "T1"}
    kantor = jaxirl.fit(shared / "logs/Step_Test_Data.csv", **heater).to_dict()
    assert kantor["gain"] == pytest.approx(0.69537, rel=0.02) and kantor["fit"][0] > 96.8
    low, high = jaxirl.fit(*(shared / "logs" / name for name in REPEATS), before=0, **heater).intervals["gain"]
    assert 0.5 < low < 0.703 and 0.784 < high < 1


def test_a_quick_lag_beside_a_resonance_can_give_way_to_an_integrator():
    log = known_logs.log([2.0], np.polymul([1, 0.3, 1], [0.6, 1]), 1.0, 0.25, seed=2, noise=0.005, memory=0)
    assert jaxirl.fit(log, **NAMES).to_dict()["form"] == "1 lag, 1 second-order section and a dead time"


def _answer(num, den, delay, u, time):
    return scipy.signal.lsim((num, den), np.r_[np.zeros(delay), u][: len(u)], time, interp=False)[1]


def test_two_inputs_that_move_together_are_told_apart():
    generator = np.random.default_rng(2)
    time = np.arange(900) * 0.5
    a, b = (np.r_[np.zeros(20), np.repeat(generator.normal(size=900), held)][:900] for held in (70, 110))
    y = _answer([12.8], [16.7, 1], 2, a, time) + _answer([-18.9], [21, 1], 6, b, time)
    y += scipy.signal.lfilter([0.2], [1, -0.9], generator.normal(size=900))
    found = jaxirl.fit({"time": time, "a": a, "b": b, "y": y}, inputs=["a", "b"], outputs=["y"]).parameters
    assert list(found.values()) == pytest.approx([12.8, 16.7, 1, -18.9, 21, 3], rel=0.03, abs=0.3)


def test_a_lag_whose_end_the_log_cannot_show_is_an_integrator():
    generator = np.random.default_rng(3)
    time = np.arange(300) * 0.1
    u = 1.0 * ((time > 3) & (time < 15))
    y = _answer([0.5], [1, 0], 4, u, time) + scipy.signal.lfilter([0.05], [1, -0.8], generator.normal(size=300))
    found = jaxirl.fit({"time": time, "u": u, "y": y}, **NAMES).parameters
    assert found == pytest.approx({"gain": 0.5, "delay": 0.4}, abs=0.1)
