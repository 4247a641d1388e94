"""The building blocks of response theory."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import TypeAlias

from combdiff.calculus.polynomials import normal_form, with_argument
from combdiff.errors import CombdiffError, whole_number
from combdiff.ir import terms as t
from combdiff.ir.indices import fresh, fresh_axes
from combdiff.ir.polynomial import Factor, single
from combdiff.operations.elementary import exp
from combdiff.response import intermediates
from combdiff.response.expression import (
    Expression,
    as_expression,
    as_symbol,
    as_term,
    checked_name,
    combined,
    of_symbol,
    product,
)
from combdiff.response.symbols import (
    ADJOINT,
    BASIS,
    EXCITATIONS,
    GRID,
    SPACE,
    Kind,
    Perturbation,
    Quantity,
    axes_of,
    checked_perturbations,
    in_order,
    symbol,
    symbol_in,
)

# Perturbations on which something depends to any order, or the highest order for each.
Dependencies: TypeAlias = Iterable[Perturbation] | Mapping[Perturbation, int | None]


def perturbation(
    name: str, frequency: complex | Fraction | str | t.Scalar = 0, components: Iterable[int] | None = None
) -> Perturbation:
    """A perturbation, whose `frequency` is a number, a symbol's name, or a combination such as `-b.frequency`.

    `components` selects from those that an evaluator supplies.
    """
    value = (
        t.Variable(checked_name(frequency), t.REAL)[()] if isinstance(frequency, str) else as_term(frequency)
    )
    if components is None:
        return Perturbation(checked_name(name), value, None)
    chosen = tuple(components) if isinstance(components, Iterable) else ()
    if not chosen or not all(hasattr(c, "__index__") and c >= 0 for c in chosen):
        raise CombdiffError(
            f"the components of `{name}` are a list of positions from 0 up, not {components!r}"
        )
    return Perturbation(checked_name(name), value, tuple(map(int, chosen)))


def density(name: str = "D") -> Expression:
    """A density matrix, or any other matrix that responds to every perturbation."""
    return of_symbol(symbol(Quantity(checked_name(name), "matrix", None)))


def parameter(name: str) -> Expression:
    """A vector that responds to every perturbation, such as amplitudes or Lagrange multipliers."""
    return of_symbol(symbol(Quantity(checked_name(name), "vector", None)))


def one_electron_operator(
    name: str, depends_on: Dependencies = (), *, linear_in: Iterable[Perturbation] = ()
) -> Expression:
    """A matrix. It has at most one derivative with respect to all of `linear_in` together."""
    return _operator(name, "matrix", depends_on, linear_in)


def nonelectronic_function(
    name: str, depends_on: Dependencies = (), *, linear_in: Iterable[Perturbation] = ()
) -> Expression:
    """A scalar that does not involve the electrons, such as the repulsion of the nuclei."""
    return _operator(name, "scalar", depends_on, linear_in)


def two_electron_operator(name: str, matrix: Expression, depends_on: Dependencies = ()) -> Expression:
    """G(D): the Coulomb and exchange matrix of a density."""
    integrals = _operator(name, "two-electron integral", depends_on)
    k, l = fresh_axes([BASIS, BASIS])
    return product(
        "matrix", (integrals, (*axes_of("matrix"), k, l)), (as_expression(matrix, "matrix"), (l, k))
    )


def two_electron_energy(name: str, matrix: Expression, depends_on: Dependencies = ()) -> Expression:
    """tr(G(D) D), with no factor of a half."""
    return trace(two_electron_operator(name, matrix, depends_on) @ matrix)


def trace(matrix: Expression) -> Expression:
    """The trace of a matrix."""
    diagonal = fresh(BASIS)
    return product("scalar", (as_expression(matrix, "matrix"), (diagonal, diagonal)))


def time_derivative(expression: Expression, *, bra: bool = False) -> Expression:
    """i∂/∂t. Inside a bra it is conjugated, which changes its sign."""
    expression = as_expression(expression)
    expression._require_general_strength()
    result = combined(expression.kind, intermediates.time_derivative(expression.polynomial, expression.kind))
    return -result if bra else result


def t_matrix(depends_on: Dependencies = (), name: str = "T") -> Expression:
    """-(⟨i∂χ/∂t|χ⟩ + ⟨χ|i∂χ/∂t⟩) / 2, for basis functions χ that depend on the perturbations."""
    limits = _limits(depends_on)
    bra, ket = _operator("χ", "bra", limits), _operator("χ", "ket", limits)
    (row, column), point = axes_of("matrix"), fresh(SPACE)
    on_bra = product("matrix", (time_derivative(bra, bra=True), (row, point)), (ket, (point, column)))
    on_ket = product("matrix", (bra, (row, point)), (time_derivative(ket), (point, column)))
    return (-(on_bra + on_ket) / 2).named(name)


def overlap_distribution(name: str = "Ω", depends_on: Dependencies = ()) -> Expression:
    """Products of two basis functions at each grid point, and their gradients if the functional has them."""
    return _operator(name, "overlap distribution", depends_on)


def grid_weight(name: str = "w", depends_on: Dependencies = ()) -> Expression:
    """The weight of each grid point."""
    return _operator(name, "grid weight", depends_on)


def generalised_density(matrix: Expression, distribution: Expression) -> Expression:
    """tr(Ω D) at each grid point."""
    i, j = fresh_axes([BASIS, BASIS])
    return product(
        "generalised density",
        (as_expression(distribution, "overlap distribution"), (*axes_of("generalised density"), i, j)),
        (as_expression(matrix, "matrix"), (j, i)),
    )


def xc_energy(
    name: str, matrix: Expression, distribution: Expression, weight: Expression | None = None
) -> Expression:
    """∫ w e(ρ), for the energy density e of this name and the intermediate ρ = tr(Ω D)."""
    rho = as_symbol(generalised_density(matrix, distribution).named("ρ"))
    function = t.Unknown(checked_name(name), t.FunctionType((t.REAL,), t.REAL))
    local = Expression(rho.kind, (single(Factor(t.Call(function, (rho,), 1), axes_of(rho.kind))),))
    weight = grid_weight() if weight is None else as_expression(weight, "grid weight")
    point = [fresh(GRID)]
    return product("scalar", (weight, point), (local, point))


def xc_potential(
    name: str, matrix: Expression, distribution: Expression, weight: Expression | None = None
) -> Expression:
    """∫ w e′(ρ) Ω: the gradient of `xc_energy`."""
    return xc_energy(name, matrix, distribution, weight).gradient(matrix)


def many_body_operator(
    name: str, depends_on: Dependencies = (), *, linear_in: Iterable[Perturbation] = (), bodies: int = 2
) -> Expression:
    """An operator in second quantisation, with interactions of at most `bodies` electrons."""
    return _operator(name, "many-body operator", depends_on, linear_in, whole_number("`bodies`", bodies, 0))


def cluster_operator(name: str, amplitudes: Expression) -> Expression:
    """The sum of the excitations τ, each times its amplitude."""
    excitation = [fresh(EXCITATIONS)]
    return product(
        "cluster operator",
        (_operator("τ", "excitation"), (*excitation, *axes_of("cluster operator"))),
        (as_expression(amplitudes, "vector"), excitation),
    ).named(name)


def adjoint_map(clusters: Expression | Iterable[Expression], operator: Expression) -> Expression:
    """[X₁, [X₂, ... Y]] for cluster operators X, whose order is immaterial."""
    axes = axes_of("many-body operator")
    listed = clusters if isinstance(clusters, Iterable) else [clusters]
    maps = [(as_expression(cluster, "cluster operator"), axes) for cluster in listed]
    return product("many-body operator", (as_expression(operator, "many-body operator"), axes), *maps)


def exponential_adjoint_map(cluster: Expression, operator: Expression) -> Expression:
    """exp(-T) H exp(T)."""
    factors = [f for monomial in as_expression(operator).polynomial for f in monomial.factors]
    axes = axes_of("many-body operator")
    if any(f.args == axes and symbol_in(f.tensor) is not f.tensor for f in factors):
        raise CombdiffError(
            "this operator is already transformed; transform once, by the sum of the clusters"
        )
    exponent = t.Variable("x", t.TensorType((ADJOINT,)))
    (exponential,) = normal_form(t.Array(axes, exp(-exponent[axes])))[0].factors
    argument = as_symbol(as_expression(cluster, "cluster operator"))
    factor = exponential._replace(tensor=with_argument(exponential.tensor, argument))
    return adjoint_map(Expression("cluster operator", (single(factor),)), operator)


def expectation(operator: Expression) -> Expression:
    """⟨0|A|0⟩ in the reference determinant."""
    site = [fresh(ADJOINT)]
    operator = as_expression(operator, "many-body operator")
    return product("scalar", (_operator("0", "reference"), site), (operator, site))


def projection(operator: Expression) -> Expression:
    """The vector ⟨μ|A|0⟩ over the excited determinants μ."""
    site = [fresh(ADJOINT)]
    operator = as_expression(operator, "many-body operator")
    return product("vector", (_operator("μ", "projection"), (*axes_of("vector"), *site)), (operator, site))


def _limits(depends_on: Dependencies) -> dict[Perturbation, int | None]:
    if not isinstance(depends_on, Iterable):
        raise CombdiffError(
            f"dependencies are a list of perturbations, or a dict of orders, not {depends_on!r}"
        )
    if not isinstance(depends_on, Mapping):
        return dict.fromkeys(checked_perturbations(depends_on))
    checked_perturbations(depends_on)
    return {
        p: None if order is None else whole_number("an order", order, 0) for p, order in depends_on.items()
    }


def _operator(
    name: str,
    kind: Kind,
    depends_on: Dependencies = (),
    linear_in: Iterable[Perturbation] = (),
    bodies: int | None = None,
) -> Expression:
    limits = _limits(depends_on)
    orders = tuple((p, limits[p]) for p in in_order(limits))
    return of_symbol(symbol(Quantity(checked_name(name), kind, orders, in_order(_limits(linear_in)), bodies)))
