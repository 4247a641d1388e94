import numpy as np
import pytest

import combdiff as cd
from combdiff import integrals
from combdiff.integrals import Molecule, Shell, molecules, pairs

gto = pytest.importorskip("pyscf.gto")

LIBCINT = {
    "overlap": "int1e_ovlp",
    "kinetic": "int1e_kin",
    "nuclear": "int1e_nuc",
    "dipole": "int1e_r",
    "repulsion": "int2e",
}
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0.1 -0.7572 -0.4692"
PLACES = [("He", (0.1, -0.2, 0.3)), ("Li", (0.9, 0.7, -0.5)), ("H", (-0.6, 0.4, 1.1))]
THROUGH_F = {
    "He": [[0, [2.1, 0.4, 0.2], [0.5, 0.7, -0.9]], [3, [0.9, 1.0]]],
    "Li": [[1, [1.7, 0.3], [0.4, 0.8]], [2, [0.7, 1.0]]],
    "H": [[3, [1.3, 0.6], [0.5, 0.5]]],
}


def molecule(atom, basis, **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


def agrees(got, want, tolerance=1e-11):
    assert got.shape == want.shape
    assert np.abs(got - want).max() <= tolerance


@pytest.mark.parametrize("cart", [False, True])
@pytest.mark.parametrize("kind", LIBCINT)
def test_through_f_shells(kind, cart):
    mol = molecule(PLACES, THROUGH_F, cart=cart)
    agrees(integrals.matrix(mol, kind), mol.intor(LIBCINT[kind]))


@pytest.mark.parametrize("l", range(9))
def test_solid_harmonics(l):
    agrees(molecules.angular_parts(l, False), gto.cart2sph(l).T)


def test_many_batches_and_packing(monkeypatch):
    monkeypatch.setattr(pairs, "_MOST_PRIMITIVES", 40)
    mol = gto.M(atom=WATER + "; ghost-H 1 1 1", basis="6-31g")
    full = integrals.matrix(mol, "repulsion")
    agrees(full, mol.intor("int2e"))
    assert all((full == full.transpose(order)).all() for order in [(1, 0, 2, 3), (2, 3, 0, 1)])
    agrees(integrals.matrix(mol, "repulsion", packed=True), mol.intor("int2e", aosym="s8"))
    agrees(integrals.matrix(mol, "nuclear"), mol.intor("int1e_nuc"))


def test_the_origin_of_the_dipole():
    mol = gto.M(atom=WATER, basis="sto-3g")
    with mol.with_common_origin((1, 2, -3)):
        moved = mol.intor("int1e_r")
        agrees(integrals.matrix(mol, "dipole"), moved)
    agrees(integrals.matrix(mol, "dipole", origin=(1, 2, -3)), moved)


@pytest.mark.parametrize("kind", LIBCINT)
def test_plain_shells_keep_their_order(kind):
    shells = [Shell(1, 0, 0.8), Shell(0, 1, [1.7, 0.3], [3, 4]), Shell(0, 0, [2, 0.5], [[1, 1], [2, -1]])]
    plain = Molecule([2, 3], [place for _, place in PLACES[:2]], shells)
    basis = {"He": [[0, [2, 1, 1], [0.5, 2, -1]], [1, [1.7, 3], [0.3, 4]]], "Li": [[0, [0.8, 1]]]}
    want = molecule(PLACES[:2], basis, spin=1).intor(LIBCINT[kind])
    for axis in range(kind == "dipole", want.ndim):
        want = want.take([5, 2, 3, 4, 0, 1], axis)
    agrees(integrals.matrix(plain, kind), want)


@pytest.mark.parametrize("distance", [0, 1e-7, 1, 40, 1e5])
@pytest.mark.parametrize("kind", ["overlap", "kinetic", "nuclear", "repulsion"])
def test_extreme_distances_and_exponents(kind, distance):
    shells = [[l, [exponent, 1.0]] for l in range(3) for exponent in (3e8, 0.02)]
    mol = molecule([("H", (0, 0, 0)), ("H", np.array([0.6, 0, 0.8]) * distance)], {"H": shells})
    got, want = integrals.matrix(mol, kind), mol.intor(LIBCINT[kind])
    size = int(np.sqrt(want.size))
    scale = np.sqrt(np.abs(want.reshape(size, size).diagonal()))
    error = np.abs(got - want).reshape(size, size)
    assert (error <= 1e-11 * np.maximum(np.outer(scale, scale), 1)).all()


def test_tight_functions_far_from_the_origin_lose_nothing():
    shells = [Shell(0, l, [7e9, 3e8], [1, 1]) for l in range(3)]
    near, far = (Molecule([1], [[x, -x, x / 3]], shells) for x in (0, 1234.567))
    for kind in ("nuclear", "repulsion"):
        assert (integrals.matrix(near, kind) == integrals.matrix(far, kind)).all()


def test_first_derivatives_against_libcint():
    mol = gto.M(atom=WATER, basis={"O": "6-31g*", "H": "sto-3g"})
    for atom, (*_, first, last) in enumerate(mol.aoslice_by_atom()):
        for kind, name in [
            ("overlap", "ipovlp"),
            ("kinetic", "ipkin"),
            ("nuclear", "ipnuc"),
            ("repulsion", ""),
        ]:
            slopes = mol.intor(f"int1e_{name}" if name else "int2e_ip1")
            want = np.zeros_like(slopes)
            want[:, first:last] = -slopes[:, first:last]
            if kind == "nuclear":
                with mol.with_rinv_at_nucleus(atom):
                    want -= mol.atom_charge(atom) * mol.intor("int1e_iprinv")
            want = want + want.swapaxes(1, 2)
            want = want if name else want + want.transpose(0, 3, 4, 1, 2)
            agrees(integrals.derivative(mol, kind, atom), want)


@pytest.mark.parametrize("atoms", [(1,), (0, 0), (0, 1), (2, 1), (1, 0, 2)])
@pytest.mark.parametrize("kind", LIBCINT)
def test_derivatives_against_finite_differences(kind, atoms):
    positions = np.array([place for _, place in PLACES])
    shells = [Shell(0, 1, [1.1, 0.4], [1, 2]), Shell(1, 0, 0.7), Shell(2, 0, 0.5)]
    direction = np.array([0.3, -0.5, 0.8])

    def lower(step):
        moved = Molecule([2, 3, 1], positions + step * np.outer(np.arange(3) == atoms[0], direction), shells)
        return integrals.derivative(moved, kind, *atoms[1:]) if atoms[1:] else integrals.matrix(moved, kind)

    got = integrals.derivative(Molecule([2, 3, 1], positions, shells), kind, *atoms)
    agrees(np.tensordot(direction, got, 1), (lower(1e-5) - lower(-1e-5)) / 2e-5, 1e-8)


def hydrogen(*shells):
    return Molecule([1], [[0, 0, 0]], shells)


@pytest.mark.parametrize(
    "mol, cause",
    [
        ("H 0 0 0", "expected a PySCF molecule"),
        (gto.Mole(atom=WATER), "not been built"),
        (gto.M(atom=WATER, nucmod="G"), "finite size"),
        (gto.M(atom=WATER).set(omega=0.3), "range-separated"),
        (Molecule([1, 1], [[0, 0, 0]], []), "one charge and three coordinates"),
        (Molecule([1], [[0, 0, np.nan]], []), "`positions`"),
        (Molecule([1], [[0, 0, 0]], iter([])), "list of Shells"),
        (hydrogen(Shell(1, 0, 1.0)), "the atom of shell 0"),
        (hydrogen(Shell(0, -1, 1.0)), "angular momentum of shell 0"),
        (hydrogen(Shell(0, 0, 1.0), Shell(0, 0, -1.0)), "exponents of shell 1"),
        (hydrogen(Shell(0, 0, [1.0, 2.0])), "for each of its exponents"),
        (hydrogen(Shell(0, 0, 1.0, 0)), "cannot be normalised"),
    ],
)
def test_bad_molecules(mol, cause):
    with pytest.raises(cd.CombdiffError, match=cause):
        integrals.matrix(mol, "overlap")


def test_bad_requests():
    mol = hydrogen(Shell(0, 0, 1.0))
    with pytest.raises(cd.CombdiffError, match="did you mean `overlap`"):
        integrals.matrix(mol, "overlaps")
    with pytest.raises(cd.CombdiffError, match="only repulsion"):
        integrals.matrix(mol, "overlap", packed=True)
    with pytest.raises(cd.CombdiffError, match="the atom to move is -1"):
        integrals.derivative(mol, "overlap", -1)
