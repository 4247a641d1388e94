"""Random arguments that fit a definition: its sizes, symmetries, tables, assumptions and unknown functions."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from math import prod
from typing import Any

import numpy as np

from combdiff.calculus.grids import Grid
from combdiff.calculus.operators import projected
from combdiff.calculus.pullback import placeholder
from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.build import add, contract, elementwise, tabulate
from combdiff.ir.definition import Definition, leaves
from combdiff.ir.indices import Domain, Index, fresh_axes
from combdiff.operations import apply
from combdiff.runtime.coordinates import Coordinates
from combdiff.runtime.manifolds import constrained
from combdiff.runtime.runner import Options, Runner
from combdiff.runtime.sizes import Sizes, evaluated
from combdiff.simplify import simplify

_ATTEMPTS = 16
_MOST_ELEMENTS = 300_000
# Where real entries lie, in turn, until one suits the logarithms, roots and inverse sines of the function.
_RANGES = [(-1.0, 1.0), (0.2, 0.8), (-0.2, 0.2), (1.5, 3.0)]


def stand_in(unknown: t.Unknown) -> Definition:
    """Returns a smooth function of the declared type, with no structure that could hide a mistake."""
    parameters = tuple(
        placeholder(f"x{n}", declared) for n, declared in enumerate(unknown.declared.parameters)
    )

    def element(*outer: Index) -> t.Scalar:
        terms = []
        for number, x in enumerate(x for x in parameters if x.type.values is None):
            axes = fresh_axes(x.domains)
            phase = add(Fraction(n + 2, 3) * t.Position(index) for n, index in enumerate((*axes, *outer)))
            part = apply("re", x[axes]) + apply("im", x[axes]) / 3
            terms.append(contract(axes, apply("cos", phase + number + 1) * part))
        angle = add(terms) + Fraction(1, 3)
        value = 2 + apply("sin", angle)
        return value + t.IMAGINARY[()] * apply("cos", 2 * angle) if result.is_complex else value

    result = unknown.declared.result
    return Definition(unknown.name, parameters, projected(tabulate(result.domains, element), result))


class Sampler:
    """Draws random arguments, but for the `fixed` ones and the given `sizes`."""

    def __init__(
        self,
        definition: Definition,
        fixed: Mapping[str, Any],
        sizes: Mapping[str, int],
        grids: Mapping[Domain, Grid],
        seed: int,
    ) -> None:
        self.definition, self.fixed, self.grids = definition, fixed, grids
        self.variables = [p for p in definition.parameters if isinstance(p, t.Variable)]
        self.rng = np.random.default_rng(seed)
        self.known = {domain.name: grid.size for domain, grid in grids.items()} | dict(sizes)
        for variable in (x for x in self.variables if x.name in fixed):
            self.known = (
                dict(zip((d.name for d in variable.domains), fixed[variable.name].shape)) | self.known
            )
        # The sizes of the current point, by domain name.
        self.sizes: dict[str, int] = {}
        self.obstacle = "no size suits it"
        self._coordinates: dict[tuple[Any, ...], Coordinates] = {}

    def points(self, runnable: Definition) -> Iterator[dict[str, Any]]:
        """Yields arguments for `runnable`, the definition on its grids. When they run out, see `obstacle`."""
        resolver = Sizes(runnable)
        for attempt in range(_ATTEMPTS):
            if not self._choose_sizes(resolver, equal=attempt % 5 == 4):
                continue
            low, high = _RANGES[attempt % len(_RANGES)]
            point = {x.name: self.draw(x.type, low, high) for x in self.variables if x.name not in self.fixed}
            point |= self.fixed
            if not self.definition.assumptions or self._satisfy(point):
                yield point

    def _choose_sizes(self, resolver: Sizes, equal: bool) -> bool:
        """Chooses small sizes that differ, so that an axis in the wrong place shows."""
        known = self.known | {
            d.name: size for data in resolver.literals for d, size in zip(data.domains, data.shape)
        }
        unsized = [d for d in resolver.domains if d.length is None and d.name not in known]
        chosen = {
            d: 3 + (0 if equal else int(n) % 4) for d, n in zip(unsized, self.rng.permutation(len(unsized)))
        }
        for variable in self.variables:
            for axes, sign in variable.symmetry.blocks:
                if sign < 0 and (domain := variable.domains[axes[0]]) in chosen:
                    chosen[domain] = max(chosen[domain], len(axes) + 1)
        for variable in self.variables:
            own = [d for d in variable.domains if d in chosen]
            while prod(chosen[d] for d in own) > _MOST_ELEMENTS and max(chosen[d] for d in own) > 2:
                chosen[max(own, key=chosen.__getitem__)] -= 1
        for rows, columns in (
            x.domains[-2:] for x in self.variables if x.type.constraint and x.domains[-1] in chosen
        ):
            most = chosen.get(rows) or known.get(rows.name) or rows.fixed_size
            chosen[columns] = min(chosen[columns], most or chosen[columns])
        shapes = {name: x.shape for name, x in self.fixed.items() if isinstance(x, np.ndarray)}
        for extra in [0, *(2**n for n in range(12))]:
            given = {d.name: (size + extra) | (d.kind == "centered") for d, size in chosen.items()}
            try:
                sizes = resolver.resolve(shapes, known | given)
            except CombdiffError as error:
                self.obstacle = error.message
                continue
            self.sizes, self._resolved = {domain.name: size for domain, size in sizes.items()}, sizes
            if (
                not chosen
                or all(size > 1 for d, size in sizes.items() if d.length is not None and d.length.terms)
                or extra > 8
            ):
                return True
        return False

    def coordinates(self, declared: t.TensorType) -> Coordinates:
        key = declared, tuple(self.sizes[domain.name] for domain in declared.domains)
        if key not in self._coordinates:
            self._coordinates[key] = Coordinates(*key)
        return self._coordinates[key]

    def draw(self, declared: t.TensorType, low: float = -1.0, high: float = 1.0) -> Any:
        """Returns a random tensor. A field is smooth, and on a fine grid vanishes at the ends."""
        if (values := declared.values) is not None:
            first, last = evaluated(values.first, self._resolved), evaluated(values.last, self._resolved)
            shape = [self.sizes[domain.name] for domain in declared.domains]
            # Entries repeat only where they must, and so are often a permutation.
            return np.resize(self.rng.permutation(np.arange(first, last + 1)), shape)
        shape = [3 if domain in self.grids else self.sizes[domain.name] for domain in declared.domains]
        array: Any = self.rng.uniform(low, high, shape)
        if declared.is_complex:
            array = array + 1j * self.rng.uniform(low, high, shape)
        for axis, domain in enumerate(declared.domains):
            if domain in self.grids:
                reach = 1.0 if self.grids[domain].sums_by_parts else 4.5
                x = np.linspace(-reach, reach, self.grids[domain].size)
                bumps = np.exp(-((x - np.array([[-0.7], [0.1], [0.6]])) ** 2))
                array = np.moveaxis(np.tensordot(array, bumps, (axis, 0)), -1, axis)
        coordinates = self.coordinates(declared)
        return constrained(declared, coordinates.unpack(coordinates.pack(array)))

    def _satisfy(self, point: dict[str, Any]) -> bool:
        """Moves the point to where the assumptions hold."""
        from scipy.optimize import least_squares

        gaps = tuple(elementwise(lambda a, b: a - b, *sides) for sides in self.definition.assumptions)
        equations = simplify(replace(self.definition, result=gaps, assumptions=(), labels=()))
        names = {domain.name for domain in equations.domains()}
        run = Runner(
            equations, {}, Options(checks="none", sizes={n: self.sizes[n] for n in names & set(self.sizes)})
        )
        mentioned = {x for gap in gaps for x in gap.free_variables}
        moving = {
            x.name: self.coordinates(x.type)
            for x in self.variables
            if x in mentioned and x.name not in self.fixed and x.type.values is None
        }
        ends = np.cumsum([coordinates.size for coordinates in moving.values()])

        def residual(vector: Any) -> Any:
            point.update(
                {n: own.unpack(part) for (n, own), part in zip(moving.items(), np.split(vector, ends[:-1]))}
            )
            values = leaves(run([point[p.name] for p in equations.parameters]))
            return np.concatenate([np.ravel(value) for value in values], dtype=complex).view(float)

        vector = np.concatenate([np.zeros(0), *(own.pack(point[name]) for name, own in moving.items())])
        if vector.size and np.isfinite(residual(vector)).all():
            vector = least_squares(residual, vector, ftol=1e-12, xtol=1e-15, gtol=None, max_nfev=60).x
        self.obstacle = "no arguments were found that satisfy its `assume`"
        # Given data may be in single precision.
        return bool(np.abs(residual(vector)).max(initial=0) < (1e-10 if vector.size else 1e-6))
