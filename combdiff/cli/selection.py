"""The defs that a command works on, after the options that all commands share."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from unicodedata import normalize

import numpy as np

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.files import read_text
from combdiff.frontend.parser import MOST_BYTES, Source
from combdiff.functions import Function
from combdiff.ir import terms as t
from combdiff.program import loads


class Selection:
    """Without a name it has every def, or with `--wrt` those that have the variables."""

    def __init__(self, options: Namespace, scalars_only: bool = True) -> None:
        self.file, self.text = options.file, read_text(options.file, MOST_BYTES)
        self.program = loads(self.text, self.file)
        self.wrt = [normalize("NFC", name) for name in options.wrt]
        self.sizes, self.grids, self.functions = (
            dict(options.size),
            dict(options.grid),
            dict(options.function),
        )
        if options.name is not None:
            self.names = [self.program[normalize("NFC", options.name)].name]
        else:
            self.names = [name for name in self.program if self._fits(self.program[name], scalars_only)]
        if not self.names:
            wanted = f" that {'is a scalar and ' * scalars_only}takes {', '.join(self.wrt)}" * bool(self.wrt)
            raise CombdiffError(f"{self.file} has no def{wanted}")
        chosen = [self.program[name] for name in self.names]
        domains = {name: domain for function in chosen for name, domain in function._domain_names.items()}
        unknowns = [p.name for function in chosen for p in function._free if isinstance(p, t.Unknown)]
        continuous = [name for name, domain in domains.items() if domain.kind == "continuous"]
        for given, known, kind in [
            (self.sizes, list(domains), "domain"),
            (self.grids, continuous, "continuous domain"),
            (self.functions, unknowns, "function parameter"),
        ]:
            for name in (name for name in given if name not in known):
                raise CombdiffError(
                    f"{options.name or self.file} has no {kind} `{name}`{did_you_mean(name, known)}"
                )

    def _fits(self, function: Function, scalars_only: bool) -> bool:
        result = function._definition.result
        is_scalar = not isinstance(result, tuple) and not result.rank
        return not self.wrt or (set(self.wrt) <= set(function.parameters) and (is_scalar or not scalars_only))

    def function(self, name: str) -> Function:
        """Returns the def, with the function parameters that the options give."""
        function = self.program[name]
        given = {
            key: self.program[other] for key, other in self.functions.items() if key in function.parameters
        }
        return function.bind(**given) if given else function

    def target(self, name: str) -> Function:
        """Returns the def or its gradient, on the grids."""
        function = self.function(name).grad(*self.wrt) if self.wrt else self.function(name)
        grids = self.grids_of(function)
        return function.discretize(**grids) if grids else function

    def runnable(self, name: str) -> Function:
        """Returns `target`, or raises if a continuous domain is left."""
        function = self.target(name)
        for domain in (d.name for d in function._domain_names.values() if d.kind == "continuous"):
            raise CombdiffError(
                f"`{name}` is over the continuous domain {domain}; give it a grid, as in `--grid {domain}=0:1:101`"
            )
        return function

    def grids_of(self, function: Function) -> dict[str, Any]:
        return {name: np.linspace(*grid) for name, grid in _own(function, self.grids).items()}

    def sizes_of(self, function: Function) -> dict[str, int]:
        return _own(function, self.sizes)

    @contextmanager
    def blaming(self, name: str) -> Iterator[None]:
        """Gives the def's place to any error that has none of its own."""
        try:
            yield
        except CombdiffError as error:
            if error.place is not None:
                raise
            source = Source(self.text, self.file)
            statements: list[Any] = source.parse().children
            token = next(
                s.children[0] for s in statements if s.data == "definition" and s.children[0] == name
            )
            raise source.error(error.message, token) from None


def _own(function: Function, by_domain: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in by_domain.items() if name in function._domain_names}
