"""Rewrites a definition as a textbook has it, for printing and comparing.

The rows that guard against rounding and degeneracy go, and `V @ diag(log(w)) @ V'` becomes `logm(A)`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import add, adjoint, elementwise, eye, guard, matmul, multiply, tabulate
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Condition, fresh_axes
from combdiff.ir.operation import ArrayOperation
from combdiff.ir.terms import Scalar, Tensor
from combdiff.operations import ARRAY_OPERATIONS, application
from combdiff.operations.matrices.ties import variant
from combdiff.simplify.basis_sums import BasisSum, FlatProduct, basis_sums, multiplied_out, written_out
from combdiff.simplify.decompositions import specialised
from combdiff.simplify.forms import simplify

_HIGHEST_POWER = 4
# From a matrix function's row to the one to apply, which the simplifier may or may not write out again.
Choice = Callable[[ArrayOperation], ArrayOperation]


def textbook(definition: Definition, assume: bool = True) -> Definition:
    """Takes a definition in normal form, and returns it in normal form."""
    if assume and (facts := type_facts(definition)):
        shorter = simplify(replace(definition, assumptions=definition.assumptions + facts))
        definition = replace(shorter, assumptions=definition.assumptions)
    return specialised(_in_steps(definition, assume, variant))


def type_facts(definition: Definition) -> tuple[tuple[Tensor, Tensor], ...]:
    """Returns the identities of the orthonormal parameters, as `assume` would state them."""
    facts = []
    for x in definition.parameters:
        if isinstance(x, t.Variable) and x.type.constraint == "orthonormal":
            products = [matmul(adjoint(x), x), *[matmul(x, adjoint(x))] * (x.domains[-1] is x.domains[-2])]
            facts += [(y, tabulate(y.domains, lambda *at: eye(at[-1].domain)[at[-2:]])) for y in products]
    return tuple(facts)


def as_in_textbooks(definition: Definition) -> tuple[Tensor, ...]:
    """Returns the outputs of any definition in the form in which they are compared."""
    rows = {part.operation for part in node.find(definition.outputs, t.Application)}
    if all(row.algebraic and not row.textbook for row in rows):
        return definition.outputs
    return _in_steps(simplify(definition, False), False, lambda row: row).outputs


def _in_steps(definition: Definition, assume: bool, chosen: Choice) -> Definition:
    for rule in (partial(_unguarded, definition.requirements), partial(_with_matrix_functions, chosen)):
        if (changed := _rewritten(definition, rule)) is not None:
            definition = simplify(changed, assume)
    return definition


def _rewritten(definition: Definition, rule: Callable[[Any], Any]) -> Definition | None:
    parts, done = node.postorder(definition.outputs), dict[Any, Any]()
    rows = {part.operation for part in parts if isinstance(part, t.Application)}
    if not any(row.textbook or row.is_check or row.basis for row in rows):
        return None
    for part in parts:
        new = rule(part)
        done[part] = node.replace([new], done)[0] if new else part.with_children(done.__getitem__)
    changed = {part: new for part, new in done.items() if new is not part}
    if not changed:
        return None
    # A label that names a sum over eigenvectors would bring these back.
    labels = tuple(
        label for label in definition.labels if not any(x in changed for x in node.postorder([label]))
    )
    return replace(definition.with_outputs(done[output] for output in definition.outputs), labels=labels)


def _unguarded(requirements: tuple[Condition, ...], term: node.Node) -> Any:
    if isinstance(term, t.Guard) and not {*term.conditions}.isdisjoint(requirements):
        return guard((c for c in term.conditions if c not in requirements), term.body)
    if isinstance(term, t.Apply) and term.operation.textbook:
        return term.operation.textbook(*term.args)
    if not isinstance(term, t.Application):
        return None
    if term.operation.is_check:
        return tabulate(term.domains, lambda *_: t.ONE)
    return term.operation.textbook and term.operation.textbook(term)


def _with_matrix_functions(chosen: Choice, term: node.Node) -> Tensor | None:
    if not isinstance(term, t.Array) or isinstance(term.body, t.Apply):
        return None
    terms = term.body.terms if isinstance(term.body, t.Add) else (term.body,)
    changed = tuple(_closed_term(part, chosen) or part for part in terms)
    return None if changed == terms else t.Array(term.axes, add(changed), term.proven)


def _closed_term(term: Scalar, chosen: Choice) -> Scalar | None:
    """Returns a term with functions of matrices for its sums over eigenvectors, if all of these have a name."""
    products = multiplied_out(term) if isinstance(term, t.Sum) else []
    sums = [[x for x in basis_sums(flat) if _is_spectral(x)] for flat in products]
    closed = [_closed_product(*pair, chosen) for pair in zip(products, sums)]
    return add(filter(None, closed)) if any(sums) and all(closed) else None


def _is_spectral(found: BasisSum) -> bool:
    basis = found.source.operation.basis
    return basis is not None and basis.is_spectral


def _closed_product(flat: FlatProduct, sums: list[BasisSum], chosen: Choice) -> Scalar | None:
    used: list[int] = []
    entries = []
    for found in sums:
        weight = multiply(flat.factors[n] for n in found.weights)
        is_free = found.is_whole and not found.guards(flat) and {*found.weights}.isdisjoint(used)
        matrix = (
            _lifted(written_out(weight, found.source, found.number.free_indices), found, chosen)
            if is_free
            else None
        )
        if matrix is None:
            return None
        used += [*found.vectors, *found.weights]
        entries.append(matrix[found.a, found.b])
    dummies = tuple(index for index in flat.dummies if all(index is not found.number for found in sums))
    return flat._replace(dummies=dummies).around(
        *(x for n, x in enumerate(flat.factors) if n not in used), *entries
    )


def _lifted(weight: Scalar, found: BasisSum, chosen: Choice) -> Tensor | None:
    """Returns the function of the matrix that a weight is of its eigenvalue."""
    (matrix,) = found.source.args
    if found.number not in weight.free_indices:
        return elementwise(weight.__mul__, eye(matrix.domains[-1]))
    if weight is found.value:
        axes = fresh_axes(matrix.domains[-2:])
        return t.Array(axes, matrix[(*found.batch, *axes)])
    parts = [_lifted(part, found, chosen) for part in weight.children if isinstance(part, Scalar)]
    matrices = [part for part in parts if part is not None]
    if not parts or isinstance(weight, t.Sum | t.Guard) or len(matrices) < len(parts):
        return None
    if isinstance(weight, t.Add):
        return elementwise(lambda *entries: add(entries), *matrices)
    if isinstance(weight, t.Mul):
        return reduce(matmul, matrices)
    if isinstance(weight, t.Conj):
        return adjoint(matrices[0])
    if (
        isinstance(weight, t.Power)
        and weight.exponent.denominator == 1
        and 0 < abs(weight.exponent) <= _HIGHEST_POWER
    ):
        base = matrices[0] if weight.exponent > 0 else application("inv", matrices)
        return reduce(matmul, [base] * abs(int(weight.exponent)))
    if isinstance(weight, t.Power) and weight.exponent == -t.HALF:
        return (root := _lifted(weight.base**t.HALF, found, chosen)) and application("inv", [root])
    row = _matrix_function(weight)
    return None if row is None else t.Application(chosen(row), (matrices[0],))


def _matrix_function(weight: Scalar) -> ArrayOperation | None:
    argument = weight.children[0]
    rows = (row for row in ARRAY_OPERATIONS.values() if row.of_eigenvalues)
    return next((row for row in rows if row.of_eigenvalues and row.of_eigenvalues(argument) is weight), None)
