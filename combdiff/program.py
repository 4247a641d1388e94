"""Loading programs from text and from files."""

from collections.abc import Iterator, Mapping
from os import PathLike

from combdiff.errors import CombdiffError, did_you_mean
from combdiff.files import read_text
from combdiff.frontend.parser import MOST_BYTES
from combdiff.frontend.program import read_program
from combdiff.functions import Function


class MissingDefinition(CombdiffError, AttributeError, KeyError):
    """Also an AttributeError and a KeyError, so that `hasattr` and its kin work."""


class Program:
    """The defs of a program, as attributes and by name. Iterating gives their names."""

    def __init__(self, functions: Mapping[str, Function]) -> None:
        self.__dict__.update(functions)

    def __getattr__(self, name: str) -> Function:
        return self[name]

    def __getitem__(self, name: str) -> Function:
        functions: dict[str, Function] = vars(self)
        if name not in functions:
            hint = did_you_mean(name, functions) or f"; it has {', '.join(functions) or 'none'}"
            raise MissingDefinition(f"the program has no def `{name}`{hint}")
        return functions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __repr__(self) -> str:
        return f"<combdiff.Program with {', '.join(self)}>"


def loads(text: str, file: str = "<text>") -> Program:
    """Compiles program text. `file` is the name that error messages give it.

    Each def becomes a `Function`::

        energy = cd.loads("def energy(x: real[N]) = sum(i: x[i]^4)").energy
    """
    if not isinstance(text, str):
        raise CombdiffError(f"`loads` takes program text, not {type(text).__name__}; `load` takes a path")
    return Program({name: Function(definition) for name, definition in read_program(text, file).items()})


def load(path: str | PathLike[str]) -> Program:
    """Compiles a `.cd` file, as `loads` does text."""
    return loads(read_text(path, MOST_BYTES), str(path))
