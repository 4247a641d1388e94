"""A term as an antisymmetrised Goldstone diagram, in SVG.

Time runs upwards. A line points from the operator that creates its particle to the one that annihilates it.
"""

from __future__ import annotations

from html import escape
from math import atan2, degrees
from typing import TYPE_CHECKING, NamedTuple

from combdiff.manybody import notation
from combdiff.manybody.spaces import Space, reaches_right

if TYPE_CHECKING:
    from combdiff.manybody.terms import Factor, Label, Term

_STEP, _GAP, _ROW, _MARGIN = 70, 85, 100, 55
_CAPTION_LETTER = 8


class _End(NamedTuple):
    x: float
    y: float
    is_creator: bool


def svg(term: Term) -> str:
    rows = [_row(factor, term.spaces) for factor in term.factors]
    # Operators that are neither pure excitations nor de-excitations may meet, so each has a row to itself.
    keys = [(row, place * (row == 1)) for place, row in enumerate(rows)]
    levels = {key: _ROW * (n + 1) for n, key in enumerate(sorted(set(keys)))}
    spans = [_STEP * (_points(factor) - 1) for factor in term.factors]
    widths = {key: sum(span + _GAP for span, own in zip(spans, keys) if own == key) - _GAP for key in levels}
    caption = notation.term_text(term).removeprefix("+ ")
    width = 2 * _MARGIN + max(_CAPTION_LETTER * len(caption), _STEP * len(term.deltas), *widths.values())
    width += 2 * _GAP * bool(term.deltas)
    bottom = _ROW * (len(levels) + 1)
    starts = {key: (width - widths[key]) / 2 for key in levels}
    shapes: list[str] = []
    ends: dict[Label, list[_End]] = {}
    for factor, key, span in zip(term.factors, keys, spans):
        x, y = starts[key], levels[key]
        starts[key] += span + _GAP
        shapes += _vertex(factor, term.complex, x, y, span, dashed=key[0] == 1)
        split = len(factor.vertex.stored.creators)
        for axis, label in enumerate(factor.labels):
            point = axis if axis < split else axis - split
            ends.setdefault(label, []).append(
                _End(x + _STEP * point, y, (axis < split) != factor.vertex.is_transposed)
            )
    for label, found in ends.items():
        space = term.spaces[label.space]
        if len(found) == 1:
            (x, y, is_creator), lean = found[0], 22 if found[0].is_creator else -22
            is_down = space.kind != "general" and reaches_right(
                2 * label.space + (not is_creator), term.spaces
            )
            is_down |= space.kind == "general" and not is_creator
            found.append(_End(x + lean, bottom - 30 if is_down else 30, not is_creator))
        start, end = sorted(found, key=lambda end: not end.is_creator)
        shapes += _line(start, end, space.index(label.number), space, 12)
    for n, pair in enumerate(term.deltas):
        space, x = term.spaces[pair[0].space], _MARGIN / 2 + 40 * n
        ys = (30, bottom - 30) if space.kind == "occupied" else (bottom - 30, 30)
        shapes += _line(
            _End(x, ys[0], True),
            _End(x, ys[1], False),
            "=".join(notation.letters(pair, term.spaces)),
            space,
            0,
        )
    shapes.append(_text(width / 2, bottom, caption))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{bottom + 20}" '
        f'viewBox="0 0 {width} {bottom + 20}" font-family="serif" font-size="15" text-anchor="middle">\n'
        '<rect width="100%" height="100%" fill="white"/>\n' + "\n".join(shapes) + "\n</svg>\n"
    )


def _points(factor: Factor) -> int:
    return max(1, *map(len, factor.vertex.block))


def _row(factor: Factor, spaces: tuple[Space, ...]) -> int:
    """0 for a de-excitation, 2 for an excitation, 3 for a density, and 1 for anything else."""
    vertex = factor.vertex
    if vertex.role == "density":
        return 3
    directions = {reaches_right(kind, spaces) for kind in vertex.block.kinds}
    return 1 if len(directions) != 1 else 0 if directions.pop() else 2


def _vertex(factor: Factor, is_complex: bool, x: float, y: float, span: float, dashed: bool) -> list[str]:
    style = 'stroke-dasharray="5 4" stroke-width="1.5"' if dashed else 'stroke-width="3"'
    return [
        f'<path class="vertex" d="M{x - 12:g} {y:g}h{span + 24:g}" stroke="black" {style}/>',
        *(f'<circle cx="{x + _STEP * n:g}" cy="{y:g}" r="3.5"/>' for n in range(_points(factor))),
        _text(x + span + 28, y + 5, notation.factor_symbol(factor, is_complex)),
    ]


def _line(start: _End, end: _End, letter: str, space: Space, bulge: float) -> list[str]:
    """It curves to its right, so that two lines between the same points make a loop."""
    dx, dy = end.x - start.x, end.y - start.y
    length = (dx**2 + dy**2) ** 0.5
    right_x, right_y = -dy / length, dx / length
    middle_x, middle_y = start.x + dx / 2 + bulge * right_x, start.y + dy / 2 + bulge * right_y
    curve = f"M{start.x:g} {start.y:g}Q{middle_x + bulge * right_x:.1f} {middle_y + bulge * right_y:.1f} {end.x:g} {end.y:g}"
    dots = ' stroke-dasharray="2 3"' * space.bosonic
    turn = f"translate({middle_x:.1f} {middle_y:.1f}) rotate({degrees(atan2(dy, dx)):.0f})"
    return [
        f'<path class="line" d="{curve}" fill="none" stroke="black"{dots}/>',
        f'<path d="M6 0L-5 4V-4Z" transform="{turn}"/>',
        _text(middle_x + 13 * right_x, middle_y + 13 * right_y + 5, letter),
    ]


def _text(x: float, y: float, content: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}">{escape(content)}</text>'
