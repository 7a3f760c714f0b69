"""Storage, devices and clusters. Every process here is started by the test, and listens on loopback alone."""

import errno
import os
import random
import subprocess
import sys
import time

import filelock
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from oracles import MOTOR

import jaxirl
from jaxirl._base import cores
from jaxirl._engine import plain
from jaxirl._files import results
from jaxirl._files.store import Store
from jaxirl._study import execution
from jaxirl._study.definition import Definition

SMALL = {"runs": 1024, "noise": 0.001, "stability": False, "progress": False}

LOOPBACK = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(Definition, "chunk_runs", lambda self: 256)


@pytest.fixture
def computed(monkeypatch):
    starts, start = [], execution.start_chunk
    monkeypatch.setattr(execution, "start_chunk", lambda *given: starts.append(given[1].start) or start(*given))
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
        "--no-stability",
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
    options = {"runs": 150_000, "noise": 0.001, "law": "projection", "stability": False, "progress": False}
    resumed = jaxirl.study(out=tmp_path, **options)
    assert sorted([*computed, *(int(path.name.split("-")[1]) for path in finished)]) == list(range(0, 150_000, 16384))
    xr.testing.assert_equal(resumed.data, jaxirl.study(**options).data)
    xr.testing.assert_equal(resumed.data, jaxirl.load(tmp_path).data)


def test_a_disk_that_fills_anywhere_in_a_result_leaves_the_old_file_whole(tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "study.nc"
    data = xr.Dataset({"error": ("run", np.arange(3000.0))}, attrs={"format_version": 2, "kind": "study"})
    results.write_dataset(path, data)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in range(0, path.stat().st_size, 3001):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
        try:
            with pytest.raises(jaxirl.StorageError, match="disk is full"):
                results.write_dataset(path, -data)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert list(tmp_path.iterdir()) == [path]
    xr.testing.assert_identical(results.read_dataset(path), data)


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


class Claimed(Exception):
    """The folder was accepted, and runs were about to start."""


@pytest.fixture
def stops_when_claimed(monkeypatch):
    def stop(*_):
        raise Claimed

    monkeypatch.setattr(Store, "read", stop)


def clipped_plant(limit):
    return {"plant": jaxirl.NonlinearPlant(lambda t, x, u, p: -x + jnp.clip(u, -limit, limit), [0], [0])}


def clipped_reference(limit):
    return {"plant": MOTOR, "reference": lambda t: jnp.minimum(t, limit)}


def clipped_law(limit):
    class Clipped(jaxirl.Law):
        def update(self, weights, memory, transition):
            return jaxirl.Weights(weights.theta, jnp.clip(weights.actor, -1e3 * limit, 1e3 * limit)), memory

    return {"plant": MOTOR, "law": Clipped()}


@pytest.mark.parametrize("code", [clipped_plant, clipped_reference, clipped_law])
def test_a_study_does_not_resume_with_other_code(tmp_path, stops_when_claimed, code):
    for _ in range(2):
        with pytest.raises(Claimed):
            jaxirl.study(duration=20, out=tmp_path, **code(5))
    with pytest.raises(jaxirl.InputError, match="code.* differs"):
        jaxirl.study(duration=20, out=tmp_path, **code(0.3))


def test_a_study_begun_from_a_dict_resumes_from_its_file(tmp_path, stops_when_claimed):
    jaxirl.Scenario(plant=MOTOR).save(tmp_path / "same.toml")
    for source in (jaxirl.Scenario(plant=MOTOR).to_dict(), tmp_path / "same.toml"):
        with pytest.raises(Claimed):
            jaxirl.study(source, out=tmp_path / "out")


GRID = {"sigma": [0.2, 0.9, 1.4], "alpha": [1.0, 30.0], "Q": [0.05, 0.1]}


def test_a_cell_is_the_same_alone_in_a_sweep_and_after_an_interruption(tmp_path, monkeypatch):
    options, write = SMALL | {"runs": 10, "sweep": GRID}, Store.write
    whole = jaxirl.study(**options).data
    alone = jaxirl.study(sigma=0.9, alpha=30.0, Q=0.1, **SMALL | {"runs": 10}).data
    xr.testing.assert_allclose(whole.sel(sigma=0.9, alpha=30, Q=0.1, drop=True), alone, rtol=1e-9, atol=0)

    def write_two(self, chunk, metrics):
        if len(list(tmp_path.glob("chunks/*"))) == 2:
            raise KeyboardInterrupt
        write(self, chunk, metrics)

    monkeypatch.setattr(Definition, "chunk_runs", lambda self: 32)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "write", write_two)
        jaxirl.study(out=tmp_path, **options)
    xr.testing.assert_equal(jaxirl.study(out=tmp_path, **options).data, whole)


def test_four_devices_agree_and_share_equally(tmp_path):
    options = SMALL | {"runs": 10, "sweep": {"sigma": GRID["sigma"]}}
    script = (
        "import jax, jaxirl; assert jax.local_device_count() == 4; "
        f"jaxirl.use_compilation_cache({str(tmp_path / 'cache')!r}); jaxirl.study(out={str(tmp_path)!r}, **{options})"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, env=environment)
    xr.testing.assert_allclose(jaxirl.load(tmp_path).data, jaxirl.study(**options).data, rtol=1e-9, atol=0)
    assert sorted(np.bincount(plain.dealt(30, 2048, 4)[1] // 512)) == [7, 7, 8, 8]
    assert list(tmp_path.glob("cache/*-cache"))


def test_a_cluster_without_workers_or_scheduler_or_the_right_version(tmp_path, monkeypatch, small_chunks):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("JAXIRL_WORKER_WAIT", "0.5")
    write = Store.write
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        options = SMALL | {"runs": 8192, "out": tmp_path, "client": cluster.scheduler_address}
        with pytest.raises(jaxirl.InputError, match="no workers"):
            jaxirl.study(**options)
        cluster.scale(1)
        with Client(cluster, set_as_default=False) as client:
            client.wait_for_workers(1)
            client.run(lambda: setattr(__import__("jaxirl"), "__version__", "0.0.1"))
            with pytest.raises(jaxirl.InputError, match="has jaxirl version 0.0.1"):
                jaxirl.study(**options)
            client.run(lambda version: setattr(__import__("jaxirl"), "__version__", version), jaxirl.__version__)
        with monkeypatch.context() as patch, pytest.raises(jaxirl.InputError, match="connection to it was lost"):
            patch.setattr(Store, "write", lambda *given: (write(*given), cluster.close()))
            jaxirl.study(**options)
    assert list(tmp_path.glob("chunks/*.npz")) and jaxirl.study(**options | {"client": None}).data.tracks.all()


def test_a_cluster_that_loses_a_worker_agrees(tmp_path, monkeypatch, small_chunks):
    from distributed import Client, LocalCluster

    options, write, killed = SMALL | {"runs": 8192}, Store.write, []
    cluster = LocalCluster(n_workers=2, **LOOPBACK)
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


def test_cpu_quota(tmp_path, monkeypatch):
    for text, expected in (("max 100000", None), ("150000 100000", 2)):
        (tmp_path / "cpu.max").write_text(text)
        assert cores.quota(tmp_path) == expected
    monkeypatch.setenv("JAXIRL_THREADS", "5")
    assert cores.usable_cores() == 5
