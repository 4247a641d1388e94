"""A term as an antisymmetrised Goldstone diagram, in SVG.

Time runs upwards. A line points from the operator that creates its particle to the one that annihilates it.
"""

from __future__ import annotations

from cmath import phase
from collections import defaultdict
from html import escape
from itertools import permutations, zip_longest
from math import copysign, degrees
from statistics import fmean
from typing import NamedTuple

from combdiff.manybody.labelling import LabelledDiagram, TensorFactor
from combdiff.manybody.spaces import Label, Space, letters, reaches_right

_STEP, _GAP, _ROW, _MARGIN, _OPEN = 80, 100, 120, 70, 65
_LETTER_WIDTH = 8


class _End(NamedTuple):
    """Where a line meets a vertex. Points are complex numbers, with the imaginary axis downwards."""

    point: complex
    is_creator: bool


def svg(term: LabelledDiagram, caption: str) -> str:
    rows = _rows(term)
    spans = [sum(_span(factor) + _GAP for factor in row) - _GAP for row in rows]
    drawn = max(spans, default=0) + 2 * _STEP * len(term.deltas)
    width, height = 2 * _MARGIN + max(_LETTER_WIDTH * len(caption), drawn), _ROW * (len(rows) + 1) + 10
    placed: list[tuple[TensorFactor, complex]] = []
    for number, (row, span) in enumerate(zip(rows, spans), 1):
        point = complex((width - span) / 2, _ROW * number - 20)
        for factor in row:
            placed.append((factor, point))
            point += _span(factor) + _GAP
    shapes = [shape for factor, point in placed for shape in _vertex(factor, term, point)]
    ends = _ends(placed, width / 2)
    leads = {a.point: (b.point - a.point).real for pair in ends.values() for a, b in permutations(pair, 2)}
    for label, found in ends.items():
        space = term.spaces[label.space]
        for point, is_creator in found if label in term.free else found[:1]:
            is_up = is_creator == (space.kind != "occupied")
            # An open line leans away from the other line of its point.
            lean = copysign(30, -leads.get(point, 0) or is_creator - 0.5)
            other = (
                point + complex(lean, -_OPEN if is_up else _OPEN) if label in term.free else found[1].point
            )
            start, end = (point, other) if is_creator else (other, point)
            shapes += _line(start, end, space.index(label.number), space)
    for number, pair in enumerate(term.deltas):
        space, top = term.spaces[pair[0].space], complex(_MARGIN + _STEP * number, 20 + 20 * number)
        first, last = (top, top + 1j * _OPEN)[:: 1 if space.kind == "occupied" else -1]
        shapes += _line(first, last, "=".join(letters(pair, term.spaces)), space)
    shapes.append(_text(complex(width / 2, height - 20), caption))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="serif" font-size="15">\n'
        f'<rect width="{width}" height="{height}" fill="white"/>\n' + "\n".join(shapes) + "\n</svg>\n"
    )


def _rows(term: LabelledDiagram) -> list[list[TensorFactor]]:
    """The factors in rows from the top: de-excitations, each other operator by itself, excitations, and densities."""
    rows = defaultdict(list)
    for place, factor in enumerate(term.factors):
        kinds = factor.vertex.block.kinds
        plain = [kind for kind in kinds if term.spaces[kind // 2].kind != "general"]
        upward = sum(-1 if reaches_right(kind, term.spaces) else 1 for kind in plain) / max(len(kinds), 1)
        key = (2, 0) if factor.vertex.role == "density" else (upward, place * (abs(upward) < 1))
        rows[key].append(factor)
    return [rows[key] for key in sorted(rows)]


def _ends(placed: list[tuple[TensorFactor, complex]], centre: float) -> dict[Label, list[_End]]:
    """The ends of each line. A vertex's points are ordered by where they lead, so that few lines cross."""
    ends = defaultdict(list)
    for factor, point in placed:
        split, middle = len(factor.vertex.stored.creators), point.real + _span(factor) / 2
        others = {x: at.real + _span(other) / 2 for other, at in placed if at != point for x in other.labels}
        outwards = middle + (1 if middle > centre else -1) * _ROW
        columns = list(zip_longest(factor.labels[:split], factor.labels[split:]))
        columns.sort(key=lambda column: fmean(others.get(x, outwards) for x in column if x))
        for place, column in enumerate(columns):
            for label, is_upper in zip(column, (True, False)):
                if label:
                    ends[label].append(_End(point + _STEP * place, is_upper != factor.vertex.is_transposed))
    return ends


def _span(factor: TensorFactor) -> int:
    return _STEP * (max(1, *map(len, factor.vertex.block)) - 1)


def _vertex(factor: TensorFactor, term: LabelledDiagram, point: complex) -> list[str]:
    span, symbol = _span(factor), factor.vertex.symbol + "*" * (term.complex and factor.vertex.is_adjoint)
    return [
        f'<path class="vertex" d="M{_at(point - 12)}h{span + 24}" stroke="black" stroke-width="2.5"/>',
        *(f'<circle cx="{point.real + x:g}" cy="{point.imag:g}" r="4"/>' for x in range(0, span + 1, _STEP)),
        _text(point + span + 20 + 4 * len(symbol), symbol),
    ]


def _line(start: complex, end: complex, letter: str, space: Space) -> list[str]:
    """An arrow with its letter. It curves to its right, so that two lines between the same points make a loop."""
    right = 1j * (end - start) / abs(end - start)
    bulge = abs(end - start) / 12 * right
    # Half way along a long line there may be another vertex.
    share = min(0.5, 0.5 * _ROW / max(abs((end - start).imag), 1))
    middle = start + share * (end - start) + 4 * share * (1 - share) * bulge
    dots = ' stroke-dasharray="2 3"' * space.bosonic
    curve = f"M{_at(start)}Q{_at((start + end) / 2 + 2 * bulge)} {_at(end)}"
    turn = f"translate({_at(middle)}) rotate({degrees(phase(end - start)):.0f})"
    return [
        f'<path class="line" d="{curve}" fill="none" stroke="black"{dots}/>',
        f'<path d="M6 0L-5 4V-4Z" transform="{turn}"/>',
        _text(middle + (9 + 4 * len(letter)) * right, letter),
    ]


def _at(point: complex) -> str:
    return f"{point.real:.1f} {point.imag:.1f}"


def _text(centre: complex, content: str) -> str:
    return (
        f'<text x="{centre.real:.1f}" y="{centre.imag + 5:.1f}" text-anchor="middle">{escape(content)}</text>'
    )
