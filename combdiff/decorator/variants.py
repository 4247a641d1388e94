"""One trace of a decorated function, with the derivatives, bindings and options that were asked of it."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.nests import Structure, matched, names_in, put_together
from combdiff.frontend.tracing.trace import Outcome
from combdiff.frontend.tracing.tracer import Specialisation
from combdiff.functions import Function
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.definition import leaves, shaped_like
from combdiff.printing.readable import readable
from combdiff.printing.shortest import shortest
from combdiff.simplify import simplify_tensor

# A method of Function, with its arguments.
Step = tuple[str, tuple[Any, ...], Mapping[str, Any]]


def is_added_name(name: str) -> bool:
    """Whether it is named like a direction or cotangent that a derivative adds."""
    return re.fullmatch(r"[vk][\d_]*", name) is not None


def added_arguments(steps: Sequence[Step], parameters: Container[str]) -> int:
    """How many arguments the derivatives add at least."""
    derivatives = [args for method, args, _ in steps if method == "_derivative"]
    directions = sum(len(args[1]) for args in derivatives if args[0] in ("hvp", "pushforward"))
    bound = sum(is_added_name(name) and name not in parameters for _, _, named in steps for name in named)
    return max(0, directions + sum(args[0] == "pullback" for args in derivatives) - bound)


def widened(args: Sequence[Any]) -> list[Any]:
    """The arguments, with NumPy's floats in double precision."""
    return [x.astype(np.result_type(x, np.float64), copy=False) if is_inexact(x) else x for x in args]


def is_inexact(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fc"


class Variant:
    """`function` takes and gives the parts of nests one by one. A call of the variant has them nested."""

    def __init__(self, trace: Specialisation, nests: Mapping[str, Structure], steps: Sequence[Step]) -> None:
        self._outcomes, self._constants, self._nests = trace.outcomes, trace.constants, nests
        self._widens = trace.has_integer_arithmetic
        self.function = Function(trace.definition)
        # The places of the results among the outputs of `function`, and the nests of the added arguments.
        self._results: Any = shaped_like(trace.definition.result, iter(trace.definition.outputs))
        self._directions: list[Structure | str] = []
        for method, args, named in steps:
            if method == "_derivative":
                self._differentiate(*args)
            else:
                self.function = getattr(self.function, method)(*args, **self._parts(named, method == "bind"))
        traced = {parameter.name for parameter in trace.definition.parameters}
        self.own = [name for name in self.function.parameters if name in traced]
        self.added = [name for name in self.function.parameters if name not in traced]
        self.is_direct = not (nests or trace.outcomes or trace.may_catch_failures or self._widens)

    def _parts(self, named: Mapping[str, Any], are_arguments: bool) -> dict[str, Any]:
        if not are_arguments:
            return dict(named)
        pairs = (
            pair for name, value in named.items() for pair in matched(self._nests.get(name, name), value)
        )
        return {name: value for name, value in pairs if name not in self._constants}

    def _variables(self, nest: Structure | str) -> list[str]:
        """The parts of a nest that have derivatives."""
        if isinstance(nest, str):
            return [nest]
        tables = {
            p.name for p in self.function._free if isinstance(p, t.Variable) and p.type.values is not None
        }
        return [name for name in names_in(nest) if name not in self._constants and name not in tables]

    def _differentiate(self, operator: str, names: Sequence[str]) -> None:
        for name in (name for name in names if name in self._constants):
            raise CombdiffError(f"`{name}` is a constant of this trace; for a derivative, pass a float")
        nests = [self._nests.get(name, name) for name in names]
        variables = [self._variables(nest) for nest in nests]
        count = len(self.function.parameters)
        self.function = self.function._derivative(operator, [name for own in variables for name in own])
        if operator in ("hvp", "pushforward"):
            self._directions += nests
        elif operator == "pullback":
            self._directions += [""] * (len(self.function.parameters) - count)

        def by_variable(inner: Any) -> Any:
            each = tuple(_Nested(nest, dict.fromkeys(own, inner)) for nest, own in zip(nests, variables))
            return each[0] if len(each) == 1 else each

        if operator == "jacobian":
            self._results = _mapped(self._results, by_variable(None))
        elif operator == "value_and_grad":
            self._results = None, by_variable(None)
        elif operator != "pushforward":
            self._results = by_variable(by_variable(None) if operator == "hessian" else None)

    def __call__(self, values: Mapping[str, Any], added: Sequence[Any], named: Mapping[str, Any]) -> Any:
        passed = [values[name] for name in self.own]
        if self._nests:
            directions = [dict(matched(nest, x)) for nest, x in zip(self._directions, added)]
            added = [
                own[name] for nest, own in zip(self._directions, directions) for name in self._variables(nest)
            ]
        result = self._in_enough_precision([*passed, *added], named)
        return _filled(self._results, iter(leaves(result))) if self._nests else result

    def _in_enough_precision(self, args: list[Any], named: Mapping[str, Any]) -> Any:
        """Computes in double precision if single would round integers, as NumPy does."""
        floats = list(filter(is_inexact, [*args, *self.function._bound.values()]))
        sized = [x for x in floats if x.ndim] or floats
        if not self._widens or not floats or any(np.finfo(x.dtype).bits > 32 for x in sized):
            return self.function(*args, **named)
        result = self.function(*widened(args), **named)
        narrow = (x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in leaves(result))
        return shaped_like(result, narrow)

    @cached_property
    def printed(self) -> Function:
        """The function for `str` and `latex`, which assumes the outcomes of its branches."""
        if not self._outcomes:
            return self.function
        assumed = tuple(map(_assumption, self._outcomes))
        shown, definition = Function(self.function._definition), shortest(self.function._definition)
        vars(shown)["_shortest"] = readable(replace(definition, assumptions=definition.assumptions + assumed))
        return shown

    def refuse_branches(self, purpose: str) -> None:
        """Raises an error if the function holds only for some values."""
        for outcome in self._outcomes[:1]:
            raise CombdiffError(
                f"`{self.function.name}` depends on the outcome of this branch, so it cannot be {purpose}; "
                "write the branch with `np.where`",
                outcome.place,
            )


class _Nested:
    """The form of a result for one variable: its nest, and the form of the result for each part."""

    def __init__(self, nest: Structure | str, parts: Mapping[str, Any]) -> None:
        self.nest, self.parts = nest, parts


def _mapped(form: Any, new: Any) -> Any:
    """The form with `new` in place of each single array."""
    if isinstance(form, _Nested):
        return _Nested(form.nest, {name: _mapped(part, new) for name, part in form.parts.items()})
    return tuple(_mapped(part, new) for part in form) if isinstance(form, tuple) else new


def _filled(form: Any, arrays: Any) -> Any:
    if isinstance(form, _Nested):
        return put_together(form.nest, {name: _filled(part, arrays) for name, part in form.parts.items()})
    return tuple(_filled(part, arrays) for part in form) if isinstance(form, tuple) else next(arrays)


def _assumption(outcome: Outcome) -> tuple[t.Tensor, t.Tensor]:
    tensor, value = outcome.tensor, np.asarray(outcome.value, float)
    if value.size and (value == value.flat[0]).all():
        expected: t.Tensor = build.tabulate(tensor.domains, lambda *_: build.number(float(value.flat[0])))
    else:
        expected = t.Data("outcome", t.TensorType(tensor.domains), value.shape, value.tobytes())
    return simplify_tensor(tensor), simplify_tensor(expected)
