"""A real scheduler and two worker processes, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import time

import pytest

import jaxrel as rel
from jaxrel import cluster, progress
from tests.fleet.support import MODEL, assert_same, lines
from tests.structures.bars import BARS, READINGS
from tests.support import ROOT

distributed = pytest.importorskip("distributed")


@pytest.fixture
def start(tmp_path):
    """Start Dask's own commands, and end them after the test."""
    processes = []

    def launch(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        environment = os.environ | {"PYTHONPATH": str(ROOT), "DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        processes.append(subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def address(start, tmp_path):
    file, deadline = tmp_path / "scheduler.json", time.monotonic() + 120
    start("scheduler", "--port", "0", "--scheduler-file", str(file))
    while not (file.exists() and file.read_text().endswith("}")):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return json.loads(file.read_text())["address"]


@pytest.mark.guard
def test_killing_a_worker_loses_no_asset_and_changes_no_result(start, address, monkeypatch):
    data = lines(48)
    with monkeypatch.context() as patch, pytest.raises(rel.JaxrelError, match="has had no worker"):
        patch.setattr(cluster, "PATIENCE", 2.0)
        rel.fit_fleet(MODEL, data, scheduler=address)
    workers = {name: start("worker", address, "--nthreads", "1", "--no-nanny", "--name", name) for name in "ab"}
    killed = []
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)

        def kill_a_busy_worker(task, done):
            if done > 0 and not killed:
                names = {worker: facts["name"] for worker, facts in client.scheduler_info()["workers"].items()}
                killed.append(next(names[worker] for worker, tasks in client.processing().items() if tasks))
                workers[killed[0]].kill()

        with progress.listening(kill_a_busy_worker):
            remote = rel.fit_fleet(MODEL, data, at=60, chunk=2, scheduler=address)
    assert [worker.poll() is None for worker in workers.values()].count(False) == 1
    assert (len(remote), remote.errors) == (48, {})
    assert_same(remote, rel.fit_fleet(MODEL, data, at=60))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.5)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        with pytest.raises(rel.JaxrelError, match="No Dask scheduler answers"):
            rel.fit_fleet(MODEL, lines(2), scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}")


@pytest.mark.guard
def test_a_structure_gives_the_same_results_on_workers(start, address):
    start("worker", address, "--nthreads", "1", "--no-nanny")
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=120)
    here, there = (rel.fit(BARS, READINGS, scheduler=scheduler) for scheduler in (None, address))
    assert (there.log_evidence, there.mean["own"].tolist()) == (here.log_evidence, here.mean["own"].tolist())
    assert len({rel.failure_probability(one, rel.AtLeast(2, "worn"), at=17).pf for one in (here, there)}) == 1
