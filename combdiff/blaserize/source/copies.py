"""Copies of the kernels' source, for a module that runs without combdiff. No library is imported for it."""

import ast
import inspect
import io
import tokenize
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path

from combdiff.operations.table import kernel_helpers

_HERE = Path(__file__).parents[1] / "libraries"


def names_in_source(source: str) -> set[str]:
    return {node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)}


def renamed(source: str, names: Mapping[str, str]) -> str:
    """Renames variables, and leaves attributes, strings and comments alone."""
    lines, tokens = source.split("\n"), list(tokenize.generate_tokens(io.StringIO(source).readline))
    for before, token in reversed(list(zip([None, *tokens], tokens))):
        if token.type == tokenize.NAME and token.string in names and not (before and before.string == "."):
            (row, start), (_, end) = token.start, token.end
            lines[row - 1] = lines[row - 1][:start] + names[token.string] + lines[row - 1][end:]
    return "\n".join(lines)


def is_import(statement: str) -> bool:
    return statement.startswith(("import ", "from "))


def _statements_of(path: Path) -> dict[str, str]:
    """Returns the source of each top-level statement, by the name that it defines."""
    text = path.read_text("utf-8")
    lines, statements = text.split("\n"), {}
    for node in ast.parse(text).body:
        start = min(part.lineno for part in [node, *getattr(node, "decorator_list", ())])
        source = "\n".join(lines[start - 1 : node.end_lineno])
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            statements[node.name] = source
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                statements |= dict.fromkeys(sorted(names_in_source(ast.unparse(target))), source)
        elif isinstance(node, ast.Import | ast.ImportFrom) and not source.startswith("from combdiff"):
            statements |= {alias.asname or alias.name: source for alias in node.names}
    return statements


@cache
def _available(library: str) -> dict[str, str]:
    """Returns the source of all that code for a library may call, by name."""
    helpers = {name: inspect.getsource(helper).rstrip() for name, helper in kernel_helpers().items()}
    numpy, files = (
        _statements_of(_HERE / "numpy_kernels.py"),
        ["callbacks", "root_search", "iteration", f"{library}_kernels"],
    )
    own = {name: source for file in files for name, source in _statements_of(_HERE / f"{file}.py").items()}
    special = {"special": "from scipy import special"} if library == "numpy" else {}
    return special | {"expect_shape": numpy["expect_shape"]} | own | helpers


def kernel_names(library: str) -> set[str]:
    return set(_available(library))


def copies_for(names: Iterable[str], library: str) -> list[str]:
    """Returns the imports and definitions that these names need, directly or not, in an order that runs."""
    available = _available(library)
    waiting, needed = list(names), set()
    for name in waiting:
        if name in available and name not in needed:
            needed.add(name)
            waiting += names_in_source(available[name])
    return list(dict.fromkeys(source for name, source in available.items() if name in needed))
