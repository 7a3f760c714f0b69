"""With faults put into the linear analysis, the simulation must still keep a failing loop from passing."""

import analysis_faults
import jax.numpy as jnp
import numpy as np
import pytest

import jaxirl
from jaxirl._study.witness.twins import all_pass_chain
from jaxirl._verdict import stability

# A cascade and two coupled axes, each behind a delay at its input.
SEEDS = (12, 11)
SERVO = {
    "plant": {"num": ["K"], "den": [1, 3, 3, 1], "parameters": {"K": 1.0}},
    "controller": {"kp": 2.0},
    "simulation": {"dt": 0.05, "duration": 60},
}


@pytest.mark.parametrize("fault", analysis_faults.FAULTS)
def test_no_loop_that_misses_its_margins_by_a_fifth_passes_a_faulty_analysis(fault):
    outcomes = [met for seed in SEEDS for met in analysis_faults.outcomes(seed, fault).values()]
    assert True not in outcomes
    assert None in outcomes, "the fault never fooled the analysis, so this shows nothing"


def test_verify_gives_both_numbers_when_the_witnesses_disagree():
    # The phase margin is 64.8° on the nominal plant, and over 50° on all.
    scenario = jaxirl.Scenario(SERVO, spread=0.1, share=0.9)
    assert jaxirl.verify(scenario, phase_margin=50, runs=64, progress=False).verdict == "pass"
    with analysis_faults.FAULTS["crossings are missed"]():
        found = jaxirl.verify(scenario, phase_margin=85, runs=64, progress=False)
    (first,) = found.to_dict()["cases"][0]["witness"]["disagreements"]
    assert found.verdict == "undecided" and first["run"] is None
    assert found.to_dict()["cases"][0]["lower_bound"] < 0.5
    assert "gives inf°" in first["account"] and "phase shift of 80.8° at input 0" in str(found)


def test_a_few_bad_plants_are_found_though_the_nominal_one_is_good():
    # A gain margin of 3 needs K under 1.24, which a seventh of the plants do not have.
    scenario = jaxirl.Scenario(SERVO, spread=0.35, share=0.9, gain_margin=3)
    with analysis_faults.FAULTS["crossings are missed"]():
        found = jaxirl.verify(scenario, runs=256, progress=False)
    doubted = found.to_dict()["cases"][0]["witness"]["doubted"]
    gains = found.studies["scenario"].data.parameters.sel(parameter="K").values
    assert found.verdict == "undecided" and gains[doubted].min() > 1.24


def test_an_unstable_loop_that_the_poles_call_stable_does_not_pass(monkeypatch):
    radii = stability._radii
    monkeypatch.setattr(stability, "_radii", lambda loops: (0.99 * radii(loops)[0], radii(loops)[1]))
    scenario = jaxirl.Scenario(SERVO, spread=0).set({"plant.K": 4.0})
    run = jaxirl.run(scenario, stable=True)
    assert not run.meets and run.margins is None and "does not die away" in str(run)
    assert jaxirl.verify(scenario, peak_input=1e3, threshold=1e3, progress=False).verdict == "undecided"


class EverySixth:
    def init(self, key):
        return {"count": jnp.zeros((), int), "u": jnp.zeros(1)}

    def step(self, state, y, r, dt):
        u = jnp.where(state["count"] % 6 == 0, 20 * (r - y), state["u"])
        return {"count": state["count"] + 1, "u": u}, u


def test_a_clock_that_nothing_detected_is_still_felt(monkeypatch):
    # The gain margin is 1.67, and 10 if the controller is taken to act in every sample.
    monkeypatch.setattr("jaxirl._laws.own.trial._keeps_time", lambda *given: False)
    monkeypatch.setattr("jaxirl._laws.own.trial._TRAITS", {})
    scenario = jaxirl.Scenario(plant=([1], [1, 0]), controller=EverySixth(), dt=0.01, duration=6)
    assert jaxirl.run(scenario, gain_margin=1.5).meets
    assert "gives 10, but" in undecided(jaxirl.run(scenario, gain_margin=4), "gain_margin")


def test_the_margin_of_a_continuous_controller_is_confirmed_though_its_samples_lack_it():
    # In continuous time no gain makes this loop unstable.
    run = jaxirl.run(plant=([1], [1, 1]), controller={"kp": 3.0}, gain_margin=100)
    sampled = jaxirl.run(run.scenario, dt=run.scenario.choices["simulation.dt"])
    assert run.meets and not sampled.meets


@pytest.mark.parametrize("samples", [0.0, 3.0, 8.0, 45.5, 3000.0])
def test_the_delay_that_is_put_in_has_unit_gain_and_nearly_the_true_lag(samples):
    angles = np.linspace(0, np.pi / max(samples, 1), 50)
    z = np.exp(-1j * angles)
    response = np.prod([(b0 + b1 * z) / (1 + a * z) for b0, b1, a in all_pass_chain(samples)], axis=0)
    np.testing.assert_allclose(np.abs(response), 1)
    np.testing.assert_allclose(-np.unwrap(np.angle(response)), samples * angles, 0.02, 1e-12)


def undecided(run, key):
    found = run.to_dict()["requirements"][key]
    return found["met"] is None and not run.meets and found["why"]


def test_a_limit_that_is_passed_after_the_run_is_not_met():
    # The plant loses half its gain over 400 s, so the input creeps from 0.5 to 1.
    plant = {"A": [[-2, 0], [0, -1 / 400]], "B": [[4], [1 / 400]], "C": [[1, -1]]}
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 0.2, "ki": 1.0}, dt=0.05, duration=30)
    assert "simulation.duration" in undecided(jaxirl.run(scenario, peak_input=0.9), "peak_input")
    assert jaxirl.run(scenario, peak_input=1.05).meets


def test_a_peak_between_the_usual_looks_is_not_met():
    # A mode that turns 17 times in a sample is at the same phase at each of the usual looks.
    turn = 17 * 2 * np.pi
    plant = {
        "A": [[-1, 0, 0], [0, 0, turn], [0, -turn, -0.01]],
        "B": [[1], [0], [0]],
        "C": [[1, 0, 0]],
        "x0": [0, 0, 1],
    }
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 0.3, "ki": 0.3}, dt=1.0, duration=40)
    assert "more finely" in undecided(jaxirl.run(scenario, within={"x[1]": [-5, 0.5]}), "within")
    assert jaxirl.run(scenario, within={"x[1]": [-5, 1.01]}).meets


def test_the_kick_of_a_continuous_derivative_is_not_hidden_by_the_samples():
    # A unit step gives kp + kd/filter = 27.
    scenario = jaxirl.Scenario(plant=([1], [1, 2, 0]), controller={"kp": 2.0, "kd": 0.5, "derivative_filter": 0.02})
    assert "continuous controller" in undecided(jaxirl.run(scenario, peak_input=25), "peak_input")
    assert jaxirl.run(scenario, peak_input=27.1).meets


def test_a_ramp_is_not_run_on():
    scenario = jaxirl.Scenario(plant=([1], [1, 1]), controller={"kp": 2.0, "ki": 2.0}, reference="ramp")
    assert jaxirl.run(scenario, dt=0.05, duration=20, peak_input=25).meets


# A cascade with a slow, sharp peak, and three axes whose peak is in one direction alone.
@pytest.mark.parametrize("seed", [97, 98])
def test_the_simulated_response_shows_a_peak_at_its_full_height(seed):
    outcomes = analysis_faults.outcomes(seed, "peaks are too low")
    assert outcomes["peak_sensitivity"] is None and outcomes["disk_margin"] is None
