"""The Python names of a plan's parameters, sizes and intermediates, and the code of its numbers."""

import builtins
import keyword
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from fractions import Fraction

from combdiff.blaserize.arrays import Axis
from combdiff.errors import CombdiffError
from combdiff.ir.definition import unused_name
from combdiff.ir.indices import Domain, Extent, IndexExpr, Wrapped

_RESERVED = frozenset(
    [
        *dir(builtins),
        "SparseFactors",
        "sparse_product",
        "real",
        "complex_",
        "np",
        "jnp",
        "da",
        "torch",
        "jax",
        "special",
    ]
)


class PythonNames:
    """Gives out names that hide neither each other nor the `kernels`."""

    def __init__(self, kernels: Iterable[str]) -> None:
        self._reserved = _RESERVED.union(kernels)
        self.taken = set(self._reserved)
        self.sizes: dict[Domain, str] = {}
        # The lengths of partial axes that the code has asked for.
        self.lengths: dict[IndexExpr, str] = {}
        self.given: dict[Hashable, str] = {}
        self._count = 0

    def new(self, wanted: str = "") -> str:
        """Returns an unused name like `wanted`."""
        wanted = unicodedata.normalize("NFKC", wanted)
        if not wanted.isidentifier() or not all(c.isalnum() or c == "_" for c in wanted):
            self._count += 1
            wanted = f"t{self._count}"
        if keyword.iskeyword(wanted) or wanted in self._reserved or wanted.startswith("__"):
            wanted = f"{wanted.strip('_') or 'x'}_"
        name = unused_name(wanted, self.taken) if wanted in self.taken else wanted
        self.taken.add(name)
        return name

    def of(self, thing: Hashable, wanted: str = "") -> str:
        """Returns the name of a buffer or an object, which it gets when it is first asked for."""
        if thing not in self.given:
            self.given[thing] = self.new(wanted)
        return self.given[thing]

    def name_sizes(self, sizes: Mapping[Domain, int]) -> None:
        self.sizes = {
            domain: self.new(domain.name if domain.name.isidentifier() else "size") for domain in sizes
        }

    def integer(self, value: IndexExpr, atoms: Mapping[IndexExpr, str] | None = None) -> str:
        """Prints an index expression, given the code of its indices and table entries."""
        text = ""
        for atom, weight in sorted(value.terms, key=lambda term: term[1] < 0):
            if isinstance(atom, Extent):
                code = self.sizes[atom.domain]
                code = f"({code} // 2)" if atom.domain.kind == "centered" else code
            elif isinstance(atom, Wrapped):
                code = self.modulo(atom.value, atom.domain, atoms)
            else:
                code = (atoms or {})[atom]
            text += f" {'-' if weight < 0 else '+'} {code if abs(weight) == 1 else f'{abs(weight)} * {code}'}"
        if value.constant or not text:
            text += f" {'-' if value.constant < 0 else '+'} {abs(value.constant)}"
        return ("-" if text[1] == "-" else "") + text[3:]

    def modulo(self, value: IndexExpr, domain: Domain, atoms: Mapping[IndexExpr, str] | None) -> str:
        return f"(({self.integer(value, atoms)}) % {self.length(domain.size)})"

    def length(self, count: IndexExpr) -> str:
        """Prints the length of an axis, which is never negative, as one name or number."""
        if not count.terms:
            return str(max(count.constant, 0))
        atom = count.terms[0][0]
        if isinstance(atom, Extent) and count is atom.domain.size:
            return self.sizes[atom.domain]
        if count not in self.lengths:
            self.lengths[count] = self.new("n")
        return self.lengths[count]

    def product(self, lengths: Iterable[IndexExpr]) -> str:
        return " * ".join(map(self.length, lengths)) or "1"

    def shape(self, axes: Iterable[Axis]) -> str:
        return tuple_code(self.length(axis.length) for axis in axes)

    def length_definitions(self) -> list[str]:
        """Returns the statements that define the lengths that have been printed."""
        return [f"{name} = max({self.integer(count)}, 0)" for count, name in self.lengths.items()]


def tuple_code(items: Iterable[str]) -> str:
    listed = list(items)
    return f"({', '.join(listed)}{',' * (len(listed) == 1)})"


def number_code(number: Fraction | float | complex) -> str:
    """Prints a Python number, which takes on the precision of the array that it meets."""
    if not isinstance(number, Fraction):
        return repr(number) if abs(number) < float("inf") else f"{type(number).__name__}('{number}')"
    if number.denominator == 1 and abs(number) < 2**31:
        return str(number)
    try:
        digits = repr(float(number))
    except OverflowError:
        raise CombdiffError("a constant of this function is too large for floating point") from None
    is_short = len(digits) > 12 and number.denominator < 1000 > abs(number)
    return f"({number})".replace("/", " / ") if is_short else digits
