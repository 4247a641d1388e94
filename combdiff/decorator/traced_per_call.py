"""A decorated function whose trace depends on the call."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from types import MethodType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from combdiff.decorator.family import MOST_KEPT, Family, Invocation
from combdiff.decorator.variants import Step, Variant, added_arguments, is_added_name, is_inexact
from combdiff.errors import CombdiffError, did_you_mean
from combdiff.frontend.tracing.arrays import Traced
from combdiff.frontend.tracing.constants import has_traced
from combdiff.frontend.tracing.nests import Structure
from combdiff.frontend.tracing.python.calls import hooked
from combdiff.frontend.tracing.trace import NeedsCall
from combdiff.frontend.tracing.tracer import Specialisation, Tracer
from combdiff.functions import Function
from combdiff.ir.definition import Definition
from combdiff.objectives import Objective
from combdiff.runtime.libraries import hidden_from_torch_compile

__all__ = ["Step", "TracedPerCall"]


class TracedPerCall(Function):
    """Apart from calls it stands for the latest trace. `steps` lead to it from the decorated function."""

    def __init__(self, family: Family, steps: tuple[Step, ...], restore: Callable[..., Function]) -> None:
        self._family, self._steps, self._restore = family, steps, restore
        self._given = {name: x for method, _, named in steps if method == "bind" for name, x in named.items()}
        self._own = [name for name in family.tracer.parameters if name not in self._given]
        self._added = added_arguments(steps, family.tracer.parameters)
        self._relatives = {}
        self._variants: WeakKeyDictionary[Specialisation, Variant] = WeakKeyDictionary()
        # By the shapes and dtypes of the arguments, for calls that need nothing but their Function.
        self._shortcuts: dict[tuple[Any, ...], tuple[Any, Function, tuple[Any, ...]]] = {}

    @property
    def name(self) -> str:
        derivatives = (args for method, args, _ in self._steps if method == "_derivative")
        return "_".join([self._family.tracer.name, *(x for args in derivatives for x in (args[0], *args[1]))])

    @property
    def parameters(self) -> tuple[str, ...]:
        added = self._latest.added if self._added else ()
        return (*self._own, *added)

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        key = (
            None if named else tuple([(x.shape, x.dtype) if type(x) is np.ndarray else type(x) for x in args])
        )
        shortcut = self._shortcuts.get(key or ())
        if shortcut is None or key is None:
            return hidden_from_torch_compile(TracedPerCall._call)(self, args, named, key)
        self._family.latest, function, defaults = shortcut
        return function(*args, *defaults)

    def _call(self, args: Sequence[Any], named: dict[str, Any], key: tuple[Any, ...] | None) -> Any:
        given, added, rest = self._sorted(args, named)
        family, tracer = self._family, self._family.tracer
        if has_traced(given) and not self._steps and not tracer.types and not added:
            return tracer.call(hooked(tracer.body), family.defaults | given, {})
        call, trace = self._trace_for(given | rest)
        variant = self._variant(trace, call.arguments.nests)
        try:
            result = variant(call.values, added, rest)
        except CombdiffError:
            if not trace.may_catch_failures:
                raise
            # This trace follows the body's handler, and serves this call alone.
            handled = tracer.trace(replace(call.arguments, has_failed=True))
            return self._variant(handled, call.arguments.nests)(call.values, added, rest)
        if has_traced(call.values):
            return result
        comparison = family.comparison(trace)
        options = replace(variant.function._options, sizes=call.arguments.sizes or {})
        comparison.run(call.values, call.arguments.nests, options)
        is_plain = all(
            type(x) in (float, np.float64) or type(x) is np.ndarray and is_inexact(x) for x in args
        )
        is_settled = not comparison.is_due or options.checks == "none"
        if key and is_plain and is_settled and variant.is_direct:
            passed = [*(call.values[name] for name in variant.own), *added]
            if len(passed) >= len(args) and all(a is b for a, b in zip(args, passed)):
                if len(self._shortcuts) >= MOST_KEPT:
                    self._shortcuts = {}
                self._shortcuts[key] = family.latest, variant.function, tuple(passed[len(args) :])
        return result

    def _sorted(
        self, args: Sequence[Any], named: dict[str, Any]
    ) -> tuple[dict[str, Any], Sequence[Any], dict[str, Any]]:
        """The arguments of the body, those that derivatives added after them, and the other keywords."""
        family, tracer = self._family, self._family.tracer
        rest = {name: x for name, x in named.items() if name not in self._own}
        more_named = {name: rest.pop(name) for name in list(rest) if self._is_for_the_body(name)}
        added = self._added - sum(map(is_added_name, rest))
        needed = max(
            (n + 1 for n, name in enumerate(self._own) if name not in {*family.defaults, *named}), default=0
        )
        count = max(needed, len(args) - max(added, 0))
        by_place = [name for name in self._own if tracer.parameters[name].kind.name != "KEYWORD_ONLY"]
        places = by_place if tracer.more_args else self._own
        given = dict(zip(places, args[:count]))
        for name in given.keys() & named.keys():
            raise CombdiffError(f"`{self.name}` was given `{name}` twice")
        end = count if tracer.more_args else len(given)
        if tracer.more_args and args[len(given) : end]:
            given[tracer.more_args] = tuple(args[len(given) : end])
        if tracer.more_named and more_named:
            given[tracer.more_named] = more_named
        given |= {name: x for name, x in named.items() if name in self._own}
        for name in (name for name in self._own if name not in given and name not in family.defaults):
            raise CombdiffError(f"`{self.name}` takes ({', '.join(self._own)}), but lacks `{name}`")
        return given, args[end:], rest

    def _is_for_the_body(self, keyword: str) -> bool:
        tracer = self._family.tracer
        is_added = self._added and is_added_name(keyword)
        return bool(tracer.more_named) and keyword not in tracer.declarations.domains and not is_added

    def _trace_for(self, given: Mapping[str, Any]) -> tuple[Invocation, Specialisation]:
        family, given = self._family, {**self._given, **given}
        call = family.invocation(given)
        try:
            if has_traced(given):
                return call, family.trace_for(call._replace(arguments=replace(call.arguments, evaluate=None)))
            return call, family.trace_for(call)
        except NeedsCall:
            # Asking for the sizes starts the caller's trace again, with them fixed.
            for size in (
                n for value in call.values.values() if isinstance(value, Traced) for n in value.shape
            ):
                int(size)
            raise self._needs_a_call() from None
        except CombdiffError:
            if call.arguments.nests:
                # The body may treat a list of equal arrays as one array.
                with suppress(CombdiffError):
                    call = family.invocation(given, stacking=True)
                    return call, family.trace_for(call)
            raise

    def _variant(self, trace: Specialisation, nests: Mapping[str, Structure]) -> Variant:
        if trace not in self._variants:
            self._variants[trace] = Variant(trace, nests, self._steps)
        return self._variants[trace]

    def _variant_for(self, values: Mapping[str, Any]) -> Variant:
        family = self._family
        is_told = {*values, *self._given, *family.defaults}.issuperset(family.undeclared)
        if is_told and (values or family.latest is None):
            call, trace = self._trace_for(values)
            return self._variant(trace, call.arguments.nests)
        if family.latest is None:
            raise self._needs_a_call()
        return self._variant(*family.latest)

    @property
    def _latest(self) -> Variant:
        return self._variant_for({})

    def _for_arguments(self, values: Mapping[str, Any]) -> Function:
        function, defaults = self._variant_for(values).function, self._family.defaults
        unset = {
            name: x for name, x in defaults.items() if name not in values and name in function.parameters
        }
        return function.bind(**unset) if unset and values.keys() & {*self._own} else function

    def _needs_a_call(self) -> CombdiffError:
        missing = ", ".join(f"`{name}`" for name in self._family.undeclared if name not in self._given)
        cause = f"declare the type of {missing}" if missing else "give its sizes, if its body needs no more"
        return CombdiffError(f"`{self.name}` has not been traced yet; call it once, or {cause}")

    def _then(self, method: str, /, *args: Any, **named: Any) -> Function:
        return TracedPerCall(self._family, (*self._steps, (method, args, named)), self._restore)

    def _derivative(self, operator: str, names: Sequence[str]) -> Function:
        required = [name for name in self._own if name not in self._family.defaults]
        names = tuple(names or next((own for own in (self._own, required) if len(own) == 1), ()))
        if not names or not all(isinstance(name, str) for name in names):
            raise CombdiffError(f'`{operator}` takes the names of parameters, as in f.{operator}("x")')
        for name in names:
            if name in self._given:
                raise CombdiffError(f"`{name}` is bound; take the derivative first, and bind it afterwards")
            self._check_name(name)
        return self._relative((operator, *names), lambda: self._then("_derivative", operator, names))

    def _with_sparse_results(self) -> Function:
        return self._relative(("sparse",), lambda: self._then("_with_sparse_results"))

    def _check_name(self, name: str) -> None:
        if name not in self._own and name not in self.parameters:
            raise CombdiffError(f"`{self.name}` has no parameter `{name}`{did_you_mean(name, self._own)}")

    def bind(self, /, **values: Any) -> Function:
        for name in (name for name, value in values.items() if not isinstance(value, int | np.integer)):
            self._check_name(name)
        return self._then("bind", **values)

    def options(self, **settings: Any) -> Function:
        Function(Definition("", (), ())).options(**settings)
        return self._then("options", **settings)

    def objective(self, /, **start: Any) -> Objective:
        call, trace = self._trace_for(start)
        for name in call.arguments.nests.keys() & start.keys():
            raise CombdiffError(
                f"`objective` takes arrays, but `{name}` is nested; give its parts as parameters"
            )
        variant = self._variant(trace, call.arguments.nests)
        self._family.comparison(trace).run(call.values, call.arguments.nests, variant.function._options)
        if not trace.outcomes and not trace.may_catch_failures:
            return super().objective(**start)
        # Each point of the search finds its own branches.
        fixed = {
            name: x for name, x in self._family.defaults.items() if name in self._own and name not in start
        }
        function = self.bind(**fixed, **{name: n for name, n in start.items() if name not in self._own})
        return function._objective([start[name] for name in function.parameters])

    def plan(self, /, **sizes: int) -> Any:
        return self._for_arguments(sizes).plan(**sizes)

    def source(self, /, library: str = "numpy", **sizes: int) -> str:
        self._variant_for(sizes).refuse_branches("made a module")
        return self._for_arguments(sizes).source(library, **sizes)

    def latex(self, **settings: Any) -> str:
        return self._latest.printed.latex(**settings)

    def __str__(self) -> str:
        return str(self._latest.printed)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(Function(Definition("", (), ()))):
            raise AttributeError(f"a Function has no attribute `{name}`")
        if name == "_definition":
            self._latest.refuse_branches("used as one formula")
        return getattr(self._latest.function, name)

    def __get__(self, instance: Any, owner: type | None = None) -> Function:
        """As a method it is the decorated bound method, which the instance keeps."""
        tracer = self._family.tracer
        is_method = next(iter(tracer.parameters), None) == "self" and not self._steps
        if instance is None or not is_method:
            return self
        method = TracedPerCall(
            Family(Tracer(MethodType(tracer.body, instance), *tracer.written)), (), self._restore
        )
        if hasattr(instance, "__dict__") and getattr(owner, tracer.body.__name__, None) is self:
            vars(instance)[tracer.body.__name__] = method
        return method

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
            return self._restore, (module, name, self._steps, tracer.written)
        if isinstance(found, TracedPerCall) and found._family is self._family and not found._steps:
            return self._restore, (module, name, self._steps)
        self._latest.refuse_branches("pickled without a name in a module")
        return self._latest.function.__reduce__()


def _of_the_latest_trace(name: str) -> property:
    return property(lambda self: getattr(self._latest.function, name))


# What a Function works out once and keeps, this one asks of its latest trace each time.
for _name in (name for name, member in vars(Function).items() if isinstance(member, cached_property)):
    setattr(TracedPerCall, _name, _of_the_latest_trace(_name))
