"""The parts of a program's text that hold no terms: types, and the breaking of long lines."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from combdiff.ir import terms as t
from combdiff.ir.node import Node
from combdiff.ir.symmetry import Move, block_symmetry, swap

_WIDTH = 100
_SHORT_FACTOR = 24
_DEEPEST_INDENT = 24
_OPERATORS = (" + ", " - ", " * ", " / ", " @ ")


def type_text(declared: Any, names: Mapping[Node, str]) -> str:
    if isinstance(declared, t.FunctionType):
        inputs = ", ".join(type_text(part, names) for part in declared.parameters)
        return f"{inputs if len(declared.parameters) == 1 else f'({inputs})'} -> {type_text(declared.result, names)}"
    rank, moves = len(declared.domains), declared.symmetry.generators
    text = (
        f"index({names[declared.values]})"
        if declared.values
        else "complex"
        if declared.is_complex
        else "real"
    )
    text += f"[{', '.join(names[domain] for domain in declared.domains)}]" if rank else ""
    adjectives = {
        (Move((2, 1), 1, True),): "hermitian",
        block_symmetry(rank, [range(rank)], 1).generators: "symmetric",
        block_symmetry(rank, [range(rank)], -1).generators: "antisymmetric",
    }
    if declared.constraint:
        text += f" {declared.constraint}"
        moves = tuple(
            move for move in moves if move != swap(rank, rank - 2, rank - 1, 1, declared.is_complex)
        )
        adjectives = {}
    if not moves or moves in adjectives:
        return f"{text} {adjectives[moves]}" if moves else text
    letters = ["pqrstuvw"[n] if rank <= 8 else f"i{n + 1}" for n in range(rank)]
    clauses = [
        f"[{','.join(letters)}] = {'-' * (move.sign < 0)}{'conj ' * move.conj}"
        f"[{','.join('-' * (slot < 0) + letters[abs(slot) - 1] for slot in move.slots)}]"
        for move in moves
    ]
    return f"{text} where {' and '.join(clauses)}"


def filled(start: str, pieces: Sequence[str]) -> str:
    lines = [start + "".join(pieces[:1])]
    for piece in pieces[1:]:
        if len(lines[-1]) + len(piece) >= _WIDTH:
            lines.append(" " * 8 + piece)
        else:
            lines[-1] += " " + piece
    return "\n".join(lines)


def wrapped(statement: str) -> str:
    return "\n".join(_broken(statement, 4))


def _broken(text: str, indent: int) -> list[str]:
    """Breaks before the loosest operators, and a part that is still too long before its own loosest."""
    breaks = _breaks(text) if indent + len(text) > _WIDTH else []
    # A coefficient, or the start of a bracket, does not get a line of its own.
    breaks = [
        (b, place)
        for b, place in breaks
        if (not b[1] and (not b[0] or place > _SHORT_FACTOR)) or _SHORT_FACTOR < place < len(text) - 8
    ]
    if not breaks:
        return [" " * indent + text]
    loosest = min(binding for binding, _ in breaks)
    cuts = [-1, *(position for binding, position in breaks if binding == loosest), len(text)]
    lines: list[str] = []
    is_open = False
    for piece in (text[a + 1 : b] for a, b in pairwise(cuts)):
        if is_open and len(lines[-1]) + len(piece) < _WIDTH:
            lines[-1] += " " + piece
        else:
            parts = _broken(piece, min(indent + 4 * bool(lines), _DEEPEST_INDENT))
            lines += parts
            is_open = len(parts) == 1
    return lines


def _breaks(text: str) -> list[tuple[tuple[int, bool], int]]:
    """Returns the places before operators, each with how tightly it binds. Subscripts and exponents stay whole."""
    depth, whole_from, found = 0, None, []
    for position, character in enumerate(text):
        if character in "([":
            depth += 1
            if whole_from is None and (character == "[" or text[position - 1 : position] == "^"):
                whole_from = depth
        elif character in ")]":
            whole_from, depth = None if whole_from == depth else whole_from, depth - 1
        elif whole_from is None and (sign := text[position : position + 3]) in _OPERATORS:
            found.append(((depth, sign not in (" + ", " - ")), position))
    return found
