"""The array that a traced function receives. It hands every operation to a rule, which builds terms."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import user_lines
from combdiff.frontend.tracing.masks import index_value, is_size, position
from combdiff.frontend.tracing.trace import ACTIVE, LONG_TRACE, NeedsCall, Outcome, Restart, current
from combdiff.ir import build, node
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, Index, IndexExpr, Lookup, fresh_axes, index_values
from combdiff.operations.elementary import nonzero

Kind = Literal["bool", "int", "float"]
Rule = TypeVar("Rule", bound=Callable[..., Any])

# By NumPy's name for the operation, such as "sum", "add.outer" or "linalg.inv".
RULES: dict[str, Callable[..., Any]] = {}

_METHODS = """
    all any argmax argmin argpartition argsort astype choose clip compress conj conjugate copy cumprod cumsum
    diagonal dot max mean min nonzero prod put ravel repeat round searchsorted squeeze std sum
    swapaxes take trace var view
"""
# These packages must not take a traced array for NumPy's own.
_NOT_MISLED = ("combdiff", "numpy", "scipy", "pandas", "abc")


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Registers a function as the rule of the operations with these names."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def rule_name(function: Any) -> str:
    """SciPy's `linalg.inv` is "linalg.inv", unless "scipy.linalg.inv" has a rule. `special.softmax` is "softmax"."""
    library, *modules = function.__module__.split(".")
    name = ".".join([*(part for part in modules if part != "special" and part[0] != "_"), function.__name__])
    return f"{library}.{name}" if f"{library}.{name}" in RULES else name


def run(name: str, /, *args: Any, **named: Any) -> Any:
    """Traces the operation with this name. A failure ends the trace, even if the user's code catches it."""
    trace = current()
    if trace.on_operation is not None:
        trace.on_operation()
    trace.operations += not trace.open_rules
    if trace.operations == LONG_TRACE and not trace.open_rules:
        trace.busy_line = user_lines.here()
    trace.open_rules += 1
    try:
        return RULES["operation"](name, args, named)
    except Exception as error:
        if error is trace.catchable:
            raise
        trace.stop(user_lines.located(error, f"`{name}`"))
    finally:
        trace.open_rules -= 1


def has_rule(ufunc: np.ufunc) -> bool:
    return ufunc.__name__ in RULES


def run_ufunc(ufunc: np.ufunc, method: str, /, *args: Any, **named: Any) -> Any:
    """Traces a call of a ufunc, or of a method of it such as `reduce`."""
    name = ufunc.__name__
    if method in ("outer", "at"):
        return run(f"ufunc.{method}", name, *args, **named)
    if method != "__call__":
        return run(f"{name}.{method}", *args, **named)
    if len(args) > ufunc.nin:
        args, named["out"] = args[: ufunc.nin], args[ufunc.nin :]
    return run(name, *args, **named)


def refuse(message: str) -> NoReturn:
    """Ends the trace with an error at the user's line, even if their code catches it."""
    current().stop(CombdiffError(message, user_lines.here()))


@dataclass(eq=False)
class View:
    """How an array was made from `parent` by an operation after which NumPy's arrays may share memory."""

    parent: Traced
    # The operation on a traced array, and on a NumPy array. The latter gives None where it copies.
    reread: Callable[[Traced], Traced]
    locate: Callable[[Any], Any]
    # The parent's version that the array reflects, and the number of writes in the trace when that was checked.
    version: int
    writes: int


def substituted(term: t.Scalar, values: Mapping[Index, IndexExpr]) -> t.Scalar:
    def is_affected(part: node.Node) -> bool:
        return part not in values and not part.free_indices.isdisjoint(values)

    done: dict[Any, Any] = dict(values)
    for part in node.postorder([term], is_affected):
        if part not in done:
            done[part] = part.with_children(done.__getitem__) if is_affected(part) else part
    result: t.Scalar = done[term]
    return position(result.value) if isinstance(result, t.Position) else result


class Traced(NDArrayOperatorsMixin):
    """`body` is its element at `axes`. The body of a "bool" array has the shape that `masks` describes."""

    def __init__(self, axes: Sequence[Index], body: t.Scalar, kind: Kind = "float") -> None:
        self._axes, self._body, self.kind = tuple(axes), body, kind
        self.trace = current()
        # Single elements that were written over `_body`, by their places.
        self.patches: dict[tuple[int, ...], t.Scalar] = {}
        self.origin: View | None = None
        self.version = 0
        # The dtype that NumPy would give it. It is None for what promotes like a Python number.
        self.stored: np.dtype[Any] | None = None
        self.branches_before = self.trace.branches
        # The branch after which another name may or may not stand for this array.
        self.merged_at: str | None = None
        self.is_read_only = False
        # The first variable that the code read it from.
        self.name = ""

    @classmethod
    def of(cls, tensor: t.Tensor, kind: Kind = "float") -> Traced:
        axes = fresh_axes(tensor.domains)
        if tensor.type.values is not None:
            return cls(axes, t.Position(Lookup(tensor, axes, tensor.type.values)), "int")
        return cls(axes, nonzero(tensor[axes]) if kind == "bool" else tensor[axes], kind)

    def update(self) -> None:
        """Takes in what was written to the arrays that this one is a view of."""
        if self.origin is not None and self.origin.writes != self.trace.writes:
            RULES["update view"](self)

    @property
    def axes(self) -> tuple[Index, ...]:
        self.update()
        return self._axes

    @property
    def body(self) -> t.Scalar:
        self.update()
        if self.patches:
            self._body, self.patches = RULES["patched body"](self), {}
        return self._body

    @property
    def unpatched(self) -> Traced:
        return Traced(self.axes, self._body, self.kind)

    @property
    def is_complex(self) -> bool:
        return self._body.is_complex

    def become(self, other: Traced) -> Traced:
        """Takes the elements of another array of the same shape."""
        self._axes, self._body, self.patches = other.axes, other._body, dict(other.patches)
        self.version += 1
        return self

    @property
    def domains(self) -> tuple[Domain, ...]:
        return tuple(axis.domain for axis in self.axes)

    @property
    def tensor(self) -> t.Tensor:
        body = self.body
        is_closed = isinstance(body, t.Element) and body.tensor.free_indices.isdisjoint(self.axes)
        if (
            isinstance(body, t.Element)
            and is_closed
            and (body.args, body.tensor.domains) == (self.axes, self.domains)
        ):
            return body.tensor
        return t.Array(self.axes, body)

    def at(self, args: Sequence[IndexExpr]) -> t.Scalar:
        """An element. What has no work worth sharing is written out, so that indices and masks stay visible."""
        if self.kind == "bool" or isinstance(self.body, t.Const | t.Position | t.Element):
            return substituted(self.body, index_values(self.axes, args))
        return self.body if build.rational_value(self.body) is not None else self.tensor[args]

    def aligned(self, axes: Sequence[Index]) -> t.Scalar:
        """The element under the last of these indices, which range over domains of equal size or broadcast."""
        pairs = zip(axes[len(axes) - self.ndim :], self.domains)
        return self.at([moved(axis, domain) for axis, domain in pairs])

    def describe(self) -> str:
        return build.describe_shape(self.tensor)

    ndim = property(lambda self: len(self.axes))
    T = property(partial(run, "transpose"))
    mT = property(partial(run, "matrix_transpose"))
    real = property(partial(run, "real"))
    imag = property(partial(run, "imag"))
    size = property(partial(run, "size"))
    shape = property(partial(run, "shape"))

    flat = property(partial(run, "ravel"))
    # Where and how it lies in memory does not change its values.
    device, flags = "cpu", np.empty(1).flags
    # pandas leaves its arithmetic to an operand that outranks a DataFrame.
    __pandas_priority__ = 5000

    @property
    def dtype(self) -> np.dtype[Any]:
        self.trace.has_told_dtypes |= not self.trace.open_rules
        if self.stored is not None:
            return self.stored
        return np.dtype("complex" if self.is_complex else self.kind)

    @property
    def python_type(self) -> type:
        """The class that it would have outside a trace."""
        if self.ndim:
            return np.ndarray
        if self.stored is None:
            return complex if self.is_complex else {"bool": bool, "int": int, "float": float}[self.kind]
        return self.dtype.type

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """Python's own tests of classes, as in `match` and `singledispatch`, see what the user's code would."""
        asking = sys._getframe(1).f_globals.get("__name__", "")
        is_ours = self.trace.open_rules or asking.partition(".")[0] in _NOT_MISLED
        return type(self) if is_ours or ACTIVE.get() is not self.trace else self.python_type

    def transpose(self, *axes: Any) -> Any:
        return run(
            "transpose", self, axes[0] if len(axes) == 1 and not _is_integer(axes[0]) else axes or None
        )

    def reshape(self, *shape: Any, **named: Any) -> Any:
        return run("reshape", self, shape[0] if len(shape) == 1 else shape, **named)

    def flatten(self, order: str = "C") -> Any:
        return run("copy", run("ravel", self, order))

    def item(self, *place: Any) -> Any:
        return self[place] if len(place) > 1 else self.flat[place[0]] if place else self.reshape(())[()]

    def tolist(self) -> Any:
        return [part.tolist() for part in self] if self.ndim else self

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, axis: int = -1, **named: Any) -> None:
        self[...] = np.sort(self, axis, **named)

    def partition(self, kth: Any, axis: int = -1, **_: Any) -> None:
        self.sort(axis)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS.split():
            if name == "compress":
                return lambda condition, axis=None: run(name, condition, self, axis)
            is_own = name in ("astype", "copy", "view")
            return partial(run, name, self) if is_own else partial(RULES["call"], getattr(np, name), self)
        if hasattr(np.ndarray, name) and not name.startswith("__"):
            refuse(f"`.{name}` of an array cannot be traced; use NumPy's functions of the array's values")
        raise AttributeError(f"an array has no `{name}`")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **named: Any) -> Any:
        if method == "__call__" and not has_rule(ufunc):
            return RULES["call"](ufunc, *args, **named)
        return run_ufunc(ufunc, method, *args, **named)

    def __array_function__(self, function: Any, _: Any, args: Any, named: Any) -> Any:
        return RULES["call"](function, *args, **named)

    def __getitem__(self, key: Any) -> Any:
        return run("getitem", self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        run("setitem", self, key, value)

    def _inline(self, *call: Any) -> Any:
        """What a `Function` returns when this is among its arguments."""
        return run("inline", *call)

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("len() of unsized object")
        return int(self.shape[0])

    def __iter__(self) -> Iterator[Any]:
        return (self[n] for n in range(len(self)))

    def __bool__(self) -> bool:
        mask = self if self.kind == "bool" else self != 0
        test = mask.body
        is_about_sizes = isinstance(test, t.Guard) and is_size(test.conditions[0].value)
        if isinstance(test, t.Guard) and is_about_sizes and test.body is t.ONE and not self.ndim:
            return self.trace.decide(test.conditions[0])
        return bool(mask.concrete())

    def __index__(self) -> int:
        value = index_value(self.body)
        if not self.ndim and value is not None and not value.terms:
            return value.constant
        if self.kind == "float":
            raise TypeError("a float cannot be interpreted as an integer")
        return int(self.concrete())

    def __int__(self) -> int:
        return operator.index(run("astype", self, int) if self.kind == "float" else self)

    def __round__(self, digits: int | None = None) -> Any:
        return run("astype", np.round(self), int) if digits is None else np.round(self, digits)

    def __float__(self) -> float:
        return float(self.concrete())

    def __complex__(self) -> complex:
        return complex(self.concrete())

    def __hash__(self) -> int:
        return hash(self.concrete().item() if not self.ndim else [])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.concrete(), dtype)

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return array

    def __format__(self, _: str) -> str:
        return repr(self)

    def concrete(self) -> Any:
        """The NumPy array of its values in this call. The trace then serves only calls that give the same."""
        trace, exact = self.trace, build.rational_value(self.body)
        dtype = self.stored or np.dtype("complex" if self.is_complex else self.kind)
        if exact is not None and not self.ndim:
            return np.array(int(exact) if self.kind == "int" else float(exact), dtype)
        if self.body.free_indices.difference(self.axes):
            refuse("what depends on an index of `cd.sum` or `cd.array` has no one value; use `np.where`")
        self.fix_sizes_and_counts()
        variables = self.body.free_variables
        if variables and self.kind == "float":
            refuse(
                "this hands a traced value to code that needs plain numbers, and the derivative would be lost; "
                "write that step with NumPy's functions"
            )
        if any(isinstance(x, t.Variable) and x.serial for x in variables):
            refuse("inside `cd.loop` this cannot depend on the state or the step; use `np.where`")
        if variables:
            trace.needs_one_arm()
        if trace.evaluate is None:
            trace.stop(NeedsCall())
        tensor = self.tensor
        if tensor not in trace.outcomes:
            value = trace.evaluate(tensor)
            value = np.asarray(np.rint(value) if self.kind == "int" else value).astype(dtype)
            if not variables:
                return value
            trace.outcomes[tensor] = Outcome(tensor, value, user_lines.here())
        return trace.outcomes[tensor].value.copy()

    def fix_sizes_and_counts(self) -> None:
        """Starts again with sizes and integer arguments as constants, if they alone decide the value."""
        variables = self.body.free_variables
        if self.body.free_indices.difference(self.axes):
            return
        if variables and variables <= self.trace.integers and not any(x.rank for x in variables):
            self.trace.stop(Restart(dict.fromkeys(variables)))
        if not variables:
            domains = [d for d in node.find([self.body, *self.axes], Domain) if d.length is None]
            if domains:
                self.trace.pin(*domains)

    def __copy__(self) -> Any:
        return run("copy", self)

    def __deepcopy__(self, _: Any) -> Any:
        return run("copy", self)

    def __repr__(self) -> str:
        return f"<traced {self.dtype}, {self.describe()}>"


def _in_place(name: str) -> Callable[[Traced, Any], Any]:
    """`a += b` changes an array, and makes a new scalar."""
    plain = getattr(operator, f"__{name}__")

    def method(self: Traced, other: Any) -> Any:
        return run("update", self, plain(self, other)) if self.ndim else plain(self, other)

    return method


for _name in ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Traced, f"__i{_name}__", _in_place(_name))


def moved(index: Index, domain: Domain) -> IndexExpr:
    """The subscript of `domain` at the same place as `index`, or its only one."""
    if index.domain is domain:
        return index
    return domain.first if domain.fixed_size == 1 else index - index.domain.first + domain.first


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer)
