"""Files of format 2 open whole, and go on to the right answer. format-2/write.py made them."""

import json
import runpy
from types import SimpleNamespace

import numpy as np
import pytest

import jaxrel as rel
from tests.posterior.test_released_files import EFFECTIVE, EXACT
from tests.support import ROOT, assert_moments

pytestmark = pytest.mark.guard

FOLDER = ROOT / "tests" / "posterior" / "format-2"
cases = SimpleNamespace(**runpy.run_path(FOLDER / "cases.py"))


def opened(name, model):
    posterior, then = rel.load(FOLDER / f"{name}.npz", model), json.loads((FOLDER / "figures.json").read_text())[name]
    for key in ("mean", "sd"):
        assert np.hstack([*getattr(posterior, key).values()]) == pytest.approx(then[key], rel=1e-6)
    assert posterior.log_evidence == (then["log_evidence"] and pytest.approx(then["log_evidence"], rel=1e-6))
    assert posterior.warnings == then["warnings"]
    return posterior


@pytest.mark.parametrize("name", cases.CASES)
def test_a_posterior_opens_whole_and_updates_rightly(name):
    build, readings, _, like = cases.CASES[name]
    posterior = opened(name, build()).update(cases.part(readings, slice(cases.SAVED, None)))
    for variable, mean, sd in zip(*EXACT[like](readings["y"])[:3], strict=False):
        assert_moments(posterior, variable, mean, sd, EFFECTIVE)


def test_a_structure_opens_whole_and_updates_as_a_new_fit_would():
    later = opened("structure", cases.structure()).update({"bar": ["B"], "time": [4.0], "y": [5.0]})
    whole = {"bar": [*cases.BARS["bar"], "B"], **cases.part(cases.READINGS, slice(4))}
    assert later.log_evidence == pytest.approx(rel.fit(cases.structure(), whole, particles=200).log_evidence)


def test_draws_from_elsewhere_open_whole():
    made = cases.from_samples()
    assert np.array_equal(opened("from-samples", made.model).samples["a"], made.samples["a"])
