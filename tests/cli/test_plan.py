import json

import pytest

from jaxrel.studies.catalogue import copy_study
from tests.browser import open_report
from tests.support import reference, said
from tests.wear import PARTICLES

SIMPLEST = ("plan", "linear-gaussian", "--no-data", "--inspect", 20, "--horizon", 20, "--repair-cost", 1)
REFERENCE = reference("linear-gaussian")["value_of_information by failure cost, repair cost 1"]


@pytest.fixture
def wear(tmp_path):
    (tmp_path / "model.py").write_text("from tests.wear import WEAR as model\n")
    (tmp_path / "one.csv").write_text("time,gauge\n8,2.5\n")
    (tmp_path / "all.csv").write_text("pipe,time,gauge\nA,8,1.0\n$x$,8,3.5\nC,8,what\nD,8,2.5\n")
    (tmp_path / "study.toml").write_text(
        f'data = "one.csv"\nparticles = {PARTICLES}\n[units]\ntime = "years"\n'
        "[plan]\ntarget = 0.01\nhorizon = 20\ninspection_cost = 0.1\n"
        'repair_cost = 1\nfailure_cost = 50\n[[plan.strategies]]\nevery = 2\nmethod = "probe"\n[[plan.strategies]]\n'
    )
    return tmp_path


@pytest.mark.parametrize("cost", REFERENCE)
def test_the_value_of_information_meets_the_reference(jaxrel_json, cost):
    result = jaxrel_json(*SIMPLEST, "--failure-cost", cost, "--inspection-cost", 0.1)
    assert result["value_of_information"] == pytest.approx(REFERENCE[cost], rel=0.02)
    assert result["expected_cost"] == pytest.approx(min(1, 0.182856 * float(cost)) - REFERENCE[cost] + 0.1, rel=0.02)
    assert result["next_inspection"] is None


def test_the_table_and_the_report_say_whether_an_inspection_pays(jaxrel, tmp_path):
    assert "An inspection by z pays." in jaxrel(*SIMPLEST, "--failure-cost", 10, "--inspection-cost", 0.3)[1]
    assert (
        "It does not pay."
        in jaxrel(*SIMPLEST, "--failure-cost", 10, "--inspection-cost", "z=0.4", "--out", tmp_path)[1]
    )
    assert "costs 0.4, so it does not pay" in open_report(tmp_path / "report.html").text


@pytest.mark.slow
def test_the_next_inspection_of_the_paris_crack_meets_the_reference(jaxrel_json):
    assert jaxrel_json("plan", "paris", "--target", 1.262e-4)["next_inspection"] == pytest.approx(1.15e7, rel=0.003)


def test_a_study_plans_by_its_settings_and_writes_its_files(jaxrel, wear):
    status, output, _ = jaxrel("plan", wear, "--out", wear / "out")
    result = json.loads((wear / "out" / "result.json").read_text())
    assert status == 0
    assert "Best: probe every 2, repair on any finding." in output
    assert result["best_strategy"]["times"] == [10, 12, 14, 16, 18]
    assert result["expected_cost"] == result["best_strategy"]["cost"]
    assert result["schedule"]["inspections"][0]["time"] == result["next_inspection"]
    assert (wear / "out" / "posterior.npz").is_file()
    seen = open_report(wear / "out" / "report.html")
    assert "is: probe every 2, repair on any finding, with a first visit at 10 years" in seen.text
    assert len(seen.labels) == 3


def test_a_fleet_is_ranked_and_a_faulty_asset_is_not_taken_for_safe(jaxrel, wear):
    (wear / "study.toml").write_text(f"particles = {PARTICLES}")
    asked = "--data", wear / "all.csv", "--by", "pipe", "--horizon", 20, "--budget", 2, "--inspection-cost", 1
    status, output, messages = jaxrel("plan", wear, *asked, "--out", wear / "out")
    assert status == 0
    assert "Inspect $x$, D, for 2 of a budget of 2." in output
    assert "NOT ranked" in output
    assert "Asset C is not ranked. all.csv, row 4" in messages
    seen = open_report(wear / "out" / "report.html")
    assert "Not ranked, and so of unknown risk: C." in seen.text
    assert "$x$" in seen.labels[0]


def test_a_fleet_is_ranked_with_each_assets_own_constants(jaxrel_json, wear):
    (wear / "study.toml").write_text(f"particles = {PARTICLES}")
    (wear / "all.csv").write_text("pipe,time,gauge,limit\nthick,8,3.5,20\nthin,8,3.0,6\nusual,8,3.0,\n")
    result = jaxrel_json("plan", wear, "--data", wear / "all.csv", "--by", "pipe", "--horizon", 20)
    assert [row["asset"] for row in result["ranking"]] == ["thin", "usual", "thick"]
    assert said(result, "constant-empty").startswith("Asset usual:")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--repair-cost", -1], "the repair cost is -1, but cannot be negative"),
        (["--inspection-cost", "-3"], "the inspection cost is -3, but cannot be negative"),
        (["--inspection-cost", "1,5"], "Give one number, or one by method"),
        (["--horizon", 5], "the horizon is at 5, which is in the past"),
        (["--target", 1e-20], "cannot be met"),
        (["--covariate", "depth"], "as in depth=50"),
        (["--budget", 1], "no column names them"),
        (["--by", "pipe", "--target", 0.1], "--target is for one asset's plan"),
    ],
)
def test_bad_input_exits_with_a_message(jaxrel, wear, arguments, message):
    status, output, messages = jaxrel("plan", wear, *arguments)
    assert (status, output) == (2, "")
    assert message in messages


def test_a_misspelt_setting_is_named(jaxrel, tmp_path):
    copy_study("welded-joint", tmp_path / "weld")
    (tmp_path / "weld" / "study.toml").write_text("[plan]\nhorizont = 40\n")
    assert "unknown key 'horizont'. Did you mean 'horizon'?" in jaxrel("plan", tmp_path / "weld")[2]


def test_the_forecast_takes_the_covariates_of_the_plan(jaxrel_json, tmp_path):
    (tmp_path / "readings.csv").write_text("time,load\n0,0\n")
    (tmp_path / "study.toml").write_text("")
    (tmp_path / "model.py").write_text(
        "import jaxrel as rel\n"
        "def step(p, t, dt, noise):\n"
        "    return {'x': p.x + p.load * dt + dt**0.5 * noise[0]}\n"
        "process = rel.Process(start=lambda p: {'x': 0.0}, step=step, noise_size=1)\n"
        "worn = {'worn': lambda p, t: 4 - p.x}\n"
        "model = rel.Model(rel.Prior(), process=process, covariates=['load'], limit_states=worn)\n"
    )
    result = jaxrel_json("plan", tmp_path, "--target", 0.3, "--covariate", "load=1", "--at", 4)
    assert result["forecast"][0]["pf"] == pytest.approx(0.5, abs=0.05)


def test_a_deadline_in_calendar_years_is_not_rounded_up(jaxrel, tmp_path):
    (tmp_path / "study.toml").write_text('[units]\ntime = "years"')
    (tmp_path / "model.py").write_text(
        "import jaxrel as rel\n"
        "prior = rel.Prior(end=rel.Normal(mean=2031.65, sd=0.1))\n"
        "model = rel.Model(prior, start_time=2020, limit_states={'worn': lambda p, t: p.end - t})\n"
    )
    assert "At 2,031.6 years (95 % interval 2,031.6 to" in jaxrel("plan", tmp_path, "--target", 0.5)[1]
