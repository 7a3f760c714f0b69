"""The built-in plants, and a transfer matrix whose entries have dead times of their own."""

import numpy as np
import pytest
from oracles import simulate

import jaxirl
from jaxirl._plants import examples


@pytest.mark.parametrize("name", examples.published())
def test_a_published_plant_comes_with_its_citation(name):
    found = jaxirl.inspect(name).to_dict()
    assert found["A"] == examples.published()[name]["A"]
    assert any(examples.published()[name]["source"] in note for note in found["notes"])


def test_an_unknown_example_lists_the_others():
    with pytest.raises(jaxirl.InputError, match="pendulum.*pvtol"):
        jaxirl.Scenario({"plant": {"example": "pvtoll"}})


def test_wood_and_berrys_transient_follows_its_dead_times():
    """Wood and Berry, Chemical Engineering Science 28(9), 1973. Each entry answers each move of its input exactly."""
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21.0], [10.9, 14.4]])
    delays = np.array([[1.0, 3.0], [7.0, 3.0]])
    plant = {"num": gains[..., None], "den": np.stack([lags, np.ones((2, 2))], axis=-1), "dead_time": delays}
    controller = {"kp": [0.375, -0.075], "ki": [0.375 / 8.29, -0.075 / 23.6]}
    scenario = jaxirl.Scenario(plant=plant, controller=controller, amplitude=[1, 0], dt=0.4, duration=80)
    signals = simulate(scenario.build(), signals=True).signals
    time, moves = signals["time"], np.diff(signals["u"], axis=0, prepend=0)
    since = np.maximum(time[:, None, None, None] - time[:, None, None] - delays, 0)
    np.testing.assert_allclose(
        signals["y"], np.einsum("tkij,kj->ti", gains * -np.expm1(-since / lags), moves), atol=1e-9
    )
    assert not signals["y"][time < 7, 1].any() and signals["y"][time > 7.1, 1].all()
