"""Turns an expression into numbers, with those that an evaluator supplies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.build import add, scalar
from combdiff.ir.polynomial import Polynomial
from combdiff.response import structure as s
from combdiff.response.derivatives import normal_form
from combdiff.response.evaluator import Evaluator, Numbers
from combdiff.response.expression import Expression, as_expression, of_symbol
from combdiff.response.intermediates import definition, perturbations_of
from combdiff.response.symbols import Kind, Perturbation, Perturbations, Symbol, checked_perturbations


class Value(NamedTuple):
    """The leading axes of `array` run over the components of `perturbations`."""

    perturbations: Perturbations
    array: Numbers

    @property
    def components(self) -> tuple[int, ...]:
        return self.array.shape[: len(self.perturbations)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[len(self.perturbations) :]


class _Vanishes(Exception):
    """A factor is zero, so the rest of its term need not be computed."""


def evaluate(
    expression: Expression,
    evaluator: Evaluator,
    *,
    axes: Sequence[Perturbation] | None = None,
    frequencies: Mapping[str, complex] | None = None,
) -> Any:
    """The value at zero strength, with one leading axis for each perturbation, or 0.0 if no term is left.

    The axes are in the order of `axes`, or else of the perturbations' names. `frequencies` has the
    values of those that are symbols.
    """
    if not isinstance(evaluator, Evaluator):
        raise CombdiffError(f"an evaluator is a subclass of `Evaluator`, not {type(evaluator).__name__}")
    return Evaluation(evaluator, frequencies or {})(as_expression(expression), axes)[()]


class Evaluation:
    """Remembers each symbol's value, so that the evaluator is asked once."""

    def __init__(self, evaluator: Evaluator, frequencies: Mapping[str, complex]) -> None:
        self.evaluator, self.frequencies = evaluator, dict(frequencies)
        self._known: dict[object, Value | None] = {}
        self._sizes: dict[Perturbation, int] = {}

    def __call__(self, expression: Expression, axes: Sequence[Perturbation] | None = None) -> Numbers:
        if expression.kind not in ("scalar", "vector", "matrix", "generalised density", "grid weight"):
            raise CombdiffError(f"a {expression.kind} has no value of its own")
        present = perturbations_of(expression.polynomial)
        wanted = present if axes is None else checked_perturbations(axes)
        if expression and Counter(wanted) != Counter(present):
            raise CombdiffError(f"`axes` must be {present} in some order, not {wanted}")
        value = self._sum(expression.polynomial, expression.kind)
        return np.zeros(()) if value is None else reordered(value, wanted).array

    def forget(self, perturbation: Perturbation) -> None:
        """Drops the derivatives with respect to a perturbation whose meaning is about to change."""
        self._sizes.pop(perturbation, None)
        self._known = {
            key: value
            for key, value in self._known.items()
            if not any(perturbation in leaf.perturbations for leaf in s.leaves(key))
        }

    def frequency(self, perturbations: Perturbations) -> complex:
        return self._number(total_frequency(perturbations))

    def _number(self, polynomial: Polynomial) -> complex:
        def value(tensor: t.Tensor) -> complex:
            name = getattr(tensor, "name", "?")
            if tensor is not t.IMAGINARY and name not in self.frequencies:
                raise CombdiffError(f"the frequency `{name}` has no value; give it one in `frequencies`")
            return 1j if tensor is t.IMAGINARY else self.frequencies[name]

        return sum(
            float(m.coefficient) * prod(value(f.tensor) ** f.power for f in m.factors) for m in polynomial
        )

    def _sum(self, polynomial: Polynomial, kind: Kind) -> Value | None:
        total = None
        for coefficient, trees in _terms(polynomial, kind):
            scale = self._number(coefficient)
            if not scale or any(x.dots and not self.frequency(x.perturbations) for x in s.leaves(trees)):
                continue
            try:
                factors = [self._tree(tree) for tree in trees]
            except _Vanishes:
                continue
            term = reduce(_scaled, factors, Value((), np.asarray(scale)))
            term = reordered(term, tuple(sorted(term.perturbations, key=lambda p: p.name)))
            if total is not None and total.shape != term.shape:
                raise CombdiffError(
                    f"the evaluator's arrays give terms of shapes {total.shape} and {term.shape}"
                )
            total = term if total is None else term._replace(array=total.array + term.array)
        return None if total is None else _symmetrised(total)

    def _remembered(self, key: object, compute: Callable[[], Value | None]) -> Value:
        if key not in self._known:
            value = compute()
            self._known[key] = value
        if (value := self._known[key]) is None:
            raise _Vanishes
        return value

    def _tree(self, tree: s.Tree) -> Value:
        match tree:
            case Symbol():
                return self._dotted(self._remembered(tree.with_dots(0), lambda: self._symbol(tree)), tree)
            case s.Chain():
                return reduce(_matrix_product, map(self._tree, tree.matrices))
            case s.Trace():
                return self._trace(tree.chain.matrices)
            case s.Contracted():
                return self._remembered(tree, lambda: self._contracted(tree))
            case s.Overlap():
                sides = (tree.bra.with_dots(0), tree.ket.with_dots(0))
                value = self._remembered(
                    sides, lambda: self._given(self.evaluator.overlap(*sides), 2, *sides)
                )
                return self._dotted(value, *tree)
            case s.Integral():
                return self._integral(tree)
            case s.Dot():
                return _joined("m,m->", self._tree(tree.left), self._tree(tree.right))
            case s.Cluster() if tree.amplitudes is not None:
                return self._tree(tree.amplitudes)
            case s.Bracket():
                return self._bracket(tree)
        raise CombdiffError("a many-body operator has no value of its own")

    def _dotted(self, value: Value, *symbols: Symbol) -> Value:
        for symbol in (symbol for symbol in symbols if symbol.dots):
            value = value._replace(array=value.array * self.frequency(symbol.perturbations) ** symbol.dots)
        return value

    def _symbol(self, symbol: Symbol) -> Value | None:
        symbol = symbol.with_dots(0)
        if symbol.is_intermediate:
            return self._sum(definition(symbol), symbol.kind)
        return self._given(self.evaluator.value(symbol), symbol.rank, symbol)

    def _given(self, numbers: object, rank: int, *symbols: Symbol) -> Value:
        """What the evaluator returned, checked, and with only the chosen components."""
        array = np.asarray(numbers)
        perturbations = tuple(p for symbol in symbols for p in symbol.perturbations)

        def error(problem: str) -> CombdiffError:
            shown = " and ".join(
                str(of_symbol(x)) if x.rank < 3 else x.name for x in symbols if x.kind != "bra"
            )
            return CombdiffError(f"the evaluator's result for {shown} {problem}")

        if array.dtype.kind not in "iufc":
            raise error(f"is not an array of numbers, but {type(numbers).__name__}")
        if array.ndim != len(perturbations) + rank:
            raise error(
                f"has {array.ndim} axes, but needs {len(perturbations)} for components and {rank} more"
            )
        for axis, perturbation in enumerate(perturbations):
            size = array.shape[axis]
            if self._sizes.setdefault(perturbation, size) != size:
                raise error(
                    f"has {size} components of {perturbation}, but others have {self._sizes[perturbation]}"
                )
            if perturbation.components is not None:
                if max(perturbation.components) >= size:
                    raise error(f"has no component {max(perturbation.components)} of {perturbation}")
                array = array.take(perturbation.components, axis)
        return Value(perturbations, array)

    def _mapped(
        self, method: Callable[[Symbol, Numbers], Numbers], operator: Symbol, operand: Value
    ) -> Value:
        stack = operand.array.reshape(prod(operand.components), *operand.shape)
        result = self._given(method(operator.with_dots(0), stack), 3, operator)
        array = result.array.reshape(*result.components, *operand.components, *result.shape[1:])
        return self._dotted(Value(result.perturbations + operand.perturbations, array), operator)

    def _contracted(self, tree: s.Contracted) -> Value:
        on_grid = tree.operator.kind == "overlap distribution"
        method = self.evaluator.to_grid if on_grid else self.evaluator.two_electron
        return self._mapped(method, tree.operator, self._tree(tree.chain))

    def _trace(self, matrices: tuple[s.Tree, ...]) -> Value:
        if len(matrices) == 1:
            return _joined("ii->", self._tree(matrices[0]))
        half = len(matrices) // 2
        return _joined("ij,ji->", self._tree(s.Chain(matrices[:half])), self._tree(s.Chain(matrices[half:])))

    def _integral(self, tree: s.Integral) -> Value:
        def functional() -> Value:
            density = self._tree(tree.argument).array
            return self._given(
                self.evaluator.functional(tree.functional, tree.order, density), 1 + tree.order
            )

        densities = [self._tree(density) for density in tree.densities]
        local = self._remembered((tree.functional, tree.order, tree.argument), functional)
        rest = "abcdefhijklmnopqrstuwxyz"[: tree.order]
        local = _joined(f"g,g{rest}->g{rest}", self._tree(tree.weight), local)
        for number, density in enumerate(densities, 1):
            point = "g" if tree.distribution or number < len(densities) else ""
            local = _joined(f"g{rest},g{rest[-1]}->{point}{rest[:-1]}", local, density)
            rest = rest[:-1]
        if tree.distribution is not None:
            return self._mapped(self.evaluator.from_grid, tree.distribution, local)
        return local if densities else _joined("g->", local)

    def _bracket(self, tree: s.Bracket) -> Value:
        operator = tree.operator
        if s.Cluster(None) in operator.commutators:
            return self._excitations(tree)
        both = self._remembered(operator, lambda: self._projected(operator, self.evaluator.project))
        value = both._replace(array=both.array[..., 1:] if tree.excited else both.array[..., 0])
        return value if tree.multipliers is None else _joined("m,m->", self._tree(tree.multipliers), value)

    def _excitations(self, tree: s.Bracket) -> Value:
        """A bracket with an open τ among its commutators."""
        operator = tree.operator
        closed = tuple(x for x in operator.commutators if x != s.Cluster(None))
        if tree.multipliers is not None:
            multipliers = self._tree(tree.multipliers)
            bra = multipliers._replace(array=np.insert(multipliers.array, 0, 0, axis=-1))
        elif vectors := [operator.exponent] if operator.exponent else closed:
            bra = Value((), np.eye(1, 1 + self._tree(vectors[0]).shape[0])[0])
        else:
            raise CombdiffError("no amplitudes in this term tell the number of excitations")

        def method(symbol: Symbol, amplitudes: Numbers | None, vectors: Sequence[Numbers]) -> Numbers:
            return self.evaluator.project_excitations(symbol, amplitudes, vectors[:-1], vectors[-1])

        return self._projected(operator._replace(commutators=closed), method, bra)

    def _projected(self, tree: s.Transformed, method: Callable[..., Numbers], *more: Value) -> Value:
        vectors = [*map(self._tree, tree.commutators), *more]
        amplitudes = None if tree.exponent is None else self._tree(tree.exponent).array
        operator = tree.operator.with_dots(0)
        stacks = [vector.array.reshape(prod(vector.components), *vector.shape) for vector in vectors]
        results = [
            self._given(
                method(operator, amplitudes, [stack[n] for stack, n in zip(stacks, choice)]), 1, operator
            )
            for choice in np.ndindex(*map(len, stacks))
        ]
        components = [size for vector in vectors for size in vector.components]
        array = np.array([result.array for result in results]).reshape(*components, *results[0].array.shape)
        perturbations = tuple(p for value in (*vectors, results[0]) for p in value.perturbations)
        return self._dotted(Value(perturbations, array), tree.operator)


@lru_cache(maxsize=1024)
def total_frequency(perturbations: Perturbations) -> Polynomial:
    return normal_form(scalar(add(perturbation.frequency for perturbation in perturbations)))


@lru_cache(maxsize=1024)
def _terms(polynomial: Polynomial, kind: Kind) -> list[tuple[Polynomial, list[s.Tree]]]:
    return [(group.coefficient, s.read(group.product, kind)) for group in s.like_terms(polynomial)]


def reordered(value: Value, perturbations: Perturbations) -> Value:
    remaining = list(enumerate(value.perturbations))
    order = [remaining.pop([p for _, p in remaining].index(wanted))[0] for wanted in perturbations]
    return Value(perturbations, value.array.transpose(*order, *range(len(order), value.array.ndim)))


def _symmetrised(value: Value) -> Value:
    """Merging like terms has forgotten which axis of a repeated perturbation is which."""
    array = value.array
    for axis, perturbation in enumerate(value.perturbations):
        equal = [n for n in range(axis) if value.perturbations[n] is perturbation]
        if equal:
            array = sum((array.swapaxes(n, axis) for n in equal), array) / (len(equal) + 1)
    return value._replace(array=array)


def _apart(left: Value, right: Value) -> Numbers:
    """The left array, with room for the components of the right one."""
    return left.array.reshape(*left.components, *[1] * len(right.perturbations), *left.shape)


def _scaled(scale: Value, value: Value) -> Value:
    array = scale.array.reshape(scale.components + (1,) * value.array.ndim) * value.array
    return Value(scale.perturbations + value.perturbations, array)


def _matrix_product(left: Value, right: Value) -> Value:
    if left.shape[1] != right.shape[0]:
        raise CombdiffError(f"the evaluator's matrices of shapes {left.shape} and {right.shape} do not fit")
    return Value(left.perturbations + right.perturbations, _apart(left, right) @ right.array)


def _joined(subscripts: str, *values: Value) -> Value:
    """An einsum over the trailing axes of one or two values, for every choice of components."""
    inputs, output = subscripts.split("->")
    sizes: dict[str, int] = {}
    for letters, value in zip(inputs.split(","), values):
        if any(sizes.setdefault(letter, size) != size for letter, size in zip(letters, value.shape)):
            raise CombdiffError(f"the evaluator's arrays of shapes {[v.shape for v in values]} do not fit")
    stacks = [value.array.reshape(prod(value.components), *value.shape) for value in values]
    operands = ",".join(batch + letters for batch, letters in zip("AB", inputs.split(",")))
    result = np.einsum(f"{operands}->{'AB'[: len(values)]}{output}", *stacks, optimize="g" not in output)
    shape = (*(size for value in values for size in value.components), *result.shape[len(values) :])
    return Value(tuple(p for value in values for p in value.perturbations), result.reshape(shape))
