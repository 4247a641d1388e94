"""The tutorial runs from top to bottom, and its Functions display as formulas."""

from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("ipykernel")

TUTORIAL = Path(__file__).parents[1] / "examples" / "tutorial.ipynb"


def test_the_tutorial_runs_and_shows_formulas(tmp_path):
    notebook = nbformat.read(TUTORIAL, as_version=4)
    nbclient.NotebookClient(notebook, timeout=300).execute(cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    formulas = [output.data["text/latex"] for output in outputs if output.output_type == "execute_result"]
    assert formulas[0] == "$$\n\\nabla_{x} E = 2 A x\n$$"
    assert any(r"\frac{\delta S}{\delta q(t)}" in formula for formula in formulas)
