import jax
import numpy as np
import padasip
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from oracles import LOOPS, MOTOR, PAPER_MODEL, PAPER_PLANT, TWO_INPUTS, numpy_loop, spelt_out, window_start

import jaxirl
from jaxirl._base import random
from jaxirl._laws.projection.update import Regressor, project_actor, project_critic
from jaxirl._plants.linear import zero_order_hold

CHECK = jaxirl.Scenario(spelt_out())


def assert_check_values(run):
    assert run.tracking_rmse == pytest.approx(0.009367118253, rel=1e-8)
    assert run.to_dict()["frozen_tracking_rmse"] == pytest.approx(0.009667798471, rel=1e-8)
    np.testing.assert_allclose(run.actors["observer"], [[200.000359794, -439.999218677, 243.001826148]], rtol=1e-8)
    np.testing.assert_allclose(run.actors["closed_loop"], [[-2.238938740, -0.589660540, -1.516018120]], rtol=1e-8)
    np.testing.assert_allclose(
        run.actors["model_following"], [[199.970599311, -439.857926276, 242.983865003]], rtol=1e-8
    )


def test_check_values():
    assert_check_values(jaxirl.run(CHECK))


def test_check_values_from_their_file(shared):
    assert_check_values(jaxirl.run(shared / "scenarios/check.toml"))


def test_default_run_tracks_from_a_designed_start():
    run = jaxirl.run()
    assert run.tracking_rmse < 0.02 and run.tracks
    assert run.actors["model_following"].shape == (1, 3)


def test_printed_gain_gives_printed_eigenvalues():
    gain = {"learning.closed_loop.actor": [[-15.9517, -4.0410, -4.9822]]}
    found = jaxirl.run(jaxirl.Scenario().set(gain, sigma=0)).to_dict()["eigenvalues"]
    np.testing.assert_allclose(
        found["plant_closed_loop"], [[-6.3842, -5.5943], [-6.3842, 5.5943], [-2.2139, 0]], atol=1e-4
    )
    np.testing.assert_allclose(
        found["model_closed_loop"], [[-6.3430, -5.6979], [-6.3430, 5.6979], [-2.1749, 0]], atol=5e-4
    )


def test_paper_example_matches_numpy():
    run = jaxirl.run(CHECK)
    y, u, _ = numpy_loop(
        PAPER_PLANT, PAPER_MODEL, spelt_out()["learning"], run.data.reference.values, 0.01, 0.05, 0.01, 0.5, 1.8, 3
    )
    np.testing.assert_allclose(run.data.y, y, atol=1e-9)
    np.testing.assert_allclose(run.data.u, u, atol=1e-7)


@pytest.mark.parametrize(("action", "window"), [("total", 2), ("own", 4)])
def test_two_inputs_match_numpy(action, window):
    generator = np.random.default_rng(0)
    gains = np.hstack([np.zeros((2, 2 * window - 2)), 0.05 * np.eye(2)]) + 0.005 * generator.normal(
        size=(2, 2 * window)
    )
    starts = {name: window_start(gains) for name in LOOPS} | {
        "closed_loop": window_start(-0.3 * generator.random((2, 3)))
    }
    model = (1.1 * np.array(TWO_INPUTS[0]), TWO_INPUTS[1])
    learning = {"Q": 0.3, "R": 0.2, "closed_loop_action": action, **starts}
    scenario = jaxirl.Scenario(
        {"learning": learning}, plant=TWO_INPUTS, model=model, dt=0.05, duration=5, amplitude=[1, -0.5]
    )
    y, u, actors = numpy_loop(
        TWO_INPUTS, model, starts, [[1, -0.5]] * 100, 0.05, 0.3, 0.2, 0.5, 1.8, window, action == "own"
    )
    run = jaxirl.run(scenario)
    np.testing.assert_allclose(run.data.u, u, atol=1e-9)
    for name in LOOPS:
        np.testing.assert_allclose(run.actors[name], actors[name], atol=1e-9)
    assert np.abs(actors["model_following"] - gains).max() > 1e-4
    batch = jaxirl.study(scenario, runs=1, spread=0, progress=False)
    assert batch.data.tracking_rmse.item() == pytest.approx(np.sqrt(np.mean((y[75:] - [1, -0.5]) ** 2)), rel=1e-8)


@jax.jit
def projected(weights, Z, later, target, sigma, alpha):
    theta = project_critic(weights.theta, Regressor(Z, later), target, sigma, alpha)
    return theta, project_actor(weights.actor, Z[:-1], target, sigma, alpha)


@given(st.integers(0, 999), st.floats(0.01, 1.99), st.floats(1e-3, 10), st.sampled_from([3, 6, 7]))
def test_projection_is_padasips_nlms(seed, sigma, alpha, f):
    generator = np.random.default_rng(seed)
    theta, actor, upper = (
        np.triu(generator.normal(size=(f + 1, f + 1))),
        generator.normal(size=(1, f)),
        np.triu_indices(f + 1),
    )
    for_critic, for_actor = (
        padasip.filters.FilterNLMS(len(w), mu=sigma, eps=alpha, w=w.copy()) for w in (theta[upper], actor[0])
    )
    (Z, later), target = generator.normal(size=(2, f + 1)), generator.normal()
    for_critic.adapt(target, (np.outer(Z, Z) - np.outer(later, later))[upper])
    for_actor.adapt(target, Z[:f])
    with jax.enable_x64(True):
        critic, actor = projected(jaxirl.Weights(theta, actor), Z, later, target, sigma, alpha)
    np.testing.assert_allclose(np.asarray(critic)[upper], for_critic.w, atol=1e-12)
    np.testing.assert_allclose(np.asarray(actor)[0], for_actor.w, atol=1e-12)


def test_weight_error_contracts_up_to_the_predicted_edge():
    found = jaxirl.contraction([1.0, 1.99, 2.01, 2.39, 2.41], [0.01, 2.0], energy=10).data
    contracts = (found.error_ratio < 1).all(["trial", "weights"]).values
    assert contracts.T.tolist() == [[True, True, False, False, False], [True, True, True, True, False]]
    assert (found.error_ratio[-1] > 1).all()


@given(st.integers(0, 999), st.floats(-4, 1))
def test_sampling_matches_scipy(seed, log_dt):
    matrix = np.random.default_rng(seed).normal(size=(3, 5))
    exact = scipy.linalg.expm(np.vstack([matrix, np.zeros((2, 5))]) * 10**log_dt)[:3]
    with jax.enable_x64(True):
        found = np.hstack(jax.jit(zero_order_hold)(matrix[:, :3], matrix[:, 3:], 10**log_dt))
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-12 * np.abs(exact).max())


def test_stiff_plant_is_sampled_exactly(x64):
    # A triangular system has a closed form, which SciPy's own expm misses by more than this.
    slow, fast, dt = -59.0, -1.45e6, 0.01
    A, B = zero_order_hold(np.array([[slow, 8e3], [0, fast]]), np.array([[0], [3.6e5]]), dt)
    np.testing.assert_allclose(A[0], [np.exp(slow * dt), 8e3 * np.exp(slow * dt) / (slow - fast)], rtol=1e-12)
    np.testing.assert_allclose(B[1], -3.6e5 / fast, rtol=1e-12)


def test_noise_is_normal_white_and_independent_between_runs(x64):
    def draws(run):
        key = random.substream(random.run_key(3, run), random.Stream.SENSOR)
        return np.asarray(jax.jit(jax.vmap(lambda k: random.normal(key, k, 2)))(np.arange(100_000)))

    first, second = draws(0), draws(1)
    assert scipy.stats.kstest(first.ravel(), "norm").pvalue > 0.01
    assert np.mean(first**4) == pytest.approx(3, abs=0.08)
    pairs = np.corrcoef([first[1:, 0], first[:-1, 0], first[1:, 1], second[1:, 0]])
    assert np.abs(pairs - np.eye(4)).max() < 0.012


@pytest.mark.parametrize("law", ["projection", "least-squares"])
def test_all_zero_signals_give_finite_weights(law):
    run = jaxirl.run(law=law, amplitude=0, probing=0)
    assert run.status == "ok" and run.tracking_rmse == 0
    assert all(np.isfinite(run.data[f"{name}_critic"]).all() for name in LOOPS)


def test_divergence_is_a_status_with_advice():
    run = jaxirl.run(sigma=2.5)
    report = run.to_dict()
    assert (run.status, run.tracks, report["tracking_rmse"]) == ("diverged", False, None)
    assert "Lower sigma" in report["advice"][0]
    assert np.isnan(run.data.y[-1]).all()


def test_stopping_rule_holds_the_weights():
    stopped = jaxirl.run(CHECK, tolerance=1e-3, patience=20)
    assert stopped.to_dict()["adaptation_stopped"]
    # The reference jumps at 10 s, which moves the weights of a loop that still adapts.
    assert (stopped.data.model_following_actor[900] == stopped.data.model_following_actor[-1]).all()
    adapting = jaxirl.run(CHECK, tolerance=0, patience=20).data.model_following_actor
    assert (adapting[900] != adapting[-1]).all()


@pytest.mark.parametrize("kind", ["noise", "sines"])
def test_probing_is_bounded_and_ends(kind):
    action = jaxirl.run(
        law="frozen", initial="zero", probing=0.3, probing_time=5, probing_kind=kind
    ).data.observer_action.values
    assert 0.1 < np.abs(action[:500]).max() <= 0.3
    assert not action[500:].any()


def test_controller_holds_nothing_of_the_plant():
    base = jaxirl.Scenario(plant=MOTOR, model=MOTOR, law="least-squares")
    other = base.set({"plant.A": [[-3.0, 2.0], [0.0, -7.0]], "plant.B": [[1.0], [9.0]], "plant.x0": 1.0})
    assert jax.tree.all(jax.tree.map(np.array_equal, base.build().controller, other.build().controller))


def test_float32_stays_float32(x64):
    single = CHECK.set(dtype="float32", noise=1e-6, probing=1e-6).build()
    outcome = jaxirl.simulate(single)
    assert outcome.tracking_rmse.dtype == outcome.actors["observer"].dtype == np.float32
    assert outcome.tracking_rmse == pytest.approx(0.009367, rel=0.01)
