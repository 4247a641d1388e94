"""Finds the syntax tree of a running function, and compiles a changed one to take its place."""

import __future__

import ast
import copy
import dis
import linecache
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any

Definition = ast.FunctionDef | ast.Lambda

# Whether a call is compiled as that of a method depends on the imports around it.
_IGNORED = ("PUSH_NULL", "EXTENDED_ARG", "NOP")


def recompiled(
    code: CodeType, namespace: dict[str, Any], change: Callable[[Definition], Definition], free: Sequence[str]
) -> CodeType | None:
    """The code of `change(definition)`, which may read the names `free` from cells.

    It is None unless there is source text that compiles to the code that is running.
    """
    text = "".join(linecache.getlines(code.co_filename, namespace))
    for definition, owner in _definitions(text).get((code.co_name, code.co_firstlineno), ()):
        if _instructions(_compiled(definition, owner, code, ())) == _instructions(code):
            changed = _compiled(change(copy.deepcopy(definition)), owner, code, free)
            return changed.replace(co_qualname=code.co_qualname)
    return None


@lru_cache(maxsize=16)
def _definitions(text: str) -> dict[tuple[str, int], list[tuple[Definition, str]]]:
    """The functions in a file by name and first line, each with the name of the class around it."""
    found: dict[tuple[str, int], list[tuple[Definition, str]]] = {}
    try:
        stack: list[tuple[ast.AST, str]] = [(ast.parse(text), "")]
    except (SyntaxError, ValueError):
        return found
    while stack:
        part, owner = stack.pop()
        if isinstance(part, ast.FunctionDef):
            line = min([part.lineno, *(x.lineno for x in part.decorator_list)])
            found.setdefault((part.name, line), []).append((part, owner))
        elif isinstance(part, ast.Lambda):
            found.setdefault(("<lambda>", part.lineno), []).append((part, owner))
        inner = part.name if isinstance(part, ast.ClassDef) else owner
        stack += [(child, inner) for child in ast.iter_child_nodes(part)]
    return found


def _compiled(definition: Definition, owner: str, like: CodeType, free: Sequence[str]) -> CodeType:
    """Compiles it inside a function that binds its free names, in a class that mangles its private ones."""
    bare = copy.copy(definition)
    bare.args = copy.copy(definition.args)
    bare.args.defaults, bare.args.kw_defaults = [], [None] * len(bare.args.kwonlyargs)
    names = ", ".join([*like.co_freevars, *free])
    module: Any = ast.parse(f"class {owner or '_'}:\n def outer({names}): pass")
    outer = module.body[0].body[0]
    if isinstance(bare, ast.FunctionDef):
        # Under its own name it would shadow the global that a recursive call means.
        bare.name, bare.decorator_list = "<function>", []
    outer.body = [bare if isinstance(bare, ast.FunctionDef) else ast.Expr(bare)]
    flags = like.co_flags & __future__.annotations.compiler_flag
    code: CodeType = compile(
        ast.fix_missing_locations(module), like.co_filename, "exec", flags, dont_inherit=True
    )
    for _ in range(3):
        code = [inner for inner in code.co_consts if isinstance(inner, CodeType)][-1]
    return code.replace(co_name=like.co_name)


def _instructions(code: CodeType) -> list[tuple[str, str]]:
    def described() -> Iterator[tuple[str, str]]:
        for step in dis.get_instructions(code):
            if isinstance(step.argval, CodeType):
                yield from _instructions(step.argval)
            elif step.opname not in _IGNORED:
                is_jump = step.opcode in dis.hasjrel
                value = sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval
                yield step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), "" if is_jump else repr(value)

    return list(described())
