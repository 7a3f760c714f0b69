"""What each release stored, from the `released` folder beside this checkout."""

import functools
import inspect
import json
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr

import jaxirl
from jaxirl._cli.main import execute

FIRST, SECOND, THIRD = "8072f13", "8feb8ca", "7b2ac95"


@pytest.fixture
def release(shared, tmp_path):
    def copied(commit):
        folder = shutil.copytree(shared / "released" / commit, tmp_path / commit)
        return folder, json.loads((folder / "expected.json").read_text())

    return copied


@pytest.mark.parametrize("commit", [SECOND, THIRD])
def test_every_name_argument_and_option_remains(release, capsys, monkeypatch, commit):
    folder, _ = release(commit)
    for name, arguments in json.loads((folder / "interface.json").read_text()).items():
        found = functools.reduce(getattr, name.split("."), jaxirl)
        if arguments:
            assert [each for each in inspect.signature(found).parameters if each in arguments] == arguments, name
    monkeypatch.setenv("COLUMNS", "200")
    for command, options in json.loads((folder / "options.json").read_text()).items():
        assert execute([command, "--help"]) == 0
        text = capsys.readouterr().out
        assert [option for option in options if option not in text] == []


@pytest.mark.parametrize("commit", [FIRST, SECOND, THIRD])
def test_results_open_and_replay(release, commit):
    folder, expected = release(commit)
    loaded = {kind: jaxirl.load(folder / kind) for kind in ("run", "study")}
    for kind, result in loaded.items():
        xr.testing.assert_equal(result.data, xr.load_dataset(folder / kind / f"{kind}.nc", decode_timedelta=False))
        assert repr(result) and result.plot() is not None
    assert jaxirl.run(loaded["run"].scenario).tracking_rmse == pytest.approx(expected["run"]["tracking_rmse"], rel=1e-7)
    study = expected["study"]
    for cell, rmse in enumerate(study.get("tracking_rmse_of_run_3") or [study["tracking_rmse_of_run_3_in_cell_0"]]):
        assert loaded["study"].replay(3, cell=cell).tracking_rmse == pytest.approx(rmse, rel=1e-7)


@pytest.mark.parametrize("commit", [SECOND, THIRD])
def test_the_scenario_still_gives_every_key(release, commit):
    folder, expected = release(commit)
    assert set(expected["run"]["keys"]) <= set(jaxirl.run(folder / "scenario.toml").to_dict())
    cell = jaxirl.study(folder / "scenario.toml", runs=64, progress=False).to_dict()["cells"][0]
    assert set(expected["study"]["keys"]) <= set(cell)


@pytest.mark.parametrize("commit", [SECOND, THIRD])
def test_the_interrupted_study_finishes_under_its_own_rules(release, commit):
    folder, expected = release(commit)
    call = expected["interrupted"]["call"]
    resumed = jaxirl.study(folder / "scenario.toml", **call, out=folder / "interrupted", progress=False)
    medians = resumed.data.overall_rmse.median("run")
    np.testing.assert_allclose(medians, expected["interrupted"]["median_overall_rmse"], rtol=1e-7)


@pytest.mark.parametrize("commit", [FIRST, SECOND, THIRD])
def test_controllers_go_on(release, commit):
    folder, expected = release(commit)
    for path in folder.glob("controller-*.npz"):
        controller, known = jaxirl.Controller.load(path), expected[path.stem]
        inputs = [controller.step(y, known["reference"])[0] for y in known["measurements"]]
        assert inputs == pytest.approx(known["next_inputs"], rel=1e-8), path.name


def test_a_signed_design_still_passes_and_its_folder_replays(release, capsys):
    folder, expected = release(THIRD)
    known = expected["verified"]
    command = ["verify", str(folder / "signed.toml"), "--runs", str(known["runs"]), "--out", str(folder / "again")]
    assert execute([*command, "--json", "--no-plots"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert set(known["keys"]) <= set(found) and [case["failures"] for case in found["cases"]] == known["failures"]
    assert execute(["replay", str(folder / "verified"), "--cell", "1", "--json", "--no-plots"]) == 0
    assert json.loads(capsys.readouterr().out)["meets"]


def test_fitted_scenarios_keep_their_levels_and_their_correlations(release):
    folder, expected = release(THIRD)
    run = jaxirl.run(folder / "fitted.toml", **expected["fitted"]["call"])
    assert run.to_dict()["overall_rmse"] == pytest.approx(expected["fitted"]["overall_rmse"], rel=1e-7)
    study = jaxirl.study(folder / "fitted-negative.toml", controller={"kp": -1.0}, runs=512, progress=False)
    drawn = study.data.parameters.sel(parameter=["gain", "tau"]).values.T
    known = expected["fitted-negative"]["correlation_of_drawn_gain_and_tau"]
    assert np.corrcoef(drawn)[0, 1] == pytest.approx(known, abs=0.03) and "correlation.of" in str(study)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_firmware_builds_against_a_new_export(release):
    folder, expected = release(THIRD)
    jaxirl.export(folder / "signed.toml", folder, name="loop")
    subprocess.run(["cc", "firmware.c", "loop.c", "-lm", "-o", "firmware"], cwd=folder, check=True)
    printed = subprocess.run([folder / "firmware"], capture_output=True, text=True, check=True).stdout
    assert [*map(float, printed.split())] == pytest.approx(expected["firmware"])
