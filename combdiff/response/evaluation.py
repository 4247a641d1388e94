"""Turns an expression into numbers, with those that an evaluator supplies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from combdiff.calculus.polynomials import normal_form
from combdiff.contractions import contraction
from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.build import add, scalar
from combdiff.ir.polynomial import Polynomial
from combdiff.response import constructs as c
from combdiff.response.evaluator import Evaluator, Numbers
from combdiff.response.expression import Expression, as_expression, of_symbol
from combdiff.response.intermediates import definition, perturbations_of
from combdiff.response.reading import like_terms
from combdiff.response.symbols import Kind, Perturbation, Perturbations, Symbol, checked_perturbations

# Axes that only the planner's guess at their sizes tells apart: of components, and of a functional's variables.
_STACKS, _VARIABLES = "ABCDEFGHIJKLMNOPQRSTUVWXYZ", "αβγδεζηθικλμνξπρστυφχψω"
_TYPICAL = (*((x, 3) for x in _STACKS), *((x, 1) for x in _VARIABLES), ("g", 10_000))


class ByComponent(NamedTuple):
    """An array whose leading axes run over the components of `perturbations`."""

    perturbations: Perturbations
    array: Numbers

    @property
    def components(self) -> tuple[int, ...]:
        return self.array.shape[: len(self.perturbations)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[len(self.perturbations) :]

    @property
    def stack(self) -> Numbers:
        return np.asarray(self.array.reshape(prod(self.components), *self.shape), order="C")

    def scaled(self, scale: complex) -> ByComponent:
        return self._replace(array=self.array * np.asarray(scale))

    def reordered(self, perturbations: Perturbations) -> ByComponent:
        remaining = list(enumerate(self.perturbations))
        order = [remaining.pop([p for _, p in remaining].index(wanted))[0] for wanted in perturbations]
        return ByComponent(perturbations, self.array.transpose(*order, *range(len(order), self.array.ndim)))

    def symmetrised(self) -> ByComponent:
        """The mean over the orders of a repeated perturbation's axes, which merging like terms has forgotten."""
        array = self.array
        for axis, perturbation in enumerate(self.perturbations):
            if equal := [n for n in range(axis) if self.perturbations[n] is perturbation]:
                array = sum((array.swapaxes(n, axis) for n in equal), array) / (len(equal) + 1)
        return self._replace(array=array)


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
    """Asks an evaluator once for each symbol and operator, and has the compiler contract what it supplies."""

    def __init__(self, evaluator: Evaluator, frequencies: Mapping[str, complex]) -> None:
        self.evaluator, self.frequencies = evaluator, dict(frequencies)
        self._known: dict[object, ByComponent | None] = {}
        self._sizes: dict[Perturbation, int] = {}

    def __call__(self, expression: Expression, axes: Sequence[Perturbation] | None = None) -> Numbers:
        if expression.kind not in ("scalar", "vector", "matrix", "generalised density", "grid weight"):
            raise CombdiffError(f"a {expression.kind} has no value of its own")
        present = perturbations_of(expression.polynomial)
        wanted = present if axes is None else checked_perturbations(axes)
        if expression and Counter(wanted) != Counter(present):
            raise CombdiffError(f"`axes` must be {present} in some order, not {wanted}")
        value = self._sum(expression.polynomial, expression.kind)
        return np.zeros(()) if value is None else value.reordered(wanted).array

    def forget(self, perturbation: Perturbation) -> None:
        """Drops the derivatives with respect to a perturbation whose meaning is about to change."""
        self._sizes.pop(perturbation, None)
        self._known = {
            key: value
            for key, value in self._known.items()
            if not any(perturbation in leaf.perturbations for leaf in c.leaves(key))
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

    def _sum(self, polynomial: Polynomial, kind: Kind) -> ByComponent | None:
        total = None
        for trees, coefficient, _ in like_terms(polynomial, kind):
            scale = self._number(coefficient)
            if not scale or any(x.dots and not self.frequency(x.perturbations) for x in c.leaves(trees)):
                continue
            try:
                factors = [self._tree(tree) for tree in trees]
            except _Vanishes:
                continue
            term = _product(factors).scaled(scale)
            term = term.reordered(tuple(sorted(term.perturbations, key=lambda p: p.name)))
            if total is not None and total.shape != term.shape:
                raise CombdiffError(
                    f"the evaluator's arrays give terms of shapes {total.shape} and {term.shape}"
                )
            total = term if total is None else term._replace(array=total.array + term.array)
        return None if total is None else total.symmetrised()

    def _remembered(self, key: object, compute: Callable[[], ByComponent | None]) -> ByComponent:
        if key not in self._known:
            self._known[key] = compute()
        if (value := self._known[key]) is None:
            raise _Vanishes
        return value

    def _tree(self, tree: c.Construct) -> ByComponent:
        match tree:
            case Symbol():
                return self._dotted(self._remembered(tree.with_dots(0), lambda: self._symbol(tree)), tree)
            case c.OrderedProduct():
                return self._chain(tree.matrices, closed=False)
            case c.TracedProduct():
                return self._chain(_cheaper(tree.product.matrices), closed=True)
            case c.Contracted():
                return self._remembered(tree, lambda: self._contracted(tree))
            case c.Overlap():
                sides = (tree.bra.with_dots(0), tree.ket.with_dots(0))
                value = self._remembered(
                    sides, lambda: self._given(self.evaluator.overlap(*sides), 2, *sides)
                )
                return self._dotted(value, *tree)
            case c.GridIntegral():
                return self._integral(tree)
            case c.DotProduct():
                return _joined("m,m->", self._tree(tree.left), self._tree(tree.right))
            case c.Cluster() if tree.amplitudes is not None:
                return self._tree(tree.amplitudes)
            case c.BraKet():
                return self._bracket(tree)
        raise CombdiffError("a many-body operator has no value of its own")

    def _dotted(self, value: ByComponent, *symbols: Symbol) -> ByComponent:
        for symbol in (symbol for symbol in symbols if symbol.dots):
            value = value.scaled(self.frequency(symbol.perturbations) ** symbol.dots)
        return value

    def _symbol(self, symbol: Symbol) -> ByComponent | None:
        symbol = symbol.with_dots(0)
        if symbol.is_intermediate:
            return self._sum(definition(symbol), symbol.kind)
        return self._given(self.evaluator.value(symbol), symbol.rank, symbol)

    def _given(self, numbers: object, rank: int, *symbols: Symbol) -> ByComponent:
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
        return ByComponent(perturbations, array)

    def _mapped(
        self, method: Callable[[Symbol, Numbers], Numbers], operator: Symbol, operand: ByComponent
    ) -> ByComponent:
        result = self._given(method(operator.with_dots(0), operand.stack), 3, operator)
        array = result.array.reshape(*result.components, *operand.components, *result.shape[1:])
        return self._dotted(ByComponent(result.perturbations + operand.perturbations, array), operator)

    def _contracted(self, tree: c.Contracted) -> ByComponent:
        on_grid = tree.operator.kind == "overlap distribution"
        method = self.evaluator.to_grid if on_grid else self.evaluator.two_electron
        return self._mapped(method, tree.operator, self._tree(tree.product))

    def _chain(self, matrices: Sequence[c.Construct], closed: bool) -> ByComponent:
        """The product of matrices, or if it is `closed` its trace."""
        values = [self._tree(matrix) for matrix in matrices]
        while len(values) > 2 + closed:
            values[:3] = [_joined("ij,jk,kl->il", *values[:3])]
        if closed:
            return _joined(("ii->", "ij,ji->", "ij,jk,ki->")[len(values) - 1], *values)
        return _joined("ij,jk->ik", *values) if len(values) > 1 else values[0]

    def _integral(self, tree: c.GridIntegral) -> ByComponent:
        def functional() -> ByComponent:
            return self._given(self.evaluator.functional(tree.functional, order, point), 1 + order)

        densities = [self._tree(density) for density in tree.densities]
        weight, point, order = self._tree(tree.weight), self._tree(tree.argument).array, tree.order
        if order > 2 and (local := self._potential(tree.functional, point, densities[: order - 1])):
            densities, order = densities[order - 1 :], 1
        else:
            local = self._remembered((tree.functional, order, tree.argument), functional)
        variables = _VARIABLES[:order]
        operands = ",".join(["g", f"g{variables}", *(f"g{x}" for x in variables[::-1][: len(densities)])])
        output = f"g{variables[0]}" if tree.distribution else ""
        local = _joined(f"{operands}->{output}", weight, local, *densities)
        return (
            self._mapped(self.evaluator.from_grid, tree.distribution, local) if tree.distribution else local
        )

    def _potential(self, name: str, point: Numbers, changes: Sequence[ByComponent]) -> ByComponent | None:
        """The functional's gradient differentiated along these densities, if the evaluator offers it."""
        if (given := self.evaluator.potential(name, point, [change.stack for change in changes])) is None:
            return None
        if np.shape(given) != (wanted := (*(prod(change.components) for change in changes), *point.shape)):
            raise CombdiffError(f"the evaluator's `potential` has the shape {np.shape(given)}, not {wanted}")
        shape = (*(size for change in changes for size in change.components), *point.shape)
        return ByComponent(
            tuple(p for change in changes for p in change.perturbations), np.reshape(given, shape)
        )

    def _bracket(self, tree: c.BraKet) -> ByComponent:
        operator = tree.operator
        if c.Cluster(None) in operator.commutators:
            return self._excitations(tree)
        both = self._remembered(operator, lambda: self._projected(operator, self.evaluator.project))
        value = both._replace(array=both.array[..., 1:] if tree.excited else both.array[..., 0])
        return value if tree.multipliers is None else _joined("m,m->", self._tree(tree.multipliers), value)

    def _excitations(self, tree: c.BraKet) -> ByComponent:
        """A bracket with an open τ among its commutators."""
        operator = tree.operator
        closed = tuple(x for x in operator.commutators if x != c.Cluster(None))
        if tree.multipliers is not None:
            multipliers = self._tree(tree.multipliers)
            bra = multipliers._replace(array=np.insert(multipliers.array, 0, 0, axis=-1))
        elif vectors := [operator.exponent] if operator.exponent else closed:
            bra = ByComponent((), np.eye(1, 1 + self._tree(vectors[0]).shape[0])[0])
        else:
            raise CombdiffError("no amplitudes in this term tell the number of excitations")

        def method(symbol: Symbol, amplitudes: Numbers | None, vectors: Sequence[Numbers]) -> Numbers:
            return self.evaluator.project_excitations(symbol, amplitudes, vectors[:-1], vectors[-1])

        return self._projected(operator._replace(commutators=closed), method, bra)

    def _projected(
        self, tree: c.Transformed, method: Callable[..., Numbers], *more: ByComponent
    ) -> ByComponent:
        vectors = [*map(self._tree, tree.commutators), *more]
        amplitudes = None if tree.exponent is None else self._tree(tree.exponent).array
        operator = tree.operator.with_dots(0)
        stacks = [vector.stack for vector in vectors]
        results = [
            self._given(
                method(operator, amplitudes, [stack[n] for stack, n in zip(stacks, choice)]), 1, operator
            )
            for choice in np.ndindex(*map(len, stacks))
        ]
        components = [size for vector in vectors for size in vector.components]
        array = np.array([result.array for result in results]).reshape(*components, *results[0].array.shape)
        perturbations = tuple(p for value in (*vectors, results[0]) for p in value.perturbations)
        return self._dotted(ByComponent(perturbations, array), tree.operator)


@lru_cache(maxsize=1024)
def total_frequency(perturbations: Perturbations) -> Polynomial:
    """The sum of their frequencies, as a polynomial in those that are symbols."""
    return normal_form(scalar(add(perturbation.frequency for perturbation in perturbations)))


def _cheaper(trace: Sequence[c.Construct]) -> Sequence[c.Construct]:
    """tr(G(X) Y) as tr(G(Y) X), if Y has fewer perturbations, and so fewer matrices for G to act on."""

    def order(tree: object) -> int:
        return sum(len(leaf.perturbations) for leaf in c.leaves(tree))

    first, *rest = trace
    if isinstance(first, c.Contracted) and rest and order(rest) < order(first.product):
        return [first._replace(product=c.OrderedProduct(tuple(rest))), *first.product.matrices]
    return trace


def _product(factors: Sequence[ByComponent]) -> ByComponent:
    """The product of scalars and one last value of any shape."""
    if len(factors) < 2:
        return factors[0] if factors else ByComponent((), np.ones(()))
    axes = "ij"[: len(factors[-1].shape)]
    return _joined(f",{axes}->{axes}", factors[0], _product(factors[1:]))


def _joined(subscripts: str, *values: ByComponent) -> ByComponent:
    """A contraction over the trailing axes of values, for every choice of their components."""
    inputs, output = subscripts.split("->")
    stacked = ",".join(map(str.__add__, _STACKS, inputs.split(","))) + f"->{_STACKS[: len(values)]}{output}"
    kernel = contraction(stacked, any(value.array.dtype.kind == "c" for value in values), _TYPICAL)
    try:
        result = kernel(*(value.stack for value in values))
    except ValueError:
        raise CombdiffError(
            f"the evaluator's arrays of shapes {[x.shape for x in values]} do not fit"
        ) from None
    shape = (*(size for value in values for size in value.components), *result.shape[len(values) :])
    return ByComponent(tuple(p for value in values for p in value.perturbations), result.reshape(shape))
