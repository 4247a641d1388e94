"""Expectation values between EOM states, each derived from its product of operators."""

from itertools import product
from typing import Any

import numpy as np

from combdiff.manybody.formulas import BlockFormula, BlockTensor, opened_at, tensor_of
from combdiff.manybody.operators import Algebra, Operator, bch
from combdiff.manybody.sectors import Sector
from combdiff.manybody.solutions import Solution
from combdiff.manybody.spin.configurations import Configurations


def _excitations(algebra: Algebra, letter: str, sector: Sector) -> Operator:
    ranks = map(sector.particles_and_holes, sector.levels)
    first, *others = (
        algebra.operator(f"{letter}{n}", "v" * p + "|" + "o" * h) for n, (p, h) in zip(sector.levels, ranks)
    )
    return sum(others, first)


def transition_densities(solution: Solution, space: Configurations, left: Any, right: Any) -> list[Any]:
    """⟨k|p† q|0⟩ and ⟨0|p† q|k⟩ for the excited state k with these vectors, where |k⟩ is exp(T) (r0 + R)|0⟩."""
    theory, sets = solution.theory, solution.sets
    ground, excited = Sector(0, theory.levels), Sector(0, tuple(len(x.slots) // 2 for x in space.tensors))

    def density(kind: str, given: Any) -> Any:
        def formulas() -> list[BlockFormula]:
            algebra = Algebra(*theory.algebra.spaces, complex=theory.algebra.complex)
            dressed = bch(algebra.operator("m", *algebra.blocks(1)), _excitations(algebra, "t", ground))
            blocks = [tensor_of(x, algebra.spaces) for x in algebra._tensors.values() if x.symbol == "m"]
            if kind == "up":
                closed = _excitations(algebra, "l", excited).adjoint() * dressed
            else:
                ket = algebra.operator("r0", "") + _excitations(algebra, "r", excited)
                closed = (1 + _excitations(algebra, "l", ground).adjoint()) * dressed * ket
            return [opened_at(closed.expectation()._formula.terms, block) for block in blocks]

        blocks = sets.evaluated(
            theory._derivation((kind, excited), formulas, ""), solution.amplitudes | given
        )
        return np.block([[blocks[f"d_m_{p}{q}"] for q in "ov"] for p in "ov"])

    multipliers, amplitudes = solution.space.unpack(solution.multipliers, "l"), space.unpack(right)
    # The state is orthogonal to the left ground state.
    constant = {BlockTensor("r0", "r0", ()): -np.vdot(solution.multipliers, solution.space.pack(amplitudes))}
    return [density("up", space.unpack(left, "l")), density("down", multipliers | amplitudes | constant)]


def multiplicity(solution: Solution, sector: Sector, space: Configurations, right: Any) -> int | None:
    """The 2S + 1 that is nearest to ⟨S²⟩ = |S₊ R|0⟩|² + M (M + 1), or None if the overlap of α and β is not known."""
    theory, sets = solution.theory, solution.sets
    every, raising = sets.hamiltonian._integrals.orbitals, sets.hamiltonian._spin_raising()
    if raising is None:
        return None

    def formulas() -> list[BlockFormula]:
        algebra = Algebra(*theory.algebra.spaces, complex=theory.algebra.complex)
        raised = algebra.operator("s", *algebra.blocks(1)) * _excitations(algebra, "r", sector)
        return [(raised.adjoint() * raised).expectation()._formula]

    spins = {f"s_{p}{q}": 2 for p, q in product("ov", repeat=2)} | {x.name: space.spin for x in space.tensors}
    kernel = theory._derivation(("spin", sector), formulas, "").kernel(sets.scheme, spins)
    given = {x: raising[np.ix_(*map(sets.members, x.slots))] for x in kernel.inputs if x.symbol == "s"}
    norm = sum(sets.bound(kernel, {})(given | space.unpack(right)).values())
    twice = int((1 - 2 * every.spins[every.filled]).sum()) + space.spin
    # 2S + 1 rises from 2|M| + 1 in steps of two.
    steps = (np.sqrt(max(4 * norm.real + (twice + 1) ** 2, 0)) - abs(twice) - 1) / 2
    return int(abs(twice) + 1 + 2 * max(round(steps), 0))
