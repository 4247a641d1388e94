"""The density-matrix and coupled-cluster formulations. Everything of a particular order is derived."""

from collections.abc import Iterable

from combdiff.errors import CombdiffError, whole_number
from combdiff.response import multipliers as m
from combdiff.response import operators as o
from combdiff.response.evaluation import total_frequency
from combdiff.response.expression import Expression, as_expression, as_symbol
from combdiff.response.symbols import Perturbation, Perturbations, checked_perturbations

# Frequencies that were added in floating point need not cancel exactly.
_ROUNDING = 1e-12


class DensityMatrixTheory:
    """The quasi-energy derivative Lagrangian of Thorvaldsen and others, for any energy E(D).

    `fock`, `weighted_density`, `equation` and `idempotency` are the intermediates F, W, Y and Z.
    """

    def __init__(self, energy: Expression, density: Expression, overlap: Expression) -> None:
        self.energy, self.density = as_expression(energy, "scalar"), as_expression(density, "matrix")
        self.overlap = as_expression(overlap, "matrix")
        self.fock = energy.gradient(density).named("F")
        self.weighted_density = m.weighted_density().replace(self._formal).named("W")
        self.equation = m.equation().replace(self._formal).named("Y")
        self.idempotency = m.idempotency().replace(self._formal).named("Z")

    @property
    def _formal(self) -> dict[Expression, Expression]:
        """What the symbols of the derived formulas stand for."""
        return {m.F: self.fock, m.D: self.density, m.S: self.overlap}

    def multipliers(self, a: Perturbation) -> tuple[Expression, Expression]:
        """λ and ζ, which belong to Y and Z."""
        formal = self._formal | {m.Fa: self.fock.derivative(a), m.Sa: self.overlap.derivative(a)}
        lam = m.equation_multiplier().replace(formal | {m.Da: self.density.derivative(a)})
        return lam.named("λ"), m.idempotency_multiplier().replace(formal).named("ζ")

    def lagrangian(self, a: Perturbation) -> Expression:
        """L^a, at any perturbation strength."""
        lam, zeta = self.multipliers(a)
        explicit = self.energy.derivative(a).remove(self.density.derivative(a))
        pulay = self.overlap.derivative(a) @ self.weighted_density
        return explicit - o.trace(pulay + lam @ self.equation + zeta @ self.idempotency)

    def response_function(self, *perturbations: Perturbation, k: int | None = None) -> Expression:
        """L^{ab...} under the (k, n) rule, where k + n is one less than the number of perturbations.

        It needs densities to order k if they involve a, and to order n otherwise. The default is the
        largest k, which gives the 2n+1 rule.
        """
        first, *others = _conserving(perturbations)
        k = len(others) // 2 if k is None else whole_number("an order", k, 0)
        if k > len(others) - k:
            raise CombdiffError(
                f"the (k, n) rule needs k ≤ n, so k is at most {len(others) // 2} here, not {k}"
            )
        result = self.lagrangian(first).derivative(*others).eliminate(self.multipliers(first), k)
        # The densities that involve a are those in the multipliers, and these are of order k at most.
        return result.eliminate(self.density, len(others) - k)

    def particular_solution(self, *perturbations: Perturbation) -> Expression:
        """The part of a perturbed density that idempotency fixes, from those of lower order."""
        unknown = self.density.derivative(*_nonempty(perturbations))
        known = self.idempotency.derivative(*perturbations).remove(unknown)
        return m.particular_solution().replace(self._formal | {m.Za: known}).named("D_p")

    def linear_part(self, *perturbations: Perturbation) -> Expression:
        """The terms of the response equation that have the unknown density."""
        return _linear_part(self.equation, self.density, perturbations)

    def right_hand_side(self, *perturbations: Perturbation) -> Expression:
        """What `linear_part` equals for the rest of the density, which mixes occupied and virtual orbitals."""
        particular = {self.density.derivative(*perturbations): self.particular_solution(*perturbations)}
        return -self.equation.derivative(*perturbations).expanded(self.equation).replace(particular)


class CoupledClusterTheory:
    """The quasi-energy Lagrangian ⟨0|H̄|0⟩ + λ·(⟨μ|H̄|0⟩ - i∂t/∂t), with orbitals that do not relax."""

    def __init__(self, hamiltonian: Expression) -> None:
        self.amplitudes, self.multipliers = o.parameter("t"), o.parameter("λ")
        transformed = o.exponential_adjoint_map(o.cluster_operator("T", self.amplitudes), hamiltonian)
        residual = o.projection(transformed) - o.time_derivative(self.amplitudes)
        self.lagrangian = o.expectation(transformed) + self.multipliers @ residual

    def response_function(self, *perturbations: Perturbation) -> Expression:
        """L^{ab...} under the 2n+1 rule for the amplitudes and the 2n+2 rule for the multipliers."""
        order = len(_conserving(perturbations))
        result = self.lagrangian.derivative(*perturbations)
        return result.eliminate(self.amplitudes, order // 2).eliminate(self.multipliers, (order - 1) // 2)

    def equation(self, parameter: Expression) -> Expression:
        """The vector that vanishes when `parameter`, which is `amplitudes` or `multipliers`, is right."""
        partners = {self.amplitudes: self.multipliers, self.multipliers: self.amplitudes}
        if parameter not in partners:
            raise CombdiffError(
                f"there are equations for t and for λ, but not for {as_symbol(parameter).name}"
            )
        return self.lagrangian.gradient(partners[parameter])

    def linear_part(self, parameter: Expression, *perturbations: Perturbation) -> Expression:
        """The terms of the response equation that have the unknown derivative of `parameter`."""
        return _linear_part(self.equation(parameter), parameter, perturbations)

    def right_hand_side(self, parameter: Expression, *perturbations: Perturbation) -> Expression:
        """What `linear_part` equals."""
        return (
            -self.equation(parameter).derivative(*perturbations).remove(parameter.derivative(*perturbations))
        )


def hartree_fock(
    fields: Iterable[Perturbation] = (), basis: Iterable[Perturbation] = ()
) -> DensityMatrixTheory:
    """Hartree-Fock theory, where h and h_nuc are linear in the `fields`, and all integrals depend on `basis`."""
    return _mean_field(checked_perturbations(fields), checked_perturbations(basis), False)


def kohn_sham(fields: Iterable[Perturbation] = (), basis: Iterable[Perturbation] = ()) -> DensityMatrixTheory:
    """`hartree_fock` with the functional e_xc. The grid weights depend on `basis` too."""
    return _mean_field(checked_perturbations(fields), checked_perturbations(basis), True)


def coupled_cluster(fields: Iterable[Perturbation] = ()) -> CoupledClusterTheory:
    """Coupled-cluster theory for a Hamiltonian H that is linear in the `fields`."""
    return CoupledClusterTheory(o.many_body_operator("H", linear_in=fields))


def _mean_field(fields: Perturbations, basis: Perturbations, has_functional: bool) -> DensityMatrixTheory:
    if both := [p for p in fields if p in basis]:
        raise CombdiffError(f"`{both[0]}` is in both `fields` and `basis`; one in `basis` already changes h")
    D = o.density()
    energy = o.trace((o.one_electron_operator("h", basis, linear_in=fields) + o.t_matrix(basis)) @ D)
    energy += o.two_electron_energy("G", D, basis) / 2 + o.nonelectronic_function(
        "h_nuc", basis, linear_in=fields
    )
    if has_functional:
        energy += o.xc_energy("e_xc", D, o.overlap_distribution("Ω", basis), o.grid_weight("w", basis))
    return DensityMatrixTheory(energy, D, o.one_electron_operator("S", basis))


def _linear_part(equation: Expression, parameter: Expression, perturbations: Perturbations) -> Expression:
    return equation.derivative(*perturbations).keep(parameter.derivative(*perturbations))


def _nonempty(perturbations: Perturbations) -> Perturbations:
    if not perturbations:
        raise CombdiffError("this needs at least one perturbation")
    return checked_perturbations(perturbations)


def _conserving(perturbations: Perturbations) -> Perturbations:
    total = total_frequency(_nonempty(perturbations))
    if any(abs(monomial.coefficient) > _ROUNDING for monomial in total):
        raise CombdiffError(
            f"the frequencies of a response function add up to zero, but these give {Expression('scalar', total)}"
        )
    return perturbations
