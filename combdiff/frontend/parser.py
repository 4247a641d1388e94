"""Program text to a syntax tree, and positions in it."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from combdiff.errors import CombdiffError, Place
from combdiff.files import with_plain_line_ends

Syntax: TypeAlias = Tree[Any]

MOST_BYTES = 16 * 2**20
MOST_NESTING = 160

# What pasting from a paper brings. Each stands for one character, so that columns stay right.
_PASTED = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("†′’‘ʹʼ´", "'")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff\x1a", " ")
    | {"∕": "/", "∗": "*"}
)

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


class Source:
    def __init__(self, text: str, file: str = "<text>") -> None:
        if len(text) > MOST_BYTES:
            raise CombdiffError(f"{file} is larger than the limit of {MOST_BYTES // 2**20} MiB")
        self.text = unicodedata.normalize("NFC", with_plain_line_ends(text.removeprefix("\ufeff")))
        self.file = file
        self._lines = self.text.split("\n")

    def parse(self) -> Syntax:
        try:
            tree = _parser().parse(self.text.translate(_PASTED))
        except UnexpectedCharacters as error:
            name = f"U+{ord(error.char):04X} {unicodedata.name(error.char, '')}".strip()
            message = f"unexpected character {f'`{error.char}` ' * error.char.isprintable()}({name})"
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
        return Place(self.file, line, column, self._lines[line - 1] if line <= len(self._lines) else "")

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
