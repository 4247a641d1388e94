"""How equations print and draw, and how the algebra refuses mistakes."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pytest

import combdiff as cd
from combdiff.manybody import Algebra, Hamiltonian, Space, Theory, bch, commutator, coupled_cluster


@pytest.fixture
def algebra():
    return Algebra(Space("o", "occupied"), Space("v", "unoccupied"))


@pytest.fixture
def fock_terms(algebra):
    fock = algebra.operator("f", *algebra.blocks(1))
    return commutator(fock, algebra.operator("t2", "vvoo")).block("vvoo", "R")


def test_text_and_latex(fock_terms):
    assert str(fock_terms) == "R[a,b,i,j] =\n    + P(i/j) f[k,i] t2[a,b,j,k]\n    - P(a/b) f[a,c] t2[b,c,i,j]"
    assert fock_terms.latex() == (
        "R^{a b}_{i j} = P(i/j) f^{k}_{i} t^{a b}_{j k} - P(a/b) f^{a}_{c} t^{b c}_{i j}"
    )


def test_a_matrix_element_keeps_its_bra_and_ket_apart(algebra):
    element = algebra.operator("x", "ov").matrix_element("|o", "v|oo", "H")
    assert element.latex().startswith(r"\langle \Phi_{i} | H | \Phi^{a}_{j k} \rangle = ")


def test_the_function_is_an_ordinary_one(fock_terms):
    by_hand = cd.loads("""
        def R(f_oo: real[O, O], f_vv: real[V, V],
              t2: real[V, V, O, O] where [a,b,i,j] = -[b,a,i,j] and [a,b,i,j] = -[a,b,j,i]) =
            array(a, b, i, j: sum(c: f_vv[a,c] * t2[c,b,i,j] + f_vv[b,c] * t2[a,c,i,j])
                - sum(k: f_oo[k,i] * t2[a,b,k,j] + f_oo[k,j] * t2[a,b,i,k]))
        def wrong(f_oo: real[O, O], f_vv: real[V, V], t2: real[V, V, O, O]) = R(transpose(f_oo), f_vv, t2)
    """)
    function = fock_terms.function
    assert function.equals(by_hand.R)
    assert not function.equals(by_hand.wrong)
    assert cd.loads(str(function)).R.equals(function)
    with pytest.raises(cd.CombdiffError, match="symmetry"):
        function(np.eye(2), np.eye(2), np.ones((2, 2, 2, 2)))


def test_three_equivalent_axes_print_as_one_permutation_operator():
    first = coupled_cluster(3).equations[3].terms[0]
    assert (str(first), first.copies) == ("- P(i/jk) f[l,i] t3[a,b,c,j,k,l]", 3)


def test_conjugates_and_awkward_names():
    algebra = Algebra(Space("b", "unoccupied", bosonic=True), complex=True)
    shift = algebra.operator("my_shift", "b|")
    norm = (shift.adjoint() * shift).expectation()
    assert str(norm.terms[0]) == "my_shift[P] my_shift*[P]"
    assert norm.latex() == r"E = \mathrm{my\_shift}^{P} (\mathrm{my\_shift}^{P})^{*}"
    assert norm.function([3j, 4]) == 25
    assert str(shift.expectation()) == "E = 0"


def test_names_beyond_ascii_become_commands():
    algebra = Algebra(Space("b", "unoccupied", "αβ", bosonic=True))
    assert algebra.operator("κ_x", "bb").block("bb", "Omega").latex() == (
        r"\Omega^{\alpha}_{\beta} = {\kappa_{x}}^{\alpha}_{\beta}"
    )


def test_one_function_of_several_equations(algebra):
    x, y = algebra.operator("x", "ov"), algebra.operator("y", "vo")
    both = algebra.function("both", (x * y).expectation(), (2 * y).block("vo"))
    energy, doubled = both(x=[[1.0, 2.0]], y=[[3.0], [4.0]])
    assert (energy, doubled.tolist()) == (11, [[6], [8]])
    with pytest.raises(cd.CombdiffError, match="of this algebra"):
        algebra.function("other", coupled_cluster(1).equations[0])


def test_a_function_picks_its_tensors_out_of_a_dictionary(algebra):
    energy = (algebra.operator("x", "ov") * algebra.operator("y", "vo")).expectation().function
    tensors = {"x": np.array([[1.0, 2.0]]), "y": np.array([[3.0], [4.0]]), "v": np.ones(3), "z": None}
    assert energy(tensors) == energy(**tensors) == energy.bind(**tensors)() == 11
    assert energy(tensors, y=[[1.0], [1.0]]) == 3
    assert pickle.loads(pickle.dumps(energy.grad("y")))(tensors).tolist() == [[1], [2]]
    bound = energy.bind(x=tensors["x"])
    assert bound(tensors) == 11
    with pytest.raises(cd.CombdiffError, match="but not `x`"):
        bound(tensors, x=np.zeros((1, 2)))
    with pytest.raises(cd.CombdiffError, match="lacks `y`"):
        energy(x=tensors["x"], Y=tensors["y"])


def test_hermitian_blocks_share_a_tensor_and_real_terms_merge(algebra):
    fock = algebra.operator("f", *algebra.blocks(1), hermitian=True)
    rotation = algebra.operator("k", "vo", antihermitian=True)
    energy = bch(fock, rotation, 2).expectation()
    assert energy.function.parameters == ("f_oo", "f_ov", "f_vv", "k")
    assert [str(term) for term in energy.terms] == [
        "2 f[i,a] k[a,i]",
        "- f[i,j] k[a,i] k[a,j]",
        "f[a,b] k[b,i] k[a,i]",
    ]
    assert not (fock * rotation + rotation * fock).expectation().terms
    with pytest.raises(cd.CombdiffError, match="symmetry"):
        energy.function([[1, 2], [3, 4]], np.ones((2, 1)), [[1]], np.ones((1, 2)))


def test_a_string_in_normal_order(algebra):
    assert str(algebra.string("a b+").normal_ordered()) == "+ delta[a,b]\n- {b+ a}"
    assert algebra.string("i† j").latex() == r"\delta_{i j} + \{a^{\dagger}_{i} a_{j}\}"
    assert str(algebra.string("a+ a+").normal_ordered()) == "0"
    assert str(algebra.string("{a+ b+ j2 i}").normal_ordered()) == "+ {a+ b+ j2 i}"
    singles = algebra.string("i+ a") * algebra.operator("f", *algebra.blocks(1)) * algebra.string("b+ j")
    assert (
        singles.expectation("H").latex() == r"H(i,a,b,j) = -\delta_{a b} f^{j}_{i} + \delta_{i j} f^{a}_{b}"
    )
    assert algebra.string("i+ j").expectation().function(o=2).tolist() == [[1, 0], [0, 1]]


def test_an_operator_prints_with_its_strings(algebra):
    doubles = algebra.operator("t2", "vvoo")
    assert doubles.latex() == r"\tfrac{1}{4} t^{a b}_{i j} \{a^{\dagger}_{a} a^{\dagger}_{b} a_{j} a_{i}\}"
    assert str(commutator(algebra.operator("f", "vv"), doubles).normal_ordered()) == (
        "+ 1/2 t2[a,c,i,j] f[b,c] {a+ b+ j i}"
    )


def test_a_drawing_has_a_vertex_for_each_tensor_and_a_line_for_each_index():
    ccsd = coupled_cluster(2)
    for term in (*ccsd.equations[2].terms, *ccsd.eom("ip").block(2, 2).terms):
        kinds = [element.get("class") for element in ElementTree.fromstring(term.svg())]
        labels = {label for factor in term.factors for label in factor.labels}
        assert (kinds.count("vertex"), kinds.count("line")) == (
            len(term.factors),
            len(labels) + len(term.deltas),
        )


def test_a_long_sum(algebra):
    operator = algebra.operator("x", "vo")
    assert str(sum([operator] * 3000).block("vo").terms[0]) == "3000 x[a,i]"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda a: Space("occ", "occupied"), "one letter"),
        (lambda a: Space("o", "ocupied"), "did you mean `occupied`"),
        (lambda a: Space("b", "occupied", bosonic=True), "bosons"),
        (lambda a: Algebra(Space("c", "occupied"), Space("o", "occupied")), "share the index"),
        (lambda a: Algebra(Space("a", "general")).operator("gamma", "aa"), "densities"),
        (lambda a: a.operator("t", "voo"), "v|oo"),
        (lambda a: a.operator("t", "vx"), "none of the spaces o, v"),
        (lambda a: a.operator("<t>", "vo"), "identifier"),
        (lambda a: a.operator("v", "ovov", "ovvo"), "only once"),
        (lambda a: a.operator("t", "vo") + a.operator("t", "vvoo"), "already the block"),
        (lambda a: a.operator("t", "vo") * 1j, "real number"),
        (lambda a: a.operator("t", "vo") + coupled_cluster(1).hbar, "different algebras"),
        (lambda a: bch(a.operator("t", "vo"), a.operator("x", "oo")), "does not end"),
        (lambda a: Hamiltonian.from_arrays([[1]], [[[[1]]]], 2, constant="1"), "`constant`"),
        (lambda a: Hamiltonian.from_arrays([[1]], [[1]], 2), "unpacks"),
        (lambda a: a.operator("t", "vo", hermitian=True, antihermitian=True), "cannot be both"),
        (lambda a: a.operator("t", "vo") + a.operator("t", "vo", hermitian=True), "another Hermiticity"),
        (lambda a: a.string("p+ q"), "'p' is no index; they are ijklmn in `o`"),
        (lambda a: a.string("{i+ a"), "a string is like"),
        (lambda a: coupled_cluster(2).eom("2h1h"), "highest block"),
        (lambda a: coupled_cluster(0), "at least 1"),
        (lambda a: coupled_cluster("ccsd"), "whole number"),
        (lambda a: coupled_cluster(2).residuals[3], "no level 3"),
        (lambda a: coupled_cluster(2).eom("sf"), "ee, ip, ea, dip, dea"),
        (lambda a: Theory(lambda f, v, t: 0, 2), "must return an operator"),
        (lambda a: Theory(lambda h, t: h, 2), "function of F, V and T"),
        (lambda a: Theory(lambda f, v, t: v * t[3], 2), "no level 3"),
        (lambda a: Theory(lambda f, v, t: v * t[1], 1).eom("dip"), "needs `coupled_cluster`"),
        (lambda a: Theory(lambda f, v, t: bch(v, t[1] - t[1].adjoint(), 1), 1).eom("ee"), "adjoint of T"),
        (lambda a: a.operator("t", "vo").blocks("vo"), "`rank` must be a whole number"),
    ],
)
def test_mistakes(algebra, mistake, message):
    with pytest.raises(cd.CombdiffError, match=message):
        mistake(algebra)
