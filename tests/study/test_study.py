import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from oracles import MOTOR, PAPER_PLANT, spelt_out

import jaxirl
from jaxirl._engine import running
from jaxirl._study import statistics
from jaxirl._study.cell import make_cell

CHECK = jaxirl.Scenario(spelt_out())


def study(*arguments, **options):
    return jaxirl.study(*arguments, progress=False, **options)


def test_sigma_edge_on_the_designed_start():
    found = study(sweep={"sigma": [0.5, 1.5, 2.2]})
    shares, edge = found.shares().tracking, found.edge()
    assert shares[0] >= 0.99 and shares[2] <= 0.01
    assert edge.low == 1.5 < edge.estimate < edge.high == 2.2
    assert found.failures()["outputs diverged"][2] == 1024


def test_check_shares_within_sampling_error():
    found = study(CHECK, runs=4096, sweep={"sigma": [0.5, 1.0, 1.5, 1.9, 2.0, 2.05, 2.5]}).shares().tracking
    expected = np.array([1, 1, 0.99, 0.96, 0.88, 0.001, 0])
    # Three standard errors of a difference of two such studies, plus the rounding of the expected values.
    assert np.all(np.abs(found - expected) <= 3 * np.sqrt(2 * expected * (1 - expected) / 4096) + 0.005)


def test_a_run_is_the_same_in_any_batch_and_nothing_recompiles(compilations):
    noisy = CHECK.set(noise=0.001)
    running._compiled.cache_clear()
    few = study(noisy, runs=3).data
    assert compilations
    compilations.clear()
    many = study(noisy, runs=10_001)
    study(
        noisy.set({"plant.A[1,1]": -6}, Q=0.1, seed=5, spread=0.1),
        runs=70,
        sweep={"sigma": [0.2, 1], "noise": [0, 0.1]},
    )
    assert not compilations
    np.testing.assert_array_equal(many.data.tracking_rmse[:3], few.tracking_rmse)
    replayed, stored = many.replay(10_000), many.data.isel(run=10_000)
    for name in ("tracking_rmse", "observer_rmse", "effort"):
        assert replayed.to_dict()[name] == pytest.approx(stored[name].item(), rel=1e-9)
    assert replayed.data["plant.A"][1, 2] == stored.parameters.sel(parameter="A[1,2]")


def test_replay_with_random_starts_probing_and_a_sweep():
    scenario = jaxirl.Scenario(
        plant=MOTOR, noise=0.01, probing=0.01, initial_state=0.5, initial_weights=0.1, sampling="sobol"
    )
    found = study(scenario, runs=8, sweep={"spread": [0.1, 0.3], "sigma": [0.1, 0.2]}, stability=True)
    replayed, stored = found.replay(5, cell=2), found.data.sel(spread=0.3, sigma=0.1, run=5)
    assert replayed.tracking_rmse == pytest.approx(stored.tracking_rmse.item(), rel=1e-9)
    assert replayed.spectral_radius == pytest.approx(stored.spectral_radius.item(), rel=1e-7)
    assert replayed.data.x[0, 1] == stored.parameters.sel(parameter="x0[1]") != 0
    assert found.data.parameters.dims == ("spread", "run", "parameter")
    assert (replayed.data.observer_actor[0] != found.replay(6, cell=2).data.observer_actor[0]).all()
    assert len(found.to_pandas()) == 32


def test_random_critics_rarely_track():
    found = study(initial="random", runs=64)
    assert found.data.tracks.mean() < 0.2 and len(np.unique(found.data.failure_time)) > 5


def sampler(runs=512, **uncertainty):
    return make_cell(jaxirl.Scenario(uncertainty=uncertainty, seed=7)._specification, runs).sampler


@given(st.sampled_from(["random", "latin-hypercube", "sobol"]), st.integers(0, 500), st.integers(1, 12))
def test_draws_do_not_depend_on_the_chunk(sampling, start, count):
    drawn = sampler(sampling=sampling)
    np.testing.assert_array_equal(drawn.draw(start, start + count)["A"], drawn.draw(0, 512)["A"][start : start + count])


@pytest.mark.parametrize("sampling", ["latin-hypercube", "sobol"])
def test_stratified_sampling_fills_every_stratum(sampling):
    share = (sampler(sampling=sampling).draw(0, 512)["B"][:, 2, 0] - 0.8) / 0.4
    assert sorted(np.floor(512 * share)) == list(range(512))


def test_distributions():
    stated = {
        "A[1,2]": {"absolute": 0.5, "distribution": "normal"},
        "A": {"relative": 0.1},
        "B[2,0]": {"relative": 2.0, "distribution": "log-uniform"},
    }
    drawn = sampler(parameters=stated).draw(0, 4000)
    assert scipy.stats.kstest(drawn["A"][:, 1, 2], scipy.stats.norm(10, 0.5).cdf).pvalue > 0.01
    assert scipy.stats.kstest(drawn["A"][:, 1, 1], scipy.stats.uniform(-5.5, 1).cdf).pvalue > 0.01
    assert scipy.stats.kstest(drawn["B"][:, 2, 0], scipy.stats.loguniform(1 / 3, 3).cdf).pvalue > 0.01
    assert not drawn["A"][:, 0, 0].any()


def test_own_plants_and_swept_plants_keep_the_model_nominal():
    A, B, C = PAPER_PLANT
    listed = study(CHECK, plants=[(A, B, C), (A, 1.1 * B, C)]).data.tracking_rmse
    assert listed[0] == pytest.approx(0.009367118253) != listed[1]
    swept = study(plant=MOTOR, runs=1, spread=0, sweep={"plant.B[1,0]": [2.0, -2.0]})
    assert swept.data.tracks.values.tolist() == [[True], [False]]


def test_intervals_cover_a_known_probability():
    # With no input the output is its initial state, uniform on ±1, so it tracks 0.5 with probability 0.2.
    still = jaxirl.Scenario(plant=([[0.0]], [[1.0]], [[1.0]]), law="frozen", initial="zero", dt=0.1, duration=1)
    found = study(
        still, amplitude=0.5, threshold=0.4, initial_state=1, spread=0, runs=100, sweep={"seed": range(300)}
    ).shares(0.9)
    covered = ((found.tracking_low <= 0.2) & (found.tracking_high >= 0.2)).mean()
    assert 0.9 <= covered < 0.98


@given(st.integers(1, 300), st.floats(0, 1), st.floats(0.5, 0.999))
def test_interval_is_scipys(runs, share, confidence):
    exact = scipy.stats.binomtest(round(share * runs), runs).proportion_ci(confidence)
    assert statistics.binomial_interval(round(share * runs), runs, confidence) == pytest.approx(tuple(exact), abs=1e-9)


def test_runs_needed_and_risk_measures():
    assert jaxirl.runs_needed(0.01, share=1) == np.ceil(np.log(0.025) / np.log(0.99))
    assert jaxirl.runs_needed(0.01) == pytest.approx(1.96**2 / 4e-4, rel=0.02)
    assert statistics.cvar(np.arange(10.0), 0.75) == pytest.approx((9 + 8 + 0.5 * 7) / 2.5)
    assert statistics.quantile(np.array([1, 2, np.inf, np.inf]), [0.5, 0.9]).tolist() == [2, np.inf]
    found = study(CHECK, runs=100)
    errors = np.sort(found.data.tracking_rmse)
    assert (found.quantile(0.9).item(), found.cvar(0.9).item()) == (errors[89], pytest.approx(errors[90:].mean()))
    assert found.data.tracking_rmse[found.worst()] == errors[-1]


def test_bands_are_quantiles_of_the_studys_own_runs():
    found = study(CHECK, runs=3)
    outputs = [found.replay(run).data.y.values[::2] for run in range(3)]
    np.testing.assert_allclose(found.bands().y.sel(quantile=0.5), np.median(outputs, axis=0), atol=1e-9)
