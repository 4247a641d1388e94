"""Fills in the integrals that a file leaves out, by just those symmetries that it bears out.

Exchanging the electrons, (pq|rs) = (rs|pq), always holds. Hermiticity, (pq|rs) = conj (qp|sr), fails for
transcorrelated Hamiltonians. The flip, (pq|rs) = (qp|rs), needs real orbitals.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from combdiff.errors import CombdiffError, Place

# Some programs compute in single precision, and list equal integrals that differ by this much.
_ROUNDING = 1e-5
_EXCHANGE, _ADJOINT, _FLIP = [2, 3, 0, 1], [1, 0, 3, 2], [1, 0, 2, 3]


class Listing(NamedTuple):
    """Elements of an array of `size` along each axis: their `rows`, `values`, and the records they came from."""

    rows: Any
    values: Any
    records: Any
    size: int
    place: Callable[[int], Place]

    def keys(self) -> Any:
        return np.ravel_multi_index(self.rows.T, (self.size,) * self.rows.shape[1])

    def where(self, chosen: Any) -> Listing:
        return self._replace(rows=self.rows[chosen], values=self.values[chosen], records=self.records[chosen])

    def transposed(self, axes: list[int]) -> Listing:
        return self._replace(rows=self.rows[:, axes])

    def adjoint(self) -> Listing:
        return self.transposed(_ADJOINT[: self.rows.shape[1]])._replace(values=self.values.conj())

    def joined(self, other: Listing) -> Listing:
        rows, values, records = map(np.concatenate, zip(self[:3], other[:3]))
        return self._replace(rows=rows, values=values, records=records)

    def averaged(self, complaint: str) -> Listing:
        """Each element once. Two values for it that differ by more than rounding raise the complaint."""
        ordered = self.where(np.argsort(self.records, kind="stable"))
        _, firsts, groups, counts = np.unique(ordered.keys(), True, True, True)
        earlier = ordered.values[firsts][groups]
        if (wrong := _differ(earlier, ordered.values)).any():
            first = wrong.argmax()
            raise CombdiffError(complaint.format(earlier[first].item()), self.place(ordered.records[first]))
        totals = np.zeros(len(firsts), self.values.dtype)
        np.add.at(totals, groups, ordered.values)
        return ordered.where(firsts)._replace(values=totals / counts)

    def lookup(self, other: Listing) -> tuple[Any, Any]:
        """Which of the other's elements this averaged listing has, and its values for those."""
        keys, wanted = self.keys(), other.keys()
        places = np.searchsorted(keys, wanted) % max(len(keys), 1)
        found = keys[places] == wanted
        return found, self.values[places[found]]

    def dense(self) -> Any:
        array = np.zeros((self.size,) * self.rows.shape[1], self.values.dtype)
        array[tuple(self.rows.T)] = self.values
        return array


def _differ(first: Any, second: Any) -> Any:
    return abs(first - second) > _ROUNDING * np.maximum(1, abs(first))


def completed(listed: Listing, symmetry: int | None, momenta: Any) -> Any:
    """The whole array of h[p,q] or of (pq|rs). `momenta` is the Lz that the header gives each orbital."""
    known, is_two_body = listed, listed.rows.shape[1] == 4
    known = known.joined(known.transposed(_EXCHANGE)) if is_two_body else known
    known = known.averaged("an earlier line gave {!r} for this integral")
    is_triangle = not is_two_body and not {-1, 1} <= set(np.sign(np.diff(listed.rows.astype(int))).flat)
    if symmetry != 2 or is_triangle:
        known = known.joined(known.adjoint()).averaged(
            "by Hermiticity an earlier line gave {!r} for this integral; if the Hamiltonian is transcorrelated "
            "and has no three-body integrals in another file, pass `symmetry=2` to `Hamiltonian.from_fcidump`"
        )
    if is_two_body and symmetry == 8:
        known = known.joined(known.transposed(_FLIP)).joined(known.transposed([0, 1, 3, 2]))
        known = known.averaged("with `symmetry=8` an earlier line gave {!r} for this integral")
    elif is_two_body and symmetry is None:
        flips = _implied_flips(listed, known, momenta)
        known = known.joined(flips).joined(flips.adjoint())
    return known.dense()


def _implied_flips(listed: Listing, known: Listing, momenta: Any) -> Listing:
    """The (qp|rs) that the file leaves out because they equal (pq|rs), and not because they are zero."""
    flips = known.transposed(_FLIP)
    found, values = known.lookup(flips)
    missing, none = flips.where(~found), flips.where(slice(0))
    if _differ(values, flips.values[found]).any() or _differ(known.values, known.values.real).any():
        return none
    least = _ROUNDING * abs(known.values).max(initial=0)
    large, telling = (x.where(abs(x.values) > least) for x in (known, missing))
    if momenta.any() and _conserves(large, momenta).all():
        return missing.where(_conserves(missing, momenta))
    if not len(telling.values) or not _obeys_selection_rule(large, telling):
        return missing
    # A writer that lists (qp|sr) or (qp|rs) beside (pq|rs) would not leave the missing ones to symmetry.
    general = listed.where((listed.rows[:, ::2] != listed.rows[:, 1::2]).all(1)).averaged("")
    images = (general.adjoint(), general.transposed(_FLIP), general.transposed([0, 1, 3, 2]))
    if any(general.lookup(image)[0].any() for image in images):
        return none
    # Exchange integrals alone show no transfer of momentum, so the format's own convention holds.
    if (telling.rows[:, :2] == telling.rows[:, 2:]).all():
        return missing
    raise CombdiffError(
        "the file does not tell whether this (pq|rs) stands for (qp|rs) too; pass `symmetry=8` to "
        "`Hamiltonian.from_fcidump` for real orbitals, or `symmetry=4` for complex ones such as plane waves",
        listed.place(telling.records.min()),
    )


def _conserves(integrals: Listing, momenta: Any) -> Any:
    return momenta[integrals.rows] @ [1, -1, 1, -1] == 0


def _obeys_selection_rule(present: Listing, missing: Listing) -> bool:
    """Whether some conserved momentum would allow the integrals that are present, and forbid the missing ones.

    (pq|rs) says that the pairs pq and sr transfer the same momentum. The flip of such an integral is forbidden
    unless pq and qp transfer the same too.
    """
    from scipy.sparse import coo_array, csgraph

    size = present.size
    p, q, r, s = present.rows.T.astype(np.int32)
    links = coo_array((np.ones(len(p), bool), (p * size + q, s * size + r)), (size**2, size**2))
    transfers = csgraph.connected_components(links, directed=False)[1].reshape(size, size)
    return bool((transfers != transfers.T)[tuple(missing.rows.T[:2])].all())
