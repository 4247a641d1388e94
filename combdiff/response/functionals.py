"""Local density functionals, whose derivatives of any order come from the core's calculus."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from combdiff.functions import Function
from combdiff.program import loads
from combdiff.response.evaluator import Numbers

# By their numbers in Libxc. Its variants of VWN differ only for a polarised gas.
FUNCTIONALS = {1: "slater", 8: "vwn_rpa", 9: "pz", 12: "pw", 13: "pw_mod"} | dict.fromkeys(
    [7, 28, 29, 30, 31], "vwn"
)
_NEGLIGIBLE_DENSITY = 1e-14


@dataclass(frozen=True)
class FunctionalOnGrid:
    """A `mixture` of functionals, each with its share, on a grid with the basis `functions` at each point."""

    weights: Numbers
    functions: Numbers
    mixture: tuple[tuple[str, float], ...]

    def derivative(self, order: int, density: Numbers) -> Numbers:
        values, present = np.zeros(len(density)), density > _NEGLIGIBLE_DENSITY
        for name, share in self.mixture:
            values[present] += share * energy_density(name, order, density[present])
        return values


def energy_density(name: str, order: int, density: Numbers) -> Numbers:
    """The derivative of this order with respect to the density, at each point."""
    # The points are independent, so a tangent of ones gives the slope at each.
    return np.asarray(_pushforward(name, order)(density, *[np.ones_like(density)] * order))


@cache
def _pushforward(name: str, order: int) -> Function:
    if order:
        return _pushforward(name, order - 1).pushforward("ρ")
    return loads(files(__package__).joinpath("functionals.cd").read_text("utf-8"))[name]
