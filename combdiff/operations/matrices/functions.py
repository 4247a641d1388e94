"""Rows for the exponential, the logarithm and the powers of a matrix, and for their Fréchet derivatives.

Those of a Hermitian matrix are written with its eigenvalues, so that all share one decomposition.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.build import (
    adjoint,
    contract,
    elementwise,
    eye,
    guard,
    rational_value,
    read,
    square,
    tabulate,
)
from combdiff.ir.indices import Domain, condition, equal_in, fresh, fresh_axes
from combdiff.ir.operation import Kernels
from combdiff.ir.polynomial import Monomial
from combdiff.ir.terms import Application, Scalar, Tensor
from combdiff.operations import table
from combdiff.operations.axes import broadcast
from combdiff.operations.elementary import exp, log, raised
from combdiff.operations.matrices import ties
from combdiff.operations.matrices.eigenvalues import eigh, with_eigenvalues
from combdiff.operations.matrices.exponential import exponential_slope, exponential_steps
from combdiff.operations.matrices.failures import largest, rounding_of, unless
from combdiff.operations.matrices.inverses import inv
from combdiff.operations.matrices.notation import is_hermitian, matrix_part, product, terms_of
from combdiff.operations.table import application, array_operation


def corner_of(xp: Any, function: Any, matrix: Any, direction: Any) -> Any:
    """Returns a Fréchet derivative, which is a corner of the function of [[A, E], [0, A]]."""
    size, length = largest(xp, matrix, 2)[..., None, None], largest(xp, direction, 2)[..., None, None]
    scale = xp.where(length > 0, length, 1) / xp.where(size > 0, size, 1)
    matrix, direction = matrix + 0 * direction, direction / scale + 0 * matrix
    block = xp.concatenate(
        [xp.concatenate([matrix, direction], -1), xp.concatenate([0 * matrix, matrix], -1)], -2
    )
    return function(block)[..., : matrix.shape[-1], matrix.shape[-1] :] * scale


def principal_branch(name: str, subject: str, matrix: Any, direction: Any = None) -> Any:
    """Returns SciPy's `logm` or `sqrtm` of each matrix, or its derivative in a direction."""
    import warnings

    import scipy.linalg

    if direction is not None:
        return corner_of(np, lambda block: principal_branch(name, subject, block), matrix, direction)
    result = np.empty_like(matrix)
    for at in np.ndindex(*matrix.shape[:-2]) if matrix.size else ():
        if not np.isfinite(matrix[at]).all():
            raise ArithmeticError(f"`{name}` did not converge for {subject}, which holds NaN or infinity")
        with warnings.catch_warnings(action="ignore"):
            value = getattr(scipy.linalg, name)(matrix[at].astype(np.result_type(matrix, float)))
        if not np.isfinite(value).all() or (name == "logm" and not np.linalg.slogdet(matrix[at])[0]):
            raise ArithmeticError(f"`{name}` or its derivative does not exist, since {subject} is singular")
        if not np.iscomplexobj(matrix) and np.abs(value.imag).max() > 1e-6 * np.abs(value).max():
            raise ArithmeticError(
                f"`{name}` is not real, since {subject} has a negative eigenvalue; add 0j to it"
            )
        result[at] = value if np.iscomplexobj(matrix) else value.real
    return result


def not_negative(xp: Any, values: Any, subject: str) -> Any:
    least = rounding_of(xp, values) * max(values.shape[-1], 1)
    message = f"a logarithm or a fractional power needs a positive definite matrix, and {subject} is not"
    return unless(xp, (values.real < -least[..., None]).any(-1), xp.ones_like(least), message)


def _hermitian_exponential(y: Application) -> Tensor | None:
    """A number that multiplies a Hermitian matrix is left out of the decomposition."""
    (matrix,) = y.args
    axes, terms = terms_of(matrix)
    number, rest = matrix_part(terms[0], axes) if len(terms) == 1 else (Monomial(), Monomial())
    whole = rest.factors[0] if len(rest.factors) == 1 and not rest.dummies and not rest.conditions else None
    if whole and whole.power == 1 and {*whole.args[-2:]} == {*axes[-2:]} and is_hermitian(whole.tensor):
        scale, hermitian = number.term(), t.Array(axes[-2:], whole.term())
    elif is_hermitian(matrix) or (matrix.is_complex and is_hermitian(matrix, -1)):
        scale = t.ONE if is_hermitian(matrix) else -t.IMAGINARY[()]
        hermitian = t.Array(axes[-2:], scale.conj() * matrix[axes])
    else:
        return None
    values = elementwise(lambda w: exp(scale * w), eigh(hermitian))
    return t.Array(axes, with_eigenvalues(hermitian, values)[axes[-2:]])


def _of_positive(matrix: Tensor, function: Callable[..., Scalar], *more: Tensor) -> Tensor | None:
    if not is_hermitian(matrix):
        return None
    values = broadcast(_clipped, ties.checked(eigh(matrix), _sign_check(eigh(matrix))))
    return with_eigenvalues(matrix, broadcast(function, values, *more))


def _frechet_pullback(name: str, y: Application, _: int, k: Tensor) -> Tensor:
    return adjoint(application(f"{name}_frechet", [y.args[0], adjoint(k)]))


def _corner(name: str, y: Application) -> Tensor:
    """The Fréchet derivative as a corner of the function of a matrix twice as large, which has every derivative."""
    matrix, direction = y.args
    *batch, i, j = axes = fresh_axes(y.domains)
    doubled = Domain(f"{i.domain.name}_twice", "plain", i.domain.size * 2)
    p, q, size = fresh(doubled), fresh(doubled), i.domain.size

    def at(row: int, column: int) -> list[Any]:
        return [
            condition(a - b.domain.first * -1 - b - size * n, "==")
            for a, b, n in ((p, i, row), (q, j, column))
        ]

    parts = [
        guard(at(*place), x[axes]) for place, x in (((0, 0), matrix), ((1, 1), matrix), ((0, 1), direction))
    ]
    block = t.Array((*batch, p, q), contract((i, j), t.Add(tuple(parts))))
    return t.Array(axes, contract((p, q), guard(at(0, 1), application(name, [block])[(*batch, p, q)])))


def _commuting(slope: Callable[[Tensor], Tensor], y: Application) -> Tensor | None:
    """In a direction that commutes with the matrix, the derivative is the ordinary one."""
    matrix, direction = y.args
    axes, terms = terms_of(direction)
    unit = Monomial(conditions=(equal_in(axes[-1].domain, *axes[-2:]),))

    def commutes(part: Monomial) -> bool:
        if len(part.factors) != 1 or part.dummies or part.conditions:
            return part == unit
        tensor, args, conj, power = part.factors[0]
        is_function = isinstance(tensor, Application) and bool(
            tensor.operation.solvers or tensor.operation.of_eigenvalues
        )
        return (args, conj, power) == (axes, False, 1) and (
            tensor is matrix or (is_function and tensor.children[0] is matrix)
        )

    return (
        product(slope(matrix), direction) if all(commutes(matrix_part(m, axes)[1]) for m in terms) else None
    )


def _matrix_function(
    name: str, kernels: Kernels, frechet: Kernels, slope: Callable[[Tensor], Tensor], shared: Any, **own: Any
) -> Callable[..., Tensor]:
    facts = {
        "singular": True,
        "cost": lambda n: 20 * n,
        "factorisation": shared,
        "branch_cut": shared is None,
    }
    array_operation(
        f"{name}_frechet",
        "(n,n),(n,n)->(n,n)",
        kernels=frechet,
        decomposition=partial(_corner, name),
        rewrite=partial(_commuting, slope),
        **facts,
    )
    pullback = partial(_frechet_pullback, name)
    return array_operation(
        name, "(n,n)->(n,n)", kernels=kernels, pullback=pullback, transposes=True, **facts, **own
    )


def _by_scipy(name: str) -> list[Kernels]:
    function = f"lambda *x: principal_branch({name!r}, {{first}}, *x)"
    return [
        Kernels(
            f"principal_branch({name!r}, {{first}}, {arguments})",
            torch=f"on_host({function})({arguments})",
            jax=f"on_host({function})({arguments})",
            helpers=(principal_branch,),
        )
        for arguments in ("{0}", "{0}, {1}")
    ]


def _matrix_power(y: Application) -> Tensor:
    matrix, exponent = square(y.args[0], "matrix_power"), y.args[1]
    if exponent.rank:
        raise CombdiffError("`matrix_power` needs a scalar as its exponent")
    count = rational_value(read(exponent, ()))
    if count is None or count.denominator > 1:
        return _fractional_power(matrix, tabulate(matrix.domains[:-2], lambda *_: read(exponent, ())))
    if not count:
        return tabulate(matrix.domains, lambda *at: eye(matrix.domains[-1])[at[-2:]])
    squares = [matrix if count > 0 else inv(matrix)]
    while 2 ** len(squares) <= abs(count):
        squares.append(product(squares[-1], squares[-1]))
    return product(*(x for n, x in enumerate(squares) if abs(int(count)) >> n & 1))


def _power_by_logarithm(y: Application) -> Tensor:
    return _of_positive(y.args[0], raised, y.args[1]) or expm(
        broadcast(Scalar.__mul__, logm(y.args[0]), y.args[1])
    )


def _root(x: Scalar) -> Scalar:
    return x**t.HALF


# fmt: off
# It takes an eigenvalue that rounding has made negative for zero.
_clipped = table.elementwise("clipped", lambda x: 1, kernels="np.clip({0}, 0, None)", spellings=(), real_only=True,
                             textbook=lambda x: x)
_sign_check = ties.check("sign_check", "(n)->()", "not_negative(np, {0}, {last})", not_negative)

expm: Callable[..., Tensor] = _matrix_function(
    "expm",
    Kernels("{0}[-1][-1]", torch="torch.linalg.matrix_exp({0})", jax="jax.scipy.linalg.expm({0}, max_squarings=64)",
            helpers=(exponential_steps, exponential_slope, corner_of)),
    Kernels("exponential_slope({0}, {1})", torch="corner_of(np, torch.linalg.matrix_exp, {0}, {1})",
            jax="corner_of(np, lambda x: jax.scipy.linalg.expm(x, max_squarings=64), {0}, {1})"),
    lambda a: expm(a), Kernels("exponential_steps({0})", torch="{0}.contiguous()", jax="{0}"),
    of_eigenvalues=exp, rewrite=_hermitian_exponential)
logm = _matrix_function("logm", *_by_scipy("logm"), inv, None, of_eigenvalues=log,  # type: ignore[call-arg,arg-type]
                        rewrite=lambda y: _of_positive(y.args[0], log))
sqrtm: Callable[..., Tensor] = _matrix_function(
    "sqrtm", *_by_scipy("sqrtm"), lambda a: elementwise(lambda x: x / 2, inv(sqrtm(a))), None,  # type: ignore[call-arg,arg-type]
    of_eigenvalues=_root, rewrite=lambda y: _of_positive(y.args[0], _root))
array_operation("matrix_power", "(n,n),()->(n,n)", decomposition=_matrix_power, is_notation=True)
_fractional_power = array_operation("fractional_matrix_power", "(n,n),()->(n,n)", rewrite=_power_by_logarithm)
# fmt: on
