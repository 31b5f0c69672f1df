"""Run the notebooks that are named, and store their outputs without anything that tells of the machine."""

import sys
import tempfile

import nbclient
import nbformat


def refresh(path):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as scratch:
        nbclient.execute(notebook, cwd=scratch, timeout=900, record_timing=False)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # A warning's text holds a path, and a finished progress bar leaves an empty output.
        cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr" and x.get("data") != {"text/plain": ""}]
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        refresh(path)
