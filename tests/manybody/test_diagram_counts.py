"""Counts of diagrams from Table II of Evangelista, J. Chem. Phys. 157, 064111 (2022), and from Wick&d itself."""

import pytest

from combdiff.manybody import Algebra, Space, Theory, bch, commutator, coupled_cluster


@pytest.fixture(scope="module")
def ccsd():
    return coupled_cluster(2)


@pytest.mark.parametrize(
    "counts",
    [
        [3, 14, 31],
        [3, 15, 37, 47],
        [3, 15, 38, 53, 74],
        [3, 15, 38, 54, 80, 99],
        [3, 15, 38, 54, 81, 105, 135],
        [3, 15, 38, 54, 81, 106, 141, 169],
        [3, 15, 38, 54, 81, 106, 142, 175, 215],
    ],
)
def test_coupled_cluster(counts):
    assert coupled_cluster(len(counts) - 1).diagram_counts() == counts


def test_ccd():
    ccd = coupled_cluster([2])
    assert ccd.diagram_counts() == [1, 10]
    assert sum(term.copies for term in ccd.equations[2].terms) > len(ccd.residuals[2].terms) == 18


@pytest.mark.parametrize(
    ("sector", "counts"),
    [("ip", [9, 32]), ("ea", [9, 32]), ("ee", [21, 53]), ("dip", [13, 34]), ("dea", [13, 34])],
)
def test_eom(ccsd, sector, counts):
    assert ccsd.eom(sector).diagram_counts() == counts


def test_lagrangian_and_lambda_equations(ccsd):
    assert len(ccsd.lagrangian.terms) == 48
    # An antisymmetric tangent makes one term of the copies that differ by a permutation.
    assert [len(ccsd.lagrangian.pushforward(name).terms) for name in ("t1", "t2")] == [45, 32]


def test_blocks_of_hbar(ccsd):
    blocks = ["oo", "vv", "ov", "oooo", "vvvv", "ovvo", "ooov", "vovv", "ovoo", "vvvo"]
    assert [len(ccsd.hbar.block(block).terms) for block in blocks] == [5, 5, 2, 4, 4, 5, 2, 2, 12, 12]


def dsrg_energies(max_cumulant):
    spaces = Space("c", "occupied"), Space("a", "general"), Space("v", "unoccupied")
    algebra = Algebra(*spaces, max_cumulant=max_cumulant)
    diagonal = ["cc", "aa", "vv"]
    h0 = algebra.operator("f", *diagonal)
    h1 = algebra.operator("f", *(block for block in algebra.blocks(1) if block not in diagonal))
    h1 += algebra.operator("v", *algebra.blocks(2))
    t = algebra.operator("t", *(x for n in (1, 2) for x in algebra.blocks(n, "av", "ca") if set(x) != {"a"}))
    a = t - t.adjoint()
    return (commutator(h1, a) + commutator(h0, a, a) / 2).expectation(), commutator(h1, t).expectation()


def test_dsrg_mrpt2():
    assert [len(energy.terms) for energy in dsrg_energies(None)] == [226, 24]


def test_the_limit_on_cumulants_drops_just_the_terms_above_it():
    full, limited = (dsrg_energies(limit)[1] for limit in (None, 2))
    kept = [str(term) for term in full.terms if "lambda3" not in str(term)]
    assert [str(term) for term in limited.terms] == kept
    assert len(kept) == 22


@pytest.mark.parametrize(("rank", "holes", "particles"), [(2, 2, 4), (3, 3, 5)])
def test_cost(rank, holes, particles):
    # The sizes are so large that one more power of either would break the bounds.
    o, v = 10**4, 10**9
    assert (
        0.01 < coupled_cluster(rank).amplitude_equations.plan(o=o, v=v).flops / (o**holes * v**particles) < 5
    )


@pytest.mark.parametrize("sector", ["ee", "ip", "ea"])
def test_the_jacobian_of_coupled_cluster_is_the_commutator(ccsd, sector):
    jacobian = Theory(lambda f, v, t: bch(f + v, t[1] + t[2]), 2).eom(sector)
    wanted = ccsd.eom(sector)
    for row in (1, 2):
        assert str(jacobian.equations[row]) == str(wanted.equations[row])
        for column in (1, 2):
            assert str(jacobian.block(row, column)) == str(wanted.block(row, column, expanded=True))
