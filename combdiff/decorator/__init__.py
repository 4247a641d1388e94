"""`@cd.function`: a Python function, traced into a `Function`."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, overload

from combdiff.decorator.family import Family
from combdiff.decorator.traced_once import TracedOnce
from combdiff.decorator.traced_per_call import Step, TracedPerCall
from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.trace import NeedsCall
from combdiff.frontend.tracing.tracer import Arguments, Tracer
from combdiff.functions import Function

Body = Callable[..., Any]


@overload
def function(body: Body, /, **types: str) -> Function: ...
@overload
def function(declarations: str = "", /, **types: str) -> Callable[[Body], Function]: ...
def function(first: Body | str = "", /, **types: str) -> Function | Callable[[Body], Function]:
    """Makes a `Function` of a Python function that uses NumPy, or `cd.sum` and `cd.array`.

    Keywords give the types of parameters, as in `A="complex[N, N] hermitian"`, and a first string holds
    `domain` and `type` statements. A parameter with no type takes its rank and dtype from each call::

        @cd.function(A="real[N, N] symmetric")
        def energy(x, A):
            return x @ A @ x

        energy.grad("x")(np.ones(2), np.eye(2))
    """
    if isinstance(first, str):
        return lambda body: _decorated(body, first, types)
    return _decorated(first, "", types)


def _decorated(body: Body, declarations: str, types: Mapping[str, str]) -> Function:
    family = Family(Tracer(body, declarations, types))
    result: Function = TracedPerCall(family, (), restored)
    if not family.undeclared:
        try:
            general = family.traced(Arguments())
        except NeedsCall:
            pass
        except CombdiffError as error:
            # It may call a helper that is defined further down.
            if not isinstance(error.__cause__, NameError):
                raise
        else:
            is_continuous = any(domain.kind == "continuous" for domain in general.definition.domains())
            is_restricted = (
                general.definition.requirements or general.dtypes is not None or general.may_catch_failures
            )
            if is_continuous or not (is_restricted or family.defaults or family.takes_more):
                result = TracedOnce(Function(general.definition), family, general)
    vars(result).update(__doc__=body.__doc__, __name__=family.tracer.name, __wrapped__=body)
    return result


def restored(module: str, name: str, steps: tuple[Step, ...], written: Any = None) -> Function:
    """Finds a pickled function by its name. Stored pickles name this function, so it cannot move."""
    found = getattr(import_module(module), name)
    return TracedPerCall(
        found._family if written is None else Family(Tracer(found, *written)), steps, restored
    )
