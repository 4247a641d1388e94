"""Theories that project a transformed Hamiltonian on excited determinants, coupled cluster among them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

from combdiff.errors import CombdiffError
from combdiff.functions import Function
from combdiff.manybody.equations import Equation, function_of
from combdiff.manybody.operators import Algebra, Operator, bch, commutator, whole_number
from combdiff.manybody.spaces import Shape, Space, block_of, reaches_right
from combdiff.manybody.states import State, solve

T = TypeVar("T")
Transform: TypeAlias = Callable[[Operator, Operator, Mapping[int, Operator]], Operator]

# How many more particles, and how many more holes, than pairs an EOM operator makes.
_SECTORS = {"ee": (0, 0), "ip": (0, 1), "ea": (1, 0), "dip": (0, 2), "dea": (2, 0)}


class _ByLevel(Mapping[int, T]):
    """Each value is made when it is first read."""

    def __init__(self, levels: Sequence[int], make: Callable[[int], T]) -> None:
        self._levels, self._make = levels, make
        self._made: dict[int, T] = {}

    def __getitem__(self, level: int) -> T:
        if level not in self._levels:
            raise _NoSuchLevel(f"there is no level {level!r}; the levels are {list(self._levels)}")
        if level not in self._made:
            self._made[level] = self._make(level)
        return self._made[level]

    def __iter__(self) -> Iterator[int]:
        return iter(self._levels)

    def __len__(self) -> int:
        return len(self._levels)


class _NoSuchLevel(CombdiffError, KeyError):
    pass


class Theory:
    """The equations ⟨μ|H̄|0⟩ = 0 for the amplitudes at `levels`, and the energy ⟨0|H̄|0⟩.

    `transform(F, V, T)` makes H̄ of the normal-ordered Fock and two-electron operators, and of a dictionary
    of the excitation operators by level.
    """

    def __init__(self, transform: Transform, levels: int | Iterable[int], *, complex: bool = False) -> None:
        self.levels, self._transform = _levels(levels), transform
        self.algebra = algebra = Algebra(Space("o", "occupied"), Space("v", "unoccupied"), complex=complex)
        fock, repulsion = algebra.operator("f", *algebra.blocks(1)), algebra.operator("v", *algebra.blocks(2))
        excitations = {n: algebra.operator(f"t{n}", "v" * n + "o" * n) for n in self.levels}
        self._tensors = list(algebra._tensors.values())
        self.hbar = transform(fock, repulsion, excitations)
        if not isinstance(self.hbar, Operator) or self.hbar.algebra is not algebra:
            raise CombdiffError("the transform of a Theory must return an operator made of its arguments")
        if unknown := list(algebra._tensors)[len(self._tensors) :]:
            raise CombdiffError(
                f"a Theory has no values for `{unknown[0]}`; use the transform's arguments alone"
            )
        self.equations: Mapping[int, Equation] = _ByLevel(
            (0, *self.levels), lambda n: self.hbar.block("v" * n + "o" * n, f"R{n}" if n else "E")
        )
        self.residuals: Mapping[int, Function] = _ByLevel(
            (0, *self.levels), lambda n: self._function(self.equations[n].name, self.equations[n])
        )
        self._variants = {(self.levels, complex): self}

    def _function(self, name: str, equations: Equation | Sequence[Equation], *more: str) -> Function:
        return function_of(name, equations, [*self._tensors, *(self.algebra._tensors[x] for x in more)])

    def diagram_counts(self) -> list[int]:
        """The number of terms in the energy, and in the residual of each level."""
        return [len(equation.terms) for equation in self.equations.values()]

    @cached_property
    def amplitude_equations(self) -> Function:
        """The residuals of all levels as one Function, which computes what they share once."""
        return self._function("amplitude_equations", [self.equations[n] for n in self.levels])

    @cached_property
    def lagrangian(self) -> Function:
        """⟨0|(1 + Λ) H̄|0⟩. The multipliers l1[i,a], l2[i,j,a,b], ... are its last parameters."""
        multipliers = sum(self.algebra.operator(f"l{n}", "o" * n + "v" * n) for n in self.levels)
        equation = (self.hbar + multipliers * self.hbar).expectation("L")
        return self._function("lagrangian", equation, *(f"l{n}" for n in self.levels))

    @property
    def lambda_equations(self) -> Function:
        """The gradient of the Lagrangian in the amplitudes, which vanishes at the right multipliers."""
        return self.lagrangian.grad(*(f"t{n}" for n in self.levels))

    def eom(self, sector: str, levels: int | Iterable[int] | None = None) -> EquationOfMotion:
        """The equations for "ee", "ip", "ea", "dip" or "dea" states. Level 1 is the sector's first block."""
        if self._transform is not _similarity_transform:
            raise CombdiffError("equation-of-motion theory needs the H̄ of `coupled_cluster`")
        if not isinstance(sector, str) or sector.lower() not in _SECTORS:
            raise CombdiffError(f"the sector is one of {', '.join(_SECTORS)}, not {sector!r}")
        return EquationOfMotion(self, sector.lower(), _levels(self.levels[-1] if levels is None else levels))

    def solve(
        self,
        reference: Any,
        *,
        frozen: int | Iterable[int] = 0,
        tolerance: float = 1e-9,
        max_iterations: int = 200,
    ) -> State:
        """Finds the amplitudes for a PySCF mean field, a `Hamiltonian`, or the path of an FCIDUMP file.

        `frozen` is a number of lowest orbitals, or a list of orbitals, that stay uncorrelated.
        """
        return solve(self, reference, frozen, tolerance, max_iterations)

    def _variant(self, highest: int, is_complex: bool) -> Theory:
        """The same theory for other numbers. Coupled cluster sheds the levels above `highest`."""
        can_shed = self._transform is _similarity_transform
        levels = tuple(n for n in self.levels if n <= highest or n == self.levels[0] or not can_shed)
        if (levels, is_complex) not in self._variants:
            self._variants[levels, is_complex] = Theory(self._transform, levels, complex=is_complex)
        return self._variants[levels, is_complex]

    def __repr__(self) -> str:
        return f"<combdiff.manybody.Theory with the levels {list(self.levels)}>"


def coupled_cluster(levels: int | Iterable[int], *, complex: bool = False) -> Theory:
    """Coupled cluster up to a rank (2 is CCSD), or with the levels of a list ([2] is CCD)."""
    return Theory(_similarity_transform, levels, complex=complex)


def _similarity_transform(fock: Operator, repulsion: Operator, cluster: Mapping[int, Operator]) -> Operator:
    return bch(fock + repulsion, sum(cluster.values(), 0 * fock))


class EquationOfMotion:
    """The eigenvalue problem [H̄, R]|0⟩ = ω R|0⟩. `strings` has the block of R at each level."""

    def __init__(self, theory: Theory, sector: str, levels: tuple[int, ...]) -> None:
        self.theory, self.sector, self.levels = theory, sector, levels
        particles, holes = _SECTORS[sector]
        pairs = {n: n - (sector != "ee") for n in levels}
        self.strings = {n: "v" * (pairs[n] + particles) + "|" + "o" * (pairs[n] + holes) for n in levels}
        # Each sector names its amplitudes r1, r2, ..., so each has an algebra of its own.
        self._own = own = Theory(_similarity_transform, theory.levels, complex=theory.algebra.complex)
        excitation = sum((own.algebra.operator(f"r{n}", self.strings[n]) for n in levels), 0 * own.hbar)
        sigma = commutator(own.hbar, excitation)
        self.equations: Mapping[int, Equation] = _ByLevel(
            levels, lambda n: sigma.block(self.strings[n], f"sigma{n}")
        )

    def diagram_counts(self) -> list[int]:
        """The number of terms in the σ equation of each level."""
        return [len(equation.terms) for equation in self.equations.values()]

    @cached_property
    def sigma(self) -> Function:
        """The matrix times a vector, as a tuple by level. The vector r1, r2, ... is its last parameters."""
        return self._own._function("sigma", list(self.equations.values()), *(f"r{n}" for n in self.levels))

    @cached_property
    def _connected(self) -> Operator:
        """The part of H̄ that can contract with R. The commutator cancels the rest."""
        spaces = self._own.algebra.spaces

        def contracts(shape: Shape) -> bool:
            return any(count and reaches_right(kind, spaces) for kind, count in enumerate(shape))

        return self._own.hbar._where(contracts)

    @cached_property
    def _many_body(self) -> Operator:
        algebra, shapes = self._own.algebra, self._connected._expansion.shapes
        return algebra.operator("chi", *(block_of(shape).spelled(algebra.spaces) for shape in sorted(shapes)))

    def block(self, row: int, column: int, *, expanded: bool = False) -> Equation:
        """One block of the matrix, in terms of the `intermediates`, or `expanded` in f, v and t."""
        for level in (row, column):
            if level not in self.levels:
                raise CombdiffError(f"there is no level {level!r}; the levels are {list(self.levels)}")
        operator = self._connected if expanded else self._many_body
        return operator.matrix_element(self.strings[row], self.strings[column], "H")

    @cached_property
    def intermediates(self) -> dict[str, Equation]:
        """The many-body blocks of H̄ that the matrix is made of, by their names, such as `chi_ovov`."""
        blocks = (self.block(row, column) for row in self.levels for column in self.levels)
        used = {factor.vertex for block in blocks for term in block.terms for factor in term.factors}
        ordered = sorted(used, key=lambda vertex: (sum(vertex.shape), vertex.name))
        return {x.name: self._connected._equation(x.name, x.block, [x.block], "chi") for x in ordered}

    def __repr__(self) -> str:
        return f"<combdiff.manybody.EquationOfMotion for {', '.join(self.strings.values())}>"


def _levels(levels: int | Iterable[int]) -> tuple[int, ...]:
    if not isinstance(levels, Iterable) or isinstance(levels, str):
        return tuple(range(1, whole_number("the rank", levels, 1) + 1))
    chosen = sorted({whole_number("an excitation level", level, 1) for level in levels})
    if not chosen:
        raise CombdiffError("a theory needs at least one excitation level")
    return tuple(chosen)
