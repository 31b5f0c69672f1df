"""The examples in the README and the manual run as they stand."""

import re
import runpy

import pytest

import jaxrel as rel
from tests.support import ROOT


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run(page):
    names = {"__name__": "example"}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), names)
    return names


@pytest.mark.guard
def test_the_readme_example_gives_the_figures_it_states():
    names = run(ROOT / "README.md")
    assert names["risk"].pf == pytest.approx([0.049, 0.74], rel=0.2)
    assert names["life"].quantile(0.5) == pytest.approx(28_500, rel=0.01)


@pytest.mark.parametrize("page", sorted(filter(examples, ROOT.glob("docs/*.md"))), ids=lambda page: page.name)
@pytest.mark.guard
def test_a_page_of_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(page)["rel"] is rel


def test_the_reference_is_that_of_the_docstrings():
    built = runpy.run_path(ROOT / "docs" / "build.py")["reference"]()
    assert built == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), "Run: make docs"


def test_every_link_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("models/*/README.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], page


def test_every_public_name_exists_and_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md") if page.stem != "api")
    for module in (rel, rel.backends, rel.observe, rel.laws, rel.processes, rel.extremes, rel.plots, rel.decisions):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert re.search(rf"\b{name}\b", manual), name
