"""Chooses the order of a sum's terms and the direction of its differences, after the user's own where it can."""

from collections.abc import Iterator, Sequence
from typing import Any

from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import add, multiply, rational_value
from combdiff.printing.term_layout import as_quotient
from combdiff.printing.vector_notation import VectorOperation

Variables = frozenset[Any]


class Signs:
    """Terms are known by the variables that they read, which survive simplification where their forms do not."""

    def __init__(self, written: Sequence[t.Tensor]) -> None:
        nodes = node.postorder(written)
        self._places = {x: n for n, x in enumerate(nodes) if isinstance(x, t.Variable | t.Unknown)}
        # For each sum of the user's, its terms in order, and whether each is subtracted.
        self._written: dict[frozenset[Variables], dict[Variables, bool]] = {}
        for term in nodes:
            if isinstance(term, t.Add):
                signs = {_read_by(part): _is_negative(part) for part in term.terms}
                if len(signs) == len(term.terms):
                    self._written.setdefault(frozenset(signs), signs)

    def arranged(self, term: t.Scalar) -> t.Scalar:
        """Returns an equal term that opens with a minus sign only where it must."""
        return self._with_positive_start(self._arranged(term))

    def _arranged(self, term: t.Scalar) -> t.Scalar:
        if isinstance(term, t.Element) and isinstance(call := term.tensor, VectorOperation):
            for place, arg in enumerate(call.args):
                if isinstance(arg, t.Array) and _is_negative(arg.body):
                    args = (
                        *call.args[:place],
                        t.Array(arg.axes, _negated(arg.body)),
                        *call.args[place + 1 :],
                    )
                    return _negated(self._arranged(VectorOperation(call.name, args)[term.args]))
        if isinstance(term, t.Element | t.Position):
            return term
        inside = self.arranged if isinstance(term, t.Apply) else self._arranged
        return self._with_parts_arranged(
            term.with_children(lambda x: inside(x) if isinstance(x, t.Scalar) else x)
        )

    def _with_parts_arranged(self, term: t.Scalar) -> t.Scalar:
        if isinstance(term, t.Add):
            return self._ordered([part for each in term.terms for part in _summands(each)])
        if isinstance(term, t.Apply | t.Power) and _parity(term) and self._preference(term.children[0]) < 0:
            turned = _with_argument(term, self._opposite(term.children[0]))
            return turned if _parity(term) > 0 else _negated(turned)
        if isinstance(term, t.Sum | t.Guard) and _is_negative(term.body):
            return _negated(type(term)(term.fields[0], _negated(term.body)))
        if not isinstance(term, t.Mul):
            return term
        factors = [_negated(self._opposite(x)) if self._preference(x) < 0 else x for x in term.factors]
        product = _flat(multiply(factors))
        return (self._turned(product, freely=False) or product) if _is_negative(product) else product

    def _as_written(self, terms: Sequence[t.Scalar]) -> dict[Variables, bool] | None:
        signs = self._written.get(frozenset(map(_read_by, terms)))
        return signs if signs and len(signs) == len(terms) else None

    def _preference(self, bracket: node.Node) -> int:
        """Returns 1 if a sum reads better than its negative, -1 if it reads worse, and 0 if nothing tells."""
        if not isinstance(bracket, t.Add):
            return 0
        negatives = [_is_negative(part) for part in bracket.terms]
        if len(set(negatives)) == 1:
            return -1 if negatives[0] else 1
        signs = self._as_written(bracket.terms) or {}
        agreed = {
            signs.get(_read_by(part)) == is_negative for part, is_negative in zip(bracket.terms, negatives)
        }
        return 0 if not signs or len(agreed) > 1 else 1 if agreed.pop() else -1

    def _ordered(self, terms: list[t.Scalar]) -> t.Scalar:
        """Returns their sum in the user's order, or in that of its variables, with a positive term first."""
        signs = self._as_written(terms)
        terms = sorted(terms, key=(lambda x: list(signs).index(_read_by(x))) if signs else self._place)
        if not signs and not any(map(_is_negative, terms)):
            terms.sort(key=lambda x: not isinstance(x, t.Const))
        first = next((n for n, term in enumerate(terms) if not _is_negative(term)), 0)
        return add([terms.pop(first), *terms])

    def last_read(self, term: node.Node) -> int:
        """Returns how late in the user's text the last of a term's variables is first read."""
        return max((self._places.get(x, len(self._places)) for x in term.free_variables), default=0)

    def _place(self, term: t.Scalar) -> tuple[Any, ...]:
        parts = node.postorder([term], lambda part: isinstance(part, t.Scalar))
        slopes = sorted(tuple(-n for n in x.orders) for x in parts if isinstance(x, t.FieldDerivative))
        return not term.free_variables, self.last_read(term), not slopes, slopes

    def _opposite(self, term: Any) -> t.Scalar:
        return self._ordered([_negated(part) for part in term.terms])

    def _turned(self, term: t.Scalar, freely: bool) -> t.Scalar | None:
        """Returns an equal product with the other sign in front, if one of its differences can be turned round."""
        turned = self._negative_of(term, freely)
        return turned and _negated(turned)

    def _negative_of(self, term: t.Scalar, freely: bool) -> t.Scalar | None:
        if isinstance(term, t.Add):
            negatives = sum(map(_is_negative, term.terms))
            is_free = negatives and (
                freely or (not self._preference(term) and 2 * negatives >= len(term.terms))
            )
            if is_free:
                return self._opposite(term)
            parts = [self._negative_of(part, False) for part in term.terms]
            if all(parts) or (freely and any(parts)):
                return self._ordered([new or _negated(old) for old, new in zip(term.terms, parts)])
            return None
        if isinstance(term, t.Element):
            opposite = self._negative_array(term.tensor)
            return opposite[term.args] if opposite else None
        if isinstance(term, t.Mul):
            for place, factor in sorted(
                enumerate(term.factors), key=lambda item: isinstance(item[1], t.Power)
            ):
                if turned := self._negative_of(factor, freely):
                    return t.Mul((*term.factors[:place], turned, *term.factors[place + 1 :]))
        elif isinstance(term, t.Sum | t.Guard) and (body := self._negative_of(term.body, freely)):
            return type(term)(term.fields[0], body)
        elif (
            isinstance(term, t.Apply | t.Power) and _parity(term) < 0 and isinstance(term.children[0], t.Add)
        ):
            argument = self._negative_of(term.children[0], freely)
            return argument and _with_argument(term, argument)
        return None

    def _negative_array(self, tensor: t.Tensor) -> t.Tensor | None:
        """Returns the negative of a cross product, or of a derivative of one, with its factors exchanged."""
        if not isinstance(tensor, VectorOperation):
            return None
        if tensor.name == "cross":
            return VectorOperation("cross", tensor.args[::-1])
        inner = self._negative_array(*tensor.args)
        return VectorOperation(tensor.name, (inner,)) if inner else None

    def _with_positive_start(self, term: t.Scalar) -> t.Scalar:
        terms = list(term.terms if isinstance(term, t.Add) else (term,))
        for place, part in enumerate(terms if all(map(_is_negative, terms)) else ()):
            if turned := self._turned(part, freely=True):
                return add([turned, *terms[:place], *terms[place + 1 :]])
        return term


def _read_by(term: t.Scalar) -> Variables:
    """Returns a term's variables. A size has none, and must not be taken for a number."""
    return term.free_variables or frozenset([rational_value(term) is None])


def _is_negative(term: t.Scalar) -> bool:
    return as_quotient(term).coefficient < 0


def _flat(term: t.Scalar) -> t.Scalar:
    """Returns a product with one number, which comes first."""
    parts = [term]
    while any(isinstance(part, t.Mul) for part in parts):
        parts = [x for part in parts for x in (part.factors if isinstance(part, t.Mul) else (part,))]
    number = as_quotient(term).coefficient
    return multiply([*[t.Const(number)] * (number != 1), *(x for x in parts if not isinstance(x, t.Const))])


def _negated(term: t.Scalar) -> t.Scalar:
    return _flat(-term)


def _summands(term: t.Scalar) -> Iterator[t.Scalar]:
    """Yields the terms of a bracket that is only added or subtracted."""
    if isinstance(term, t.Add):
        yield from term.terms
    elif isinstance(opposite := _negated(term), t.Add):
        yield from map(_negated, opposite.terms)
    else:
        yield term


def _parity(term: t.Apply | t.Power) -> int:
    if isinstance(term, t.Apply):
        return term.operation.parity(0)
    return 0 if term.exponent.denominator > 1 else -1 if term.exponent % 2 else 1


def _with_argument(term: t.Apply | t.Power, argument: t.Scalar) -> t.Scalar:
    return (
        argument**term.exponent
        if isinstance(term, t.Power)
        else t.Apply(term.operation, (argument, *term.args[1:]))
    )
