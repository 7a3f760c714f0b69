import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from oracles import MOTOR, hold

import jaxirl
from jaxirl._cli.main import execute


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "motor.json").write_text(json.dumps(dict(zip("ABC", MOTOR, strict=True))))


def answer(capsys, command):
    assert execute([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_run_writes_signals_and_five_figures(capsys, tmp_path):
    report = answer(capsys, "run --plant motor.json --set amplitude=3 --seed 4 --out here")
    assert (report["status"], report["tracks"], report["tracked_outputs"]) == ("ok", True, [0])
    assert {path.stem for path in tmp_path.glob("here/*.png")} >= {"actors", "critics", "controls", "states", "errors"}
    data = xr.load_dataset("here/run.nc")
    A, B = hold(*MOTOR[:2], float(data.time[1]))
    np.testing.assert_allclose(data.x[1:], (data.x.values @ A.T + data.u.values @ B.T)[:-1], atol=1e-10)
    assert data.y[-1] == pytest.approx(3) and (data.reference == 3).all()
    assert (data.attrs["seed"], data.attrs["format_version"]) == (4, 4)
    loaded = jaxirl.load("here")
    assert loaded.to_dict()["actors"] == report["actors"]
    np.testing.assert_allclose(loaded.to_control().D, jaxirl.run(loaded.scenario).to_control().D)


def test_a_diverged_run_is_valid_json_and_plots(capsys):
    report = answer(capsys, "run --set sigma=3 --figures pdf")
    assert (report["status"], report["tracking_rmse"]) == ("diverged", None)


def test_study_and_replay(capsys, tmp_path):
    report = answer(capsys, "study --runs 40 --sweep sigma=0.5:2.5:2 --sweep alpha=1,2 --out here --csv")
    assert report["runs"] == 40 and report["cells"][1]["settings"] == {"sigma": 0.5, "alpha": 2}
    assert [cell["tracking"] for cell in report["cells"]] == [1, 1, 0, 0] and report["cells"][3]["median_rmse"] is None
    assert (
        len((tmp_path / "here/study.csv").read_text().splitlines()) == 161 and (tmp_path / "here/shares.png").exists()
    )
    stored = xr.load_dataset("here/study.nc").tracking_rmse.sel(sigma=0.5, alpha=2, run=7)
    assert answer(capsys, "replay here --run 7 --cell 1 --no-plots")["tracking_rmse"] == pytest.approx(
        stored.item(), rel=1e-9
    )
    assert answer(capsys, "replay here --no-plots")["status"] == "diverged"
    assert execute(["replay", "here", "--run", "40", "--cell", "0"]) == 2


def test_the_default_study_sweeps_sigma(capsys, tmp_path):
    report = answer(capsys, "study --runs 8 --out here")
    assert {0.5, 2.2} <= {cell["settings"]["sigma"] for cell in report["cells"]}
    assert report["contraction"]["agreement"] == 1 and (tmp_path / "here/contraction.png").exists()
    assert [cell["settings"] for cell in answer(capsys, "study --runs 8 --law projection")["cells"]] == [{}]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run --set plant.B=[[1],[2]]", "plant.B must have shape (3, 1)"),
        ("run --set plant.A=[[1,2],[3]]", "plant.A: its rows differ"),
        ("run --set plant.A[0,0]=nan", "plant.A: holds NaN"),
        ("run --set learning.sigma_critc=1", "Did you mean learning.sigma_critic"),
        ("run --set dt=0", "simulation.dt: must be greater than 0"),
        ("run --set alpha=-1", "alpha_critic: must be greater than 0"),
        ("run --set R=0", "learning.R must be positive definite"),
        ("run --set Q=[[1,0,0],[0,-1,0],[0,0,1]]", "learning.Q must be positive semidefinite"),
        ("run --set observer.actor=[[1,2]] --set window=3", "learning.observer.actor must have shape (1, 3)"),
        ("run --set model.B=[0,0,0]", "cannot be stabilised"),
        ("run --set duration=1e9", "over the limit"),
        ("run --set tracked_outputs=[1]", "simulation.tracked_outputs"),
        ("run --set format=2", "Upgrade jaxirl"),
        ("run --set sigma", "KEY=VALUE"),
        ("run --noise -1", "sensor_noise: must be 0 or more"),
        ("run --law best", "best"),
        ("run absent.toml", "no such file"),
        ("run motor.json", "--plant"),
        ("run --out motor.json/here", "a file is in the way"),
        ("study --runs 0", "runs must be"),
        ("study --runs 100000000000", "over the limit"),
        ("study --sweep sigma=1:2", "FROM:TO:COUNT"),
        ("study --sweep alpha=1,0", "greater than 0"),
        ("study --sweep sigma=1 --sweep sigma_actor=2", "swept twice"),
        ("study --law frozen --set uncertainty.parameters.A[9,9].relative=1", "does not fit A"),
        ("tune --free sigmo", "no parameter 'sigmo'"),
        ("stress --spread 0", "nothing is uncertain"),
        ("replay .", "no such file"),
    ],
)
def test_bad_input_names_the_cause(capsys, tmp_path, command, message):
    assert execute(command.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out
    assert [path.name for path in tmp_path.iterdir()] == ["motor.json"]


def test_help_does_not_import_jax():
    script = (
        "import sys; from jaxirl._cli.main import execute; assert execute(['study', "
        "'--help']) == 0; assert 'jax' not in sys.modules"
    )
    assert (
        "--sweep"
        in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, encoding="utf-8").stdout
    )


def test_the_library_changes_nothing_global():
    script = (
        "import os, jax; jax.numpy.ones(1); before = dict(os.environ), dict(jax.config.values); import jaxirl; "
        "jaxirl.study(runs=1, progress=False); assert before == (dict(os.environ), dict(jax.config.values))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


@pytest.mark.parametrize("law", ["projection", "least-squares"])
def test_the_papers_example_follows_a_step(capsys, law):
    report = answer(capsys, f"run --reference step --law {law} --no-plots")
    assert report["tracks"] and report["choices"]["simulation.duration"] == 20


def test_advice_tells_learning_from_a_bad_start():
    assert "learning is the cause" in jaxirl.run(sigma=1.999, alpha=1e-3).to_dict()["advice"][0]
    reversed_input = jaxirl.run(jaxirl.Scenario().set({"plant.B": [0, 0, -1]}))
    assert "without learning too" in reversed_input.to_dict()["advice"][0] and "nan%" not in repr(reversed_input)


def test_a_section_is_set_from_a_table():
    scenario = jaxirl.Scenario(simulation={"seed": 3}, learning={"observer": {"sigma": 1.0}}).to_dict()
    assert scenario["simulation"] == {"dt": 0.01, "seed": 3} and scenario["learning"]["observer"]["sigma_actor"] == 1
    with pytest.raises(jaxirl.InputError, match="change is a section"):
        jaxirl.Scenario(change=5)


def test_results_are_never_lost(capsys, tmp_path):
    command = "run --plant motor.json --out here --no-plots"
    assert execute(command.split()) == execute(command.split()) == 0
    before = (tmp_path / "here/run.nc").read_bytes()
    assert execute([*command.split(), "--set", "amplitude=2"]) == 2 and "different settings" in capsys.readouterr().err
    assert (tmp_path / "here/run.nc").read_bytes() == before and not list(tmp_path.glob("here/earlier-*"))

    jaxirl.Scenario(plant=MOTOR).save("keep/worst.toml")
    assert execute(["stress", "keep/worst.toml", "--out", "keep"]) == 2 and "replaced" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="now kept"):
        jaxirl.run(plant=MOTOR, amplitude=2).save("here", figures=None)
    assert (tmp_path / "here/earlier-1/run.nc").read_bytes() == before


def test_results_are_saved_when_the_reader_has_gone(tmp_path):
    command = [sys.executable, "-m", "jaxirl", "run", "--no-plots", "--out", "kept"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0 and jaxirl.load(tmp_path / "kept/run.nc").tracks
