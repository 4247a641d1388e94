"""A decorated function whose declared types settle its trace."""

from collections.abc import Callable
from typing import Any

from combdiff.decorator.family import Family, refuse_matrix
from combdiff.frontend.tracing.constants import has_traced
from combdiff.frontend.tracing.tracer import Specialisation
from combdiff.functions import Function
from combdiff.runtime.libraries import hidden_from_torch_compile


class TracedOnce(Function):
    """A plain Function, except that a call of it or of a relative first compares the trace with the body."""

    def __init__(self, function: Function, family: Family, trace: Specialisation) -> None:
        super().__init__(function._definition, function._bound, function._options)
        self._family, self._trace, self._comparison = family, trace, family.comparison(trace)

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        result = super().__call__(*args, **named)
        if self._comparison.is_due:
            hidden_from_torch_compile(TracedOnce._compare)(self, args, named)
        return result

    def _compare(self, args: tuple[Any, ...], named: dict[str, Any]) -> None:
        given, sizes = self._in_order(args, named)
        values = self._bound | dict(zip(self.parameters, given))
        if not sizes and values.keys() >= self._family.tracer.parameters.keys() and not has_traced(values):
            self._comparison.run(values, {}, self._options)

    def _relative(self, key: tuple[Any, ...], make: Callable[[], Function]) -> Function:
        return super()._relative(key, lambda: self._kin(make()))

    def bind(self, /, **values: Any) -> Function:
        for name, value in values.items():
            refuse_matrix(name, value)
        return self._kin(super().bind(**values))

    def options(self, **settings: Any) -> Function:
        return self._kin(super().options(**settings))

    def _in_order(self, args: Any, named: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, int]]:
        given, sizes = super()._in_order(args, named)
        for name, value in zip(self.parameters, given):
            refuse_matrix(name, value)
        return given, sizes

    def _kin(self, function: Function) -> Function:
        return TracedOnce(function, self._family, self._trace) if type(function) is Function else function
