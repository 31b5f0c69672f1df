"""The way in which a GPU takes rows gives what a CPU's does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.cluster import _places
from jaxrel.compiling import rows as rows_module
from jaxrel.compiling.batches import MOST_ON_GPU, Batches
from jaxrel.compiling.rows import as_on_gpu, filled, summed
from jaxrel.model.likelihood import log_likelihoods
from jaxrel.model.limit_state import margins
from jaxrel.model.model import bind_likelihood
from jaxrel.posterior.posterior import parts_of
from jaxrel.reliability import evaluator
from jaxrel.runtime import Runtime, as_worker
from tests.fleet import support as fleets
from tests.support import Line


@pytest.mark.parametrize("cells", [6, 100])
@pytest.mark.parametrize("count", [0, 4, 7])
def test_rows_beyond_the_count_leave_no_trace(cells, count, monkeypatch):
    monkeypatch.setattr(rows_module, "_CELLS", cells)
    table = jnp.where(jnp.arange(7)[:, None] < count, jnp.arange(14.0).reshape(7, 2), jnp.nan)
    with as_on_gpu(True):
        assert summed(lambda i: table[i], 7, count, 2) == pytest.approx(np.nansum(table, axis=0))
        assert filled(lambda i: table[i], jnp.zeros((7, 2)), count, 2) == pytest.approx(np.nan_to_num(table))


def test_the_likelihood_has_no_loop():
    given = bind_likelihood(Line.model)[0], np.zeros((2, 1000)), np.zeros((128, 2)), 5, 6, 0.5
    assert "while" in log_likelihoods.jitted.lower(*given).as_text()
    with as_on_gpu(True):
        assert "while" not in log_likelihoods.jitted.lower(*given).as_text()


@pytest.mark.guard
@pytest.mark.parametrize("backend", ["ibis", "bootstrap", "smc"])
def test_a_fit_and_its_risk_are_the_same(backend, paris):
    def work():
        posterior = rel.fit(paris.model, paris.data, backend=backend, particles=1000)
        risk = rel.failure_probability(posterior, "fracture", at=[1.2e7, 1.3e7, 1.4e7], method="samples")
        return np.append(posterior.history.to_dataframe(), risk.pf)

    with as_on_gpu(True):
        at_once = work()
    assert at_once == pytest.approx(work(), rel=1e-5)


@pytest.mark.guard
def test_a_fleet_is_the_same():
    def work():
        return rel.fit_fleet(fleets.MODEL, fleets.lines(5), at=[14, 20]).to_dataframe().select_dtypes(float).to_numpy()

    with as_on_gpu(True):
        at_once = work()
    assert at_once == pytest.approx(work(), rel=1e-5, nan_ok=True)


class Card:
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 10e9, "bytes_in_use": 2e9}


def test_a_gpu_takes_as_many_records_as_its_memory_holds(monkeypatch):
    class Compiled:
        def __init__(self, batches, *_):
            self.temp_size_in_bytes, self.output_size_in_bytes, self.argument_size_in_bytes = 1e7 * batches.each, 0, 0

        def memory_analysis(self):
            return self

    monkeypatch.setattr(Batches, "compile", lambda *given: Compiled(*given))
    monkeypatch.setattr(Batches, "stack", lambda *_: None)
    assert Batches.for_work((Card(), Card()), 100, cpu_size=1).each == 64
    largest = Batches.for_work((Card(),), 10**6, cpu_size=1)
    assert largest.each == MOST_ON_GPU
    assert largest.within(None, None, None, None).each == 128  # 4 GB, with room for twice the 10 MB of each
    assert largest.within(100, None, None, None).each == 4


def test_the_workers_of_a_machine_take_a_card_each(monkeypatch):
    places = _places(["tcp://a:2", "tcp://b:1", "tcp://a:1", "tcp://c:1", "tcp://c:2", "tcp://c:3"])
    monkeypatch.setattr(jax, "local_devices", lambda backend: ["first", "second"])
    taken = {}
    for address, place in places.items():
        with as_worker(*place):
            taken[address[6:]] = Runtime("gpu").devices()
    one, other = ("first",), ("second",)
    assert taken == {"a:1": one, "a:2": other, "b:1": one + other, "c:1": one, "c:2": other, "c:3": one}


def test_a_posterior_is_counted_where_it_lies(monkeypatch):
    posterior, given = rel.fit(Line.model, Line().data, particles=1000), []
    monkeypatch.setattr(evaluator, "margins", lambda g, u, times: given.append(u) or margins(g, u, times))
    with as_on_gpu(True):
        rel.failure_probability(posterior, lambda p: p.a, method="samples")
    assert [u is parts_of(posterior).estimate.u for u in given] == [True]
