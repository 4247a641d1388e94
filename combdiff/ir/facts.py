"""What can be told about a closed tensor in normal form by looking at its definition."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from combdiff.ir.indices import Condition, Index, IndexExpr, Lookup, Wrapped, index_values, within
from combdiff.ir.node import Node, find, postorder
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    function_of,
    is_indicator,
    monomials,
    polynomial_array,
    polynomials_in,
    unnamed,
)
from combdiff.ir.ranges import implies, without_implied
from combdiff.ir.terms import (
    INFINITY,
    NOT_A_NUMBER,
    PI,
    Application,
    Array,
    Call,
    Data,
    Loop,
    Named,
    Position,
    Root,
    Tensor,
)

T = TypeVar("T")


def bottom_up(rule: Callable[[Tensor], T]) -> Callable[[Tensor], T]:
    """Keeps a fact on each node, and works children first, so that a rule may recurse at any depth."""
    slot = f"_{rule.__name__}"

    def fact(tensor: Tensor) -> T:
        if slot not in tensor.__dict__:
            for node in postorder(
                [tensor], lambda n: slot not in n.__dict__ and not isinstance(n, IndexExpr)
            ):
                if isinstance(node, Tensor) and slot not in node.__dict__:
                    node.__dict__[slot] = rule(node)
        known: T = tensor.__dict__[slot]
        return known

    return fact


def monomials_in(tensor: Tensor) -> list[Monomial]:
    return [m for p in polynomials_in(tensor) for m in p] if isinstance(tensor, Array) else []


def operands(tensor: Tensor) -> list[Tensor]:
    """The tensors that a definition reads, once for each reading."""
    if isinstance(tensor, Array):
        return [factor.tensor for monomial in monomials_in(tensor) for factor in monomial.factors]
    return [child for child in tensor.children if isinstance(child, Tensor)]


def tensors_in(roots: Iterable[Node]) -> list[Tensor]:
    return [node for node in postorder(roots) if isinstance(node, Tensor)]


@bottom_up
def is_transcendental(tensor: Tensor) -> bool:
    function = function_of(tensor)
    is_own = (function is not None and not function.powers) or (
        isinstance(tensor, Application) and not tensor.operation.algebraic
    )
    return is_own or any(map(is_transcendental, operands(tensor)))


@bottom_up
def may_be_singular(tensor: Tensor) -> bool:
    """Tells whether finite inputs may give it elements that are not finite."""
    function = function_of(tensor)
    if function is not None and (function.singular or function.indicator):
        return function.singular
    if isinstance(tensor, Array):
        return any(is_singular(factor) for monomial in monomials_in(tensor) for factor in monomial.factors)
    if isinstance(tensor, Application) and tensor.operation.singular:
        return True
    is_infinite = tensor is INFINITY or tensor is NOT_A_NUMBER
    return (
        is_infinite or isinstance(tensor, Call | Root | Loop) or any(map(may_be_singular, operands(tensor)))
    )


def has_literal_pattern(tensor: Tensor) -> bool:
    """Tells whether a tensor is a named matrix whose entries are placed by two literal tables."""
    terms = monomials_in(unnamed(tensor)) if isinstance(tensor, Named) and tensor.rank == 2 else []
    entries = find(terms[0].conditions, Lookup) if len(terms) == 1 else []
    return (
        len(entries) == 2
        and all(isinstance(entry.table, Data) for entry in entries)
        and len(terms[0].dummies) == 1
    )


def is_singular(factor: Factor) -> bool:
    if not factor.tensor.free_variables and not factor.args:
        return factor.tensor is INFINITY or factor.tensor is NOT_A_NUMBER
    return factor.power < 0 or factor.power.denominator != 1 or may_be_singular(factor.tensor)


@bottom_up
def is_nonnegative(tensor: Tensor) -> bool:
    if tensor.is_complex:
        return False
    if (function := function_of(tensor)) is not None:
        return function.nonnegative or (bool(function.powers) and _keeps_its_sign(tensor))
    if isinstance(tensor, Application):
        return tensor.operation.nonnegative
    if isinstance(tensor, Array) and isinstance(tensor.body, Position):
        return all(axis.domain.kind in ("plain", "periodic") for axis in tensor.axes)
    if (array := polynomial_array(tensor)) is not None:
        return all(
            m.coefficient > 0 and all(_is_nonnegative_in(m, factor) for factor in m.factors)
            for m in monomials(array.body)
        )
    return tensor is PI


def _keeps_its_sign(product: Tensor) -> bool:
    """Tells whether a row that multiplies or divides is applied to two arguments of the same sign."""
    args = monomials_in(product)
    is_square = len(args) == 2 and args[0] == args[1].conjugate()
    return is_square or all(
        m.coefficient > 0 and all(is_nonnegative(f.tensor) for f in m.factors) for m in args
    )


def _is_nonnegative_in(monomial: Monomial, factor: Factor) -> bool:
    if factor.tensor.is_complex:
        return factor.conjugate() in monomial.factors
    return factor.power % 2 != 1 or is_nonnegative(factor.tensor)


def subscript_conditions(args: Iterable[IndexExpr], tensor: Tensor) -> list[Condition]:
    """What must hold for `tensor[args]`, and each table entry in `args`, to be in range."""
    needed = []
    for arg, domain in zip(args, tensor.domains):
        needed += [*table_conditions(arg), *within(arg, domain)]
    return needed


def table_conditions(value: IndexExpr) -> list[Condition]:
    needed = []
    for atom, _ in value.terms:
        if isinstance(atom, Lookup):
            needed += subscript_conditions(atom.args, atom.table)
        elif isinstance(atom, Wrapped):
            needed += table_conditions(atom.value)
    return needed


def at_subscripts(parts: Iterable[Any], factor: Factor) -> list[Any]:
    """Conditions or factors on the axes of a factor's array, as they read at the factor's subscripts."""
    array, parts = unnamed(factor.tensor), list(parts)
    if not parts or not isinstance(array, Array):
        return []
    values = index_values(array.axes, factor.args)
    return [part.substitute(values) for part in parts]


def reading_conditions(factor: Factor) -> list[Condition]:
    return subscript_conditions(factor.args, factor.tensor) + at_subscripts(
        defined_where(factor.tensor), factor
    )


@bottom_up
def defined_where(tensor: Tensor) -> tuple[Condition, ...]:
    """Conditions on an array's axes outside which nothing reads it, because its own readings leave their range.

    `x[i + 1] - x[i]` under the guard `i + 1 < N` is such an array: the guard stays with its reader.
    """
    array = unnamed(tensor)
    if not isinstance(array, Array):
        return ()
    needed = [
        condition
        for monomial in monomials_in(array)
        if not monomial.conditions
        for factor in monomial.factors
        for condition in reading_conditions(factor)
        if condition.free_indices and condition.free_indices.isdisjoint(monomial.dummies)
    ]
    return without_implied(needed)


def missing_guards(monomial: Monomial, known: Iterable[Condition]) -> list[Condition]:
    """The further conditions that keep every reading in range, given that `known` holds."""
    given, missing = [*known, *monomial.conditions], []
    needed = [c for factor in monomial.factors for c in reading_conditions(factor)]
    for condition in needed + [c for guard in monomial.conditions for c in table_conditions(guard.value)]:
        if condition.free_indices and not implies(given, condition):
            given.append(condition)
            missing.append(condition)
    return missing


def selectors(monomial: Monomial) -> list[Condition | Factor]:
    """The conditions and indicators of a monomial that concern its free indices alone."""
    dummies = set(monomial.dummies)
    found: list[Condition | Factor] = [c for c in monomial.conditions if dummies.isdisjoint(c.free_indices)]
    return found + [f for f in monomial.factors if is_indicator(f.tensor) and dummies.isdisjoint(f.indices())]


@bottom_up
def support(tensor: Tensor) -> tuple[Condition | Factor, ...]:
    """The selectors that all terms of an array share. It is zero wherever one of them fails."""
    array = polynomial_array(tensor)
    each = [selectors(monomial) for monomial in monomials(array.body)] if array else []
    return tuple(s for s in each[0] if all(s in others for others in each)) if each else ()


def without_order_guards(polynomial: Polynomial) -> tuple[tuple[Condition, ...], Polynomial]:
    """Takes out a guard such as i < j, if all terms have just that one on free indices, and no subscript needs it."""
    each = {tuple(c for c in m.conditions if not c.free_indices <= {*m.dummies}) for m in polynomial}
    guards = each.pop() if len(each) == 1 else ()
    if len(guards) != 1 or guards[0].relation == "==" or len(guards[0].value.terms) != 2:
        return (), polynomial
    (guard,) = guards
    is_plain = all(isinstance(atom, Index) and atom.domain.kind == "plain" for atom, _ in guard.value.terms)
    if not is_plain or any(not guard.free_indices.isdisjoint(m.dummies) for m in polynomial):
        return (), polynomial
    inside = tuple(
        m._replace(conditions=tuple(c for c in m.conditions if c is not guard)) for m in polynomial
    )
    return ((), polynomial) if any(missing_guards(m, ()) for m in inside) else (guards, inside)
