"""Reads a whole program. Domains come first and types in order; a def may use any other def."""

from functools import partial
from typing import Any

from lark import Token

from combdiff.calculus.calls import MOST_NODES, too_large
from combdiff.frontend.declarations import Declarations
from combdiff.frontend.expressions import BUILT_IN, Elaborator
from combdiff.frontend.parser import Source, Syntax
from combdiff.ir.definition import Definition
from combdiff.ir.node import postorder


def declarations_in(source: Source, program: Syntax) -> Declarations:
    declarations = Declarations(source)
    statements: list[Any] = program.children
    for statement in statements:
        if statement.data == "domain":
            declarations.declare_domain(statement)
    for statement in statements:
        if statement.data == "alias":
            declarations.declare_type(statement)
    return declarations


def _foresee_growth(
    source: Source, statements: dict[str, Any], done: dict[str, Definition], latest: str
) -> None:
    """Once a def is large, refuses at once those that would copy it far too often."""
    if len(done) == len(statements) or (size := len(postorder(done[latest].outputs))) < MOST_NODES // 40:
        return
    # How large each def is at least, if calls on different expressions share nothing.
    sizes = {latest: size}
    for name, statement in ((name, x) for name, x in statements.items() if name not in done):
        copies: dict[str, int] = {}
        for call in statement.find_data("call"):
            callee, listed = source.quote(call.children[0]), call.children[1]
            if sizes.get(callee, 0) > 2 * MOST_NODES:
                raise source.error(too_large(callee), call)
            # Calls on bare names may well be the same, so only one of them counts.
            is_bare = not listed or all(part.data == "name" for part in listed.children)
            key = "" if is_bare else source.quote(call)
            copies[key] = max(copies.get(key, 0), sizes.get(callee, 0))
        sizes[name] = sum(copies.values())


def read_program(text: str, file: str = "<text>") -> dict[str, Definition]:
    source = Source(text, file)
    program = source.parse()
    declarations = declarations_in(source, program)
    statements: dict[str, Any] = {}
    for statement in (s for s in program.children if isinstance(s, type(program)) and s.data == "definition"):
        name: Any = statement.children[0]
        if name in statements:
            raise source.error(f"`{name}` is already defined on line {statements[name].meta.line}", name)
        statements[str(name)] = statement
    done: dict[str, Definition] = {}
    started: list[str] = []

    def define(name: str, use: Token) -> Definition:
        if name not in done:
            if name in started:
                cycle = " calls ".join(f"`{link}`" for link in [*started[started.index(name) :], name])
                raise source.error(f"a definition cannot be recursive: {cycle}", use)
            started.append(name)
            # Inside a def that is named like a built-in, the name still means the built-in.
            visible = (
                {other: use for other, use in lazily.items() if other != name} if name in BUILT_IN else lazily
            )
            done[name] = Elaborator(declarations, visible).definition(name, *statements[name].children[1:])
            started.pop()
            _foresee_growth(source, statements, done, name)
        return done[name]

    lazily: dict[str, Any] = {name: partial(define, name) for name in statements}
    for name, statement in statements.items():
        try:
            define(name, statement.children[0])
        except RecursionError:
            raise source.error("this nests too deeply; define each def before its use", statement) from None
    return {name: done[name] for name in statements}
