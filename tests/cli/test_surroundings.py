"""Interruptions, full disks, extreme numbers and other scripts."""

import codecs
import os
import subprocess
import sys
import tomllib
import zlib
from pathlib import Path

import pytest

import jaxirl
from jaxirl._base import cache
from jaxirl._cli.main import execute
from jaxirl._reports.figures import fonts
from jaxirl._search.tuning import Tuner

PI = {
    "plant": {"num": [3], "den": [2, 1]},
    "controller": {"kp": 0.3, "ki": 0.2},
    "simulation": {"dt": 0.1, "duration": 30},
}


def test_ctrl_c_during_compilation_ends_a_script_cleanly(tmp_path):
    script = """
import os, signal, threading, jax, jaxirl
def interrupt(event, **_):
    if "compile_requests" in event and threading.current_thread() is not threading.main_thread():
        if once.acquire(blocking=False):
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
once = threading.Lock()
signal.signal(signal.SIGINT, signal.default_int_handler)
scenario = jaxirl.Scenario(law="frozen")
scenario.build()
jax.monitoring.register_event_listener(interrupt)
try:
    jaxirl.study(scenario, runs=1, progress=False)
except KeyboardInterrupt:
    raise SystemExit(7)
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", script], env=environment, timeout=120).returncode == 7


def test_an_interrupted_tune_displaces_nothing(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    jaxirl.Scenario(PI).save(tmp_path / "pi.toml")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/tuned.toml").write_text("# finished")
    monkeypatch.setattr(Tuner, "_slow_down", interrupt)
    assert execute(["tune", str(tmp_path / "pi.toml"), "--no-plots", "--out", str(tmp_path / "out")]) == 130
    assert (tmp_path / "out/tuned.toml").read_text() == "# finished" and (
        tmp_path / "out/interrupted/tuned.toml"
    ).exists()


def test_a_cache_entry_that_was_cut_short_is_removed(tmp_path, monkeypatch):
    whole = zlib.compress(os.urandom(1000))
    for name, content in {"whole-cache": whole, "short-cache": whole[:300], "empty-cache": b""}.items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr(os, "environ", {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)})
    cache.cache_through_environment()
    assert sorted(path.name for path in tmp_path.glob("*-*")) == ["whole-atime", "whole-cache"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
def test_a_full_standard_output_is_an_error_and_no_traceback(tmp_path):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "jaxirl", "init", "--out", tmp_path / "new.toml"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and done.stderr.startswith("Error: standard output") and "Traceback" not in done.stderr


@pytest.mark.parametrize("key", ["amplitude", "noise", "input_delay", "dt", "bandwidth", "reference.start", "Q"])
@pytest.mark.parametrize("value", [1e308, 1e-308])
def test_extreme_numbers_are_taken_or_refused(key, value):
    try:
        assert jaxirl.Scenario(plant=PI["plant"]).set({key: value}).build().steps
    except jaxirl.InputError as error:
        assert "\n" not in str(error)


def test_names_survive_in_a_csv_file_and_a_figure(tmp_path, recwarn):
    run = jaxirl.run(PI, **{"plant.outputs": ["time [s]"], "plant.inputs": ["温度 [µ°]"]})
    run.to_csv(tmp_path / "run.csv")
    content = (tmp_path / "run.csv").read_bytes()
    assert content.startswith(codecs.BOM_UTF8 + b"time [s],output time [s],") and "温度 [µ°]".encode() in content
    axes = run.plot("inputs")
    axes.figure.savefig(tmp_path / "inputs.png")
    assert not [warning for warning in recwarn if "missing from" in str(warning.message)]
    assert axes.get_ylabel() == ("温度 [µ°]" if fonts._family_with("温") else "<6E29><5EA6> [µ°]")


def test_init_names_a_plant_on_another_drive(tmp_path, monkeypatch):
    def across_drives(*paths):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    (plant := tmp_path / "plant.json").write_text('{"num": [1], "den": [1, 1]}')
    monkeypatch.setattr(os.path, "relpath", across_drives)
    assert execute(["init", str(plant), "--out", str(tmp_path / "new.toml")]) == 0
    assert tomllib.loads((tmp_path / "new.toml").read_text())["plant"]["file"] == plant.resolve().as_posix()
