from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


@pytest.mark.parametrize(
    ("name", "n_figures"),
    [
        ("1-thesis-step-by-step", 11),
        ("2-embedding-study", 2),
        ("3-back-ends-and-benchmarks", 1),
        ("4-curves-and-microstates", 3),
        ("5-networks-and-decoding", 5),
        ("6-a-cohort-study", 3),
    ],
)
@pytest.mark.slow
def test_a_notebook_runs_and_shows_its_figures(name, n_figures, tmp_path):
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "clear the stored outputs"
    resources = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, startup_timeout=600, resources=resources).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == n_figures
    assert not list(tmp_path.iterdir())
