"""Measures printed gradients beside a textbook's: `python benchmarks/formulas.py [--write]`.

A formula's length is its tokens, without brackets and commas, and without the lets of the functional itself.
"""

import re
import sys
import time
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import combdiff as cd

SOURCE = Path(__file__).with_name("textbook.cd")
PAGE = Path(__file__).parents[1] / "docs" / "formulas.md"


class Score(NamedTuple):
    """One gradient's length, that of the textbook's, whether they were proved equal, and seconds to print."""

    length: int
    textbook: int
    is_proved: bool
    seconds: float


def names() -> list[str]:
    """Returns the functionals that have a textbook's gradient beside them."""
    return re.findall(r"def (\w+)_textbook", SOURCE.read_text("utf-8"))


def statements(text: str, name: str) -> list[str]:
    """Returns a def's lets and then its result."""
    definition = re.search(rf"def {name}\(.*?\) =(.*?)(?=^def |\Z)", text, re.DOTALL | re.MULTILINE)
    return [" ".join(part.split()) for part in definition[1].split(";") if "assume " not in part]


def length(own: list[str], given: list[str]) -> int:
    """Returns the tokens of the statements that the functional does not have."""
    return len(
        re.findall(r"\w+|[^\w\s()\[\],]", ";".join([*(x for x in own[:-1] if x not in given), own[-1]]))
    )


def score(program, name: str) -> Score:
    """Prints a functional's gradient in its first parameter, and compares it with the textbook's."""
    function, source = program[name], SOURCE.read_text("utf-8")
    gradient = function.grad(function.parameters[0])
    start = time.process_time()
    printed = str(gradient)
    seconds = time.process_time() - start
    return Score(
        length(statements(printed, gradient.name), statements(str(function), name)),
        length(statements(source, f"{name}_textbook"), statements(source, name)),
        gradient.equals(program[f"{name}_textbook"]),
        seconds,
    )


def main() -> None:
    program = cd.load(SOURCE)
    scores = {name: score(program, name) for name in names()}
    for name, found in scores.items():
        if found.length > found.textbook or not found.is_proved:
            print(
                f"{name}: {found.length} tokens for {found.textbook}" + ", not proved" * (not found.is_proved)
            )
    each = scores.values()
    table = f"""| Of {len(each)} gradients | |
| --- | ---: |
| Length over the textbook's, geometric mean | {geometric_mean(x.length / x.textbook for x in each):.2f} |
| No longer than the textbook's | {sum(x.length <= x.textbook for x in each)} |
| Proved equal to it | {sum(x.is_proved for x in each)} |
| Longest time to print, in CPU seconds | {max(x.seconds for x in each):.1f} |
"""
    print(table)
    if "--write" in sys.argv:
        PAGE.write_text(re.sub(r"\| Of \d+ gradients.*\n(\|.*\n)+", table, PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
