"""From the lines of an FCIDUMP file to integrals: how it numbers spins, and whether it is whole."""

import warnings
from typing import Any, Literal

import numpy as np

from combdiff.errors import CombdiffError, CombdiffWarning
from combdiff.manybody.fcidump import determinants
from combdiff.manybody.fcidump.symmetry import Listing, completed
from combdiff.manybody.fcidump.text import Namelist, Records
from combdiff.manybody.orbitals import Integrals, Orbitals

# The repulsion integrals of this many orbitals take 13 GB. A row's number fits in a byte.
_MOST_ORBITALS = 200
# The spins of p, q and of r, s in each of Molpro's sections for unrestricted orbitals: αα, ββ, αβ, α, β.
_SECTIONS = np.array([(0, 0), (1, 1), (0, 1), (0, 0), (1, 1)])

# Unrestricted orbitals come in Molpro's sections, with α and β in turn as in Psi4, or with β after α as in Qiskit.
SpinLayout = Literal["one set", "sections", "interleaved", "appended"]


def read_fcidump(path: Any, occupied: Any, spin_orbitals: bool | None, symmetry: int | None) -> Integrals:
    """The integrals and the determinant of a file. The options are those of `Hamiltonian.from_fcidump`."""
    if symmetry not in (None, 2, 4, 8):
        raise CombdiffError(f"`symmetry` is 8, 4 or 2, not {symmetry!r}")
    if not (spin_orbitals is None or isinstance(spin_orbitals, bool | np.bool_)):
        raise CombdiffError(f"`spin_orbitals` is True or False, not {spin_orbitals!r}")
    records = Records(path)
    header, layout = records.header, _layout(records, spin_orbitals)
    orbitals = _orbital_count(header, layout)
    size, rows = orbitals * (1 + (layout != "one set")), _rows(records, layout, orbitals).astype(np.uint8)
    numbers = np.arange(len(rows), dtype=np.uint32)
    energies, one_body, two_body = (
        Listing(rows[:, :n], records.values, numbers, size, records.place).where(records.ranks == n)
        for n in (1, 2, 4)
    )
    constant = _constant(records, layout, energies, one_body, two_body)
    momenta = np.array(header.integers("SYMLZ") or [0])
    momenta = np.resize(np.append(momenta[::2], momenta[1::2]) if layout == "interleaved" else momenta, size)
    try:
        core, repulsion = (completed(listed, symmetry, momenta) for listed in (one_body, two_body))
    except MemoryError:
        raise CombdiffError(
            f"{records.file}: the integrals of {size} orbitals do not fit in memory"
        ) from None
    if spin_orbitals is None and layout == "one set":
        spin_orbitals = _has_spin_orbitals(header, core, repulsion)
    electrons = _electrons(header, orbitals, bool(spin_orbitals) and layout == "one set")
    if occupied is not None:
        filled = determinants.given_determinant(occupied, electrons, orbitals)
    elif (filled := determinants.named_determinant(header, electrons, orbitals)) is None:
        levels = dict(zip(energies.rows[:, 0].tolist(), energies.values.real))
        filled = determinants.lowest_determinant(core, repulsion, electrons, orbitals, levels)
    if len(filled) == 1:
        return Integrals(Orbitals.general(filled[0]), core, repulsion, constant)
    return Integrals(Orbitals.collinear(filled[0], filled[1], layout == "one set"), core, repulsion, constant)


def _layout(records: Records, spin_orbitals: bool | None) -> SpinLayout:
    header, (p, q, _, _) = records.header, records.orbitals.T
    if header.is_set("TREL") and spin_orbitals is None:
        raise CombdiffError(
            "this file is relativistic; if it numbers every spinor and leaves nothing to Kramers symmetry, "
            "pass `spin_orbitals=True` to `Hamiltonian.from_fcidump`",
            header.place,
        )
    if header.is_set("IUHF"):
        return "sections"
    if header.is_set("UHF"):
        mixes = (np.diff(records.orbitals % 2)[records.ranks > 1, ::2] != 0).any()
        return "one set" if spin_orbitals and mixes else "interleaved"
    # One stray number is a mistake, whereas β orbitals have a diagonal of h.
    return (
        "appended" if (p[(records.ranks == 2) & (p == q)] == 2 * header.integer("NORB")).any() else "one set"
    )


def _orbital_count(header: Namelist, layout: SpinLayout) -> int:
    """The number of orbitals of each spin, or of all if they are one set."""
    count, interleaves = header.integer("NORB"), layout == "interleaved"
    most = _MOST_ORBITALS // (1 + (layout in ("sections", "appended")))
    if not 1 <= count <= most or (interleaves and count % 2):
        raise CombdiffError(
            f"NORB must be {'even and ' * interleaves}from 1 to {most}, not {count}", header.place
        )
    return count // (1 + interleaves)


def _rows(records: Records, layout: SpinLayout, orbitals: int) -> Any:
    """The orbital numbers as rows of the integrals, from 0 and with β after α."""
    rows, ranks, highest = records.orbitals - 1, records.ranks, records.orbitals.max(1)
    beyond = highest > orbitals * (1 + (layout in ("interleaved", "appended")))
    if beyond.any():
        count = records.header.integer("NORB")
        records.refuse(beyond, f"there is no orbital {highest[beyond][0]}, since NORB is {count}")
    if layout == "sections":
        section = np.cumsum(ranks == 0)
        records.refuse(
            (ranks > 1) & ((section >= len(_SECTIONS)) | ((section < 3) != (ranks == 4))),
            "with IUHF=1 the sections are αα, ββ, αβ, α and β, each ended by a line of zeros",
        )
        return rows + orbitals * _SECTIONS[section % len(_SECTIONS)].repeat(2, 1) * (ranks[:, None] > 1)
    if layout == "interleaved":
        rows = rows // 2 + orbitals * (rows % 2)
    spins = rows // orbitals
    records.refuse(
        (ranks > 1) & (spins[:, ::2] != spins[:, 1::2]).any(1),
        "with UHF=.TRUE., odd orbitals are α and even ones β, and do not mix; if these are general spin "
        "orbitals, pass `spin_orbitals=True` to `Hamiltonian.from_fcidump`"
        if layout == "interleaved"
        else "the orbitals above NORB are β, and do not mix with α",
    )
    return rows


def _constant(
    records: Records, layout: SpinLayout, energies: Listing, one_body: Listing, two_body: Listing
) -> float:
    """The constant. Writers put it last, so a file without it has to show otherwise that it is whole."""
    is_constant = records.ranks == 0
    nonzero = is_constant & (records.values != 0)
    records.refuse(nonzero & (nonzero.cumsum() > 1), "this is a second constant; an FCIDUMP file has one")
    records.refuse(is_constant & (abs(records.values.imag) > 1e-6), "the constant must be real")
    if is_constant.sum() <= len(_SECTIONS) * (layout == "sections"):
        # What came last must have reached the last orbital.
        last = [listed for listed in (energies, two_body) if len(records.ranks) - 1 in listed.records]
        diagonals = ({row[0] for row in x.rows[np.ptp(x.rows, 1) == 0]} for x in (one_body, *last))
        if any(len(diagonal) < one_body.size for diagonal in diagonals):
            raise CombdiffError(
                "the file ends before the constant's line, `value 0 0 0 0`, and before its last integrals; "
                "is it cut off? If it is whole, add that line",
                records.place(-1),
            )
        if not nonzero.any():
            message = f"{records.file} has no line `value 0 0 0 0`, so its constant is taken to be zero"
            warnings.warn(message, CombdiffWarning, stacklevel=4)
    return float(records.values[nonzero].real.sum())


def _has_spin_orbitals(header: Namelist, core: Any, repulsion: Any) -> bool:
    """Tells whether these are spin orbitals, by twins that have one density and no exchange integral."""
    if len(core) % 2 or header.integer("NELEC") > len(core):
        return False
    coulomb, exchange = determinants.coulomb_and_exchange_integrals(repulsion)
    own, levels = coulomb.diagonal()[:, None], core.diagonal().real
    twins = (
        (abs(exchange) < 1e-3 * own)
        & (abs(own + own.T - 2 * coulomb) < 1e-2 * own)
        & np.isclose(levels[:, None], levels, rtol=0.05)
    )
    share, is_marked = twins.any(1).mean(), header.is_set("IGENERAL")
    if share == 1 and is_marked:
        return True
    # Unrestricted spin orbitals need not be twins, but each has no exchange with half of the others.
    has_two_spins = len(core) > 2 and ((abs(exchange) > 1e-10).sum(1) == len(core) // 2).all()
    if share >= 0.5 or (is_marked and (share or has_two_spins)):
        raise CombdiffError(
            "these look like spin orbitals, but the file does not settle whether they are; "
            "pass `spin_orbitals=True` or `spin_orbitals=False` to `Hamiltonian.from_fcidump`",
            header.place,
        )
    return False


def _electrons(header: Namelist, orbitals: int, spin_orbitals: bool) -> tuple[int, ...]:
    """The numbers of α and of β electrons, or for spin orbitals their one number."""
    total = header.integer("NELEC")
    # Qiskit writes MS2=0 for a doublet.
    spin = header.integer("MS2", 0) or total % 2
    electrons = (total,) if spin_orbitals else ((total + spin) // 2, (total - spin) // 2)
    if sum(electrons) != total or min(electrons) < 0 or max(electrons) > orbitals:
        raise CombdiffError(
            f"NELEC={total} with MS2={spin} does not fit into {orbitals} {'spin ' * spin_orbitals}orbitals",
            header.place,
        )
    return electrons
