"""Margins at every point, delays wherever they are written, changes of the plant, and what poles cannot decide."""

import control
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import jaxirl
from jaxirl._design.singular_values import structured_singular_value

s = control.tf("s")


def requirement(key, *scenario, **settings):
    return jaxirl.run(*scenario, **settings).to_dict()["requirements"][key]


def test_a_cascade_is_judged_at_its_outer_measurement_unless_inputs_are_asked_for():
    plant = {"A": [[-8, 0, 0], [1, -1, 0], [0, 1, 0]], "B": [[8], [0], [0]], "C": [[0, 0, 1], [1, 0, 0]]}
    scenario = jaxirl.Scenario(
        plant=plant | {"outputs": ["level", "flow"]},
        controller={"kp": 6.0, "inner": {"measures": "flow", "kp": 5.0, "ki": 40.0}},
        tracked_outputs=["level"],
        phase_margin=45,
    )
    _, phase, _, _ = control.margin(6 * control.feedback((5 + 40 / s) * 8 / (s + 8)) / (s * (s + 1)))
    run = jaxirl.run(scenario)
    assert run.margins["phase"] == pytest.approx(phase, abs=0.1) and phase < 25
    assert run.margins["at"] == "level" and "the loop at level has" in str(run) and not run.meets
    assert len(run.plot("loop").get_legend().get_texts()) >= 3
    assert " at level" in str(jaxirl.verify(scenario, spread=0.05, runs=8, progress=False))
    assert jaxirl.run(scenario, margins_at="inputs").meets


@pytest.mark.parametrize("units", [1.0, 1e9])
def test_a_decoupler_has_the_margins_of_its_single_loops_in_any_units(units):
    gains = np.array([[3.1, -1.7], [0.9 * units, 2.6 * units]])
    inverse = 0.4 * np.linalg.inv(gains)
    plant = {"A": -np.eye(2) / 5, "B": gains / 5, "dead_time": 2.0}
    controller = {"A": np.zeros((2, 2)), "B": np.eye(2), "C": inverse, "D": 5 * inverse}
    margins = jaxirl.run(plant=plant, controller=controller).margins
    expected = [np.pi / 1.6, 90 - np.degrees(0.8), margins["disk"]]
    assert [margins["gain"][1], margins["phase"], margins["multiloop"]] == pytest.approx(expected, rel=5e-3)


def test_channels_that_change_together_have_the_published_disk_margin():
    # The spinning satellite has 1/√(a² + ¼) with both inputs, and 2 with either by itself.
    C = np.array([[1, 4], [-4, 1]])
    scenario = {"plant": {"A": [[0, 4], [-4, 0]], "B": np.eye(2), "C": C}, "controller": {"K": np.eye(2)}}
    run = jaxirl.run(scenario, disk_margin=0.5)
    assert [run.margins["multiloop"], run.margins["disk"]] == pytest.approx([1 / np.hypot(4, 0.5), 2], rel=0.01)
    assert "all points together" in str(run) and not run.meets and jaxirl.run(scenario, disk_margin=0.23).meets


@pytest.mark.parametrize("channels", [3, 5])
def test_the_bound_on_mu_is_the_least_over_all_scalings(channels):
    generator = np.random.default_rng(channels)
    M = generator.normal(size=(8, channels, channels)) + 1j * generator.normal(size=(8, channels, channels))
    M[:3] = np.triu(M[:3], -1)
    # Loops that are nearly decoupled, one way more than the other.
    M[5:] = M[5:] * 10 ** generator.uniform(-2.5, -0.5, M[5:].shape) + np.diag(np.linspace(1, 0.8, channels))

    def scaled(logs, M):
        return np.linalg.norm(M * np.exp(logs[:, None] - logs), 2)

    least = [scipy.optimize.minimize(scaled, np.zeros(channels), (each,)).fun for each in M]
    units = 10 ** generator.uniform(-6, 6, channels)
    np.testing.assert_allclose(structured_singular_value(M * units[:, None] / units), least, rtol=0.01)


RESONANT = {"A": [[-1, 0, 0], [0, 0, 20], [0, -20, -0.4]], "B": [[1], [0], [2]], "C": [[1, 0.4, 0]]}
DELAYS = ("plant.dead_time", "input_delay", "sensor_delay", "added_delay")


def resonant_dynamics(t, x, u, p):
    return np.array(RESONANT["A"], float) @ x + np.array(RESONANT["B"], float) @ u


@pytest.mark.parametrize(
    ("key", "is_linear"), [*((key, True) for key in DELAYS[1:]), *((key, False) for key in DELAYS[1:3])]
)
def test_part_of_a_sample_is_the_same_delay_wherever_it_is_written(key, is_linear):
    nonlinear = jaxirl.NonlinearPlant(resonant_dynamics, [0.0] * 3, [0.0], output=lambda t, x, u, p: x[0] + 0.4 * x[1])
    settings = {"controller": {"kp": 0.4, "ki": 0.8}, "dt": 0.1, "duration": 30}
    expected = jaxirl.run(plant=RESONANT, dead_time=0.14, **settings)
    run = jaxirl.run(plant=RESONANT if is_linear else nonlinear, **settings, **{key: 0.14})
    np.testing.assert_allclose(run.data.measurement, expected.data.y, atol=1e-6)
    assert run.spectral_radius == pytest.approx(expected.spectral_radius, abs=1e-9)
    assert run.margins["disk"] == pytest.approx(expected.margins["disk"], rel=1e-6)
    assert run.data.x.shape == expected.data.x.shape


@pytest.mark.parametrize("dt", [1e-2, 2e-5])
def test_a_slow_unstable_pole_is_unstable_at_any_sample_time(dt):
    run = jaxirl.run(plant=([4], [1, -0.002]), controller=([10, -0.02], [1, 0]), dt=dt, duration=0.5)
    assert run.to_dict()["stability"] == "unstable"


CUBIC = {"plant": {"num": ["K"], "den": [1, 3, 3, 1], "parameters": {"K": 1}}, "controller": {"kp": 1}}


@pytest.mark.parametrize(("before", "stable", "margin"), [(9.0, False, 1.0), (5.0, True, 1.6)])
def test_the_plant_before_a_change_counts_too(before, stable, margin):
    settings = {"plant.K": before, "change.factors.K": 0.2, "change.time": 10, "duration": 80, "gain_margin": 3}
    found = jaxirl.run(CUBIC, stable=True, **settings).to_dict()["requirements"]
    assert found["stable"]["met"] is stable and found["gain_margin"]["value"] == pytest.approx(margin, rel=5e-3)
    assert found["gain_margin"]["met"] is False


@pytest.mark.parametrize(
    ("plant", "factors"),
    [
        ({"num": ["b", 2], "den": ["m", 3, 2], "parameters": {"m": 1.0, "b": 0.5}}, {"m": 3.0, "b": 2.0}),
        ({"num": [2], "den": [4, 5, 1]}, {"time_constant": 0.3}),
        ({"num": ["1 - a"], "den": [1, "-a"], "parameters": {"a": 0.8}, "dt": 0.1}, {"a": 0.5}),
    ],
)
def test_a_change_that_keeps_the_steady_gain_leaves_a_loop_at_rest(plant, factors):
    change = {"factors": factors, "time": 150}
    scenario = {"plant": plant, "controller": {"kp": 0.5, "ki": 0.2}, "change": change}
    assert requirement("peak_error", scenario, dt=0.1, duration=200, peak_error=1)["value"] < 1e-6


@pytest.mark.parametrize("factor", [2.0, 0.0])
def test_a_change_of_gain_acts_through_the_lag(factor):
    plant = {"num": ["K"], "den": [5, 1], "parameters": {"K": 2.0}}
    scenario = {"plant": plant, "controller": {"K": 0, "kr": 0.5}, "change": {"factors": {"K": factor}, "time": 100}}
    y = jaxirl.run(scenario, dt=0.5, duration=120).data.y.sel(time=slice(100, None))
    np.testing.assert_allclose(y[:, 0], factor + (1 - factor) * np.exp(-(y.time - 100) / 5), atol=1e-8)


HEATER = {"plant": {"num": [1], "den": [4, 1]}, "controller": {"kp": 2, "ti": 4}, "simulation": {"dt": 0.02}}


def load_response(time):
    """Of that loop to a unit load."""
    return scipy.signal.step(([2, 0], np.polymul([4, 1], [4, 2])), T=time)[1] * 2


@pytest.mark.parametrize("first", [0.0, 5.0])
def test_each_load_has_its_own_peak_and_its_own_recovery(first):
    time = np.linspace(0, 40, 4001)
    error = load_response(time)
    loads = [{"amplitude": 1.0, "start": first}, {"amplitude": 0.2, "start": 60.0}]
    settings = {"disturbances": loads, "duration": 120, "amplitude": 0, "peak_error": 0.1, "recovery_time": 30}
    found = jaxirl.run(HEATER, **settings).to_dict()["requirements"]
    expected = [error.max(), time[error > 0.05 * error.max()][-1]]
    assert [found[key]["value"] for key in ("peak_error", "recovery_time")] == pytest.approx(expected, rel=0.01)


def test_a_small_load_does_not_restart_the_clock_of_a_large_one():
    loads = [{"amplitude": 1.0}, {"amplitude": 1e-3, "start": 10.0}]
    found = requirement("recovery_time", HEATER, disturbances=loads, duration=120, amplitude=0, recovery_time=12)
    assert found["met"] is False and found["value"] > 17


def test_only_a_step_is_left_out_of_the_peak_error():
    late = {"disturbances": [{"amplitude": 0.1, "start": 60.0}], "duration": 120, "peak_error": 0.1}
    assert requirement("peak_error", HEATER, **late)["met"]
    pulse = [0, 10, 10.1, 20, 20.1], [0, 0, 1, 1, 0]
    assert requirement("peak_error", HEATER, reference=pulse, **late)["value"] > 0.9


class Pi:
    """With a clip of its own on the input, and one on the integral. It counts its samples, but only to log them."""

    def __init__(self, kp, most, integral_most=1e3):
        self.kp = kp
        self.most = most
        self.integral_most = integral_most

    def init(self, key):
        return {"integral": jnp.zeros(1), "samples": jnp.zeros((), int)}

    def step(self, state, y, r, dt):
        integral = jnp.clip(state["integral"] + dt * (r - y), -self.integral_most, self.integral_most)
        u = jnp.clip(self.kp * (r - y) + integral, -self.most, self.most)
        return {"integral": integral, "samples": state["samples"] + 1}, u


@pytest.mark.parametrize(("controller", "stability"), [(Pi(1.0, 5.0), "stable"), (Pi(1.0, 5.0, 0.2), "undecided")])
def test_a_controller_that_rests_on_its_own_clip_is_not_decided(controller, stability):
    run = jaxirl.run(plant=([1], [1, 1]), controller=controller, dt=0.05, duration=40, stable=True)
    assert run.to_dict()["stability"] == stability


def valve(squash):
    def dynamics(t, x, u, p):
        return jnp.array([5 * (u[0] - x[0]), squash(x[0]) - x[1]])

    return jaxirl.NonlinearPlant(dynamics, [0.0, 0.0], [0.0], output=lambda t, x, u, p: x[1:])


@pytest.mark.parametrize("squash", [lambda x: jnp.clip(x, -1, 1), jnp.tanh])
def test_a_plant_that_rests_on_its_own_clip_is_not_decided(squash):
    scenario = jaxirl.Scenario(plant=valve(squash), controller={"kp": 4.0}, dt=0.05, duration=20, gain_margin=2)
    assert jaxirl.run(scenario, amplitude=0.5).meets
    assert "clip" in requirement("gain_margin", scenario, amplitude=3.0)["why"]


@pytest.mark.parametrize(("depth", "stability"), [("stiffness", "undecided"), ("force", "stable")])
def test_a_plant_that_varies_with_time_is_not_decided_but_a_forced_one_is(depth, stability):
    def dynamics(t, x, u, p):
        return u - x + 0.3 * jnp.sin(t) * (x if depth == "stiffness" else 1)

    plant = jaxirl.NonlinearPlant(dynamics, [0.0], [0.0])
    run = jaxirl.run(plant=plant, controller={"kp": 2.0, "ki": 1.0}, dt=0.05, duration=40, stable=True)
    assert run.to_dict()["stability"] == stability


def test_a_fast_derivative_filter_is_not_made_unstable_by_the_automatic_samples():
    controller = {"kp": 0.5, "ki": 0.25, "kd": 0.5, "derivative_filter": 0.01}
    frequencies = np.geomspace(0.01, 1000, 4000)
    loop = ((0.5 + 0.25 / s + 0.5 * s / (0.01 * s + 1)) * 1.5 / (2 * s + 1))(1j * frequencies) * np.exp(
        -1.5j * frequencies
    )
    crossover = np.argmin(np.abs(np.abs(loop) - 1))
    found = requirement("phase_margin", plant=([1.5], [2, 1]), dead_time=1.5, controller=controller, phase_margin=45)
    assert found["met"] and found["value"] == pytest.approx(np.degrees(np.angle(-loop[crossover])), abs=0.3)


def test_integrators_that_a_transfer_matrix_repeats_do_not_make_it_undecided():
    plant = {"num": [[2, 0.5], [-0.4, 1]], "den": [[[1, 0]] * 2] * 2}
    assert jaxirl.verify(plant=plant, controller={"kp": 0.7}, stable=True, runs=300, progress=False).verdict == "pass"


def test_a_plant_with_all_its_poles_at_zero_has_its_margins():
    plant = control.tf([0.2, 0.5, 0.3], [1, 0, 0, 0], 0.5)
    controller = control.tf([0.3, 0], [1, -1], 0.5)
    found = requirement("gain_margin", plant=plant, controller=controller, gain_margin=1.5)
    assert found["value"] == pytest.approx(control.margin(plant * controller)[0], 0.01)


def test_a_crossing_just_short_of_the_nyquist_frequency_counts():
    # The closed loop is z² + kz + 0.52k. Its complex poles reach the circle at k = 1/0.52, and it has one at −1 later.
    plant = control.tf([1, 0.52], [1, 0, 0], 1.0)
    found = requirement("gain_margin", plant=plant, controller={"kp": 0.1}, gain_margin=1.5)
    assert found["value"] == pytest.approx(10 / 0.52, 0.002)
