import json

import control
import hypothesis
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from oracles import MOTOR, TWO_INPUTS, simulate, step_info

import jaxirl
from jaxirl._cli.main import execute
from jaxirl._design.poles import eigenvalues, not_unstable

LAG = ([[-0.05]], [[0.05]], [[1.0]])


def study(*arguments, **options):
    return jaxirl.study(*arguments, progress=False, **options)


def test_each_output_is_judged_by_itself():
    pair = jaxirl.Scenario(plant=(-np.eye(2), np.eye(2), np.eye(2)), amplitude=[1500, 2], saturation=[3000, 0.2])
    run = jaxirl.run(pair)
    assert [output["tracks"] for output in run.to_dict()["outputs"]] == [True, False]
    assert not run.tracks and not run.meets and run.to_dict()["outputs"][1]["tracking_rmse"] == pytest.approx(1.8)
    assert not simulate(pair.build()).tracks and not study(pair, runs=4).data.tracks.any()


@pytest.mark.parametrize(
    ("start", "reference"),
    [
        (350, {"amplitude": 10, "offset": 350}),
        (350, {"amplitude": 360}),
        (0, {"amplitude": 10, "offset": 350}),
        (350, {"kind": "table", "time": [0, 100, 2000], "values": [350, 360, 360]}),
    ],
)
def test_an_output_is_judged_by_the_change_asked_of_it(start, reference):
    scenario = jaxirl.Scenario(plant=LAG, reference=reference).set({"plant.x0": start})
    assert not simulate(scenario.set(saturation=350).build()).tracks
    assert simulate(scenario.set(saturation=400).build()).tracks


@pytest.mark.parametrize("unit", [1e-3, 1, 1000])
def test_regulation_is_judged_against_the_upset(unit):
    held = jaxirl.Scenario(plant=([[0, 1], [-100, -0.2]], [[0], [1]], [[unit, 0]]), amplitude=0, load=2)
    assert [bool(simulate(held.set(saturation=most).build()).tracks) for most in (0.01, 10)] == [False, True]


def test_an_output_held_at_rest_is_not_failed_for_its_sensors_noise():
    found = study(plant=(-np.eye(2), np.eye(2), np.eye(2)), amplitude=[1, 0], noise=0.01, law="frozen", runs=16)
    assert found.data.tracks.all()


def test_ringing_between_samples_fails():
    w = 20 * np.pi
    plant = {"A": [[-1, 0, 0], [0, 0, w], [0, -w, 0]], "B": [1, 0, 1e-3], "C": [1, 1, 0], "x0": [0, 0, 1.5]}
    run = jaxirl.run({"plant": plant}, dt=0.1)
    assert run.tracking_rmse < 1e-3 and run.to_dict()["cause"] == "ripple between samples"
    assert run.to_dict()["outputs"][0]["error"] == pytest.approx(1.5 / np.sqrt(2), rel=1e-3)
    assert not study({"plant": plant}, dt=0.1, spread=0, runs=1).data.tracks.any()


@hypothesis.given(st.lists(st.floats(-4, 4), min_size=7, max_size=7), st.sampled_from([0.3, 20]), st.booleans())
def test_the_verdict_has_no_units(exponents, most, held):
    def ratios(x, u, y):
        A, B, C = (np.array(matrix) for matrix in TWO_INPUTS)
        plant = (A * x[:, None] / x, B * x[:, None] / u, C * y[:, None] / x)
        settings = {"amplitude": y * [1, 0 if held else 2], "saturation": most * u, "load": 0.2 * u, "noise": 0.002 * y}
        scenario = jaxirl.Scenario(plant=plant, law="frozen", dt=0.1, duration=60, bandwidth=1, **settings)
        return np.asarray(simulate(scenario.build()).measures["error_ratio"])

    scaled, plain = ratios(*np.split(10.0 ** np.array(exponents), [3, 5])), ratios(np.ones(3), np.ones(2), np.ones(2))
    assert list(scaled <= 1) == list(plain <= 1) and (plain.max() <= 1) == (most == 20)
    np.testing.assert_allclose(scaled, plain, rtol=0.05)


def test_a_study_counts_unstable_loops_that_track():
    plant = ([[-1, 0], [1, -0.1]], [[1], [0]], [[1, 0]])
    found = study(plant=plant, uncertainty={"parameters": {"A[1,1]": {"absolute": 0.5}}}, runs=256)
    cell = found.to_dict()["cells"][0]
    assert cell["tracking"] == 1 and cell["not_unstable"] == (found.data.parameters <= 0).mean()
    assert "unstable" in repr(found).splitlines()[0] and "Chosen automatically" in repr(found)
    assert "spectral_radius" not in study(plant=plant, runs=2, stability=False).data


def test_the_papers_example_is_slowly_unstable():
    found = study(runs=64)
    assert found.data.tracks.all() and found.shares().not_unstable[0] == 0
    np.testing.assert_allclose(found.data.spectral_radius, 1.000128, atol=5e-6)


def test_a_hidden_chain_of_integrators_is_not_unstable():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    chain = np.eye(4) + np.eye(4, k=1) - np.diag([0, 0, 0, 0.5])
    hidden, growing = (turn @ (chain + np.diag([more, 0, 0, 0])) @ turn.T for more in (0, 5e-4))
    assert np.abs(np.linalg.eigvals(hidden)).max() > 1 + 1e-6
    assert list(not_unstable(np.abs(eigenvalues(np.stack([hidden, growing]))).max(axis=1))) == [1, 0]


def loop_gain(run, plant, lag=0):
    controller = run.to_control()
    sampled = control.c2d(control.ss(*plant, 0), controller.dt)
    late = control.ss(control.tf(1, [1] + [0] * lag, controller.dt))
    return -controller[:, : sampled.noutputs] * sampled * late


def test_a_studys_stability_is_numpys_on_a_thousand_loops():
    scenario = jaxirl.Scenario(plant=MOTOR, law="frozen", duration=5, dt=0.05, spread=1.5)
    found, controller = study(scenario, runs=1000), jaxirl.run(scenario).to_control()[:, 0]
    radii = []
    for a, b, c, d, e in found.data.parameters.values:
        plant = control.c2d(control.ss([[a, b], [c, d]], [[0], [e]], MOTOR[2], 0), 0.05)
        radii.append(np.abs(np.linalg.eigvals(control.feedback(plant, controller, 1).A)).max())
    np.testing.assert_allclose(found.data.spectral_radius, radii, rtol=1e-6)
    assert 0.2 < found.shares().not_unstable[0] == np.mean(np.array(radii) <= 1 + 1e-6) < 0.9


@pytest.mark.parametrize("lag", [0, 2])
def test_margins_are_python_controls(lag):
    run = jaxirl.run(plant=MOTOR, law="frozen", dt=0.05, input_delay=0.05 * lag or None)
    frequencies = np.geomspace(1e-2, np.pi / 0.05 * 0.9999, 3000)
    loop = loop_gain(run, MOTOR, lag)
    gain, phase, _, _, crossover, _ = control.stability_margins(control.frd(loop, frequencies, smooth=True))
    expected = [gain, phase, np.radians(phase) / crossover, control.disk_margins(loop, frequencies)[0]]
    found = run.margins
    assert [found["gain"][1], found["phase"], found["delay"], found["disk"]] == pytest.approx(expected, rel=1e-3)


def test_an_unstable_plant_has_a_lowest_gain_and_thin_margins_warn():
    plant = ([[1.0]], [[1.0]], [[1.0]])
    run = jaxirl.run(plant=plant, law="frozen")
    for factor, stable in ((0.99, False), (1.01, True)):
        closed = control.feedback(factor * run.margins["gain"][0] * loop_gain(run, plant))
        assert (np.abs(closed.poles()).max() <= 1 + 1e-6) == stable
    assert "Warning" in repr(jaxirl.run(plant=LAG, input_delay=10, bandwidth=0.2, law="frozen"))
    assert "No sound design" in " ".join(jaxirl.Scenario(plant=plant, input_delay=1.5).notes)


@pytest.mark.parametrize("delay", [2, 10, 60])
def test_automatic_settings_design_for_a_delay(delay):
    scenario = jaxirl.Scenario(plant=([[-0.05]], [[0.1]], [[1.0]]), input_delay=delay)
    assert jaxirl.run(scenario).margins["phase"] >= 30
    assert study(scenario, runs=64, stability=False).data.tracks.mean() >= 0.95


def test_automatic_settings_design_for_limits_and_noise():
    mass = jaxirl.Scenario(plant=([[0, 1], [0, 0]], [[0], [1]], [[1, 0]]), law="frozen")
    for declared in ({"saturation": 0.01}, {"rate_limit": 0.01}, {"noise": 0.04}):
        slowed = mass.set(**declared)
        assert simulate(slowed.build()).tracks, declared
    assert not simulate(mass.set(rate_limit=0.01, rules=1).build()).tracks


@pytest.mark.parametrize("reference", ["square", ([0, 5, 5, 10, 10, 15, 15, 19], [1, 1, -1, -1, 1, 1, -1, -1])])
def test_the_edges_of_a_square_are_steps(reference):
    report = jaxirl.run(plant=control.tf(2, [1, 12, 20]), reference=reference).to_dict()
    assert report["tracks"] and report["peak_input"] < 60 and report["choices"]["learning.bandwidth"] < 20


def test_a_solver_failure_is_counted_apart():
    stiff = jaxirl.NonlinearPlant(
        lambda t, x, u, p: jnp.stack([x[1] - x[0], p["a"] * (u[0] - x[1])]),
        [0, 0],
        [0],
        {"a": 17e3},
        lambda t, x, u, p: x[0],
    )
    found = study(plant=stiff, runs=2, dt=0.1, duration=10, spread=0.01)
    assert found.failures()["solver failed"][0] == 2 and "kvaerno5" in repr(found)


def test_listed_plants_are_not_a_thousand():
    plants = [MOTOR, (MOTOR[0], [[0], [2.2]], MOTOR[2])]
    found = study(plants=plants, runs=1000, duration=10)
    assert found.to_dict()["cells"][0]["tracking_interval"][0] == pytest.approx(0.025**0.5) and "2 plants" in repr(
        found
    )
    assert "2 listed plants" in repr(
        jaxirl.tune(plants=plants, controller={"kp": 2.0, "ki": 3.0}, duration=10, steps=1, progress=False)
    )


def test_least_squares_is_shown_beside_the_designed_controller():
    report = jaxirl.run(plant=MOTOR, law="least-squares", noise=0.01).to_dict()
    assert report["frozen_tracking_rmse"] == pytest.approx(
        jaxirl.run(plant=MOTOR, law="frozen", noise=0.01).tracking_rmse
    )
    assert "designed" in report["baseline"]


def test_requirements_in_a_run_and_a_study():
    wanted = {"tolerance": 1e-3, "overshoot": 5.0, "settling_time": 0.6, "peak_input": 72, "stable": True}
    scenario = jaxirl.Scenario(plant=MOTOR, duration=10, requirements=wanted)
    found = study(scenario, runs=64, sweep={"spread": [0.1, 0.4]})
    data, cell = found.data.sel(spread=0.4), found.to_dict()["cells"][1]
    for name in ("overshoot", "settling_time", "peak_input"):
        assert 0 < cell["requirements"][name] == (data[name] <= wanted[name] + 1e-9).mean() < 1
    assert cell["meets"] == np.all([data[f"meets_{name}"] for name in wanted], axis=0).mean()

    run = found.replay(metric="overshoot")
    info = step_info(run, 1)
    assert run.to_dict()["overshoot"] == pytest.approx(info["Overshoot"]) == found.data.overshoot.max()
    assert run.to_dict()["settling_time"] == pytest.approx(info["SettlingTime"])
    assert (
        run.to_dict()["peak_input"] == np.abs(run.data.u).max()
        and found.worst(metric="overshoot") == run.to_dict()["run"]
    )
    assert not run.meets and f"overshoot by {info['Overshoot'] - 5:.3g}%" in repr(run)


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        ("run --set overshoot=5", "requirements.overshoot needs a step"),
        ("run --set requirements.tolerance=[1,2]", "requirements.tolerance needs one number"),
        ("run --reference step --set settling_time=-1", "requirements.settling_time"),
        ("study --set stable=true --no-stability", "requirements.stable needs the check that --no-stability"),
    ],
)
def test_a_requirement_that_cannot_apply(arguments, key, capsys, tmp_path):
    assert execute([*arguments.split(), "--out", str(tmp_path)]) == 2 and key in capsys.readouterr().err


def test_results_hold_their_choices_and_advice_suits_the_caller():
    assert json.loads(study(plant=MOTOR, runs=1).data.attrs["choices"]) == jaxirl.Scenario(plant=MOTOR).choices
    text = repr(jaxirl.run(sigma=1.999, alpha=1e-3))
    assert "jaxirl.tune()" in text and "--set" not in text
    assert jaxirl.Scenario(tolerance=1e-3).to_dict()["learning"]["tolerance"] == 1e-3
