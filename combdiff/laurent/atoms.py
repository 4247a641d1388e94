"""Reads terms as Laurent polynomials. Whatever is not a polynomial becomes a symbol, with its relation."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import reduce
from itertools import combinations_with_replacement, product
from random import Random
from typing import TypeAlias

from combdiff.errors import CombdiffError
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import ALWAYS, Domain, Index, IndexExpr, index_values, integer, substitute
from combdiff.laurent import polynomials as laurent
from combdiff.laurent.polynomials import Laurent
from combdiff.operations import apply
from combdiff.printing import typeset
from combdiff.simplify import simplify_tensor

# Exact values at two random points. They tell when two ways of writing a function agree.
Fingerprint: TypeAlias = tuple[Fraction, Fraction]
Place: TypeAlias = Mapping[Index, IndexExpr]

_MOST_MERGED_EXPONENTIALS = 3


def positions(domains: Iterable[Domain]) -> list[tuple[int, ...]]:
    """Every subscript, in C order."""
    ranges = []
    for domain in domains:
        if domain.fixed_size is None:
            raise CombdiffError(f"multinomials need fixed sizes, as in `real[3]`, and {domain.name} has none")
        ranges.append(range(domain.first.constant, domain.last.constant + 1))
    return list(product(*ranges))


def element_name(name: str, position: tuple[int, ...]) -> str:
    return name + (str(list(position)) if position else "")


class Atoms:
    """The symbols of polynomials by number, each with its name and the term that it stands for."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.terms: list[t.Scalar] = []
        # Polynomials that are zero by the definitions of the symbols. The caller takes them away.
        self.relations: list[Laurent] = []
        self._prints: list[Fingerprint] = []
        self._atoms: dict[object, int] = {}
        self._brackets: dict[Fraction, int] = {}
        self._exponentials: list[tuple[Laurent, Fingerprint]] = []
        self._elements: dict[tuple[t.Tensor, tuple[IndexExpr, ...]], Laurent] = {}
        self._random = Random(0)

    def read(self, tensor: t.Tensor) -> list[Laurent]:
        """A polynomial for each element. The simplifier goes first, to write signs and roots in one way."""
        if tensor.is_complex:
            raise CombdiffError("multinomials are real, and this function is complex")
        normal = simplify_tensor(tensor)
        return [self._scalar(normal[position], {}) for position in positions(tensor.domains)]

    def define(self, name: str, term: t.Scalar, value: Laurent) -> int:
        value = self._as_one_term(value)
        symbol = self._new(name, term, self.fingerprint(value))
        self.relations.append(laurent.difference(laurent.single(symbol), value))
        return symbol

    def fingerprint(self, polynomial: Laurent) -> Fingerprint:
        first, second = (
            sum(laurent.terms_at(polynomial, [x[point] for x in self._prints])) for point in (0, 1)
        )
        return Fraction(first), Fraction(second)

    def term(self, polynomial: Laurent) -> t.Scalar:
        return build.add(
            build.multiply([t.Const(scale), *(self.terms[s] ** n for s, n in laurent.powers(packed).items())])
            for packed, scale in polynomial.items()
        )

    def text(self, polynomial: Laurent) -> str:
        """An expression of the language."""

        def factors(packed: int) -> list[typeset.Typeset]:
            powers = laurent.powers(packed).items()
            return [typeset.verbatim(self.names[symbol] + f"^{n}" * (n != 1)) for symbol, n in powers]

        times = typeset.verbatim(" * ")
        return typeset.total(
            typeset.signed(c, factors(x), times=times) for x, c in sorted(polynomial.items())
        ).text

    def _new(self, name: str, term: t.Scalar, fingerprint: Fingerprint) -> int:
        self.names.append(name)
        self.terms.append(term)
        self._prints.append(fingerprint)
        return len(self.names) - 1

    def _atom(self, key: object, name: str, term: t.Scalar) -> Laurent:
        if key not in self._atoms:
            first, second = (Fraction(self._random.getrandbits(64) + 2) for _ in range(2))
            self._atoms[key] = self._new(name, term, (first, second))
        return laurent.single(self._atoms[key])

    def _recognised(self, polynomial: Laurent) -> Laurent:
        """A sum that is a number, or a multiple of a known bracket, as just that."""
        if len(polynomial) < 2:
            return polynomial
        first, second = self.fingerprint(polynomial)
        if first == second:
            return laurent.constant(first)
        known = self._brackets.get(first / second)
        return polynomial if known is None else {laurent.product(known): first / self._prints[known][0]}

    def _as_one_term(self, polynomial: Laurent) -> Laurent:
        """The polynomial as one term at most, with a new symbol for a sum."""
        if len(polynomial) < 2:
            return polynomial
        first, second = fingerprint = self.fingerprint(polynomial)
        symbol = self._new(f"({self.text(polynomial)})", self.term(polynomial), fingerprint)
        self._brackets[first / second] = symbol
        self.relations.append(laurent.difference(laurent.single(symbol), polynomial))
        return laurent.single(symbol)

    def _scalar(self, term: t.Scalar, place: Place) -> Laurent:
        return self._recognised(self._written_out(term, place))

    def _written_out(self, term: t.Scalar, place: Place) -> Laurent:
        match term:
            case t.Const():
                return laurent.constant(term.value)
            case t.Position() if not (value := substitute(term.value, place)).terms:
                return laurent.constant(value.constant)
            case t.Element():
                key = (term.tensor, tuple(substitute(arg, place) for arg in term.args))
                if key not in self._elements:
                    self._elements[key] = self._element(*key)
                return self._elements[key]
            case t.Add():
                return laurent.total(*(self._scalar(part, place) for part in term.terms))
            case t.Mul():
                return reduce(laurent.times, (self._scalar(part, place) for part in term.factors))
            case t.Power():
                return self._power(self._scalar(term.base, place), term.exponent)
            case t.Apply():
                return self._applied(term.name, [self._scalar(arg, place) for arg in term.args])
            case t.Sum():
                subscripts = positions(index.domain for index in term.indices)
                places = ({**place, **dict(zip(term.indices, map(integer, each)))} for each in subscripts)
                return laurent.total(*(self._scalar(term.body, each) for each in places))
            case t.Guard() if not any(c.substitute(place).value.terms for c in term.conditions):
                holds = all(c.substitute(place) is ALWAYS for c in term.conditions)
                return self._scalar(term.body, place) if holds else {}
        raise CombdiffError("multinomials need real values, fixed sizes and plain subscripts")

    def _element(self, tensor: t.Tensor, args: tuple[IndexExpr, ...]) -> Laurent:
        if isinstance(tensor, t.Named):
            return self._scalar(tensor.value[args], {})
        if isinstance(tensor, t.Array):
            return self._scalar(tensor.body, index_values(tensor.axes, args))
        is_plain = not (tensor.is_complex or tensor.symmetry or any(arg.terms for arg in args))
        if isinstance(tensor, t.Variable | t.Constant | t.Data) and is_plain:
            position = tuple(arg.constant for arg in args)
            return self._atom(tensor[args], element_name(tensor.name, position), tensor[args])
        raise CombdiffError(
            "multinomials are made of arithmetic, sums and elementwise functions of real parameters "
            "without declared symmetry; they take no matrix function, root, table or unknown function"
        )

    def _power(self, base: Laurent, exponent: Fraction) -> Laurent:
        if exponent.denominator == 1:
            return laurent.raised(self._as_one_term(base) if exponent < 0 else base, exponent.numerator)
        base, degree = self._as_one_term(base), exponent.denominator
        key = (degree, self.fingerprint(base))
        is_new, name = key not in self._atoms, f"(({self.text(base)})^(1/{degree}))"
        root = self._atom(
            key, f"sqrt({self.text(base)})" if degree == 2 else name, self.term(base) ** Fraction(1, degree)
        )
        if is_new:
            self.relations.append(laurent.difference(laurent.raised(root, degree), base))
        return laurent.raised(root, exponent.numerator)

    def _applied(self, name: str, args: list[Laurent]) -> Laurent:
        prints = tuple(map(self.fingerprint, args))
        if name == "exp" and (known := self._known_exponential(prints[0])) is not None:
            return known
        label = f"{name}({', '.join(map(self.text, args))})"
        atom = self._atom((name, prints), label, apply(name, *map(self.term, args)))
        if name == "exp":
            first, second = prints[0]
            self._exponentials += [(atom, (first, second)), (laurent.raised(atom, -1), (-first, -second))]
        return atom

    def _known_exponential(self, argument: Fingerprint) -> Laurent | None:
        """An exponential as a product of known ones, which the simplifier may have merged."""
        for count in range(_MOST_MERGED_EXPONENTIALS + 1):
            for chosen in combinations_with_replacement(self._exponentials, count):
                if all(sum(values[point] for _, values in chosen) == argument[point] for point in range(2)):
                    return reduce(laurent.times, (atom for atom, _ in chosen), laurent.constant(1))
        return None
