"""What was given is what is simulated. The oracle is each source's own frequency response."""

import warnings

import control
import h5py
import hypothesis
import numpy as np
import pytest
import scipy.io
import scipy.signal
from hypothesis import strategies as st
from oracles import MOTOR, hold

import jaxirl

pytestmark = pytest.mark.filterwarnings("error")
s = control.tf("s")


def facts(source):
    return jaxirl.inspect(source).to_dict()


def response(found, point):
    A, B, C, D = (np.array(found[name]) for name in "ABCD")
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D


def test_fast_and_slow_poles_in_one_transfer_matrix():
    pade = control.tf(*control.pade(0.01, 3))
    rows = [[2 * pade / (5 * s + 1), 1 / (3 * s + 1)], [1 / (4 * s + 1), 3 * pade / (6 * s + 1)]]
    found = facts(control.combine_tf(rows))
    assert len(found["A"]) == 10
    np.testing.assert_allclose(response(found, 0), [[2, 1], [1, 3]], rtol=1e-9)


def test_a_slow_zero_is_kept():
    slow = (1 - 3000 * s) / np.prod([lag * s + 1 for lag in (2000, 4000, 5000, 6000, 7000)])
    for source in (slow, (slow.num[0][0], slow.den[0][0])):
        assert facts(source)["zeros"] == [[pytest.approx(1 / 3000), 0]]


def test_a_narrow_discrete_filter_keeps_its_poles():
    zeros, poles, gain = scipy.signal.butter(10, 0.01, output="zpk")
    found = facts(scipy.signal.ZerosPolesGain(zeros, poles, gain, dt=0.1))
    assert found["stable"] and response(found, 1).item() == pytest.approx(1)
    np.testing.assert_allclose(np.sort_complex(np.array(found["poles"]) @ [1, 1j]), np.sort_complex(poles), atol=1e-9)


def test_tuples():
    assert response(facts(([1], [1, 2])), 1j).item() == pytest.approx(1 / (1j + 2))
    found = facts(scipy.signal.cont2discrete((*map(np.array, MOTOR), np.zeros((1, 1))), 0.1))
    assert found["dt"] == 0.1 and np.allclose(found["A"], hold(*MOTOR[:2], 0.1)[0])
    found = facts(scipy.signal.cont2discrete(([1], [1, 2]), 0.1))
    assert found["dt"] == 0.1 and found["poles"] == [[pytest.approx(np.exp(-0.2)), 0]]


@hypothesis.given(st.integers(0, 10**6))
def test_random_transfer_matrices_over_eight_decades(seed):
    generator = np.random.default_rng(seed)

    def entry():
        lags = 10.0 ** generator.uniform(-4, 4, generator.integers(1, 4))
        leads = generator.choice([-1, 1]) * 10.0 ** generator.uniform(-4, 4, generator.integers(len(lags)))
        return generator.normal() * np.prod([1, *(x * s + 1 for x in leads)]) / np.prod([x * s + 1 for x in lags])

    outputs, inputs = generator.integers(1, 3, 2)
    source = control.combine_tf([[entry() for _ in range(inputs)] for _ in range(outputs)])
    plant = jaxirl.Scenario(plant=source).to_dict()["plant"]
    points = 1j * np.geomspace(1e-5, 1e4, 28)
    wanted = np.array([source(point, squeeze=False) for point in points])
    error = np.abs([response(plant, point) for point in points] - wanted)
    assert np.all(error <= 1e-6 * np.abs(wanted) + 1e-13 * np.abs(wanted).max(axis=0))


LAG = {"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]]}
SAMPLED = LAG | {"A": [[0.9]]}


@pytest.mark.parametrize(
    ("variables", "key", "expected"),
    [
        (LAG | {"E": [[10.0]]}, "A", [[-0.1]]),
        ({"a": -1.0, "b": 1.0, "c": 1.0, "e": 4.0}, "B", [[0.25]]),
        (SAMPLED | {"tsam": 0.1}, "dt", 0.1),
        ({"model": SAMPLED | {"Ts": 0.1}}, "dt", 0.1),
        ({"G": SAMPLED | {"ts": 0.2}}, "dt", 0.2),
        (LAG | {"InputDelay": 2.5}, "dead_time", [2.5]),
        (SAMPLED | {"Ts": 0.5, "inputdelay": 3}, "dead_time", [1.5]),
    ],
)
def test_what_a_mat_file_says_is_used(tmp_path, variables, key, expected):
    scipy.io.savemat(tmp_path / "plant.mat", variables)
    assert facts(tmp_path / "plant.mat")[key] == expected


def test_an_unknown_sample_time_is_asked_for(tmp_path):
    scipy.io.savemat(tmp_path / "plant.mat", SAMPLED | {"Ts": -1})
    with pytest.raises(jaxirl.InputError, match="sample time"):
        jaxirl.Scenario(plant=tmp_path / "plant.mat")
    assert jaxirl.Scenario(plant=tmp_path / "plant.mat", dt=0.5).to_dict()["plant"]["dt"] == 0.5


def test_listed_plants_are_simulated_as_given_or_refused():
    lag, through = control.ss(-1, 1, 1, 0), control.ss(-1, 1, 1, 0.2)
    for mixed in ([lag, lag.sample(0.1)], [lag.sample(0.1), lag.sample(0.2)], [lag.sample(0.1), lag]):
        with pytest.raises(jaxirl.InputError, match="Sample them all alike"):
            jaxirl.study(plants=mixed)
    options = {"controller": {"ki": 0.5}, "dt": 0.1, "duration": 100, "stability": False, "progress": False}
    found = jaxirl.study(plants=[lag, through], **options)
    held = [found.replay(run).data.u.values[-1, 0] for run in (0, 1)]
    assert held == pytest.approx([1, 1 / 1.2])


def test_what_cannot_be_simulated_is_named(tmp_path):
    with h5py.File(tmp_path / "octave.mat", "w") as file:
        file["A/type"], file["A/value"] = "matrix", [[-1.0]]
    with warnings.catch_warnings(action="ignore"):
        measured = control.frd([1, 0.5], [1, 2])
    sources = {
        "static gain": control.tf(2, 1),
        "complex": ([[-1 + 1j]], [[1]], [[1]]),
        "frequency data": measured,
        "Octave": tmp_path / "octave.mat",
        "improper": ([1, 0, 0], [1, 1]),
    }
    for message, source in sources.items():
        with pytest.raises(jaxirl.InputError, match=message):
            jaxirl.inspect(source)
