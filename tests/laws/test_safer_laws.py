"""The robust-projection and guarded laws. scripts/learning_table.py holds them to twelve published plants."""

import numpy as np
import pytest
import xarray as xr
from oracles import simulate, spelt_out

import jaxirl
from jaxirl._study.payoff import whether_learning_paid

PITCH = ([[-0.313, 56.7, 0], [-0.0139, -0.426, 0], [0, 56.7, 0]], [[0.232], [0.0203], [0]], [[0, 0, 1]])
NOISY = jaxirl.Scenario(plant=PITCH, noise=0.01, spread=0.1)


def runs(scenario, **settings):
    return jaxirl.study(scenario, runs=64, stability=False, progress=False, **settings).data


def test_with_every_protection_off_it_is_the_papers_law():
    off = {"dead_zone": 0, "leakage": 0, "critic_bound": 0, "actor_bound": 0}
    bare = simulate(jaxirl.Scenario(spelt_out(), law="robust-projection", **off).build())
    assert float(bare.tracking_rmse) == pytest.approx(0.009367118253, rel=1e-9)


def test_robust_projection_survives_noise_and_still_adapts():
    assert runs(NOISY).tracks.mean() < 0.8 and runs(NOISY, law="robust-projection").tracks.all()
    detuned = jaxirl.Scenario(spelt_out([0.0, -20.0, 21.0]))
    frozen, paper, robust = (
        float(simulate(detuned.set(settings).build()).tracking_rmse)
        for settings in ({"sigma": 0}, {}, {"law": "robust-projection"})
    )
    assert frozen - robust > (frozen - paper) / 2 > 0


def test_guarded_costs_nothing_on_a_fair_model_and_rescues_a_wrong_one():
    laws = {"law": ["frozen", "guarded"]}
    fair = runs(NOISY, sweep=laws)
    assert fair.tracks.all() and fair.overall_rmse[1].median() <= 1.02 * fair.overall_rmse[0].median()
    wrong = runs(NOISY.set({"uncertainty.parameters.B": {"relative": 9.0, "distribution": "log-uniform"}}), sweep=laws)
    assert wrong.tracks[0].mean() < 0.6 and wrong.tracks[1].mean() >= 0.88
    assert [whether_learning_paid(data, ["guarded"], np.ones((2, 64), bool))[0] for data in (fair, wrong)] == [
        False,
        True,
    ]


def test_guarded_recovers_from_a_change_and_says_when(tmp_path):
    lag = jaxirl.Scenario(plant=([[-1]], [[1]], [[1]]), law="guarded", noise=0.01, dt=0.1, duration=100)
    run = jaxirl.run(lag.set({"change.factors.B": -1, "change.time": 30}))
    report = run.to_dict()
    assert run.tracks and not report["frozen_tracks"] and 30 < report["changeovers"][0]["time"] < 40
    assert "changed over to the learnt policy" in repr(run) and run.plot("changeover").collections

    controller, last = jaxirl.Controller(run.scenario), round(10 * report["changeovers"][0]["time"]) + 20
    for k, y in enumerate(run.data.measurement.values[:last]):
        if k == last - 10:
            controller.save(tmp_path / "state.npz")
            controller = jaxirl.Controller.load(tmp_path / "state.npz")
        assert controller.step(y, 1.0) == pytest.approx(run.data.u.values[k], abs=1e-7)


def test_chance_is_not_called_a_gain():
    def paid(frozen, learning, error=1.0):
        passes = np.arange(100) < np.array([[frozen], [learning]])
        errors = np.ones((2, 100)) * [[1], [error]]
        data = xr.Dataset({"meets": (("law", "run"), passes), "overall_rmse": (("law", "run"), errors)})
        return whether_learning_paid(
            data.assign_coords(law=["frozen", "guarded"]), ["guarded"], np.ones((2, 100), bool)
        )[0]

    assert [paid(90, 93), paid(90, 96), paid(90, 90, 0.8), paid(90, 70, 0.5)] == [False, True, True, False]


def test_least_squares_lengthens_its_window_until_probing_shows_through_the_noise():
    scenario = jaxirl.Scenario(plant={"num": [7], "den": [1, 0, 0, 0, 0]}, law="least-squares", spread=0.1)
    noisy = scenario.set(noise=0.01)
    window = "learning.model_following.window"
    assert noisy.choices[window] > scenario.choices[window] == scenario.set(noise=1e-7).choices[window]
    assert runs(noisy).tracks.mean() > 0.85
    assert noisy.set(noisy.choices).build().controller.model_following.law.faint


@pytest.mark.filterwarnings("error")
def test_noise_never_slows_a_design_far_below_an_unstable_pole():
    A = [[0, 1, 0, 0], [0, -0.18, 2.7, 0], [0, 0, 0, 1], [0, -0.45, 31, 0]]
    scenario = jaxirl.Scenario(plant=(A, [[0], [1.8], [0], [4.5]], np.eye(4)[::2]), noise=0.03)
    assert scenario.choices["learning.bandwidth"] > 0.1 * np.linalg.eigvals(A).real.max()


def test_noise_does_not_unseat_a_policy_that_has_proved_itself():
    wrong = {"A": {"relative": 0.2}, "B": {"relative": 4.0, "distribution": "log-uniform"}}
    scenario = jaxirl.Scenario(plant=PITCH, noise=0.01, law="guarded").set({"uncertainty.parameters": wrong})
    usual = scenario.choices["simulation.duration"]
    late_error = 0.02 * runs(scenario.set(duration=10 * usual, settling_time=usual)).shortfall
    # A few draws have a slow unstable zero, which no policy holds for long.
    brief = jaxirl.study(scenario, runs=64, progress=False).data
    sound = brief.tracks & (brief.spectral_radius < 1 + 1e-6)
    assert sound.sum() > 50 and late_error[sound].max() < 0.25
