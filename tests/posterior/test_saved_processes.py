"""A filter goes on from a saved run as if it had never stopped, and knows its process."""

import numpy as np
import pytest

import jaxrel as rel
from tests.support import WALK, refused, rows


def wear(shape=1.0, max_step=None, **prior):
    process = rel.processes.gamma("x", shape=shape, scale="scale")
    process.max_step = max_step
    return rel.Model(
        rel.Prior(**{"scale": 0.5} | prior),
        process=process,
        observe={"y": rel.observe.Normal(lambda p, t: p.x, sd=0.3)},
        limit_states={"worn": lambda p, t: 10 - p.x},
    )


@pytest.mark.parametrize(
    ("model", "backend"),
    [
        *((WALK, name) for name in ("kalman", "bootstrap", "optimal")),
        *(pytest.param(WALK, name, marks=pytest.mark.slow) for name in ("gmpf", "merging", "smc")),
        (wear(scale=rel.LogNormal(mean=0.5, cov=0.5)), "ibis"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_saved_filter_goes_on_unchanged(model, backend, tmp_path):
    later = {"time": [3, 4], "y": [2.5, 4]}
    first = rel.fit(model, rows(0.5, 1), backend=backend, particles=1000, seed=3)
    first.save(tmp_path / "run.npz")
    loaded = rel.load(tmp_path / "run.npz", model)
    for old, new in ((first, loaded), (first.update(later), loaded.update(later))):
        np.testing.assert_array_equal(old.samples["x"], new.samples["x"])
        np.testing.assert_array_equal(old.weights, new.weights)
        assert (old.log_evidence, old.warnings) == (new.log_evidence, new.warnings)


def test_a_changed_process_is_named(tmp_path):
    rel.fit(wear(), rows(0.5, 1), particles=1000).save(tmp_path / "run.npz")
    assert len(rel.load(tmp_path / "run.npz", wear()).data) == 2
    with refused("the process"):
        rel.load(tmp_path / "run.npz", wear(shape=1.01))
    with refused("max_step"):
        rel.load(tmp_path / "run.npz", wear(max_step=0.5))
