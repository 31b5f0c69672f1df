import json
import re
import subprocess
import sys

import pytest

from jaxrel import progress
from jaxrel.cli import output
from tests.support import reference


def test_run_meets_the_alloy_reference(jaxrel_json, tmp_path):
    result, truth = jaxrel_json("run", "alloy-a", "--out", tmp_path / "out"), reference("alloy-a")
    assert (result["study"], result["backend"], result["observations"]) == ("alloy-a", "ibis", 7)
    assert result["log_evidence"] == pytest.approx(truth["log_evidence"], abs=0.07)
    for name, figures in result["parameters"].items():
        assert figures["mean"] == pytest.approx(truth["mean"][name], abs=0.07 * truth["sd"][name])
        assert figures["q05"] < figures["q50"] < figures["q95"]
    for point, expected in zip(result["limit_states"]["fracture"], truth["fracture"], strict=True):
        assert point["time"] == expected["cycles"]
        assert abs(point["pf"] - expected["pf"]) < point["upper"] - point["lower"]
    assert result["remaining_life"]["fracture"]["q50"] == pytest.approx(truth["remaining_life"]["q50"], rel=0.01)
    assert result["limit_states"]["fracture"][0]["pf"] == pytest.approx(truth["fracture"][0]["pf"], rel=0.2)
    assert 80_000 < result["target_time"]["fracture"]["time"] < 85_000
    assert result["hazard"]["fracture"][0]["pf"] > result["limit_states"]["fracture"][0]["pf"]
    assert result["sensitivity"]["fracture"]["derivatives"]["critical"] < 0
    assert result["warnings"] == []
    assert json.loads((tmp_path / "out" / "result.json").read_text()) == result


def test_run_prints_what_an_engineer_reads(jaxrel):
    status, text, _ = jaxrel("run", "paris", "--at", "1.2e7,1e9")
    assert status == 0
    for part in (
        "100 readings, the last at 10,000,000 cycles",
        "60 ± 10",
        "MPa",
        "β",
        "NOT met",
        "β falls to 3.8",
        "What drives",
        "Median 2,7",
    ):
        assert part in text
    assert "no survivor found" in text


def test_a_doubtful_result_never_meets_the_target(jaxrel, monkeypatch):
    monkeypatch.setattr("jaxrel.reliability.tail.by_importance.__defaults__", (1e-20, False))
    monkeypatch.setattr("jaxrel.reliability.tail._DISAGREEMENT", -99)
    _, text, messages = jaxrel("run", "alloy-a", "--at", 80_000)
    assert re.search(r"80,000 .* unreliable .* unsure", text)
    assert "the result is unreliable" in messages


def test_options_select_readings_and_change_the_prior(jaxrel_json):
    result = jaxrel_json("run", "alloy-a", "--asset", 2, "--until", 20000, "--set", "critical=0.5", "--at", 1e5)
    assert result["observations"] == 3
    assert result["remaining_life"]["fracture"]["already_failed"] == 1
    assert result["limit_states"]["fracture"][0]["beta"] is None
    prior = jaxrel_json("run", "alloy-a", "--no-data", "--set", "rate=Normal(mean=5, sd=0.1)", "--at", 1e5)
    assert prior["parameters"]["rate"]["mean"] == pytest.approx(5, abs=0.004)


def test_a_new_study_can_be_edited_and_run(jaxrel, jaxrel_json, tmp_path):
    assert jaxrel("new", "alloy-a", tmp_path / "mine")[0] == 0
    (tmp_path / "mine" / "study.toml").write_text('data = "own.csv"')
    (tmp_path / "mine" / "own.csv").write_text("cycles,crack\n40000,1.1\n")
    result = jaxrel_json("run", tmp_path / "mine")
    assert (result["study"], result["observations"]) == ("mine", 1)
    assert result["limit_states"]["fracture"][-1]["pf"] == pytest.approx(0.9, abs=0.05)
    assert jaxrel("new", "paris", tmp_path / "mine")[0] == 2
    assert (tmp_path / "mine" / "study.toml").read_text() == 'data = "own.csv"'


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "alloy"], "Did you mean 'alloy-a'"),
        (["run", "paris", "--data", "absent.csv"], "absent.csv"),
        (["run", "paris", "--set", "critcal=3"], "Did you mean 'critical'"),
        (["run", "paris", "--at", "80,000"], "thousands separators"),
        (["run", "paris", "--asset", "1"], "no asset_column"),
        (["run", "paris", "--no-data", "--until", "5"], "cannot go with"),
        (["run", "paris", "--particles", "many"], "--particles"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(jaxrel, arguments, message):
    status, text, messages = jaxrel(*arguments)
    assert (status, text) == (2, "")
    assert message in messages


def test_long_work_shows_progress_on_standard_error(jaxrel, monkeypatch):
    monkeypatch.setattr(output, "_LOG_EVERY", 0)
    _, text, messages = jaxrel("run", "alloy-a", "--json", "--at", 9e4)
    assert "Readings: 100%" in messages
    assert json.loads(text)["observations"] == 7


def test_a_terminal_gets_a_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with output.showing_progress():
        progress.report("Readings", 0.5)
    assert "Readings" in capsys.readouterr().err


def test_list_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxrel", "list"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("alloy-a")
    assert not {"jax", "numpy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
