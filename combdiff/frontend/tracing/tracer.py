"""From a Python function and the types of its parameters to a definition."""

from __future__ import annotations

import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count
from types import FrameType
from typing import Annotated, Any, get_args, get_origin

import numpy as np

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.frontend.parser import Source
from combdiff.frontend.program import declarations_in
from combdiff.frontend.tracing import blame, contractions, joining, rows, signals, updates  # noqa: F401 (they register rules)
from combdiff.frontend.tracing.arrays import Kind, Traced
from combdiff.frontend.tracing.constants import lift
from combdiff.frontend.tracing.inlining import FunctionParameter
from combdiff.frontend.tracing.state import ACTIVE, Interruption, NeedsSizes, Restart, Trace
from combdiff.frontend.tracing.surroundings import prepared
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, Parameter, Result, leaves, unused_name
from combdiff.ir.indices import Domain, fixed_domain

_RESERVED = ("let", "assume", "fn", "domain", "type", "where")
_TRIAL_SIZE = 6
_KINDS: dict[str, Kind] = {"b": "bool", "i": "int", "u": "int"}


@dataclass(frozen=True)
class Example:
    """An array argument. `shape` is None along an axis whose size is not known, and `kind` is its dtype's."""

    shape: tuple[int | None, ...]
    kind: str
    value: Any = None


@dataclass(frozen=True, eq=False)
class Traces:
    """A definition, the arguments that it takes as constants, and the largest sizes at which it is fast."""

    definition: Definition
    constants: Mapping[str, Any]
    limits: Mapping[Domain, int]


class Tracer:
    def __init__(self, body: Callable[..., Any], header: str, types: Mapping[str, str]) -> None:
        self.body, self.written = body, (header, types)
        name = re.sub(r"\W", "", getattr(body, "__name__", "").replace("<lambda>", "")) or "f"
        self.name = unused_name(name, _RESERVED)
        try:
            self.signature = inspect.signature(body)
        except (TypeError, ValueError):
            raise CombdiffError(f"`cd.function` takes a Python function, not {body!r}") from None
        self.parameters = self.signature.parameters
        for parameter in self.parameters.values():
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                raise CombdiffError(f"`{self.name}` cannot take `{parameter}`; give each argument a name")
        for name in (name for name in types if name not in self.parameters):
            raise CombdiffError(
                f"`{self.name}` has no parameter `{name}`{did_you_mean(name, self.parameters)}"
            )
        source = Source(header, f"<declarations of {self.name}>")
        program = source.parse()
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

    def trace(self, arguments: Mapping[str, Any], sizes: Mapping[str, int] | None) -> Traces:
        """`arguments` has an Example or a constant for each undeclared parameter, and may have more.

        Without `sizes`, which adds to those of the Examples, it raises NeedsSizes rather than fix any.
        """
        domains = {domain.name: domain for domain in node.find(self.types.values(), Domain)}
        domains |= self.declarations.domains
        letters = _letters([*domains, *self.parameters, self.name])
        inferred: set[Domain] = set()
        parameters: list[Parameter] = []
        constants = {}
        for name in self.parameters:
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
                return self._attempt(parameters, constants, domains, inferred, arguments, sizes)
            except Restart as restart:
                changes = restart.replacements
            constants |= {p.name: arguments[p.name].value for p, new in changes.items() if new is None}
            parameters = node.replace([p for p in parameters if p.name not in constants], changes)
            domains = dict(zip(domains, node.replace(domains.values(), changes)))
            # The sizes that are left take the first letters.
            left = [domain for domain in node.find(parameters, Domain) if domain in inferred]
            renamed = dict(zip(left, map(Domain, _letters([*domains, *self.parameters, self.name]))))
            parameters, inferred = node.replace(parameters, renamed), set(renamed.values())
            domains = dict(zip(domains, node.replace(domains.values(), renamed)))

    def _attempt(
        self,
        parameters: Sequence[Parameter],
        constants: Mapping[str, Any],
        domains: Mapping[str, Domain],
        inferred: set[Domain],
        arguments: Mapping[str, Any],
        sizes: Mapping[str, int] | None,
    ) -> Traces:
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
        )
        token = ACTIVE.set(trace)
        try:
            values = dict(constants)
            for p in parameters:
                if isinstance(p, t.Unknown):
                    values[p.name] = FunctionParameter(p)
                else:
                    values[p.name] = Traced.of(p, kinds.get(p, "float")).view_of(Traced.of(p))
            result, labels = self._run(trace, values)
        finally:
            ACTIVE.reset(token)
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
        )
        return Traces(definition, constants, trace.limits)

    def _run(self, trace: Trace, values: Mapping[str, Any]) -> tuple[Result, list[t.Named]]:
        """The result, and the names of local variables for the formula to use."""
        frames: list[FrameType] = []

        def keep_frame() -> None:
            frame: FrameType | None = sys._getframe()
            while frame is not None and frame.f_code is not getattr(self.body, "__code__", None):
                frame = frame.f_back
            frames.extend([frame] if frame else [])
            trace.on_operation = None

        trace.on_operation = keep_frame
        try:
            result = self._result(self.call(values))
        except (Exception, Interruption) as error:
            trace.raised = trace.raised or _blamed(error, self.name)
        if isinstance(trace.raised, CombdiffError) and trace.has_told_sizes:
            self._try_fixed_sizes(trace, trace.raised)
        if trace.raised is not None:
            raise trace.raised
        present = set(node.postorder(leaves(result)))
        variables = frames[0].f_locals.items() if frames else ()
        labels = [
            t.Named(name, x.tensor, True)
            for name, x in variables
            if isinstance(x, Traced) and name not in values and isinstance(x.tensor, t.Array)
            if x.tensor in present and not x.tensor.free_indices
        ]
        return result, labels

    def call(self, values: Mapping[str, Any]) -> Any:
        by_place = [name for name, p in self.parameters.items() if p.kind is not p.KEYWORD_ONLY]
        named = {name: value for name, value in values.items() if name not in by_place}
        return prepared(self.body)(*(values[name] for name in by_place), **named)

    def _try_fixed_sizes(self, trace: Trace, error: CombdiffError) -> None:
        """Code such as `np.fft.fftfreq(n)` fails on a symbolic size, but not on an int."""
        unknown = [d for d in trace.domains.values() if d.length is None and d.kind != "continuous"]
        if unknown and trace.example is not None:
            if told := [domain for domain in unknown if domain.name in trace.example]:
                trace.pin(*told)
        elif unknown:
            sizes = {d.name: _TRIAL_SIZE * n + (d.kind == "centered") for n, d in enumerate(unknown, 1)}
            try:
                self.trace({}, sizes)
            except CombdiffError:
                raise error from error.__cause__
            raise NeedsSizes

    def _result(self, value: Any) -> Result:
        if isinstance(value, tuple | list) and value:
            return tuple(map(self._result, value))
        if value is None or isinstance(value, dict | str | tuple):
            raise CombdiffError(
                f"`{self.name}` must return a number, an array or a tuple of them, not {value!r}"
            )
        return lift(value).tensor


def _blamed(error: BaseException, name: str) -> BaseException:
    if isinstance(error, Interruption) or (isinstance(error, CombdiffError) and error.place is not None):
        return error
    is_ours = isinstance(error, CombdiffError)
    message = str(error) if is_ours else f"tracing `{name}` raised {type(error).__name__}: {error}"
    blamed = CombdiffError(message, blame.origin(error.__traceback__))
    blamed.__cause__ = None if is_ours else error
    return blamed


def _letters(taken: Sequence[str]) -> Iterator[str]:
    names = chain("NMKLPQRSTUVW", (f"N_{n}" for n in count(1)))
    return (name for name in names if name not in taken)
