"""From a Python function and the types of its parameters to a definition."""

from __future__ import annotations

import inspect
import re
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, count
from types import CodeType, FrameType
from typing import Annotated, Any, get_args, get_origin

import numpy as np
from lark import Tree

from combdiff.errors import CombdiffError, CombdiffWarning, did_you_mean
from combdiff.frontend.parser import Source, Syntax
from combdiff.frontend.program import declarations_in
from combdiff.frontend.tracing import (  # noqa: F401 (they register rules)
    compositions,
    contractions,
    dispatch,
    distances,
    distributions,
    filters,
    joining,
    matrices,
    neighbours,
    rows,
    signals,
    special_functions,
    splines,
    user_lines,
)
from combdiff.frontend.tracing.arrays import Kind, Traced
from combdiff.frontend.tracing.constants import has_traced, lift
from combdiff.frontend.tracing.inlining import FunctionParameter
from combdiff.frontend.tracing.nests import Structure, names_in, put_together
from combdiff.frontend.tracing.python import hooks
from combdiff.frontend.tracing.python.calls import hooked
from combdiff.frontend.tracing.sparse import TracedSparse
from combdiff.frontend.tracing.trace import (
    ACTIVE,
    LONG_TRACE,
    CannotMerge,
    Interruption,
    NeedsCall,
    Outcome,
    Restart,
    Trace,
)
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, Parameter, Result, leaves, unused_name
from combdiff.ir.indices import Domain, fixed_domain

_SMALL_ARRAY = 1 << 16  # bytes of a constant that caches may keep after its function is dropped
_RESERVED = ("let", "assume", "fn", "domain", "type", "where")
_TRIAL_SIZE = 6
_KINDS: dict[str, Kind] = {"b": "bool", "i": "int", "u": "int"}


@dataclass(frozen=True)
class Example:
    """An array argument. `shape` is None along an axis whose size is not known, and `kind` is its dtype's."""

    shape: tuple[int | None, ...]
    kind: str
    value: Any = None
    # None where it promotes like a Python number, or belongs to another library.
    dtype: np.dtype[Any] | None = None
    # Whether it holds integers of which one is negative.
    is_signed: bool = False
    # "array" or "matrix" for the two families of SciPy's sparse classes.
    sparse: str = ""


@dataclass(frozen=True)
class Arguments:
    """What a trace is told of a call. A nested argument is given by its parts."""

    # An Example or a constant for each undeclared parameter, and perhaps for others.
    examples: Mapping[str, Any] = field(default_factory=dict)
    nests: Mapping[str, Structure] = field(default_factory=dict)
    # It adds to the sizes of the Examples. Without it no size can be fixed.
    sizes: Mapping[str, int] | None = None
    # Computes a tensor at the call's values, given the sizes of the domains.
    evaluate: Callable[[t.Tensor, Mapping[str, int]], Any] | None = None
    # A matrix operation has failed on these values.
    has_failed: bool = False


@dataclass(frozen=True, eq=False)
class Specialisation:
    """A definition that the body equals, and the calls for which it does."""

    definition: Definition
    constants: Mapping[str, Any]
    # The dtypes of the arguments, if the body asked for one.
    dtypes: Mapping[str, np.dtype[Any] | None] | None
    outcomes: tuple[Outcome, ...]
    has_integer_arithmetic: bool
    # Weak references to the NumPy arrays that the body writes to.
    overwritten: tuple[Callable[[], Any], ...]
    # Whether the body has a handler around a matrix operation.
    may_catch_failures: bool


class Tracer:
    def __init__(self, body: Callable[..., Any], header: str, types: Mapping[str, str]) -> None:
        self.body, self.written = body, (header, types)
        name = re.sub(r"\W", "", getattr(body, "__name__", "").replace("<lambda>", "")) or "f"
        self.name = unused_name(name, _RESERVED)
        try:
            self.signature = inspect.signature(body)
        except (TypeError, ValueError):
            raise CombdiffError(f"`cd.function` takes a Python function, not {body!r}") from None
        kinds = {parameter.kind: name for name, parameter in self.signature.parameters.items()}
        # The names of `*args` and `**kwargs`, which are nests where a call gives any.
        self.more_args = kinds.get(inspect.Parameter.VAR_POSITIONAL)
        self.more_named = kinds.get(inspect.Parameter.VAR_KEYWORD)
        self.parameters = {
            name: parameter
            for name, parameter in self.signature.parameters.items()
            if name not in (self.more_args, self.more_named)
        }
        for name in (name for name in types if name not in self.parameters):
            raise CombdiffError(
                f"`{self.name}` has no parameter `{name}`{did_you_mean(name, self.parameters)}"
            )
        source = Source(header, f"<declarations of {self.name}>")
        # Making the parser takes longer than most traces.
        program: Syntax = source.parse() if header else Tree("program", [])
        for statement in program.find_data("definition"):
            raise source.error("only `domain` and `type` statements belong here", statement)
        self.declarations = declarations_in(source, program)
        written = {name: types.get(name, self._annotation(name)) for name in self.parameters}
        self.types = {name: self._type(name, text) for name, text in written.items() if text is not None}

    def _annotation(self, name: str) -> str | None:
        hint = self.parameters[name].annotation
        if isinstance(hint, str) and "Annotated" in hint:
            try:
                hint = eval(hint, {"Annotated": Annotated, "np": np, **getattr(self.body, "__globals__", {})})
            except Exception as error:
                raise CombdiffError(f"the annotation of `{name}` cannot be read: {error}") from None
        texts = [x for x in get_args(hint)[1:] if isinstance(x, str)] if get_origin(hint) is Annotated else []
        return texts[0] if texts else None

    def _type(self, name: str, text: Any) -> t.TensorType | t.FunctionType:
        if not isinstance(text, str):
            raise CombdiffError(f'the type of `{name}` is a string such as "real[N]", not {text!r}')
        source = self.declarations.source = Source(f"type {name}_ = {text}", f"<type of `{name}`>")
        statements: list[Any] = source.parse().children
        if len(statements) > 1:
            raise source.error("expected the end of the type", statements[1])
        return self.declarations.type(statements[0].children[1])

    def trace(self, call: Arguments) -> Specialisation:
        """Runs the body as often as it takes to settle the sizes, the constants and the branches."""
        arguments, unmerged = call.examples, frozenset[str]()
        present = [
            name for name in self.signature.parameters if name in self.parameters or name in call.nests
        ]
        names = [part for name in present for part in names_in(call.nests.get(name, name))]
        domains = {domain.name: domain for domain in node.find(self.types.values(), Domain)}
        domains |= self.declarations.domains
        letters = _letters([*domains, *names, self.name])
        inferred: set[Domain] = set()
        parameters: list[Parameter] = []
        constants = {}
        for name in names:
            declared, given = self.types.get(name), arguments.get(name)
            if isinstance(declared, t.FunctionType):
                parameters.append(t.Unknown(name, declared))
            elif declared is not None:
                parameters.append(t.Variable(name, declared))
            elif isinstance(given, Example):
                axes = tuple(fixed_domain(1) if n == 1 else Domain(next(letters)) for n in given.shape)
                inferred.update(axis for axis in axes if axis.length is None)
                parameters.append(t.Variable(name, t.TensorType(axes, given.kind == "c")))
            else:
                constants[name] = given
        while True:
            try:
                return self._attempt(parameters, constants, domains, inferred, call, unmerged)
            except CannotMerge as branch:
                unmerged |= {branch.site}
                continue
            except Restart as restart:
                changes = restart.replacements
            constants |= {p.name: arguments[p.name].value for p, new in changes.items() if new is None}
            parameters = node.replace([p for p in parameters if p.name not in constants], changes)
            domains = dict(zip(domains, node.replace(domains.values(), changes)))
            # The sizes that are left take the first letters.
            left = [domain for domain in node.find(parameters, Domain) if domain in inferred]
            renamed = dict(zip(left, map(Domain, _letters([*domains, *names, self.name]))))
            parameters, inferred = node.replace(parameters, renamed), set(renamed.values())
            domains = dict(zip(domains, node.replace(domains.values(), renamed)))

    def _attempt(
        self,
        parameters: Sequence[Parameter],
        constants: Mapping[str, Any],
        domains: Mapping[str, Domain],
        inferred: set[Domain],
        call: Arguments,
        unmerged: frozenset[str],
    ) -> Specialisation:
        arguments, sizes, evaluate = call.examples, call.sizes, call.evaluate
        given = {
            p: x
            for p in parameters
            if isinstance(p, t.Variable) and isinstance(x := arguments.get(p.name), Example)
        }
        example = {d.name: n for p, x in given.items() for d, n in zip(p.domains, x.shape) if n is not None}
        kinds = {p: _KINDS.get(x.kind, "float") for p, x in given.items() if p.name not in self.types}
        trace = Trace(
            {**domains, **{domain.name: domain for domain in node.find(parameters, Domain)}},
            inferred,
            None if sizes is None else {**sizes, **example},
            {p for p, kind in kinds.items() if kind == "int" and (p.rank or given[p].value is not None)},
            {p for p, x in given.items() if x.is_signed},
            None if evaluate is None else lambda tensor: evaluate(tensor, {**(sizes or {}), **example}),
            unmerged,
            call.has_failed,
        )
        token = ACTIVE.set(trace)
        try:
            values = dict(constants)
            for p in parameters:
                if isinstance(p, t.Unknown):
                    values[p.name] = FunctionParameter(p)
                else:
                    values[p.name] = array = Traced.of(p, kinds.get(p, "float"))
                    array.stored = _stored(array, given.get(p))
                    if p in given and given[p].sparse:
                        values[p.name] = TracedSparse(array, given[p].sparse)
            result, labels = self._run(trace, values, call.nests)
        finally:
            ACTIVE.reset(token)
            _take_back_traced_values(trace)
        if trace.operations >= LONG_TRACE:
            notice = (
                f"`{self.name}` is written out as {trace.operations:,} operations, which are slow to compile; "
                "write a long loop with `cd.loop`, or with whole arrays"
            )
            warnings.warn(str(CombdiffError(notice, trace.busy_line)), CombdiffWarning, stacklevel=1)
        assumptions = [pair for callee in trace.inlined for pair in callee.assumptions]
        definition = Definition(
            self.name,
            tuple(parameters),
            result,
            tuple(pair for pair in dict.fromkeys(assumptions) if not any(x.free_indices for x in pair)),
            tuple(trace.requirements),
            (*labels, *(label for callee in trace.inlined for label in callee.labels)),
            tuple(dict.fromkeys([*trace.letters, *(x for callee in trace.inlined for x in callee.letters)])),
            tuple(self.declarations.types.items()),
            as_written=True,
        )
        if any(len(data.buffer) > _SMALL_ARRAY for data in node.find(definition.outputs, t.Data)):
            weakref.finalize(definition, node.forget_terms).atexit = False
        return Specialisation(
            definition,
            constants,
            {p.name: x.dtype for p, x in given.items()} if trace.has_told_dtypes else None,
            tuple(trace.outcomes.values()),
            trace.has_integer_arithmetic,
            tuple(weakref.ref(array) for array, _ in trace.overwritten.values()),
            trace.may_catch_failures,
        )

    def _run(
        self, trace: Trace, values: Mapping[str, Any], nests: Mapping[str, Structure]
    ) -> tuple[Result, list[t.Named]]:
        """The result, and the names of local variables for the formula to use."""
        frames: list[FrameType] = []

        def keep_frame() -> None:
            frame: FrameType | None = sys._getframe()
            while frame is not None and not _is_code_of(self.body, frame.f_code):
                frame = frame.f_back
            frames.extend([frame] if frame else [])
            trace.on_operation = None

        trace.on_operation = keep_frame
        try:
            result = self._result(self.call(hooked(self.body), values, nests))
        except (Exception, Interruption) as error:
            trace.raised = trace.raised or user_lines.located(error, f"`{self.name}`")
        if trace.arms and not isinstance(trace.raised, Interruption):
            # The failure may lie in an arm that the call does not take.
            raise CannotMerge(trace.arms[-1].site)
        if isinstance(trace.raised, CombdiffError) and trace.has_told_sizes:
            self._try_fixed_sizes(trace, trace.raised)
        if trace.raised is not None:
            raise trace.raised
        if any(getattr(x, "serial", 0) for y in leaves(result) for x in y.free_variables):
            raise CombdiffError("a value has left the step of `cd.loop` other than in its state")
        present = set(node.postorder(leaves(result)))
        seen = frames[0].f_locals if frames else {}
        variables = [(name, x) for name, x in seen.items() if name.isidentifier() and _is_settled(x)]
        labels = [
            t.Named(name, x.tensor, True)
            for name, x in variables
            if name not in values
            and isinstance(x.tensor, t.Array | t.Application)
            and not x.tensor.type.values
            if x.tensor in present and not x.tensor.free_indices
        ]
        return result, labels

    def call(
        self, body: Callable[..., Any], values: Mapping[str, Any], nests: Mapping[str, Structure]
    ) -> Any:
        """Calls the body, or what stands for it, with the nests put together again."""
        whole = {**values, **{name: put_together(nest, values) for name, nest in nests.items()}}
        by_place = [name for name, p in self.parameters.items() if p.kind is not p.KEYWORD_ONLY]
        named = {name: whole[name] for name in self.parameters if name not in by_place}
        more, more_named = whole.get(self.more_args or "", ()), whole.get(self.more_named or "", {})
        return body(*(whole[name] for name in by_place), *more, **named, **more_named)

    def _try_fixed_sizes(self, trace: Trace, error: CombdiffError) -> None:
        """Code such as `np.fft.fftfreq(n)` fails on a symbolic size, but not on an int."""
        unknown = [d for d in trace.domains.values() if d.length is None and d.kind != "continuous"]
        if unknown and trace.example is not None:
            if told := [domain for domain in unknown if domain.name in trace.example]:
                trace.pin(*told)
        elif unknown:
            sizes = {d.name: _TRIAL_SIZE * n + (d.kind == "centered") for n, d in enumerate(unknown, 1)}
            try:
                self.trace(Arguments(sizes=sizes))
            except CombdiffError:
                raise error from error.__cause__
            raise NeedsCall

    def _result(self, value: Any) -> Result:
        value = hooks.read(value)
        if isinstance(value, tuple | list) and value:
            return tuple(map(self._result, value))
        if value is None or isinstance(value, dict | str | tuple):
            raise CombdiffError(
                f"`{self.name}` must return a number, an array or a tuple of them, not {value!r}"
            )
        return lift(value).tensor


def _stored(array: Traced, example: Example | None) -> np.dtype[Any] | None:
    """The dtype that the body sees. An argument of a declared type is converted to floats."""
    if example is None or (example.dtype is None and array.ndim):
        return np.dtype(complex if array.is_complex else array.kind)
    if example.dtype is None or array.kind != "float":
        return example.dtype
    real = np.finfo(example.dtype).dtype if example.kind in "fc" else np.dtype(float)
    return np.result_type(real, 1j) if array.is_complex else real


def _is_code_of(body: Any, code: CodeType) -> bool:
    own = getattr(body, "__code__", None)
    # Rewritten code lacks its decorators, and so starts on another line.
    return own is not None and (own.co_filename, own.co_name) == (code.co_filename, code.co_name)


def _is_settled(value: Any) -> bool:
    """Whether it is a traced array whose term can be read now that the trace is over."""
    return type(value) is Traced and not value.patches and (value.origin is None or not value.trace.writes)


def _take_back_traced_values(trace: Trace) -> None:
    """Restores each container, object or variable in which the body has left something of this trace."""
    for store, before in trace.side_effects:
        content = store.read()
        items = list(content.values() if isinstance(content, dict) else content)
        if has_traced(items):
            store.write(before)


def _letters(taken: Sequence[str]) -> Iterator[str]:
    names = chain("NMKLPQRSTUVW", (f"N_{n}" for n in count(1)))
    return (name for name in names if name not in taken)
