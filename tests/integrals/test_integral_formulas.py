from functools import reduce
from itertools import product

import numpy as np
import pytest

import combdiff as cd
from combdiff import integrals

gto = pytest.importorskip("pyscf.gto")

RNG = np.random.default_rng(3)
EXPONENTS, CENTRES = RNG.uniform(0.4, 2, 4), RNG.normal(size=(5, 3)) / 2
LIBCINT = {"overlap": "int1e_ovlp", "kinetic": "int1e_kin", "nuclear": "int1e_rinv", "repulsion": "int2e"}
S, X, RADIAL = (0, 0, 0, 0), (1, 0, 0, 0), (0, 0, 0, 1)


def arguments(kind, exponents=EXPONENTS, centres=CENTRES):
    orbitals = [x for pair in zip(exponents, centres) for x in pair]
    return orbitals if kind == "repulsion" else orbitals[:4] + [centres[4]] * (kind == "nuclear")


def in_cartesians(orbital):
    """With r² written as x² + y² + z²."""
    l = sum(orbital) + orbital[3]
    powers = [(x, y, l - x - y) for x in range(l, -1, -1) for y in range(l - x, -1, -1)]
    weights = np.zeros(len(powers))
    for axes in product(range(3), repeat=orbital[3]):
        weights[powers.index(tuple(orbital[x] + 2 * axes.count(x) for x in range(3)))] += 1
    return l, weights


def libcint(kind, orbitals, exponents=EXPONENTS, centres=CENTRES):
    shells = [in_cartesians(orbital) for orbital in orbitals]
    basis = {f"He{n}": [[l, [exponents[n], 1.0]]] for n, (l, _) in enumerate(shells)}
    mol = gto.M(atom=list(zip(basis, centres)), basis=basis, unit="bohr", cart=True)
    with mol.with_rinv_origin(centres[4]):
        block = mol.intor_by_shell(LIBCINT[kind] + "_cart", range(len(shells)))
    bare = [
        weights / gto.gto_norm(l, exponent) / (np.sqrt((2 * l + 1) / (4 * np.pi)) if l < 2 else 1)
        for (l, weights), exponent in zip(shells, exponents)
    ]
    return reduce(np.dot, reversed(bare), block)


@pytest.mark.parametrize(
    "kind, orbitals",
    [
        ("overlap", [(2, 1, 0, 2), (0, 1, 3, 1)]),
        ("kinetic", [(1, 0, 2, 1), (3, 0, 0, 1)]),
        ("nuclear", [(1, 1, 0, 0), (1, 0, 0, 1)]),
        ("nuclear", [(0, 0, 0, 2), S]),
        ("repulsion", [X, RADIAL, S, (0, 2, 0, 0)]),
        ("repulsion", [RADIAL] * 4),
    ],
)
def test_against_libcint(kind, orbitals):
    formula = integrals.formula(kind, *orbitals)
    assert integrals.formula(kind, *map(list, orbitals)) is formula
    for centres in (CENTRES, 0 * CENTRES + 0.7):
        want = libcint(kind, orbitals, centres=centres)
        assert formula(*arguments(kind, centres=centres)) == pytest.approx(want, rel=1e-11, abs=1e-15)


@pytest.mark.parametrize("exponents", [(1e-3, 1e7), (1e7, 1e-3)])
def test_exponents_of_very_different_sizes(exponents):
    mpmath = pytest.importorskip("mpmath")
    got = integrals.formula("overlap", (3, 0, 0, 0), (2, 0, 0, 0))(
        exponents[0], [0, 0, 0], exponents[1], [1, 0, 0]
    )
    with mpmath.workdps(40):
        a, b = map(mpmath.mpf, exponents)
        points = [b / (a + b) + n / mpmath.sqrt(a + b) for n in (-12, 0, 12)]
        line = mpmath.quad(lambda x: x**3 * (x - 1) ** 2 * mpmath.exp(-a * x**2 - b * (x - 1) ** 2), points)
        assert got == pytest.approx(float(line * mpmath.pi / (a + b)), rel=1e-12, abs=0)


def test_the_longest_formula_of_the_paper():
    assert len(integrals.multinomial("repulsion", *[RADIAL] * 4)) < 300
    assert 700 < len(integrals.multinomial("repulsion", *[RADIAL] * 4, shorten=False)) < 900


def test_a_formula_is_a_function():
    formula, args = integrals.formula("nuclear", X, S), arguments("nuclear")
    scope = {}
    exec(formula.source(), scope)
    assert scope["nuclear"](*args) == pytest.approx(formula(*args))
    assert cd.loads(str(formula)).nuclear(*args) == pytest.approx(formula(*args))
    assert "F_{1}" in formula.latex()
    by_exponent, by_centre = formula.grad("alpha", "B")(*args)
    assert by_exponent == pytest.approx(-libcint("nuclear", [(1, 0, 0, 1), S]))
    assert by_centre[1] == pytest.approx(2 * EXPONENTS[1] * libcint("nuclear", [X, (0, 1, 0, 0)]))


def test_batches_and_lost_digits():
    orbitals = X, S, X, S
    rows = [arguments("repulsion", EXPONENTS * scale, CENTRES / scale) for scale in (1, 2, 5)]
    stacked = [np.array(column) for column in zip(*rows)]
    want = [integrals.formula("repulsion", *orbitals)(*row) for row in rows]
    np.testing.assert_allclose(integrals.formula("repulsion", *orbitals, batched=True)(*stacked), want)
    lost = integrals.multinomial("repulsion", *orbitals).digits_lost(*stacked)
    assert lost.shape == (3,) and (lost >= 0).all() and (lost < 3).all()


@pytest.mark.parametrize(
    "call, cause",
    [
        (("exchange", S, S), "no integral of the kind"),
        (("overlap", S), "takes 2 orbitals"),
        (("overlap", S, (1, 0, 0)), "orbital 2"),
        (("overlap", (-1, 0, 0, 0), S), "orbital 1"),
        (("overlap", (0.5, 0, 0, 0), S), "orbital 1"),
        (("overlap", 1, S), "orbital 1"),
    ],
)
def test_bad_formulas(call, cause):
    with pytest.raises(cd.CombdiffError, match=cause):
        integrals.formula(*call)
