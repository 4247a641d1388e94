"""The e-graph of a formula's tensors: which are equal, and how long the shortest spelling of each is."""

from collections.abc import Iterable, Mapping
from heapq import heappop, heappush

from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.polynomial import Factor, monomials, polynomial_array, selects, single, to_term
from combdiff.printing.lengths import Spelling, is_opaque, spelling
from combdiff.simplify.collect import merge_powers
from combdiff.simplify.egraph import EGraph
from combdiff.simplify.laws import opened

INDICES, MATRICES = NOTATIONS = range(2)
# Lengths are whole numbers of these parts of a token. Each tensor adds one, so that no cycle is free.
PARTS = 64
# Tokens that each reader pays for a tensor that gets a name, besides its share of the definition.
_NAMING = 10

_PROGRAM = f"""
(datatype Formula (Class i64) (Nothing) (Both Formula Formula) (Whole Formula i64) (Shared Formula i64))
(relation Spelling (i64 i64 i64 Formula))
(function length (Formula i64) i64 :merge (min old new))
(function spelled (i64 i64) i64 :merge (min old new))
(function first (Formula) i64 :merge (min old new))
(function class (i64) i64 :merge (min old new))
(set (length (Nothing) {INDICES}) 0)
(set (length (Nothing) {MATRICES}) 0)
(ruleset measure)
(rule ((= f (Both a b)) (= x (length a n)) (= y (length b n))) ((set (length f n) (+ x y))) :ruleset measure)
(rule ((= f (Whole a header)) (= x (length a n)))
      ((set (length f {INDICES}) (+ x (* header (- 1 n)))) (set (length f {MATRICES}) (+ x (* header (- 1 n)))))
      :ruleset measure)
(rule ((= f (Shared a readers)) (= x (length a n)))
      ((set (length f n) (min x (+ {_NAMING * PARTS} (/ x readers)))))
      :ruleset measure)
(rule ((Spelling tensor notation own parts) (= x (length parts notation)))
      ((set (length (Class tensor) notation) (+ own x)) (set (spelled tensor notation) (+ own x)))
      :ruleset measure)
(rule ((= f (Class tensor))) ((set (first f) tensor)) :ruleset measure)
(rule ((= least (first (Class tensor)))) ((set (class tensor) least)) :ruleset measure)
"""


class Formulas:
    """Tensors in classes of equal ones. `readers` counts the readers of those that may be written once, by a name."""

    def __init__(
        self, egraph: EGraph, labels: Mapping[t.Tensor, Factor], readers: Mapping[t.Tensor, int]
    ) -> None:
        self._egraph, self._labels, self._readers = egraph, labels, readers
        self._waiting = [_PROGRAM]
        self.numbers: dict[t.Tensor, int] = {}
        self._spellings: dict[t.Tensor, Spelling] = {}
        self._lengths: dict[tuple[int, ...], int] = {}
        self._members: dict[t.Tensor, list[t.Tensor]] = {}
        self._extracted: dict[tuple[t.Tensor, int], t.Tensor] = {}

    def add(self, root: t.Tensor) -> None:
        """Enters a tensor and all that it reads."""
        waiting = [root]
        for tensor in waiting:
            if tensor in self._spellings:
                continue
            own = self._spellings[tensor] = spelling(tensor, self._labels)
            waiting += [*own.inline, *own.whole]
            parts = [
                *map(self._read, own.inline),
                *(f"(Whole {self._read(x)} {_header(x)})" for x in own.whole),
            ]
            while len(parts) > 1:
                parts = [*parts[2:], f"(Both {parts[0]} {parts[1]})"]
            for notation, length in zip(NOTATIONS, own[:2]):
                row = f"{self._number(tensor)} {notation} {round(length * PARTS) + 1} {''.join(parts) or '(Nothing)'}"
                self._waiting.append(f"(Spelling {row})")

    def _number(self, tensor: t.Tensor) -> int:
        return self.numbers.setdefault(tensor, len(self.numbers))

    def _read(self, tensor: t.Tensor) -> str:
        term, readers = f"(Class {self._number(tensor)})", self._readers.get(tensor, 1)
        return term if readers < 2 or is_opaque(tensor, self._labels) else f"(Shared {term} {readers})"

    def unite(self, tensor: t.Tensor, equal: t.Tensor) -> None:
        """Records that two tensors have the same elements."""
        self.add(equal)
        self._waiting.append(f"(union (Class {self._number(tensor)}) (Class {self._number(equal)}))")

    def measure(self) -> None:
        """Brings the classes and their lengths up to date."""
        self._egraph.run([*self._waiting, "(run-schedule (saturate measure))"])
        self._waiting.clear()
        self._lengths, classes = self._egraph.table("spelled"), self._egraph.table("class")
        members: dict[int, list[t.Tensor]] = {}
        for tensor, number in self.numbers.items():
            self._members[tensor] = members.setdefault(classes[(number,)], [])
            self._members[tensor].append(tensor)

    def length(self, tensor: t.Tensor, notation: int) -> int:
        """Returns the length of this very tensor as a formula of its own, with the shortest form of what it reads."""
        return self._lengths[self.numbers[tensor], notation] + _header(tensor) * (notation == INDICES)

    def least_length(self, tensor: t.Tensor) -> int:
        return min(self.length(tensor, notation) for notation in NOTATIONS)

    def best(self, tensor: t.Tensor) -> t.Tensor:
        return self._best(tensor, NOTATIONS)[0]

    def detours(self, roots: Iterable[t.Tensor]) -> dict[t.Tensor, int]:
        """Returns for each tensor how much longer the shortest formula that has it is than the shortest of all."""
        tensors, found = list(self.numbers), {}
        waiting = sorted((0, self.numbers[root]) for root in roots)
        while waiting:
            detour, number = heappop(waiting)
            if (members := self._members[tensors[number]])[0] in found:
                continue
            lengths = [self.least_length(member) for member in members]
            least = min(lengths)
            for member, length in zip(members, lengths):
                found[member], own = detour + length - least, self._spellings[member]
                for part in (*own.inline, *own.whole):
                    heappush(waiting, (found[member], self.numbers[part]))
        return found

    def extracted(self, root: t.Tensor) -> t.Tensor:
        """Returns the shortest tensor that equals this one. Of equally short ones it takes the oldest."""
        start = self._best(root, NOTATIONS)
        path = {start: self._parts(*start)}
        while path:
            choice = next(reversed(path))
            if missing := next(
                (x for x in path[choice].values() if x not in self._extracted and x not in path), None
            ):
                path[missing] = self._parts(*missing)
                continue
            # Sharing can make a cycle seem cheap. A part that would close one stays as it is.
            parts = {old: self._extracted.get(new, old) for old, new in path.pop(choice).items()}
            self._extracted[choice] = _cancelled(node.replace([choice[0]], parts)[0]) if parts else choice[0]
        return self._extracted[start]

    def _best(self, tensor: t.Tensor, notations: Iterable[int]) -> tuple[t.Tensor, int]:
        members = self._members[tensor]
        plain = [
            x
            for x in members
            if all(
                self._members[part] is not members
                for part in self._spellings[x].inline + self._spellings[x].whole
            )
        ]
        choices = ((member, notation) for notation in notations for member in plain or members)
        return min(choices, key=lambda choice: self.length(*choice))

    def _parts(self, tensor: t.Tensor, notation: int) -> dict[t.Tensor, tuple[t.Tensor, int]]:
        own = self._spellings[tensor]
        inline = {part: self._best(part, [notation]) for part in own.inline}
        return inline | {part: self._best(part, NOTATIONS) for part in own.whole}


def _cancelled(tensor: t.Tensor) -> t.Tensor:
    """Returns a tensor with equal factors merged, where parts that were shortened one by one have come out alike."""
    if not isinstance(tensor, t.Array) or polynomial_array(tensor) is None:
        return tensor
    terms = []
    for term in monomials(tensor.body):
        flat = term._replace(factors=())
        for factor in term.factors:
            (inner, *others) = opened((single(factor._replace(power=1)),)) or (single(factor),)
            is_plain = isinstance(factor.tensor, t.Array) and not others and inner.coefficient == 1
            is_plain = is_plain and factor.power.denominator == 1 and not inner.dummies and not selects(inner)
            parts = (
                [f._replace(power=f.power * factor.power) for f in inner.factors] if is_plain else [factor]
            )
            flat = flat._replace(factors=(*flat.factors, *parts))
        merged = merge_powers(flat)
        terms.append(merged if len(merged.factors) < len(flat.factors) else term)
    return t.Array(tensor.axes, to_term(terms), tensor.proven)


def _header(tensor: t.Tensor) -> int:
    """Returns the length of `array(i, j:`, which a tensor with indices needs where it stands alone."""
    return PARTS * (2 + tensor.rank) * bool(tensor.rank)
