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
