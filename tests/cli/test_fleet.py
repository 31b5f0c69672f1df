import json

import pandas as pd
import pytest

from jaxrel.fleet import runner
from jaxrel.studies.catalogue import bundled
from tests.browser import open_report
from tests.support import reference

ALLOY = pd.read_csv(bundled()["alloy-a"] / "alloy_a.csv")


def test_batch_ranks_a_file_and_goes_on_from_its_folder(jaxrel, jaxrel_json, tmp_path, monkeypatch):
    table = ALLOY.query("specimen <= 4").astype({"specimen": str, "crack": str}).rename(columns={"specimen": "part"})
    table = table.replace({"part": {"2": "=1+1", "4": "$x$<script>"}})
    table.loc[(table["part"] == "3") & (table["cycles"] == 10_000), "crack"] = "torn"
    table.to_csv(tmp_path / "parts.csv", index=False)
    command = ("batch", "alloy-a", "--data", tmp_path / "parts.csv", "--by", "part", "--until", 60_000, "--at", 90_000)
    result = jaxrel_json(*command, "--out", tmp_path / "out")
    assets = result["assets"]
    assert list(assets) == ["1", "=1+1", "$x$<script>", "3"]
    assert list(assets["3"]) == ["error"] and "crack = 'torn'" in assets["3"]["error"]
    assert assets["1"].keys() >= {"study", "backend", "observations", "log_evidence", "parameters", "warnings"}
    life = assets["1"]["remaining_life"]["fracture"]
    assert {q: life[q] for q in ("q05", "q50", "q95")} == pytest.approx(
        reference("alloy-a")["remaining_life"], rel=0.015
    )
    assert json.loads((tmp_path / "out" / "result.json").read_text()) == result
    assert pd.read_csv(tmp_path / "out" / "assets.csv")["part"].tolist() == ["1", "'=1+1", "$x$<script>", "3"]
    assert pd.read_parquet(tmp_path / "out" / "assets.parquet")["part"].tolist() == list(assets)

    monkeypatch.setattr(runner, "assess_chunk", pytest.fail)
    status, shown, messages = jaxrel(*command, "--out", tmp_path / "out")
    assert status == 0
    assert "3 assets assessed" in shown and "Not assessed: 3: parts.csv, row" in shown
    assert "1 of 4 assets could not be assessed" in messages
    seen = open_report(tmp_path / "out" / "report.html")
    assert "at 90,000 cycles is highest for 1: 0.7" in seen.text
    assert {"=1+1", "$x$<script>"} < set(seen.labels[0])


def test_backtest_follows_the_studys_settings(jaxrel, tmp_path):
    status, shown, messages = jaxrel("backtest", "alloy-a", "--no-learn", "--out", tmp_path)
    scores = pd.read_csv(tmp_path / "scores.csv").set_index("method")
    assert status == 0
    assert f"{scores['inside']['updated']} of 12" in shown and "9 of 21 assets are not scored" in messages
    assert scores["error"]["updated"] < scores["error"]["no update"] / 2
    first = pd.read_csv(tmp_path / "forecasts.csv").iloc[0]
    assert (first["asset"], first["observed"]) == (1, pytest.approx(27_500))
    assert f"for {scores['inside']['updated']} of 12 assets" in open_report(tmp_path / "report.html").text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("batch", "paris"), "no column 'asset'"),
        (("batch", "alloy-a", "--asset", "99"), "has no specimen '99'"),
        (("batch", "alloy-a", "--no-data"), "no assets to rank"),
        (("backtest", "alloy-a", "--cut", "20"), "Give a column and its level"),
        (("backtest", "alloy-a", "--cut", "crack=1", "--until", "5"), "cannot go with"),
    ],
)
def test_bad_input_exits_with_2(jaxrel, arguments, message):
    status, _, messages = jaxrel(*arguments)
    assert (status, message in messages) == (2, True)
