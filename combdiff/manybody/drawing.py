"""A term as an antisymmetrised Goldstone diagram, in SVG.

Time runs upwards. A line points from the operator that creates its particle to the one that annihilates it.
"""

from __future__ import annotations

from cmath import phase
from collections import defaultdict
from html import escape
from math import degrees
from typing import TYPE_CHECKING, NamedTuple

from combdiff.manybody import notation
from combdiff.manybody.spaces import Space, reaches_right

if TYPE_CHECKING:
    from combdiff.manybody.terms import Factor, Label, Term

_STEP, _GAP, _ROW, _MARGIN = 70, 95, 110, 70
_LETTER_WIDTH = 8
_DEEXCITATION, _INTERACTION, _EXCITATION, _DENSITY = range(4)


class _End(NamedTuple):
    """Points are complex numbers, with the imaginary axis downwards."""

    point: complex
    is_creator: bool


def svg(term: Term) -> str:
    caption, rows = notation.term_text(term).removeprefix("+ "), _rows(term)
    spans = [sum(_span(factor) + _GAP for factor in row) - _GAP for row in rows]
    width = 2 * _MARGIN + max(
        _LETTER_WIDTH * len(caption), max(spans, default=0) + 2 * _STEP * len(term.deltas)
    )
    top, bottom = 20, _ROW * (len(rows) + 1) - 20
    shapes: list[str] = []
    ends: dict[Label, list[_End]] = defaultdict(list)
    for number, (row, span) in enumerate(zip(rows, spans), 1):
        point = complex((width - span) / 2, _ROW * number)
        for factor in row:
            shapes += _vertex(factor, term, point)
            split = len(factor.vertex.stored.creators)
            for axis, label in enumerate(factor.labels):
                place = axis if axis < split else axis - split
                ends[label].append(_End(point + _STEP * place, (axis < split) != factor.vertex.is_transposed))
            point += _span(factor) + _GAP
    for label, found in ends.items():
        space, (point, is_creator) = term.spaces[label.space], found[0]
        if len(found) == 1:
            is_up = is_creator == (space.kind != "occupied")
            far = complex(point.real + (22 if is_creator else -22), top if is_up else bottom)
            found.append(_End(far, not is_creator))
        start, end = found if is_creator else found[::-1]
        shapes += _line(start.point, end.point, space.index(label.number), space)
    for number, pair in enumerate(term.deltas):
        space, x = term.spaces[pair[0].space], _MARGIN + _STEP * number
        ys = (top, bottom) if space.kind == "occupied" else (bottom, top)
        shapes += _line(
            complex(x, ys[0]), complex(x, ys[1]), "=".join(notation.letters(pair, term.spaces)), space
        )
    shapes.append(_text(complex(width / 2, bottom + 20), caption))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{bottom + 40}" '
        f'viewBox="0 0 {width} {bottom + 40}" font-family="serif" font-size="15" text-anchor="middle">\n'
        f'<rect width="{width}" height="{bottom + 40}" fill="white"/>\n' + "\n".join(shapes) + "\n</svg>\n"
    )


def _rows(term: Term) -> list[list[Factor]]:
    """From the top. Interactions may be joined to each other, so each has a row to itself."""
    rows = defaultdict(list)
    for place, factor in enumerate(term.factors):
        level = _level(factor, term.spaces)
        rows[level, place if level == _INTERACTION else 0].append(factor)
    return [rows[key] for key in sorted(rows)]


def _level(factor: Factor, spaces: tuple[Space, ...]) -> int:
    if factor.vertex.role == "density":
        return _DENSITY
    directions = {reaches_right(kind, spaces) for kind in factor.vertex.block.kinds}
    is_general = any(spaces[label.space].kind == "general" for label in factor.labels)
    if is_general or len(directions) != 1:
        return _INTERACTION
    return _DEEXCITATION if directions.pop() else _EXCITATION


def _span(factor: Factor) -> int:
    return _STEP * (max(1, *map(len, factor.vertex.block)) - 1)


def _vertex(factor: Factor, term: Term, point: complex) -> list[str]:
    span = _span(factor)
    return [
        f'<path class="vertex" d="M{_at(point - 12)}h{span + 24}" stroke="black" stroke-width="2.5"/>',
        *(f'<circle cx="{point.real + x:g}" cy="{point.imag:g}" r="4"/>' for x in range(0, span + 1, _STEP)),
        _text(point + span + 30, notation.factor_symbol(factor, term.complex)),
    ]


def _line(start: complex, end: complex, letter: str, space: Space) -> list[str]:
    """It curves to its right, so that two lines between the same points make a loop."""
    right = 1j * (end - start) / abs(end - start)
    middle = (start + end) / 2 + 12 * right
    dots = ' stroke-dasharray="2 3"' * space.bosonic
    curve = f"M{_at(start)}Q{_at(middle + 12 * right)} {_at(end)}"
    turn = f"translate({_at(middle)}) rotate({degrees(phase(end - start)):.0f})"
    return [
        f'<path class="line" d="{curve}" fill="none" stroke="black"{dots}/>',
        f'<path d="M6 0L-5 4V-4Z" transform="{turn}"/>',
        _text(middle + (9 + 4 * len(letter)) * right, letter),
    ]


def _at(point: complex) -> str:
    return f"{point.real:.1f} {point.imag:.1f}"


def _text(centre: complex, content: str) -> str:
    return f'<text x="{centre.real:.1f}" y="{centre.imag + 5:.1f}">{escape(content)}</text>'
