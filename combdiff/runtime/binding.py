"""What `bind` and `discretize` do with their arguments."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from combdiff.calculus import calls
from combdiff.calculus.components import lines_of
from combdiff.calculus.grids import Grid
from combdiff.calculus.pullback import placeholder
from combdiff.errors import CombdiffError
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition, unused_name
from combdiff.ir.indices import Domain
from combdiff.runtime.runner import as_array


def inlined(
    caller: Definition,
    unknown: t.Unknown,
    given: Definition,
    bound: Mapping[str, Any],
    sizes: Mapping[str, int],
) -> tuple[Definition, dict[str, Any], dict[str, int]]:
    """Returns `caller` with `given` in place of `unknown`, and `given`'s bound arguments and sizes there."""
    free = [p for p in given.parameters if p.name not in bound]
    declared = unknown.declared.parameters
    if len(free) != len(declared):
        raise CombdiffError(
            f"`{unknown.name}` takes a function of {len(declared)} arguments, unlike `{given.name}`"
        )
    arguments: dict[Any, Any] = {p: placeholder(p.name, kind) for p, kind in zip(free, declared)}
    # Domains of the bound arguments follow the caller's where a free one shares them, and are new otherwise.
    domains = {
        a: b for p, x in arguments.items() if isinstance(p, t.Variable) for a, b in zip(p.domains, x.domains)
    }
    taken = [p.name for p in caller.parameters] + [domain.name for domain in caller.domains()]
    sized = [d for d in given.domains() if d.name in sizes and d not in domains and d.length is None]
    taken += [domain.name for domain in given.domains()] if sized else []
    own: dict[Any, Any] = {}
    for domain in sized:
        own[domain] = new = Domain(unused_name(domain.name, taken), domain.kind)
        domains[new] = new
        taken.append(new.name)
    given = given.replaced(own)
    extra: dict[Any, Any] = {}
    for parameter in (p for p in given.parameters if p.name in bound):
        for domain in getattr(parameter, "domains", ()):
            if domain not in domains and domain.length is None:
                domains[domain] = Domain(unused_name(domain.name, taken), domain.kind)
                taken.append(domains[domain].name)
        taken.append(name := unused_name(parameter.name, taken))
        kind: Any = node.replace([parameter.declared], domains)[0]
        extra[parameter] = type(parameter)(name, kind)
    try:
        body = calls.call(given, [(arguments | extra)[p] for p in given.parameters])
        known = replace(body, parameters=tuple(arguments.values()))
        widened = replace(caller, parameters=(*caller.parameters, *extra.values()))
        definition = calls.with_function(widened, unknown, known)
    except CombdiffError as error:
        raise CombdiffError(f"`{given.name}` cannot stand for `{unknown.name}`: {error.message}") from None
    values = {new.name: bound[old.name] for old, new in extra.items()}
    used = definition.domains()
    return definition, values, {new.name: sizes[old.name] for old, new in own.items() if new in used}


def uniform_grids(domain: Domain, points: Any) -> dict[Domain, Grid]:
    """Returns a grid for each line of a continuous domain, from one list of points for all or one for each."""
    lines = lines_of(domain)
    is_listed = len(lines) > 1 and np.iterable(points) and any(map(np.iterable, points))
    if is_listed and len(points) != len(lines):
        raise CombdiffError(f"{domain.name} has {len(lines)} dimensions, but was given {len(points)} grids")
    return {
        line: _uniform_grid(domain.name, points[n] if is_listed else points) for n, line in enumerate(lines)
    }


def _uniform_grid(name: str, points: Any) -> Grid:
    given = as_array(t.Variable(name, t.REAL), points)
    values = given.astype(float)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        raise CombdiffError(f"the grid for {name} must be a list of at least two finite points")
    spacing = (values[-1] - values[0]) / (len(values) - 1)
    rounding = 4 * np.finfo(np.result_type(given, 1.0)).eps * np.abs(values).max()
    if spacing <= 0 or np.abs(np.diff(values) - spacing).max() > 1e-6 * spacing + rounding:
        raise CombdiffError(f"the grid for {name} must rise in equal steps")
    return Grid(Fraction(f"{values[0]:.15g}"), Fraction(f"{spacing:.15g}"), len(values))
