"""Chains of arithmetic on large arrays as one loop, compiled by Numba where it is installed.

NumPy makes a pass over memory for each operation. Transcendental functions stay with NumPy, whose
vectorised ones are faster, and products that BLAS can do stay with BLAS.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from combdiff.blaserize.values import Axis, Value, number_code, shape_code
from combdiff.ir import facts
from combdiff.ir.indices import Condition, Extent, Index, IndexExpr, Lookup, Wrapped, wrap
from combdiff.ir.polynomial import (
    Factor,
    Monomial,
    Polynomial,
    is_indicator,
    is_inverse,
    monomials,
    polynomial_array,
)
from combdiff.ir.terms import Array, Tensor
from combdiff.simplify.axes import read_at

if TYPE_CHECKING:
    from combdiff.blaserize.lowering import Lowering

# Compiling takes about a second, which only long loops repay.
_FEWEST_ITERATIONS = 1 << 18
_OPERATIONS = range(4, 200)
# An inner sum this short, such as one over x, y and z, is recomputed rather than stored.
_SHORT_SUM = 4


@cache
def _has_numba() -> bool:
    return find_spec("numba") is not None


@lru_cache(maxsize=256)
def _compiled(source: str) -> Any:
    numba = import_module("numba")
    # Only the running total may be reordered, which lets it be vectorised and leaves each term as written.
    scope = {"np": np, "accumulated": numba.njit(fastmath={"reassoc"})(lambda total, term: total + term)}
    exec(source, scope)
    return numba.njit(error_model="numpy", nogil=True)(scope["loop"])


def _deferred(source: str) -> Callable[..., Any]:
    return lambda *arguments: _compiled(source)(*arguments)


def fused(lowering: Lowering, array: Array, axes: Sequence[Axis]) -> Value | None:
    """None where NumPy's own kernels are the better choice."""
    emitter, target = lowering.emitter, lowering.emitter.target
    polynomial, size = monomials(array.body), lowering.factoring.costs.size
    iterations = max((size([*array.axes, *m.dummies]) for m in polynomial), default=0)
    if iterations < _FEWEST_ITERATIONS or not emitter.is_numpy or target.any_size or not _has_numba():
        return None
    # A sum that lacks one of the axes would be done again for each value of that axis.
    if any(size(m.dummies) > _SHORT_SUM < size({*array.axes}.difference(m.indices())) for m in polynomial):
        return None
    if lowering.factoring.costs.is_fixed([Factor(array)]) or not all(map(_is_loop, polynomial)):
        return None
    # A bracket that is formed once, or can be multiplied out, leaves products for BLAS.
    is_fixed = lowering.factoring.costs.is_fixed
    if any(
        m.dummies and len(f.args) > 1 and is_fixed([f]) and target.bound
        for m in polynomial
        for f in m.factors
    ):
        return None
    if lowering.factoring.distributed(polynomial) != polynomial:
        return None
    if any(axis != emitter.axis(axis.label) for axis in axes):
        return None
    loop = _Loop(lowering)
    try:
        source = loop.source(array)
    except OverflowError:
        return None
    if loop.operations not in _OPERATIONS:
        return None
    inputs = [lowering.whole(tensor) for tensor in loop.inputs]
    is_complex = any(value.is_complex for value in inputs)
    name = emitter.name("loop")
    lowering.constants[name] = _deferred(source)
    result = f"np.empty({shape_code(axes) if axes else 1}, {emitter.dtype(is_complex)})"
    sizes = [emitter.size_names[domain] for domain in target.sizes]
    code = f"{name}({', '.join([result, *(value.code for value in inputs), *sizes])}){'' if axes else '[0]'}"
    return emitter.emit(code, "fused loop", axes, is_complex, flops=iterations * loop.operations)


def _is_loop(monomial: Monomial) -> bool:
    """One factor has all the indices that are summed with it, so there is no order of contraction to choose."""
    indices = {index for factor in monomial.factors for index in factor.indices()}
    if monomial.dummies and not any(
        indices <= {*f.indices()} and polynomial_array(f.tensor) for f in monomial.factors
    ):
        return len(indices) == 1 and _is_plain(monomial)
    return _is_plain(monomial)


def _is_plain(monomial: Monomial) -> bool:
    if any(c.relation == "==" or c.free_variables for c in monomial.conditions):
        return False
    return not any(
        is_indicator(f.tensor) or is_inverse(f.tensor) or (f.tensor.is_complex and f.power.denominator > 1)
        for f in monomial.factors
    )


class _Loop:
    def __init__(self, lowering: Lowering) -> None:
        self.emitter = lowering.emitter
        self.size = lowering.factoring.costs.size
        self.requirements = lowering.requirements
        self.inputs: dict[Tensor, str] = {}
        self.operations = 0
        self._lines: list[str] = []
        self._counters: dict[Index, str] = {}

    def source(self, array: Array) -> str:
        depth = self._open(array.axes, 1)
        total = self._polynomial(monomials(array.body), self.requirements, depth)
        places = [self._index(axis - axis.domain.first) for axis in array.axes]
        self._write(depth, f"__result[{', '.join(places) or 0}] = {total}")
        parameters = ["__result", *self.inputs.values(), *self.emitter.size_names.values()]
        return "\n".join([f"def loop({', '.join(parameters)}):", *self._lines, "    return __result"])

    def _write(self, depth: int, line: str) -> None:
        self._lines.append("    " * depth + line)

    def _open(self, indices: Sequence[Index], depth: int) -> int:
        for index in indices:
            name = self._counters[index] = f"__i{len(self._lines)}"
            limits = ", ".join(self._index(end) for end in (index.domain.first, index.domain.last + 1))
            self._write(depth, f"for {name} in range({limits}):")
            depth += 1
        return depth

    def _polynomial(self, polynomial: Polynomial, known: tuple[Condition, ...], depth: int) -> str:
        total = f"__sum{len(self._lines)}"
        self._write(depth, f"{total} = 0.0")
        for monomial in (m.avoiding(self._counters) for m in polynomial):
            inner = self._open(monomial.dummies, depth)
            # Numba checks no bounds, so every reading that is not proved in range gets a test.
            guards = (*monomial.conditions, *facts.missing_guards(monomial, known))
            if guards:
                self._write(inner, f"if {' and '.join(map(self._condition, guards))}:")
                inner += 1
            factors = [self._factor(factor, known + guards, inner) for factor in monomial.factors]
            term = " * ".join([f"float({number_code(monomial.coefficient)})", *factors])
            self._write(
                inner, f"{total} = accumulated({total}, {term})" if monomial.dummies else f"{total} += {term}"
            )
            self.operations += max(sum(bool(factor.args) for factor in monomial.factors), 1)
        return total

    def _factor(self, factor: Factor, known: tuple[Condition, ...], depth: int) -> str:
        if self.operations >= _OPERATIONS.stop or depth > 16:
            raise OverflowError
        array = polynomial_array(factor.tensor) if factor.args else None
        terms = monomials(array.body) if array else ()
        is_whole = array is not None and self.size(array.axes) >= _FEWEST_ITERATIONS // _SHORT_SUM
        if array and is_whole and all(_is_plain(m) and self.size(m.dummies) <= _SHORT_SUM for m in terms):
            self.operations += 1
            code = self._polynomial(read_at(terms, array.axes, factor.args), known, depth)
        else:
            code = self._element(factor.tensor, factor.args)
        if factor.power != 1:
            self.operations += 1
            base, power = (
                (f"np.sqrt({code})", 2 * factor.power)
                if factor.power.denominator == 2
                else (code, factor.power)
            )
            code = f"{base} ** {number_code(max(power, -power))}"
            code = f"(1 / {code})" if power < 0 else code
        return f"np.conj({code})" if factor.conj else code

    def _element(self, tensor: Tensor, args: Sequence[IndexExpr]) -> str:
        name = self.inputs.setdefault(tensor, f"__array{len(self.inputs)}")
        places = [wrap(a, d) if d.kind == "periodic" else a - d.first for a, d in zip(args, tensor.domains)]
        # An unsigned subscript spares Numba's test for a negative one, which would stop vectorisation.
        return f"{name}[{', '.join(f'np.uintp({self._index(place)})' for place in places)}]" if args else name

    def _index(self, value: IndexExpr) -> str:
        atoms: dict[IndexExpr, str] = {}
        for atom, _ in value.terms:
            if isinstance(atom, Index):
                atoms[atom] = self._counters[atom]
            elif isinstance(atom, Wrapped):
                atoms[atom] = f"(({self._index(atom.value)}) % {self._index(atom.domain.size)})"
            elif not isinstance(atom, Extent):
                assert isinstance(atom, Lookup)
                atoms[atom] = self._element(atom.table, atom.args)
        return self.emitter.integer_code(value, atoms)

    def _condition(self, test: Condition) -> str:
        modulo = f" % {self._index(test.modulus.size)}" if test.modulus else ""
        return f"({self._index(test.value)}){modulo} {test.relation} 0"
