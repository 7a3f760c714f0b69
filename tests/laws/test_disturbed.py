"""Learning under gusts and loads, designs for them, and what is said when learning does harm."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxirl
from jaxirl._laws.guarded.growth import is_stable
from jaxirl._study.payoff import harm

# A trolley with drag, whose position is measured.
TROLLEY = {"A": [[0, 1], [0, -0.7]], "B": [[0], [2.5]], "C": [[1, 0]]}
TIMING = {"dt": 0.2, "duration": 400, "bandwidth": 1.0}


@pytest.mark.parametrize("declared", [True, False])
def test_guarded_leaves_a_disturbed_loop_alone(declared):
    scenario = jaxirl.Scenario(plant=TROLLEY, spread=0.05, process_noise=[0.1, 0.3], load=4, load_time=150, **TIMING)
    if not declared:
        scenario = scenario.set({"model.noise_input": np.zeros((2, 2))})
    data = jaxirl.study(scenario, runs=32, sweep={"law": ["frozen", "guarded"]}, progress=False).data
    frozen, guarded = data.overall_rmse.median("run").values
    assert frozen > 0.2  # Far over the alarm level.
    assert guarded < 1.05 * frozen
    assert (data.spectral_radius < 1).all()


def test_guarded_does_not_take_a_large_load_soon_after_a_small_one_for_growth():
    loads = [{"amplitude": 0.1, "start": 150}, {"amplitude": -2, "start": 155}]
    sweep = {"law": ["frozen", "guarded"], "disturbances.1.start": [152, 155, 159]}
    data = jaxirl.study(
        plant=TROLLEY, spread=0.05, disturbances=loads, **TIMING, runs=8, sweep=sweep, progress=False
    ).data
    np.testing.assert_allclose(*data.overall_rmse.values, rtol=1e-6)


def test_guarded_still_rescues_a_wrong_model_under_a_load():
    wrong = {"uncertainty.parameters.B": {"relative": 19.0, "distribution": "log-uniform"}}
    scenario = jaxirl.Scenario(plant=TROLLEY, process_noise=1e-3, load=0.5, load_time=150, **TIMING).set(wrong)
    data = jaxirl.study(scenario, runs=32, sweep={"law": ["frozen", "guarded"]}, progress=False).data
    frozen, guarded = data.tracks.mean("run").values
    assert frozen < 0.7 and guarded > 0.8


def test_the_certificate_never_passes_an_unstable_matrix(x64):
    matrices = np.random.default_rng(0).normal(size=(200, 4, 4))
    radii = np.r_[np.linspace(0.5, 0.999, 100), np.linspace(1, 1.5, 100)]
    matrices *= (radii / np.abs(np.linalg.eigvals(matrices)).max(axis=1))[:, None, None]
    np.testing.assert_array_equal(jax.vmap(is_stable)(matrices), radii < 1)


def test_the_design_is_made_faster_for_a_tolerance_under_gusts():
    gusty = jaxirl.Scenario(plant=TROLLEY, law="frozen", spread=0.05, process_noise=[0, 0.05])
    strict = gusty.set({"requirements.tolerance": 0.012})
    usual = gusty.choices["learning.bandwidth"]
    assert strict.choices["learning.bandwidth"] > usual
    shares = [
        jaxirl.study(each, runs=32, stability=False, progress=False).data.meets.mean()
        for each in (strict.set(bandwidth=usual), strict)
    ]
    assert shares[0] < 0.2 and shares[1] == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"process_noise": [0, 0.5], "saturation": 0.1, "requirements.tolerance": 0.01}, "No design was found"),
        ({"load": 3, "saturation": 2}, "No design can hold the reference under this load"),
    ],
)
def test_a_tolerance_that_the_limits_forbid_is_named(settings, words):
    assert any(words in note for note in jaxirl.Scenario(plant=TROLLEY, law="frozen").set(settings).notes)


def test_a_run_says_when_learning_did_harm():
    harmed, calm = (jaxirl.run(sigma=sigma) for sigma in (2.5, 0.0))
    assert harmed.to_dict()["worse_than_frozen"] and "Learning did worse than the frozen start" in repr(harmed)
    assert calm.to_dict()["worse_than_frozen"] == []


def test_a_comparison_names_each_way_in_which_a_law_did_harm():
    def ways(passes=10, unstable=0, error=1.0):
        runs = np.arange(10)
        columns = {
            "meets": [runs < 10, runs < passes],
            "stability": [0 * runs, 2 * (runs < unstable)],
            "overall_rmse": [np.ones(10), np.full(10, error)],
        }
        data = xr.Dataset({name: (("law", "run"), x) for name, x in columns.items()}, {"law": ["frozen", "guarded"]})
        return harm(data, ["guarded"], np.ones((2, 10), bool)).get("guarded", [])

    assert ways() == ways(error=1.05) == []
    assert [len(found) for found in (ways(passes=9), ways(unstable=1), ways(error=1.3), ways(8, 2, 2.0))] == [
        1,
        1,
        1,
        3,
    ]
