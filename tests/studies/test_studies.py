import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel.studies.catalogue import bundled, copy_study
from jaxrel.studies.overrides import parse_assignments, parse_entry
from tests.support import refused


@pytest.fixture
def folder(tmp_path):
    copy_study("alloy-a", tmp_path / "mine")
    return tmp_path / "mine"


@pytest.mark.parametrize("name", bundled())
def test_every_bundled_study_loads_and_has_a_readme(name):
    study = rel.load_study(name)
    assert study.settings.title
    assert len(study.data) > 0
    assert (study.folder / "README.md").is_file()


def test_defaults_pick_the_asset_and_the_cut_off():
    study = rel.load_study("alloy-a")
    assert study.data["crack"].tolist() == [0.9, 0.95, 1.0, 1.05, 1.12, 1.19, 1.27]
    assert study.readings(asset=2, until=10_000)["crack"].tolist() == [0.9, 0.94]
    assert len(study.readings(study.folder / "alloy_a.csv", asset="1")) == 10
    with refused("holds 21 values of specimen. Pick one with --asset"):
        study.readings(study.folder / "alloy_a.csv")
    with refused("has no specimen '99'"):
        study.readings(asset=99)
    with refused("row 2: specimen is empty"):
        study.readings({"specimen": [1, None, 2], "cycles": [1, 2, 3], "crack": [1, 1, 1]}, asset=1)


def test_settings_override_the_prior(folder):
    (folder / "study.toml").write_text('[prior]\ncritical = 1.5\nrate = "Uniform(low=2, high=6)"\npower = 1.2\n')
    study = rel.load_study(folder)
    assert study.model.prior.constants["critical"] == 1.5
    assert study.model.prior.mean["rate"] == pytest.approx(4)
    assert "correlation of rate and power is dropped" in study.warnings[0]


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("study.toml", "titel = 'x'", "unknown key 'titel'. Did you mean 'title'"),
        ("study.toml", "at = [1,", "study.toml: .*Correct it"),
        ("study.toml", "until = 'soon'", "until is 'soon'"),
        ("study.toml", "[units]\ncrak = 'mm'", "Did you mean 'crack'"),
        ("study.toml", "[prior]\nrat = 1", "study.toml: .*Did you mean 'rate'"),
        ("model.py", "x = 1", "defines no model"),
        ("model.py", "\n1 / 0", r"line 2\) with ZeroDivisionError"),
        ("model.py", "def f(:", "SyntaxError"),
    ],
)
def test_a_broken_study_is_explained(folder, file, text, message):
    (folder / file).write_text(text)
    with refused(message):
        rel.load_study(folder)


def test_a_folder_with_a_bundled_name_is_not_mistaken(tmp_path, monkeypatch):
    copy_study("alloy-a", tmp_path / "paris")
    monkeypatch.chdir(tmp_path)
    with refused("Write ./paris"):
        rel.load_study("paris")
    assert "rate" in rel.load_study("./paris").model.prior.variables


@given(mean=st.floats(-1e12, 1e12), sd=st.floats(1e-9, 1e9))
def test_a_distribution_survives_the_round_trip_through_text(mean, sd):
    assert parse_entry(repr(rel.Normal(mean=mean, sd=sd)), "x").arguments == {"mean": mean, "sd": sd}


@given(st.text("Normal(mean=1.e-9,sd*[]_ '\0", max_size=30))
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(rel.JaxrelError):
        assert isinstance(parse_entry(text, "x"), float | rel.Normal)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cover", "NAME=VALUE"),
        ("a=1,5", "cannot read"),
        ("a=Normal(mean=1+1, sd=1)", "cannot read"),
        ("a=print('ran')", "unknown distribution 'print'"),
        ("a=normal(mean=1, sd=1)", "Did you mean 'Normal'"),
        ("a=Normal(1, 2)", "needs its name"),
        ("a=Normal(mean=1, std=2)", "Did you mean 'sd'"),
        ("a=Normal(sd=2)", "Give mean="),
        ("a=Normal(mean=1, sd=-2)", "--set a: Normal: sd is -2"),
    ],
)
def test_bad_assignments_are_explained(text, message):
    with refused(message):
        parse_assignments([text])
