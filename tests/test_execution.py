"""Storage, devices and clusters. Every process here is started by the test, and listens on loopback alone."""

import errno
import os
import random
import subprocess
import sys
import time

import filelock
import jax
import jax.numpy as jnp
import pytest
import xarray as xr
from oracles import MOTOR

import jaxirl
from jaxirl._base import cores
from jaxirl._batching import compilation
from jaxirl._files.store import Store
from jaxirl._study import execution
from jaxirl._study.cell import make_cell
from jaxirl._study.definition import Definition
from jaxirl._study.layouts import choose_layout
from jaxirl._verdict.metrics import Measure

SMALL = {"runs": 1024, "noise": 0.001, "progress": False}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(Definition, "chunk_runs", lambda self: 256)


@pytest.fixture
def computed(monkeypatch):
    starts, start = [], execution.start
    monkeypatch.setattr(
        execution,
        "start",
        lambda pool, cell, first, *rest, **kw: starts.append(first) or start(pool, cell, first, *rest, **kw),
    )
    return starts


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_killed_study_resumes_exactly(tmp_path, computed):
    command = [
        sys.executable,
        "-m",
        "jaxirl",
        "study",
        "--runs",
        "150000",
        "--noise",
        "0.001",
        "--law",
        "projection",
        "--no-plots",
        "--out",
        tmp_path,
    ]
    chooser, finished = random.Random(0), {}
    for _ in range(2):
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while len(list(tmp_path.glob("chunks/*.npz"))) <= len(finished):
                assert process.poll() is None
                time.sleep(0.01)
            time.sleep(chooser.uniform(0, 0.3))
            process.kill()
        assert all(path.stat().st_mtime_ns == written for path, written in finished.items())
        finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunks/*.npz")}
    options = {"runs": 150_000, "noise": 0.001, "law": "projection", "progress": False}
    resumed = jaxirl.study(out=tmp_path, **options)
    assert sorted([*computed, *(int(path.name.split("-")[1]) for path in finished)]) == list(range(0, 150_000, 16384))
    xr.testing.assert_equal(resumed.data, jaxirl.study(**options).data)
    xr.testing.assert_equal(resumed.data, jaxirl.load(tmp_path).data)


def test_full_disk_and_damaged_chunk_lose_no_finished_work(tmp_path, monkeypatch, small_chunks, computed):
    def full_after_three(descriptor):
        if len(list(tmp_path.glob("chunks/*.npz"))) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(jaxirl.StorageError, match="disk is full"):
        patch.setattr(os, "fsync", full_after_three)
        jaxirl.study(out=tmp_path, **SMALL)
    assert len(list(tmp_path.glob("chunks/*"))) == 3
    with pytest.raises(jaxirl.InputError, match="not finished"):
        jaxirl.load(tmp_path)
    damaged = tmp_path / "chunks/0-256-512.npz"
    content = bytearray(damaged.read_bytes())
    content[len(content) // 2] ^= 1
    damaged.write_bytes(content)
    computed.clear()
    with pytest.warns(UserWarning, match="0-256-512.npz is damaged"):
        resumed = jaxirl.study(out=tmp_path, **SMALL)
    assert computed == [256, 768]
    xr.testing.assert_equal(resumed.data, jaxirl.study(**SMALL).data)


def test_another_study_or_process_is_refused(tmp_path, computed):
    jaxirl.study(out=tmp_path, **SMALL)
    before = (tmp_path / "study.nc").read_bytes()
    computed.clear()
    with pytest.raises(jaxirl.InputError, match="sensor_noise differs"):
        jaxirl.study(out=tmp_path, **SMALL | {"noise": 0.1})
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(jaxirl.InputError, match="another process"):
        jaxirl.study(out=tmp_path, **SMALL)
    assert jaxirl.study(out=tmp_path, **SMALL).data.tracks.all()
    assert (tmp_path / "study.nc").read_bytes() == before and not computed


def test_a_study_does_not_resume_with_other_code(tmp_path, monkeypatch):
    class Claimed(Exception):
        pass

    def stop(self):
        raise Claimed

    def attempt(reference):
        jaxirl.study(plant=MOTOR, reference=reference, duration=20, out=tmp_path)

    monkeypatch.setattr(Store, "read", lambda self, *_: stop(self))
    for _ in range(2):
        with pytest.raises(Claimed):
            attempt(lambda t: jnp.tanh(t))
    with pytest.raises(jaxirl.InputError, match="code.reference differs"):
        attempt(lambda t: 2 * jnp.tanh(t))


def test_several_devices_agree(tmp_path):
    script = f"import jax, jaxirl; assert jax.local_device_count() == 3; jaxirl.study(out={str(tmp_path)!r}, **{SMALL})"
    subprocess.run(
        [sys.executable, "-W", "error", "-c", script], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    )
    xr.testing.assert_allclose(jaxirl.load(tmp_path).data, jaxirl.study(**SMALL).data, rtol=1e-9, atol=0)


def test_a_cluster_that_loses_a_worker_agrees(tmp_path, monkeypatch, small_chunks):
    from distributed import Client, LocalCluster

    options, write, killed = SMALL | {"runs": 8192}, Store.write, []
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        victim = min(client.run(os.getpid).values())

        def write_then_kill(self, chunk, metrics):
            write(self, chunk, metrics)
            if not killed:
                killed.append(os.kill(victim, 9))

        monkeypatch.setattr(Store, "write", write_then_kill)
        found = jaxirl.study(out=tmp_path, client=cluster.scheduler_address, **options)
    assert killed
    xr.testing.assert_allclose(found.data, jaxirl.study(**options).data, rtol=1e-9, atol=0)


@pytest.mark.parametrize("settings", [{"noise": 0.01}, {"law": "least-squares"}])
def test_the_step_lowers_for_cuda(settings, x64):
    cell = make_cell(jaxirl.Scenario(**settings)._specification, 1)
    layout = choose_layout(cell.simulation, "gpu", 2**30)
    assert not layout.unrolled and layout.tile < choose_layout(cell.simulation, "gpu", 2**32).tile
    program = compilation.program(Measure(layout.unrolled), layout, tuned=False)
    exported = jax.export.export(jax.jit(lambda runs: program(cell.simulation, runs)), platforms=["cuda"])(
        cell.runs(0, layout.tile)
    )
    assert exported.platforms == ("cuda",) and "stablehlo.while" in exported.mlir_module()


def test_a_dropped_option_costs_speed_only(monkeypatch):
    fast = jaxirl.study(**SMALL).data
    compilation.compiled.cache_clear()
    monkeypatch.setitem(compilation.CPU_OPTIONS, "xla_cpu_option_of_another_release", True)
    with pytest.warns(UserWarning, match="Results are the same"):
        slow = jaxirl.study(**SMALL).data
    compilation.compiled.cache_clear()
    xr.testing.assert_allclose(slow, fast, rtol=1e-9, atol=0)


def test_cpu_quota(tmp_path, monkeypatch):
    for text, expected in (("max 100000", None), ("150000 100000", 2)):
        (tmp_path / "cpu.max").write_text(text)
        assert cores.quota(tmp_path) == expected
    monkeypatch.setenv("JAXIRL_THREADS", "5")
    assert cores.usable_cores() == 5
