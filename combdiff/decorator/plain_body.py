"""Compares a trace once with the plain body, at the arguments of a call."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from combdiff.decorator.variants import is_inexact, widened
from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.nests import Structure
from combdiff.frontend.tracing.sparse import sparse_kind
from combdiff.frontend.tracing.tracer import Specialisation, Tracer
from combdiff.functions import Function
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import leaves
from combdiff.ir.indices import Domain
from combdiff.runtime.libraries import library_of
from combdiff.runtime.runner import Options, as_array
from combdiff.runtime.sizes import Sizes

# The plain body is cheap if it visits no more elements than this.
_MOST_ELEMENTS = 10**7
_NUDGES = 4


class BodyComparison:
    """`is_due` until a call has shown that the two agree, or that the body cannot run without combdiff."""

    def __init__(self, tracer: Tracer, trace: Specialisation) -> None:
        self._tracer, self._definition, self._overwritten = tracer, trace.definition, trace.overwritten
        self._widens = trace.has_integer_arithmetic
        self._too_large: set[Any] = set()
        self.is_due = True

    def run(self, values: Mapping[str, Any], nests: Mapping[str, Structure], options: Options) -> None:
        """Raises an error if the results differ by more than rounding can explain."""
        if not self.is_due or options.checks == "none" or any(map(library_of, values.values())):
            return
        parameters = self._definition.parameters
        arrays = {p.name: self._as_array(p, values[p.name]) for p in parameters if isinstance(p, t.Variable)}
        # A declared parameter is traced as an array, and `*` means something else for the older sparse classes.
        is_doubtful = any(sparse_kind(arrays.get(name)) == "matrix" for name in self._tracer.types)
        if options.checks != "full" and not is_doubtful and not self._is_cheap(arrays, options):
            return
        self.is_due, plain = False, {**values, **arrays}
        expected = self._plain(plain, nests)
        if expected is None:
            return
        options = replace(options, compiles_loops=options.checks == "full")
        # A stable form may rightly differ from what Python computes.
        function = Function(replace(self._definition, stabilises=False), None, options)
        arguments = [values[p.name] for p in parameters]
        with np.errstate(all="ignore"):
            found = [
                np.asarray(x) for x in leaves(function(*(widened(arguments) if self._widens else arguments)))
            ]
        if (difference := self._difference(found, expected, plain, nests)) is not None:
            self.is_due = True
            raise CombdiffError(
                f"the trace of `{self._tracer.name}` differs from its plain body at these arguments: {difference}. "
                "The body must give the same result whenever it is given the same arguments, and must not tell "
                'traced arrays from others. `options(checks="none")` leaves out this comparison'
            )

    def _as_array(self, parameter: t.Variable, value: Any) -> Any:
        """The argument as the trace takes it: a list is an array, and a declared type has floats."""
        if sparse_kind(value):
            return value
        if parameter.name not in self._tracer.types:
            return value if np.isscalar(value) else np.asarray(value)
        array = as_array(parameter, value)
        if parameter.type.values is None:
            array = array.astype(np.result_type(array, 1j if parameter.is_complex else 1.0), copy=False)
        return array[()]

    def _is_cheap(self, arrays: Mapping[str, Any], options: Options) -> bool:
        shapes = {name: np.shape(x) for name, x in arrays.items()}
        if (key := tuple(shapes.values())) in self._too_large:
            return False
        names = {domain.name for domain in self._definition.domains()}
        sizes = Sizes(self._definition).resolve(
            shapes, {k: n for k, n in options.sizes.items() if k in names}
        )
        if _elements(self._definition.outputs, sizes) > _MOST_ELEMENTS:
            self._too_large = {*list(self._too_large)[-8:], key}
        return key not in self._too_large

    def _plain(self, values: Mapping[str, Any], nests: Mapping[str, Structure]) -> list[Any] | None:
        """The results of the body, which gets copies and leaves the arrays that it writes to as they were."""
        kept = [
            (array, array.copy()) for reference in self._overwritten if (array := reference()) is not None
        ]
        copies = {name: copy.copy(x) if isinstance(x, np.ndarray) else x for name, x in values.items()}
        try:
            with np.errstate(all="ignore"):
                return _flattened(self._tracer.call(self._tracer.body, copies, nests))
        except Exception:
            return None
        finally:
            for array, content in kept:
                array[...] = content

    def _difference(
        self, found: list[Any], expected: list[Any], values: Mapping[str, Any], nests: Mapping[str, Structure]
    ) -> str | None:
        if (shapes := [x.shape for x in found]) != (wanted := [x.shape for x in expected]):
            return f"its results have the shapes {shapes}, and Python's {wanted}"
        floats = [x for x in (*found, *expected, *values.values()) if is_inexact(x)]
        eps = max(float(np.finfo(x.dtype).eps) for x in floats)
        for n, (ours, theirs) in enumerate(zip(found, expected)):
            with np.errstate(all="ignore"):
                # Where NumPy overflows or cancels, the trace may well do better.
                error = np.where(np.isfinite(theirs), np.nan_to_num(abs(ours - theirs), nan=np.inf), 0)
            scale = np.max(abs(theirs * 1.0), where=np.isfinite(theirs), initial=0)
            allowed = max(1e-5, 30 * eps) * scale + min(1e-12 + 1e3 * eps, 1e-2)
            if error.max(initial=0) <= allowed:
                continue
            again = self._plain(values, nests)
            if again is None or not np.allclose(again[n], theirs, 1e3 * eps, 0, equal_nan=True):
                return "the body gives another result each time"
            if error.max() > allowed + 100 * self._sensitivity(n, theirs, values, nests, eps):
                place = np.unravel_index(error.argmax(), error.shape)
                return f"it gives {ours[place]}, and Python {theirs[place]}"
        return None

    def _sensitivity(
        self, n: int, expected: Any, values: Mapping[str, Any], nests: Mapping[str, Structure], eps: float
    ) -> float:
        """How far the plain result moves when the arguments are nudged in their last digits."""
        rng, moves = np.random.default_rng(0), [0.0]

        def nudged(x: Any) -> Any:
            if not (is_inexact(x) or isinstance(x, float | complex)):
                return x
            return x * (1 + 8 * eps * rng.normal(size=np.shape(x))).astype(
                np.real(x * np.ones((), "f2")).dtype
            )

        for _ in range(_NUDGES):
            other = self._plain({name: nudged(x) for name, x in values.items()}, nests)
            if other is not None and other[n].shape == expected.shape:
                with np.errstate(all="ignore"):
                    moves.append(np.nanmax(np.append(abs(other[n] * 1.0 - expected), 0)))
        return max(moves)


def _flattened(result: Any) -> list[Any]:
    if isinstance(result, tuple | list) and result:
        return [x for part in result for x in _flattened(part)]
    return [np.array(result) + 0]


def _elements(outputs: tuple[t.Tensor, ...], sizes: Mapping[Domain, int]) -> int:
    """About how many elements NumPy visits for these tensors. In a loop, a call counts as a thousand."""
    terms = node.postorder(outputs, lambda part: not isinstance(part, t.Recurrence))
    parts = (part for part in terms if isinstance(part, t.Array | t.Sum))
    in_loops = sum(
        sizes[step.steps] * (_elements(step.updates, sizes) + 1000 * len(node.find(step.updates, t.Tensor)))
        for step in terms
        if isinstance(step, t.Recurrence)
    )
    return in_loops + sum(
        prod(sizes.get(index.domain, 1) for index in part.body.free_indices) for part in parts
    )
