"""Rules for products of arrays and for linear algebra."""

from collections.abc import Hashable, Sequence
from string import ascii_letters
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import masks
from combdiff.frontend.tracing.arrays import RULES, Traced, rule, run
from combdiff.frontend.tracing.constants import lift, tabulated
from combdiff.frontend.tracing.elementwise import broadcast_domain, truth, widest
from combdiff.frontend.tracing.reductions import summed
from combdiff.frontend.tracing.shapes import along, ravel
from combdiff.frontend.tracing.trace import current
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain, condition, equal_in, fresh

Labels = Sequence[Hashable]


def contracted(name: str, operands: Sequence[tuple[Traced, Labels]], result: Labels) -> Traced:
    """Sums over the labels that the result lacks. Only `einsum` broadcasts along those."""
    arrays = [array for array, _ in operands]
    mismatch = f"`{name}` cannot join the shapes {' and '.join(array.describe() for array in arrays)}"
    domains: dict[Hashable, Domain] = {}
    for array, labels in operands:
        if len(labels) != array.ndim:
            raise CombdiffError(mismatch)
        for label, domain in zip(labels, array.domains):
            join = broadcast_domain if label in result or name == "einsum" else current().unify
            domains[label] = join(domains.get(label, domain), domain, mismatch)
    indices = {label: fresh(domain) for label, domain in domains.items()}
    for array, labels in operands:
        for axis, label in enumerate(labels):
            if isinstance(array.tensor, t.Variable) and name == "einsum" and isinstance(label, str):
                current().letters[array.tensor.name, axis, domains[label].name, label] = None
    product = build.multiply(
        array.aligned([indices[label] for label in labels]) for array, labels in operands
    )
    body = summed([index for label, index in indices.items() if label not in result], product)
    total = Traced([indices[label] for label in result], body, widest(arrays, "int"))
    return truth(total) if widest(arrays) == "bool" else total


@rule("einsum")
def _einsum(*operands: Any, optimize: Any = False) -> Traced:
    if isinstance(operands[0], str):
        inputs, arrow, output = operands[0].replace(" ", "").replace("...", ".").partition("->")
        terms, arrays = inputs.split(","), [lift(operand) for operand in operands[1:]]
    else:
        # Capitals sort first, as small numbers do.
        letters = sorted(ascii_letters)
        lists = [*operands[1::2], *operands[len(operands) // 2 * 2 :]]
        terms = ["".join("." if n is ... else letters[n] for n in labels) for labels in lists]
        arrow, output = ("->", terms.pop()) if len(operands) % 2 else ("", "")
        arrays = [lift(operand) for operand in operands[: 2 * len(terms) : 2]]
    used = "".join(terms)
    if not arrow:
        output = "." + "".join(sorted(x for x in used if x != "." and used.count(x) == 1))
    is_valid = set(used) <= {".", *ascii_letters} and set(output) <= {".", *used}
    if len(terms) != len(arrays) or not is_valid or len(set(output)) != len(output):
        raise CombdiffError(f"these subscripts do not suit an `einsum` of {len(arrays)} operands")
    extra = [array.ndim - len(term) + 1 if "." in term else 0 for array, term in zip(arrays, terms)]
    if max(extra) and "." not in output:
        raise CombdiffError("the result of this `einsum` needs `...` for the axes that have no letter")

    def labels(term: str, count: int) -> list[Hashable]:
        return [label for x in term for label in (range(-count, 0) if x == "." else [x])]

    labelled = [(array, labels(term, count)) for array, term, count in zip(arrays, terms, extra)]
    return contracted("einsum", labelled, labels(output, max(extra)))


def _batch(array: Traced, core: int) -> list[Hashable]:
    return list(range(core - array.ndim, 0))


@rule("matmul", "linalg.matmul")
def matmul(x1: Any, x2: Any) -> Traced:
    a, b = lift(x1), lift(x2)
    if not a.ndim or not b.ndim:
        raise CombdiffError("`@` needs vectors or matrices; multiply by a scalar with `*`")
    row, column = "i" * (a.ndim > 1), "k" * (b.ndim > 1)
    operands = [(a, [*_batch(a, 2), *row, "j"]), (b, [*_batch(b, 2), "j", *column])]
    return contracted("@", operands, [*max(_batch(a, 2), _batch(b, 2), key=len), *row, *column])


@rule("tensordot", "linalg.tensordot")
def _tensordot(a: Any, b: Any, axes: Any = 2, name: str = "tensordot") -> Traced:
    left, right = lift(a), lift(b)
    pair = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else axes
    own, theirs = normalize_axis_tuple(pair[0], left.ndim), normalize_axis_tuple(pair[1], right.ndim)
    joined = dict(zip(theirs, own, strict=True))
    labels = [joined.get(n, left.ndim + n) for n in range(right.ndim)]
    result = [label for label in [*range(left.ndim), *labels] if label not in own]
    return contracted(name, [(left, range(left.ndim)), (right, labels)], result)


@rule("dot")
def _dot(a: Any, b: Any) -> Traced:
    is_scaling = not lift(a).ndim or not lift(b).ndim
    return _tensordot(a, b, 0 if is_scaling else (-1, -min(lift(b).ndim, 2)), "dot")


@rule("inner")
def _inner(a: Any, b: Any) -> Traced:
    return _tensordot(a, b, (-1, -1) if lift(a).ndim and lift(b).ndim else 0, "inner")


@rule("vdot")
def _vdot(a: Any, b: Any) -> Traced:
    left, right = lift(a), lift(b)
    if left.ndim != 1 and left.shape != right.shape or left.ndim != right.ndim:
        left, right = ravel(left), ravel(right)
    return _tensordot(run("conj", left), right, left.ndim, "vdot")


@rule("vecdot", "linalg.vecdot")
def _vecdot(x1: Any, x2: Any, axis: int = -1) -> Traced:
    a, b = run("moveaxis", run("conj", x1), axis, -1), run("moveaxis", x2, axis, -1)
    operands = [(a, [*_batch(a, 1), "i"]), (b, [*_batch(b, 1), "i"])]
    return contracted("vecdot", operands, max(_batch(a, 1), _batch(b, 1), key=len))


@rule("linalg.multi_dot")
def _multi_dot(arrays: Any) -> Any:
    return matmul(arrays[0], _multi_dot(arrays[1:])) if len(arrays) > 1 else arrays[0]


@rule("kron")
def _kron(a: Any, b: Any) -> Any:
    rank = max(lift(a).ndim, lift(b).ndim)
    left, right = (lift(x)[(None,) * (rank - lift(x).ndim)] for x in (a, b))
    product = left[(slice(None), None) * rank] * right[(None, slice(None)) * rank]
    return product.reshape([m * n for m, n in zip(left.shape, right.shape)])


@rule("cross", "linalg.cross")
def _cross(a: Any, b: Any, *, axis: int = -1) -> Any:
    left, right = run("moveaxis", a, axis, -1), run("moveaxis", b, axis, -1)
    for vector in (left, right):
        current().unify(vector.domains[-1], current().sized(3), "`np.cross` needs vectors of three elements")

    def later(vector: Traced, steps: int) -> Any:
        return run("roll", vector, -steps, -1)

    return run("moveaxis", later(left, 1) * later(right, 2) - later(left, 2) * later(right, 1), -1, axis)


@rule("diagonal")
def _diagonal(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Traced:
    source = lift(a)
    array, trace = run("moveaxis", source, (axis1, axis2), (-2, -1)), current()
    if offset:
        array = along(array, -1 if offset > 0 else -2, slice(abs(offset), None))
    rows, columns = array.domains[-2:]
    if rows is not columns:
        surplus = trace.size(columns) - trace.size(rows)
        if trace.in_example(surplus) == 0 and {rows, columns} <= trace.inferred:
            trace.unify(rows, columns, "the sides differ")
        rows = rows if trace.decide(condition(surplus, ">=")) else columns

    def element(*axes: Any) -> t.Scalar:
        place = axes[-1] - rows.first
        result: t.Scalar = array.at([*axes[:-1], *(place + domain.first for domain in array.domains[-2:])])
        return result

    return tabulated([*array.domains[:-2], rows], element, array.kind)


@rule("diag")
def _diag(v: Any, k: int = 0) -> Traced:
    array = lift(v)
    if array.ndim not in (1, 2):
        raise CombdiffError(f"`np.diag` needs a vector or a matrix, not {array.describe()}")
    if array.ndim == 2:
        return _diagonal(array, k)
    (domain,) = array.domains
    matrix = tabulated(
        [domain, domain],
        lambda i, j: masks.select(masks.holds(equal_in(domain, i, j)), array.at([i])),
        array.kind,
    )
    widths = [(0, abs(k)), (abs(k), 0)]
    padded: Traced = run("pad", matrix, widths if k > 0 else widths[::-1]) if k else matrix
    return padded


def square(a: Any, name: str) -> Traced:
    """Returns a stack of matrices with one domain for both rows and columns."""
    array = lift(a)
    mismatch = f"`{name}` needs a square matrix, not {array.describe()}"
    if array.ndim < 2:
        raise CombdiffError(mismatch)
    side = current().unify(array.domains[-2], array.domains[-1], mismatch)
    return tabulated([*array.domains[:-2], side, side], lambda *axes: array.aligned(axes))


@rule("linalg.solve")
def _solve(a: Any, b: Any) -> Traced:
    return matmul(run("linalg.inv", square(a, "solve")), b)


RULES |= {
    "outer": lambda a, b: _tensordot(ravel(a), ravel(b), 0),
    "matvec": lambda A, x: matmul(A, lift(x)[..., None])[..., 0],
    "vecmat": lambda x, A: matmul(run("conj", x)[..., None, :], A)[..., 0, :],
}


@rule("trace")
def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return run("sum", _diagonal(a, offset, axis1, axis2), -1)


@rule("linalg.trace")
def _batched_trace(x: Any, offset: int = 0) -> Any:
    return _trace(x, offset, -2, -1)


@rule("linalg.diagonal")
def _batched_diagonal(x: Any, offset: int = 0) -> Traced:
    return _diagonal(x, offset, -2, -1)
