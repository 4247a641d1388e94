"""The one table of elementwise functions. The parser, calculus, simplifier and printers all read it."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from combdiff.ir.terms import IMAGINARY, ONE, PI, ZERO, Apply, Operand, Scalar, as_scalar

Rule = Callable[..., Scalar]


@dataclass(frozen=True)
class Primitive:
    """Templates have `{0}`, `{1}` for arguments. In a kernel `np` and `special` are the array library's."""

    name: str
    kernel: str
    latex: str
    # The Wirtinger derivative d/dz for each argument; None where there is no derivative.
    partials: tuple[Rule | None, ...]
    # d/d conj(z), for a function of one argument that is not holomorphic.
    conjugate_partial: Rule | None = None
    parity: int = 0  # 1 if even, -1 if odd
    at_zero: int | None = None
    real_valued: bool = False
    real_only: bool = False  # refuses complex arguments
    nonnegative: bool = False  # whenever its value is real-typed
    singular: bool = False  # can overflow or leave its domain
    branch_cut: bool = False  # so conj(f(z)) may differ from f(conj(z))
    jumps: bool = False
    indicator: bool = False  # 0 or 1, and selects: its product with NaN is zero where it is zero
    # What it is as a polynomial in z and conj(z), if it is one.
    expansion: Rule | None = None
    in_exponentials: Rule | None = None  # for proofs only
    ratio_of: tuple[str, str] | None = None
    torch_kernel: str | None = None


def apply(name: str, *args: Operand) -> Scalar:
    return Apply(name, tuple(map(as_scalar, args)), PRIMITIVES[name].real_valued)


def _named(name: str) -> Rule:
    return lambda *args: apply(name, *args)


exp, log, sin, cos, tan, sinh, cosh, tanh = map(
    _named, ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
)
sigmoid, sign, absolute, nonzero, power = map(_named, ["sigmoid", "sign", "abs", "nonzero", "power"])
HALF = Fraction(1, 2)
_I = IMAGINARY[()]


def _function(name: str, derivative: Rule, kernel: str = "", **facts: object) -> Primitive:
    """A function of one argument that NumPy and LaTeX both know by its name."""
    command = rf"\operatorname{{{{{name}}}}}" if kernel else "\\" + name
    latex = command + r"\left({0}\right)"
    return Primitive(name, kernel or f"np.{name}({{0}})", latex, (derivative,), **facts)  # type: ignore[arg-type]


def _indicator(name: str, kernel: str, relation: str, parity: int = 0) -> Primitive:
    latex = rf"\left[{{0}} {relation} 0\right]"
    flags = {"real_valued": True, "nonnegative": True, "jumps": True, "indicator": True}
    return Primitive(name, kernel, latex, (lambda x: ZERO,), parity=parity, real_only=not parity, **flags)  # type: ignore[arg-type]


def _sign_partial(z: Scalar) -> Scalar:
    return nonzero(z) / (2 * absolute(z)) if z.is_complex else ZERO


def _even_part(x: Scalar) -> Scalar:
    return (exp(x) + exp(-x)) / 2


def _odd_part(x: Scalar) -> Scalar:
    return (exp(x) - exp(-x)) / 2


# fmt: off
_ROWS = [
    _function("exp", exp, at_zero=1, nonnegative=True, singular=True),
    _function("log", lambda x: 1 / x, singular=True, branch_cut=True),
    _function("sin", cos, parity=-1, at_zero=0, in_exponentials=lambda x: -_I * _odd_part(_I * x)),
    _function("cos", lambda x: -sin(x), parity=1, at_zero=1, in_exponentials=lambda x: _even_part(_I * x)),
    _function("tan", lambda x: 1 + tan(x) ** 2, parity=-1, at_zero=0, ratio_of=("sin", "cos"),
              in_exponentials=lambda x: -_I * _odd_part(_I * x) / _even_part(_I * x)),
    _function("sinh", cosh, parity=-1, at_zero=0, singular=True, in_exponentials=_odd_part),
    _function("cosh", sinh, parity=1, at_zero=1, nonnegative=True, singular=True, in_exponentials=_even_part),
    _function("tanh", lambda x: 1 - tanh(x) ** 2, parity=-1, at_zero=0, ratio_of=("sinh", "cosh"),
              in_exponentials=lambda x: _odd_part(x) / _even_part(x)),
    _function("arcsin", lambda x: (1 - x**2) ** -HALF, parity=-1, at_zero=0, singular=True, real_only=True),
    _function("arccos", lambda x: -((1 - x**2) ** -HALF), singular=True, real_only=True),
    _function("arctan", lambda x: 1 / (1 + x**2), parity=-1, at_zero=0, real_only=True),
    _function("log1p", lambda x: 1 / (1 + x), "np.log1p({0})", at_zero=0, singular=True, branch_cut=True),
    _function("expm1", exp, "np.expm1({0})", at_zero=0, singular=True, in_exponentials=lambda x: exp(x) - 1),
    _function("erf", lambda x: 2 * PI[()] ** -HALF * exp(-(x**2)), "special.erf({0})", parity=-1, at_zero=0),
    _function("sigmoid", lambda x: sigmoid(x) * (1 - sigmoid(x)), "logistic({0})", nonnegative=True,
              in_exponentials=lambda x: 1 / (1 + exp(-x)), torch_kernel="torch.sigmoid({0})"),
    _function("relu", _named("step"), "np.maximum({0}, 0)", at_zero=0, nonnegative=True, real_only=True,
              torch_kernel="torch.relu({0})"),
    _function("step", lambda x: ZERO, "cast({0} > 0, real)", at_zero=0, nonnegative=True, real_only=True, jumps=True),
    _function("sign", _sign_partial, "np.sign({0})", parity=-1, at_zero=0, jumps=True,
              conjugate_partial=lambda z: -(sign(z) ** 2) * _sign_partial(z), torch_kernel="torch.sgn({0})"),
    Primitive("abs", "np.abs({0})", r"\left|{0}\right|", (lambda z: sign(z).conj() / 2,), lambda z: sign(z) / 2,
              parity=1, at_zero=0, real_valued=True, nonnegative=True),
    Primitive("abs2", "np.abs({0}) ** 2", r"\left|{0}\right|^{{2}}", (lambda z: z.conj(),), lambda z: z,
              parity=1, at_zero=0, real_valued=True, nonnegative=True, expansion=lambda z: z * z.conj()),
    Primitive("re", "np.real({0})", r"\operatorname{{Re}}\left({0}\right)", (lambda z: ONE / 2,), lambda z: ONE / 2,
              parity=-1, at_zero=0, real_valued=True, expansion=lambda z: (z + z.conj()) / 2),
    Primitive("im", "np.imag({0})", r"\operatorname{{Im}}\left({0}\right)", (lambda z: -_I / 2,), lambda z: _I / 2,
              parity=-1, at_zero=0, real_valued=True, expansion=lambda z: _I * (z.conj() - z) / 2),
    Primitive("power", "np.pow({0}, {1})", r"\left({0}\right)^{{{1}}}",
              (lambda x, y: nonzero(y) * y * power(x, y - 1), lambda x, y: nonzero(x) * power(x, y) * log(x)),
              singular=True, branch_cut=True),
    Primitive("boys", "boys({0}, {1})", r"F_{{{0}}}\left({1}\right)", (None, lambda n, x: -apply("boys", n + 1, x)),
              nonnegative=True, real_only=True),
    _indicator("positive", "{0} > 0", ">"),
    # Written so that a NaN falls on one side of every comparison, and is not silently dropped.
    _indicator("nonnegative", "np.logical_not({0} < 0)", r"\ge"),
    _indicator("nonzero", "{0} != 0", r"\ne", parity=1),
    _indicator("iszero", "{0} == 0", "=", parity=1),
]
# fmt: on

PRIMITIVES = {row.name: row for row in _ROWS}
