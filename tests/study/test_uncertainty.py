"""Physical parameters, dead time, unmodelled dynamics and sensitivity."""

import control
import jax
import numpy as np
import pytest
from oracles import MASS, simulate, unoptimised

import jaxirl
from jaxirl._cli.main import execute
from jaxirl._study import sensitivity
from jaxirl._study.cell import make_cell

SPRING = jaxirl.Scenario(plant=MASS, controller={"kp": 2.0, "ki": 1.0}, dt=0.05, duration=20)
WOOD_BERRY = """
[plant]
num = [[12.8, -18.9], [6.6, -19.4]]
den = [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
dead_time = [[1, 3], [7, 3]]
"""


def study(*arguments, **options):
    return jaxirl.study(*arguments, progress=False, **options)


def test_physical_parameters_match_python_control():
    ranges = {"m": {"relative": 0.3}, "k": {"between": [0.5, 4.0]}, "c": {"absolute": 0.3}}
    table = study(SPRING, uncertainty={"parameters": ranges}, runs=64).to_pandas()
    law = control.tf([2, 1], [1, 0]).sample(0.05, "tustin")
    for m, k, c, radius in table[["plant.m", "plant.k", "plant.c", "spectral_radius"]].to_numpy():
        loop = control.feedback(control.ss(control.tf(1, [m, c, k])).sample(0.05) * control.ss(law))
        assert radius == pytest.approx(np.abs(loop.poles()).max(), rel=1e-6)
    assert 0.5 <= table["plant.k"].min() < 0.8 and 3.7 < table["plant.k"].max() <= 4


def test_a_parameter_has_a_gradient_in_a_file_and_in_a_function(x64):
    def matrices(p):
        return [[0, 1], [-p["k"] / p["m"], -p["c"] / p["m"]]], [[0], [1 / p["m"]]], [[1, 0]]

    written = SPRING.build()
    computed = jaxirl.Scenario(SPRING, plant=jaxirl.ParametricPlant(matrices, MASS["parameters"])).build()

    def error(m, simulation):
        return jaxirl.simulate(simulation.replace({"plant.m": m})).overall_rmse

    slope = float(unoptimised(error)(1 + 1e-6, written) - unoptimised(error)(1 - 1e-6, written)) / 2e-6
    assert unoptimised(jax.grad(error))(1.0, computed) == pytest.approx(slope, rel=1e-6)


def test_a_dead_time_between_samples_is_exact():
    plant = {"num": [2], "den": [3, 1], "dead_time": 2.6 * 0.5}
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 0.3, "ki": 0.1}, dt=0.5, duration=30)
    signals = simulate(scenario.build(), signals=True).signals
    time, steps = np.asarray(signals["time"]), np.diff(np.asarray(signals["u"])[:, 0], prepend=0)
    since = np.maximum(time[:, None] - time - 1.3, 0)
    np.testing.assert_allclose(np.asarray(signals["y"])[:, 0], 2 * (1 - np.exp(-since / 3)) @ steps, atol=1e-9)


def test_wood_and_berrys_column(tmp_path):
    (tmp_path / "column.toml").write_text(WOOD_BERRY)
    scenario = jaxirl.Scenario(tmp_path / "column.toml", spread=0.1)
    outcome = simulate(scenario.build())
    assert outcome.tracks
    np.testing.assert_allclose(outcome.measures["final_input"], [0.004046, -0.05017], rtol=1e-3)
    ratios = make_cell(scenario._specification, 500).sampler.draw(0, 500)["gain"] / [[12.8, -18.9], [6.6, -19.4]]
    assert 0.09 < np.abs(ratios - 1).max() <= 0.1


def test_a_spread_varies_what_an_engineer_would_name():
    drawn = make_cell(jaxirl.Scenario(plant=control.tf(8, [2, 3, 9, 4]))._specification, 8).sampler.uncertain
    assert set(drawn) == {"gain", "time_constant", "frequency", "damping"} and drawn["gain"].nominal == pytest.approx(2)
    lag = {"A": [[0.95]], "B": [[0.05]], "C": [[1]], "dt": 0.1}
    assert "unstable in open loop" in repr(study(plant=lag, controller={"ki": 0.1}, runs=64, stability=False))


def test_unmodelled_dynamics_keep_within_their_weight_and_small_gain_holds(x64):
    points = 1j * np.geomspace(0.01, 1000, 200)

    def weight(crossover):
        rate = crossover * np.sqrt(99 / (1 - 0.05**2))
        return np.abs((10 * points + 0.05 * rate) / (points + rate))

    loop = jaxirl.Scenario(plant={"A": [[0]], "B": [[1]], "C": [[1]]}, controller={"kp": 1.0}, dt=0.002, duration=1)
    loop = loop.set({"uncertainty.unmodelled": {"low": 0.05, "crossover": 1.2, "high": 10.0}})
    cell, shares = make_cell(loop._specification, 32), []
    for run in range(32):
        plant = cell.of_run(run).plant.resolved(0.002)
        error = control.ss(plant.A, plant.B, plant.C, 0)(points) * points - 1
        shares.append(np.max(np.abs(error) / weight(1.2)))
    assert 0.9 < max(shares) <= 1 + 1e-9

    breach = [np.max(weight(crossover) / np.abs(points + 1)) for crossover in (1.2, 0.005)]
    assert breach[0] < 1 and 9.5 < breach[1] < 10
    stable = study(loop, runs=256, sweep={"crossover": [1.2, 0.005]}).shares().not_unstable
    assert stable[0] == 1 and stable[1] < 0.9


@pytest.mark.parametrize("seed", range(3))
def test_ishigamis_indices(seed):
    x = np.random.default_rng(seed).uniform(-np.pi, np.pi, (4096, 4))
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    found = sensitivity.first_order(x, y[None])
    np.testing.assert_allclose(found.index[0], [0.3139, 0.4424, 0, 0], atol=0.05)
    assert found.order[0].tolist() == [1, 0, 2, 3]


def test_a_study_names_what_drives_failure_and_counts_invalid_plants():
    ranges = {"m": {"relative": 0.01}, "k": {"relative": 0.01}, "c": {"between": [0.05, 0.6]}}
    found = study(SPRING, uncertainty={"parameters": ranges}, runs=512)
    assert found.to_dict()["cells"][0]["sensitivity"][0]["name"] == "plant.c"
    assert "too few" in repr(study(SPRING, uncertainty={"parameters": ranges}, runs=16))
    root = {"A": [["-sqrt(a)"]], "B": [[1]], "C": [[1]], "parameters": {"a": 1.0}}
    found = study(SPRING, plant=root, spread=2, runs=64, stability=False)
    assert found.failures()["invalid plant"][0] == (found.data.parameters < 0).sum() > 0


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ('A = [["-kk"]]\nB = [[1]]\nparameters = { k = 1 }', "plant.A[0,0]: 'kk' is not a parameter"),
        ('A = [[-1]]\nB = [["1/(k - 1)"]]\nparameters = { k = 1 }', "plant.B[0,0]: '1/(k - 1)' divides by zero"),
        ("A = [[\"__import__('os')\"]]\nB = [[1]]", "plant.A[0,0]"),
        (f'A = [["{"1+" * 600}1"]]\nB = [[1]]', "length of an expression"),
        (f'A = [["{"(" * 60}1{")" * 60}"]]\nB = [[1]]', "depth of an expression"),
        ("num = [1, 0, 0]\nden = [1, 1]", "improper"),
        ("num = [1]\nden = [1, 1]\ndead_time = -1", "plant.dead_time must be 0 or more"),
        ("num = [1]\nden = [1, 1]\n[uncertainty.parameters]\ngain = { between = [2, 1] }", "empty range"),
    ],
    ids=range(8),
)
def test_a_faulty_entry_is_named(plant, message, tmp_path, capsys):
    (tmp_path / "faulty.toml").write_text(f"[plant]\n{plant}")
    assert execute(["study", str(tmp_path / "faulty.toml"), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
