"""Plans one monomial: reads its factors, applies its guards, and contracts them pair by pair."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from itertools import combinations
from math import prod
from typing import NamedTuple

from combdiff.blaserize import pairs, solves
from combdiff.blaserize.arrays import ONE, ZERO, Axis, Dtype, Number, Value, literal, numbers, size_of
from combdiff.blaserize.paths import Path, best_path
from combdiff.blaserize.regions import Region, bounds_of
from combdiff.blaserize.sharing import part_of
from combdiff.blaserize.steps import Arithmetic
from combdiff.blaserize.store import TensorStore
from combdiff.blaserize.sums import Summand
from combdiff.ir import facts
from combdiff.ir.indices import Condition, Index, IndexExpr, Lookup, wrap
from combdiff.ir.node import find
from combdiff.ir.polynomial import Factor, Monomial, contracts, is_indicator, is_inverse
from combdiff.ir.terms import Application
from combdiff.simplify.deltas import solve_for

_MODEST = 1 << 20


class PartialProduct(NamedTuple):
    """The product of the factors at `places`. An inverse that is not formed yet has its `inverse`."""

    value: Value
    places: frozenset[int]
    inverse: Application | None = None


def lower_monomial(store: TensorStore, monomial: Monomial, axes: Sequence[Axis]) -> Summand:
    """Plans a monomial as one summand of an array with these axes."""
    emitter = store.emitter
    places: dict[Index, IndexExpr] = {axis.label: axis.label for axis in axes}
    conditions = list(monomial.conditions)
    # An axis that an equality determines is scattered into, so that no delta is ever built.
    for equality in monomial.conditions:
        others = monomial._replace(conditions=tuple(c for c in conditions if c is not equality))
        busy = {
            *others.indices(),
            *(i for own, value in places.items() if own is not value for i in value.free_indices),
        }
        for axis in reversed(axes):
            if axis.label not in busy and (value := solve_for(axis.label, equality)) is not None:
                places[axis.label] = value
                conditions.remove(equality)
                conditions += bounds_of(axis, value) + facts.table_conditions(value)
                break
    for factor in monomial.factors:
        conditions += _reading_conditions(store, factor)
    conditions += [needed for guard in monomial.conditions for needed in facts.table_conditions(guard.value)]
    spanned = [axis for axis in axes if places[axis.label] is axis.label]
    dummies = [emitter.target.axis(dummy) for dummy in monomial.dummies]
    region = Region(emitter, store.stored, [*spanned, *dummies], conditions, store.requirements)
    if not emitter.target.any_size and _is_empty(store, monomial, region, axes):
        return Summand(ZERO, tuple(axis.label for axis in axes), Region(emitter, {}, axes, (), ()))
    product = _Product(store, region, monomial, region.axes_in(places.values())).value()
    return Summand(product, tuple(places.values()), region)


def _reading_conditions(store: TensorStore, factor: Factor) -> list[Condition]:
    """Returns what keeps a reading inside the part of the tensor that is stored."""
    tensor = factor.tensor
    axes = store.full_axes(tensor) if is_inverse(tensor) else store.value_of(tensor).axes
    needed = [c for arg in factor.args for c in facts.table_conditions(arg)]
    for axis in axes:
        arg, domain = factor.args[axis.label.serial], axis.label.domain
        always_fits = arg is axis.label or domain.kind == "periodic"
        if not always_fits or axis != store.emitter.target.axis(axis.label):
            needed += bounds_of(axis, wrap(arg, domain) if domain.kind == "periodic" else arg)
    return needed


def _length(axis: Axis) -> Value:
    return Value(Number(axis.length)) if axis.length.terms else literal(axis.size)


def _is_empty(store: TensorStore, monomial: Monomial, region: Region, axes: Sequence[Axis]) -> bool:
    """Tells whether nothing is left of it for these sizes, so that no subscript could be clipped."""
    sizes = store.emitter.target.sizes
    read = [store.value_of(f.tensor).size for f in monomial.factors if not is_inverse(f.tensor)]
    tables = [d for c in region.unmet for entry in find([c], Lookup) for d in entry.table.domains]
    return 0 in (size_of(axes), size_of(region.axes.values()), *read, *(sizes[domain] for domain in tables))


class _Product:
    """Plans the factors and masks of one monomial over a region."""

    def __init__(self, store: TensorStore, region: Region, monomial: Monomial, kept: list[Axis]) -> None:
        self.store = store
        self.emitter = store.emitter
        self.region = region
        self.monomial = monomial
        self.kept = kept
        self.kept_labels = {axis.label for axis in kept}
        self.factors = [factor for factor in monomial.factors if not is_indicator(factor.tensor)]
        self.masks = [region.mask(condition) for condition in region.unmet]
        self.masks += [self._read(factor) for factor in monomial.factors if is_indicator(factor.tensor)]
        is_whole = all(axis == self.emitter.target.axis(axis.label) for axis in region.axes.values())
        # Only products over whole domains are shared, since a fingerprint knows nothing of ranges.
        self.is_shared = is_whole and not self.masks
        self.emitter.is_quiet |= bool(self.masks)
        # A mask that no sum meets is applied to the result, where it leaves out any NaN of any factor.
        self.outer_masks = [mask for mask in self.masks if mask.labels <= self.kept_labels]
        self.masks = [mask for mask in self.masks if mask not in self.outer_masks]
        for factor in self.factors:
            is_partly_read = not self.is_shared or any(not isinstance(arg, Index) for arg in factor.args)
            self.emitter.is_quiet |= is_partly_read and facts.is_singular(factor)

    def value(self) -> Value:
        value = self._unmasked()
        for mask in self.region.joined(self.outer_masks):
            value = self.emitter.selected(value, mask)
        return value

    def _unmasked(self) -> Value:
        emitter = self.emitter
        if (quotient := self._plain_quotient()) is not None:
            return quotient
        operands = self._operands()
        scalars = [operand.value for operand in operands if not operand.value.axes]
        operands = [operand for operand in operands if operand.value.axes]
        unread = [
            a
            for a in self.region.axes.values()
            if a not in self.kept and not any(a in x.value.axes for x in operands)
        ]
        unread = [a for a in unread if not self._is_summed_inside(a)]
        scalars += [_length(axis) for axis in unread]
        scale = reduce(emitter.product, scalars, ONE.scaled(self.monomial.coefficient))
        return self._contract(operands, scale) if operands else scale

    def _is_summed_inside(self, axis: Axis) -> bool:
        return any(axis.label in factor.indices() for factor in self.factors)

    def _plain_quotient(self) -> Value | None:
        """a / b as one division, which is faster and rounds once."""
        powers = sorted(factor.power for factor in self.factors)
        if len(powers) != 2 or not powers[0] < 0 < powers[1] or self.masks or self.monomial.dummies:
            return None
        below, above = sorted(self.factors, key=lambda factor: factor.power)
        if not set(above.indices()) <= set(below.indices()):
            return None
        top, bottom, conj = self.emitter.agreeing(
            self._read(above), self._read(below._replace(power=-below.power))
        )
        scale = self.monomial.coefficient * top.scale / bottom.scale
        return replace(self.emitter.mapped(Arithmetic.DIVIDE, top, bottom), conj=conj, scale=scale)

    def _read(self, factor: Factor) -> Value:
        stored = self.store.value_for(factor, self.region)
        # Only a contraction may apply a factor's scale later than it was written, and only a modest one.
        is_contracted = factor.power == 1 and contracts(self.monomial)
        if not (is_contracted and 1 / _MODEST <= abs(stored.scale) <= _MODEST):
            stored = self.emitter.with_magnitude(stored)
        value = self.region.read(stored, factor.tensor, factor.args)
        if factor.power != 1 or not is_indicator(factor.tensor):
            value = self.emitter.numeric(value)
        if factor.power != 1:
            value = self._raised(value, factor)
        return value.conjugated() if factor.conj else value

    def _raised(self, base: Value, factor: Factor) -> Value:
        emitter, power = self.emitter, Fraction(factor.power)
        if power.denominator == 1 and not base.is_scale and abs(power) <= 64:
            return replace(
                self._whole_power(base.bare(), int(power)), conj=base.conj, scale=base.scale ** int(power)
            )
        base = emitter.settled(base)
        if factor.tensor.is_complex:
            base = emitter.cast(base, Dtype.COMPLEX)
        if power.denominator == 2:
            root = emitter.mapped(Arithmetic.SQRT, base)
            return self._whole_power(root, power.numerator) if abs(power) < 4 else self._power(base, power)
        return self._power(base, power)

    def _power(self, base: Value, power: Fraction) -> Value:
        return self.emitter.mapped(Arithmetic.POWER, base, literal(power))

    def _whole_power(self, base: Value, power: int) -> Value:
        """Raises by multiplication, which is many times faster than pow."""
        emitter = self.emitter
        if power < 0:
            return emitter.mapped(Arithmetic.DIVIDE, ONE, emitter.settled(self._whole_power(base, -power)))
        if power == 1:
            return base
        if power % 2:
            return emitter.mapped(Arithmetic.MULTIPLY, self._whole_power(base, power - 1), base)
        return emitter.mapped(Arithmetic.SQUARE, self._whole_power(base, power // 2))

    def _operands(self) -> list[PartialProduct]:
        factors, found = self.factors, self._computed_parts() if self.is_shared else []
        taken = {place for operand in found for place in operand.places}
        for place, factor in enumerate(factors):
            if place in taken:
                continue
            if self.is_shared and solves.can_wait(factor):
                assert is_inverse(factor.tensor)
                axes = tuple(self.region.axes_in(factor.args))
                lazy = Value(
                    Number(1, numbers(any(self.store.value_of(x).is_complex for x in factor.tensor.args))),
                    axes,
                )
                found.append(
                    PartialProduct(
                        lazy.conjugated() if factor.conj else lazy, frozenset([place]), factor.tensor
                    )
                )
            elif self._is_squared_in_sum(factor):
                # x . x needs no array of squares.
                found += [PartialProduct(self._read(factor._replace(power=1)), frozenset([place]))] * 2
                self.is_shared = False
            else:
                found.append(PartialProduct(self._read(factor), frozenset([place])))
        if not self.masks:
            return found
        unsafe = [facts.is_singular(factors[min(operand.places)]) for operand in found]
        return [
            PartialProduct(v, frozenset())
            for v in self.region.masked([x.value for x in found], unsafe, self.masks)
        ]

    def _is_squared_in_sum(self, factor: Factor) -> bool:
        alone = all(other is factor or not other.args for other in self.factors)
        return (
            factor.power == 2
            and alone
            and not self.masks
            and not self.kept_labels.issuperset(factor.indices())
        )

    def _computed_parts(self) -> list[PartialProduct]:
        """Products that earlier monomials left, where using them is no dearer than starting afresh."""
        found: list[PartialProduct] = []
        left = [place for place, factor in enumerate(self.factors) if factor.args]

        def cost(parts: list[Value], places: list[int]) -> int:
            axes = [part.axes for part in parts] + [
                tuple(self.region.axes_in(self.factors[p].args)) for p in places
            ]
            return self._path(axes).cost

        while len(left) > 1:
            known = [operand.value for operand in found]
            offers = [
                (cost([*known, value], [p for p in left if p not in chosen]), n, chosen, value)
                for n, (chosen, value) in enumerate(
                    self.store.sharing.matches(self.factors, left, self.kept_labels, self.region.axes)
                )
            ]
            if not offers or min(offers)[0] > cost(known, left):
                break
            _, _, chosen, value = min(offers)
            found.append(PartialProduct(value, frozenset(chosen)))
            left = [place for place in left if place not in chosen]
        return found

    def _path(self, operands: Sequence[Sequence[Axis]]) -> Path:
        return best_path(operands, self.kept, {axis: axis.size for axes in operands for axis in axes})

    def _contract(self, operands: list[PartialProduct], scale: Value) -> Value:
        emitter = self.emitter
        while (pair := self._pair_to_take_first(operands)) is not None:
            operands = self._joined(operands, pair)
        path = self._path([operand.value.axes for operand in operands]).pairs
        for pair in path[:-1]:
            operands = self._joined(operands, pair)
        smallest = min(range(len(operands)), key=lambda n: operands[n].value.size)
        # A sign is free inside a sum, but on a result it costs a pass.
        pending = scale.scale * prod(operand.value.scale for operand in operands)
        is_scaled = not scale.is_scale or (pending if self.store.is_result else abs(pending)) != 1
        if (
            path
            and is_scaled
            and 2 * operands[smallest].value.size < size_of(self.kept)
            and not operands[smallest].inverse
        ):
            operands = [x._replace(value=replace(x.value, scale=Fraction(1))) for x in operands]
            scaled = emitter.with_scale(
                emitter.product(replace(scale, scale=pending), operands[smallest].value)
            )
            operands[smallest], scale = operands[smallest]._replace(value=scaled), ONE
            self.is_shared = False
        (result,) = self._joined(operands, path[-1]) if path else operands
        value = emitter.reduced(self._formed(result), self.kept)
        if not scale.is_scale and value.axes:
            scale, value = emitter.with_scale(scale.scaled(value.scale)), replace(value, scale=Fraction(1))
        return emitter.product(scale, value)

    def _pair_to_take_first(self, operands: list[PartialProduct]) -> tuple[int, int] | None:
        """Finds a pair that is cheaper than its flops say: it runs only once, or another monomial needs it."""
        if not 2 < len(operands) <= 8:
            return None
        best, cheapest = None, self._path([operand.value.axes for operand in operands]).cost
        for pair in combinations(range(len(operands)), 2):
            first, second = (operands[n] for n in pair)
            rest = [operand.value.axes for n, operand in enumerate(operands) if n not in pair]
            both = dict.fromkeys(first.value.axes + second.value.axes)
            axes = [axis for axis in both if axis in self.kept or any(axis in other for other in rest)]
            is_fixed = all(not x.inverse and not x.value.varies for x in (first, second))
            if is_fixed and size_of(axes) <= max(first.value.size, second.value.size):
                return pair
            places = first.places | second.places
            if self.is_shared and len(places) == 2 and len(axes) < len(both):
                part = part_of(self.factors, places, self.kept_labels)
                if self.store.sharing.is_wanted_elsewhere(part, self.monomial):
                    cost = size_of(both) // 2 + self._path([*rest, axes]).cost
                    best, cheapest = (pair, cost) if cost < cheapest else (best, cheapest)
        return best

    def _joined(self, operands: list[PartialProduct], pair: tuple[int, int]) -> list[PartialProduct]:
        first, second = (operands[n] for n in pair)
        rest = [operand for n, operand in enumerate(operands) if n not in pair]
        kept = {*self.kept, *(axis for operand in rest for axis in operand.value.axes)}
        places = first.places | second.places
        for inverse, other in ((first, second), (second, first)):
            if inverse.inverse and solves.can_solve(inverse.inverse, inverse.value, other.value, kept):
                value = solves.solved(self.store, inverse.inverse, inverse.value, self._formed(other), kept)
                break
        else:
            value = self._computed(places) or pairs.contracted(
                self.emitter,
                self._formed(first),
                self._formed(second),
                kept,
                self.kept if self.store.is_result else (),
            )
        if self.is_shared:
            self.store.sharing.record(part_of(self.factors, places, self.kept_labels), value)
        return [*rest, PartialProduct(value, places)]

    def _computed(self, places: frozenset[int]) -> Value | None:
        """Looks up a product, which may occur twice in one monomial."""
        found = self.store.sharing.matches(self.factors, sorted(places), self.kept_labels, self.region.axes)
        chosen, value = next(found, ((), None)) if self.is_shared else ((), None)
        return value if len(chosen) == len(places) else None

    def _formed(self, operand: PartialProduct) -> Value:
        return self._read(self.factors[min(operand.places)]) if operand.inverse else operand.value
