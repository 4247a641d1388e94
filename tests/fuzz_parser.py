"""Mutates the example programs. Every outcome must be a result or a CombdiffError."""

import random
import re
import sys
import warnings
from pathlib import Path

import combdiff as cd

ROOT = Path(__file__).parents[1]
PROGRAMS = [path.read_text("utf-8") for path in sorted(ROOT.glob("examples/*.cd"))]
PROGRAMS += re.findall(r"```cd\n(.*?)```", (ROOT / "docs" / "language.md").read_text("utf-8"), re.DOTALL)
TOKENS = [re.findall(r"\w+|->|[<>=!]=|\S", re.sub("#.*", "", program)) for program in PROGRAMS]
WORDS = sorted({token for tokens in TOKENS for token in tokens})
WORDS += [
    "0",
    "1j",
    "0j",
    "1e400",
    "²",
    "·",
    "†",
    "delta",
    "mod",
    "eye",
    "where",
    "assume",
    "root",
    "inv",
    "det",
    "index",
    "hvp",
    "jacobian",
    "pushforward",
]


def mutated(seed):
    pick = random.Random(seed)
    tokens = list(pick.choice(TOKENS))
    for _ in range(pick.choice([1, 1, 2, 3])):
        place = pick.randrange(len(tokens))
        # A word of the same kind mostly still parses, and so reaches the later stages.
        alike = [
            word for word in pick.choice([tokens, WORDS]) if word[0].isalnum() == tokens[place][0].isalnum()
        ]
        tokens[place : place + 1] = pick.choice(
            [[pick.choice(alike)]] * 6 + [[], [tokens[place], pick.choice(WORDS)]]
        )
    return " ".join(tokens)


def exercise(text):
    """Returns whether the program was accepted."""
    try:
        with warnings.catch_warnings(action="ignore", category=cd.CombdiffWarning):
            program = cd.loads(text)
            for function in (program[name] for name in program):
                assert function.latex() and str(function)
                if "continuous" not in text:
                    compile(function.source(), "source", "exec")
    except cd.CombdiffError:
        return False
    return True


if __name__ == "__main__":
    for seed in range(int(sys.argv[1])):
        try:
            exercise(mutated(seed))
        except Exception as error:
            print(f"seed {seed}: {error!r}\n{mutated(seed)}", flush=True)
