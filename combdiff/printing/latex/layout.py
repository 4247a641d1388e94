r"""Measures LaTeX, sizes its brackets, and breaks equations into lines that fit a page.

The input writes every bracket with \left and \right, and has spaces only between terms and factors. The
output has brackets of fixed sizes, which unlike those may open on one line and close on another.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

# In ems. The text of LaTeX's standard classes is 32.5 to 34.5 wide, and a number beside it is welcome.
_USUAL_WIDTH = 30.0
_FULL_WIDTH = 32.0
_WIDEST_LEFT = 9.0
_INDENT = 1.3
_DEEPEST_INDENT = 2
_SHORT = 7.0  # a bracket that is never broken

_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|.", re.DOTALL)
_NEEDLESS_SPACE = re.compile(r"(?<=[vV]ert) (?![a-zA-Z+-])")
_FLAT, _NESTED, _SUM, _FRACTION = range(4)
_DISPLAY, _TEXT, _SCRIPT = range(3)  # TeX's styles
_BARS = {"|": "vert", r"\|": "Vert"}
_SIZES = {_FLAT: "", _NESTED: r"\big", _SUM: r"\Big", _FRACTION: r"\bigg"}
_RELATIONS = {"=", "<", ">", r"\le", r"\ge", r"\ne", r"\in", r"\equiv"}
_BINARY = {"+", "-", "/", r"\odot", r"\oslash", r"\cdot", r"\times", r"\bmod"}
_LARGE = {r"\sum": 1.45, r"\int": 1.0, r"\iint": 1.7, r"\iiint": 2.3}
_PREFIXES = {
    *_LARGE,
    *_RELATIONS,
    *_BINARY,
    r"\nabla",
    r"\partial",
    r"\operatorname",
    r"\det",
    r"\max",
    r"\min",
    r"\prod",
    r"\log",
    r"\quad",
}
# Commands with one argument, and the width that they add to it.
_WRAPPERS = {
    **dict.fromkeys(
        ["mathrm", "mathbf", "mathbb", "mathcal", "mathfrak", "mathtt", "text", "overline"], 0.05
    ),
    **dict.fromkeys(["bar", "hat", "tilde", "dot", "ddot", "vec", "grave", "acute", "breve", "check"], 0.0),
    **{"mathring": 0.0, "operatorname": 0.35, "sqrt": 1.0, "substack": 0.0},
}
# Computer Modern, rounded up.
_WIDTHS = {
    **dict.fromkeys("il,.'|[]:", 0.34),
    **dict.fromkeys("t()", 0.39),
    **dict.fromkeys("bcejoqrs*", 0.48),
    **dict.fromkeys("adgkpvyz", 0.54),
    **dict.fromkeys("hnux", 0.58),
    **dict.fromkeys("0123456789", 0.5),
    **dict.fromkeys("ABCDEFGLOPQRSTUVYZ", 0.8),
    **dict.fromkeys("HKNXmw", 0.92),
    **{
        "f": 0.6,
        "I": 0.52,
        "J": 0.66,
        "M": 1.09,
        "W": 1.09,
        " ": 0.0,
        r"\,": 0.17,
        r"\ ": 0.34,
        r"\quad": 1.0,
    },
    **{
        rf"\{name}": 0.5 * len(name) + 0.3
        for name in ("exp", "log", "det", "max", "min", "arg", "bmod", "arcsin", "arccos", "arctan")
    },
    **{rf"\{name}{h}": 1.7 + 0.6 * len(h) for name in ("sin", "cos", "tan") for h in ("", "h")},
    **_LARGE,
}


class EquationLine(NamedTuple):
    """A line of a formula. `right` starts with its relation, and with a `fixed_width` is left as it is."""

    left: str
    right: str
    fixed_width: float = 0.0


@dataclass
class _Piece:
    """A symbol with its scripts. `head` is its first token, and `depth` counts the brackets around it."""

    head: str
    tex: str
    width: float
    height: int = _FLAT
    depth: int = 0


class _Reader:
    """Splits LaTeX into pieces, each with its width and height."""

    def __init__(self, tex: str) -> None:
        self.tokens = _TOKEN.findall(tex)[::-1]

    def row(self, style: int = _DISPLAY) -> list[_Piece]:
        pieces: list[_Piece] = []
        while self.tokens and self.tokens[-1] not in ("}", r"\right"):
            token = self.tokens.pop()
            if token == r"\left":
                pieces += self._bracket(style)
            else:
                pieces.append(self._symbol(token, style))
            self._add_scripts(pieces[-1])
        return pieces

    def _group(self, style: int) -> _Piece:
        """Reads up to the closing brace. The rows of a stack lie one above the other."""
        pieces = self.row(style)
        self.tokens.pop()
        rows = [0.0]
        for piece in pieces:
            rows[-1] += piece.width
            rows += [0.0] * (piece.head == r"\\")
        return _Piece("{", f"{{{_text(pieces)}}}", max(rows), max((p.height for p in pieces), default=_FLAT))

    def _argument(self, style: int) -> _Piece:
        self.tokens.pop()
        return self._group(style)

    def _symbol(self, token: str, style: int) -> _Piece:
        if token == "{":
            return self._group(style)
        if token in (r"\frac", r"\tfrac"):
            inner_style = min(style + 1, _SCRIPT)
            scale, height = (1.0, _FRACTION) if token == r"\frac" else (0.82, _FLAT)
            top, bottom = self._argument(inner_style), self._argument(inner_style)
            return _Piece(
                token, token + top.tex + bottom.tex, scale * max(top.width, bottom.width) + 0.25, height
            )
        if token[1:] in _WRAPPERS:
            inner = self._argument(style)
            spaces = 0.34 * inner.tex.count(" ") * (token == r"\text")
            return _Piece(token, token + inner.tex, inner.width + spaces + _WRAPPERS[token[1:]], inner.height)
        gaps = 0.0 if style == _SCRIPT else 0.56 if token in _RELATIONS else 0.45 if token in _BINARY else 0.0
        is_large = token in _LARGE and style == _DISPLAY
        height = _FLAT if not is_large else _SUM if token == r"\sum" else _FRACTION
        return _Piece(token, token, _WIDTHS.get(token, 0.78) + gaps + 0.34 * (token in _LARGE), height)

    def _add_scripts(self, piece: _Piece) -> None:
        widest = 0.0
        while self.tokens and self.tokens[-1] in ("_", "^"):
            mark, script = self.tokens.pop(), self._argument(_SCRIPT)
            piece.tex += mark + script.tex
            widest = max(widest, 0.82 * script.width + 0.05)
        piece.width = (
            max(piece.width, widest + 0.34)
            if piece.height == _SUM and piece.head == r"\sum"
            else piece.width + widest
        )

    def _bracket(self, style: int) -> list[_Piece]:
        opening = self.tokens.pop()
        inside = self.row(style)
        self.tokens.pop()
        closing = self.tokens.pop()
        height = _FLAT if style == _SCRIPT else max((piece.height for piece in inside), default=_FLAT)
        is_short = _width(inside) < _SHORT
        for piece in inside:
            piece.depth += 1
            piece.head = "~" if is_short and piece.head == " " else piece.head
        size, width = _SIZES[height], 0.4 + 0.12 * height + 0.15 * (opening == r"\|")
        if opening in _BARS:
            opening, closing = rf"\l{_BARS[opening]} ", rf"\r{_BARS[closing]} "
        # Only a sum of several terms makes the brackets around it grow.
        height = max(height, _NESTED * any(piece.head in ("+", "-") for piece in inside))
        return [
            _Piece("(", f"{size}{'l' * bool(size)}{opening}", width, height),
            *inside,
            _Piece(")", f"{size}{'r' * bool(size)}{closing}", width, height),
        ]


def width(tex: str) -> float:
    """Returns an estimate in ems, which errs on the wide side."""
    return _width(_Reader(tex).row())


def aligned(equations: Sequence[EquationLine]) -> str:
    """Returns one line if that is enough, and otherwise an `aligned` environment."""
    lefts = [_Reader(equation.left).row() for equation in equations]
    rights = [[_Piece("", right, fixed)] if fixed else _Reader(right).row() for _, right, fixed in equations]
    margin = max(map(_width, lefts))
    rows = _rows(lefts, rights, _USUAL_WIDTH - margin)
    if margin + max(map(_width, rights)) > _USUAL_WIDTH:
        # Aligning at the equals signs is not worth narrow lines, or many more of them.
        wholes = [[*left, _Piece(" ", " ", 0), *right] for left, right in zip(lefts, rights)]
        flush = _rows([[] for _ in lefts], wholes, _FULL_WIDTH)
        if margin > _WIDEST_LEFT or len(rows) > 1.2 * len(flush) + 3:
            rows = flush
    if len(rows) == 1:
        return " ".join(rows[0]).strip()
    body = " \\\\\n".join(f"  {left}{' ' * bool(left)}&{right}" for left, right in rows)
    return f"\\begin{{aligned}}\n{body}\n\\end{{aligned}}"


def _rows(lefts: list[list[_Piece]], rights: list[list[_Piece]], room: float) -> list[tuple[str, str]]:
    rows = []
    for left, right in zip(lefts, rights):
        first, *rest = _lines(right, room)
        rows += [(_text(left), first), *(("", line) for line in rest)]
    return rows


def _width(pieces: Sequence[_Piece]) -> float:
    return sum(piece.width for piece in pieces)


def _text(pieces: Sequence[_Piece]) -> str:
    return _NEEDLESS_SPACE.sub("", "".join(piece.tex for piece in pieces))


def _break_at(pieces: Sequence[_Piece], space: int) -> tuple[float, str] | None:
    """Returns what it costs to break at a space, and what the next line then starts with."""
    before, after = pieces[space - 1], pieces[space + 1]
    cost = 1.5 * min(after.depth, 4) ** 0.5
    if before.head in _PREFIXES:
        return None
    if after.head in ("+", "-"):
        return cost, "{}" * (after.depth > 0)
    if after.head in _RELATIONS or after.head == r"\quad":
        return cost + 1.5 * (after.depth > 0), ""
    if after.head in _BINARY or before.head == ",":
        return cost + 2, "{}" * (after.head in _BINARY)
    return cost + 2.5, r"{}\times "


def _lines(pieces: Sequence[_Piece], room: float) -> list[str]:
    """Breaks an equation into few lines, between outer terms if possible, and filled from the top."""
    offsets = [0.0, *accumulate(piece.width for piece in pieces)]
    if offsets[-1] <= room:
        return [_text(pieces)]
    spaces = (n for n in range(1, len(pieces) - 1) if pieces[n].head == " ")
    found = {n: choice for n in spaces if (choice := _break_at(pieces, n))}
    breaks = {-1: (0.0, ""), **found, len(pieces): (0.0, "")}
    places = list(breaks)
    # A line that starts inside brackets is set further in.
    indents = [0, *(1 + min(pieces[n + 1].depth, _DEEPEST_INDENT) for n in found)]
    best = [(0.0, 0)]
    for end in range(1, len(places)):
        options: list[tuple[float, int]] = []
        for start in range(end - 1, -1, -1):
            indent = _INDENT * indents[start] + 1.3 * ("times" in breaks[places[start]][1])
            spare = room - indent - (offsets[places[end]] - offsets[places[start] + 1])
            if spare < 0 and options:
                break
            gap = 0.3 * (spare / room) ** 2 * (end < len(places) - 1) - 10 * min(spare, 0)
            options.append((best[start][0] + 1 + gap + breaks[places[end]][0], start))
        best.append(min(options))
    lines, end = [], len(places) - 1
    while end:
        start = best[end][1]
        lines.append(
            r"\quad " * indents[start]
            + breaks[places[start]][1]
            + _text(pieces[places[start] + 1 : places[end]])
        )
        end = start
    return lines[::-1]
