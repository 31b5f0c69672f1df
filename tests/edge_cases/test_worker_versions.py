"""A Dask worker that differs from the client is refused. Everything here runs on loopback."""

import pickle
import subprocess
import sys

import cloudpickle
import pytest

import jaxrel as rel
from jaxrel import cluster
from tests.fleet.support import MODEL, lines
from tests.support import refused

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    settings |= {"worker_dashboard_address": "127.0.0.1:0", "n_workers": 1, "threads_per_worker": 1}
    with distributed.LocalCluster(**settings) as local, distributed.Client(local, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(
    ("module", "message"),
    [
        ({"jaxrel": "0.0.1"}, "has jaxrel 0.0.1, but this run has jaxrel "),
        ({"jax": "0.4.0"}, "has jax 0.4.0, but"),
        ({"jaxrel": None}, "has no jaxrel, but"),
    ],
)
def test_another_package_is_refused_before_any_work(client, module, message, monkeypatch):
    def install(versions):
        import types

        sys.modules.update({name: v and types.SimpleNamespace(__version__=v) for name, v in versions.items()})

    client.run(install, cluster._version_reader()() | module)
    monkeypatch.setattr(distributed.Client, "submit", lambda *_, **__: pytest.fail("work was sent"))
    with refused(f"The Dask worker at tcp://127.0.0.1:.* {message}"):
        rel.fit_fleet(MODEL, lines(2), scheduler=client.scheduler.address)


def test_another_python_is_refused_before_any_code_is_sent(client, monkeypatch):
    def pose_as(version):
        from distributed import versions

        own = versions.get_package_info
        versions.get_package_info = lambda names: own(names) | {"python": version}

    client.run(pose_as, "3.99.0.final.0")
    try:
        with monkeypatch.context() as patch, refused(r"has Python 3\.99, but this run has Python 3\."):
            patch.setattr(distributed.Client, "run", lambda *_, **__: pytest.fail("code was sent"))
            rel.fit_fleet(MODEL, lines(2), scheduler=client.scheduler.address)
    finally:
        client.run(pose_as, ".".join(map(str, sys.version_info)))


def test_the_question_needs_no_jaxrel_on_the_worker():
    script = (
        "import pickle, sys; sys.modules.update(jaxrel=None, jax=None); print(*pickle.load(sys.stdin.buffer)().keys())"
    )
    question = cloudpickle.dumps(cluster._version_reader())
    assert subprocess.check_output([sys.executable, "-c", script], input=question).split() == [b"jaxlib"]


def test_a_worker_that_joins_later_refuses_the_work():
    with refused("joined during the run has jaxrel .*, but this run has jaxrel 9"):
        cluster._work({"jaxrel": "9"}, {}, pickle.dumps(None), pickle.dumps([]))
