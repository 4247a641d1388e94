"""Proposes canonical names for the dummies of a monomial, by colour refinement and individualisation.

A proposal is only a claim: the e-graph proves that it follows from the symmetries before it is used.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from combdiff.ir.indices import Index, IndexExpr, Lookup, Wrapped, indices_in, wrap
from combdiff.ir.polynomial import Monomial
from combdiff.simplify import budgets
from combdiff.simplify.ordering import awkwardness, factor_key, factor_symmetry, least_form, monomial_key

Colours = dict[Index, int]

# How much more awkward than the best so far a change of variable may be, on the way to a better one.
_DETOUR = 4


class Labelling(NamedTuple):
    """`renamed` is the monomial under other names, and `least` is `sign` times it, factor by factor.

    If the monomial is its own negative, the sign is 0 and `least` is a renaming that shows it.
    """

    renamed: Monomial
    least: Monomial
    sign: int
    order: tuple[Index, ...]


def propose(monomial: Monomial) -> Labelling:
    """The best labelling over all changes of summation variable."""
    first = label(monomial)
    found, queue = {first.least: first}, [first]
    plainest = awkwardness(monomial)
    for known in queue:
        if known.sign == 0:
            return known
        for changed in _changes_of_variable(known.renamed):
            if awkwardness(changed) > plainest + _DETOUR:
                continue
            plainest = min(plainest, awkwardness(changed))
            new = label(changed)
            old = found.setdefault(new.least, new)
            if old is new:
                queue.append(new)
            elif old.sign != new.sign:
                return new if new.sign == 0 else new._replace(least=old.renamed, sign=0)
        if len(found) > budgets.CHANGES_OF_VARIABLE:
            budgets.ran_out("changes of summation variable")
            break
    if len(queue) == 1:
        return first
    return min(
        (known for known in queue if known.sign), key=lambda k: (awkwardness(k.least), monomial_key(k.least))
    )


def effort(monomial: Monomial) -> int:
    """About how many labellings `propose` will make."""
    if all(dummy.domain.kind == "plain" for dummy in monomial.dummies):
        return 1
    changes = sum(1 for _ in _changes_of_variable(monomial))
    return (1 + changes) * min(1 << changes // 2, budgets.CHANGES_OF_VARIABLE)


def _changes_of_variable(monomial: Monomial) -> Iterator[Monomial]:
    for dummy in monomial.dummies:
        kind = dummy.domain.kind
        if kind == "plain":
            continue
        slots = [
            (arg, domain, factor.tensor.symmetry.negates)
            for factor in monomial.factors
            for arg, domain in zip(factor.args, factor.tensor.domains)
            if dummy in arg.free_indices
        ]
        values = []
        if any(negates or (kind == "centered" and arg is not dummy) for arg, _, negates in slots):
            values.append(-dummy)
        for arg, domain, _ in slots:
            weight = arg.coefficient(dummy)
            if kind != "centered" and arg is not dummy and domain is dummy.domain and abs(weight) == 1:
                rest = arg - dummy * weight
                if dummy not in rest.free_indices:
                    values.append((dummy - rest) * weight)
        if kind == "centered" and any(dummy in c.free_indices for c in monomial.conditions):
            values.append(-dummy)
        for value in dict.fromkeys(values):
            value = wrap(value, dummy.domain) if kind == "periodic" else value
            yield monomial.rewrite({dummy: value}, monomial.dummies)


def label(monomial: Monomial, opened: Sequence[Index] = ()) -> Labelling:
    """Names the dummies `#0`, `#1`, ... The free indices in `opened` are named as well, and come first."""
    return _Search(monomial, opened).run()


class _Search:
    def __init__(self, monomial: Monomial, opened: Sequence[Index]) -> None:
        self.monomial = monomial
        self.opened = opened
        self.indices = [*opened, *monomial.dummies]
        self.leaves: dict[Monomial, tuple[Labelling, list[Index]]] = {}
        self.automorphisms: list[dict[Index, Index]] = []
        self.vanishing: Labelling | None = None
        # Each factor or condition: a colour, and its subscripts with the orbit of their slot.
        self.items: list[tuple[int, list[tuple[int, IndexExpr]]]] = []

    def run(self) -> Labelling:
        if len(self.indices) < 2:
            return self._labelling(tuple(self.indices))
        for factor in self.monomial.factors:
            symmetry = factor_symmetry(factor)
            colour = hash((factor.tensor.digest, 2 * factor.power, factor.conj and not symmetry.conjugates))
            self.items.append((colour, list(zip(symmetry.orbits or range(len(factor.args)), factor.args))))
        self.items += [(ord(c.relation[0]), [(0, c.value)]) for c in self.monomial.conditions]
        self._explore(_ranked({i: (i not in self.opened, i.domain.digest) for i in self.indices}), [])
        if self.vanishing is not None:
            return self.vanishing
        labellings = [labelling for labelling, _ in self.leaves.values()]
        return labellings[0] if len(labellings) == 1 else min(labellings, key=lambda k: monomial_key(k.least))

    def _explore(self, colours: Colours, path: list[Index]) -> int:
        """Returns the depth at which the search goes on."""
        colours = self._refined(colours)
        cells: dict[int, list[Index]] = {}
        for index in self.indices:
            cells.setdefault(colours[index], []).append(index)
        cell = next((cells[colour] for colour in sorted(cells) if len(cells[colour]) > 1), None)
        if cell is None:
            return self._visit_leaf(tuple(sorted(self.indices, key=colours.__getitem__)), path)
        if self._are_interchangeable(cell):
            places = {index: place for place, index in enumerate(cell)}
            return self._explore(_ranked({i: (c, places.get(i, 0)) for i, c in colours.items()}), path)
        tried: list[Index] = []
        for choice in cell:
            if choice not in self._orbit(tried, path):
                tried.append(choice)
                split = _ranked({i: (colour, i is not choice) for i, colour in colours.items()})
                resume = self._explore(split, [*path, choice])
                if resume < len(path):
                    return resume
        return len(path)

    def _refined(self, colours: Colours) -> Colours:
        while (count := len(set(colours.values()))) < len(colours):
            seen: dict[Index, list[int]] = {index: [] for index in colours}
            for colour, slots in self.items:
                shapes = [hash((orbit, _shape(arg, colours))) for orbit, arg in slots]
                context = hash((colour, *sorted(shapes)))
                for shape, (_, arg) in zip(shapes, slots):
                    for index in arg.free_indices:
                        if index in seen:
                            seen[index].append(hash((context, shape)))
            colours = _ranked(
                {index: (colours[index], hash(tuple(sorted(seen[index])))) for index in colours}
            )
            if len(set(colours.values())) == count:
                break
        return colours

    def _are_interchangeable(self, cell: list[Index]) -> bool:
        """The indices sit together in the same blocks, so that any permutation of them changes nothing."""
        members, sign = set(cell), 1
        if any(not members.isdisjoint(c.free_indices) for c in self.monomial.conditions):
            return False
        for factor in self.monomial.factors:
            axes = [axis for axis, arg in enumerate(factor.args) if not members.isdisjoint(arg.free_indices)]
            if axes:
                block = next((b for b in factor_symmetry(factor).blocks if axes[0] in b.axes), None)
                if block is None or len(axes) != len(cell) or not set(axes) <= set(block.axes):
                    return False
                if {factor.args[axis] for axis in axes} != members:
                    return False
                sign *= block.sign
        return sign == 1

    def _orbit(self, start: list[Index], path: list[Index]) -> list[Index]:
        usable = [move for move in self.automorphisms if all(move[index] is index for index in path)]
        orbit = list(start)
        for index in orbit:
            orbit += [image for image in dict.fromkeys(move[index] for move in usable) if image not in orbit]
        return orbit

    def _visit_leaf(self, order: tuple[Index, ...], path: list[Index]) -> int:
        new = self._labelling(order)
        old, old_path = self.leaves.setdefault(new.least, (new, path))
        if new.sign == 0 or (new.sign != old.sign and not self.opened):
            self.vanishing = new if new.sign == 0 else new._replace(least=old.renamed, sign=0)
            return -1
        if old is not new:
            self.automorphisms.append(dict(zip(old.order, order)))
            return next((depth for depth, (a, b) in enumerate(zip(path, old_path)) if a is not b), len(path))
        if len(self.leaves) > budgets.LABELLINGS:
            budgets.ran_out("naming dummy indices")
            return -1
        return len(path)

    def _labelling(self, order: tuple[Index, ...]) -> Labelling:
        names = {index: Index("#", index.domain, number) for number, index in enumerate(order)}
        dummies = tuple(names.values())[len(self.opened) :]
        renamed = self.monomial.rewrite(names, dummies) if names else self.monomial
        conditions = tuple(sorted(renamed.conditions, key=lambda condition: condition.digest))
        forms = [(*least_form(factor), factor) for factor in renamed.factors]
        forms.sort(key=lambda form: factor_key(form[0]))
        sign = 1
        for _, factor_sign, _ in forms:
            sign *= factor_sign
        renamed = Monomial(renamed.coefficient, tuple(form[2] for form in forms), dummies, conditions)
        least = renamed._replace(factors=tuple(form[0] for form in forms)) if sign else renamed
        return Labelling(renamed, least, sign, order)


def _ranked(keys: dict[Index, tuple[int, int]]) -> Colours:
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys.values())))}
    return {index: ranks[key] for index, key in keys.items()}


def _shape(arg: IndexExpr, colours: Colours) -> int:
    """A hash of a subscript that ignores the names of dummies, and its overall sign."""
    if isinstance(arg, Index):
        return colours.get(arg, arg.digest)
    if not any(index in colours for index in indices_in(arg)):
        return min(arg.digest, (-arg).digest)
    if isinstance(arg, Lookup):
        return hash((arg.table.digest, *(_shape(inner, colours) for inner in arg.args)))
    if isinstance(arg, Wrapped):
        return hash((arg.domain.digest, _shape(arg.value, colours)))
    parts = sorted((abs(weight), _shape(atom, colours)) for atom, weight in arg.terms)
    if len(parts) == 1 and parts[0][0] == 1 and not arg.constant:
        return parts[0][1]
    return hash((abs(arg.constant), *parts))
