import warnings

import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from tests.support import DIRECT, WALK, rows

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

VALUES = np.array([0.3, 1.2, -0.4, 2.0, 0.9, 1.1])


def test_summary_and_loo_meet_their_closed_forms():
    exported = rel.fit(DIRECT, rows(*VALUES)).to_arviz()
    np.testing.assert_array_equal(exported["observed_data"]["y"], VALUES)
    summary = arviz.summary(exported, round_to="none").loc["x"]
    assert (summary["mean"], summary["sd"]) == pytest.approx((VALUES.sum() / 7, 7**-0.5), abs=4 * (7 * 3000) ** -0.5)
    assert summary["r_hat"] < 1.01
    left_out = stats.norm.logpdf(VALUES, (VALUES.sum() - VALUES) / 6, (1 + 1 / 6) ** 0.5).sum()
    loo = arviz.loo(exported)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(left_out, abs=0.08)


def test_copies_do_not_pass_for_independent_draws():
    collapsed = rel.fit(DIRECT, rows(*[3.3] * 60), backend="importance")
    assert collapsed.diagnostics["ess"] < 40
    assert float(arviz.ess(collapsed.to_arviz())["x"]) < 3 * collapsed.diagnostics["ess"]


def test_a_process_is_exported_without_a_log_likelihood():
    exported = rel.fit(WALK, rows(1, 2)).to_arviz(draws=400)
    assert exported["posterior"]["x"].shape == (4, 100)
    assert not hasattr(exported, "log_likelihood")
