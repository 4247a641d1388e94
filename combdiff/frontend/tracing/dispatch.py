"""What all operations have in common around their rules: `out=`, `dtype=`, views, and NumPy's dtypes."""

import inspect
import operator
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import selections, sparse
from combdiff.frontend.tracing.arrays import RULES, Traced, View, rule, run
from combdiff.frontend.tracing.constants import concrete, lift
from combdiff.frontend.tracing.exceptions import raise_as_numpy_would
from combdiff.frontend.tracing.trace import current
from combdiff.ir import terms as t

# NumPy's result may share memory with the first array that these are given.
_VIEWS = """
    getitem transpose swapaxes moveaxis matrix_transpose reshape ravel squeeze expand_dims broadcast_to real imag
    flip fliplr flipud diag diagonal einsum
"""
# The rule decides whether the result is its argument.
_ALIASES = "array asarray asanyarray ascontiguousarray asfortranarray asarray_chkfinite astype update view"
_WIDENING = "sum prod cumsum cumprod trace count_nonzero argmax argmin argsort arange size"
_OVERFLOWING = (
    "add subtract multiply negative absolute power square matmul dot vdot inner outer einsum diff astype"
)
# They concern the layout in memory or the way to compute, but not the values.
_WITHOUT_EFFECT = "order subok casting like device check_finite overwrite_a overwrite_b overwrite_x workers"

_signature = cache(inspect.signature)


@cache
def _is_among(name: str, names: str) -> bool:
    return name in names.split()


@rule("operation")
def _operation(name: str, args: Sequence[Any], named: dict[str, Any]) -> Any:
    if name not in RULES:
        raise CombdiffError(f"`{name}` cannot be traced; write it with NumPy functions that can be")
    if (result := sparse.applied(name, args)) is not None:
        return result
    if named and (result := _with_common_options(name, args, named)) is not None:
        return result
    if (result := selections.applied(name, args, named)) is not None:
        return result
    if "linalg." in name and "norm" not in name:
        # It could fail on the arguments for which the code avoids it.
        current().needs_one_arm()
    result = RULES[name](*args, **named)
    if current().open_handlers and current().open_rules == 1:
        raise_as_numpy_would(name, args, result)
    if not isinstance(result, Traced) or isinstance(result, selections.MaskedSelection):
        return result
    is_given = any(result is x for x in args)
    if _is_among(name, _ALIASES) and (is_given or result.origin is not None):
        return result
    if is_given or result.origin is not None:
        result = Traced((), t.ZERO, result.kind).become(result)
    if _is_among(name, _VIEWS) and result.ndim:
        result.origin = _view(name, args, named)
    _set_dtype(result, name, args, named)
    return result


def _with_common_options(name: str, args: Sequence[Any], named: dict[str, Any]) -> Any:
    """The result, where it takes more than the rule. Otherwise `named` is left with what the rule takes."""
    accepted = _signature(RULES[name]).parameters
    out = named.pop("out", None)
    (out,) = out if isinstance(out, tuple) else (out,)
    mask = named.pop("where", True) if "where" not in accepted and out is not None else True
    if out is not None and out is not ...:
        result = run(name, *args, **named)
        return run("update", out, result if mask is True else run("where", mask, result, out))
    dtype = named.pop("dtype", None) if "dtype" not in accepted else None
    if dtype is not None:
        is_operand = [isinstance(x, Traced) and x.kind != "float" for x in args]
        widened = [run("astype", x, dtype) if converts else x for x, converts in zip(args, is_operand)]
        return run("astype", run(name, *widened, **named), dtype)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    for key, value in list(named.items()):
        if value is np._NoValue or (key not in accepted and _is_among(key, _WITHOUT_EFFECT)):
            del named[key]
        elif key not in accepted and not takes_any:
            raise CombdiffError(f"`{name}` cannot be traced with `{key}=`; leave that out")
    return None


def _view(name: str, args: Sequence[Any], named: dict[str, Any]) -> View | None:
    place = int(name == "einsum")
    parent = args[place] if len(args) > place else None
    if not isinstance(parent, Traced) or (name == "einsum" and len(args) > 2):
        return None
    if name == "getitem" and not _is_basic(args[1]):
        return None
    before, after = args[:place], args[place + 1 :]

    def locate(numbering: Any) -> Any:
        function: Any = operator.getitem if name == "getitem" else getattr(np, name)
        found = function(*before, numbering, *concrete(after), **concrete(named))
        return found if np.may_share_memory(found, numbering) else None

    def reread(array: Traced) -> Traced:
        return lift(run(name, *before, array, *after, **named))

    return View(parent, reread, locate, parent.version, parent.trace.writes)


def _is_basic(key: Any) -> bool:
    """Whether a subscript has only integers, slices, `None` and `...`."""
    return all(
        not part.ndim and not part.body.free_indices if isinstance(part, Traced) else not np.ndim(part)
        for part in (key if isinstance(key, tuple) else (key,))
        if not isinstance(part, slice)
    )


def _set_dtype(result: Traced, name: str, args: Sequence[Any], named: dict[str, Any]) -> None:
    """Follows NumPy's promotion, and refuses integers that would wrap around."""
    if result.kind == "bool":
        common = None
    else:
        asked = named.get("dtype", args[1] if len(args) > 1 and _is_among(name, _ALIASES) else None)
        found = _dtypes(args[:1] if name == "getitem" else args)
        common = np.dtype(asked) if asked is not None else np.result_type(*found) if found else None
    if common is not None and result.kind == "float":
        real = np.finfo(common).dtype if common.kind in "fc" else np.dtype(float)
        result.stored = np.result_type(real, 1j) if result.is_complex else real
    elif common is not None:
        is_kept = common.kind in "iu" and not _is_among(name, _WIDENING)
        result.stored = common if is_kept else np.dtype(int)
    if (
        result.kind == "float"
        or _is_among(name, _VIEWS)
        or result.trace.integers.isdisjoint(_sources(result))
    ):
        return
    if isinstance(result.body, t.Position):
        return
    result.trace.has_integer_arithmetic = True
    if result.stored is not None and result.stored != np.dtype(int) and _is_among(name, _OVERFLOWING):
        limits, wide = np.iinfo(result.stored), Traced(result.axes, result.body)
        if not np.all((wide >= limits.min) & (wide <= limits.max)):
            raise CombdiffError(
                f"NumPy's `{name}` would wrap around in {result.stored} here; convert with `.astype(int)` first"
            )


def _sources(array: Traced) -> frozenset[Any]:
    return array.unpatched.body.free_variables


def _dtypes(values: Sequence[Any]) -> list[np.dtype[Any]]:
    found: list[np.dtype[Any]] = []
    for value in values:
        if isinstance(value, list | tuple):
            found += _dtypes(value)
        elif isinstance(value, Traced):
            found += [] if value.stored is None else [value.stored]
        elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
            found.append(value.dtype)
    return found
