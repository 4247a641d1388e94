"""The adjoint maps as operators of `combdiff.manybody`, which contracts them by Wick's theorem."""

from collections.abc import Mapping
from functools import cache, reduce

from combdiff.errors import CombdiffError
from combdiff.functions import Function
from combdiff.manybody import Algebra, Operator, Space, bch, commutator
from combdiff.response import operators as o
from combdiff.response.constructs import Construct, Transformed
from combdiff.response.expression import Expression, as_expression, as_symbol, of_symbol
from combdiff.response.reading import like_terms
from combdiff.response.symbols import Symbol


def second_quantised(expression: Expression, operators: Mapping[Expression, Operator]) -> Operator:
    """A many-body expression as a `manybody.Operator`, given one for each of its symbols, such as H and T^{a}."""
    if not operators:
        raise CombdiffError("`operators` is empty")
    known = {as_symbol(name): operator for name, operator in operators.items()}

    def operator_for(tree: Construct) -> Operator:
        found = known.get(tree) if isinstance(tree, Symbol) else None
        if not isinstance(found, Operator):
            wanted = of_symbol(tree) if isinstance(tree, Symbol) else "a cluster operator that has no name"
            raise CombdiffError(f"`operators` has no `manybody.Operator` for {wanted}")
        return found

    terms = []
    for group in like_terms(as_expression(expression, "many-body operator").polynomial, "many-body operator"):
        (*scalars, tree), (monomial, *others) = group.factors, group.coefficient
        if scalars or others or monomial.factors or not isinstance(tree, Transformed):
            raise CombdiffError("an operator of `manybody` has only real numbers for coefficients")
        term = operator_for(tree.operator)
        for cluster in tree.commutators:
            term = commutator(operator_for(cluster), term)
        terms.append(
            monomial.coefficient * (bch(term, operator_for(tree.exponent)) if tree.exponent else term)
        )
    return reduce(Operator.__add__, terms, 0 * operator_for(next(iter(known))))


@cache
def projections(
    levels: tuple[int, ...], bodies: int, commutators: int, transform: bool, is_complex: bool
) -> Function:
    """⟨0|A|0⟩ and the amplitudes of A|0⟩ at each level, for A = exp(-T) [X₀, [X₁, ... H]] exp(T).

    The parameters are the blocks of f and v, then t1, t2, ..., then x0_1, x0_2, ..., x1_1, ...
    """
    algebra = Algebra(Space("o", "occupied"), Space("v", "unoccupied"), complex=is_complex)
    parts = [algebra.operator(name, *algebra.blocks(n)) for n, name in enumerate("fv"[:bodies], 1)]
    hamiltonian = o.many_body_operator("H", bodies=bodies)
    operators = {hamiltonian: reduce(Operator.__add__, parts)}

    def cluster(stem: str) -> Expression:
        symbol = o.cluster_operator(stem, o.parameter(stem))
        blocks = (algebra.operator(f"{stem}{n}", "v" * n + "o" * n) for n in levels)
        operators[symbol] = reduce(Operator.__add__, blocks)
        return symbol

    expression = o.exponential_adjoint_map(cluster("t"), hamiltonian) if transform else hamiltonian
    operator = second_quantised(
        o.adjoint_map([cluster(f"x{n}_") for n in range(commutators)], expression), operators
    )
    equations = [operator.block("v" * n + "o" * n) for n in (0, *levels)]
    return algebra.function("projections", *equations).options(checks="none")
