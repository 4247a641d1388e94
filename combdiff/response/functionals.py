"""Local density functionals, whose derivatives of any order come from the core's calculus."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from combdiff.calculus.operators import grad
from combdiff.functions import Function
from combdiff.ir.build import contract, scalar
from combdiff.ir.definition import Definition
from combdiff.ir.indices import fresh_axes
from combdiff.program import loads
from combdiff.response.evaluator import Numbers

# By their numbers in Libxc. Its variants of VWN differ only for a polarised gas.
FUNCTIONALS = {1: "slater", 8: "vwn_rpa", 9: "pz", 12: "pw", 13: "pw_mod"} | dict.fromkeys(
    [7, 28, 29, 30, 31], "vwn"
)
_NEGLIGIBLE_DENSITY = 1e-14


@dataclass(frozen=True)
class Grid:
    """`functions` has the basis functions at each point, and `mixture` each functional with its share."""

    weights: Numbers
    functions: Numbers
    mixture: tuple[tuple[str, float], ...]

    def derivative(self, order: int, density: Numbers) -> Numbers:
        values, present = np.zeros(len(density)), density > _NEGLIGIBLE_DENSITY
        for name, share in self.mixture:
            values[present] += share * energy_density(name, order)(density[present])
        return values


@cache
def energy_density(name: str, order: int) -> Function:
    """The derivative of this order with respect to the density, at each point."""
    if not order:
        function: Function = getattr(
            loads(files(__package__).joinpath("functionals.cd").read_text("utf-8")), name
        )
        return function
    lower = energy_density(name, order - 1)._simplified
    points = fresh_axes(lower.outputs[0].domains)
    total = Definition(name, lower.parameters, scalar(contract(points, lower.outputs[0][points])))
    return Function(grad(total, ["ρ"]))
