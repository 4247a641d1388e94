"""The sizes of a definition's domains, from the shapes of its arguments."""

from collections.abc import Mapping

import numpy as np

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Domain, Extent, IndexExpr


class Sizes:
    """Finds and checks the sizes of one definition's domains."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.domains = definition.domains()
        self.literals = node.find(definition.outputs, t.Data)

    def resolve(
        self, shapes: Mapping[str, tuple[int, ...]], given: Mapping[str, int], otherwise: int | None = None
    ) -> dict[Domain, int]:
        """Returns every size, from shapes and `given` sizes. One that nothing tells is `otherwise`, or an error."""
        self._refuse_continuous()
        tensors: list[tuple[t.Variable | t.Data, tuple[int, ...]]] = [(x, x.shape) for x in self.literals]
        tensors += [
            (p, shapes[p.name])
            for p in self.definition.parameters
            if isinstance(p, t.Variable) and p.name in shapes
        ]
        claims = self._given(given)
        for tensor, shape in tensors:
            if len(shape) != tensor.rank:
                wanted = (
                    f"the axes [{', '.join(d.name for d in tensor.domains)}]" if tensor.rank else "no axes"
                )
                raise CombdiffError(
                    f"`{tensor.name}` is declared with {wanted}, but its argument has the shape {shape}"
                )
            claims += [(domain, size, f"`{tensor.name}`") for domain, size in zip(tensor.domains, shape)]
        sizes: dict[Domain, int] = {}
        for domain in self.domains:
            own = [(size, source) for claimed, size, source in claims if claimed is domain]
            if domain.length is not None:
                own.insert(0, (max(evaluated(domain.length, sizes) // domain.divisor, 0), "its declaration"))
            sizes[domain] = self._agreed(domain, own, otherwise)
        for requirement in self.definition.requirements:
            if evaluated(requirement.value, sizes) < 0:
                named = node.find([requirement], Domain)
                where = ", ".join(f"{d.name} = {sizes[d]}" for d in named)
                sources = ", ".join(dict.fromkeys(source for domain, _, source in claims if domain in named))
                raise CombdiffError(
                    f"`{self.definition.name}` reads an element that {sources or 'it'} lacks: {where} is too small"
                )
        for data in self.literals:
            if data.type.values is not None:
                check_table(data.name, np.frombuffer(data.buffer, data.dtype), data.type.values, sizes)
        return sizes

    def _given(self, given: Mapping[str, int]) -> list[tuple[Domain, int, str]]:
        names = [domain.name for domain in self.domains]
        for name, size in given.items():
            if name not in names:
                raise CombdiffError(
                    f"`{self.definition.name}` has no domain `{name}`{did_you_mean(name, names)}"
                )
            if not isinstance(size, int | np.integer) or size < 0:
                raise CombdiffError(f"the size of {name} must be a whole number, not {size!r}")
        return [
            (d, int(given[d.name]), f"`{d.name}={given[d.name]}`") for d in self.domains if d.name in given
        ]

    def _agreed(self, domain: Domain, claims: list[tuple[int, str]], otherwise: int | None) -> int:
        if not claims:
            if otherwise is None:
                raise CombdiffError(
                    f"no argument tells the size of {domain.name}; pass it, as in `{domain.name}=5`"
                )
            return 7 if domain.kind == "centered" else otherwise
        size, source = claims[0]
        for other, culprit in claims:
            if other != size and domain.name == str(size):
                raise CombdiffError(f"{culprit} has {other} elements along an axis that must have {size}")
            if other != size:
                raise CombdiffError(
                    f"{culprit} has {other} elements along {domain.name}, but {source} makes that {size}"
                )
        if domain.kind == "centered" and size % 2 == 0:
            raise CombdiffError(
                f"the centered domain {domain.name} needs an odd size, but {source} has {size}"
            )
        return size

    def _refuse_continuous(self) -> None:
        for domain in self.domains:
            if domain.kind == "continuous":
                raise CombdiffError(
                    f"`{self.definition.name}` is over the continuous domain {domain.name}; "
                    f"to run it, first call `.discretize({domain.name}=grid)`"
                )


def evaluated(value: IndexExpr, sizes: Mapping[Domain, int]) -> int:
    total = value.constant
    for atom, weight in value.terms:
        assert isinstance(atom, Extent)
        total += weight * (sizes[atom.domain] // 2 if atom.domain.kind == "centered" else sizes[atom.domain])
    return total


def check_table(name: str, table: np.ndarray, domain: Domain, sizes: Mapping[Domain, int]) -> None:
    check_range(name, table, domain.name, evaluated(domain.first, sizes), evaluated(domain.last, sizes))


def check_range(name: str, table: np.ndarray, domain: str, first: int, last: int) -> None:
    if table.size and (table.min() < first or table.max() > last):
        stray = table.min() if table.min() < first else table.max()
        raise CombdiffError(
            f"the table `{name}` has the entry {stray}, but {domain} runs from {first} to {last}"
        )
