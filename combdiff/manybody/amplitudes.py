"""Solves equations of any algebra for their amplitudes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.iterative.convergence import Stopping
from combdiff.iterative.diis import guessed, root_by_diis
from combdiff.manybody.diagrams import Vertex
from combdiff.manybody.equations import DiagramTerm, Equation, function_of, tensors_in
from combdiff.manybody.labelling import TensorFactor
from combdiff.manybody.packing import EquivalentAxes, Packing

# Of the median, so that it does not depend on the units.
_LEAST_GAP = 0.01


def solve(
    equations: Mapping[str, Equation],
    tensors: Mapping[str, Any],
    *,
    guess: Mapping[str, Any] | None = None,
    tolerance: float = 1e-9,
    max_iterations: int = 200,
) -> dict[str, Any]:
    """The amplitudes at which all equations vanish, by DIIS. Each equation stands under its unknown's name.

    `tensors` has the values of the other tensors, and may hold more. An unknown without a `guess` starts at zero.
    """
    stopping, vertices = Stopping.checked(tolerance, max_iterations), _checked_vertices(equations, tensors)
    known = {name: tensors[name] for name in vertices if name not in equations}
    given = {**tensors, **guess} if isinstance(guess, Mapping) else tensors
    packing = _packing(equations, {x: np.shape(given[name]) for name, x in vertices.items() if name in given})
    residuals = function_of("residuals", list(equations.values())).bind(**known)
    dtype = complex if next(iter(equations.values())).complex else float
    start = guessed(guess, dict(zip(equations, packing.unpack(np.zeros(packing.size, dtype)))))
    # The first call checks the user's tensors, and that the guess has the symmetry that packing assumes.
    residuals(start)
    unchecked = residuals.options(checks="none")

    def unpacked(vector: Any) -> dict[str, Any]:
        return dict(zip(equations, packing.unpack(vector)))

    solution = root_by_diis(
        lambda vector: packing.pack(unchecked(unpacked(vector))),
        packing.pack(list(start.values())),
        _gaps(equations, known, packing, dtype),
        "the amplitude equations",
        stopping,
        unpacked,
        is_analytic=not any(x.vertex.is_adjoint and x.vertex.name in equations for x in _factors(equations)),
    )
    return unpacked(solution)


def _factors(equations: Mapping[str, Equation]) -> list[TensorFactor]:
    return [factor for equation in equations.values() for term in equation.terms for factor in term.factors]


def _checked_vertices(equations: Mapping[str, Equation], tensors: Mapping[str, Any]) -> dict[str, Vertex]:
    listed = list(equations.values()) if isinstance(equations, Mapping) else []
    if not listed or not all(isinstance(x, Equation) and x.spaces is listed[0].spaces for x in listed):
        raise CombdiffError(
            '`solve` takes equations of one algebra by their unknowns, as in {"t1": H.block("vo")}'
        )
    if not isinstance(tensors, Mapping):
        raise CombdiffError(f"`tensors` is a dictionary of arrays, not {type(tensors).__name__}")
    vertices, spaces = tensors_in(listed), listed[0].spaces
    for name, equation in equations.items():
        if name not in vertices:
            raise CombdiffError(f"no equation has the unknown `{name}`{did_you_mean(str(name), vertices)}")
        if equation._axes != ((), (vertices[name].stored,)):
            wanted = vertices[name].stored.spelled(spaces)
            raise CombdiffError(f"the equation for `{name}` must be of its own block, {wanted!r}")
    if missing := [f"`{name}`" for name in vertices if name not in equations and name not in tensors]:
        raise CombdiffError(f"`tensors` lacks {', '.join(missing)}")
    return vertices


def _packing(equations: Mapping[str, Equation], shapes: Mapping[Vertex, tuple[int, ...]]) -> Packing:
    """For the unknowns, over spaces of the sizes that these shapes tell."""
    sizes = {kind // 2: n for vertex, shape in shapes.items() for kind, n in zip(vertex.stored.kinds, shape)}

    def group(equation: Equation, space: int, axes: list[int]) -> EquivalentAxes:
        if space not in sizes:
            raise CombdiffError(
                f"no tensor tells the size of `{equation.spaces[space].name}`; give a `guess`"
            )
        return EquivalentAxes(axes, sizes[space], equation.spaces[space].bosonic)

    return Packing(
        [
            [group(x, kind // 2, axes) for (_, kind), axes in x._axes.equivalent.items()]
            for x in equations.values()
        ]
    )


def _gaps(equations: Mapping[str, Equation], known: Mapping[str, Any], packing: Packing, dtype: type) -> Any:
    """The diagonal of the Jacobian, as far as the diagonals of one-body operators and densities give it."""

    def is_one_body(factor: TensorFactor) -> bool:
        creators, annihilators = factor.vertex.block
        return factor.vertex.name in known and creators == annihilators and len(creators) < 2

    def scales(name: str, term: DiagramTerm) -> bool:
        others = [(x.vertex.name, x.vertex.is_adjoint) for x in term.factors if not is_one_body(x)]
        return others == [(name, False)]

    linear = [replace(x, terms=tuple(t for t in x.terms if scales(name, t))) for name, x in equations.items()]
    diagonals = {
        name: np.diag(np.diag(known[name])) if vertex.block.creators else known[name]
        for name, vertex in tensors_in(linear).items()
        if name in known
    }
    ones = dict(zip(equations, packing.unpack(np.ones(packing.size, dtype))))
    unknowns = (vertex for name, vertex in tensors_in(equations.values()).items() if name in equations)
    gaps = packing.pack(function_of("gaps", linear, unknowns).options(checks="none")(diagonals | ones))
    least = _LEAST_GAP * np.median(abs(gaps[gaps != 0])) if gaps.any() else 1.0
    return np.where(abs(gaps) < least, least, gaps)
