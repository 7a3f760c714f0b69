import json

import numpy as np
import pytest
from oracles import MOTOR, PAPER_MODEL, PAPER_PLANT, TWO_INPUTS, riccati_gain, simulate

import jaxirl

FIT = jaxirl.Scenario(law="least-squares")


def test_learns_the_riccati_gain_from_zero():
    run = jaxirl.run(FIT)
    optimal = riccati_gain(*PAPER_MODEL, 0.05 * np.eye(3), np.array([[0.01]]), 0.01)
    assert not run.data.closed_loop_actor[0].any() and not run.data.model_following_actor[0].any()
    assert np.linalg.norm(run.actors["closed_loop"] - optimal) < 1e-5 * np.linalg.norm(optimal)
    assert run.tracks and run.observer_rmse < 0.01
    assert not simulate(FIT.set(law="frozen", initial="zero").build()).tracks


def test_tracks_under_spread_and_noise():
    shares = jaxirl.study(FIT, runs=64, stability=False, sweep={"noise": [0.0, 0.01]}, progress=False).shares().tracking
    assert shares[0] == 1 and shares[1] >= 0.95


@pytest.mark.parametrize("factor", [0.3, 3, -1])
def test_tracks_with_the_wrong_input_gain(factor):
    assert jaxirl.run(FIT.set({"plant.B": factor * PAPER_PLANT[1]})).tracks


def test_forgetting_recovers_from_a_change():
    halved = FIT.set({"change.factors.B": 0.5, "change.time": 10}, forgetting=0.98)
    assert jaxirl.run(halved).tracks
    reversed_ = jaxirl.Scenario(plant=MOTOR, law="least-squares").set({"change.factors.B": -1, "change.time": 30})
    assert not jaxirl.run(reversed_).tracks
    assert jaxirl.run(reversed_, forgetting=0.9).tracks


def test_no_update_without_excitation():
    run = jaxirl.run(FIT, probing=0, initial="designed")
    report = run.to_dict()
    assert report["loops"]["model_following"]["updates"] == 0 < report["loops"]["model_following"]["refused_updates"]
    assert (run.data.model_following_actor[0] == run.data.model_following_actor[-1]).all()
    assert any("learning.model_following.probing" in advice for advice in report["advice"])
    assert run.tracks


HARD_PLANTS = {
    "badly scaled": ([[-0.05]], [[1e-6]], [[1e3]]),
    "unstable and non-minimum phase": ([[-4, 5], [1, 0]], [[1], [0]], [[1, -4]]),
    "undamped": ([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0]], [[0], [0], [1], [0]], [[0, 1, 0, 0]]),
    "stiff": ([[0, 1], [0, -1e6]], [[0], [1e6]], [[1, 0]]),
}


@pytest.mark.parametrize("law", ["projection", "least-squares"])
@pytest.mark.parametrize("name", HARD_PLANTS)
def test_automatic_settings(name, law):
    assert simulate(jaxirl.Scenario(plant=HARD_PLANTS[name], law=law).build()).tracks


@pytest.mark.parametrize("law", ["projection", "least-squares"])
def test_every_choice_can_be_written_back(law):
    scenario = jaxirl.Scenario(plant=TWO_INPUTS, law=law)
    pinned = scenario.set(scenario.choices)
    assert not pinned.choices
    for name, value in scenario.build().parameters().items():
        np.testing.assert_allclose(pinned.build().parameters()[name], value, rtol=1e-7, atol=1e-9, err_msg=name)


def test_windows_of_errors_can_hold_past_actions():
    run = jaxirl.run(window=5, past_actions=2)
    assert run.actors["model_following"].shape == (1, 7) and run.tracks


@pytest.mark.parametrize(
    ("plant", "holdable"),
    [
        (([[0, 1], [0, 0]], [[0], [1]], [[0, 1], [1, 0]]), [1]),
        (([[0, 1], [-1, -1]], [[0], [1]], [[0, 1]]), []),
        (([[-1, 0], [0, -2]], np.eye(2), [[1, 0], [2, 0], [0, 1]]), [0, 2]),
        (PAPER_PLANT, [0]),
    ],
)
def test_outputs_that_can_be_held(plant, holdable):
    assert jaxirl.inspect(plant).to_dict()["holdable_outputs"] == holdable


def test_an_impossible_task_is_explained():
    assert "zero at the origin" in repr(jaxirl.Scenario(plant=([[0, 1], [-1, -1]], [[0], [1]], [[0, 1]])))


def test_inspect_finds_the_papers_plant_unobservable():
    found = jaxirl.inspect(PAPER_PLANT).to_dict()
    assert (found["observable"], found["stabilisable"], found["stable"]) == (False, True, False)
    zeros = jaxirl.inspect(HARD_PLANTS["unstable and non-minimum phase"]).to_dict()
    assert not zeros["minimum_phase"] and zeros["zeros"] == [[pytest.approx(4), 0]]


@pytest.mark.parametrize("name", ["ctms_aircraft_pitch", "jiang_diesel_engine", "vrabie_power_system_nominal"])
def test_published_gains(shared, name):
    path = shared / f"plants/{name}.json"
    published = json.loads(path.read_text())["published"]
    costs = {f"closed_loop.{key}": published[key] for key in "QR"}
    outcome = simulate(jaxirl.Scenario(plant=path, law="least-squares", dt=0.001).set(costs).build())
    assert np.linalg.norm(np.asarray(outcome.actors["closed_loop"]) + published["K"]) < 0.01 * np.linalg.norm(
        published["K"]
    )
    assert outcome.tracks
