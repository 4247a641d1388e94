"""The pullback of each operation with respect to one argument: the transpose of its real Jacobian."""

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.build import adjoint, contract, elementwise, guard, multiply, tabulate
from combdiff.ir.indices import equal_in, fresh_axes
from combdiff.ir.primitives import PRIMITIVES
from combdiff.ir.terms import Scalar, Tensor


def scalar_pullback(term: Scalar, position: int, k: Scalar) -> Scalar | Tensor:
    match term:
        case t.Add():
            return k
        case t.Mul():
            return multiply([k, *(f.conj() for n, f in enumerate(term.factors) if n != position)])
        case t.Conj():
            return k.conj()
        case t.Power():
            return multiply([k, t.Const(term.exponent), (term.base ** (term.exponent - 1)).conj()])
        case t.Guard():
            return t.Guard(term.conditions, k)
        case t.Sum():
            return t.Array(term.indices, k)
        case t.Element():
            # The second term of the B rule: the function x, applied at i, pulls back to a delta at i.
            domains = term.tensor.domains
            return tabulate(domains, lambda *axes: guard(map(equal_in, domains, axes, term.args), k))
        case t.Apply():
            return _primitive_pullback(term, position, k)
    raise TypeError(term)


def _primitive_pullback(term: t.Apply, position: int, k: Scalar) -> Scalar:
    primitive = PRIMITIVES[term.name]
    partial = primitive.partials[position]
    if partial is None:
        raise CombdiffError(f"`{term.name}` has no derivative with respect to its argument {position + 1}")
    holomorphic_part = k * partial(*term.args).conj()
    if primitive.conjugate_partial is None:
        return holomorphic_part
    return holomorphic_part + k.conj() * primitive.conjugate_partial(*term.args)


def tensor_pullback(term: Tensor, position: int, k: Tensor) -> Tensor:
    match term:
        case t.Named():
            return k
        case t.Inverse():
            return _inverse_pullback(term, k)
        case t.Determinant():
            inverse = adjoint(t.Inverse(term.matrix))
            weight = k if term.logarithm else elementwise(lambda a, b: a * b.conj(), k, term)
            return tabulate(inverse.domains, lambda *axes: weight[axes[:-2]] * inverse[axes])
        case t.Slope():
            # Integration by parts, with fields that vanish at the ends.
            return elementwise(lambda x: (-1) ** sum(term.orders) * x, t.Slope(k, term.orders))
        case t.Call():
            return _call_pullback(term, position, k)
    raise TypeError(term)


def _inverse_pullback(inverse: t.Inverse, k: Tensor) -> Tensor:
    batch = fresh_axes(inverse.domains[: -2 * inverse.width])
    i, j, p, q = (fresh_axes(inverse.domains[-inverse.width :]) for _ in range(4))
    product = -inverse[(*batch, *p, *i)].conj() * k[(*batch, *p, *q)] * inverse[(*batch, *j, *q)].conj()
    return t.Array((*batch, *i, *j), contract((*p, *q), product))


def _call_pullback(call: t.Call, position: int, k: Tensor) -> Tensor:
    function = call.function
    pulled = t.Unknown(function.name, function.declared, (*function.pulled, position))
    if function.type.result is not t.REAL:
        return t.Call(pulled, (*call.args, k), call.batch)
    gradient = t.Call(pulled, call.args, call.batch)
    return tabulate(gradient.domains, lambda *axes: k[axes[: call.batch]] * gradient[axes])
