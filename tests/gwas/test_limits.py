"""A container's memory limit, and the ways in which a Dask cluster fails."""

import math
import os
import platform
import subprocess
import sys
import threading
import time
from dataclasses import dataclass

import pytest

from tpcm.gwas.schedule import _cluster, _jobs, _memory
from tpcm.gwas.schedule._jobs import Checkpoint, Jobs, Store


@pytest.mark.parametrize(
    ("groups", "limits", "expected"),
    [
        ("0::/", {"memory.max": 2**30}, 1024),
        ("0::/job/step", {"job/memory.max": 2**31, "job/step/memory.max": "max"}, 2048),
        ("0::/job", {"job/memory.max": 2**31, "job/memory.high": 2**29}, 512),
        ("3:cpu:/other\n4:memory:/docker/1", {"memory/memory.limit_in_bytes": 2**30}, 1024),
        ("0::/", {"memory.max": "max"}, math.inf),
    ],
)
def test_the_limit_of_a_control_group(groups, limits, expected, tmp_path):
    contents = {"proc/self/cgroup": groups} | {
        f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()
    }
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert _memory.container_mib(tmp_path) == expected


def test_the_plan_stays_within_a_container(monkeypatch):
    monkeypatch.setattr(_memory, "container_mib", lambda: 600)
    notes = []
    assert [_memory.memory_limit(asked, notes.append) for asked in (None, 500, 4000)] == [300, 500, 600]
    assert len(notes) == 1 and "lowered from 4,000 to 600" in notes[0]


@pytest.fixture
def client(monkeypatch):
    """Of a cluster whose workers are threads of this process."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(_cluster, "POLL_INTERVAL", 0.05)
    monkeypatch.setattr(_jobs, "WINDOWS_A_PIECE", 1)
    settings = {
        "threads_per_worker": 1,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=1, processes=False, silence_logs=50, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_process_without_tpcm_says_so(monkeypatch):
    identify = _cluster.identifier()
    assert identify().startswith("tpcm ")
    monkeypatch.setitem(sys.modules, "tpcm", None)
    assert identify() == "no tpcm"


def test_the_scheduler_loads_nothing_heavy():
    code = "import sys, tpcm.runtime._dask_worker; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc reads these settings")
def test_a_workers_arrays_reuse_their_pages_only_during_our_work():
    code = """
import resource
from tpcm.runtime import _dask_worker

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        bytearray(b"1") * 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with _dask_worker._reusing_memory():
    during = faults()
assert 10 * during < faults()
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    )


def test_a_task_may_start_while_its_worker_warms_up():
    code = """
import sys, time
from concurrent.futures import ThreadPoolExecutor
from tpcm.runtime import _dask_worker

warming_up = ThreadPoolExecutor().submit(_dask_worker.load, "tpcm.gwas.schedule._cluster")
while "tpcm.gwas" not in sys.modules and not warming_up.done():
    time.sleep(0.001)
_dask_worker.Pickled(b"ctpcm.gwas.schedule._jobs\\nJobs\\n.").open()
warming_up.result()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_only_tasks_and_the_caller_unpickle_our_values(client, tmp_path):
    class Traced:
        def __reduce__(self):
            return arrive, ()

    def arrive():
        (tmp_path / f"opened in {threading.get_ident()}").touch()
        return Traced()

    def work(common, item, threads):
        (tmp_path / f"worked in {threading.get_ident()}").touch()
        time.sleep(0.05)
        return Traced()

    def threads_that(did):
        return {path.name.removeprefix(f"{did} in ") for path in tmp_path.glob(f"{did} in *")}

    client.cluster.scale(2)
    client.wait_for_workers(2)
    assert len(Jobs(client, 1, False).map("stage", work, Traced(), [Traced()] * 20)) == 20
    assert len(threads_that("worked")) == 2
    assert threads_that("opened") == threads_that("worked") | {str(threading.get_ident())}


def test_a_task_that_is_taken_but_never_starts_ends_the_run(client, monkeypatch):
    (worker,) = client.cluster.workers.values()
    worker.state.nthreads = 0
    monkeypatch.setattr(_cluster, "FIRST_WORKER_PATIENCE", 0.3)
    with pytest.raises(OSError, match="has had no worker at work"):
        Jobs(client, 1, False).map("stage", max, 0, [0])


@pytest.mark.parametrize("place", ["scheduler", "worker"])
def test_another_tpcm_on_the_cluster(place, client, monkeypatch):
    answers = iter([_cluster.local_identity()] * (place == "worker") + ["no tpcm"])

    def identifier():
        answer = next(answers)
        return lambda: answer

    monkeypatch.setattr(_cluster, "identifier", identifier)
    with pytest.raises(OSError, match=rf"Dask's {place}.* has no tpcm, but this run has tpcm \d"):
        _cluster.dask_client(client).__enter__()


@pytest.mark.parametrize(
    ("allowed", "message"), [(0, "One task killed 1 Dask worker"), (3, "has had no worker")]
)
def test_finished_pieces_outlive_the_workers(allowed, message, client, tmp_path, monkeypatch):
    @dataclass
    class Piece:
        number: int

    def work(number):
        (tmp_path / f"started.{number}").touch()
        if len(list(tmp_path.glob("started.*"))) == 3:
            deadline = time.monotonic() + 60
            while len(list(tmp_path.glob("key.*"))) < 2 and time.monotonic() < deadline:
                time.sleep(0.01)
            worker = next(w for w in distributed.Worker._instances if w.address == address)
            worker.loop.add_callback(worker.batched_stream.abort)  # all that the scheduler sees of a death
            time.sleep(0.2)
            if allowed:
                _cluster.LOST_WORKERS_PATIENCE = 0.3
        return Piece(number)

    distributed, store = pytest.importorskip("distributed"), Store(tmp_path, "key")
    (address,) = client.nthreads()
    client.cluster.scheduler.allowed_failures = allowed
    monkeypatch.setattr(_cluster, "LOST_WORKERS_PATIENCE", 30)
    with pytest.raises(OSError, match=f"{message}.*Finished pieces are kept"):
        Jobs(client, 1, False).map_stored(Checkpoint(store, "piece", Piece), work, [0, 1, 2])
    pieces = Jobs(None, 1, False).map_stored(Checkpoint(store, "piece", Piece), Piece, [0, 1, 2])
    assert store.reused == 2 and [piece.number for piece in pieces] == [0, 1, 2]


def _time_out(common, item, threads):
    raise TimeoutError("the file server is slow")


def test_a_timeout_that_a_task_raises_reaches_the_user(client):
    with pytest.raises(TimeoutError, match="the file server is slow"):
        Jobs(client, 1, False).map("work", _time_out, None, [1])
