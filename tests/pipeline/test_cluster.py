"""A real dask scheduler with two worker processes, and a real S3 server, all on loopback."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpukit
from gpukit import InputError
from gpukit.engine import workers
from gpukit.errors import Interruption
from gpukit.methods.statemap import tasks
from gpukit.store import lock
from gpukit.store.folder import Folder
from tests.pipeline.support import assert_same_result, facts, planted, run, stored, wait_for

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    """A client, and the processes of its workers."""
    options = {"n_workers": 0, "host": "127.0.0.1", "protocol": "tcp", "processes": False}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "dask", "worker", local.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--local-directory", str(tmp_path)]
        started = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=240)
            yield client
        finally:
            for process in started:
                process.kill()
                process.wait()


def test_a_cluster_gives_the_local_result_though_a_worker_dies(
    cluster, small_input, small_run, tmp_path, monkeypatch
):
    run(small_input, tmp_path / "whole", scheduler=cluster.scheduler.address)
    assert_same_result(tmp_path / "whole", small_run)
    assert facts(tmp_path / "whole")["resources"]["cluster"]

    notes = tmp_path / "notes"
    notes.mkdir()

    def place(job, index, *rest):
        """On a worker: note who does what, and kill the first to meet chunk 3."""
        from gpukit.methods.statemap import tasks

        first_time = not list(notes.glob(f"{index}-*"))
        (notes / f"{index}-{os.getpid()}").touch()
        if index == 3 and first_time:
            os.kill(os.getpid(), signal.SIGKILL)
        record = tasks.place(job, index, *rest)
        with (notes / f"maps-{os.getpid()}").open("a") as file:
            file.writelines(f"{id(kept)}\n" for name, kept in job._kept.items() if name != "meter")
        time.sleep(0.05)
        return record

    monkeypatch.setattr(tasks, "place", place)
    run(planted(), tmp_path / "killed", map=small_run, scheduler=cluster)
    assert_same_result(tmp_path / "killed", small_run)
    assert len(cluster.nthreads()) == 1
    # The chunk that it died in, and perhaps one that it had not handed over yet.
    assert len(list(notes.glob("3-*"))) == 2 and len(list(notes.glob("[0-9]*"))) <= 6 + 2
    assert all(len(set(path.read_text().split())) == 1 for path in notes.glob("maps-*"))


def test_a_scheduler_that_does_not_answer(small_input, tmp_path, monkeypatch):
    import socket

    monkeypatch.setattr(workers, "_CONNECT_S", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match="No dask scheduler answers"):
            run(small_input, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


def test_a_lost_scheduler_is_named():
    options = {"n_workers": 1, "host": "127.0.0.1", "protocol": "tcp", "processes": False}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as local,
        distributed.Client(local.scheduler_address, set_as_default=False, timeout=2) as client,
        workers.start_workers(1, 1, client) as started,
    ):
        with pytest.raises(ZeroDivisionError):
            started.each(divmod, [(0,)], print)
        with pytest.raises(Interruption, match="scheduler went away"):
            started.each(max, [(n,) for n in range(99)], lambda *_: local.close())


def test_an_outage_is_named_and_the_lock_outlives_it(tmp_path, monkeypatch):
    class NoOSError(Exception):
        """As those of botocore are."""

    def unreachable(*arguments):
        failed.append(arguments)
        raise NoOSError("Could not connect")

    monkeypatch.setattr(lock, "BEAT_S", 0.01)
    folder, failed = Folder(f"memory://{tmp_path.name}"), []
    with lock.Lock(folder) as held:
        with monkeypatch.context() as patch:
            for call in ("exists", "cat_file"):
                patch.setattr(folder._fs, call, unreachable)
            wait_for(lambda: len(failed) > 1)
            with pytest.raises(Interruption, match="cannot be reached: Could not connect"):
                folder.find_json("run.json")
        before = folder.read(held._name)
        wait_for(lambda: folder.read(held._name) != before)
        held.check()


@pytest.fixture
def bucket(monkeypatch):
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    # It would list its services' folders for every request.
    monkeypatch.setattr("moto.backends.list_of_moto_modules", lambda: ["s3"])
    server.start()
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    import fsspec

    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": os.environ["AWS_ENDPOINT_URL"]})
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().mkdir("runs")
    yield "s3://runs"
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.mark.slow
def test_a_run_on_s3(bucket, small_input, small_run, tmp_path, undrawn):
    import xarray as xr

    out = f"{bucket}/night"
    run(small_input, out)
    Folder(out).remove("result.zarr/embedding/c/1/0")
    with pytest.raises(InputError, match="damaged"):
        gpukit.open(out)
    run(small_input, out, report=True)

    xr.testing.assert_equal(xr.open_zarr(f"{out}/result.zarr").load(), stored(small_run))
    assert Folder(out).read("report.html").lower().startswith(b"<!doctype html")
    assert Folder(out).read("run.log").count(b"Finished.") == 2
    assert json.loads(Folder(out).read("run.json"))["attempts"] == 2
    again = run(small_input, tmp_path, map=out)
    np.testing.assert_array_equal(again.region, stored(small_run).region)
    with pytest.raises(InputError, match="no-such-bucket"):
        run(small_input, "s3://no-such-bucket/night")
