"""FCIDUMP files with less than eightfold symmetry, or over spin orbitals, against the arrays that they list."""

import numpy as np
import pytest

from combdiff import CombdiffError
from combdiff.manybody import Hamiltonian

EXCHANGE, ADJOINT, FLIP = (2, 3, 0, 1), (1, 0, 3, 2), (1, 0, 2, 3)
GROUPS = {1: [], 2: [EXCHANGE], 4: [EXCHANGE, ADJOINT], 8: [EXCHANGE, ADJOINT, FLIP]}
LZ = [0, 0, 1, -1, 1, -1]


def orbit(place, moves):
    found = [place]
    for known in found:
        found += {tuple(known[n] for n in move) for move in moves}.difference(found)
    return found


@pytest.fixture
def load(tmp_path):
    def load(core, repulsion, fold, header="", form="{0.real:.15e}", pick=max, **options):
        """Lists one of each `fold` related integrals."""
        lines = [f"&FCI NORB={len(core)},NELEC=2,{header} /"]
        for array in (repulsion, core):
            for place in map(tuple, np.argwhere(abs(array) > 1e-12) + 1):
                if array is core or place == pick(orbit(place, GROUPS[fold])):
                    numbers = " ".join(map(str, (*place, 0, 0)[:4]))
                    lines.append(f"{form.format(array[tuple(np.subtract(place, 1))])} {numbers}")
        (tmp_path / "FCIDUMP").write_text("\n".join([*lines, "0.0 0 0 0 0"]))
        return Hamiltonian.from_fcidump(tmp_path / "FCIDUMP", **options)

    return load


def assert_same(got, wanted, tolerance=1e-12):
    assert got.reference_energy == pytest.approx(wanted.reference_energy, abs=tolerance)
    for name, tensor in wanted.tensors.items():
        assert got.tensors[name] == pytest.approx(tensor, abs=tolerance)


def integrals(orbitals):
    """Of the columns, for a positive interaction between the points of a ring."""
    points = np.arange(len(orbitals))
    interaction = 1 / (1.2 - np.cos(2 * np.pi * (points[:, None] - points) / len(points))) / 20
    pairs = np.einsum("xp,xq->xpq", orbitals.conj(), orbitals)
    repulsion = np.einsum("xpq,xy,yrs->pqrs", pairs, interaction, pairs, optimize=True)
    return np.diag(np.arange(orbitals.shape[1]) - 3.0), np.real_if_close(repulsion)


def waves(momenta, points):
    return np.exp(2j * np.pi * np.outer(np.arange(points), momenta) / points) / np.sqrt(points)


def random_orbitals(count, dtype=float):
    noise = np.random.default_rng(0).normal(size=(8, 2 * count)).view(dtype)[:, :count]
    return np.linalg.qr(noise)[0]


def lz_integrals():
    pairs = np.random.default_rng(0).normal(size=(3, 6, 6)) / 9
    transfer = np.subtract.outer(LZ, LZ)
    radial = np.array([0, 1, 2, 2, 3, 3])
    pairs = (pairs + pairs.mT)[:, radial[:, None], radial]
    repulsion = np.einsum("xpq,xrs->pqrs", pairs, pairs) * (np.add.outer(transfer, transfer) == 0)
    return np.diag(radial - 3.0), repulsion


@pytest.mark.parametrize(("fold", "pick"), [(1, max), (2, max), (4, min), (4, max), (8, max), (8, min)])
def test_real_orbitals_however_they_are_listed(load, fold, pick):
    arrays = integrals(random_orbitals(4))
    for header in ("", "SYMLZ=0,0,1,-1", "IGENERAL=1"):
        assert_same(load(*arrays, fold, header, pick=pick), Hamiltonian.from_arrays(*arrays, 2))


@pytest.mark.parametrize("pick", [min, max])
def test_lz_orbitals(load, pick):
    arrays = lz_integrals()
    assert_same(load(*arrays, 4, "SYMLZ=2*0,1,-1,1,-1", pick=pick), Hamiltonian.from_arrays(*arrays, 2))


@pytest.mark.parametrize(("momenta", "points"), [([0, 1, -1, 2, -2], 12), ([0, 1, -1, 2], 4), ([0, 1], 5)])
def test_plane_waves(load, momenta, points):
    arrays = integrals(waves(momenta, points))
    wanted = Hamiltonian.from_arrays(*arrays, 2)
    assert_same(load(*arrays, 1), wanted)
    assert_same(load(*arrays, 4, symmetry=4), wanted)


def test_plane_waves_that_are_listed_once_need_the_option(load):
    with pytest.raises(CombdiffError, match="symmetry=4"):
        load(*integrals(waves([0, 1, -1, 2, -2], 12)), 4)


def test_a_lone_exchange_integral_is_one_of_real_orbitals(tmp_path):
    (tmp_path / "H2").write_text("&FCI NORB=2,NELEC=2 /\n0.2 1 2 2 1\n-1 1 1 0 0\n0 0 0 0 0")
    assert abs(Hamiltonian.from_fcidump(tmp_path / "H2").tensors["v_oovv"]).max() == 0.2


@pytest.mark.parametrize(
    ("form", "tolerance"), [("({0.real:.15e}, {0.imag:.15e})", 1e-12), ("{0.real:.6f} {0.imag:.6f}", 1e-5)]
)
@pytest.mark.parametrize("fold", [1, 4])
def test_complex_integrals(load, form, tolerance, fold):
    core, repulsion = integrals(random_orbitals(3, complex))
    core = core + 0.1j * np.subtract.outer(range(3), range(3))
    noisy = repulsion + tolerance / 10 * np.random.default_rng(0).uniform(size=repulsion.shape)
    assert_same(load(core, noisy, fold, form=form), Hamiltonian.from_arrays(core, repulsion, 2), tolerance)
    with pytest.raises(CombdiffError, match="with `symmetry=8` an earlier line"):
        load(core, repulsion, fold, form=form, symmetry=8)


def test_transcorrelated_integrals(load):
    core, repulsion = integrals(random_orbitals(3))
    scales = np.outer([1, 1.2, 0.7], np.reciprocal([1, 1.2, 0.7]))
    arrays = (core + 0.1) * scales, repulsion * np.multiply.outer(scales, scales)
    with pytest.raises(CombdiffError, match="three-body.*symmetry=2"):
        load(*arrays, 2)
    assert_same(load(*arrays, 2, symmetry=2), Hamiltonian.from_arrays(*arrays, 2))
    triangular = load(np.tril(core + 0.1), arrays[1], 2, symmetry=2)
    assert_same(triangular, Hamiltonian.from_arrays(core + 0.1, arrays[1], 2))


def test_spin_orbitals(load):
    core, repulsion = integrals(random_orbitals(3))
    arrays = np.kron(core, np.eye(2)), np.kron(repulsion, np.multiply.outer(np.eye(2), np.eye(2)))
    wanted = Hamiltonian.from_arrays(core, repulsion, 2)
    assert_same(load(*arrays, 8, "IGENERAL=1"), wanted)
    for header in ("", "TREL=.TRUE."):
        with pytest.raises(CombdiffError, match="spin_orbitals=True"):
            load(*arrays, 8, header)
        assert_same(load(*arrays, 8, header, spin_orbitals=True), wanted)
    assert load(*arrays, 8, spin_orbitals=False).virtual == 10
    chosen = load(*arrays, 8, "IGENERAL=1", occupied=[2, 3])
    assert chosen.reference_energy == pytest.approx(2 * core[1, 1] + repulsion[1, 1, 1, 1])


def test_unrestricted_spin_orbitals_need_the_option(load):
    core, repulsion = integrals(random_orbitals(4))
    same_spin = np.kron(np.ones((2, 2)), np.eye(2))
    with pytest.raises(CombdiffError, match="spin_orbitals=True"):
        load(core, repulsion * np.multiply.outer(same_spin, same_spin), 8, "IGENERAL=1")


def test_equal_sites_are_not_taken_for_spin_orbitals(load):
    core, repulsion = -np.ones((4, 4)), np.zeros((4,) * 4)
    np.fill_diagonal(repulsion, 2)
    assert load(core, repulsion, 8, "IGENERAL=1").virtual == 6


@pytest.mark.parametrize("option", [{"symmetry": 3}, {"spin_orbitals": "yes"}])
def test_bad_options(load, option):
    with pytest.raises(CombdiffError, match=next(iter(option))):
        load(*integrals(random_orbitals(2)), 8, **option)
