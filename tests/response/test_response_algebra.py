import shutil
import subprocess
from itertools import combinations

import numpy as np
import pytest

from combdiff import CombdiffError
from combdiff import response as r
from combdiff.ir.definition import Definition
from combdiff.simplify import are_equal

b, c, d, g = (r.perturbation(name, f"ω_{name}") for name in "bcdg")
a = r.perturbation("a", -(b.frequency + c.frequency))
D = r.density()
h, S = r.one_electron_operator("h", [a, b, c]), r.one_electron_operator("S", [a, b, c])


def coefficients(expression):
    return sorted(monomial.coefficient for monomial in expression.polynomial)


def test_two_electron_operator():
    G = r.two_electron_operator("G", D, [b, c])
    assert str(G.derivative(a, b, c)) == "G^{bc}(D^{a}) + G^{b}(D^{ac}) + G^{c}(D^{ab}) + G(D^{abc})"


def test_two_electron_energy_is_symmetric_in_its_densities():
    energy = r.two_electron_energy("G", D)
    assert energy.derivative(a) == 2 * r.trace(r.two_electron_operator("G", D) @ D.derivative(a))
    assert energy.gradient(D) == 2 * r.two_electron_operator("G", D)


def test_chain_rule_of_a_functional():
    energy = r.xc_energy("f", D, r.overlap_distribution())
    assert coefficients(energy.derivative(a, a, a, a)) == sorted([1, 6, 3, 4, 1])
    assert len(energy.derivative(a, b, c, d).terms) == 15
    assert str(r.xc_potential("f", D, r.overlap_distribution()).derivative(a)) == "∫(w f^{(2)}(ρ) ρ^{a} Ω)"


def test_generalised_density():
    rho = r.generalised_density(D, r.overlap_distribution("Ω", [a, b, c, d]))
    assert len(rho.derivative(a, b, c, d).terms) == 16


def test_t_matrix():
    T = r.t_matrix([g, b])
    assert str(T.derivative(g, g).expanded().at_zero_strength()) == "ω_g S^{gg|0} - ω_g S^{0|gg}"
    assert len(T.derivative(g, g, b).expanded().at_zero_strength().terms) == 6
    assert not T.at_zero_strength() and not r.t_matrix() and not T.derivative(c)


def test_time_derivative():
    moving = r.time_derivative(D).derivative(b, c)
    assert moving.at_zero_strength() == D.derivative(b, c) * (b.frequency + c.frequency)
    assert r.time_derivative(D, bra=True) == -r.time_derivative(D)
    assert not r.time_derivative(D).derivative(a, b, c).at_zero_strength()
    assert r.time_derivative(D @ S) == r.time_derivative(D) @ S + D @ r.time_derivative(S)


def test_highest_orders():
    V = r.one_electron_operator("V", {a: 2, b: 1, c: None}, linear_in=[d, g])
    assert V.derivative(a, a, b, c, c, c, d)
    assert not any(V.derivative(*ps) for ps in [(a, a, a), (b, b), (d, d), (d, g)])
    assert not r.nonelectronic_function("v", [a]).derivative(b)


def test_products_keep_their_order_and_traces_turn():
    assert h @ D != D @ h
    assert r.trace(h @ D @ S) == r.trace(S @ h @ D) != r.trace(D @ h @ S)
    assert r.trace(h @ D @ S).gradient(D) == S @ h
    assert (h @ D).derivative(a, b) == (h @ D).derivative(b).derivative(a)
    assert coefficients((h @ D).derivative(a, a, a)) == [1, 1, 3, 3]
    assert np.float64(0.5) * h + h / 2 - h == 0 * h == sum([h, -h])


def test_expressions_are_core_terms():
    left, right = r.trace(h @ D).term, r.trace(D @ h).term
    assert are_equal(Definition("", (), ()), left, right)
    assert not are_equal(Definition("", (), ()), (h @ D).term, (D @ h).term)


def test_generalised_energy_of_the_tinned_paper():
    every = [a, b, c]
    V, T, nuclear = (
        r.one_electron_operator("V", every),
        r.t_matrix(every),
        r.nonelectronic_function("v", every),
    )
    functional = r.xc_energy("e", D, r.overlap_distribution("Ω", every))
    energy = r.trace((h + V + T) @ D) + r.two_electron_energy("G", D, every) / 2 + functional + nuclear
    explicit = energy.derivative(a).remove(D.derivative(a))
    assert str(explicit) == (
        "v^{a} + tr(T^{a} D) + tr(V^{a} D) + tr(h^{a} D) + 1/2 tr(G^{a}(D) D) + ∫(w e^{(1)}(ρ) ρ^{a}′)"
    )
    second = explicit.derivative(b, c)
    eliminated = second.remove(D.derivative(b, c))
    assert eliminated.find(D) == (D, D.derivative(b), D.derivative(c))
    assert eliminated.expanded() == second.eliminate(D, 1, k=1, first=a).expanded()
    assert (eliminated + second.keep(D.derivative(b, c))).expanded() == second.expanded()


def test_replace_reaches_intermediates_and_time_derivatives():
    X = r.density("X")
    named = (h @ D + r.time_derivative(D)).named("A")
    assert named.replace({D: X @ S}).expanded() == h @ X @ S + r.time_derivative(X @ S)
    assert (h @ D @ D).replace({D: h + X, h: D}) == D @ (h + X) @ (h + X)
    assert (h @ D).derivative(a).replace({D: 0}) == h @ D.derivative(a)
    scalar = r.nonelectronic_function("v")
    assert (scalar * scalar).replace({scalar: r.trace(D)}) == r.trace(D) * r.trace(D)


def test_kn_rule_tells_the_first_perturbation_apart():
    every = [D.derivative(*part) for order in (1, 2) for part in combinations((a, b, c), order)]
    assert sum(every).eliminate(D, 2, k=1, first=a) == sum(every[:3]) + D.derivative(b, c)


@pytest.mark.parametrize(("k", "needed"), [(0, [(), (b,), (c,), (b, c)]), (1, [(), (a,), (b,), (c,)])])
def test_densities_of_the_quadratic_response_function(k, needed):
    function = r.kohn_sham(basis=[a, b, c]).response_function(a, b, c, k=k)
    assert function.find(D) == tuple(D.derivative(*part) for part in needed)


def test_the_derived_multipliers_are_those_of_the_tinned_paper():
    theory = r.hartree_fock(basis=[a, b, c])
    F, S = theory.fock, theory.overlap
    Fa, Sa, dD, dS = F.derivative(a), S.derivative(a), r.time_derivative(D), r.time_derivative(S)
    left = Fa @ D @ S - (F @ D - dS @ D / 2 - S @ dD) @ Sa
    right = S @ D @ Fa - Sa @ (D @ F + D @ dS / 2 + dD @ S)
    for derived, published in [
        (theory.equation, F @ D @ S - S @ D @ F - S @ dD @ S - (dS @ D @ S + S @ D @ dS) / 2),
        (theory.weighted_density, D @ F @ D + (dD @ S @ D - D @ S @ dD) / 2),
        (theory.multipliers(a)[1], left + right - Fa),
    ]:
        assert derived.expanded(derived) == published


def test_coupled_cluster_rules():
    minus_b = r.perturbation("a", -b.frequency)
    theory = r.coupled_cluster([minus_b, b])
    t, lam = theory.amplitudes, theory.multipliers
    linear = theory.response_function(minus_b, b)
    assert linear.find(lam) == (lam,) and linear.find(t) == (t, t.derivative(minus_b), t.derivative(b))
    cubic = theory.response_function(minus_b, minus_b, b, b)
    assert len(cubic.find(lam)) == 3 and len(cubic.find(t)) == 6


def test_exponential_adjoint_map():
    T, H = r.cluster_operator("T", r.parameter("t")), r.many_body_operator("H", [a])
    transformed = r.exponential_adjoint_map(T, H)
    inside = H.derivative(a) - r.adjoint_map(T.derivative(a), H)
    assert transformed.derivative(a) == r.exponential_adjoint_map(T, inside)
    assert r.adjoint_map([T, T.derivative(b)], H) == r.adjoint_map(T.derivative(b), r.adjoint_map(T, H))
    fourfold = r.adjoint_map([T.derivative(b)] * 4, H)
    assert r.exponential_adjoint_map(T, fourfold) == fourfold and not r.adjoint_map(T, fourfold)
    assert fourfold in transformed.derivative(b, b, b, b).terms
    assert not r.adjoint_map([T] * 3, r.many_body_operator("V", bodies=1))


def test_maps_become_many_body_operators():
    from combdiff import manybody

    algebra = manybody.Algebra(manybody.Space("o", "occupied"), manybody.Space("v", "unoccupied"))
    hamiltonian = algebra.operator("f", *algebra.blocks(1)) + algebra.operator("v", *algebra.blocks(2))
    t, x = (algebra.operator(f"{n}1", "vo") + algebra.operator(f"{n}2", "vvoo") for n in "tx")
    T, H = r.cluster_operator("T", r.parameter("t")), r.many_body_operator("H")
    change = r.exponential_adjoint_map(T, H).derivative(a)
    operator = r.second_quantised(change, {H: hamiltonian, T: t, T.derivative(a): x})
    expected = manybody.commutator(manybody.bch(hamiltonian, t), x)
    assert not (operator - expected).block("vo").terms and operator.block("vo").terms
    with pytest.raises(CombdiffError, match=r"T\^\{a\}"):
        r.second_quantised(change, {H: hamiltonian, T: t})


def test_latex(tmp_path):
    assert r.trace(h.derivative(a) @ r.time_derivative(D)).latex() == (
        r"\operatorname{tr}(\mathbf{h}^{a} \dot{\mathbf{D}})"
    )
    if not shutil.which("pdflatex"):
        return
    function, cluster = r.kohn_sham([b, c], [a]).response_function(a, b, c), r.coupled_cluster([b])
    awkward = r.perturbation(r"\input{x}%", 1e-7 + 2j)
    odd = r.time_derivative(r.time_derivative(r.density("a_b$&^"))).derivative(awkward, b)
    shown = [function, *function.definitions().values(), odd, odd.at_zero_strength(), cluster.lagrangian]
    shown += [cluster.right_hand_side(cluster.multipliers, b), cluster.linear_part(cluster.amplitudes, b)]
    body = "\n\n".join(f"${expression.latex()}$" for expression in shown)
    preamble = r"\documentclass{article}\usepackage{amsmath,amssymb}\begin{document}"
    (tmp_path / "page.tex").write_text(preamble + body + r"\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: h + r.trace(D), "cannot add a matrix and a scalar"),
        (lambda: h * D, "use `@`"),
        (lambda: r.hartree_fock(a), "list of perturbations"),
        (lambda: D.replace([D, h]), "dictionary"),
        (lambda: h / 0, "nonzero"),
        (lambda: D.derivative("a"), "expected a perturbation"),
        (lambda: D.derivative(b).derivative(r.perturbation("b")), "both named `b`"),
        (lambda: (h @ D).remove(h + D), "one symbol"),
        (lambda: D.at_zero_strength().derivative(a), "zero strength"),
        (lambda: D.eliminate(D, 1, k=1), "both `k` and `first`"),
        (lambda: r.trace(D).gradient(D), "identity"),
        (lambda: r.perturbation("x", float("nan")), "finite"),
        (lambda: r.perturbation("x", components=[-1]), "components"),
        (lambda: r.one_electron_operator("h", {a: -1}), "order"),
        (lambda: r.xc_energy("e", D, r.overlap_distribution()).replace({D: 0}), "use `remove`"),
        (lambda: r.hartree_fock([b, c]).response_function(b, c), "add up to zero"),
        (lambda: r.hartree_fock([a, b, c]).response_function(a, b, c, k=2), "k ≤ n"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(CombdiffError, match=message):
        mistake()
