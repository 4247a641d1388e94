"""Density functionals. Each is an energy density in `functionals.cd`, and the core derives the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from combdiff.contractions import for_any_size
from combdiff.functions import Function
from combdiff.program import Program, loads
from combdiff.progress import Progress
from combdiff.response.evaluator import Numbers

# The defs by their numbers in Libxc.
FUNCTIONALS = {
    1: "slater",
    7: "vwn5",
    8: "vwn_rpa",
    9: "pz",
    12: "pw",
    13: "pw_mod",
    28: "vwn1",
    29: "vwn2",
    30: "vwn3",
    31: "vwn4",
    101: "pbe_exchange",
    102: "revpbe_exchange",
    106: "b88",
    116: "pbesol_exchange",
    130: "pbe_correlation",
    131: "lyp",
    133: "pbesol_correlation",
    402: "b3lyp",
    406: "pbe0",
    436: "bhandhlyp",
    475: "b3lyp5",
}
# A high derivative has thousands of intermediates, and those of this many points stay in the cache.
_POINTS = 4096


def has_gradients(name: str) -> bool:
    """Whether the functional reads the gradients of the densities."""
    return len(_program()[name].parameters) > 2


def energy_density(name: str, density: Numbers) -> Numbers:
    """The energy at each point. `density` has the axes spin, variable and point.

    The variables are ρ and, if there are four, its gradient. One spin stands for half of a closed shell.
    """
    return np.asarray(_kernel(name, len(density), 0)(*_arguments(name, density)))


def potential(name: str, density: Numbers, changes: Sequence[Numbers] = ()) -> Numbers:
    """The derivative of the energy density in its variables, differentiated along each of the real `changes`."""
    kernel, result = _kernel(name, len(density), len(changes) + 1), np.zeros(density.shape)
    for start in range(0, density.shape[-1], _POINTS):
        output, point, *directions = (
            _arguments(name, array[..., start : start + _POINTS]) for array in (result, density, *changes)
        )
        values = kernel(*point, np.ones_like(point[0]), *(x for direction in directions for x in direction))
        for target, value in zip(output, values if len(output) > 1 else [values]):
            target[:] = value
    return result


def _arguments(name: str, variables: Numbers) -> list[Numbers]:
    """Views of each spin's density, and of its gradient if the functional reads it."""
    return [part for spin in variables for part in (spin[0], spin[1:])[: 1 + has_gradients(name)]]


@cache
def _program() -> Program:
    return loads(files(__package__).joinpath("functionals.cd").read_text("utf-8"))


@cache
def _derivative(name: str, spins: int, order: int) -> Function:
    """The energy density, its pullback, and then that one's pushforwards."""
    if not order:
        form = f"{'gradient' if has_gradients(name) else 'local'}_{'closed' if spins == 1 else 'open'}"
        # The algebraic form cancels the polarisation of a closed shell, and merges powers of the density.
        return Function(replace(_program()[form].bind(e=_program()[name])._definition, as_written=False))
    progress = Progress(f"differentiating {name}")
    variables, lower = _derivative(name, spins, 0).parameters, _derivative(name, spins, order - 1)
    result = lower.pushforward(*variables) if order > 1 else lower.pullback(*variables)
    progress(f"order {order}")
    return result


@cache
def _kernel(name: str, spins: int, order: int) -> Callable[..., Any]:
    return for_any_size(_derivative(name, spins, order), G=_POINTS)
