"""FCIDUMP files in the layouts of PySCF, Molpro, Psi4 and Qiskit."""

import numpy as np
import pytest

from combdiff import CombdiffError, CombdiffWarning
from combdiff.manybody import Hamiltonian, coupled_cluster

pytest.importorskip("pyscf")
from pyscf import ao2mo, gto, scf  # noqa: E402
from pyscf.tools import fcidump  # noqa: E402

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
BY_SYMMETRY = [0, 1, 3, 5, 4, 2, 6]
TINY = "&FCI NORB=2,NELEC=2,MS2=0 &END\n0.6 1 1 1 1\n0.2 2 1 2 1\n-1.2 1 1 0 0\n0.7 0 0 0 0\n"


@pytest.fixture(scope="module")
def water():
    return scf.RHF(gto.M(atom=WATER, verbose=0)).run(conv_tol=1e-12)


@pytest.fixture(scope="module")
def cation():
    return scf.UHF(gto.M(atom=WATER, charge=1, spin=1, verbose=0)).run(conv_tol=1e-12)


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **options):
        (tmp_path / "FCIDUMP é").write_bytes(text.encode(encoding))
        return Hamiltonian.from_fcidump(tmp_path / "FCIDUMP é", **options)

    return load


def line(value, *indices):
    return f"{value:28.20E}" + "".join(f"{n:4d}" for n in (*indices, 0, 0, 0, 0)[:4]) + "\n"


def listed(array, numbers):
    """The elements with p >= q and r >= s, under the file's numbers for each axis."""
    places = (
        x for x in np.ndindex(array.shape) if all(np.greater_equal(x[::2], x[1::2])) and abs(array[x]) > 1e-12
    )
    return "".join(line(array[x], *(own[n] for own, n in zip(numbers, x))) for x in places)


def one_body(reference, orbitals, numbers=range(1, 8)):
    return listed(orbitals.T @ reference.get_hcore() @ orbitals, [numbers] * 2)


def two_body(reference, first, second, numbers=(range(1, 8),) * 2):
    array = ao2mo.general(reference.mol, [first, first, second, second], compact=False).reshape((7,) * 4)
    return listed(array, [numbers[0]] * 2 + [numbers[1]] * 2)


def assert_same(hamiltonian, reference):
    assert hamiltonian.reference_energy == pytest.approx(reference.e_tot, abs=1e-9)
    wanted = Hamiltonian.from_pyscf(reference).tensors
    for name, tensor in hamiltonian.tensors.items():
        assert np.sort(abs(tensor), None) == pytest.approx(np.sort(abs(wanted[name]), None), abs=1e-9)


def test_pyscf(water, tmp_path):
    fcidump.from_scf(water, str(tmp_path / "FCIDUMP"))
    assert coupled_cluster(2).solve(tmp_path / "FCIDUMP").energy == pytest.approx(-75.0124617015, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8"),
        (lambda text: text.lower().replace("e-", "d-").replace("e+", "D+"), "utf-8-sig"),
        (lambda text: text.replace("\n", "\r\n").replace("   ", "\t"), "utf-16"),
    ],
)
def test_molpro_orders_orbitals_by_symmetry(water, load, change, encoding):
    orbitals = water.mo_coeff[:, BY_SYMMETRY]
    text = " &FCI NORB=  7,NELEC= 10,MS2= 0,\n  ORBSYM=1,1,1,1,2,\n 3,3,\n  ISYM=1,\n /\n"
    text += two_body(water, orbitals, orbitals) + one_body(water, orbitals) + line(water.energy_nuc())
    hamiltonian = load(change(text), encoding)
    assert_same(hamiltonian, water)
    assert hamiltonian.freeze(3).fock.diagonal()[:4].min() == pytest.approx(water.mo_energy[3], abs=1e-6)
    assert load(text, occupied=(range(5), range(5))).reference_energy > water.e_tot + 0.1


def test_molpro_unrestricted(cation, load):
    a, b = cation.mo_coeff[:, :, BY_SYMMETRY]
    sections = [two_body(cation, *pair) for pair in ((a, a), (b, b), (a, b))] + [
        one_body(cation, x) for x in (a, b)
    ]
    body = line(0).join([*sections, line(cation.energy_nuc())])
    assert_same(load(f" &FCI NORB=7,NELEC=9,MS2=1,\n IUHF=1,\n &END\n{body}"), cation)


def test_psi4_unrestricted_with_orbital_energies(cation, load):
    spins = list(zip(cation.mo_coeff[:, :, BY_SYMMETRY], (range(1, 15, 2), range(2, 15, 2))))
    text = "&FCI\nNORB=14,\nNELEC=9,\nMS2=1,\nUHF=.TRUE.,\nORBSYM=8*1,2,2,3,3,3,3,\nPNTGRP=C2V,\n&END\n"
    for (first, rows), (second, columns) in ((spins[0],) * 2, spins, (spins[1],) * 2):
        text += two_body(cation, first, second, (rows, columns))
    for (orbitals, numbers), energies in zip(spins, cation.mo_energy):
        text += one_body(cation, orbitals, numbers) + "".join(map(line, energies[BY_SYMMETRY], numbers))
    assert_same(load(text + line(cation.energy_nuc())), cation)


def test_qiskit_unrestricted_with_a_wrong_spin(cation, load):
    spins = list(zip(cation.mo_coeff, (range(1, 8), range(8, 15))))
    text = "&FCI NORB=7,NELEC=9,MS2=0,\n&END\n"
    for (first, rows), (second, columns) in ((spins[0],) * 2, spins, (spins[1],) * 2):
        text += two_body(cation, first, second, (rows, columns))
    text += "".join(one_body(cation, *spin) for spin in spins)
    assert_same(load(text + line(cation.energy_nuc())), cation)


def test_occ_and_closed_name_the_determinant_if_they_add_up(water, load):
    orbitals = water.mo_coeff[:, BY_SYMMETRY]
    body = two_body(water, orbitals, orbitals) + one_body(water, orbitals) + line(water.energy_nuc())

    def energy(entries, **options):
        return load(f"&FCI NORB=7,NELEC=10,ORBSYM=4*1,2,3,3,{entries} /\n{body}", **options).reference_energy

    excited = energy("MS2=0", occupied=([0, 1, 2, 3, 5],) * 2)
    assert energy("MS2=0,OCC=4,0,1,CLOSED=4,0,1") == excited > water.e_tot + 0.1
    triplet = energy("MS2=2", occupied=([0, 1, 2, 4, 5, 6], [0, 1, 4, 5]))
    assert energy("MS2=2,OCC=3,1,2,CLOSED=2,1,1") == triplet > energy("MS2=2")
    assert energy("MS2=0,OCC=5,0,1,CLOSED=5,0,1") == pytest.approx(water.e_tot)


def test_orbital_energies_name_the_determinant(load):
    text = TINY.replace("0.7 0", "-1.3 2 2 0 0\n-0.6 1 0 0 0\n0.3 2 0 0 0\n0.7 0")
    assert load(text).reference_energy == pytest.approx(-1.1)


def test_a_file_without_a_constant_is_read_only_if_it_is_whole(water, load):
    header, orbitals = "&FCI NORB=7,NELEC=10 /\n", water.mo_coeff
    one, two = one_body(water, orbitals), two_body(water, orbitals, orbitals)
    for body in (two + one, one + two, two + one + "".join(map(line, water.mo_energy, range(1, 8)))):
        with pytest.warns(CombdiffWarning, match="taken to be zero"):
            assert load(header + body).reference_energy == pytest.approx(water.e_tot - water.energy_nuc())
        for lost in (5, len(line(0)), 6 * len(line(0)), len(body) - 10 * len(line(0)), len(body)):
            with pytest.raises(CombdiffError, match="cut off|four orbital numbers"):
                load(header + body[:-lost])


def test_fortran_drops_the_letter_of_a_long_exponent(load):
    assert load(TINY.replace("0.7", "0.7-100")).reference_energy == pytest.approx(-1.8)


@pytest.mark.parametrize(
    ("old", "new", "message", "number"),
    [
        ("&FCI", "FCI", "starts with a header", 1),
        ("&END", "", "starts with a header", 1),
        ("NORB=2,", "", "whole number for NORB", 1),
        ("NORB=2", "NORB=99999", "from 1 to 200", 1),
        ("NELEC=2", "NELEC=6", "does not fit", 1),
        ("MS2=0", "MS2=1", "does not fit", 1),
        ("MS2=0", "TREL=.TRUE.", "relativistic", 1),
        ("MS2=0", "IUHF=1", "sections", 4),
        ("MS2=0", "UHF=.TRUE.", "do not mix", 3),
        ("0.6", "(0.6,0.0", "one real number", 2),
        ("0.6", "0.6 1", "one real number", 2),
        ("0.6", "(0.6,0.1)", "by Hermiticity", 2),
        ("0.7", "(0.7,0.1)", "must be real", 5),
        ("0.6", "nan", "one real number", 2),
        ("0.6", "1e999", "too large", 2),
        ("2 1 2 1", "3 1 2 1", "no orbital 3", 3),
        ("2 1 2 1", "2 0 2 1", "p q r s", 3),
        ("2 1 2 1", "1 1 1 1", "an earlier line gave 0.6", 3),
        ("0.7 0 0 0 0\n", "", "cut off", 4),
        ("0.7 0 0 0 0\n", "0.7 0 0 0 0\n0.7 0 0 0 0\n", "second constant", 6),
    ],
)
def test_broken_files(load, old, new, message, number):
    with pytest.raises(CombdiffError, match=message) as caught:
        load(TINY.replace(old, new))
    assert caught.value.line == number


def test_bad_occupations(load):
    for occupied in (([0], [2]), ([0, 1], []), [0, 1], 3):
        with pytest.raises(CombdiffError, match="1 α and 1 β"):
            load(TINY, occupied=occupied)
