"""Spin-adapted equations against the spin-orbital ones, on random tensors."""

from itertools import permutations, product

import numpy as np
import pytest

import combdiff as cd
from combdiff.manybody import Algebra, Space, bch, coupled_cluster

SIZES = {"o": 2, "v": 3}


def sign(order):
    return round(np.linalg.det(np.eye(len(order))[list(order)]))


def antisymmetrised(array, creators):
    orders = product(permutations(range(creators)), permutations(range(creators, array.ndim)))
    return sum(sign(a + b) * array.transpose(a + b) for a, b in orders)


def singlet(spatial):
    """The tensor over spin orbitals, with α and β in turn, of a spatial one that is symmetric in its pairs."""
    rank, spin = spatial.ndim // 2, np.ones(())
    for _ in range(rank):
        spin = np.multiply.outer(spin, np.eye(2))
    whole = np.kron(spatial, spin.transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2)))
    return antisymmetrised(whole, rank) / len(list(permutations(range(rank))))


def symmetric_in_pairs(array):
    rank = array.ndim // 2
    return sum(array.transpose(*x, *(rank + n for n in x)) for x in permutations(range(rank))) / rank


def blocks(name, array, width):
    spans = {"o": slice(width * SIZES["o"]), "v": slice(width * SIZES["o"], None)}
    words = map("".join, product("ov", repeat=array.ndim))
    return {f"{name}_{word}": array[tuple(spans[x] for x in word)] for word in words}


@pytest.fixture(scope="module")
def tensors():
    """The same random tensors over spatial orbitals and over spin orbitals. The Hamiltonian is not Hermitian."""
    rng, n = np.random.default_rng(0), sum(SIZES.values())
    f, v = rng.normal(size=(n, n)), symmetric_in_pairs(rng.normal(size=(n,) * 4))
    shapes = {f"t{k}": [SIZES["v"]] * k + [SIZES["o"]] * k for k in (1, 2, 3)}
    t = {name: symmetric_in_pairs(rng.normal(size=shape)) for name, shape in shapes.items()}
    spatial = blocks("f", f, 1) | blocks("v", v, 1) | t
    whole = blocks("f", singlet(f), 2) | blocks("v", singlet(v), 2) | {k: singlet(x) for k, x in t.items()}
    return spatial, whole


@pytest.mark.parametrize(("rank", "level"), [(2, 0), (2, 1), (2, 2)])
def test_closed_shells(tensors, rank, level):
    equation, (spatial, whole) = coupled_cluster(rank).equations[level], tensors
    (adapted,) = equation.spin_adapted().values()
    value = adapted.function(spatial)
    assert (singlet(value) if level else value) == pytest.approx(equation.function(whole))


def test_triples_and_adjoints_of_complex_tensors(tensors):
    algebra = Algebra(Space("o", "occupied"), Space("v", "unoccupied"), complex=True)
    t1, t3 = algebra.operator("t1", "vo"), algebra.operator("t3", "vvvooo")
    equation = (t1.adjoint() * t3).block("vvoo")
    spatial, whole = ({k: (1 + 2j) * x for k, x in each.items()} for each in tensors)
    value = equation.spin_adapted()["result"].function(spatial)
    assert singlet(value) == pytest.approx(equation.function(whole))


def test_open_shells():
    rng, equation = np.random.default_rng(1), coupled_cluster([2]).equations[2]
    spins = {"o": np.array([0, 0, 1]), "v": np.array([0, 0, 1, 1, 1])}

    def places(word, letters):
        return np.ix_(*(np.flatnonzero(spins[x] == "ab".index(y)) for x, y in zip(word, letters)))

    whole, parts = {}, {}
    for name in equation.function.parameters:
        word = name[2:] or "vvoo"
        grid, half = np.ix_(*(spins[x] for x in word)), len(word) // 2
        array = rng.normal(size=[len(spins[x]) for x in word]) * (sum(grid[:half]) == sum(grid[half:]))
        for axis in (axis for axis in (0, 2) if half == 2 and word[axis] == word[axis + 1]):
            array = array - array.swapaxes(axis, axis + 1)
        whole[name] = array
        parts |= {f"{name}_{''.join(x)}": array[places(word, x)] for x in product("ab", repeat=len(word))}
    wanted, adapted = equation.function(whole), equation.spin_adapted("open")
    assert list(adapted) == ["R2_aaaa", "R2_abab", "R2_bbbb"]
    for name, block in adapted.items():
        assert block.function(parts) == pytest.approx(wanted[places("vvoo", name[3:])])


def test_the_textbook_forms():
    ccd = coupled_cluster([2])
    energy = ccd.equations[0].spin_adapted()["E"]
    assert sorted(term.coefficient for term in energy.terms) == [-1, 2]
    doubles = ccd.equations[2].spin_adapted()["R2"]
    assert {"v[a,b,i,j]", "v[a,b,c,d] t2[c,d,i,j]", "P(ai/bj) f[a,c] t2[c,b,i,j]"} <= set(
        map(repr, doubles.terms)
    )
    assert r"P(a i/b j)" in doubles.latex()
    assert "v[i,J,a,B] t2[a,B,i,J]" in str(ccd.equations[0].spin_adapted("open")["E"])
    assert energy.function.grad("t2").equals(cd.loads(str(energy.function.grad("t2"))).E_grad_t2)


def test_a_triplet_has_exchange_and_no_coulomb_term():
    algebra = Algebra(Space("o", "occupied"), Space("v", "unoccupied"))
    v = algebra.operator("v", *algebra.blocks(2))
    sigma = (v * algebra.operator("r", "vo")).block("vo")
    assert len(sigma.spin_adapted()["result"].terms) == 2
    assert list(map(repr, sigma.spin_adapted(spins={"r": 1})["result"].terms)) == ["- v[j,a,i,b] r[b,j]"]
    matrix = (algebra.operator("f", "oo") + v).matrix_element("vo", "vo").spin_adapted()
    assert sorted(len(x.terms) for x in matrix.values()) == [1, 2]


def test_bosons_have_no_spin():
    algebra = Algebra(
        Space("o", "occupied"), Space("v", "unoccupied"), Space("b", "unoccupied", bosonic=True)
    )
    equation = bch(algebra.operator("g", "o|vb"), algebra.operator("u", "vb|o")).block("vb|o")
    rng = np.random.default_rng(2)
    spatial = {"g": rng.normal(size=(2, 3, 2)), "u": rng.normal(size=(3, 2, 2))}
    spin = np.eye(2)[:, None, :]
    whole = {"g": np.kron(spatial["g"], np.eye(2)[:, :, None]), "u": np.kron(spatial["u"], spin)}
    (adapted,) = equation.spin_adapted().values()
    assert np.kron(adapted.function(spatial), spin) == pytest.approx(equation.function(whole))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["half"], "`shell` is"),
        (["closed", {"t3": 1}], "no tensor `t3`"),
        (["closed", {"t1": 0.5}], "cannot have the spin"),
        (["closed", {"t1": -1}], "cannot have the spin"),
        (["closed", {"t1": 1}], "one such tensor"),
        (["open", 1], "dictionary"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(cd.CombdiffError, match=message):
        coupled_cluster(2).equations[1].spin_adapted(*arguments)
