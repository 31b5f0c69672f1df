"""Workers, time limits and the store. The functions are nested, so that a worker need not import the tests."""

import functools
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import jax
import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel
from tests.external.support import holds
from tests.fleet.test_cluster import address, start  # noqa: F401
from tests.support import ROOT, STANDARD

PAIR = rel.Prior(a=STANDARD, b=STANDARD)


def ask(solver):
    return rel.failure_probability(PAIR, lambda p: solver(p.a, p.b))


def at_each(solver, values):
    return np.asarray(jax.vmap(solver)(np.array(values, float)))


def plane(a, b, limit=3.0):
    return limit - a


def test_workers_call_side_by_side(tmp_path):
    def meet(x):
        (tmp_path / str(x)).touch()
        while len([*tmp_path.iterdir()]) < 2:
            time.sleep(0.01)
        return os.getpid()

    assert len({*at_each(rel.External(meet, workers=2, timeout=60), [1, 2]), os.getpid()}) == 3


def test_a_hang_or_a_crash_costs_one_call_and_leaves_no_program_behind(tmp_path):
    def moody(x):
        if x == 1:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            (tmp_path / "pid").write_text(str(child.pid))
            child.wait()
        return os._exit(3) if x == 2 else sys.exit("bad mesh") if x == 3 else x

    solver = rel.External(moody, workers=2, timeout=3)
    assert np.array_equal(at_each(solver, range(5)), [0, np.nan, np.nan, np.nan, 4], equal_nan=True)
    assert {call.inputs: call.error for call in solver.failures} == {
        (1,): "it did not end within 3 s",
        (2,): "it crashed its process",
        (3,): "SystemExit: bad mesh",
    }
    psutil, pid = pytest.importorskip("psutil"), int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_a_rerun_repeats_no_call_and_a_larger_budget_goes_on(tmp_path):
    first, again, larger = (
        rel.External(lambda a, b: 3 - a + np.sin(2 * b), max_calls=most, store=tmp_path) for most in (14, 14, 80)
    )
    rough = ask(first)
    assert not rough.reliable and first.calls <= 14
    assert ask(again).pf == rough.pf and again.calls == 0
    assert ask(larger).reliable and len(larger.to_dataframe()) == first.calls + larger.calls


@pytest.mark.guard
def test_a_kill_loses_no_call(tmp_path):
    (tmp_path / "run.py").write_text("""
import os, signal, sys
import jaxrel as rel

def g(a, b):
    with open("log", "a+") as log:
        log.seek(0)
        if sys.argv[1:] and len(log.readlines()) == 9:
            os.kill(os.getpid(), signal.SIGKILL)
        print(a, b, file=log)
    return 3 - a

solver, normal = rel.External(g, max_calls=50, store="runs"), rel.Normal(mean=0, sd=1)
assert rel.failure_probability(rel.Prior(a=normal, b=normal), lambda p: solver(p.a, p.b)).reliable
print(solver.calls)
""")
    run = functools.partial(subprocess.run, cwd=tmp_path, stdout=subprocess.PIPE)
    assert run([sys.executable, "run.py", "kill"]).returncode == -signal.SIGKILL
    later, lines = int(run([sys.executable, "run.py"]).stdout), (tmp_path / "log").read_text().splitlines()
    assert len(set(lines)) == len(lines) == 9 + later and int(run([sys.executable, "run.py"]).stdout) == 0


def test_the_store_of_another_function_is_refused_and_an_edit_costs_one_call(tmp_path):
    rel.External(plane, store=tmp_path)(1, 2)
    for other in (lambda a, b: 4 - a, functools.partial(plane, limit=4.0)):
        with pytest.raises(rel.JaxrelError, match=r"another function.*\(2.0,\) where it now gives \(3.0,\)"):
            rel.External(other, store=tmp_path)(1, 2)
    with pytest.raises(rel.JaxrelError, match="have 2 inputs"):
        rel.External(abs, store=tmp_path)(1)
    tidied = [rel.External(lambda a, b: -(a - 3), store=tmp_path) for _ in range(2)]
    assert [(solver(1, 2), solver.calls) for solver in tidied] == [(2, 1), (2, 0)]


def test_calls_lost_to_an_outage_are_made_again(tmp_path):
    def licensed(x):
        return x if x < 1 or (tmp_path / "licence").exists() else 1 / 0

    assert np.isnan(at_each(rel.External(licensed, store=tmp_path), range(10))[1:]).all()
    (tmp_path / "licence").touch()
    assert at_each(solver := rel.External(licensed, store=tmp_path), range(10)).tolist() == [*range(10)]
    assert solver.calls == 9


def test_a_store_that_cannot_be_read_is_left_alone(tmp_path):
    rel.External(plane, store=tmp_path)(1, 2)
    with closing(sqlite3.connect(tmp_path / "calls.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(rel.JaxrelError, match="later jaxrel"):
        rel.External(plane, store=tmp_path)
    (tmp_path / "calls.sqlite").write_text("not a database")
    with pytest.raises(rel.JaxrelError, match="cannot use it as a store"):
        rel.External(plane, store=tmp_path)
    assert (tmp_path / "calls.sqlite").read_text() == "not a database"


def test_a_released_store_opens(tmp_path):
    shutil.copytree(ROOT / "tests" / "external" / "format-1", tmp_path / "runs")
    solver = rel.External(plane, max_calls=50, store=tmp_path / "runs")
    assert holds(ask(solver), ndtr(-3)) and len(solver.to_dataframe()) == 19 + solver.calls


@pytest.mark.guard
def test_calls_run_on_dask_within_their_time_limit(start, address):  # noqa: F811
    start("worker", address, "--nthreads", "2", "--no-nanny")
    here = os.getpid()

    def remote(a, b):
        time.sleep(600 * (a == 9))
        return 3 - a if os.getpid() != here else np.nan

    assert holds(ask(rel.External(remote, max_calls=50, workers=2, scheduler=address)), ndtr(-3))
    with pytest.raises(rel.JaxrelError, match="did not end within 2 s"):
        rel.External(remote, timeout=2, scheduler=address)(9, 0)
