"""The algebra of normal-ordered operators."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from functools import reduce
from itertools import combinations, combinations_with_replacement, product
from math import factorial, isfinite
from numbers import Rational
from typing import Any

from combdiff.errors import CombdiffError, whole_number
from combdiff.functions import Function
from combdiff.manybody.diagrams import Diagram, Role, Vertex, least_real_form
from combdiff.manybody.equations import DiagramTerm, Equation, NormalOrderedForm, function_of
from combdiff.manybody.expansions import Combination, Expansion, NormalProduct, Product, SelectedShapes
from combdiff.manybody.labelling import Axes
from combdiff.manybody.spaces import (
    OperatorBlock,
    Shape,
    Space,
    adjoint_shape,
    block_of,
    is_odd,
    parse_block,
    parse_index,
    reaches_right,
)
from combdiff.manybody.wick import Wick
from combdiff.progress import Progress


class Algebra:
    """Orbital spaces, and the operators over them. Cumulants above the rank `max_cumulant` are dropped."""

    def __init__(self, *spaces: Space, max_cumulant: int | None = None, complex: bool = False) -> None:
        if not spaces or not all(isinstance(space, Space) for space in spaces):
            raise CombdiffError('an Algebra takes spaces, as in Algebra(Space("o", "occupied"), ...)')
        for first, second in combinations(spaces, 2):
            if first.name == second.name:
                raise CombdiffError(f"two spaces have the name `{first.name}`")
            if shared := sorted(set(first.indices) & set(second.indices)):
                raise CombdiffError(
                    f"the spaces `{first.name}` and `{second.name}` share the index `{shared[0]}`; "
                    "give each its own `indices`"
                )
        self.spaces, self.complex = spaces, complex
        limit = None if max_cumulant is None else whole_number("max_cumulant", max_cumulant, 1)
        self._wick = Wick(spaces, limit)
        self._tensors: dict[str, Vertex] = {}

    def blocks(self, rank: int, creators: str | None = None, annihilators: str | None = None) -> list[str]:
        """Every block of a `rank`-body operator, from all spaces or from those that are named."""
        rank, names = whole_number("rank", rank, 0), "".join(space.name for space in self.spaces)
        sides = (
            sorted(set(parse_block(f"{names if side is None else side}|", self.spaces).creators))
            for side in (creators, annihilators)
        )
        choices = product(*(combinations_with_replacement(side, rank) for side in sides))
        return [OperatorBlock(*choice).spelled(self.spaces) for choice in choices]

    def operator(
        self, name: str, *blocks: str, hermitian: bool = False, antihermitian: bool = False
    ) -> Operator:
        """The sum of these blocks, such as 1/4 Σ t[a,b,i,j] {a† b† j i} for "vvoo".

        The tensor of a lone block is called `name`. With several, each is called like `name_vvoo`. A `hermitian`
        or `antihermitian` operator also has the adjoint of each block, and the two share the first one's tensor.
        """
        if hermitian and antihermitian:
            raise CombdiffError(f"`{name}` cannot be both Hermitian and anti-Hermitian")
        if not isinstance(name, str) or not name.isidentifier():
            raise CombdiffError(f"the name of an operator must be an identifier, not {name!r}")
        is_density = name.partition("_")[0].rstrip("0123456789") in ("gamma", "eta", "lambda")
        if is_density and any(space.kind == "general" for space in self.spaces):
            raise CombdiffError(f"the name `{name}` belongs to the densities of the general spaces")
        parsed = [parse_block(block, self.spaces) for block in blocks]
        if not parsed or len({block.shape(self.spaces) for block in parsed}) < len(parsed):
            raise CombdiffError(
                f"`{name}` needs at least one block, and each only once in any order of its spaces"
            )
        hermiticity, parts = bool(hermitian) - bool(antihermitian), {}
        for block in parsed:
            own = name if len(parsed) == 1 else f"{name}_{block.spelled(self.spaces, '_')}"
            vertex = self._declared(
                self._vertex(own, name, "operator", block)._replace(hermiticity=hermiticity)
            )
            parts[vertex] = Fraction(1), NormalProduct(vertex.shape, vertex)
        operator = Operator(self, Combination(list(parts.values())))
        unpaired = Combination([part for vertex, part in parts.items() if not vertex.own_adjoint_sign])
        return operator + hermiticity * Operator(self, unpaired.adjoint()) if hermiticity else operator

    def _declared(self, vertex: Vertex) -> Vertex:
        """The vertex that holds this block's tensor: an earlier one, or else itself."""
        for known in self._tensors.values() if vertex.hermiticity else ():
            is_related = (known.symbol, known.hermiticity) == (vertex.symbol, vertex.hermiticity)
            if is_related and known.shape == adjoint_shape(vertex.shape):
                return known
        known = self._tensors.setdefault(vertex.name, vertex)
        if known.block != vertex.block:
            raise CombdiffError(f"`{vertex.name}` is already the block {known.block.spelled(self.spaces)!r}")
        if known.hermiticity != vertex.hermiticity:
            raise CombdiffError(f"`{vertex.name}` is already declared, with another Hermiticity")
        return known

    def string(self, text: str) -> Operator:
        """A product of creators and annihilators, such as "i+ a" or "{a+ i} j+ b". Braces normal-order a part.

        Each index tells its space by its letter. It is not summed, but becomes a first axis of every result.
        """
        if not isinstance(text, str) or not re.fullmatch(r"(?:[^{}]|\{[^{}]*\})*", text):
            raise CombdiffError(f'a string is like "i+ a", or "{{i+ a}}" in normal order, not {text!r}')
        result = self._identity
        for braced, lone in re.findall(r"\{(.*?)\}|([^\s{]+)", text, re.DOTALL):
            vertices = [self._ladder(word) for word in (braced or lone).split()]
            shape = tuple(sum(x.shape[kind] for x in vertices) for kind in range(2 * len(self.spaces)))
            named = [parse_index(vertex.name, self.spaces) for vertex in vertices]
            result *= Operator(self, NormalProduct(shape, *vertices, named=named))
        return result

    def _ladder(self, word: str) -> Vertex:
        index = word[:-1] if word[-1] in "+†^" else word
        block = OperatorBlock((), (parse_index(index, self.spaces).space,))
        return self._vertex(index, index, "ladder", block if index == word else block.adjoint())._replace(
            position=-1
        )

    @property
    def _identity(self) -> Operator:
        return Operator(self, NormalProduct((0, 0) * len(self.spaces)))

    def function(self, name: str, *equations: Equation) -> Function:
        """One Function of every tensor declared so far. It returns a tuple, and shares the equations' work."""
        if not isinstance(name, str) or not name.isidentifier():
            raise CombdiffError(f"the name of a function must be an identifier, not {name!r}")
        if not equations or not all(isinstance(x, Equation) and x.spaces is self.spaces for x in equations):
            raise CombdiffError("`function` takes a name, and then equations of this algebra")
        return function_of(name, equations, self._tensors.values())

    def _between(self, bra: str, ket: str, name: str, applied: Callable[[Vertex], Expansion]) -> Equation:
        """The overlap of the bra with what `applied` makes of the ket."""
        blocks = [parse_block(block, self.spaces) for block in (bra, ket)]
        left, right = self._vertex("", "", "bra", blocks[0]).adjoint(), self._vertex("", "", "ket", blocks[1])
        closed = Product(self._wick, NormalProduct(left.shape, left), applied(right))
        return Operator(self, closed)._equation(name, OperatorBlock((), ()), blocks)

    def _vertex(self, name: str, symbol: str, role: Role, block: OperatorBlock) -> Vertex:
        shape = block.shape(self.spaces)
        return Vertex(len(self._tensors), name, False, role, symbol, block, shape, is_odd(shape, self.spaces))


class Operator:
    """A sum of products of normal-ordered operators. Nothing is contracted until a block is asked for."""

    def __init__(self, algebra: Algebra, expansion: Expansion) -> None:
        self.algebra, self._expansion = algebra, expansion

    def _operand(self, other: Any) -> Expansion:
        if not isinstance(other, Operator):
            return Combination([(_coefficient(other), self.algebra._identity._expansion)])
        if other.algebra is not self.algebra:
            raise CombdiffError("these operators belong to different algebras")
        return other._expansion

    def __add__(self, other: Operator | float | Fraction) -> Operator:
        parts = [(Fraction(1), self._expansion), (Fraction(1), self._operand(other))]
        return Operator(self.algebra, Combination(parts))

    __radd__ = __add__

    def __neg__(self) -> Operator:
        return self * -1

    def __sub__(self, other: Operator | float | Fraction) -> Operator:
        return -(-self + other)

    def __rsub__(self, other: float | Fraction) -> Operator:
        return -self + other

    def __mul__(self, other: Operator | float | Fraction) -> Operator:
        if isinstance(other, Operator):
            return Operator(self.algebra, Product(self.algebra._wick, self._expansion, self._operand(other)))
        return Operator(self.algebra, Combination([(_coefficient(other), self._expansion)]))

    __rmul__ = __mul__

    def __truediv__(self, other: float | Fraction) -> Operator:
        if not _coefficient(other):
            raise CombdiffError("an operator cannot be divided by zero")
        return self * (1 / _coefficient(other))

    def __pow__(self, power: int) -> Operator:
        factors = [self] * whole_number("the power of an operator", power, 0)
        return reduce(Operator.__mul__, factors) if factors else self * 0 + 1

    def adjoint(self) -> Operator:
        """The Hermitian adjoint."""
        return Operator(self.algebra, self._expansion.adjoint())

    def part(self, *blocks: str) -> Operator:
        """The operator that has only these blocks of this one."""
        spaces = self.algebra.spaces
        return self._where({parse_block(block, spaces).shape(spaces) for block in blocks}.__contains__)

    def _where(self, keep: Callable[[Shape], bool]) -> Operator:
        return Operator(self.algebra, SelectedShapes(self._expansion, keep))

    def block(self, block: str, name: str | None = None) -> Equation:
        """The tensor of one block of the normal-ordered form, as `Algebra.operator` would take it."""
        parsed = parse_block(block, self.algebra.spaces)
        return self._equation(name or "result", parsed, [parsed])

    def blocks(self, rank: int | None = None, name: str = "result") -> dict[str, Equation]:
        """The blocks that do not vanish: all, or those with 2 * `rank` legs."""
        rank = None if rank is None else whole_number("`rank`", rank, 0)
        shapes = sorted(self._expansion.shapes, key=lambda shape: (sum(shape), block_of(shape)))
        spaces, found = self.algebra.spaces, {}
        wanted = [block_of(shape) for shape in shapes if rank is None or sum(shape) == 2 * rank]
        for block in Progress(f"deriving {name}").over(wanted, "blocks"):
            equation = self._equation(
                f"{name}_{block.spelled(spaces, '_')}".rstrip("_"), block, [block], name
            )
            if equation.terms:
                found[block.spelled(spaces)] = equation
        return found

    def normal_ordered(self) -> NormalOrderedForm:
        """The whole operator by Wick's theorem, as a sum of tensors times normal-ordered strings."""
        return NormalOrderedForm(tuple(term for x in self.blocks().values() for term in x._with_strings()))

    def latex(self) -> str:
        """Math-mode LaTeX for `normal_ordered()`."""
        return self.normal_ordered().latex()

    def expectation(self, name: str = "E") -> Equation:
        """The expectation value in the reference."""
        return self.block("", name)

    def matrix_element(self, bra: str = "", ket: str = "", name: str = "M") -> Equation:
        """⟨bra|self|ket⟩, where a block names the state that its string makes of the reference.

        The result has the axes of `bra` and then those of `ket`.
        """
        wick = self.algebra._wick
        return self.algebra._between(
            bra, ket, name, lambda right: Product(wick, self._expansion, NormalProduct(right.shape, right))
        )

    def _equation(
        self, name: str, open_legs: OperatorBlock, axes: list[OperatorBlock], symbol: str | None = None
    ) -> Equation:
        if not isinstance(name, str) or not name.isidentifier():
            raise CombdiffError(f"the name of an equation must be an identifier, not {name!r}")
        algebra, progress = self.algebra, Progress(f"deriving {name}")
        diagrams = self._expansion.diagrams(open_legs.shape(algebra.spaces), progress)
        if not algebra.complex and any(vertex.hermiticity for vertex in algebra._tensors.values()):
            merged: dict[Diagram, Fraction] = defaultdict(Fraction)
            for diagram, weight in progress.over(diagrams.items(), "diagrams compared with their adjoints"):
                least, sign = least_real_form(diagram)
                merged[least] += sign * weight
            diagrams = merged
        own = Axes(self._expansion.named, tuple(axes))
        ordered = sorted(filter(diagrams.get, diagrams), key=lambda diagram: (len(diagram.vertices), diagram))
        terms = tuple(
            DiagramTerm.of(diagram, diagrams[diagram], own, algebra.spaces, algebra.complex)
            for diagram in progress.over(ordered, "diagrams labelled")
        )
        return Equation(name, symbol or name, own, terms, algebra.spaces, algebra.complex)

    def __repr__(self) -> str:
        return f"<combdiff.manybody.Operator over {', '.join(space.name for space in self.algebra.spaces)}>"


def commutator(left: Operator, right: Operator, *more: Operator) -> Operator:
    """[left, right]. With more operators it nests to the right: [[A, B], C]."""
    _check_operators("commutator", left, right)
    wick, first, second = left.algebra._wick, left._expansion, left._operand(right)
    parts = [
        (Fraction(1), Product(wick, first, second, True)),
        (Fraction(-1), Product(wick, second, first, True)),
    ]
    result = Operator(left.algebra, Combination(parts))
    return commutator(result, *more) if more else result


def bch(operator: Operator, generator: Operator, order: int | None = None) -> Operator:
    """exp(-generator) operator exp(generator), through `order` nested commutators.

    The order may be left out if the series ends: when the generator only excites, or only de-excites.
    """
    _check_operators("bch", operator, generator)
    if order is None and not _is_nilpotent(generator):
        raise CombdiffError(
            "the series of commutators with this generator does not end; give `bch` an `order`"
        )
    last = None if order is None else whole_number("order", order, 0)

    def series() -> Iterator[Operator]:
        nested, depth, progress = operator, 0, Progress("nesting commutators")
        while nested._expansion.shapes and depth != last:
            nested, depth = commutator(nested, generator), depth + 1
            progress(f"order {depth} has {len(nested._expansion.shapes)} blocks")
            yield nested / factorial(depth)

    return sum(series(), operator)


def _is_nilpotent(generator: Operator) -> bool:
    spaces, shapes = generator.algebra.spaces, generator._expansion.shapes
    kinds = {kind for shape in shapes for kind, count in enumerate(shape) if count}
    return (
        all(spaces[kind // 2].kind != "general" for kind in kinds)
        and len({reaches_right(kind, spaces) for kind in kinds}) < 2
        and not any(is_odd(shape, spaces) for shape in shapes)
    )


def _check_operators(function: str, *operands: Any) -> None:
    for operand in operands:
        if not isinstance(operand, Operator):
            given = (
                "a mapping of them; write T[1] + T[2]"
                if isinstance(operand, Mapping)
                else type(operand).__name__
            )
            raise CombdiffError(f"`{function}` takes operators, not {given}")


def _coefficient(value: Any) -> Fraction:
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, float) and isfinite(value):
        # 1/6 is meant as a sixth.
        simple = Fraction(value).limit_denominator(10**6)
        return simple if float(simple) == value else Fraction(repr(float(value)))
    raise CombdiffError(f"the coefficient of an operator is a real number, not {value!r}")
