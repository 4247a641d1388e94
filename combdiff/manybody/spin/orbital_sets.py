"""A Hamiltonian's orbitals and integrals, as the components of a spin scheme take them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any, TypeAlias

import numpy as np

from combdiff.manybody.diagrams import parity
from combdiff.manybody.formulas import BlockTensor, Slot
from combdiff.manybody.hamiltonians import Hamiltonian
from combdiff.manybody.kernels import Derivation, Kernel
from combdiff.manybody.ladders import Ladder
from combdiff.manybody.memory import check_fits
from combdiff.manybody.orbitals import Orbitals
from combdiff.manybody.spaces import Space
from combdiff.manybody.spin.adaptation import SpinScheme
from combdiff.manybody.spin.closed_shells import ClosedShell
from combdiff.manybody.spin.open_shells import OpenShell
from combdiff.runtime.runner import Options, Runner

_NEARLY_DIAGONAL = 1e-3

Components: TypeAlias = Mapping[BlockTensor, Any]


class OrbitalSets:
    """The occupied and the virtual orbitals, by spin. `scheme` uses all the symmetry that the reference has."""

    def __init__(self, hamiltonian: Hamiltonian, spaces: Sequence[Space]) -> None:
        self.hamiltonian, self.dtype = hamiltonian, hamiltonian.fock.dtype
        self._integrals, every = hamiltonian._integrals, hamiltonian._integrals.orbitals
        self.is_closed = every.is_closed_shell
        self.scheme = (ClosedShell if self.is_closed else OpenShell if every.spins.any() else SpinScheme)(
            spaces
        )
        self._blocks: dict[tuple[tuple[int, int | None], ...], Any] = {}
        self._ladders: dict[tuple[Slot, ...], Ladder] = {}

    def places(self, space: int, spin: int | None) -> Any:
        """The places of the spin orbitals of one spin within their space, or of all."""
        spins = np.split(self.hamiltonian._orbitals.spins, [self.hamiltonian.occupied])[space]
        return np.arange(len(spins)) if spin is None else np.flatnonzero(spins == spin)

    def members(self, slot: Slot) -> Any:
        """The Hamiltonian's spin orbitals along an axis. The α ones stand for spatial orbitals."""
        return (
            self.places(slot.space, 0 if self.is_closed else slot.spin)
            + slot.space * self.hamiltonian.occupied
        )

    def orbitals(self, slot: Slot) -> Orbitals:
        return self.hamiltonian._orbitals[self.members(slot)]

    def shape(self, component: BlockTensor) -> tuple[int, ...]:
        return tuple(len(self.members(slot)) for slot in component.slots)

    def semicanonical(self, slot: Slot) -> tuple[Any, Any]:
        """The eigenvalues of the Fock matrix along an axis, and its eigenvectors unless it is diagonal."""
        block = self.hamiltonian.fock[np.ix_(*[self.members(slot)] * 2)]
        if abs(block - np.diag(block.diagonal())).max(initial=0) <= _NEARLY_DIAGONAL:
            return block.diagonal().real, None
        energies, vectors = np.linalg.eigh(block)
        return energies, vectors

    def integrals(self, components: Collection[BlockTensor]) -> dict[str, Any]:
        """Components of f and of v, by name."""
        check_fits(self.missing_size(components) * self.dtype.itemsize, "the integrals")
        try:
            # The blocks with the occupied axes first are made first, since contractions read them best.
            return {x.name: self._block(x) for x in sorted(components, key=_block_key)}
        finally:
            self._integrals.source.release()

    def _block(self, component: BlockTensor) -> Any:
        """A component of f or of v. With real orbitals, a block and its adjoint share their memory."""
        if component.symbol == "f":
            return self.hamiltonian.fock[np.ix_(*map(self.members, component.slots))]
        key = _block_key(component)
        if key not in self._blocks:
            if self._is_symmetric and key[2:] + key[:2] in self._blocks:
                return self._blocks[key[2:] + key[:2]].transpose(2, 3, 0, 1)
            make = self._integrals.direct if self.is_closed else self._integrals.antisymmetrised
            self._blocks[key] = np.ascontiguousarray(make(*map(self.orbitals, component.slots)))
        return self._blocks[key]

    @property
    def _is_symmetric(self) -> bool:
        return self.dtype.kind != "c" and self._integrals.source.is_hermitian

    def _ladder(self, component: BlockTensor) -> Ladder:
        if component.slots not in self._ladders:
            first, second = (self.orbitals(slot).rows for slot in component.slots[:2])
            signs = (1, -1) if self.is_closed else (-1,) if component.slots[0] == component.slots[1] else (0,)
            self._ladders[component.slots] = Ladder(self._integrals.source, first, second, signs)
        return self._ladders[component.slots]

    def missing_size(self, components: Collection[BlockTensor], packed: Collection[BlockTensor] = ()) -> int:
        """About how many numbers it takes to make these components of v, and those that are `packed` in ladders."""
        blocks = {
            _block_key(x): x for x in components if x.symbol == "v" and _block_key(x) not in self._blocks
        }
        halves = 2 if self._integrals.source.is_hermitian else 1
        size = sum(
            prod(self.shape(x))
            for key, x in blocks.items()
            if not self._is_symmetric or key <= key[2:] + key[:2]
        )
        for x in {x for x in packed if x.slots not in self._ladders}:
            copies = 2 if self.is_closed else 4 if x.slots[0] == x.slots[1] else 1
            size += prod(self.shape(x)) // (copies * halves)
        return size and size + self._integrals.source.work_size

    def bound(
        self, kernel: Kernel, fixed: Components, dtype: Any = None
    ) -> Callable[[Components], dict[BlockTensor, Any]]:
        """A kernel as a function of the components that are neither `fixed` nor integrals."""
        ladders = [call.integrals for call in kernel.ladders.values()]
        check_fits(self.missing_size(kernel.inputs, ladders) * self.dtype.itemsize, "the integrals")
        dtype = dtype or self.dtype
        packed = {x: self._ladder(x).astype(dtype) for x in dict.fromkeys(ladders)}
        arrays = self.integrals([x for x in kernel.inputs if x.symbol in ("f", "v")])
        arrays |= {x.name: fixed[x] for x in kernel.inputs if x in fixed}
        values = {name: array.astype(dtype, copy=False) for name, array in arrays.items()}
        values |= {name: partial(packed[call.integrals], call) for name, call in kernel.ladders.items()}
        free = [x for x in kernel.inputs if x.name not in values]
        # The time is in matrix products, and loops for the sums between them cost more to compile than they save.
        run = Runner(kernel.definition, values, Options("none", compiles_loops=False))
        return lambda more: dict(zip(kernel.outputs, run([more[x] for x in free]) if kernel.outputs else ()))

    def evaluated(self, derivation: Derivation, given: Components) -> dict[str, Any]:
        """The results of a derivation whose tensors have no spin, by name and over spin orbitals."""
        values = self.bound(derivation.kernel(self.scheme, {}), {})(given)
        return {tensor.name: self.over_spin_orbitals(tensor, values) for tensor in derivation.results}

    def over_spin_orbitals(self, tensor: BlockTensor, values: Components, spin: int = 0) -> Any:
        """A tensor from its components among `values`, which need not have been averaged over their symmetry."""
        shape = [len(self.places(slot.space, None)) for slot in tensor.slots]
        check_fits(3 * prod(shape) * self.dtype.itemsize, f"`{tensor.name}` over spin orbitals")
        total = np.zeros(shape, self.dtype)
        for component in filter(values.__contains__, self.scheme.components(tensor, spin)):
            array, order = values[component], _axes_within(tensor, component)
            for places, sign in self._copies(component):
                total.transpose(order)[places] += sign * parity(order) / component.group_order * array
        for units, _ in tensor.exchanges:
            for n in range(1, len(units)):
                total = total - sum(total.swapaxes(*units[n], *other) for other in units[:n])
        return total

    def overlaps(self, component: BlockTensor, array: Any) -> Any:
        """The transpose of `over_spin_orbitals` for one component, whose axes come in the order of its tensor's."""
        return sum(sign / component.group_order * array[places] for places, sign in self._copies(component))

    def _copies(self, component: BlockTensor) -> list[tuple[Any, int]]:
        return [
            (np.ix_(*(self.places(slot.space, spin) for slot, spin in zip(component.slots, spins))), sign)
            for spins, sign in self.scheme.assignments(component)
        ]


def _block_key(component: BlockTensor) -> tuple[tuple[int, int | None], ...]:
    return tuple((slot.space, slot.spin) for slot in component.slots)


def _axes_within(tensor: BlockTensor, component: BlockTensor) -> list[int]:
    """The tensor's axis for each of the component's."""
    groups = [slot.group for slot in component.slots]
    first = [slot.group for slot in tensor.slots].index
    return [first(group) + groups[:axis].count(group) for axis, group in enumerate(groups)]
