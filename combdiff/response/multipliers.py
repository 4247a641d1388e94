"""The equation of motion and the multipliers of a determinant, derived from its quasi-energy.

The derivation sees the energy only through its gradient F, so it is made once, for a formal F, D and S.
"""

from functools import cache

from combdiff.ir.indices import equal_in
from combdiff.ir.polynomial import Monomial
from combdiff.response.expression import Expression
from combdiff.response.operators import density as matrix
from combdiff.response.operators import perturbation, time_derivative, trace
from combdiff.response.symbols import BASIS, axes_of

F, D, S, Fa, Da, Sa, Za = map(matrix, ["F", "D", "S", "Fa", "Da", "Sa", "Za"])
# The occupied orbitals and their adjoint, with D = C C† and C† S C = 1.
_KETS, _BRAS = matrix("C"), matrix("C†")


@cache
def idempotency() -> Expression:
    """Z, the constraint that makes D a determinant's. It is a definition."""
    return D @ S @ D - D


@cache
def equation() -> Expression:
    """Y, the gradient of the quasi-energy under a rotation: C + X S C and C† - C† S X, which stay orthonormal."""
    by_kets, by_bras = _orbital_gradients()
    return _of_density(by_bras @ _BRAS @ S - S @ _KETS @ by_kets)


@cache
def weighted_density() -> Expression:
    """W, which is minus the gradient in S of the quasi-energy with the constraint tr(ε (C† S C - 1))."""
    by_kets, by_bras = _orbital_gradients()
    # Stationary orbitals have the gradients ε C† S and S C ε.
    energies = (_BRAS @ by_bras + by_kets @ _KETS) / 2
    explicit = _quasi_energy().gradient(S)
    # C† = C† S D and C = D S C give each orbital under i∂/∂t a partner with which it makes up D.
    paired = explicit.keep(time_derivative(_KETS)) @ S @ D + D @ S @ explicit.keep(time_derivative(_BRAS))
    return _of_density(_KETS @ energies @ _BRAS - paired)


@cache
def equation_multiplier() -> Expression:
    """λ, the rotation X of `equation` that D^a stands for. It is an ansatz, and so a definition."""
    return Da @ S @ D - D @ S @ Da


@cache
def particular_solution() -> Expression:
    """The change in D that cancels a change Za in Z. The linear part of Z is its own inverse there."""
    a = perturbation("a")
    return -idempotency().derivative(a).keep(D.derivative(a)).replace({D.derivative(a): Za})


@cache
def idempotency_multiplier() -> Expression:
    """ζ, which makes L^a stationary under the changes of D that do not mix occupied and virtual orbitals.

    There the gradient of tr(ζ Z) must be that of tr(F^a D - S^a W). The map from ζ to its gradient is its own
    inverse, and leaves the second part as it is. That part's terms with i∂S^a/∂t only mix, and are dropped.
    """
    pulay = trace(Sa @ weighted_density()).gradient(D).remove(time_derivative(Sa))
    return trace(Fa @ idempotency()).gradient(D) - pulay


@cache
def _quasi_energy() -> Expression:
    """The mean of ⟨F - i∂/∂t⟩ and its conjugate. The motion of the basis is in F, as the matrix T."""
    motion = _BRAS @ S @ time_derivative(_KETS) + time_derivative(_BRAS, bra=True) @ S @ _KETS
    return trace(_BRAS @ F @ _KETS - motion / 2)


@cache
def _orbital_gradients() -> tuple[Expression, Expression]:
    return _quasi_energy().gradient(_KETS), _quasi_energy().gradient(_BRAS)


def _of_density(expression: Expression) -> Expression:
    """An expression that has the orbitals only as their product C C†, with D for that."""
    identity = Expression("matrix", (Monomial(conditions=(equal_in(BASIS, *axes_of("matrix")),)),))
    return expression.replace({_KETS: D, _BRAS: identity})
