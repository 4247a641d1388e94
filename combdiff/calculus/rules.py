"""The pullback of each operation with respect to one argument: the transpose of its real Jacobian."""

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.build import contract, guard, multiply, tabulate
from combdiff.ir.indices import equal_in, fresh_axes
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
            return _function_pullback(term, position, k)
    raise TypeError(term)


def _function_pullback(term: t.Apply, position: int, k: Scalar) -> Scalar:
    function = term.operation
    partial = function.partials[position]
    if partial is None:
        raise CombdiffError(f"`{term.name}` has no derivative with respect to its argument {position + 1}")
    holomorphic_part = k * t.as_scalar(partial(*term.args)).conj()
    if function.conjugate_partial is None:
        return holomorphic_part
    return holomorphic_part + k.conj() * t.as_scalar(function.conjugate_partial(*term.args))


def tensor_pullback(term: Tensor, position: int, k: Tensor) -> Tensor:
    match term:
        case t.Named():
            return k
        case t.Application():
            assert term.operation.pullback is not None
            pulled: Tensor | None = term.operation.pullback(term, position, k)
            return pulled or tabulate(term.args[position].domains, lambda *_: t.ZERO)
        case t.FieldDerivative():
            # Integration by parts, with fields that vanish at the ends.
            added = fresh_axes(term.domains[term.field.rank :])
            sign, slope = (-1) ** sum(term.orders), t.FieldDerivative(k, term.orders + (0,) * len(added))
            return tabulate(
                term.field.domains, lambda *axes: sign * contract(added, slope[(*axes, *added, *added)])
            )
        case t.Call():
            return _call_pullback(term, position, k)
    raise TypeError(term)


def _call_pullback(call: t.Call, position: int, k: Tensor) -> Tensor:
    function = call.function
    pulled = t.Unknown(function.name, function.declared, (*function.pulled, position))
    if function.type.result is not t.REAL:
        return t.Call(pulled, (*call.args, k), call.batch)
    gradient = t.Call(pulled, call.args, call.batch)
    return tabulate(gradient.domains, lambda *axes: k[axes[: call.batch]] * gradient[axes])
