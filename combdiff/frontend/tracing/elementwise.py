"""Broadcasting, and the rules for ufuncs and their kin."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from math import pi
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend import builtins
from combdiff.frontend.tracing import masks
from combdiff.frontend.tracing.arrays import RULES, Kind, Traced, rule, run
from combdiff.frontend.tracing.constants import lift, number, tabulated
from combdiff.frontend.tracing.masks import choose, index_value, position
from combdiff.frontend.tracing.trace import current, exact_quotient
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, IndexExpr, condition, wrap
from combdiff.ir.terms import HALF
from combdiff.operations import ELEMENTWISE, apply
from combdiff.operations.elementary import exp, log, nonzero, raised
from combdiff.operations.piecewise import compare, is_nan
from combdiff.simplify import simplify_tensor

Formula = Callable[..., t.Scalar]


def broadcast_domain(a: Domain, b: Domain, mismatch: str) -> Domain:
    if a.fixed_size == 1 or b.fixed_size == 1:
        return b if a.fixed_size == 1 else a
    return current().unify(a, b, mismatch)


def broadcast(arrays: Sequence[Traced]) -> list[Domain]:
    domains: list[Domain] = []
    for array in arrays:
        short, long = sorted((domains, list(array.domains)), key=len)
        lead = len(long) - len(short)
        if short != long[lead:]:
            shapes = " and ".join(x.describe() for x in arrays if x.ndim)
            mismatch = f"the shapes {shapes} do not broadcast together"
            long[lead:] = [broadcast_domain(a, b, mismatch) for a, b in zip(short, long[lead:])]
        domains = long
    return domains


def widest(arrays: Sequence[Traced], least: Kind = "bool") -> Kind:
    return max([least, *(x.kind for x in arrays)], key=["bool", "int", "float"].index)


def mapped(formula: Formula, *values: Any, kind: Kind | None = "float") -> Traced:
    """Without a `kind`, integers give integers."""
    arrays = [lift(value) for value in values]
    return tabulated(
        broadcast(arrays),
        lambda *axes: formula(*(x.aligned(axes) for x in arrays)),
        kind or widest(arrays, "int"),
    )


def truth(value: Any) -> Traced:
    array = lift(value)
    return array if array.kind == "bool" else _compare("!=", array, 0)


def _logical(formula: Formula, *values: Any) -> Traced:
    return mapped(formula, *map(truth, values), kind="bool")


def _compare(relation: str, a: Any, b: Any) -> Traced:
    return mapped(lambda x, y: masks.comparison(x, relation, y), a, b, kind="bool")


def _arithmetic(formula: Formula, on_masks: Formula | None, *values: Any) -> Traced:
    arrays = [lift(value) for value in values]
    if on_masks is not None and widest(arrays) == "bool":
        return _logical(on_masks, *arrays)
    return mapped(formula, *arrays, kind=None)


def _bitwise(formula: Formula, *values: Any) -> Traced:
    if widest([lift(value) for value in values]) != "bool":
        raise CombdiffError("`&`, `|`, `^` and `~` can be traced on truth values only; a power is `**`")
    return _logical(formula, *values)


def _additive(operation: Callable[..., Any], *terms: t.Scalar) -> t.Scalar:
    """Arithmetic on indices gives an index."""
    values = [index_value(term) for term in terms]
    result: t.Scalar = operation(*terms) if None in values else position(operation(*values))
    return result


def _multiply(a: t.Scalar, b: t.Scalar) -> t.Scalar:
    x, y = index_value(a), index_value(b)
    if x is None or y is None or (x.terms and y.terms):
        return a * b
    return position(x * y.constant if x.terms else y * x.constant)


@rule("multiply")
def _product(a: Any, b: Any) -> Traced:
    """Unlike `where`, a product with a truth value keeps a NaN. A test of indices alone is still a guard."""
    arrays = [lift(a), lift(b)]
    is_masked = widest(arrays) == "float" and any(x.kind == "bool" and x.body.free_variables for x in arrays)
    return _arithmetic(partial(apply, "multiply") if is_masked else _multiply, masks.select, *arrays)


def _whole_numbers(a: t.Scalar, b: t.Scalar) -> tuple[IndexExpr, IndexExpr] | None:
    """An index and a positive size, whose quotient and remainder can be subscripts again."""
    x, y = index_value(a), index_value(b)
    is_size = y is not None and masks.is_size(y) and bool(y.terms or y.constant > 0)
    return (x, y) if x is not None and y is not None and is_size else None


def _floor_divide(a: t.Scalar, b: t.Scalar) -> t.Scalar:
    if (whole := _whole_numbers(a, b)) is None:
        return _function("floor_divide", a, b)
    x, y = whole
    if y.terms:
        current().pin(y)
    if not any(weight % y.constant for _, weight in x.terms):
        return position(exact_quotient(x, y.constant))
    if not masks.is_size(x):
        return (a - _remainder(a, b)) / b
    current().assume(condition(x, ">="))
    return position(current().sized(x, y.constant).size)


def _remainder(a: t.Scalar, b: t.Scalar) -> t.Scalar:
    if (whole := _whole_numbers(a, b)) is None:
        return _function("mod", a, b)
    x, y = whole
    if masks.is_size(x) and not y.terms:
        return _additive(operator.sub, a, _multiply(_floor_divide(a, b), b))
    return position(wrap(x, current().sized(y)))


def _counts_as_constants(formula: Formula, a: Any, b: Any) -> Traced:
    """`//` and `%` of an integer argument need its value."""
    values = [lift(a), lift(b)]
    counts = [x.body.free_variables and x.body.free_variables <= x.trace.integers for x in values]
    return mapped(formula, *(int(x) if n and not x.ndim else x for x, n in zip(values, counts)), kind=None)


def _extreme(formula: Formula, on_masks: Formula, neutral: float, a: Any, b: Any) -> Traced:
    for bound, other in ((a, b), (b, a)):
        if bound is None or (isinstance(bound, float) and bound == neutral):
            return mapped(lambda x: x, other, kind=None)
    return _arithmetic(formula, on_masks, a, b)


def _function(name: str, *args: t.Scalar) -> t.Scalar:
    return builtins.applied(ELEMENTWISE[name], *args)


def _is_negative(x: t.Scalar) -> t.Scalar:
    return builtins.indicator(x, "<", t.ZERO)


_FORMULAS: dict[str, Formula] = {
    "divide": operator.truediv,
    "float_power": raised,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: apply("power", 2, x),
    "heaviside": lambda x, at_zero: choose(compare(x, "==", 0), at_zero, _function("heaviside", x)),
    **dict.fromkeys(["deg2rad", "radians"], lambda x: x * (number(pi) / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda x: x * (180 / number(pi))),
    "log_expit": lambda x: -_function("softplus", -x),
    "logit": lambda x: log(x / (1 - x)),
    "entr": lambda x: choose(_is_negative(x), -t.INFINITY[()], -masks.select(nonzero(x), x * log(x))),
}
_KEEPING_INTEGERS: dict[str, Formula] = {
    "subtract": partial(_additive, operator.sub),
    "negative": partial(_additive, operator.neg),
    "positive": lambda x: x,
    "square": lambda x: x**2,
    **dict.fromkeys(["absolute", "fabs"], partial(apply, "abs")),
    **dict.fromkeys(["conjugate", "conj"], t.Scalar.conj),
}
_CONNECTIVES: dict[str, Formula] = {"and": masks.select, "or": masks.either, "xor": masks.differ}
_RELATIONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "=="}

RULES |= {
    spelling: partial(mapped, partial(builtins.applied, row))
    for row in ELEMENTWISE.values()
    for spelling in row.spellings
}
RULES |= {name: partial(mapped, formula) for name, formula in _FORMULAS.items()}
RULES |= {name: partial(_arithmetic, formula, None) for name, formula in _KEEPING_INTEGERS.items()}
RULES |= {name: partial(_compare, relation) for name, relation in (_RELATIONS | {"not_equal": "!="}).items()}
RULES |= {f"logical_{name}": partial(_logical, formula) for name, formula in _CONNECTIVES.items()}
RULES |= {f"bitwise_{name}": partial(_bitwise, formula) for name, formula in _CONNECTIVES.items()}
RULES |= {
    "logical_not": partial(_logical, masks.negation),
    "invert": partial(_bitwise, masks.negation),
    "add": partial(_arithmetic, partial(_additive, operator.add), masks.either),
    "floor_divide": partial(_counts_as_constants, _floor_divide),
    "remainder": partial(_counts_as_constants, _remainder),
    "maximum": partial(_extreme, partial(_function, "maximum"), masks.either, -np.inf),
    "minimum": partial(_extreme, partial(_function, "minimum"), masks.select, np.inf),
}


_TESTS: dict[str, Formula] = {
    "isnan": is_nan,
    "isinf": lambda x: compare(apply("abs", x), "==", t.INFINITY[()]),
    "isfinite": lambda x: compare(apply("abs", x), "<", t.INFINITY[()]),
}
RULES |= {name: partial(mapped, test, kind="bool") for name, test in _TESTS.items()}


@rule("round", "around")
def _round(a: Any, decimals: int = 0) -> Any:
    array = lift(a)
    if array.kind != "float" and decimals >= 0:
        return _copy(array)
    scale = 10 ** abs(decimals)
    rounded = mapped(partial(_function, "round"), array * scale if decimals > 0 else array / scale)
    return rounded / scale if decimals > 0 else rounded * scale


def _only_seems_complex(array: Traced) -> bool:
    """The simplifier will make it real, and then its root or logarithm would be NaN where it is negative."""
    return array.body.is_complex and not simplify_tensor(array.tensor).is_complex


@rule("angle")
def _phase(z: Any) -> Traced:
    return mapped(partial(apply, "arg"), z)


@rule("sqrt")
def _sqrt(z: Any) -> Traced:
    array = lift(z)
    if current().has_promoted and _only_seems_complex(array):
        return mapped(
            lambda x: choose(_is_negative(x), t.IMAGINARY[()] * (-x) ** HALF, x**HALF), _real(array)
        )
    return mapped(lambda x: x**HALF, array)


@rule("power")
def _power(base: Any, exponent: Any) -> Traced:
    array, power = lift(base), lift(exponent)
    is_whole = power.kind != "float" or index_value(power.body) is not None
    if current().has_promoted and not is_whole and _only_seems_complex(array):
        return mapped(
            lambda x, p: raised(apply("abs", x), p) * exp(t.IMAGINARY[()] * p * apply("arg", x)),
            _real(array),
            power,
        )
    return mapped(raised, array, power, kind=None)


@rule("log")
def _log(z: Any) -> Traced:
    array = lift(z)
    if current().has_promoted and _only_seems_complex(array):
        return mapped(lambda x: log(apply("abs", x)) + t.IMAGINARY[()] * apply("arg", x), _real(array))
    return mapped(log, array)


@rule("real")
def _real(val: Any) -> Traced:
    array = lift(val)
    return mapped(partial(apply, "re"), array) if array.body.is_complex else array


@rule("imag")
def _imag(val: Any) -> Traced:
    array = lift(val)
    return mapped(lambda x: apply("im", x) if x.is_complex else t.ZERO, array)


@rule("where")
def where(mask: Any, *branches: Any) -> Any:
    if not branches:
        return run("nonzero", mask)
    arrays = [lift(branch) for branch in branches]
    return mapped(choose, truth(mask), *arrays, kind=widest(arrays))


@rule("clip")
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    return run("minimum", run("maximum", a, low), high)


@rule("polyval")
def _polyval(p: Any, x: Any) -> Any:
    value = run("zeros_like", x)
    for coefficient in p:
        value = value * x + coefficient
    return value


@rule("ufunc.outer")
def _outer(name: str, a: Any, b: Any) -> Any:
    return run(name, lift(a)[(..., *[None] * lift(b).ndim)], b)


@rule("copy")
def _copy(a: Any) -> Traced:
    array = lift(a)
    return Traced((), t.ZERO, array.kind).become(array)


@rule("astype")
def _astype(x: Any, dtype: Any, copy: bool = True) -> Traced:
    array, wanted = lift(x), np.dtype(dtype)
    if not copy and wanted == array.dtype:
        return array
    if wanted.kind == "b":
        return _copy(truth(array))
    if wanted.kind == "O":
        return _copy(array)
    if wanted.kind not in "fciu":
        raise CombdiffError(f"a conversion to {wanted} cannot be traced; convert the data before the call")
    if wanted.kind in "iu" and array.kind == "float":
        array = run("trunc", _real(array))
    if wanted.kind == "c" and not array.body.is_complex:
        return mapped(lambda value: value + number(0j), array)
    source = _real(array) if wanted.kind == "f" else array
    return Traced(source.axes, source.body, "int" if wanted.kind in "iu" else "float")


@rule("iscomplexobj")
def _is_complex(x: Any) -> bool:
    return lift(x).body.is_complex


RULES["isrealobj"] = lambda x: not _is_complex(x)
RULES["result_type"] = lambda *xs: np.result_type(*(x.dtype if isinstance(x, Traced) else x for x in xs))
