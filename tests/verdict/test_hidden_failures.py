"""Loops that fail where the nominal plant, the frozen gains or the end of the run would not show it."""

import control
import jax.numpy as jnp
import numpy as np
import pytest

import jaxirl

# With kp = ki = 1 the loop gain is 1/s times a mode, whose gain margin is 2·damping·rate.
RESONANT = {
    "num": ["rate^2"],
    "den": [1, "1 + 2*damping*rate", "rate^2 + 2*damping*rate", "rate^2"],
    "parameters": {"rate": 2000.0, "damping": 0.03},
}
CANCELLING = jaxirl.Scenario(plant=RESONANT, controller={"kp": 1, "ki": 1}, gain_margin=2)


def test_a_resonance_that_only_a_change_of_the_plant_brings_out_has_its_margin():
    run = jaxirl.run(CANCELLING.set({"change.factors": {"damping": 0.0125}}))
    assert not run.meets
    assert run.to_dict()["requirements"]["gain_margin"]["value"] == pytest.approx(2 * 0.03 * 0.0125 * 2000, 0.01)


def test_a_resonance_that_only_some_drawn_plants_have_fails_those():
    drawn = {"plant.damping": 0.004, "uncertainty.parameters": {"damping": {"between": [1e-4, 0.005]}}}
    found = jaxirl.verify(CANCELLING.set(drawn), runs=128, progress=False)
    data = found.studies["scenario"].data
    margins = 2 * data.parameters.sel(parameter="damping").values * 2000
    clear = np.abs(margins - 2) > 0.05
    assert found.verdict == "fail"
    np.testing.assert_array_equal(data.meets_gain_margin.values[clear], margins[clear] > 2)


class LearntBias:
    """A PI whose integral is a weight, so that frozen it is a P controller with wide margins."""

    def init(self, key):
        return {"weights": jnp.zeros(1)}

    def step(self, state, y, r, dt):
        return {"weights": state["weights"] + 0.3 * dt * (r - y)}, 0.4 * (r - y) + state["weights"]


def test_a_margin_that_learning_uses_up_is_not_met():
    loop = control.tf([0.4, 0.3], [1, 0]) * control.tf([1.5], [8, 1])
    true = control.margin(loop)[1]
    scenario = jaxirl.Scenario(plant=([1.5], [8, 1]), controller=LearntBias(), dt=0.1, duration=200)
    assert (
        "with learning on"
        in jaxirl.run(scenario, phase_margin=1.3 * true).to_dict()["requirements"]["phase_margin"]["why"]
    )
    assert jaxirl.run(scenario, phase_margin=0.8 * true).meets


class EveryFourth:
    def init(self, key):
        return {"count": jnp.zeros((), int), "sum": jnp.zeros(1), "u": jnp.zeros(1)}

    def step(self, state, y, r, dt):
        acts = state["count"] % 4 == 0
        total = jnp.where(acts, state["sum"] + 4 * dt * (r - y), state["sum"])
        u = jnp.where(acts, (r - y) + 0.5 * total, state["u"])
        return {"count": state["count"] + 1, "sum": total, "u": u}, u


@pytest.mark.parametrize(("hidden_pole", "verdict"), [(0.004, "undecided"), (-0.004, "pass"), (0.0, "pass")])
def test_a_state_that_grows_stops_a_pass_though_no_poles_can_be_taken(hidden_pole, verdict):
    plant = {"A": [[-0.5, 0], [0, hidden_pole]], "B": [[0.5], [0.01]], "C": [[1, 0]]}
    found = jaxirl.verify(plant=plant, controller=EveryFourth(), dt=0.1, duration=60, spread=0, progress=False)
    assert found.verdict == verdict
    assert ("keeps growing" in str(found)) == (verdict == "undecided")


def test_a_limit_that_few_plants_pass_and_only_late_is_found():
    # The housing settles at `heat`, so a twentieth of the plants pass 1.95. The quick ones end nearest to it.
    plant = {
        "A": [[-0.5, 0], [0, "-1/lag"]],
        "B": [[0.5], ["heat/lag"]],
        "C": [[1, 0]],
        "parameters": {"heat": 1.5, "lag": 80.0},
    }
    drawn = {"heat": {"between": [1, 2]}, "lag": {"between": [30, 400]}}
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 1, "ti": 2}, uncertainty={"parameters": drawn})
    found = jaxirl.verify(scenario, dt=0.1, duration=40, within={"x[1]": [-1, 1.95]}, progress=False)
    doubted = found.to_dict()["cases"][0]["witness"]["doubted"]
    heat = found.studies["scenario"].data.parameters.sel(parameter="heat").values
    assert found.verdict == "undecided" and heat[doubted].min() > 1.95


def test_a_nonlinear_loop_has_the_margins_of_its_worst_level():
    valve = jaxirl.NonlinearPlant(lambda t, x, u, p: (u**2 - x) / 5, [1.0], [1.0])
    scenario = jaxirl.Scenario(plant=valve, controller={"kp": 0.4, "ti": 5}, input_delay=1, dt=0.1, duration=300)
    values = []
    for last in (1, 9):
        table = {"kind": "table", "time": [0, 10, 20, 140, 150, 300], "values": [1, 1, 9, 9, last, last]}
        run = jaxirl.run(scenario, reference=table, gain_margin=1.5)
        values.append(run.to_dict()["requirements"]["gain_margin"]["value"])
    # At 9 the valve's gain is 6, so the loop is 0.48/s behind 1.05 s.
    np.testing.assert_allclose(values, np.pi / 2 / 1.05 / 0.48, 0.02)


def test_a_higher_peak_that_the_second_look_saw_is_the_one_reported():
    controller = {"kp": 1.5, "ti": 4, "td": 0.5, "derivative_filter": 0.05}
    found = jaxirl.verify(plant=([1], [4, 1]), controller=controller, spread=0, peak_input=30, progress=False)
    assert found.verdict == "pass"
    worst = float(str(found).split("worst ")[1].split()[0])
    assert worst == pytest.approx(1.5 * (1 + 0.5 / 0.05), 0.05)


def test_a_pulse_of_the_reference_that_falls_between_samples_is_named():
    table = {"kind": "table", "time": [0, 10.2, 10.3, 10.4, 60], "values": [1, 1, 4, 1, 1]}
    run = jaxirl.run(plant=([1], [4, 1]), controller={"kp": 1, "ti": 4}, dt=1.0, reference=table)
    assert any("reference" in note and "simulation.dt" in note for note in run.to_dict()["notes"])


def steep_at_zero(t, x, u, p):
    return jnp.array([jnp.arcsinh(8 * u[0]) - x[0], x[0] - x[1], x[1] - x[2]])


@pytest.mark.parametrize(
    "task",
    [
        {"reference": {"amplitude": 2.5, "start": 30}},
        {"reference": {"amplitude": 0}, "disturbances": [{"enters": "output", "amplitude": -2.5, "start": 30}]},
    ],
)
def test_a_nonlinear_loop_is_judged_where_it_waits_for_the_first_event(task):
    plant = jaxirl.NonlinearPlant(steep_at_zero, [0.0] * 3, [0.0], output=lambda t, x, u, p: x[2:])
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 1.0, "ki": 0.3}, dt=0.1, duration=150, **task)
    at_zero = control.feedback(control.tf([8], [1, 3, 3, 1]) * control.tf([1, 0.3], [1, 0]))
    assert at_zero.poles().real.max() > 0
    assert jaxirl.run(scenario, stable=True).to_dict()["requirements"]["stable"]["met"] is False


def test_every_level_of_a_staircase_is_judged_once():
    plant = jaxirl.NonlinearPlant(steep_at_zero, [0.0] * 3, [0.0], output=lambda t, x, u, p: x[2:])
    steps = {"time": [0, 10, 10.01, 20, 20.01, 30, 30.01, 40, 40.01], "values": [-2, -2, 0, 0, -2, -2, 2, 2, 1]}
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 1.0}, dt=0.1, duration=50, stable=True)
    built = scenario.set({"reference": {"kind": "table", **steps}}).build()
    np.testing.assert_allclose(built.yardstick.level_ends, [20.1, 30.1, 40.1])
    assert scenario.build().yardstick.level_ends == ()


class Shaped:
    """A PI whose proportional part sees the error through some function."""

    def __init__(self, shape):
        self.shape = shape

    def init(self, key):
        return jnp.zeros(1)

    def step(self, total, y, r, dt):
        return total + dt * (r - y), 5 * self.shape(r - y) + 0.25 * total


SHAPES = {
    "rounded": lambda e: jnp.round(e * 2**14) / 2**14,
    "whole numbers": lambda e: (e * 1000).astype(int) / 1000,
    "dead band": lambda e: e - jnp.clip(e, -1e-3, 1e-3),
}
LAGS = {"plant": ([1], [1, 3, 3, 1]), "dt": 0.1, "duration": 300}


@pytest.mark.parametrize("shape", SHAPES)
def test_gain_that_the_tangent_lacks_leaves_the_margins_undecided(shape):
    # With the proportional part the gain margin is 1.3, and without it 3.2.
    run = jaxirl.run(**LAGS, controller=Shaped(SHAPES[shape]), gain_margin=2)
    assert not run.meets and run.margins is None


def test_the_larger_upset_finds_such_gain_by_itself(monkeypatch):
    monkeypatch.setattr("jaxirl._verdict.linearisation.lacks_gain", lambda *given: jnp.asarray(False))
    run = jaxirl.run(**LAGS | {"duration": 301}, controller=Shaped(SHAPES["rounded"]), gain_margin=2)
    assert not run.meets and "an upset of 1%" in str(run)


def test_a_smooth_or_clipped_gain_is_still_decided():
    assert jaxirl.run(**LAGS, controller=Shaped(lambda e: jnp.clip(jnp.tanh(e), -0.3, 0.3) / 4), gain_margin=2).meets


def test_a_settling_time_that_only_the_automatic_samples_have_is_not_met():
    # The continuous loop is 1/(0.25s + 1), which settles in ln(50)/4 s.
    true = np.log(50) / 4
    scenario = jaxirl.Scenario(plant=([2], [3, 1]), controller={"kp": 6.0, "ti": 3.0})
    found = jaxirl.run(scenario, settling_time=0.985 * true).to_dict()["requirements"]["settling_time"]
    assert found["value"] < 0.985 * true and found["met"] is None
    assert jaxirl.run(scenario, settling_time=1.01 * true).meets


def test_a_wave_is_followed_through_its_first_period():
    wave = {"kind": "sine", "amplitude": 4, "frequency": 1e-4}
    run = jaxirl.run(
        plant=([1], [1, 1]), controller={"kp": 1, "ki": 1}, dt=0.2, duration=60, disturbances=[wave], peak_input=2
    )
    assert not run.meets and "before the first period" in str(run)


TWO_LAGS = jaxirl.Scenario(plant=([1], [2, 3, 1]), controller={"kp": 1.0, "ki": 0.4}, dt=0.1, duration=120)


def outcome(key, limit, scenario=TWO_LAGS, **settings):
    return jaxirl.run(scenario, **settings, **{key: limit}).to_dict()["requirements"][key]


@pytest.mark.parametrize("key", ["peak_error", "recovery_time"])
def test_the_offset_of_a_disturbance_counts_as_one_from_the_start(key):
    late = {"amplitude": 0.02, "start": 70}
    together = outcome(key, 0.3, amplitude=0.05, disturbances=[late | {"offset": 3.0}])
    apart = outcome(key, 0.3, amplitude=0.05, disturbances=[{"amplitude": 3.0}, late])
    assert together["met"] is False and together["value"] == pytest.approx(apart["value"])


def test_a_spike_does_not_widen_the_band_of_the_load_before_it():
    load = {"amplitude": 1.0, "start": 10}
    spike = {"kind": "table", "enters": "output", "time": [0, 12, 12.1, 12.2, 12.3], "values": [0, 0, 20, 20, 0]}
    alone = outcome("recovery_time", 6, amplitude=0, disturbances=[load])
    both = outcome("recovery_time", 6, amplitude=0, disturbances=[load, spike])
    assert alone["met"] is False and both["met"] is None and "tolerance" in both["why"]
    assert outcome("recovery_time", 60, amplitude=0, disturbances=[load, spike])["met"]


@pytest.mark.parametrize(
    "event",
    [
        {"disturbances": [{"amplitude": 1e-7, "start": 6}]},
        {"load": 1e-7, "load_time": 6},
        {"change": {"factors": {"k": 1.0001}, "time": 6}},
    ],
)
def test_an_event_does_not_hide_what_the_step_had_still_to_do(event):
    # The second input reaches the first output only after the event.
    plant = {
        "num": [["k", 0.6], [0, 1]],
        "den": [[[1, 1], [1, 1]], [[1], [1, 1]]],
        "dead_time": [[0, 8], [0, 0]],
        "parameters": {"k": 1.0},
    }
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 3.0, "ki": 3.0}, dt=0.1, duration=40, **event)
    found = outcome("overshoot", 4, scenario)
    assert found["met"] is None and "with the step alone" in found["why"]
    assert outcome("overshoot", 40, scenario)["met"]


def test_a_small_step_does_not_excuse_the_motion_of_the_first_state():
    plant = {"A": [[0, 1], [-0.5, -1.5]], "B": [[0], [0.5]], "C": [[1, 0]], "x0": [0, 3]}
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 1.0, "ki": 0.4}, load=0.02, load_time=70, duration=120)
    held, stepped = (outcome("peak_error", 0.3, scenario, amplitude=x) for x in (0, 1e-3))
    assert stepped["met"] is False and stepped["value"] == pytest.approx(held["value"], 0.01)


def test_a_note_says_what_the_limits_on_upsets_leave_out():
    text = str(jaxirl.run(TWO_LAGS, load=0.1, load_time=60, peak_error=0.3, recovery_time=30))
    assert "leaves out the answer to the step, from 0 s until the first event at 60 s" in text
    assert "counted from the first event at 60 s" in text
