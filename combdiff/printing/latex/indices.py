"""Index expressions, conditions and the limits of sums in LaTeX."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from combdiff.ir import terms as t
from combdiff.ir.indices import Condition, Domain, Extent, Index, IndexExpr, Lookup, Wrapped
from combdiff.printing.latex.symbols import MathSymbol, Symbols, run_together
from combdiff.printing.names import Names, in_listing_order, slots_of
from combdiff.printing.term_layout import seems_to_wrap, sides, signed_terms

RELATIONS = {"==": "=", "!=": r"\ne", "<": "<", ">": ">", "<=": r"\le", ">=": r"\ge"}

_MOST_IN_A_ROW = 8  # indices under a summation sign


def bracketed(tex: str, pair: str = "()") -> str:
    return rf"\left{pair[0]}{tex}\right{pair[1]}"


def joined(parts: Iterable[str]) -> str:
    """Returns a sum of terms that carry their own minus signs."""
    text = "".join(f" - {part[1:]}" if part[0] == "-" else f" + {part}" for part in parts)
    return ("-" if text[1] == "-" else "") + text[3:]


class IndexPrinter:
    """Writes indices, conditions and summation signs, and keeps the letter of each bound index."""

    def __init__(self, names: Names, symbols: Symbols, is_local: bool) -> None:
        self.names = names
        # All fields are read at the same point, which then goes without saying and has one letter.
        self.is_local = is_local
        self._points: dict[Domain, str] = {}
        self.symbols = symbols
        self.letters: dict[Index, str] = {}
        self.sizes_shown: dict[Domain, None] = {}

    @contextmanager
    def binding(self, indices: Sequence[Index], body: t.Scalar) -> Iterator[None]:
        outer = self.letters
        new = [index for index in indices if index not in outer]
        points = [index for index in new if self.is_local and index.domain.kind == "continuous"]
        for index in (x for x in points if x.domain not in self._points):
            self._points[index.domain] = self.names.letters([index], body, self._points.values())[index]
        visible = [*outer.values(), *self._points.values()]
        self.letters = outer | self.names.letters([x for x in new if x not in points], body, visible)
        self.letters |= {index: self._points[index.domain] for index in points}
        try:
            yield
        finally:
            self.letters = outer

    def index(self, value: IndexExpr) -> str:
        terms, constant = signed_terms(value)
        if any(weight.denominator > 1 for _, weight in terms):
            doubled = value * 2
            return f"{bracketed(self.index(doubled))}/2"
        is_alone = len(terms) == 1 and terms[0][1] == 1 and not constant
        parts = [f"{'-' * (w < 0)}{abs(w) if abs(w) != 1 else ''}{self._atom(x, is_alone)}" for x, w in terms]
        if constant or not parts:
            parts.insert(0 if parts and parts[0][0] == "-" and constant > 0 else len(parts), str(constant))
        return joined(parts)

    def _atom(self, atom: IndexExpr, is_alone: bool) -> str:
        if isinstance(atom, Extent):
            self.sizes_shown[atom.domain] = None
            return self.symbols[self.names.of[atom.domain]].tex
        if isinstance(atom, Wrapped):
            tex = rf"{self._operand(atom.value)} \bmod {self.index(atom.domain.size)}"
            return tex if is_alone else bracketed(tex)
        if isinstance(atom, Lookup):
            table = self.symbols[self.names.of[atom.table]].tex
            return table + bracketed(", ".join(map(self.index, atom.args))) if atom.args else table
        assert isinstance(atom, Index)
        return self.symbols[self.letters[atom]].tex

    def _operand(self, value: IndexExpr) -> str:
        is_plain = isinstance(value, Index | Lookup) or not value.terms
        return self.index(value) if is_plain and value.constant >= 0 else bracketed(self.index(value))

    def subscripts(self, args: Sequence[IndexExpr]) -> str:
        """Returns a list of subscripts, with commas only where letters would run into each other."""
        parts = [self.index(arg) for arg in args]
        if all(isinstance(arg, Index) and "{" not in part for arg, part in zip(args, parts)):
            return run_together(parts)
        return ",".join(parts)

    def subscripted(self, base: MathSymbol, subscripts: str) -> str:
        """Returns a symbol with subscripts after any of its own, as in W_{1,ij}."""
        if base.stem:
            return f"{base.tex[:-1]}{';' if ',' in subscripts else ','}{subscripts}}}"
        return f"{bracketed(base.tex) if base.has_subscript else base.tex}_{{{subscripts}}}"

    def element(
        self,
        base: MathSymbol,
        args: Sequence[IndexExpr],
        domains: Sequence[Domain],
        mark: str = "",
        in_full: bool = False,
    ) -> str:
        """Returns an element with discrete axes as subscripts, and continuous ones as arguments if they are needed.

        `mark` is a superscript.
        """
        discrete = [arg for arg, domain in zip(args, domains) if domain.kind != "continuous"]
        points = [
            self.index(arg)
            for arg, domain in zip(args, domains)
            if domain.kind == "continuous" and (in_full or not self.is_local)
        ]
        tex = self.subscripted(base, self.subscripts(discrete)) if discrete else base.tex
        return tex + (f"^{{{mark}}}" if mark else "") + (bracketed(", ".join(points)) if points else "")

    def condition(self, condition: Condition, subject: Index | None = None) -> str:
        """Returns a comparison, with `subject` alone on the left if that takes no division."""
        left, relation, right = sides(condition)
        weight = condition.value.coefficient(subject) if subject else 0
        if subject and abs(weight) == 1 and not isinstance(left, Wrapped) and not isinstance(right, Wrapped):
            left, relation, right = subject, condition.relation, subject - condition.value * weight
            if relation == ">=" and right.terms and right.constant * weight > 0:
                relation, right = ">", right - weight
            relation = relation.replace(">", "<") if weight < 0 else relation
        sign = RELATIONS[relation] + r"_{\mathbb{Z}}" * seems_to_wrap(condition)
        return f"{self.index(left)} {sign} {self.index(right)}"

    def indicator(self, condition: Condition) -> str:
        """Returns a Dirac or Kronecker delta, or else an Iverson bracket."""
        left, relation, right = sides(condition)
        if condition.is_dirac and relation == "==":
            return r"\delta" + bracketed(self.index(condition.value))
        if relation == "==" and r"\delta" not in self.symbols.taken and not seems_to_wrap(condition):
            return rf"\delta_{{{self.subscripts([left, right])}}}"
        return bracketed(self.condition(condition), "[]")

    def summation_signs(
        self, indices: Sequence[Index], conditions: Sequence[Condition], body: t.Scalar
    ) -> list[str]:
        """Returns the signs of a sum, with limits where no subscript tells them, and conditions on the last."""
        slots, indices = slots_of(body), in_listing_order(indices, self.letters)
        plain = [i for i in indices if {x.domains[axis] for x, axis in slots.get(i, [])} == {i.domain}]
        signs = [
            rf"\sum_{{{self.index(i)}={self.index(i.domain.first)}}}^{{{self.index(i.domain.last)}}}"
            for i in indices
            if i not in plain
        ]
        if not plain:
            return signs + [bracketed(self.condition(condition), "[]") for condition in conditions]
        rows = [self.condition(condition, plain[0] if len(plain) == 1 else None) for condition in conditions]
        is_told = (len(conditions) == 1 and conditions[0].free_indices == set(plain)) or (
            len(plain) == 1 and rows and all(row.startswith(f"{self.index(plain[0])} ") for row in rows)
        )
        if not is_told:
            starts = range(0, len(plain), _MOST_IN_A_ROW)
            rows = [self.subscripts(plain[n : n + _MOST_IN_A_ROW]) for n in starts] + rows
        below = rows[0] if len(rows) == 1 else r"\substack{" + r" \\ ".join(rows) + "}"
        return [*signs, rf"\sum_{{{below}}}"]
