"""The traces of one Python function, and the choice among them for a call."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from combdiff.decorator.evaluation import OutcomeTest, ValuesOfCall
from combdiff.decorator.plain_body import BodyComparison
from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import Traced
from combdiff.frontend.tracing.constants import has_traced, lift
from combdiff.frontend.tracing.nests import Structure, is_nest, take_apart
from combdiff.frontend.tracing.sparse import sparse_kind
from combdiff.frontend.tracing.tracer import Arguments, Example, Specialisation, Tracer
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.runtime.libraries import library_of, shape_and_kind
from combdiff.runtime.sizes import Sizes

MOST_KEPT = 256
# Each of these costs a call one test before its own trace is found.
_MOST_BRANCHED = 16


class Invocation(NamedTuple):
    """The arguments of a call, with the parts of nests under their own names."""

    values: dict[str, Any]
    arguments: Arguments

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for calls that only their values tell apart."""
        told = self.arguments
        return (*told.examples.items(), *told.nests.items(), *(told.sizes or {}).items())


class Family:
    def __init__(self, tracer: Tracer) -> None:
        self.tracer = tracer
        self.undeclared = [name for name in tracer.parameters if name not in tracer.types]
        self.defaults = {name: p.default for name, p in tracer.parameters.items() if p.default is not p.empty}
        self.takes_more = bool(tracer.more_args or tracer.more_named)
        self.latest: tuple[Specialisation, Mapping[str, Structure]] | None = None
        # The most recently used come last.
        self._known: list[tuple[Any, Specialisation]] = []
        self._candidates: dict[tuple[Any, ...], list[Specialisation]] = {}
        self._tests: WeakKeyDictionary[Specialisation, OutcomeTest] = WeakKeyDictionary()
        self._comparisons: WeakKeyDictionary[Specialisation, BodyComparison] = WeakKeyDictionary()

    def invocation(self, given: Mapping[str, Any], stacking: bool = False) -> Invocation:
        """Describes a call. With `stacking`, a list of arrays is one array rather than a nest."""
        given, values, nests = {**self.defaults, **given}, dict[str, Any](), {}
        tracer, taken = self.tracer, [*self.tracer.signature.parameters]
        for name in (name for name in tracer.signature.parameters if name in given):
            is_whole = name in tracer.types or stacking or not is_nest(given[name])
            if name in tracer.parameters and is_whole:
                values[name] = given[name]
            else:
                nests[name] = take_apart(name, given[name], values, taken)
        examples = {name: self._example(name, value) for name, value in values.items()}
        sizes = {k: int(n) for k, n in given.items() if k not in taken and isinstance(n, int | np.integer)}
        evaluate = ValuesOfCall(values) if values.keys() >= tracer.parameters.keys() - nests.keys() else None
        return Invocation(values, Arguments(examples, nests, sizes, evaluate))

    def _example(self, name: str, value: Any) -> Any:
        """An Example of an array or number. Anything else that may be passed is a constant of the trace."""
        if has_traced(value):
            array: Traced = lift(value)
            return Example(
                tuple(domain.fixed_size for domain in array.domains),
                array.dtype.kind,
                sparse=sparse_kind(value),
            )
        if isinstance(self.tracer.types.get(name), t.FunctionType):
            return None
        if name not in self.tracer.types and (
            value is None or isinstance(value, bool | str) or callable(value)
        ):
            return value
        if kind := sparse_kind(value):
            return Example(
                value.shape, "c" if value.dtype.kind == "c" else "f", None, value.dtype, sparse=kind
            )
        refuse_matrix(name, value)
        try:
            shape, kind = shape_and_kind(value)
        except (ValueError, TypeError):
            shape, kind = (), "O"
        if kind not in "biufc":
            raise CombdiffError(f"`{name}` must be an array of numbers, not {type(value).__name__}")
        dtype = value.dtype if isinstance(value, np.ndarray | np.generic) else None
        count = int(value) if isinstance(value, int | np.integer) else None
        may_be_table = kind == "i" and bool(shape) and name not in self.tracer.types and not library_of(value)
        return Example(tuple(shape), kind, count, dtype, may_be_table and bool(np.min(value, initial=0) < 0))

    def traced(self, arguments: Arguments) -> Specialisation:
        """Traces the body anew, and keeps the result."""
        shapes = _shapes(arguments)
        if any(None in shape for shape in shapes.values()):
            return self.tracer.trace(replace(arguments, evaluate=None))
        if shapes:
            types = self.tracer.types.items()
            declared = tuple(t.Variable(name, kind) for name, kind in types if isinstance(kind, t.TensorType))
            Sizes(Definition(self.tracer.name, declared, ())).resolve(shapes, {}, 1)
        found = self.tracer.trace(arguments)
        branched = [pair for pair in self._known if pair[1].outcomes][: 1 - _MOST_BRANCHED]
        self._known = [pair for pair in self._known[-MOST_KEPT:] if pair not in branched]
        self._known.append((self._ranks(arguments), found))
        self._candidates = {}
        self.latest = found, arguments.nests
        return found

    def trace_for(self, call: Invocation) -> Specialisation:
        """A trace that serves this call, which is made if there is none."""
        arguments, key = call.arguments, call.key
        candidates = self._candidates.get(key)
        if candidates is None:
            if len(self._candidates) >= MOST_KEPT:
                self._candidates = {}
            ranks = self._ranks(arguments)
            candidates = [x for own, x in self._known[::-1] if own == ranks and _suits(x, arguments)]
            self._candidates[key] = candidates
        found = next((x for x in candidates if not x.outcomes or self._agrees(x, call)), None)
        if found is None:
            return self.traced(arguments)
        if found is not candidates[0]:
            self._candidates[key] = [found, *(x for x in candidates if x is not found)]
        self.latest = found, arguments.nests
        return found

    def _ranks(self, arguments: Arguments) -> Any:
        """What two calls must share for one trace to serve both. Narrow integers can wrap around."""
        examples = ((name, x) for name, x in arguments.examples.items() if name not in self.tracer.types)
        return arguments.nests, {
            name: (len(x.shape), x.kind, x.kind in "iu" and str(x.dtype), x.is_signed, x.sparse)
            if isinstance(x, Example)
            else (x,)
            for name, x in examples
        }

    def _agrees(self, trace: Specialisation, call: Invocation) -> bool:
        if call.arguments.evaluate is None or has_traced(call.values):
            return False
        if trace not in self._tests:
            self._tests[trace] = OutcomeTest(trace)
        return self._tests[trace](call.values, call.arguments.sizes or {})

    def comparison(self, trace: Specialisation) -> BodyComparison:
        if trace not in self._comparisons:
            self._comparisons[trace] = BodyComparison(self.tracer, trace)
        return self._comparisons[trace]


def refuse_matrix(name: str, value: Any) -> None:
    if isinstance(value, np.matrix):
        raise CombdiffError(
            f"`{name}` is an `np.matrix`, for which `*`, `**` and subscripts mean something else; "
            f"pass `np.asarray({name})`, and write `@`"
        )


def _shapes(arguments: Arguments) -> dict[str, Any]:
    return {name: x.shape for name, x in arguments.examples.items() if isinstance(x, Example)}


def _suits(trace: Specialisation, arguments: Arguments) -> bool:
    """Whether the constants, dtypes and sizes of a call are those of a trace."""
    examples = {name: x for name, x in arguments.examples.items() if isinstance(x, Example)}
    if any(name in examples and examples[name].value != x for name, x in trace.constants.items()):
        return False
    if trace.dtypes is not None and any(
        name not in trace.dtypes or str(trace.dtypes[name]) != str(x.dtype)
        for name, x in examples.items()
        if name not in trace.constants
    ):
        return False
    shapes, names = _shapes(arguments), {domain.name for domain in trace.definition.domains()}
    if any(None in shape for shape in shapes.values()):
        return False
    told = {name: n for name, n in (arguments.sizes or {}).items() if name in names}
    try:
        Sizes(trace.definition).resolve(shapes, told, 1 << 20)
    except CombdiffError:
        return False
    return True
