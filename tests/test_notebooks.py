"""The notebooks run from top to bottom, and are stored small and with their outputs."""

import nbclient
import nbformat
import pytest

from tests.support import ROOT

pytestmark = pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)


def shapes(notebook):
    """Return how many pictures and tables each cell shows."""
    shown = [[output.get("data", {}) for output in cell.get("outputs", ())] for cell in notebook.cells]
    return [[sum(kind in data for data in cell) for kind in ("image/png", "text/html")] for cell in shown]


@pytest.mark.notebook
def test_a_notebook_runs_and_shows_what_is_stored(path, tmp_path):
    stored, notebook = (nbformat.read(path, 4) for _ in range(2))
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert shapes(notebook) == shapes(stored)


def test_a_notebook_is_small_and_holds_its_outputs_and_no_path(path):
    notebook = nbformat.read(path, 4)
    assert path.stat().st_size < 300_000
    assert sum(pictures for pictures, _ in shapes(notebook)) > 0
    assert not [
        output for cell in notebook.cells for output in cell.get("outputs", ()) if output.get("name") == "stderr"
    ]
    assert path.name in (path.parent / "README.md").read_text(encoding="utf-8")
