"""Rules for the factorisations and the matrix functions of `numpy.linalg` and `scipy.linalg`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from combdiff.errors import CombdiffError
from combdiff.frontend.builtins import array_applied
from combdiff.frontend.tracing.arrays import RULES, Traced, refuse, rule, run
from combdiff.frontend.tracing.constants import lift
from combdiff.frontend.tracing.contractions import matmul, square
from combdiff.frontend.tracing.trace import current
from combdiff.ir.indices import Domain, condition
from combdiff.ir.terms import Tensor
from combdiff.operations import ARRAY_OPERATIONS

# The named tuples that NumPy returns several results as.
_TUPLES: dict[str, Any] = {
    name: type(getattr(np.linalg, name)(np.eye(1))) for name in ("eigh", "eig", "svd", "qr")
}


def _results(name: str, *tensors: Tensor, new: Domain | None = None) -> list[Any]:
    return [Traced.of(tensor) for tensor in array_applied(ARRAY_OPERATIONS[name], tensors, 1, new)]


def _of_square(name: str, a: Any) -> Any:
    results = _results(name, square(a, name).tensor)
    return results if len(results) > 1 else results[0]


def _adjoint(matrix: Any) -> Any:
    return run("conj", lift(matrix).mT)


def _thin(name: str, a: Any) -> tuple[list[Any], bool]:
    """Returns the results for a matrix of any shape, and whether it is tall. The trace holds for such shapes."""
    matrix, trace = lift(a), current()
    if matrix.ndim < 2:
        raise CombdiffError(f"`{name}` needs a matrix, not {matrix.describe()}")
    rows, columns = matrix.domains[-2:]
    excess = trace.size(rows) - trace.size(columns)
    is_tall = (trace.in_example(excess) or 0) >= 0
    if trace.in_example(excess) == 0:
        return _results(name, square(matrix, name).tensor), True
    trace.assume(condition(excess if is_tall else -excess, ">="))
    return _results(name, matrix.tensor, new=columns if is_tall else rows), is_tall


class _Completed(NDArrayOperatorsMixin):
    """A basis that NumPy completes with arbitrary vectors. Only those before them can be read."""

    def __init__(self, thin: Traced, axis: int, option: str) -> None:
        self._thin, self._axis, self._option = thin, axis, option

    def __getitem__(self, key: Any) -> Any:
        parts, count = key if isinstance(key, tuple) else (key,), self._thin.shape[self._axis]
        has_ellipsis = any(part is Ellipsis for part in parts)
        parts += (slice(None),) * (0 if has_ellipsis else self._thin.ndim - len(parts))
        own = parts[self._axis]
        is_slice = isinstance(own, slice) and own.step is None and own.stop is not None
        start, stop = (
            (own.start or 0, own.stop) if is_slice else (own, own + 1) if isinstance(own, int) else (-1, 0)
        )
        return self._thin[key] if start >= 0 and 0 <= stop <= count else self._refuse()

    @property
    def T(self) -> "_Completed":
        return _Completed(self._thin.T, -3 - self._axis, self._option)

    def conj(self) -> "_Completed":
        return _Completed(self._thin.conj(), self._axis, self._option)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        refuse(
            f"the vectors that complete a basis are arbitrary, and cannot be traced; pass `{self._option}`"
        )

    __array__ = __array_ufunc__ = __array_function__ = __iter__ = _refuse

    def __getattr__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name.startswith("_") else self._refuse()


def _completed(vectors: Traced, axis: int, option: str) -> Any:
    return vectors if vectors.domains[-1] is vectors.domains[-2] else _Completed(vectors, axis, option)


@rule("linalg.cholesky")
def _cholesky(a: Any, *, upper: bool = False) -> Any:
    return _adjoint(_cholesky(_adjoint(a))) if upper else _of_square("cholesky", a)


@rule("scipy.linalg.solve_triangular")
def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False
) -> Any:
    matrix = square(a, "solve_triangular")
    matrix = _of_square("tril", matrix) if lower else _of_square("tril", matrix.mT).mT
    if unit_diagonal:
        matrix = run("where", run("eye", matrix.shape[-1]) != 0, 1.0, matrix)
    return run(
        "linalg.solve",
        matrix if trans in (0, "N") else matrix.mT if trans in (1, "T") else _adjoint(matrix),
        b,
    )


@rule("scipy.linalg.cho_solve")
def _cho_solve(c_and_lower: Any, b: Any) -> Any:
    factor, lower = c_and_lower
    inverse = run("linalg.inv", _of_square("tril", factor if lower else _adjoint(factor)))
    return matmul(matmul(_adjoint(inverse), inverse), b)


@rule("scipy.linalg.solve")
def _solve(a: Any, b: Any, lower: bool = False, *, assume_a: Any = None, transposed: bool = False) -> Any:
    """Each structure that it is told to assume decides which entries are read."""
    matrix, kind = square(a, "solve"), (assume_a or "gen")[:3]
    triangle = matrix if lower else _adjoint(matrix)
    if kind == "pos":
        return _cho_solve((_cholesky(run("conj", triangle) if transposed else triangle), True), b)
    if kind in ("low", "upp"):
        return _solve_triangular(matrix, b, int(transposed), kind == "low")
    if kind == "her" or (kind == "sym" and not matrix.is_complex):
        matrix = _of_square("from_lower", triangle)
    elif kind != "gen":
        raise CombdiffError(f"`solve` cannot be traced with `assume_a={assume_a!r}`; leave that out")
    return run("linalg.solve", matrix.mT if transposed else matrix, b)


@rule("linalg.eigh")
def _eigh(a: Any, UPLO: str = "L") -> Any:
    return _TUPLES["eigh"](*_of_square("eigh", a if UPLO.upper() == "L" else _adjoint(a)))


@rule("scipy.linalg.eigh")
def _generalised_eigh(
    a: Any,
    b: Any = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    type: int = 1,
    subset_by_index: Any = None,
    driver: Any = None,
) -> Any:
    matrix = _of_square("from_lower", a if lower else _adjoint(a))
    if b is None:
        values, vectors = _eigh(matrix)
    else:
        factor = _cholesky(b if lower else _adjoint(b))
        inverse = run("linalg.inv", factor)
        left = inverse if type == 1 else _adjoint(factor)
        values, vectors = _eigh(left @ matrix @ _adjoint(left))
        vectors = (factor if type == 3 else _adjoint(inverse)) @ vectors
    if subset_by_index is not None:
        chosen = slice(subset_by_index[0], subset_by_index[1] + 1)
        values, vectors = run("copy", values[..., chosen]), run("copy", vectors[..., chosen])
    return values if eigvals_only else (values, vectors)


@rule("linalg.eig")
def _eig(a: Any, b: Any = None) -> Any:
    return _TUPLES["eig"](*_of_square("eig", a if b is None else run("linalg.solve", b, a)))


@rule("linalg.svd")
def _svd(
    a: Any,
    full_matrices: bool = True,
    compute_uv: bool = True,
    hermitian: bool = False,
    lapack_driver: Any = None,
) -> Any:
    (left, values, right), _ = _thin("svd", _of_square("from_lower", a) if hermitian else a)
    if full_matrices:
        left, right = (_completed(*own, "full_matrices=False") for own in ((left, -1), (right, -2)))
    return _TUPLES["svd"](left, values, right) if compute_uv else values


@rule("linalg.qr")
def _qr(a: Any, mode: str = "reduced") -> Any:
    (q, r), is_tall = _thin("qr", a)
    is_thin = not is_tall or q.domains[-1] is q.domains[-2]
    if mode not in ("reduced", "r") and not (mode == "complete" and is_thin):
        raise CombdiffError(
            'only the thin `qr` can be traced; pass `mode="reduced"`, or in SciPy `mode="economic"`'
        )
    return r if mode == "r" else _TUPLES["qr"](q, r)


@rule("scipy.linalg.qr")
def _scipy_qr(a: Any, *, mode: str = "full") -> Any:
    q, r = _qr(a, {"economic": "reduced", "raw": "raw"}.get(mode, "complete"))
    return (r,) if mode == "r" else (q, r)


@rule("linalg.pinv")
def _pinv(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = None, atol: Any = None) -> Any:
    matrix, relative = _of_square("from_lower", a) if hermitian else lift(a), rtol if rcond is None else rcond
    if relative is None and atol is None:
        return _results("pinv", matrix.tensor)[0]
    left, values, right = _svd(matrix, False)
    is_kept = values > (atol or 0) + (relative or 0) * values[..., :1]
    return _adjoint((left * run("where", is_kept, 1 / values, 0.0)[..., None, :]) @ right)


@rule("linalg.lstsq")
def _lstsq(a: Any, b: Any, rcond: Any = None, *, cond: Any = None, lapack_driver: Any = None) -> Any:
    cutoff = cond if rcond is None else rcond
    cutoff = None if cutoff is None or cutoff <= 0 else cutoff
    solution, values = matmul(_pinv(a, cutoff), b), _svd(a, compute_uv=False)
    rank = run("sum", values > (cutoff or 4 * np.finfo(float).eps) * values[0])
    return solution, run("ravel", run("sum", abs(b - matmul(a, solution)) ** 2, 0)), rank, values


@rule("scipy.linalg.lstsq")
def _scipy_lstsq(a: Any, b: Any, cond: Any = None, *, lapack_driver: Any = None) -> Any:
    solution, residuals, *others = _lstsq(a, b, cond)
    return solution, residuals if solution.ndim > 1 else residuals[0], *others


@rule("scipy.linalg.polar")
def _polar(a: Any, side: str = "right") -> Any:
    left, values, right = _svd(a, False)
    vectors = _adjoint(right) if side == "right" else left
    return left @ right, (vectors * values[..., None, :]) @ _adjoint(vectors)


@rule("linalg.cond")
def _cond(x: Any, p: Any = None) -> Any:
    if p in (None, 2, -2):
        values = _svd(x, compute_uv=False)
        return (values[..., 0] / values[..., -1]) ** (-1 if p == -2 else 1)
    return run("linalg.norm", x, p, (-2, -1)) * run("linalg.norm", run("linalg.inv", x), p, (-2, -1))


@rule("linalg.matrix_power", "scipy.linalg.fractional_matrix_power")
def _power(a: Any, n: Any) -> Any:
    return _results("matrix_power", square(a, "matrix_power").tensor, lift(n).tensor)[0]


def _by_exponentials(number: complex, sign: int) -> Callable[[Any], Any]:
    """Returns the rule of the even or the odd part of exp(number * A), the latter divided by the number."""

    def function(A: Any) -> Any:
        parts = [_of_square("expm", own * lift(A)) for own in (number, -number)]
        result = (parts[0] + sign * parts[1]) / (2 * number if sign < 0 else 2)
        return result if lift(A).is_complex else run("real", result)

    return function


RULES |= {
    **{f"scipy.linalg.{name}": partial(_of_square, name) for name in ("expm", "logm", "sqrtm")},
    "scipy.linalg.cholesky": lambda a, lower=False: _cholesky(a, upper=not lower),
    "scipy.linalg.cho_factor": lambda a, lower=False: (_cholesky(a, upper=not lower), lower),
    "linalg.eigvalsh": lambda a, UPLO="L": _eigh(a, UPLO)[0],
    "scipy.linalg.eigvalsh": partial(_generalised_eigh, eigvals_only=True),
    "linalg.eigvals": lambda a, b=None: _eig(a, b)[0],
    "linalg.svdvals": lambda a: _svd(a, compute_uv=False),
    "scipy.linalg.pinvh": lambda a, lower=True: _pinv(a if lower else _adjoint(a), hermitian=True),
    "linalg.matrix_norm": lambda x, keepdims=False, ord="fro": run("linalg.norm", x, ord, (-2, -1), keepdims),
    "scipy.linalg.cosm": _by_exponentials(1j, 1),
    "scipy.linalg.sinm": _by_exponentials(1j, -1),
    "scipy.linalg.coshm": _by_exponentials(1, 1),
    "scipy.linalg.sinhm": _by_exponentials(1, -1),
}
