"""`@cd.function`: a Python function, traced into a `Function`."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from typing import Any, overload

import numpy as np

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.frontend.tracing.arrays import Traced
from combdiff.frontend.tracing.constants import has_traced, lift
from combdiff.frontend.tracing.state import NeedsSizes
from combdiff.frontend.tracing.tracer import Example, Tracer, Traces
from combdiff.functions import Function
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.runtime.libraries import shape_and_kind
from combdiff.runtime.sizes import Sizes

Body = Callable[..., Any]
# A method of Function, with its arguments.
Step = tuple[str, tuple[Any, ...], Mapping[str, Any]]

_MOST_KEPT = 256


@overload
def function(body: Body, /, **types: str) -> Function: ...
@overload
def function(declarations: str = "", /, **types: str) -> Callable[[Body], Function]: ...
def function(first: Body | str = "", /, **types: str) -> Function | Callable[[Body], Function]:
    """Makes a `Function` of a Python function that uses NumPy, or `cd.sum` and `cd.array`.

    Keywords give the types of parameters, as in `A="complex[N, N] hermitian"`, and a first string holds
    `domain` and `type` statements. A parameter with no type takes its rank and dtype from each call.
    """
    if isinstance(first, str):
        return lambda body: _decorated(body, first, types)
    return _decorated(first, "", types)


def _decorated(body: Body, declarations: str, types: Mapping[str, str]) -> Function:
    family = _Family(Tracer(body, declarations, types))
    result: Function = _Retraced(family, ())
    if not family.undeclared:
        try:
            general = family.for_example({}, None)
        except NeedsSizes:
            pass
        except CombdiffError as error:
            # It may call a helper that is defined further down.
            if not isinstance(error.__cause__, NameError):
                raise
        else:
            is_continuous = any(domain.kind == "continuous" for domain in general.definition.domains())
            if is_continuous or not (general.definition.requirements or general.limits or family.defaults):
                result = Function(general.definition)
    vars(result).update(__doc__=body.__doc__, __name__=family.tracer.name, __wrapped__=body)
    return result


class _Family:
    """The traces of one Python function."""

    def __init__(self, tracer: Tracer) -> None:
        self.tracer = tracer
        self.undeclared = [name for name in tracer.parameters if name not in tracer.types]
        self.defaults = {name: p.default for name, p in tracer.parameters.items() if p.default is not p.empty}
        self.known: list[tuple[dict[str, Any], Traces]] = []
        self.latest: Traces | None = None

    def describe(self, name: str, value: Any) -> Any:
        """An Example of an array or number. Anything else that may be passed is a constant of the trace."""
        if has_traced(value):
            array = lift(value)
            return Example(tuple(domain.fixed_size for domain in array.domains), array.dtype.kind)
        if isinstance(self.tracer.types.get(name), t.FunctionType):
            return None
        if name in self.undeclared and (value is None or isinstance(value, bool | str) or callable(value)):
            return value
        try:
            shape, kind = shape_and_kind(value)
        except (ValueError, TypeError):
            shape, kind = (), "O"
        if kind not in "biufc":
            raise CombdiffError(f"`{name}` must be an array of numbers, not {type(value).__name__}")
        return Example(tuple(shape), kind, int(value) if isinstance(value, int | np.integer) else None)

    def for_example(self, example: Mapping[str, Any], sizes: Mapping[str, int] | None) -> Traces:
        shapes: dict[str, Any] = {name: x.shape for name, x in example.items() if isinstance(x, Example)}
        if any(None in shape for shape in shapes.values()):
            return self.tracer.trace(example, sizes)
        ranks = {
            name: (len(x.shape), x.kind) if isinstance(x := example[name], Example) else (x,)
            for name in self.undeclared
        }
        found = next((x for own, x in self.known if own == ranks and _suits(x, example, shapes, sizes)), None)
        if found is None:
            if shapes:
                self._check_declared(shapes)
            found = self.tracer.trace(example, sizes)
            self.known = [*self.known[-_MOST_KEPT:], (ranks, found)]
        self.latest = found
        return found

    def _check_declared(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        types = self.tracer.types.items()
        parameters = tuple(t.Variable(name, kind) for name, kind in types if isinstance(kind, t.TensorType))
        Sizes(Definition(self.tracer.name, parameters, ())).resolve(shapes, {}, 1)


def _suits(traces: Traces, example: Mapping[str, Any], shapes: Any, sizes: Mapping[str, int] | None) -> bool:
    for name, constant in traces.constants.items():
        if isinstance(example[name], Example) and example[name].value != constant:
            return False
    names = {domain.name for domain in traces.definition.domains()}
    try:
        found = Sizes(traces.definition).resolve(
            shapes, {k: n for k, n in (sizes or {}).items() if k in names}, 1 << 20
        )
    except CombdiffError:
        return False
    return not shapes or all(found.get(domain, 0) <= limit for domain, limit in traces.limits.items())


class _Retraced(Function):
    """A function whose trace depends on the call. Apart from calls it stands for the latest trace."""

    def __init__(self, family: _Family, steps: tuple[Step, ...]) -> None:
        self._family, self._steps = family, steps
        self._given = {name: x for method, _, named in steps if method == "bind" for name, x in named.items()}
        self._own = [name for name in family.tracer.parameters if name not in self._given]
        self._relatives = {}
        self._made: dict[Traces, Function] = {}
        self._calls: dict[tuple[Any, ...], Traces] = {}

    @property
    def name(self) -> str:
        parts = (
            part for method, args, _ in self._steps if method == "_derivative" for part in (args[0], *args[1])
        )
        return "_".join([self._family.tracer.name, *parts])

    @property
    def parameters(self) -> tuple[str, ...]:
        operators = {args[0] for method, args, _ in self._steps if method == "_derivative"}
        added = self._latest.parameters if operators & {"pullback", "pushforward", "hvp"} else ()
        return (*self._own, *(name for name in added if name not in self._own))

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        values = dict(zip(self._own, args))
        for name in values.keys() & named.keys():
            raise CombdiffError(f"`{self.name}` was given `{name}` twice")
        values |= named
        for name in (name for name in self._own if name not in values):
            if name not in self._family.defaults:
                raise CombdiffError(f"`{self.name}` takes ({', '.join(self._own)}), but lacks `{name}`")
            values[name] = self._family.defaults[name]
        if any(isinstance(value, Traced) for value in values.values()):
            if not self._steps and not self._family.tracer.types and len(args) <= len(self._own):
                return self._family.tracer.call(values)
            traces = self._inside_a_trace(values)
        else:
            traces = self._traces(values)
        own = [values.pop(name) for name in self._own]
        passed = [value for name, value in zip(self._own, own) if name not in traces.constants]
        return self._function(traces)(*passed, *args[len(own) :], **values)

    def _inside_a_trace(self, values: Mapping[str, Any]) -> Traces:
        try:
            return self._family.for_example(*self._example(values))
        except NeedsSizes:
            # Asking for the sizes starts the caller's trace again, with them fixed.
            for size in (n for value in values.values() if isinstance(value, Traced) for n in value.shape):
                int(size)
            raise self._needs_a_call() from None

    def _example(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, int]]:
        family, given = self._family, {**self._family.defaults, **self._given, **values}
        example = {
            name: family.describe(name, given[name]) for name in family.tracer.parameters if name in given
        }
        return example, {name: int(n) for name, n in given.items() if name not in example and _is_integer(n)}

    def _traces(self, values: Mapping[str, Any]) -> Traces:
        example, sizes = self._example(values)
        key = (*example.items(), *sizes.items())
        traces = self._calls.get(key)
        if traces is None:
            if len(self._calls) >= _MOST_KEPT:
                self._calls, self._made = {}, {}
            try:
                traces = self._calls[key] = self._family.for_example(example, sizes)
            except NeedsSizes:
                raise self._needs_a_call() from None
        self._family.latest = traces
        return traces

    def _function(self, traces: Traces) -> Function:
        made = self._made.get(traces)
        if made is None:
            made = Function(traces.definition)
            for method, args, named in self._steps:
                for name in (
                    name for name in traces.constants if method == "_derivative" and name in args[1]
                ):
                    raise CombdiffError(
                        f"`{name}` is a constant of this trace; for a derivative, pass a float"
                    )
                made = getattr(made, method)(
                    *args, **{k: x for k, x in named.items() if k not in traces.constants}
                )
            self._made[traces] = made
        return made

    def _for_arguments(self, values: Mapping[str, Any]) -> Function:
        family = self._family
        given = {*values, *self._given, *family.defaults}
        is_told = given.issuperset(family.undeclared) and (values or family.latest is None)
        traces = self._traces(values) if is_told else family.latest
        if traces is None:
            raise self._needs_a_call()
        function = self._function(traces)
        unset = {k: x for k, x in family.defaults.items() if k not in values and k in function.parameters}
        return function.bind(**unset) if unset and values.keys() & {*self._own} else function

    @property
    def _latest(self) -> Function:
        return self._for_arguments({})

    def _needs_a_call(self) -> CombdiffError:
        missing = ", ".join(f"`{name}`" for name in self._family.undeclared if name not in self._given)
        cause = f"declare the type of {missing}" if missing else "give its sizes, since its body needs them"
        return CombdiffError(f"`{self.name}` has not been traced yet; call it once, or {cause}")

    def _then(self, method: str, /, *args: Any, **named: Any) -> Function:
        return _Retraced(self._family, (*self._steps, (method, args, named)))

    def _derivative(self, operator: str, names: Sequence[str]) -> Function:
        names = tuple(names or (self._own if len(self._own) == 1 else ()))
        if not names or not all(isinstance(name, str) for name in names):
            raise CombdiffError(f'`{operator}` takes the names of parameters, as in f.{operator}("x")')
        for name in names:
            if name in self._given:
                raise CombdiffError(f"`{name}` is bound; take the derivative first, and bind it afterwards")
            if name not in self._own and name not in self.parameters:
                raise CombdiffError(f"`{self.name}` has no parameter `{name}`{did_you_mean(name, self._own)}")
        return self._relative((operator, *names), lambda: self._then("_derivative", operator, names))

    def bind(self, /, **values: Any) -> Function:
        for name in (
            name for name, value in values.items() if name not in self._own and not _is_integer(value)
        ):
            if name not in self.parameters:
                raise CombdiffError(f"`{self.name}` has no parameter `{name}`{did_you_mean(name, self._own)}")
        return self._then("bind", **values)

    def options(self, **settings: Any) -> Function:
        Function(Definition("", (), ())).options(**settings)
        return self._then("options", **settings)

    def plan(self, /, **sizes: int) -> Any:
        return self._for_arguments(sizes).plan(**sizes)

    def source(self, /, library: str = "numpy", **sizes: int) -> str:
        return self._for_arguments(sizes).source(library, **sizes)

    def __getattr__(self, name: str) -> Any:
        if name in vars(Function(Definition("", (), ()))):
            return getattr(self._latest, name)
        raise AttributeError(f"a Function has no attribute `{name}`")

    def _repr_latex_(self) -> Any:
        with suppress(CombdiffError):
            return super()._repr_latex_()

    def __repr__(self) -> str:
        return f"<combdiff.Function {self.name}({', '.join(self._own)})>"

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, as Python pickles functions. One that has no such name is stored as its latest trace."""
        tracer = self._family.tracer
        module, name = tracer.body.__module__, getattr(tracer.body, "__qualname__", "")
        found = getattr(sys.modules.get(module), name, None)
        if found is tracer.body:
            return restored, (module, name, self._steps, tracer.written)
        if isinstance(found, _Retraced) and found._family is self._family and not found._steps:
            return restored, (module, name, self._steps)
        return self._latest.__reduce__()


# What a Function works out once and keeps, this one asks of its latest trace each time.
for _name in (name for name, member in vars(Function).items() if isinstance(member, cached_property)):
    setattr(_Retraced, _name, property(lambda self, name=_name: getattr(self._latest, name)))  # type: ignore[misc]


def restored(module: str, name: str, steps: tuple[Step, ...], written: Any = None) -> Function:
    """Stored pickles name this function, so it cannot move."""
    found = getattr(import_module(module), name)
    return _Retraced(found._family if written is None else _Family(Tracer(found, *written)), steps)


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer)
