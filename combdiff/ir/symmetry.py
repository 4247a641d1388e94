"""Symmetry groups of tensors: permutations of axes with signs, conjugation and index negation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any, NamedTuple, TypeVar

from combdiff.errors import CombdiffError
from combdiff.ir.node import Node

T = TypeVar("T")

MOST_COSETS = 5040
_FEW_COSETS = 24


class Move(NamedTuple):
    """`T[args] = sign * conj(T[apply(args)])`. Slots count from 1, and a negative one negates its index."""

    slots: tuple[int, ...]
    sign: int = 1
    conj: bool = False

    def apply(self, args: Sequence[Any]) -> tuple[Any, ...]:
        return tuple([args[slot - 1] if slot > 0 else -args[-slot - 1] for slot in self.slots])

    def then(self, other: Move) -> Move:
        return Move(other.apply(self.slots), self.sign * other.sign, self.conj != other.conj)


class Block(NamedTuple):
    """Axes over which a tensor is fully symmetric (sign 1) or antisymmetric (sign -1)."""

    axes: tuple[int, ...]
    sign: int


def identity(rank: int) -> Move:
    return Move(tuple(range(1, rank + 1)))


def swap(rank: int, first: int, second: int, sign: int = 1, conj: bool = False) -> Move:
    slots = list(range(1, rank + 1))
    slots[first], slots[second] = slots[second], slots[first]
    return Move(tuple(slots), sign, conj)


def sort_blocks(
    args: Sequence[T], blocks: Iterable[Block], key: Callable[[T], Any] | None = None
) -> tuple[tuple[T, ...], int]:
    """Sorts the arguments within each block. The sign is 0 if an antisymmetric block repeats one."""
    result, sign = list(args), 1
    for axes, block_sign in blocks:
        keys: list[Any] = [key(args[axis]) if key else args[axis] for axis in axes]
        for axis, source in zip(axes, sorted(range(len(axes)), key=keys.__getitem__)):
            result[axis] = args[axes[source]]
        if block_sign < 0:
            for earlier, later in combinations(keys, 2):
                sign *= 0 if earlier == later else -1 if earlier > later else 1
    return tuple(result), sign


class Symmetry(Node):
    """The group that `generators` generate, held as blocks and cosets so that it is never enumerated."""

    generators: tuple[Move, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.generators)

    @property
    def rank(self) -> int:
        return len(self.generators[0].slots) if self.generators else 0

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        signs: dict[tuple[int, ...], int] = {}
        for move in self.generators:
            moved = tuple(axis for axis, slot in enumerate(move.slots) if slot != axis + 1)
            if len(moved) == 2 and not move.conj and min(move.slots) > 0:
                signs.setdefault(moved, move.sign)
        pairs = list(signs)
        for pair in pairs:  # conjugates of a transposition are transpositions
            for move in self.generators:
                first, second = (move.slots[axis] for axis in pair)
                if first * second < 0:
                    return ()
                image = tuple(sorted((abs(first) - 1, abs(second) - 1)))
                if image not in signs:
                    signs[image] = signs[pair]
                    pairs.append(image)
        classes = _connected(self.rank, pairs)
        members = [tuple(a for a in range(self.rank) if classes[a] == c) for c in sorted(set(classes))]
        return tuple(Block(axes, signs[axes[:2]]) for axes in members if len(axes) > 1)

    @cached_property
    def cosets(self) -> tuple[Move, ...]:
        """One move for each coset of the blocks' permutations, the identity first."""
        found = [identity(self.rank)]
        seen = set(found)
        for known in found:
            for generator in self.generators:
                move = known.then(generator)
                slots, sign = sort_blocks(move.slots, self.blocks, abs)
                move = Move(slots, move.sign * sign, move.conj)
                if move not in seen:
                    seen.add(move)
                    found.append(move)
            if len(found) > MOST_COSETS:
                raise CombdiffError(
                    f"this symmetry group has more than {MOST_COSETS} elements besides "
                    "the permutations of fully symmetric or antisymmetric axes"
                )
        return tuple(found)

    @cached_property
    def _coset_set(self) -> frozenset[Move]:
        return frozenset(self.cosets)

    @cached_property
    def transversals(self) -> list[list[Move]]:
        """Short lists of moves, such that each element of the group is one product of a move from each in turn.

        They come from a chain of stabilisers, so n axes take about n² / 2 moves rather than n! elements.
        """
        steps = [
            [identity(self.rank), *(swap(self.rank, earlier, axis, sign) for earlier in axes[:n])]
            for axes, sign in self.blocks
            for n, axis in enumerate(axes)
        ]
        stabiliser, chain = list(self.cosets), list[list[Move]]()
        for axis in range(self.rank if len(stabiliser) > _FEW_COSETS else 0):
            chain.insert(0, list({move.slots[axis]: move for move in reversed(stabiliser)}.values()))
            stabiliser = [move for move in stabiliser if move.slots[axis] == axis + 1]
        return [moves for moves in [*steps, stabiliser, *chain] if len(moves) > 1]

    @cached_property
    def orbits(self) -> tuple[int, ...]:
        """For each axis, the first axis that a move can exchange it with."""
        pairs = [(axis, abs(slot) - 1) for move in self.generators for axis, slot in enumerate(move.slots)]
        return _connected(self.rank, pairs)

    @cached_property
    def conjugates(self) -> bool:
        return any(move.conj for move in self.generators)

    @cached_property
    def negates(self) -> bool:
        return any(slot < 0 for move in self.generators for slot in move.slots)

    @property
    def forces_zero(self) -> bool:
        return Move(identity(self.rank).slots, -1) in self.cosets

    @property
    def forces_real(self) -> bool:
        return Move(identity(self.rank).slots, 1, True) in self.cosets

    def __contains__(self, move: Move) -> bool:
        if not self:
            return move == identity(len(move.slots))
        slots, sign = sort_blocks(move.slots, self.blocks, abs)
        return Move(slots, move.sign * sign, move.conj) in self._coset_set

    def transformed(self, change: Callable[[Move], Move | None]) -> Symmetry:
        """The group of what `change` makes of the moves. It drops those for which it returns None."""
        if not self:
            return self
        swaps = [swap(self.rank, a, b, sign) for axes, sign in self.blocks for a, b in pairwise(axes)]
        # Two odd swaps make an even move, which may survive where each alone does not.
        products = [a.then(b) for a in swaps if change(a) is None for b in (*swaps, *self.cosets)]
        return generated_by(m for m in map(change, [*swaps, *self.cosets, *products]) if m is not None)

    def transposed(self, order: Sequence[int]) -> Symmetry:
        """The same group, for the tensor whose axis n is this one's axis `order[n]`."""
        places = [order.index(axis) + 1 for axis in range(len(order))]
        moves = (move._replace(slots=move.apply(places)) for move in self.generators)
        return Symmetry(
            tuple(move._replace(slots=tuple(move.slots[axis] for axis in order)) for move in moves)
        )

    @cached_property
    def without_conjugation(self) -> Symmetry:
        """The same declarations read for a real tensor."""
        if not self.conjugates:
            return self
        return generated_by(move._replace(conj=False) for move in self.generators)


NO_SYMMETRY = Symmetry()


def generated_by(moves: Iterable[Move]) -> Symmetry:
    """The group of `moves`, with the redundant ones left out."""
    group = NO_SYMMETRY
    for move in moves:
        if move not in group:
            group = Symmetry((*group.generators, move))
    return group


def block_symmetry(rank: int, blocks: Iterable[Iterable[int]], sign: int) -> Symmetry:
    """Full symmetry or antisymmetry within each block of axes."""
    return Symmetry(tuple(swap(rank, a, b, sign) for axes in blocks for a, b in pairwise(axes)))


def _connected(size: int, pairs: Iterable[Sequence[int]]) -> tuple[int, ...]:
    classes = list(range(size))
    for first, second in pairs:
        low, high = sorted((classes[first], classes[second]))
        classes = [low if c == high else c for c in classes]
    return tuple(classes)
