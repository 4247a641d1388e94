"""The integral over any orbitals x^a y^b z^c r^2n exp(-αr²), raised from the s-type one by derivatives."""

from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from importlib.resources import files
from itertools import zip_longest
from numbers import Integral

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.functions import Function
from combdiff.integrals.multinomials import Auxiliaries, Multinomial
from combdiff.program import Program, loads
from combdiff.progress import Progress

_ORBITALS = (("alpha", "A"), ("beta", "B"), ("gamma", "C"), ("delta", "D"))
# The number of orbitals, the auxiliary functions, and the s-type formula.
_KINDS = {
    "overlap": (2, "two_centres", "overlap_start"),
    "kinetic": (2, "two_centres", "kinetic_start"),
    "nuclear": (2, "three_centres", "nuclear"),
    "repulsion": (4, "four_centres", "repulsion"),
}


def formula(kind: str, *orbitals: Sequence[int], batched: bool = False) -> Function:
    """An integral over unnormalised orbitals, each given by its powers of x, y, z and r².

    It is a function of each orbital's exponent and centre; "nuclear" takes the place of the charge last.
    If `batched`, every argument and the result have one more, first, axis.
    """
    return _function(kind, _checked_orbitals(kind, orbitals), bool(batched))


def multinomial(kind: str, *orbitals: Sequence[int], shorten: bool = True) -> Multinomial:
    """The integral of `formula` as a multinomial. Without `shorten`, like terms are added and nothing more."""
    return _derived(kind, _checked_orbitals(kind, orbitals), shorten)


def checked_kind(kind: str, known: Iterable[str]) -> str:
    if not isinstance(kind, str) or kind not in known:
        hint = did_you_mean(str(kind), known) or f"; the kinds are {', '.join(known)}"
        raise CombdiffError(f"there is no integral of the kind {kind!r}{hint}")
    return kind


@cache
def program() -> Program:
    folder = files("combdiff.integrals")
    return loads("\n".join((folder / name).read_text("utf-8") for name in ("s_type.cd", "auxiliaries.cd")))


@cache
def auxiliaries(name: str) -> Auxiliaries:
    return Auxiliaries(program()[name])


@cache
def start(declaration: str, name: str) -> Multinomial:
    return auxiliaries(declaration).express(program()[name])


def raised(
    integral: Multinomial, exponent: str, coordinate: str, power: int, shorten: bool = True
) -> Multinomial:
    """Multiplies an orbital that had no power of this coordinate, or of r², by a power of the coordinate."""
    lower = integral
    for reached in range(power):
        higher = (integral.derivative(coordinate) + reached * lower) / (2 * integral.auxiliaries[exponent])
        lower, integral = integral, higher.shortened() if shorten else higher
    return integral


@lru_cache(maxsize=256)
def _function(kind: str, orbitals: tuple[tuple[int, ...], ...], batched: bool) -> Function:
    """The Function of an integral, kept so that asking again in a loop over primitives does not compile it again."""
    return _derived(kind, orbitals, True).function(kind, batched=batched)


@lru_cache(maxsize=256)
def _derived(kind: str, orbitals: tuple[tuple[int, ...], ...], shorten: bool) -> Multinomial:
    integral, progress = start(*_KINDS[kind][1:]), Progress(f"deriving the {kind} formula")
    for (exponent, centre), powers in zip(_ORBITALS, orbitals):
        for axis in range(3):
            integral = raised(integral, exponent, f"{centre}[{axis}]", powers[axis], shorten)
            progress(f"{len(integral)} terms so far")
    # The two orbitals of an electron are raised together, since identities join what their symmetry relates.
    radial = [[exponent] * powers[3] for (exponent, _), powers in zip(_ORBITALS, orbitals)]
    for first, second in zip(radial[::2], radial[1::2]):
        for both in zip_longest(first, second):
            exponents = [exponent for exponent in both if exponent]
            integral = (-1) ** len(exponents) * integral.derivative(*exponents)
            integral = integral.shortened() if shorten else integral
            progress(f"{len(integral)} terms so far")
    return integral


def _checked_orbitals(kind: str, orbitals: Sequence[Sequence[int]]) -> tuple[tuple[int, ...], ...]:
    count = _KINDS[checked_kind(kind, _KINDS)][0]
    if len(orbitals) != count:
        raise CombdiffError(f"a {kind} integral takes {count} orbitals, not {len(orbitals)}")
    return tuple(_powers(n, orbital) for n, orbital in enumerate(orbitals, 1))


def _powers(number: int, orbital: Sequence[int]) -> tuple[int, ...]:
    powers = tuple(orbital) if isinstance(orbital, Iterable) else ()
    if len(powers) != 4 or not all(isinstance(power, Integral) and power >= 0 for power in powers):
        raise CombdiffError(
            f"orbital {number} must be four whole powers, of x, y, z and r², none negative; it is {orbital!r}"
        )
    return tuple(map(int, powers))
