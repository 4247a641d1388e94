"""Program text to a syntax tree, and positions in it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from combdiff.errors import CombdiffError, Place

Syntax: TypeAlias = Tree[Any]

MOST_NESTING = 160

_TOKEN_NAMES = {"NAME": "a name", "NUMBER": "a number", "$END": "the end of the text"}
_CLOSERS = {"RPAR": "`)`", "RSQB": "`]`", "SEMICOLON": "`;`", "COLON": "`:`", "EQUAL": "`=`", "COMMA": "`,`"}


@cache
def _parser() -> Lark:
    # A wheel has the grammar beside this file; a checkout has it in grammar/.
    here = Path(__file__)
    grammar = here.with_name("combdiff.lark")
    if not grammar.exists():
        grammar = here.parents[2] / "grammar" / "combdiff.lark"
    return Lark(grammar.read_text("utf-8"), parser="lalr", start="program", propagate_positions=True)


@dataclass(frozen=True)
class Source:
    text: str
    file: str = "<text>"

    def parse(self) -> Syntax:
        try:
            tree = _parser().parse(self.text)
        except UnexpectedCharacters as error:
            message = f"unexpected character `{error.char}` (U+{ord(error.char):04X})"
            raise CombdiffError(message, self._place(error.line, error.column)) from None
        except UnexpectedToken as error:
            raise self._unexpected(error) from None
        self._check_nesting(tree)
        return tree

    def error(self, message: str, at: Syntax | Token) -> CombdiffError:
        position: Any = at if isinstance(at, Token) else at.meta
        return CombdiffError(
            message, self._place(getattr(position, "line", 1), getattr(position, "column", 1))
        )

    @contextmanager
    def blaming(self, at: Syntax | Token) -> Iterator[None]:
        """Gives a place to errors from code that knows nothing of the text."""
        try:
            yield
        except CombdiffError as error:
            if error.place is not None:
                raise
            raise self.error(error.message, at) from None

    def quote(self, tree: Syntax) -> str:
        return " ".join(self.text[tree.meta.start_pos : tree.meta.end_pos].split())

    def _place(self, line: int, column: int) -> Place:
        lines = self.text.split("\n")
        return Place(self.file, line, column, lines[line - 1] if line <= len(lines) else "")

    def _unexpected(self, error: UnexpectedToken) -> CombdiffError:
        token, accepted = error.token, error.accepts or error.expected
        if "NUMBER" in accepted and "LPAR" in accepted:
            wanted = "an expression"
        elif accepted <= {"DEF", "TYPE", "DOMAIN", "$END"} or "DEF" in accepted:
            wanted = (
                "an operator, or `def`, `type` or `domain`"
                if "PLUS" in accepted
                else "`def`, `type` or `domain`"
            )
        else:
            names = _CLOSERS | _TOKEN_NAMES
            wanted = " or ".join(
                ["an operator"] * ("PLUS" in accepted) + [names[n] for n in names if n in accepted]
            )
        hint = f"; expected {wanted}" if wanted else ""
        if token.type == "$END":
            return CombdiffError(
                f"the text ends too early{hint}", self._place(token.end_line or 1, token.end_column or 1)
            )
        return self.error(f"unexpected `{token}`{hint}", token)

    def _check_nesting(self, tree: Syntax) -> None:
        level = [tree]
        for _ in range(MOST_NESTING):
            level = [child for parent in level for child in parent.children if isinstance(child, Tree)]
        if level:
            raise self.error(
                f"this is nested more than {MOST_NESTING} levels deep; name its parts with `let`", level[0]
            )
