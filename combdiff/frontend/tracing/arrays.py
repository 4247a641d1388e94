"""The array that a traced function receives. It hands every operation to a rule, which builds terms."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any, Literal, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import blame
from combdiff.frontend.tracing.masks import index_value, is_size, position
from combdiff.frontend.tracing.state import Restart, current
from combdiff.ir import build, node
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, Index, IndexExpr, Lookup, fresh_axes, index_values
from combdiff.operations.elementary import nonzero

Kind = Literal["bool", "int", "float"]
Rule = TypeVar("Rule", bound=Callable[..., Any])

# By NumPy's name for the operation, such as "sum", "add.outer" or "linalg.inv".
RULES: dict[str, Callable[..., Any]] = {}

_METHODS = """
    all any argmax argmin argsort astype clip conj conjugate copy cumprod cumsum diagonal dot max mean min prod
    ravel repeat round squeeze std sum swapaxes take trace var
"""
_REBUILD = "build the whole array with `np.where`, `np.concatenate`, `np.pad` or `cd.array`"
_INSTEAD = {
    "nonzero unique": "pass the selection as an integer argument",
    "put copyto place putmask fill fill_diagonal add.at": _REBUILD,
    "linalg.eig linalg.eigh linalg.eigvals linalg.eigvalsh linalg.svd linalg.qr linalg.cholesky": (
        "write it with `@`, `np.trace`, `np.linalg.solve` or `np.linalg.slogdet`"
    ),
    "linalg.lstsq linalg.pinv": "solve the normal equations with `np.linalg.solve`",
}


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def rule_name(function: Any) -> str:
    """SciPy's `linalg.inv` and `special.softmax` are "linalg.inv" and "softmax"."""
    path = [part for part in function.__module__.split(".")[1:] if part != "special" and part[0] != "_"]
    return ".".join([*path, function.__name__])


def run(name: str, /, *args: Any, **named: Any) -> Any:
    trace = current()
    if trace.on_operation is not None:
        trace.on_operation()
    if name not in RULES:
        known = (hint for names, hint in _INSTEAD.items() if name in names.split())
        hint = next(known, "write it with operations that can be, or with `cd.sum` and `cd.array`")
        raise CombdiffError(f"`{name}` cannot be traced; {hint}")
    if named.pop("out", None) is not None:
        raise CombdiffError(f"`{name}` with `out=` writes in place, which cannot be traced; use its result")
    if named:
        accepted = _signature(RULES[name]).parameters
        if "dtype" not in accepted and np.dtype(named.get("dtype")).kind == "f":
            named.pop("dtype", None)
        for key in (key for key in named if key not in accepted):
            raise CombdiffError(f"`{name}` cannot be traced with `{key}=`; leave that out")
    return RULES[name](*args, **named)


_signature = cache(inspect.signature)


def refuse(message: str) -> NoReturn:
    """For a conversion whose failure the caller may hide, and then go on with something else."""
    current().stop(CombdiffError(message, blame.here()))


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
        self.axes, self.body, self.kind = tuple(axes), body, kind
        self.trace = current()
        # The array whose memory NumPy would share with this one, and how often `+=` had changed it then.
        self.owner: Traced | None = None
        self.version = 0

    @classmethod
    def of(cls, tensor: t.Tensor, kind: Kind = "float") -> Traced:
        axes = fresh_axes(tensor.domains)
        if tensor.type.values is not None:
            return cls(axes, t.Position(Lookup(tensor, axes, tensor.type.values)), "int")
        return cls(axes, nonzero(tensor[axes]) if kind == "bool" else tensor[axes], kind)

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

    def view_of(self, source: Traced) -> Traced:
        self.owner = source if source.owner is None else source.owner
        self.version = self.owner.version
        return self

    def describe(self) -> str:
        return build.describe_shape(self.tensor)

    ndim = property(lambda self: len(self.axes))
    T = property(partial(run, "transpose"))
    mT = property(partial(run, "matrix_transpose"))
    real = property(partial(run, "real"))
    imag = property(partial(run, "imag"))
    size = property(partial(run, "size"))
    shape = property(partial(run, "shape"))

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype("complex" if self.body.is_complex else self.kind)

    def transpose(self, *axes: Any) -> Any:
        return run(
            "transpose", self, axes[0] if len(axes) == 1 and not _is_integer(axes[0]) else axes or None
        )

    def reshape(self, *shape: Any, **named: Any) -> Any:
        return run("reshape", self, shape[0] if len(shape) == 1 else shape, **named)

    def flatten(self, order: str = "C") -> Any:
        return run("copy", run("ravel", self, order))

    def item(self) -> Any:
        return run("reshape", self, ())

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS.split() or any(name in names.split() for names in _INSTEAD):
            return partial(run, name, self)
        raise AttributeError(f"a traced array has no `{name}`")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **named: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if method == "outer":
            return run("ufunc.outer", ufunc.__name__, *args, **named)
        if len(named) == 1 and named.get("out", [None])[0] is args[0]:
            return self._updated(sys.getrefcount(args[0]), name, args)
        return run(name, *args, **named)

    def _updated(self, references: int, name: str, args: Sequence[Any]) -> Any:
        return run("update", args[0], run(name, *args), references)

    def __array_function__(self, function: Any, _: Any, args: Any, named: Any) -> Any:
        return run(rule_name(function), *args, **named)

    def __imatmul__(self, other: Any) -> Any:
        return run("update", self, self @ other, 0)

    def __getitem__(self, key: Any) -> Any:
        return run("getitem", self, key)

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise CombdiffError(f"writing in place, as in `y[i] = ...`, cannot be traced; {_REBUILD}")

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
        mask = (self if self.kind == "bool" else self != 0).body
        if not self.ndim and isinstance(mask, t.Const):
            return bool(mask.value)
        if (
            not self.ndim
            and isinstance(mask, t.Guard)
            and mask.body is t.ONE
            and is_size(mask.conditions[0].value)
        ):
            return self.trace.decide(mask.conditions[0])
        self._fix_what_it_depends_on()
        refuse(
            "a branch on a value (`if`, `while`, `and`, `or`, `max`, `min`) cannot be traced; "
            "use `np.where(condition, a, b)`, `&`, `|`, `np.maximum` or `np.minimum`"
        )

    def __index__(self) -> int:
        value = index_value(self.body)
        if not self.ndim and value is not None and not value.terms:
            return value.constant
        self._fix_what_it_depends_on()
        raise CombdiffError("a traced value cannot serve as a Python integer; to loop, use `cd.sum`")

    def __float__(self) -> float:
        value = build.rational_value(self.body)
        if not self.ndim and value is not None:
            return float(value)
        self._fix_what_it_depends_on()
        refuse(
            "a traced value cannot become a Python number, as `float`, `math.exp` and writing in place "
            f"(`y[i] = ...`) need; use NumPy's functions, and {_REBUILD}"
        )

    def __int__(self) -> int:
        return int(float(self))

    def __complex__(self) -> complex:
        return complex(float(self))

    def __array__(self, *_: Any, **__: Any) -> Any:
        if not self.ndim and build.rational_value(self.body) is not None:
            return np.array(int(self) if self.kind == "int" else float(self))
        self._fix_what_it_depends_on()
        refuse(
            "a traced value cannot become a NumPy array, as this call, subscript or writing in place needs; "
            f"join values with `np.stack`, subscript a constant as `cd.array(c)[i]`, or {_REBUILD}"
        )

    def _fix_what_it_depends_on(self) -> None:
        """Starts again if sizes and integer arguments alone decide the value."""
        variables = self.body.free_variables
        if self.body.free_indices.difference(self.axes):
            return
        if variables and variables <= self.trace.integers and not any(x.rank for x in variables):
            self.trace.stop(Restart(dict.fromkeys(variables)))
        domains = [domain for domain in node.find([self.body, *self.axes], Domain) if domain.length is None]
        if not variables and domains:
            self.trace.pin(*domains)

    def __deepcopy__(self, _: Any) -> Any:
        return run("copy", self)

    def __repr__(self) -> str:
        return f"<traced {self.dtype}, {self.describe()}>"


def moved(index: Index, domain: Domain) -> IndexExpr:
    """The subscript of `domain` at the same place as `index`, or its only one."""
    if index.domain is domain:
        return index
    return domain.first if domain.fixed_size == 1 else index - index.domain.first + domain.first


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer)
