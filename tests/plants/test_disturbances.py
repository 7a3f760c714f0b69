"""Shaped disturbances and coloured noise, against closed forms."""

import numpy as np
import pytest

import jaxirl

LAG = {"A": [[-1.0]], "B": [[2.0]], "C": [[1.0]]}
QUIET = {"controller": {"kp": 0.0}, "reference": {"amplitude": 0.0}, "simulation": {"dt": 0.02, "duration": 20}}
PLANTS = {
    "linear": LAG,
    "delayed": LAG | {"dead_time": 0.25},
    "nonlinear": jaxirl.NonlinearPlant(lambda t, x, u, p: 2 * u - x, [0.0], [0.0]),
}


def outputs(*disturbances, plant=LAG, **settings):
    data = jaxirl.run(QUIET | {"disturbances": list(disturbances)}, plant=plant, **settings).data
    return data.time.values, data.y.values[:, 0]


@pytest.mark.parametrize("plant", PLANTS)
def test_a_sine_at_each_place(plant):
    sine = {"kind": "sine", "amplitude": 0.5, "frequency": 0.4}
    time, y = outputs(*(sine | {"enters": x} for x in ("input", "output", [[3.0]])), plant=PLANTS[plant])
    s = 0.8j * np.pi
    gain = 2 * np.exp(-0.25 * s * (plant == "delayed")) / (s + 1) + 1 + 3 / (s + 1)
    np.testing.assert_allclose(y[time > 12], 0.5 * (gain * np.exp(s * time[time > 12])).imag, atol=5e-4)


def test_a_fast_state_is_pushed_exactly_and_a_table_is_read_from_its_file(tmp_path):
    (tmp_path / "wind.csv").write_text("time,wind\n0,0\n1,4\n5,4\n")
    _, y = outputs({"enters": [1e4], "file": str(tmp_path / "wind.csv")}, plant=LAG | {"A": [[-1e4]]})
    assert y[-1] == pytest.approx(4) and y[25] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(("enters", "bandwidth"), [("output", 2.0), ("input", 2.0), ("input", 500.0)])
def test_noise_has_its_variance(enters, bandwidth):
    noise = {"kind": "noise", "enters": enters, "amplitude": 0.5, "bandwidth": bandwidth}
    data = jaxirl.study(QUIET | {"disturbances": [noise]}, plant=LAG, spread=0, progress=False).data
    expected = 0.25 if enters == "output" else 0.25 * 4 / (1 + bandwidth)
    assert float((data.tracking_rmse**2).mean()) == pytest.approx(expected, rel=0.06)


def test_their_numbers_are_swept_drawn_replayed_and_searched():
    scenario = jaxirl.Scenario(QUIET | {"disturbances": [{"amplitude": 1.0}]}, plant=LAG, peak_error=2.5)
    scenario = scenario.set({"requirements.tolerance": 9.0})
    scenario = scenario.set({"uncertainty.parameters": {"disturbances[0].amplitude": {"relative": 0.5}}})
    study = jaxirl.study(scenario, runs=16, sweep={"disturbances.0.amplitude": [1.0, 3.0]}, progress=False)
    sizes = study.data.parameters.values[..., 0]
    np.testing.assert_allclose(study.data.peak_error, 2 * sizes, 1e-6)
    assert sizes[1] == pytest.approx(3 * sizes[0]) and np.ptp(sizes[0]) > 0.5
    assert study.replay(3, 1).data.y[-1].item() == pytest.approx(2 * sizes[1, 3])
    worst = jaxirl.stress(scenario, steps=4, progress=False).scenario
    assert jaxirl.run(worst).data.y[-1].item() == pytest.approx(3)


def test_a_change_scales_one_entry():
    plant = {"A": [[-1, 1], [0, -1]], "B": [[1], [1]], "C": [[1, 0]]}
    change = {"change.factors.A[0,1]": 3.0, "change.time": 1.0}
    assert outputs({"amplitude": 1.0}, plant=plant, **change)[1][-1] == pytest.approx(4, rel=1e-5)


def test_what_cannot_be_felt_is_refused_or_named():
    with pytest.raises(jaxirl.InputError, match="too fast"):
        outputs({"kind": "sine", "amplitude": 1.0, "frequency": 50.0})
    scenario = jaxirl.Scenario(QUIET | {"disturbances": [{"amplitude": 1, "frequency": 2, "start": 30}]}, plant=LAG)
    notes = " ".join(scenario.notes)
    assert "Not used: disturbances.0.frequency" in notes and "disturbances.0.start = 30 s is too late" in notes


def test_a_late_pulse_between_two_samples_comes_on_time_with_its_whole_area():
    time, y = outputs({"time": [10.001, 10.002, 10.003], "values": [0, 500, 0]})
    assert not y[time < 10.01].any()
    np.testing.assert_allclose(y[time > 10.1], np.exp(10.002 - time[time > 10.1]), rtol=0.01)


def test_a_table_is_an_event_from_when_it_leaves_zero():
    load = {"kind": "table", "time": [0, 12, 12, 20], "values": [0, 0, 0.1, 0.1]}
    as_table, as_step = (
        jaxirl.run(plant=LAG, controller={"kp": 1.0, "ki": 1.0}, duration=20, peak_error=0.2, disturbances=[each])
        for each in (load, {"amplitude": 0.1, "start": 12})
    )
    values = [each.to_dict()["requirements"]["peak_error"]["value"] for each in (as_table, as_step)]
    assert values == pytest.approx([0.05, 0.05], abs=0.002)


def test_a_wave_at_the_output_that_the_samples_cannot_see_does_not_track():
    hum = {"enters": "output", "kind": "sine", "amplitude": 0.5, "frequency": 50}
    assert not jaxirl.run(plant=LAG, controller={"kp": 1.0, "ki": 1.0}, dt=0.02, duration=20, disturbances=[hum]).tracks


def test_the_sample_time_suits_a_wave_and_draws_that_it_cannot_show_are_refused():
    wave = {"kind": "sine", "amplitude": 0.01, "frequency": 4}
    scenario = jaxirl.Scenario(plant=LAG, law="frozen", disturbances=[wave, {"amplitude": 0.1, "start": 5}])
    assert scenario.choices["simulation.dt"] <= 0.025
    with pytest.raises(jaxirl.InputError, match="40 Hz is too fast"):
        jaxirl.study(scenario.set({"uncertainty.parameters": {"disturbances.0.frequency": {"between": [1, 40]}}}))
    with pytest.raises(jaxirl.InputError, match="start = 9000 s is too late"):
        jaxirl.verify(scenario.set({"uncertainty.parameters": {"disturbances.1.start": {"between": [1, 9000]}}}))


@pytest.mark.parametrize(("start", "met"), [(30, None), (19.9, None), (18.5, None), (12, True)])
def test_a_peak_that_the_run_does_not_reach_is_not_decided(start, met):
    # The error after a load peaks 2.1 s later.
    steps = [{"amplitude": 0.001, "start": 10}, {"amplitude": 0.1, "start": start}]
    loop = {"controller": {"kp": 0.15, "ki": 0.075}, "amplitude": 0, "dt": 0.02, "duration": 20}
    run = jaxirl.run(plant=LAG, peak_error=0.2, disturbances=steps, **loop)
    assert run.to_dict()["requirements"]["peak_error"]["met"] is met
