"""show, compile, run and check."""

import sys
from argparse import Namespace
from contextlib import ExitStack

import numpy as np

from combdiff.blaserize.source.module import module_source
from combdiff.calculus.operators import OPERATORS
from combdiff.cli import cluster
from combdiff.cli.data import arguments_in, check_output, replacing, save
from combdiff.cli.selection import Selection
from combdiff.errors import CombdiffError
from combdiff.functions import Function
from combdiff.ir import terms as t
from combdiff.ir.definition import leaves
from combdiff.printing.stages import combinators_text, pullback_text
from combdiff.runtime.libraries import common_library
from combdiff.simplify import simplify

STAGES = ("combinators", "pullback", "simplified", "plan")


def show(options: Namespace) -> None:
    if options.latex and options.stage != "simplified":
        raise CombdiffError("`--latex` prints the simplified formula, and goes with no other stage")
    selection, texts = Selection(options), []
    for name in selection.names:
        with selection.blaming(name):
            text = selection.target(name).latex() if options.latex else _stage(selection, name, options.stage)
        texts.append(text.rstrip("\n"))
    is_program = not options.latex and options.stage in ("pullback", "simplified")
    print(_one_program(texts) if is_program else "\n\n".join(texts))


def _stage(selection: Selection, name: str, stage: str) -> str:
    if stage == "simplified":
        return str(selection.target(name))
    if stage == "plan":
        function = selection.runnable(name)
        return str(function.plan(**_nominal_sizes(function) | selection.sizes_of(function)))
    function = selection.function(name)
    tensors = [p for p in function._free if isinstance(p, t.Variable) and p.type.values is None]
    variables = selection.wrt or [variable.name for variable in tensors]
    definition = simplify(function._definition, assume=False)
    if stage == "combinators":
        return combinators_text(definition, variables)
    is_scalar = [output.rank for output in function._definition.outputs] == [0]
    return pullback_text(OPERATORS["grad" if is_scalar else "pullback"](definition, variables))


def _nominal_sizes(function: Function) -> dict[str, int]:
    return {
        domain.name: size
        for domain, size in function._export("numpy", {}).schedule.target.sizes.items()
        if domain.length is None
    }


def _one_program(texts: list[str]) -> str:
    """Programs that share declarations, joined so that each is made once."""
    declarations: dict[str, None] = {}
    definitions = []
    for text in texts:
        before, _, after = f"\n{text}".partition("\ndef ")
        declarations |= dict.fromkeys(filter(None, before.split("\n")))
        definitions.append(f"def {after}")
    ordered = sorted(declarations, key=lambda line: not line.startswith("domain"))
    return "\n\n".join(filter(None, ["\n".join(ordered), *definitions]))


def compile_(options: Namespace) -> None:
    selection, exports = Selection(options), []
    check_output(options.output, [options.file])
    for name in selection.names:
        with selection.blaming(name):
            function = selection.runnable(name)
            exports.append(function._export(options.library, selection.sizes_of(function)))
    with selection.blaming(selection.names[0]) if len(exports) == 1 else ExitStack():
        source = module_source(exports, options.library)
    if options.output is None:
        print(source, end="")
        return
    with replacing(options.output) as path:
        path.write_text(source, "utf-8")


def run(options: Namespace) -> None:
    selection = Selection(options)
    (name,) = selection.names
    check_output(options.output, [options.file, *options.data])
    with selection.blaming(name):
        function = selection.runnable(name)
        for unknown in (p.name for p in function._free if isinstance(p, t.Unknown)):
            raise CombdiffError(
                f"`{unknown}` is a function; name a def for it, as in `--function {unknown}=NAME`"
            )
    arguments = arguments_in(options.data, function.parameters, lazily=options.scheduler is not None)
    with cluster.connected(options.scheduler), selection.blaming(name):
        if missing := [f"`{parameter}`" for parameter in function.parameters if parameter not in arguments]:
            source = " or ".join(options.data) or "the data, since there is no `--data`"
            raise CombdiffError(f"`{name}` needs {', '.join(missing)}, which cannot be found in {source}")
        outputs = list(leaves(function.bind(**selection.sizes_of(function))(**arguments)))
        if selection.wrt:
            names = [f"{name}_grad_{variable}" for variable in selection.wrt]
        else:
            names = [name] if len(outputs) == 1 else [f"{name}_{n + 1}" for n in range(len(outputs))]
        results = dict(zip(names, outputs))
        is_lazy = common_library(results.items()) is not None
        if is_lazy and not str(options.output).rstrip("/").lower().endswith(".zarr"):
            results = dict(zip(names, cluster.computed(outputs, function.name)))
        if options.output is not None:
            save(options.output, results)
            return
    for key, value in results.items():
        text = np.array2string(np.asarray(value), separator=", ", threshold=sys.maxsize, floatmode="unique")
        print(f"{key} ={chr(10) if np.ndim(value) > 1 else ' '}{text}")


def check(options: Namespace) -> None:
    selection, failures = Selection(options, scalars_only=False), []
    for name in selection.names:
        try:
            with selection.blaming(name):
                function = selection.function(name)
                data = {
                    key: np.asarray(x) for key, x in arguments_in(options.data, function.parameters).items()
                }
                given = selection.sizes_of(function) | selection.grids_of(function) | data
                found = function._report(selection.wrt, given, options.seed)
                print(found, flush=True)
                if not found.passed:
                    raise CombdiffError(f"a derivative of `{name}` differs from finite differences")
        except CombdiffError as error:
            failures.append(name)
            print(error, file=sys.stderr)
    if failures:
        raise CombdiffError(f"{len(failures)} of {len(selection.names)} did not pass: {', '.join(failures)}")
