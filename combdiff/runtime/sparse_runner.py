"""Runs a definition with sparse arguments, constants, results or solves. It is rewritten once for each pattern."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from itertools import cycle
from math import prod
from typing import Any

import numpy as np

from combdiff.blaserize.planning import scheduled
from combdiff.blaserize.schedule import Schedule
from combdiff.errors import CombdiffError
from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.build import lookup, tabulate
from combdiff.ir.definition import Definition, leaves, shaped_like
from combdiff.ir.indices import Domain, fixed_domain
from combdiff.ir.polynomial import is_inverse
from combdiff.native.fusion import fused
from combdiff.runtime.libraries import as_argument
from combdiff.runtime.library_runner import LibraryRunner
from combdiff.runtime.runner import Runner
from combdiff.runtime.sizes import check_table
from combdiff.runtime.sparse_arguments import check_symmetry, coordinates, is_sparse
from combdiff.simplify import running_form
from combdiff.sparsity.rewriting import Entries, SparseRewriter
from combdiff.sparsity.structure import Sparsity, has_literal_patterns

_MOST_PATTERNS = 4


def may_solve_sparsely(definition: Definition) -> bool:
    """Tells whether a definition inverts a matrix that has a delta in it."""
    matrices = [x.args[0] for x in facts.tensors_in(definition.outputs) if is_inverse(x)]
    deltas = (c for x in facts.tensors_in(matrices) for m in facts.monomials_in(x) for c in m.conditions)
    return any(c.relation == "==" for c in deltas)


class SparseRunner:
    """Calls `dense` where nothing is sparse. With `columns`, the outputs in turn have that many column axes."""

    def __init__(self, dense: Runner, unassumed: Callable[[], Definition], columns: Sequence[int]) -> None:
        self.dense, self.unassumed, self.columns = dense, unassumed, columns
        self._known: list[tuple[Any, Pattern | None]] = []
        self._tables: dict[t.Tensor, Runner] = {}

    def __call__(self, arguments: Sequence[Any], library: str | None = None) -> Any:
        values = dict(zip((p.name for p in self.dense.free), arguments))
        for p in self.dense.free:
            if isinstance(p, t.Variable):
                values[p.name] = as_argument(p, values[p.name])
        values |= self.dense.bound
        key = library, *((getattr(x, "shape", None), is_sparse(x)) for x in values.values())
        for own, pattern in self._known:
            if own == key and (pattern is None or pattern.fits(values)):
                break
        else:
            pattern = self.pattern_for(values, self.dense.options.sizes, library)
            self._known = [(key, pattern), *self._known[: _MOST_PATTERNS - 1]]
        return self.dense(arguments) if pattern is None else pattern.run(values)

    def pattern_for(
        self, values: Mapping[str, Any], given: Mapping[str, int], library: str | None = None
    ) -> "Pattern | None":
        """Rewrites the definition for these arguments. Returns None if they leave nothing sparse."""
        definition = self.dense.definition
        if library and self.columns:
            raise CombdiffError(
                f"`{definition.name}` returns SciPy's sparse arrays, so it takes NumPy's arrays only"
            )
        shapes = {name: tuple(x.shape) for name, x in values.items() if hasattr(x, "shape")}
        sizes = self.dense.sizes.resolve(shapes, given)
        matrices = [
            p for p in definition.parameters if isinstance(p, t.Variable) and is_sparse(values.get(p.name))
        ]
        structure = Sparsity(sizes, matrices, definition.parameters)
        solves = not library and any(
            structure.split(x) for x in facts.tensors_in(definition.outputs) if is_inverse(x)
        )
        if not (solves or self.columns):
            if not (matrices or library or has_literal_patterns(definition.outputs)):
                return None
            # Tables such as the labels of a batch change at each call, and need not be looked at.
            structure = Sparsity(sizes, matrices, ())
        return Pattern(self, structure, {x: values[x.name] for x in matrices}, values, library)

    def table(self, table: t.Tensor, values: Mapping[str, Any], sizes: Mapping[Domain, int]) -> Any:
        """Returns the entries of an index table at these arguments."""
        if isinstance(table, t.Data):
            return np.frombuffer(table.buffer, table.dtype).reshape(table.shape)
        parameters = tuple(p for p in self.dense.definition.parameters if p in table.free_variables)
        for name in (p.name for p in parameters if p.name not in values):
            raise CombdiffError(f"the plan depends on the entries of `{name}`; bind it first")
        if isinstance(table, t.Variable):
            assert table.type.values is not None
            check_table(table.name, values[table.name], table.type.values, sizes)
            return values[table.name]
        if table not in self._tables:
            entries = tabulate(table.domains, lambda *axes: t.Position(lookup(table, axes)))
            self._tables[table] = Runner(
                running_form(Definition(self.dense.definition.name, parameters, entries, as_written=True)),
                {},
                replace(self.dense.options, sizes={}),
            )
        given = [values[p.name] for p in parameters]
        return self._tables[table]([x.toarray() if is_sparse(x) else x for x in given]).astype(int)


class Pattern:
    """A definition as it runs for the places of the entries of its sparse matrices, and for its index tables."""

    def __init__(
        self,
        owner: SparseRunner,
        structure: Sparsity,
        matrices: Mapping[t.Variable, Any],
        values: Mapping[str, Any],
        library: str | None,
    ) -> None:
        self._owner, self._library, self._sizes = owner, library, structure.sizes
        dense, self._read = owner.dense, dict[t.Tensor, Any]()
        definition = replace(owner.unassumed(), assumptions=()) if library else dense.definition
        self._matrices = {
            x: (own.indptr.copy(), own.indices.copy())
            for x, own in matrices.items()
            if x.name not in dense.bound
        }
        entries = {x: self._entries(x, matrix) for x, matrix in matrices.items()}

        def table(tensor: t.Tensor) -> Any:
            if tensor not in self._read:
                self._read[tensor] = np.array(owner.table(tensor, values, self._sizes), int)
            return self._read[tensor]

        rewriter = SparseRewriter(structure, entries, table, library is None)
        stored = [rewriter.as_entries(output) for output in definition.outputs if owner.columns]
        self._layouts = [
            CompressedRows(*own, self._sizes) for own in zip(definition.outputs, stored, cycle(owner.columns))
        ]
        outputs = [own.values for own in stored] or list(map(rewriter.dense, definition.outputs))
        assumed = tuple(
            (rewriter.dense(a), rewriter.dense(b))
            for a, b in definition.assumptions
            if dense.options.checks == "full"
        )
        used = set(node.postorder([*outputs, *(side for pair in assumed for side in pair)]))
        tables = {x: array for x, array in rewriter.tables.items() if x in used}
        parameters: list[Any] = [
            entries[p].values if isinstance(p, t.Variable) and p in entries else p
            for p in definition.parameters
        ]
        definition = replace(
            definition.with_outputs(outputs),
            parameters=(*parameters, *tables),
            assumptions=assumed,
            labels=(),
        )
        bound = {name: x.data[: x.nnz] if is_sparse(x) else x for name, x in dense.bound.items()}
        bound |= {x.name: array for x, array in tables.items()}
        names = {domain.name for domain in definition.domains()}
        options = replace(
            dense.options,
            sizes={d.name: n for d, n in self._sizes.items() if d.length is None and d.name in names},
        )
        self.runner = Runner(definition, bound, options)
        self._elsewhere = library and LibraryRunner(definition, bound, options)
        self._check([x for x in matrices if x.name in dense.bound], values)

    def _entries(self, variable: t.Variable, matrix: Any) -> Entries:
        firsts = (self._sizes[d] // 2 * (d.kind == "centered") for d in variable.domains)
        places = {n: own - first for n, (own, first) in enumerate(zip(coordinates(matrix), firsts))}
        declared = t.TensorType((fixed_domain(matrix.nnz),), variable.is_complex)
        return Entries(places, t.Variable(variable.name, declared))

    def _check(self, variables: Any, values: Mapping[str, Any]) -> None:
        checks = self._owner.dense.options.checks
        for variable in variables:
            if variable.symmetry and checks != "none":
                check_symmetry(variable, values[variable.name], checks == "full")

    def fits(self, values: Mapping[str, Any]) -> bool:
        """Tells whether a call has the same entries in its tables, and its matrices have theirs in the same places."""
        return all(
            np.array_equal(values[x.name].indptr, starts) and np.array_equal(values[x.name].indices, columns)
            for x, (starts, columns) in self._matrices.items()
        ) and all(
            np.array_equal(self._owner.table(table, values, self._sizes), entries)
            for table, entries in self._read.items()
            if any(x.name not in self._owner.dense.bound for x in table.free_variables)
        )

    def schedule(self) -> Schedule:
        runner = self.runner
        return scheduled(
            runner.definition,
            runner.target(runner.bound, runner.sizes.resolve({}, runner.options.sizes)),
            fused,
        )

    def run(self, values: Mapping[str, Any]) -> Any:
        self._check(self._matrices, values)
        given = {p.name: x.data[: x.nnz] if is_sparse(x := values[p.name]) else x for p in self.runner.free}
        if self._elsewhere:
            return import_module(f"combdiff.runtime.{self._library}_calls").call(self._elsewhere, given)
        result = self.runner(list(given.values()))
        return (
            shaped_like(result, (own.matrix(x) for own, x in zip(self._layouts, leaves(result))))
            if self._layouts
            else result
        )


class CompressedRows:
    """Where the entries of a tensor lie in the CSR matrix whose columns are its last `count` axes."""

    def __init__(self, tensor: t.Tensor, entries: Entries, count: int, sizes: Mapping[Domain, int]) -> None:
        from scipy.sparse import csr_array

        shape, split = [sizes[domain] for domain in tensor.domains], tensor.rank - count
        dense = [n for n in range(tensor.rank) if n not in entries.places]
        blocks = entries.values.domains[0].fixed_size or 0, *(shape[n] for n in dense)
        entry, *inside = np.indices(blocks, sparse=True)
        places = dict(zip(dense, inside))
        for n, own in entries.places.items():
            places[n] = own[entry] + shape[n] // 2 * (tensor.domains[n].kind == "centered")

        def flat(axes: range) -> Any:
            total = sum(places[n] * prod(shape[n + 1 : axes.stop]) for n in axes)
            return np.broadcast_to(total, blocks).ravel()

        self._shape = prod(shape[:split]), prod(shape[split:])
        # Each entry holds the place of its value.
        self._order = csr_array(
            (np.arange(prod(blocks)), (flat(range(split)), flat(range(split, tensor.rank)))), self._shape
        )

    def matrix(self, values: Any) -> Any:
        """Returns the matrix with these values, but for those that are zero."""
        order = self._order
        matrix = type(order)(
            (values.ravel()[order.data], order.indices.copy(), order.indptr.copy()), self._shape
        )
        matrix.eliminate_zeros()
        return matrix
