"""Compiled kernels for code that calls one small formula with arrays of ever new sizes."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from combdiff.blaserize.source.module import module_source
from combdiff.functions import Function
from combdiff.ir import terms as t
from combdiff.ir.build import contract, multiply
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Domain, Index


def for_any_size(function: Function, **typical: int) -> Callable[..., Any]:
    """Returns a function as NumPy code that is planned once, where a call would plan for each new shape."""
    scope: dict[str, Callable[..., Any]] = {}
    # Nobody reads this module, and a readable formula for its docstring can take longer than all the rest.
    source = module_source([function._export("numpy", typical, with_formula=False)], "numpy")
    exec(compile(source, f"<combdiff {function.name}>", "exec"), scope)
    return scope[function.name]


@lru_cache(maxsize=256)
def contraction(
    subscripts: str, is_complex: bool, typical: tuple[tuple[str, int], ...]
) -> Callable[..., Any]:
    """Returns `for_any_size` of a product in einsum's notation. `typical` has sizes for some letters."""
    inputs, output = subscripts.split("->")
    index = {letter: Index(letter, Domain(letter)) for letter in inputs.replace(",", "")}
    operands = [[index[letter] for letter in word] for word in inputs.split(",")]
    arrays = tuple(
        t.Variable(f"x{n}", t.TensorType(tuple(axis.domain for axis in axes), is_complex))
        for n, axes in enumerate(operands)
    )
    summed = (axis for letter, axis in index.items() if letter not in output)
    body = contract(summed, multiply(array[axes] for array, axes in zip(arrays, operands)))
    definition = Definition("contraction", arrays, t.Array(tuple(index[letter] for letter in output), body))
    return for_any_size(Function(definition), **{letter: n for letter, n in typical if letter in index})
