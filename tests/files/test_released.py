"""The two promises: released programs keep working, and what a release stored still opens.

The files of formats 1, 2 and 3 in `released` were written by the commits 8072f13, 8feb8ca and 7b2ac95. Never write them
again with later code.
"""

import functools
import inspect
import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxirl
from jaxirl._assembly.schema import SCHEMA
from jaxirl._cli.main import execute

RELEASED = Path(__file__).parent / "released"
INTERFACE = json.loads((RELEASED / "format-1/interface.json").read_text())


@pytest.fixture(params=["format-1", "format-2", "format-3"])
def stored(request, tmp_path):
    return shutil.copytree(RELEASED / request.param, tmp_path / "stored")


@pytest.fixture
def expected(stored):
    return json.loads((stored / "expected.json").read_text())


def test_released_names_take_their_arguments_in_the_same_order():
    for name, arguments in INTERFACE["names"].items():
        found = functools.reduce(getattr, name.split("."), jaxirl)
        if arguments:
            present = [each for each in inspect.signature(found).parameters if each in arguments]
            assert present == arguments, name
    assert set(INTERFACE["keys"]) <= set(SCHEMA.keys)


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_released_flags_remain(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert execute([command, "--help"]) == 0
    text = capsys.readouterr().out
    assert [flag for flag in INTERFACE["flags"][command] if flag not in text] == []


@pytest.mark.parametrize("kind", ["run", "study"])
def test_stored_results_open_whole_and_print_and_plot(stored, kind):
    loaded = jaxirl.load(stored / kind)
    xr.testing.assert_equal(loaded.data, xr.load_dataset(stored / kind / f"{kind}.nc", decode_timedelta=False))
    assert "track" in repr(loaded) and loaded.to_dict()
    assert loaded.plot() is not None


@pytest.mark.parametrize("kind", ["run", "study"])
def test_the_oldest_results_get_a_report(kind, tmp_path):
    jaxirl.load(RELEASED / "format-1" / kind).save(tmp_path)
    assert list(tmp_path.glob("*.png")) and (tmp_path / "report.html").exists()


def test_stored_results_repeat_as_they_ran(stored, expected):
    assert jaxirl.run(stored / "scenario.toml").status == "ok"
    assert jaxirl.run(jaxirl.load(stored / "run").scenario).tracking_rmse == pytest.approx(expected["run"], rel=1e-8)
    replayed = jaxirl.load(stored / "study").replay(4, cell=1)
    assert replayed.tracking_rmse == pytest.approx(expected["study"][1][4], rel=1e-8)


def test_an_interrupted_study_finishes_with_its_own_design(stored, expected):
    record = json.loads((stored / "interrupted/study.json").read_text())["study"]
    options = {"runs": 6, "sweep": dict(record["sweep"]), "out": stored / "interrupted", "progress": False}
    resumed = jaxirl.study(record["scenario"], **options)
    np.testing.assert_allclose(resumed.data.tracking_rmse, expected["study"], rtol=1e-8)
    finished = jaxirl.load(stored / "study").data
    xr.testing.assert_allclose(resumed.data[list(finished)], finished)
    assert resumed.replay(2, cell=1).tracking_rmse == pytest.approx(expected["study"][1][2], rel=1e-8)
    xr.testing.assert_equal(jaxirl.study(record["scenario"], **options).data, resumed.data)


def test_saved_controllers_go_on(stored, expected):
    for law, known in expected["controllers"].items():
        controller = jaxirl.Controller.load(stored / f"{law}.npz")
        assert [controller.step(y, 1.0)[0] for y in (0.9, 0.95, 1.0)] == pytest.approx(known, rel=1e-8)


def test_a_users_law_sees_square_upper_triangular_matrices():
    class Watching(jaxirl.Law):
        def update(self, weights, memory, transition):
            z = transition.regressor(weights.actor)
            assert z.shape == weights.theta.shape == (4, 4)
            below = jnp.sum(jnp.abs(jnp.tril(z, -1)) + jnp.abs(jnp.tril(weights.theta, -1)))
            return jaxirl.Weights(weights.theta, weights.actor * (1 + below)), memory

    assert jaxirl.run(law=Watching()).tracking_rmse == pytest.approx(jaxirl.run(law="frozen").tracking_rmse)
