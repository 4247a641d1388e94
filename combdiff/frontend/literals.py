"""Numbers, and the literal arrays of a typed `let`."""

from fractions import Fraction
from typing import Any

import numpy as np

from combdiff.frontend.parser import Source, Syntax
from combdiff.ir.terms import COMPLEX_ZERO, IMAGINARY, Const, Data, Scalar, TensorType

MOST_DIGITS = 400


def number(source: Source, token: Any) -> Scalar:
    digits, _, exponent = token.rstrip("j").lower().partition("e")
    if len(token) > MOST_DIGITS or abs(int(exponent or 0)) > MOST_DIGITS:
        raise source.error(
            f"a number has at most {MOST_DIGITS} digits, and an exponent of at most that", token
        )
    value = Const(Fraction(digits) * Fraction(10) ** int(exponent or 0))
    if not token.endswith("j"):
        return value
    return value * IMAGINARY[()] if value.value else COMPLEX_ZERO[()]


def data(source: Source, name: str, declared: TensorType, syntax: Syntax) -> Data:
    try:
        array = np.array(_entries(source, syntax), dtype=complex)
    except ValueError:
        raise source.error("the rows of this array differ in length", syntax) from None
    if array.ndim != len(declared.domains):
        raise source.error(
            f"`{name}` is declared with {len(declared.domains)} axes, but this has {array.ndim}", syntax
        )
    if not declared.is_complex and array.imag.any():
        raise source.error(f"`{name}` is declared real, but has complex entries", syntax)
    if declared.values is not None and (array.real % 1).any():
        raise source.error(f"the table `{name}` needs whole numbers", syntax)
    stored = array if declared.is_complex else array.real.astype("int64" if declared.values else "float64")
    return Data(name, declared, array.shape, stored.tobytes())


def _entries(source: Source, syntax: Any) -> Any:
    parts = syntax.children
    if syntax.data == "list":
        return [_entries(source, part) for part in parts]
    if syntax.data == "number" or (syntax.data == "name" and parts[0] in ("inf", "nan", "infj", "nanj")):
        return complex(parts[0])
    if syntax.data in ("sum", "unary"):
        parts = parts if syntax.data == "unary" else ["+", *parts]
        entries = [_entries(source, part) for part in parts[1::2]]
        if not any(isinstance(entry, list) for entry in entries):
            return sum(entry if sign == "+" else -entry for sign, entry in zip(parts[::2], entries))
    raise source.error("the entries of a literal array are plain numbers", syntax)
