"""Finds the intermediates that are symmetric to the last bit, so that one orientation serves for both."""

from collections.abc import Sequence

from combdiff.blaserize.arrays import Buffer
from combdiff.native.elements import ElementReader, places
from combdiff.native.instructions import Instruction, counter, in_order, instruction
from combdiff.native.nests import long_extents


class SymmetryFinder:
    def __init__(self, book: ElementReader) -> None:
        self.book = book
        self._inlined: dict[Instruction, Instruction] = {}

    def examine(self, buffer: Buffer) -> None:
        """Notes if the elements across a diagonal get the same instructions, or the same terms in order."""
        long = [n for n, size in enumerate(buffer.shape) if long_extents([size])]
        if (
            len(long) != 2
            or buffer.shape[long[0]] != buffer.shape[long[1]]
            or self.book.recipes[buffer].is_running
        ):
            return
        for box in self.book.boxes(buffer):
            counters = [counter(n, size) for n, size in enumerate(long_extents(box.extents))]
            for place in places(box.extents, counters):
                subscripts, term = box.at(place)
                first, second = (subscripts[n] for n in long)
                if first is second or not {first, second} <= {*counters}:
                    return
                mirrored = box.at(tuple({first: second, second: first}.get(x, x) for x in place))[1]
                is_plain = sum(bool(x.counters) for x in subscripts) == 2
                if not is_plain or self._opened(term.parts) != self._opened(mirrored.parts):
                    return
        self.book.symmetric[buffer] = long[0], long[1]

    def _opened(self, roots: Sequence[Instruction]) -> list[Instruction]:
        """The instructions with their recipes in place of the loads of other intermediates."""
        book, new = self.book, self._inlined

        def is_open(node: Instruction) -> bool:
            if node.op != "load" or any(x.counters and x.op != "counter" for x in node.args):
                return False
            buffer = book.buffers[node.detail]
            return buffer in book.recipes and buffer not in book.symmetric and not book.recipes[buffer].total

        def operands(node: Instruction) -> Sequence[Instruction]:
            return [book.in_place_of(node)] if is_open(node) else node.args

        for node in in_order(roots, new, operands):
            args = [new[arg] for arg in operands(node)]
            if is_open(node):
                new[node] = args[0]
            else:
                new[node] = instruction(node.op, node.kind, *args, detail=node.detail) if args else node
        return [new[root] for root in roots]
