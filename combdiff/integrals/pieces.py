"""What the components of a shell class share, each derived once and compiled for any number of primitives.

A Coulomb integral over s orbitals is their `decay` times a function G of the centre P of their product.
Raising the orbitals therefore gives a sum of derivatives of G, whose coefficients factorise by Cartesian axis.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Literal, TypeAlias

from combdiff.functions import Function
from combdiff.integrals.formulas import auxiliaries, program, raised, start
from combdiff.integrals.multinomials import Multinomial, nested

Kernel: TypeAlias = Callable[..., Any]
Powers: TypeAlias = tuple[int, int, int]
Operator: TypeAlias = Literal["overlap", "kinetic", "moment", "coulomb"]

_PLANNED_BATCH = 20_000
_COULOMB = {
    "nuclear": ("product_and_charge", "nuclear_of_product"),
    "repulsion": ("two_products", "repulsion_of_products"),
}


def cartesian_powers(degree: int) -> list[Powers]:
    """In PySCF's order: xx, xy, xz, yy, yz, zz."""
    return [(x, y, degree - x - y) for x in range(degree, -1, -1) for y in range(degree - x, -1, -1)]


@cache
def orders_up_to(degree: int) -> list[Powers]:
    return [orders for total in range(degree + 1) for orders in cartesian_powers(total)]


@cache
def axis_kernel(operator: Operator, i: int, j: int, by_a: int, by_b: int) -> Kernel:
    """Along one axis, for powers i and j, after these numbers of derivatives in the two centres.

    It returns one array, or for "coulomb" the coefficient of each order of derivative of G.
    """
    piece = _on_axis(operator, i, j).derivative(*["A[0]"] * by_a, *["B[0]"] * by_b).shortened()
    if operator != "coulomb":
        return _compiled([piece])
    return _compiled([piece.coefficient("W", 1).coefficient("k", n) for n in range(i + j + by_a + by_b + 1)])


@cache
def coulomb_kernel(kind: str, degree: int) -> Kernel:
    """The derivatives of G for `orders_up_to(degree)`. With the axes outermost, they share their brackets."""
    return _compiled([_coulomb(kind, orders) for orders in orders_up_to(degree)], ["R[0]", "R[1]", "R[2]"])


@cache
def shift_kernel() -> Kernel:
    return _stand_alone(program()["shifts"])


@cache
def _on_axis(operator: Operator, i: int, j: int) -> Multinomial:
    if operator == "moment":
        return _on_axis("overlap", i, j + 1) + auxiliaries("one_axis")["B[0]"] * _on_axis("overlap", i, j)
    if j:
        return raised(_on_axis(operator, i, 0), "beta", "B[0]", j)
    if i:
        return raised(_on_axis(operator, 0, 0), "alpha", "A[0]", i)
    if operator == "coulomb":
        # W = exp(k P) stands for G: the power of k counts how often it has been differentiated.
        return auxiliaries("one_axis")["K_ab"] * auxiliaries("one_axis")["W"]
    return start("one_axis", f"{operator}_on_axis")


@cache
def _coulomb(kind: str, orders: Powers) -> Multinomial:
    for axis, order in enumerate(orders):
        if order:
            return _coulomb(kind, (*orders[:axis], order - 1, *orders[axis + 1 :])).derivative(f"R[{axis}]")
    return start(*_COULOMB[kind])


def _compiled(parts: Sequence[Multinomial], outermost: Sequence[str] = ()) -> Kernel:
    return _stand_alone(Function(nested("piece", parts, True, outermost)))


def _stand_alone(function: Function) -> Kernel:
    """Calling a Function plans for each new shape, whereas its source serves every size of batch."""
    scope: dict[str, Kernel] = {}
    exec(compile(function.source(N=_PLANNED_BATCH), f"<combdiff {function.name}>", "exec"), scope)
    return scope[function.name]
