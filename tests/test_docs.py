"""Runs every snippet of the manual, and every example."""

import re
import runpy
from pathlib import Path

import pytest

import combdiff as cd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OPTIONAL = ("torch", "jax", "dask", "distributed", "zarr", "h5py", "pyscf", "matplotlib")


def require_imports(code):
    for module in set(re.findall(r"^\s*(?:from|import) (\w+)", code, re.MULTILINE)).intersection(OPTIONAL):
        pytest.importorskip(module)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    """An `output` block holds what the Python block before it prints."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    text, names = page.read_text("utf-8"), {"__name__": "__snippet__"}
    for link in re.findall(
        r"\]\((?!https?:|#)([\w./-]+\.\w+)", re.sub(r"```.*?```|`.*?`", "", text, flags=re.DOTALL)
    ):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "cd":
            cd.loads(code)
        elif language == "python":
            require_imports(code)
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), names)
        elif language == "output":
            assert capsys.readouterr().out.split() == code.split()


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_example(script, tmp_path, monkeypatch, capsys):
    """Each example asserts its own result."""
    require_imports(script.read_text("utf-8"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
