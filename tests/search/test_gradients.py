import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import MOTOR, spelt_out, unoptimised

import jaxirl
from jaxirl._search.tuning import Tuner

MISMATCHED = {"plant": (MOTOR[0], [[0], [2.5]], MOTOR[2]), "model": MOTOR, "dt": 0.05, "duration": 5.05}
SWINGING = {"plant": "pendulum", "dt": 0.02, "duration": 2, "rtol": 1e-11, "atol": 1e-13}
FITTING = {"law": "least-squares", "noise": 1e-3, "window": 3, "ridge": 1e-3}
SHARED_NAMES = ["model_following.Q", "model_following.R", "model_following.actor", "reference.amplitude"]
RATES = [
    "model_following.sigma_critic",
    "model_following.sigma_actor",
    "model_following.alpha_critic",
    "model_following.alpha_actor",
    "model_following.critic",
]
PAPER_WINDOWS = {"features": "errors", "window": 3}
CASES = {
    "projection": (MISMATCHED | PAPER_WINDOWS, [*SHARED_NAMES, *RATES, "plant.A", "plant.B", "model.B"]),
    "frozen": (
        MISMATCHED | {"law": "frozen"},
        ["observer.actor", "closed_loop.actor", "plant.A", "reference.amplitude"],
    ),
    "least-squares": (MISMATCHED | FITTING, [*SHARED_NAMES, "plant.A", "model_following.probing.amplitude"]),
    "robust-projection": (
        MISMATCHED | PAPER_WINDOWS | {"law": "robust-projection", "noise": 1e-4, "leakage": 0.01},
        [*SHARED_NAMES, *RATES, "plant.B", "model_following.leakage", "model_following.dead_zone"],
    ),
    # The input is reversed, so the learnt policy takes over, and its costs and its filter matter.
    "guarded": (
        MISMATCHED | {"law": "guarded", "plant": (MOTOR[0], [[0], [-2.5]], MOTOR[2]), "duration": 12},
        ["plant.A", "plant.B", "identifier.R", "identifier.dynamics", "model_following.actor", "reference.amplitude"],
    ),
    "projection, ODE": (SWINGING | PAPER_WINDOWS, [*SHARED_NAMES, *RATES, "plant.mass", "plant.length"]),
    "least-squares, ODE": (SWINGING | FITTING, [*SHARED_NAMES, "plant.mass"]),
}


@pytest.mark.parametrize("case", CASES)
def test_gradients_match_central_differences(case, x64):
    settings, names = CASES[case]
    simulation, generator = jaxirl.Scenario(**settings).build(), np.random.default_rng(0)
    start = {name: simulation.parameters()[name] for name in names}
    # One random direction for each parameter, in proportion to its entries where it has any.
    ways = {name: generator.uniform(0.5, 1, x.shape) * (x if x.any() else 0.01) for name, x in start.items()}

    def error(moves):
        moved = {name: start[name] + moves[i] * ways[name] for i, name in enumerate(names)}
        return jaxirl.simulate(simulation.replace(moved)).overall_rmse

    zero, plain = np.zeros(len(names)), unoptimised(error)
    gradient = np.asarray(unoptimised(jax.grad(error))(zero))
    assert gradient.all()
    for name, slope, unit in zip(names, gradient, np.eye(len(names)), strict=True):
        # The step is sized to each slope, to stay clear of both rounding and curvature.
        h = np.clip(1e-7 / abs(slope), 1e-6, 1e-3)
        assert slope == pytest.approx(float(plain(h * unit) - plain(-h * unit)) / (2 * h), rel=1e-5, abs=0), name
    if case in ("projection", "least-squares"):
        np.testing.assert_allclose(unoptimised(jax.jacfwd(error))(zero), gradient, rtol=1e-6)


@pytest.mark.parametrize("law", ["projection", "least-squares"])
def test_failed_runs_put_no_nan_in_a_batchs_gradient(law, x64):
    simulation = jaxirl.Scenario(plant=MOTOR, law=law, saturation=11, duration=15, dt=0.05, window=4).build()
    # A run that saturates, one that overflows, and one whose signals are all zero.
    poles, sizes = jnp.array([-10.0, 300.0, -10.0]), jnp.array([1.0, 1.0, 0.0])

    def errors(shared):
        def one(pole, size):
            own = {"plant.A": shared["plant.A"].at[0, 0].set(pole), "reference.amplitude": size}
            quiet = {"probing.amplitude": size} if law == "least-squares" else {}
            return jaxirl.simulate(simulation.replace(shared | own | quiet)).overall_rmse

        return jax.vmap(one)(poles, sizes)

    shared = {
        name: jnp.asarray(simulation.parameters()[name])
        for name in ("plant.A", "model_following.R", "model_following.actor")
    }

    @unoptimised
    def pulled_back(weights):
        values, pull_back = jax.vjp(errors, shared)
        return values, pull_back(weights)[0]

    (values, whole), (_, first) = pulled_back(np.ones(3)), pulled_back(np.array([1.0, 0, 0]))
    assert np.isinf(values[1]) and values[2] == 0
    for name in shared:
        assert np.isfinite(whole[name]).all() and first[name].any()
        np.testing.assert_allclose(whole[name], first[name])


def test_transforming_in_32_bit_mode_is_explained():
    simulation = jaxirl.Scenario().build()
    with pytest.raises(jaxirl.InputError, match="enable_x64"):
        jax.grad(lambda sigma: jaxirl.simulate(simulation.replace({"sigma": sigma})).tracking_rmse)(0.5)


DETUNED = jaxirl.Scenario(spelt_out([0.0, -20.0, 21.0]))


def test_tuning(tmp_path, monkeypatch):
    """One test, so that the gradient compiles once."""
    tuned = jaxirl.tune(DETUNED, steps=50, batch=64, test_runs=256, progress=False)
    report = tuned.to_dict()
    assert report["tuned"]["median_rmse"] < 0.5 * report["before"]["median_rmse"]
    assert report["tuned"]["bounded"] >= report["before"]["bounded"]
    for name, value in tuned.values.items():
        assert "sigma" not in name or 0 < value < 2
        assert "alpha" not in name or value > 0
        assert not name.endswith(".critic") or np.linalg.eigvalsh(value)[0] > 0
    tuned.save(tmp_path)
    again = jaxirl.study(tmp_path / "tuned.toml", runs=256, progress=False)
    assert again.shares().median_rmse[0] == pytest.approx(report["tuned"]["median_rmse"], rel=1e-9)

    risky = jaxirl.tune(DETUNED, cvar=0.9, steps=3, batch=64, test_runs=256, progress=False)
    assert risky.improved and risky.to_dict()["loss"][0] > 1.02 * report["loss"][0]

    hopeless = jaxirl.tune(DETUNED.set({"plant.B": [0, 0, -100]}), steps=2, batch=64, test_runs=64, progress=False)
    assert not hopeless.improved and "Every run diverges" in repr(hopeless)

    wild = jaxirl.tune(DETUNED.set(sigma=1.999, alpha=1e-3), steps=1, batch=64, test_runs=64, progress=False)
    assert wild.to_dict()["before"]["bounded"] < 0.5 and wild.to_dict()["tuned"]["bounded"] > 0.95
    assert wild.improved and "first multiplied" in repr(wild)

    gradient = Tuner._gradient

    def interrupted(self, pool, point, step):
        if step == 3:
            raise KeyboardInterrupt
        return gradient(self, pool, point, step)

    monkeypatch.setattr(Tuner, "_gradient", interrupted)
    stopped = jaxirl.tune(DETUNED, steps=50, batch=64, test_runs=256, progress=False)
    assert stopped.interrupted and stopped.improved and stopped.to_dict()["loss"] == report["loss"][:4]


def test_stress_beats_random_search(tmp_path):
    scenario = jaxirl.Scenario(spelt_out())
    found = jaxirl.stress(scenario, progress=False)
    sampled = jaxirl.study(scenario, runs=16384, stability=False, progress=False).data.tracking_rmse
    assert found.tracking_rmse >= sampled.max()
    assert found.simulations < 1638
    nominal = np.array(scenario.to_dict()["plant"]["A"])
    assert np.all(np.abs(found.to_dict()["A"] - nominal) <= 0.2 * np.abs(nominal) + 1e-12)
    found.save(tmp_path)
    assert jaxirl.run(tmp_path / "worst.toml").tracking_rmse == pytest.approx(found.tracking_rmse, rel=1e-6)


def test_stress_finds_what_random_runs_miss():
    scenario = jaxirl.Scenario(spelt_out(), sigma=1, spread=0.6)
    found = jaxirl.stress(scenario, progress=False)
    assert (
        found.tracking_rmse
        > 1.1 * jaxirl.study(scenario, runs=400, stability=False, progress=False).data.tracking_rmse.max()
    )


def test_a_gradient_holds_nothing_as_long_as_the_run(x64):
    simulation = jaxirl.Scenario(duration=100).build()
    slope = jax.jit(jax.grad(lambda x, sigma: jaxirl.simulate(x.replace({"sigma": sigma})).tracking_rmse, 1))
    program = slope.lower(simulation, 0.5).as_text()
    assert "tensor<100x" in program and f"tensor<{simulation.steps}x" not in program
