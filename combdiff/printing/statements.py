"""The parts of a program's text that hold no terms: types, and the breaking of long lines."""

from collections.abc import Mapping, Sequence
from typing import Any

from combdiff.ir import terms as t
from combdiff.ir.node import Node
from combdiff.ir.symmetry import Move, block_symmetry

_WIDTH = 100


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
    """Breaks a long statement before its outermost plus and minus signs."""
    if len(statement) < _WIDTH:
        return "    " + statement
    depth, breaks = 0, []
    for position, character in enumerate(statement):
        depth += (character == "(") - (character == ")") + 100 * ((character == "[") - (character == "]"))
        if depth < 100 and statement[position : position + 3] in (" + ", " - "):
            breaks.append((depth, position))
    outermost = min((depth for depth, _ in breaks), default=0)
    cuts = [-1, *(position for depth, position in breaks if depth == outermost), len(statement)]
    return filled("    ", [statement[a + 1 : b] for a, b in zip(cuts, cuts[1:])])
