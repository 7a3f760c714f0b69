"""What was edited or given apart from a scenario takes effect, or is named."""

import jax.numpy as jnp
import pytest
import scipy.stats

import jaxirl

LOOP = {"plant": ([1], [2, 1]), "dt": 0.1, "duration": 10}


def integrator(ki):
    """As a class that a notebook defines again. Its gain multiplies a state that starts at zero."""

    class Integrator:
        def init(self, key):
            return jnp.zeros(1)

        def step(self, state, y, r, dt):
            return state + dt * (r - y), ki * state

    return Integrator()


def second_input(how, controller):
    scenario = jaxirl.Scenario(controller=controller, **LOOP)
    if how == "run":
        return jaxirl.run(scenario).data.u.values[1, 0]
    if how == "simulate":
        return jaxirl.simulate(scenario.build(), signals=True).signals["u"][1, 0]
    stepped = jaxirl.Controller(scenario)
    return [stepped.step(0.0, 1.0)[0] for _ in range(2)][1]


@pytest.mark.parametrize("how", ["run", "simulate", "Controller"])
def test_an_edited_controller_is_the_one_that_steps(how):
    assert [second_input(how, integrator(ki)) for ki in (0.3, 0.7)] == pytest.approx([0.03, 0.07])


def test_an_edited_controller_is_the_one_that_is_exported(tmp_path):
    sources = [
        jaxirl.export(None, tmp_path / str(ki), controller=integrator(ki), **LOOP).files[1].read_text()
        for ki in (0.375, 0.625)
    ]
    assert sources[0] != sources[1]


def test_keys_that_only_add_to_a_plant_stay_beside_one_that_is_given_apart():
    scenario = jaxirl.Scenario({"plant": {"dead_time": 0.7, "outputs": ["flow"]}}, plant=([1], [2, 1]))
    assert {"dead_time", "outputs", "A"} <= set(scenario.to_dict()["plant"])


@pytest.mark.parametrize(
    ("stored", "given", "key"),
    [
        ({"plant": {"num": [1], "den": [1, 1], "dead_time": 0.7}}, {"plant": ([1], [2, 1])}, "plant.dead_time"),
        ({"controller": {"kp": 1.0, "dt": 0.1}}, {"controller": {"kp": 2.0}}, "controller.dt"),
        ({"reference": {"amplitude": 3.0}}, {"reference": "sine"}, "reference.amplitude"),
    ],
)
def test_keys_of_a_section_that_is_replaced_are_named(stored, given, key):
    scenario = jaxirl.Scenario({"plant": {"num": [1], "den": [1, 1]}} | stored, **given)
    assert any(f"Not used: {key}" in note for note in scenario.notes)


def test_the_short_name_tolerance_says_that_it_is_no_requirement():
    assert any("requirements.tolerance" in note for note in jaxirl.Scenario(**LOOP, tolerance=1e-6).notes)


def test_the_summary_names_the_numbers_that_a_spread_varies():
    plant = {"num": [3], "den": ["lag", 1], "parameters": {"lag": 2}}
    study = jaxirl.study(plant=plant, controller={"kp": 1.0}, spread=0.1, runs=4, progress=False)
    assert "lag alone varies by up to 10%" in str(study)


@pytest.mark.parametrize("distribution", ["uniform", "normal", "log-uniform", "log-normal"])
def test_a_correlation_is_of_the_values_even_if_one_is_negative(distribution):
    parameters = {"k": {"relative": 0.1, "distribution": distribution}, "lag": {"relative": 0.1}}
    scenario = jaxirl.Scenario(
        plant={"num": ["k"], "den": ["lag", 1], "parameters": {"k": -3.0, "lag": 2.0}},
        controller={"kp": -1.0},
        uncertainty={"parameters": parameters, "correlation": {"between": ["k", "lag"], "coefficients": -0.7}},
    )
    for of, expected in ((None, -0.68), ("factors", 0.68)):
        drawn = jaxirl.study(scenario.set({"uncertainty.correlation.of": of}), runs=512, progress=False).data.parameters
        assert scipy.stats.spearmanr(drawn.values)[0] == pytest.approx(expected, abs=0.07)
