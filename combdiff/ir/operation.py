"""What a row of the table of operations says. The rows themselves are in `combdiff.operations`.

Every stage reads a row and trusts it, so a false fact gives wrong results. A rule builds terms: that of an
elementwise row from the arguments, and that of an array operation from its node.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

Rule = Callable[..., Any]

# In a signature: the axes, any number of them, that an application's `width` counts.
GROUP = "*"


@dataclass(frozen=True)
class Kernels:
    """Code templates with `{0}`, `{1}` for the arguments. In them `np` and `special` are the library's own.

    An array operation may also use `{axes}`, the tuple of its group's axes, and `{n}` for the length of axis n.
    `{first}` and `{last}` are strings that name its first and its last argument, for the message of an error.
    A library without a template uses NumPy's. Dask runs that on blocks, which hold whole core axes.
    `on_host(f)` runs an elementwise NumPy function on another library's arrays.
    """

    numpy: str
    torch: str = ""
    jax: str = ""
    dask: str = ""
    # Functions that the templates call. Generated modules get a copy, so they must not need combdiff.
    helpers: tuple[Callable[..., Any], ...] = ()

    def template(self, library: str) -> str:
        return str(getattr(self, library) or self.numpy)

    @cached_property
    def fields(self) -> frozenset[str]:
        """What NumPy's template has in braces."""
        return frozenset(re.findall(r"\{(\w+)\}", self.numpy))

    @cached_property
    def is_ufunc(self) -> bool:
        """NumPy's template is one call of a ufunc, which can write into one of its arguments."""
        call = re.fullmatch(r"np\.(\w+)\([^()]*\)", self.numpy)
        return call is not None and isinstance(getattr(np, call[1], None), np.ufunc)


@dataclass(frozen=True, eq=False)
class Basis:
    """Says that results of a decomposition hold a basis, and how a sum over that basis changes with the matrix."""

    # For each such result, the axis that numbers the vectors: -1, or -2 if it holds their adjoints.
    axes: Mapping[int, int]
    # From a `WeightedPair` to the coefficients of an entry of the matrix, and of its conjugate, in the change.
    variation: Rule
    # The result with a value for each vector, if there is one. The vectors are then orthonormal.
    values: int | None = None
    # The matrix is the sum of the vectors' projectors, weighted by the values.
    is_spectral: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Operation:
    """What all rows have."""

    name: str
    kernels: Kernels | None = None
    # A template, or a function from the node to one. By default it is the upright name and its arguments.
    latex: str | Callable[[Any], str] = ""
    real_only: bool = False  # it refuses complex arguments
    real_valued: bool = False
    nonnegative: bool = False  # whenever its value is real
    singular: bool = False  # it can overflow or leave its domain
    branch_cut: bool = False  # so conj(f(z)) may differ from f(conj(z))
    # Where it is zero it leaves something out, so its product with NaN or infinity is zero there.
    selects: bool = False
    # The node in simpler terms, or None if there is no simpler form for these arguments.
    rewrite: Rule | None = None
    # What `equals` may write for it. It need hold only in exact arithmetic on finite numbers.
    in_proofs: Rule | None = None
    # What a printed formula has in its place, if the row is there to be right at awkward points.
    textbook: Rule | None = None

    def __post_init__(self) -> None:
        _ROWS[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return row_named, (self.name,)

    def __repr__(self) -> str:
        return f"<operation {self.name}>"


_ROWS: dict[str, Operation] = {}


def row_named(name: str) -> Operation:
    """Returns a row of the table. Pickles hold rows by their names."""
    return _ROWS[name]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Elementwise(Operation):
    """A function of scalars."""

    # The NumPy and SciPy functions that trace to it.
    spellings: tuple[str, ...] = ()
    # The Wirtinger derivative d/dz for each argument; None where there is no derivative.
    partials: tuple[Rule | None, ...]
    # d/d conj(z), for a function of one argument that is not holomorphic.
    conjugate_partial: Rule | None = None
    # For each argument, 1 if the function is even in it and -1 if it is odd.
    parities: tuple[int, ...] = ()
    commutative: bool = False
    # -1 if f(conj(z)) is the negative of conj(f(z)).
    conjugate_sign: int = 1
    # f(c x) is c^degree f(x) for every positive c.
    degree: int | None = None
    at_zero: int | None = None
    # Its value at rational arguments, or None where that is not rational.
    exact: Callable[..., Fraction | int | None] | None = None
    jumps: bool = False
    # It is a part of a complex number, and its kernel may return a view of its argument.
    is_view: bool = False
    # Its sign in the language, if it is written between its arguments.
    symbol: str = ""
    # A comparison is 0 or 1. This is the name of the row that holds where it fails.
    negation: str = ""
    # What it is as a polynomial in z and conj(z), if it is one.
    expansion: Rule | None = None
    # From two values of its first argument, and its others, to a formula for the divided difference between them.
    divided_difference: Rule | None = None
    ratio_of: tuple[str, str] | None = None
    # It is the product of its arguments to these powers.
    powers: tuple[int, ...] = ()
    # What the algebraic normal form has in its place, if the row is there only for the sake of rounding.
    in_formulas: Rule | None = None

    @property
    def indicator(self) -> bool:
        return bool(self.negation)

    def parity(self, position: int) -> int:
        return self.parities[position] if position < len(self.parities) else 0


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ArrayOperation(Operation):
    """A function of the last axes of arrays, which is mapped over the batch axes before them.

    The signature names those core axes as a generalised ufunc's does: `(n)->(n)`, `(*)->()`, `(n,n)->(),()`.
    """

    signature: str
    # The NumPy and SciPy functions that trace to it, each with its default `axis`.
    spellings: Mapping[str, Any] = field(default_factory=dict)
    # From the node, an argument's position and the node's cotangent to that argument's. None is zero.
    pullback: Rule | None = None
    # In its place, for one argument and several results: from the node and their cotangents, by number.
    joint_pullback: Rule | None = None
    # From the node to the same result in other rows. It stands in for missing kernels or a missing pullback.
    decomposition: Rule | None = None
    # It is written out at once, so that the simplifier sees inside it.
    is_notation: bool = False
    # A step that rows share. Its result takes the place of the first argument in their kernels.
    factorisation: Kernels | None = None
    # The kernels take each group of axes as one axis.
    flattens: bool = False
    # Of a reduction: the element that changes nothing, and the elementwise row that joins partial results.
    neutral: Any = None
    folds_with: str = ""
    # The result is an index table, with entries on this axis.
    indexes: str = ""
    # From the core domains, by letter, to the (length, divisor) of the axis that only the result has.
    new_axis: Rule | None = None
    # That axis is as long as the shorter side of its matrix. A program that knows which this is may name it.
    is_thin: bool = False
    # Any other size may be asked for that axis too.
    resizes: bool = False
    # In the language its group is every axis, and not the last one, unless a number says otherwise.
    spans_all: bool = False
    # Each element of the group is treated by itself, so the group can take in batch axes of its argument.
    maps_over_group: bool = False
    complex_valued: bool = False
    # It is rational in its arguments, or the logarithm of such a function.
    algebraic: bool = False
    # It commutes with the transposition of its one matrix.
    transposes: bool = False
    # It is the matrix inverse. These kernels multiply it, or its transpose, by `{1}` without forming it.
    solvers: tuple[Kernels, Kernels] | None = None
    # From the node and its type as the signature gives it, to a type with more symmetry.
    refined_type: Rule | None = None
    # What a printed formula calls its results.
    result_names: tuple[str, ...] = ()
    basis: Basis | None = None
    # From the node, and what gives a scalar's normal form, to pairs of a product and the polynomial that it equals.
    identities: Rule | None = None
    # From the node and all the applications that run with it, to what runs in its place, or None.
    specialised: Rule | None = None
    # From the node to the same result as an elementwise formula in the argument and in reductions of it.
    pointwise: Rule | None = None
    # It is the function of a matrix that applies this to each eigenvalue.
    of_eigenvalues: Rule | None = None
    # It is a table of divided differences of this order.
    difference_order: int = 0
    # It is 1, unless it refuses its arguments.
    is_check: bool = False
    # Flops for each element of the largest argument, from the size of its last core axis.
    cost: Callable[[int], float] = lambda n: 1

    @cached_property
    def inputs(self) -> tuple[tuple[str, ...], ...]:
        return _core_axes(self.signature.partition("->")[0])

    @cached_property
    def outputs(self) -> tuple[tuple[str, ...], ...]:
        return _core_axes(self.signature.partition("->")[2])

    @cached_property
    def new_letter(self) -> str:
        """The axis that only the result has, if there is one."""
        known = {letter for core in self.inputs for letter in core}
        return next((letter for core in self.outputs for letter in core if letter not in known), "")

    def usual_width(self, ranks: Sequence[int]) -> int:
        """The number of axes in the group, for arguments of these ranks, unless the program gives another."""
        if not self.spans_all:
            return 1
        return ranks[0] - (ranks[1] - len(self.inputs[1]) if len(ranks) > 1 else 0)

    @property
    def has_group(self) -> bool:
        return GROUP in self.signature

    @property
    def is_reduction(self) -> bool:
        return self.signature == "(*)->()"


def _core_axes(side: str) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(re.findall(r"[\w*]", core)) for core in re.findall(r"\((.*?)\)", side))
