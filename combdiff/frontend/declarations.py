"""`domain` and `type` statements, and the types of parameters."""

import warnings
from typing import Any, cast

from lark import Token

from combdiff.errors import CombdiffWarning, did_you_mean
from combdiff.frontend.parser import Source, Syntax
from combdiff.ir.indices import Continuum, Domain, IndexExpr, Kind, combine, fixed_domain, integer
from combdiff.ir.symmetry import Move, Symmetry, block_symmetry, swap
from combdiff.ir.terms import FunctionType, TensorType

MOST_RANK = 32
_MOST_DIMENSIONS = 8


class Declarations:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.domains: dict[str, Domain] = {}
        self.types: dict[str, TensorType | FunctionType] = {}

    def declare_domain(self, statement: Syntax) -> None:
        name, size, kind, dimensions = cast(list[Any], statement.children)
        if name in self.domains:
            raise self.source.error(
                f"the domain `{name}` is declared twice, or after its use in another", name
            )
        length, divisor = (None, 1) if size is None else self._length(size)
        domain = Domain(str(name), cast(Kind, str(kind or "plain")), length, divisor)
        if dimensions is not None:
            if kind != "continuous" or not 0 < self.whole_number(dimensions) <= _MOST_DIMENSIONS:
                raise self.source.error(
                    f"only a continuous domain has dimensions, from 1 to {_MOST_DIMENSIONS}", dimensions
                )
            if int(dimensions) > 1:
                domain = Continuum(str(name), "continuous", None, 1, int(dimensions))
        if length is not None and not length.terms and length.constant < 0:
            raise self.source.error("a size cannot be negative", size)
        if length is not None and (
            kind == "continuous" or (kind == "centered" and not (domain.fixed_size or 0) % 2)
        ):
            raise self.source.error(f"a {kind} domain cannot have this size", size)
        if name in self.domains:
            raise self.source.error(f"the size of `{name}` refers to itself", size)
        self.domains[name] = domain

    def declare_type(self, statement: Syntax) -> None:
        name, body = cast(list[Any], statement.children)
        if name in self.types or name in ("real", "complex", "index"):
            raise self.source.error(f"the type `{name}` is already defined", name)
        self.types[str(name)] = self.type(body)

    def domain(self, token: Token) -> Domain:
        """Returns the domain of this name. An undeclared name is a plain domain."""
        if token.type == "NUMBER":
            return fixed_domain(self.whole_number(token))
        return self.domains.get(token) or Domain(str(token))

    def whole_number(self, token: Token) -> int:
        if not token.isdigit() or len(token) > 18:
            raise self.source.error(f"`{token}` is not a whole number of at most 18 digits", token)
        return int(token)

    def _length(self, size: Syntax) -> tuple[IndexExpr, int]:
        """Reads a domain's size. `(N + 1) / 2` rounds down."""
        if size.data == "product" and len(size.children) == 3 and size.children[1] == "/":
            length, divisor = self._size(size.children[0]), self._size(size.children[2])
            if not divisor.terms and divisor.constant > 0:
                return length, divisor.constant
        return self._size(size), 1

    def _size(self, size: Any) -> IndexExpr:
        parts = size.children
        if size.data == "number":
            return integer(self.whole_number(parts[0]))
        if size.data == "name":
            domain = self.domains.setdefault(str(parts[0]), self.domain(parts[0]))
            if domain.kind != "continuous":
                return domain.size
        if size.data in ("sum", "unary"):
            parts = parts if size.data == "unary" else ["+", *parts]
            return combine(
                (self._size(p), 1 if sign == "+" else -1) for sign, p in zip(parts[::2], parts[1::2])
            )
        if size.data == "product" and len(parts) == 3 and parts[1] == "*" and parts[0].data == "number":
            return self._size(parts[2]) * self.whole_number(parts[0].children[0])
        raise self.source.error("a size is a whole number, or a sum of multiples of other sizes", size)

    def type(self, syntax: Syntax) -> TensorType | FunctionType:
        if syntax.data == "function_type":
            *parameters, result = (self.tensor_type(part) for part in cast(list[Syntax], syntax.children))
            if any(part.values is not None for part in (*parameters, result)):
                raise self.source.error("a function parameter cannot take or return an index table", syntax)
            return FunctionType(tuple(parameters), result)
        name, *details = cast(list[Any], syntax.children)
        if name in self.types and not any(details):
            return self.types[name]
        return self.tensor_type(syntax)

    def tensor_type(self, syntax: Syntax) -> TensorType:
        name, values, shape, adjective, constraint, clauses = cast(list[Any], syntax.children)
        base = self.types.get(name)
        if base is None and name in ("real", "complex", "index"):
            domains = tuple(self.domain(token) for token in shape.children) if shape else ()
            base = TensorType(domains, name == "complex", Symmetry(), self.domain(values) if values else None)
        elif not isinstance(base, TensorType) or shape:
            hint = did_you_mean(name, ["real", "complex", "index", *self.types])
            raise self.source.error(
                f"`{name}` is not a type that can stand here{hint * (base is None)}", name
            )
        if (name == "index") != (values is not None) or (
            base.values is not None and (adjective or constraint or clauses)
        ):
            raise self.source.error("a table's type is written `index(N)[E]`, and has no symmetry", syntax)
        if base.values is not None and "continuous" in (d.kind for d in (base.values, *base.domains)):
            raise self.source.error("a table cannot involve a continuous domain", syntax)
        if len(base.domains) > MOST_RANK:
            raise self.source.error(f"a tensor has at most {MOST_RANK} axes", syntax)
        declared = (
            [(move, adjective) for move in self._adjective(adjective, len(base.domains))] if adjective else []
        )
        declared += (
            [(self._move(clause, len(base.domains)), clause) for clause in clauses.children]
            if clauses
            else []
        )
        declared += [(move, constraint) for move in self._constraint(constraint, base)] if constraint else []
        for move, place in declared:
            self._check_move(move, base.domains, place)
        symmetry = Symmetry(
            tuple(dict.fromkeys([*base.symmetry.generators, *(move for move, _ in declared)]))
        )
        with self.source.blaming(syntax):
            group = symmetry if base.is_complex else symmetry.without_conjugation
            is_zero = group.forces_zero or symmetry.forces_zero
        if is_zero:
            notice = self.source.error(
                "these symmetries leave only the tensor of zeros; check their signs", syntax
            )
            warnings.warn(str(notice), CombdiffWarning, stacklevel=2)
        constraint = str(constraint or base.constraint)
        if constraint == "orthonormal" and symmetry:
            raise self.source.error("an `orthonormal` type cannot have a symmetry too", syntax)
        return TensorType(base.domains, base.is_complex, symmetry, base.values, constraint)

    def _constraint(self, word: Token, base: TensorType) -> tuple[Move, ...]:
        """Returns the symmetry that a constraint implies."""
        rank = len(base.domains)
        if rank < 2 or "continuous" in (domain.kind for domain in base.domains):
            raise self.source.error(
                f"`{word}` describes a matrix, and needs at least two discrete axes", word
            )
        if base.constraint not in ("", word):
            raise self.source.error(f"this type is {base.constraint} already", word)
        return (swap(rank, rank - 2, rank - 1, 1, base.is_complex),) if word == "positive" else ()

    def _adjective(self, adjective: Token, rank: int) -> tuple[Move, ...]:
        if rank < 2 or (adjective == "hermitian" and rank != 2):
            needed = "two axes; for more, use `where`" if adjective == "hermitian" else "at least two axes"
            raise self.source.error(f"`{adjective}` needs {needed}", adjective)
        if adjective == "hermitian":
            return (Move((2, 1), 1, True),)
        return block_symmetry(rank, [range(rank)], 1 if adjective == "symmetric" else -1).generators

    def _move(self, clause: Syntax, rank: int) -> Move:
        left, minus, word, right = cast(list[Any], clause.children)
        if word not in (None, "conj"):
            raise self.source.error(f"expected `conj` or `[`, not `{word}`", word)
        places = {
            str(slot.children[1]): -n if slot.children[0] else n for n, slot in enumerate(left.children, 1)
        }
        if len(places) != rank or len(left.children) != rank:
            raise self.source.error(
                f"this type has {rank} axes, so a symmetry names {rank} different indices", left
            )
        if sorted(slot.children[1] for slot in right.children) != sorted(places):
            raise self.source.error(f"the right side must be a permutation of {', '.join(places)}", right)
        slots = (places[slot.children[1]] * (-1 if slot.children[0] else 1) for slot in right.children)
        return Move(tuple(slots), -1 if minus else 1, word is not None)

    def _check_move(self, move: Move, domains: tuple[Domain, ...], place: Syntax | Token) -> None:
        for domain, slot in zip(domains, move.slots):
            other = domains[abs(slot) - 1]
            if other is not domain:
                raise self.source.error(
                    f"a symmetry cannot exchange axes over {domain.name} and {other.name}", place
                )
            if slot < 0 and domain.kind == "plain":
                fix = f"declare `domain {domain.name} centered` or periodic"
                message = f"an index over {domain.name} cannot be negated; {fix}"
                raise self.source.error(message, place)
