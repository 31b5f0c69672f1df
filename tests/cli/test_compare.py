import re

import pandas as pd

from jaxrel.studies.catalogue import copy_study


def test_compare_writes_its_table_and_report(jaxrel, tmp_path):
    options = ["--backends", "ibis,importance", "--particles", "1000", "--runs", 3, "--steps", 2, "--at", 9e4]
    status, text, _ = jaxrel("compare", "alloy-a", *options, "--out", tmp_path)
    assert status == 0
    assert "a long run of ibis with 10,000 particles" in text
    final = pd.read_csv(tmp_path / "comparison.csv").query("readings == 7 and quantity == 'mean'")
    assert final["backend"].tolist() == ["ibis", "importance"]
    assert final["error"].is_monotonic_increasing
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search("The most accurate.* ibis with 1,000 particles", page)
    assert page.count("<img") == 6


def test_a_study_names_its_own_contest(jaxrel, jaxrel_json, tmp_path):
    copy_study("alloy-a", tmp_path)
    settings = (tmp_path / "study.toml").read_text() + '[compare.quick]\nbackend = "ibis"\nparticles = 1000\n'
    (tmp_path / "study.toml").write_text(settings + "threshold = 0.5\n")
    (row,) = jaxrel_json("compare", tmp_path, "--runs", 1, "--steps", 1)["summary"]
    assert (row["backend"], row["particles"]) == ("quick", 1000)
    (tmp_path / "study.toml").write_text(settings + "treshold = 0.5\n")
    status, _, messages = jaxrel("compare", tmp_path)
    assert status == 2
    assert "compare.quick: unknown setting 'treshold'. Did you mean 'threshold'" in messages
