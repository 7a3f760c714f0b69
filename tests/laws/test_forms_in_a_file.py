"""Each form of `[controller]` against python-control."""

import control
import numpy as np
import pytest

import jaxirl

DT = 0.01
MOTOR = {"A": [[0, 1], [0, -2]], "B": [[0], [1]], "outputs": ["position", "speed"]}
BASE = {"plant": MOTOR, "simulation": {"dt": DT, "duration": 20}}
s = control.tf("s")
PD = 0.2 * s / (0.05 * s + 1)
INNER, OUTER = 8 + 10 / s, 1.5 * (1 + 1 / (4 * s))
# Each with its transfer functions from the position, the speed and the reference.
FORMS = {
    "standard": (
        {"kp": 3, "ti": 2, "td": 0.2, "derivative_filter": 0.05, "setpoint_weight": 0.3, "derivative_weight": 0.0},
        [-3 * (1 + 1 / (2 * s) + PD), 0 * s, 3 * (0.3 + 1 / (2 * s))],
    ),
    "cascade": (
        {"kp": 1.5, "ti": 4, "inner": {"measures": "speed", "kp": 8, "ki": 10}},
        [-INNER * OUTER, -INNER, INNER * OUTER],
    ),
    "feedback": ({"K": [[11, 6]], "ki": 6, "kr": 2}, [-11 - 6 / s, -6 + 0 * s, 2 + 6 / s]),
    "linear": (
        {"num": [[[-4, -1], [-1], [3, 1]]], "den": [[[1, 1], [1], [1, 1]]], "reads": "outputs and reference"},
        [(-4 * s - 1) / (s + 1), -1 + 0 * s, (3 * s + 1) / (s + 1)],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_its_transfer_functions_and_goes_back_in(form):
    given, parts = FORMS[form]
    run = jaxirl.run(BASE | {"controller": given})
    signals = *run.data.y.values.T, run.data.reference.values[:, 0]
    sampled = [control.c2d(part, DT, "tustin") for part in parts]
    u = sum(control.forced_response(part, U=signal).outputs for part, signal in zip(sampled, signals, strict=True))
    np.testing.assert_allclose(run.data.u[:, 0], u, atol=1e-6)
    again = jaxirl.run(BASE, controller=run.to_control())
    np.testing.assert_allclose(again.data.y, run.data.y, atol=1e-9)
    assert run.tracks and again.margins["phase"] == pytest.approx(run.margins["phase"], rel=1e-5)


@pytest.mark.parametrize("form", ["standard", "cascade", "feedback"])
def test_no_form_winds_up(form):
    scenario = jaxirl.Scenario(BASE | {"controller": FORMS[form][0]}, saturation=1.0, amplitude=10.0, duration=100)
    kept, wound = (jaxirl.run(scenario, anti_windup=flag).to_dict()["overshoot"] for flag in (True, False))
    assert kept < 8 and wound > 40


@pytest.mark.parametrize(("form", "key"), [("cascade", "controller.inner.kp"), ("feedback", "controller.K[0,1]")])
def test_forms_are_swept_and_tuned(form, key):
    scenario = jaxirl.Scenario(BASE | {"controller": FORMS[form][0]}, overshoot=12, settling_time=3.0, spread=0.1)
    errors = jaxirl.study(scenario, runs=4, sweep={key: [4, 9]}, progress=False).data.overall_rmse.values
    assert not np.allclose(*errors)
    tuned = jaxirl.tune(scenario, steps=60, batch=4, test_runs=16, progress=False)
    assert tuned.to_dict()["before"]["meets"] == 0 and tuned.to_dict()["tuned"]["meets"] == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kp": 1, "ki": 1, "ti": 1}, "both ki and ti"),
        ({"ti": 1}, "kp is missing"),
        ({"kp": 1, "K": [[1, 1]]}, "more than one form"),
        ({"K": [[1, 1, 1]]}, r"shape \(1, 2\)"),
        ({"kp": 1, "inner": {"kp": 1}}, "measures is missing"),
        ({"kp": 1, "inner": {"kp": 1, "measures": "position"}}, "tracked_outputs"),
    ],
)
def test_faulty_forms_are_refused(given, message):
    with pytest.raises(jaxirl.InputError, match=message):
        jaxirl.Scenario(BASE | {"controller": given}).build()
