"""`Function`: what users hold. It strings the passes together, each when it is first needed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from combdiff.blaserize.plan import Plan, described
from combdiff.blaserize.planning import scheduled
from combdiff.blaserize.source.module import NAMESPACES, Export, module_source
from combdiff.blaserize.target import Target
from combdiff.calculus import calls
from combdiff.calculus.grids import discretized
from combdiff.calculus.operators import OPERATORS
from combdiff.errors import CombdiffError, did_you_mean
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Domain
from combdiff.ir.polynomial import monomials
from combdiff.native.fusion import fused
from combdiff.printing.readable import readable
from combdiff.printing.shortest import shortest
from combdiff.printing.text import program_text
from combdiff.runtime.binding import inlined, uniform_grids
from combdiff.runtime.libraries import as_argument, common_library, hidden_from_torch_compile, library_of
from combdiff.runtime.library_runner import LibraryRunner
from combdiff.runtime.runner import Checks, Options, Runner, as_array, as_callables
from combdiff.runtime.sparse_arguments import is_sparse
from combdiff.runtime.sparse_runner import SparseRunner, may_solve_sparsely
from combdiff.runtime.storage import packed, unpacked
from combdiff.simplify import are_equal, expand, running_form, simplify
from combdiff.simplify.forms import algebraic_source
from combdiff.simplify.textbook import as_in_textbooks, textbook, type_facts
from combdiff.sparsity.structure import has_literal_patterns

if TYPE_CHECKING:
    from combdiff.checking import Report
    from combdiff.objectives import Objective

# The size that `source` plans for when it is told none.
_NOMINAL_SIZE = 64
_MOST_RELATIVES = 256
# Arguments of these types go straight to NumPy.
_PLAIN = frozenset([np.ndarray, float, int, complex, np.float64, np.complex128, list])


class Function:
    """A compiled function. Get one from `function`, `load`, `loads`, or another one's derivatives.

    Call it on NumPy, PyTorch, JAX or Dask arrays, by position or by name. `str(f)` is its formula as a program, and
    `f.latex()` the same for a paper. Each derivative takes the names of parameters, as in `f.grad("x")`, and is a
    `Function` again.
    """

    def __init__(
        self, definition: Definition, bound: Mapping[str, Any] | None = None, options: Options | None = None
    ) -> None:
        self._definition = definition
        self._bound = dict(bound or {})
        self._options = options or Options()
        self._free = tuple(p for p in definition.parameters if p.name not in self._bound)
        # Arrays of other libraries are passed anew at each call, so that their derivatives are traced.
        self._foreign = {name: value for name, value in self._bound.items() if library_of(value)}
        self._plain_count = -1 if self._foreign else len(self._free)
        self._relatives: dict[tuple[Any, ...], Function] = {}

    @property
    def name(self) -> str:
        """Its name in formulas and messages, such as `energy_grad_x`."""
        return self._definition.name

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the arguments that a call takes, in order."""
        return tuple(parameter.name for parameter in self._free)

    @property
    def _running(self) -> Definition:
        """The normal form that runs, with the arithmetic as it was written."""
        return running_form(self._definition)

    @cached_property
    def _simplified(self) -> Definition:
        """The algebraic normal form, from which formulas are printed."""
        return simplify(self._definition)

    @cached_property
    def _shortest(self) -> Definition:
        """The form that is printed."""
        return readable(shortest(self._definition))

    @cached_property
    def _runner(self) -> Runner:
        return Runner(self._running, self._bound, self._options)

    @cached_property
    def _sparse_runner(self) -> SparseRunner:
        fixed = {name: value for name, value in self._bound.items() if name not in self._foreign}
        dense = Runner(self._running, fixed, self._options)
        return SparseRunner(
            dense, lambda: running_form(self._definition, assume=False), self._definition.sparse_columns
        )

    @cached_property
    def _is_sparse(self) -> bool:
        """Whether it has sparse results, bound arguments or constants."""
        given = self._definition.sparse_columns or any(map(is_sparse, self._bound.values()))
        return bool(given) or has_literal_patterns(self._running.outputs)

    @cached_property
    def _on_numpy(self) -> Callable[[Sequence[Any]], Any]:
        return self._sparse_runner if self._is_sparse or may_solve_sparsely(self._running) else self._runner

    @cached_property
    def _library_runner(self) -> LibraryRunner:
        fixed = {name: value for name, value in self._bound.items() if name not in self._foreign}
        return LibraryRunner(self._definition, fixed, self._options)

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        if not named and len(args) == self._plain_count and _PLAIN.issuperset(map(type, args)):
            return self._on_numpy(args)
        return hidden_from_torch_compile(Function._dispatch)(self, args, named)

    def _dispatch(self, args: Sequence[Any], named: dict[str, Any]) -> Any:
        args, sizes = self._in_order(args, named)
        if sizes:
            return self._relative(("sizes", *sizes.items()), lambda: self.bind(**sizes))(*args)
        pairs = list(zip(self._free, args))
        if given := {p.name: x for p, x in pairs if isinstance(x, Function) and isinstance(p, t.Unknown)}:
            known = self._relative(("functions", *given.items()), lambda: self.bind(**given))
            return known(*(x for p, x in pairs if p.name not in given))
        values = {parameter.name: x for parameter, x in pairs} | self._foreign
        for x in values.values():
            # An array of a trace in progress takes this function into its own.
            if hasattr(type(x), "_inline"):
                return x._inline(self._definition, self._bound | values, self._options.sizes)
        library = common_library(values.items())
        if self._is_sparse or any(map(is_sparse, args)):
            return self._sparse_runner([values[p.name] for p in self._sparse_runner.dense.free], library)
        if library is None:
            return self._on_numpy(args)
        return import_module(f"combdiff.runtime.{library}_calls").call(self._library_runner, values)

    def _in_order(self, args: Sequence[Any], named: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, int]]:
        names = self.parameters
        if self._options.picks_arguments and len(args) == 1 and isinstance(args[0], Mapping):
            named, args = {**args[0], **named}, ()
        named = self._picked(named)
        if not named and len(args) == len(names):
            return tuple(args), {}
        usage = f"`{self.name}` takes ({', '.join(names)})"
        if len(args) > len(names):
            raise CombdiffError(f"{usage}, but was given {len(args)} arguments")
        values, sizes = dict(zip(names, args)), {}
        for name, value in named.items():
            if name in values:
                raise CombdiffError(f"{usage}, and was given `{name}` twice")
            if name in names:
                values[name] = value
            elif name in self._domain_names and isinstance(value, int | np.integer):
                sizes[name] = int(value)
            else:
                raise CombdiffError(f"{usage}, but not `{name}`{did_you_mean(name, names)}")
        if missing := [f"`{name}`" for name in names if name not in values]:
            raise CombdiffError(f"{usage}, but lacks {', '.join(missing)}")
        return tuple(values[name] for name in names), sizes

    def _picked(self, named: dict[str, Any]) -> dict[str, Any]:
        """The arguments that concern this function, if it takes more. Another value for a bound one does."""
        if not self._options.picks_arguments:
            return named
        wanted = {p.name for p in self._definition.parameters}
        return {
            name: value
            for name, value in named.items()
            if name in wanted or (name in self._domain_names and isinstance(value, int | np.integer))
            if name not in self._bound or value is not self._bound[name]
        }

    @cached_property
    def _domain_names(self) -> dict[str, Domain]:
        return {domain.name: domain for domain in self._definition.domains()}

    def _relative(self, key: tuple[Any, ...], make: Callable[[], Function]) -> Function:
        relative = self._relatives.get(key)
        if relative is None:
            if len(self._relatives) >= _MOST_RELATIVES:
                self._relatives.clear()
            relative = self._relatives.setdefault(key, make())
        return relative

    def _for_arguments(self, values: Mapping[str, Any]) -> Function:
        """The function that these arguments would run. It differs where types come from the call."""
        return self

    def _derivative(self, operator: str, names: Sequence[str]) -> Function:
        for name in names:
            if not isinstance(name, str):
                raise CombdiffError(f'`{operator}` takes the names of parameters, as in f.{operator}("x")')
            if name in self._bound:
                raise CombdiffError(f"`{name}` is bound; take the derivative first, and bind it afterwards")
        names = names or (self.parameters if len(self._free) == 1 else ())

        def make() -> Function:
            return Function(OPERATORS[operator](self._definition, names), self._bound, self._options)

        return self._relative((operator, *names), make)

    def grad(self, *names: str) -> Function:
        """The gradient of a scalar, or of its real part. With several names it returns a tuple."""
        return self._derivative("grad", names)

    def value_and_grad(self, *names: str) -> Function:
        """Returns (value, gradient), computing what they have in common once."""
        return self._derivative("value_and_grad", names)

    def pullback(self, *names: str) -> Function:
        """The transposed real Jacobian, applied to a cotangent that is one more, last, argument."""
        return self._derivative("pullback", names)

    def pushforward(self, *names: str) -> Function:
        """The directional derivative. It takes one more argument, the tangent, for each name."""
        return self._derivative("pushforward", names)

    def hvp(self, *names: str) -> Function:
        """The Hessian times a direction. It takes one more argument for each name."""
        return self._derivative("hvp", names)

    def jacobian(self, *names: str, sparse: bool = False) -> Function:
        """The derivative of every element, with the output's axes first.

        With `sparse` it returns a `scipy.sparse.csr_array` over the flattened axes, and never forms the dense one.
        """
        derivative = self._derivative("jacobian", names)
        return derivative._with_sparse_results() if sparse else derivative

    def hessian(self, *names: str, sparse: bool = False) -> Function:
        """The second derivatives with respect to real variables. `sparse` is as for `jacobian`."""
        derivative = self._derivative("hessian", names)
        return derivative._with_sparse_results() if sparse else derivative

    def _with_sparse_results(self) -> Function:
        definition, origin = self._definition, self._definition.origin
        assert origin is not None
        columns = tuple(len(getattr(definition.parameter(name), "domains", ())) for name in origin.variables)
        return self._relative(
            ("sparse",),
            lambda: Function(replace(definition, sparse_columns=columns), self._bound, self._options),
        )

    def bind(self, /, **values: Any) -> Function:
        """Fixes arguments, or sizes that no argument tells. Work that depends on them alone is done once.

        Arrays are not copied, and must not change while the result is in use.
        """
        definition, bound, sizes = self._definition, dict(self._bound), dict(self._options.sizes)
        for name, value in self._picked(values).items():
            if name not in self.parameters and name in self._domain_names:
                sizes[name] = value
                continue
            parameter = replace(definition, parameters=self._free).parameter(name)
            if isinstance(parameter, t.Variable):
                bound[name] = as_argument(parameter, value)
            elif isinstance(value, Function):
                definition, inherited, told = inlined(
                    definition, parameter, value._definition, value._bound, value._options.sizes
                )
                bound |= inherited
                sizes |= told
            else:
                bound[name] = as_callables(parameter, value)
        return Function(definition, bound, replace(self._options, sizes=sizes))

    def options(self, *, checks: Checks | None = None, memory_limit: int | None = None) -> Function:
        """The same function with other settings, which its derivatives inherit.

        `checks` is how much of each declared symmetry a call verifies: "sample", "full" or "none".
        `memory_limit` is the most bytes that a call may use beyond its arguments.
        """
        if checks not in (None, "sample", "full", "none"):
            raise CombdiffError(f'`checks` is "sample", "full" or "none", not {checks!r}')
        if memory_limit is not None and not (
            isinstance(memory_limit, int | float) and 0 < memory_limit < np.inf
        ):
            raise CombdiffError(f"`memory_limit` is a positive number of bytes, not {memory_limit!r}")
        limit = self._options.memory_limit if memory_limit is None else int(memory_limit)
        changed = replace(self._options, checks=checks or self._options.checks, memory_limit=limit)
        return Function(self._definition, self._bound, changed)

    def discretize(self, /, **grids: Any) -> Function:
        """Replaces continuous domains by uniform grids. It is accurate to second order in the spacing.

        A space of several dimensions becomes as many axes. It takes one grid for all, or a list with one for each.
        """
        continuous = {
            name: domain for name, domain in self._domain_names.items() if domain.kind == "continuous"
        }
        for name in grids:
            if name not in continuous:
                raise CombdiffError(
                    f"`{self.name}` has no continuous domain `{name}`{did_you_mean(name, continuous)}"
                )
        uniform = {
            k: grid
            for name, points in grids.items()
            for k, grid in uniform_grids(continuous[name], points).items()
        }
        # A functional derivative on a grid is not the derivative of the sum: they differ by the spacing.
        on_grids = replace(discretized(self._definition, uniform, assume=False), origin=None)
        return Function(on_grids, self._bound, self._options)

    @cached_property
    def terms(self) -> tuple[Function, ...]:
        """The summands of the expanded canonical form, each a Function. There are none for zero."""
        expanded = replace(expand(textbook(self._simplified)), origin=None, sparse_columns=())
        return tuple(
            Function(
                replace(expanded, result=t.Array(output.axes, monomial.term())), self._bound, self._options
            )
            for output in expanded.outputs
            if isinstance(output, t.Array)
            for monomial in monomials(output.body)
        )

    def equals(self, other: Function) -> bool:
        """True when simplification proves the two equal. False means only that it found no proof.

        They are compared on this function's inputs: with its types, and under the assumptions of both.
        """
        if not isinstance(other, Function):
            raise CombdiffError(f"`equals` compares two Functions, not a Function and {type(other).__name__}")
        if any(self._options.sizes.get(name) != size for name, size in other._options.sizes.items()):
            return False
        mine, theirs = algebraic_source(self._definition), algebraic_source(other._definition)
        by_name = {
            p.name: p for p in mine.parameters if p.name not in self._bound or self._shares(other, p.name)
        }
        if all(
            p.name in by_name and (p.name not in other._bound or other._shares(self, p.name))
            for p in theirs.parameters
        ):
            arguments = [by_name[p.name] for p in theirs.parameters]
        elif self._bound or other._bound:
            return False
        elif {p.name for p in mine.parameters} < {p.name for p in theirs.parameters}:
            return other.equals(self)
        else:
            arguments = list(mine.parameters)
        try:
            theirs = calls.call(theirs, arguments)
        except CombdiffError:
            return False
        context = replace(
            mine, assumptions=tuple(dict.fromkeys(mine.assumptions + theirs.assumptions + type_facts(mine)))
        )
        pairs = zip(as_in_textbooks(mine), as_in_textbooks(theirs))
        return len(mine.outputs) == len(theirs.outputs) and all(are_equal(context, a, b) for a, b in pairs)

    def _shares(self, other: Function, name: str) -> bool:
        return self._bound.get(name) is other._bound.get(name)

    def _target(self, sizes: Mapping[str, int], otherwise: int | None) -> Target:
        shapes = {name: tuple(x.shape) for name, x in self._bound.items() if not isinstance(x, tuple)}
        resolved = self._runner.sizes.resolve(shapes, {**self._options.sizes, **sizes}, otherwise)
        return self._runner.target(self._bound, resolved)

    def plan(self, /, **sizes: int) -> Plan:
        """The kernels that would run for these sizes, in double precision, with their flops and memory."""
        # Without its tables, the plan of a solve is that for a dense matrix.
        with suppress(*() if self._is_sparse else [CombdiffError]):
            if self._on_numpy is not self._runner and (
                found := self._sparse_runner.pattern_for(self._bound, {**self._options.sizes, **sizes})
            ):
                return described(found.schedule())
        return described(scheduled(self._running, self._target(sizes, None), fused))

    def source(self, /, library: str = "numpy", **sizes: int) -> str:
        """A module for "numpy", "torch" or "jax" that needs no combdiff, with a function of this name.

        It runs for any sizes; those given here only guide the order of contractions.
        """
        return module_source([self._export(library, sizes)], library)

    def _export(self, library: str, sizes: Mapping[str, int], with_formula: bool = True) -> Export:
        if library not in list(NAMESPACES):
            raise CombdiffError(f'the library is "numpy", "torch" or "jax", not {library!r}')
        if self._definition.sparse_columns or any(map(is_sparse, self._bound.values())):
            raise CombdiffError(
                f"a module has dense arrays only, and `{self.name}` has sparse results or bound arguments"
            )
        target = Target(self._target(sizes, _NOMINAL_SIZE).sizes, library, any_size=True)
        schedule = scheduled(self._running, target)
        return Export(
            schedule, str(self) if with_formula else "", self._bound, {**self._options.sizes, **sizes}
        )

    def objective(self, /, **start: Any) -> Objective:
        """This scalar as a function of one real vector, for `scipy.optimize`. `start` has every parameter."""
        function = self._for_arguments(start)
        values, sizes = function._in_order((), start)
        return (function.bind(**sizes) if sizes else function)._objective(values)

    def _objective(self, start: Sequence[Any]) -> Objective:
        from combdiff.objectives import Objective

        given = dict(zip(self._free, start))
        arrays = {p.name: as_array(p, x) for p, x in given.items() if isinstance(p, t.Variable)}
        # This refuses a start whose shapes do not fit.
        self.bind(**arrays)._target({}, None)
        return Objective(self, given, self._options.checks != "none")

    def check(self, /, *names: str, **given: Any) -> Report:
        """Compares derivatives with finite differences at a random point, and raises if they differ.

        `names` are the variables, by default all. `given` fixes arguments, sizes or grids of that point.
        """
        found = self._for_arguments(given)._report(names, given)
        if not found.passed:
            raise CombdiffError(f"the check of `{self.name}` failed\n{found}")
        return found

    def _report(self, names: Sequence[str], given: Mapping[str, Any], seed: int = 0) -> Report:
        from combdiff.checking import report

        if names:
            self.pullback(*names)
        names = names or [p.name for p in self._free if isinstance(p, t.Variable) and p.type.values is None]
        continuous = {name for name, domain in self._domain_names.items() if domain.kind == "continuous"}
        fixed = self.bind(**{name: x for name, x in given.items() if name not in continuous})
        return report(fixed._definition, fixed._bound, fixed._options.sizes, names, given, seed)

    def latex(self, *, notation: str = "auto", einstein: bool = False) -> str:
        """Math-mode LaTeX. `notation` is "matrix", "index", or "auto" for matrix form where there is one."""
        from combdiff.printing.latex import formula

        return formula(self._shortest, notation=notation, einstein=einstein)

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"

    def __str__(self) -> str:
        return program_text(self._shortest, matrices=True)

    def __repr__(self) -> str:
        return f"<combdiff.Function {self.name}({', '.join(self.parameters)})>"

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, (packed(self._definition, self._bound, self._options),)


def restored(state: dict[str, Any]) -> Function:
    """Rebuilds a pickled function. Stored pickles name this function, so it cannot move."""
    return Function(*unpacked(state))
