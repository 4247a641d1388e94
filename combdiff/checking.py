"""Compares a function's simplified derivatives with finite differences."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from combdiff.calculus.calls import with_function
from combdiff.calculus.components import lines_of, on_lines, split
from combdiff.calculus.grids import Grid, discretized
from combdiff.errors import CombdiffError
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, leaves
from combdiff.ir.indices import Domain
from combdiff.runtime.binding import uniform_grids
from combdiff.runtime.library_runner import LibraryRunner
from combdiff.runtime.manifolds import tangent_part
from combdiff.runtime.runner import Options, Runner, as_array
from combdiff.runtime.samples import Sampler, stand_in
from combdiff.runtime.symmetries import SymmetryCheck
from combdiff.simplify import simplify

TOLERANCE = 1e-6
# A functional derivative meets the derivative of a sum over the grid only to second order in the spacing.
GRID_TOLERANCE = 1e-2

# Along each line, by the most continuous axes that a term has.
_POINTS = {0: 801, 1: 801, 2: 321, 3: 9, 4: 7}
_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


class Row(NamedTuple):
    """One comparison: its relative `error`, and as `doubt` how far the finite differences disagree."""

    operator: str
    variable: str
    error: float
    doubt: float


@dataclass(frozen=True)
class Report:
    """What `Function.check` found. It prints as a table, and is true if every derivative agreed."""

    name: str
    sizes: Mapping[str, int]
    rows: Sequence[Row]
    tolerance: float
    notes: Sequence[str]

    @property
    def passed(self) -> bool:
        """Whether every derivative agreed with its finite difference."""
        return all(row.error <= self.tolerance for row in self.rows)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        sizes = ", ".join(f"{name} = {size}" for name, size in self.sizes.items())
        labels = [f"{row.operator} {row.variable}" for row in self.rows]
        lines = [
            f"{label:<{max(map(len, labels))}}  {'ok' if row.error <= self.tolerance else 'WRONG':<5}  "
            f"relative error {row.error:.0e}"
            for label, row in zip(labels, self.rows)
        ]
        return "\n  ".join([self.name + f" at {sizes}" * bool(sizes), *lines, *self.notes])

    __repr__ = __str__


def report(
    definition: Definition,
    bound: Mapping[str, Any],
    sizes: Mapping[str, int],
    names: Sequence[str],
    given_grids: Mapping[str, Any],
    seed: int,
) -> Report:
    """Checks the derivatives in the named variables. Arguments and sizes that are not fixed are drawn at random."""
    continuous, notes = [domain for domain in definition.domains() if domain.kind == "continuous"], []
    for unknown in [p for p in definition.parameters if isinstance(p, t.Unknown) and p.name not in bound]:
        definition = with_function(definition, unknown, stand_in(unknown))
        notes.append(f"A smooth function stands in for {unknown.name}.")
    if not names:
        return Report(definition.name, {}, [], TOLERANCE, ["It has no variable to differentiate."])
    if continuous and definition.assumptions:
        definition = replace(definition, assumptions=())
        notes.append("An identity of functions need not hold on a grid, so `assume` is left out.")
    grids = _grids(definition, continuous, given_grids)
    fixed = {name: _in_double(definition.parameter(name), x) for name, x in bound.items()}
    sampler = Sampler(on_lines(definition, grids), fixed, sizes, grids, seed)
    comparison = _Comparison(definition, sampler)
    rows: dict[tuple[str, str], Row] = {}
    wanted = [(operator, name) for name in names for operator in comparison.operators]
    if any(isinstance(p, t.Unknown) for p in definition.parameters):
        wanted = [(operator, name) for operator, name in wanted if operator == comparison.operators[0]]
        notes.append("A Python callable has only its pullback, so only first derivatives are checked.")
    with np.errstate(all="ignore"):
        for point in sampler.points(comparison.runnable(comparison.value)):
            rows |= {
                (row.operator, row.variable): row
                for row in comparison.rows(point, [k for k in wanted if k not in rows])
            }
            if len(rows) == len(wanted):
                sizes = {name: size for name, size in sampler.sizes.items() if name.isidentifier()}
                tolerance = GRID_TOLERANCE if grids else TOLERANCE
                return Report(definition.name, sizes, [rows[key] for key in wanted], tolerance, notes)
    raise CombdiffError(
        f"`{definition.name}` cannot be checked: {sampler.obstacle}; give it arguments that suit it"
    )


def _grids(
    definition: Definition, continuous: Sequence[Domain], given: Mapping[str, Any]
) -> dict[Domain, Grid]:
    terms = node.postorder([*definition.parameters, *definition.outputs])
    axes = (x.domains if isinstance(x, t.Tensor) else [i.domain for i in x.free_indices] for x in terms)
    rank = max(sum(len(lines_of(domain)) for domain in own if domain in continuous) for own in axes)
    default = np.linspace(-4, 4, _POINTS.get(rank, 5))
    grids = [uniform_grids(domain, given.get(domain.name, default)) for domain in continuous]
    # No fine grid fits in three dimensions, so there the comparison is made exact on a coarse one.
    return {line: grid._replace(sums_by_parts=rank > 2) for each in grids for line, grid in each.items()}


def _in_double(parameter: t.Variable | t.Unknown, value: Any) -> Any:
    if isinstance(parameter, t.Unknown):
        return value
    value = value.toarray() if hasattr(value, "toarray") else value
    array = as_array(parameter, value.numpy(force=True) if hasattr(value, "detach") else value)
    if parameter.type.values is not None:
        return array
    array = array if array.dtype.kind in "fc" else array.astype(float)
    if parameter.type.is_restricted and array.ndim == parameter.rank:
        SymmetryCheck(parameter, array.shape, array.dtype, False)(array)
    return np.asarray(array, complex if parameter.is_complex else float)


class _Comparison:
    """Runs a definition and its derivatives at sampled points."""

    def __init__(self, definition: Definition, sampler: Sampler) -> None:
        self.sampler = sampler
        self.function = LibraryRunner(definition, {}, Options())
        # Finite differences leave the points at which the assumptions hold.
        self.value = self.function.unassumed
        is_scalar = not isinstance(definition.result, tuple) and not definition.result.rank
        self.operators = ("grad", "hvp") if is_scalar else ("pullback", "pushforward")
        self._runners: dict[tuple[Any, ...], Runner] = {}

    def runnable(self, function: LibraryRunner) -> Definition:
        grids = self.sampler.grids
        return simplify(discretized(function.definition, grids)) if grids else function.simplified

    def _run(self, function: LibraryRunner, point: Mapping[str, Any], *more: Any) -> list[Any]:
        key = function, *self.sampler.sizes.values()
        if key not in self._runners:
            definition = self.runnable(function)
            sizes = {d.name: self.sampler.sizes[d.name] for d in definition.domains() if d.length is None}
            self._runners[key] = Runner(definition, {}, Options(checks="none", sizes=sizes))
        return list(leaves(self._runners[key]([*(point[p.name] for p in self.function.free), *more])))

    def _inner(self, tensor: t.Tensor, a: Any, b: Any) -> float:
        grids = self.sampler.grids
        return float(np.vdot(a, b).real * prod(grids[d].spacing for d in tensor.domains if d in grids))

    def rows(self, point: Mapping[str, Any], wanted: Sequence[tuple[str, str]]) -> Iterator[Row]:
        """Yields the comparisons that this point decides."""
        self.sampler.obstacle = "it is not finite and smooth at any random point that was tried"
        for operator, name in wanted:
            try:
                row = Row(operator, name, *self._compared(operator, name, point))
            except CombdiffError as error:
                self.sampler.obstacle = error.message
                return
            if row.doubt < TOLERANCE / 10:
                yield row

    def _compared(self, operator: str, name: str, point: Mapping[str, Any]) -> tuple[float, float]:
        position = [x.name for x in self.function.variables].index(name)
        variable, *outputs = split(
            [self.function.variables[position], *self.value.outputs], self.sampler.grids
        )
        tangent = partial(tangent_part, variable.type, point[name])
        direction = tangent(self.sampler.draw(variable.type.unconstrained())) * (
            np.sqrt(np.mean(np.abs(point[name]) ** 2)) or 1
        )
        derivative = self.function.derivative(operator, [position])
        base = self.value.derivative("grad", [position]) if operator == "hvp" else self.value

        def along(step: float) -> list[Any]:
            results = self._run(base, {**point, name: point[name] + step * direction})
            return list(map(tangent, results)) if operator == "hvp" else results

        if operator in ("hvp", "pushforward"):
            return _discrepancy(
                _flat(self._run(derivative, point, direction)), lambda step: _flat(along(step))
            )
        ks = [self.sampler.draw(t.TensorType(y.domains, y.is_complex)) for y in outputs] * (
            operator == "pullback"
        )
        (gradient,) = self._run(derivative, point, *ks)
        error, doubt = _discrepancy(
            self._inner(variable, gradient, direction),
            lambda step: sum(map(self._inner, outputs, ks or [1], along(step))),
        )
        # No direction of the declared symmetry would notice a part of the gradient that lacks it.
        coordinates = self.sampler.coordinates(variable.type)
        stray = _norm(gradient - tangent(coordinates.unpack(coordinates.pack(gradient))))
        return max(error, stray / max(_norm(gradient), 1e-6)), doubt


def _flat(arrays: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in arrays])


def _norm(x: Any) -> float:
    return float(np.nan_to_num(np.linalg.norm(np.ravel(x)), nan=np.inf, posinf=np.inf))


def _discrepancy(claimed: Any, along: Callable[[float], Any]) -> tuple[float, float]:
    """Returns the error of a slope, and the doubt of the fourth-order difference whose step suits best."""
    size = _norm(along(0))
    quotients = [(8 * (along(h) - along(-h)) - (along(2 * h) - along(-2 * h))) / (12 * h) for h in _STEPS]
    doubt, slope = min(((_norm(a - b), b) for a, b in pairwise(quotients)), key=lambda pair: pair[0])
    if not np.isfinite(size + doubt):
        return np.inf, np.inf
    scale = max(_norm(slope), 1e-3 * size)
    if not scale or (size < 1e-12 and doubt > TOLERANCE * scale):
        # The function is zero, up to rounding.
        return _norm(claimed), 0.0
    return _norm(claimed - slope) / scale, doubt / scale
