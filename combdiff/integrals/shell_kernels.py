"""What the components of a shell class share, each derived once and compiled for any number of primitives.

A Coulomb integral over s orbitals is their `decay` times a function G of the centre P of their product.
Raising the orbitals therefore gives a sum of derivatives of G, whose coefficients factorise by Cartesian axis.
G depends on a distance R alone, so its derivatives too are taken one axis at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Literal, TypeAlias

from combdiff.contractions import for_any_size
from combdiff.functions import Function
from combdiff.integrals.formulas import auxiliaries, program, raised, start
from combdiff.integrals.multinomials import Multinomial, nested
from combdiff.ir.build import add
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Domain, fresh_axes
from combdiff.ir.terms import Array, TensorType, Variable

Kernel: TypeAlias = Callable[..., Any]
Powers: TypeAlias = tuple[int, int, int]
Operator: TypeAlias = Literal["overlap", "kinetic", "moment", "coulomb"]

_PLANNED_BATCH = 20_000
_COULOMB = {
    "nuclear": ("product_and_charge", "nuclear_of_product"),
    "repulsion": ("two_products", "repulsion_of_products"),
}


def cartesian_powers(degree: int) -> list[Powers]:
    """The powers of x, y and z in PySCF's order: xx, xy, xz, yy, yz, zz."""
    return [(x, y, degree - x - y) for x in range(degree, -1, -1) for y in range(degree - x, -1, -1)]


@cache
def orders_up_to(degree: int) -> list[Powers]:
    return [orders for total in range(degree + 1) for orders in cartesian_powers(total)]


@cache
def axis_kernel(operator: Operator, i: int, j: int, by_a: int, by_b: int) -> Kernel:
    """The integral along one axis, for powers i and j, after these numbers of derivatives in the two centres.

    It returns one array, or for "coulomb" the coefficient of each order of derivative of G.
    """
    if (i, by_a) < (j, by_b):
        # Every operator is symmetric in the two orbitals, so half of the kernels serve for all.
        mirrored = axis_kernel(operator, j, i, by_b, by_a)
        return lambda alpha, a, beta, b, *rest: mirrored(beta, b, alpha, a, *rest)
    piece = _on_axis(operator, i, j).derivative(*["A[0]"] * by_a, *["B[0]"] * by_b).shortened()
    if operator != "coulomb":
        return _compiled([piece])
    return _compiled([piece.coefficient("W", 1).coefficient("k", n) for n in range(i + j + by_a + by_b + 1)])


@cache
def radial_kernel(kind: str, degree: int) -> Kernel:
    """G and its derivatives with respect to R²/2, which are what multiplies x^n in the nth one along x."""
    integral, parts = start(*_COULOMB[kind]), []
    for order in range(degree + 1):
        integral = integral.derivative("R[0]") if order else integral
        parts.append(integral.coefficient("R[0]", order))
    return _compiled(parts)


@cache
def axis_derivative_kernel(order: int) -> Kernel:
    """This derivative along x of several functions of R²/2, from x and their derivatives up to this order."""
    # W = exp(k x²/2) stands for any of them: the power of k counts how often it has been differentiated.
    slope = auxiliaries("radial_function")["W"].derivative(*["x"] * order).coefficient("W", 1)
    weights = nested("weights", [slope.coefficient("k", n) for n in range(order + 1)], batched=True)
    axes = row, column = fresh_axes([Domain("M"), *weights.outputs[0].domains])
    given = [Variable(f"g{n}", TensorType((row.domain, column.domain))) for n in range(order + 1)]
    total = add(weight[column] * g[axes] for weight, g in zip(weights.outputs, given))
    return for_any_size(
        Function(Definition("slope", (weights.parameter("x"), *given), Array(axes, total))), N=_PLANNED_BATCH
    )


@cache
def shift_kernel() -> Kernel:
    return for_any_size(program()["shifts"], N=_PLANNED_BATCH)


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


def _compiled(parts: Sequence[Multinomial]) -> Kernel:
    # The nested form is short already, and a search for a shorter one would be most of a first call.
    definition = replace(nested("piece", parts, batched=True), as_written=True)
    return for_any_size(Function(definition), N=_PLANNED_BATCH)
