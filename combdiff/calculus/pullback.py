"""The pullbacks of the B and C combinators, and of a chain of stages.

    P(B(f, g))(x, k) = P(g)(x, P(f)(g(x), k)), summed over the arguments g that depend on x
    P(C(g))(x, k)    = sum over i of P(g(i))(x, k(i))

These are equations 27 and 23 of Li and Damle.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from itertools import count
from typing import NamedTuple

from combdiff.calculus.adjoints import LoopAdjoints
from combdiff.calculus.combinators import B, C, Combinator, Select, arguments_of, eliminate
from combdiff.calculus.rules import scalar_pullback, tensor_pullback
from combdiff.calculus.vanishing import masked_where_flat
from combdiff.ir import facts, node
from combdiff.ir import terms as t
from combdiff.ir.build import contract, elementwise, guard, tabulate
from combdiff.ir.indices import Index, equal_in, fresh_axes
from combdiff.ir.terms import Scalar, Tensor
from combdiff.operations import application, apply
from combdiff.simplify import simplify_tensor
from combdiff.simplify.decompositions import decomposed

_serials = count(1)


class Contribution(NamedTuple):
    """A summand of the cotangent of `tensor`, as its element at `axes`."""

    tensor: Tensor
    axes: tuple[Index, ...]
    element: Scalar


def placeholder(name: str, declared: t.TensorType) -> t.Variable:
    """A variable that differs from every other."""
    return t.Variable(name, declared, next(_serials))


def cotangents(seeds: Sequence[tuple[Tensor, Tensor]], variables: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    """The cotangent of each variable and intermediate, from pairs of an output in normal form and its own."""
    received: dict[Tensor, list[Contribution]] = defaultdict(list)
    for output, k in seeds:
        axes = fresh_axes(output.domains)
        received[output].append(Contribution(output, axes, k[axes]))
    found: dict[Tensor, Tensor] = {}
    stages = {stage.tensor: stage.combinator for stage in eliminate([y for y, _ in seeds], variables)}
    # The results of one loop or decomposition are pulled back together, at the earliest of them.
    earliest = {x.sibling(0): x for x in reversed(stages) if isinstance(x, t.Loop | t.Application)}
    adjoints = LoopAdjoints(cotangents, placeholder, stages)
    varying = {*stages, *variables}
    for tensor, combinator in reversed(stages.items()):
        if tensor in received:
            found[tensor] = _total(tensor, received[tensor])
        pulled: Iterable[Contribution] = ()
        if isinstance(tensor, t.Application) and (joint := tensor.operation.joint_pullback):
            results = map(tensor.sibling, range(len(tensor.operation.outputs)))
            ks = {y.output: found[y] for y in results if y in found and y in stages}
            if ks and earliest[tensor.sibling(0)] is tensor:
                pulled = _pull(Select(*tensor.args), joint(tensor, ks), varying)
        elif not isinstance(tensor, t.Loop):
            pulled = _pull(combinator, found[tensor], varying) if tensor in found else ()
        elif earliest[tensor.sibling(0)] is tensor:
            pairs = adjoints.pulled(tensor, varying, found)
            pulled = [part for argument, k in pairs for part in _pull(Select(argument), k, varying)]
        for contribution in pulled:
            received[contribution.tensor].append(contribution)
    return found | {variable: _total(variable, received[variable]) for variable in variables}


def _total(tensor: Tensor, contributions: list[Contribution]) -> Tensor:
    axes = tensor.axes if isinstance(tensor, t.Array) else fresh_axes(tensor.domains)
    total: Scalar = t.Accumulation(tuple(t.Array(part.axes, part.element)[axes] for part in contributions))
    if total.is_complex and not tensor.is_complex:
        total = apply("re", total)
    return t.Array(axes, guard(facts.defined_where(tensor) if isinstance(tensor, t.Array) else (), total))


def _pull(combinator: Combinator, k: Scalar | Tensor, varying: Set[Tensor]) -> Iterator[Contribution]:
    match combinator:
        case Select():
            assert isinstance(k, Tensor)
            axes = fresh_axes(k.domains)
            yield Contribution(combinator.tensor, axes, k[axes])
        case C():
            assert isinstance(k, Tensor)
            for part in _pull(combinator.body, k[combinator.indices], varying):
                yield part._replace(element=contract(combinator.indices, part.element))
        case B():
            for position, pulled in _pull_operation(combinator, k, varying).items():
                argument = combinator.arguments[position]
                assert argument is not None
                yield from _pull(argument, pulled, varying)


def _pull_operation(composition: B, k: Scalar | Tensor, varying: Set[Tensor]) -> dict[int, Scalar | Tensor]:
    operation = composition.operation
    active = [n for n, argument in enumerate(composition.arguments) if argument is not None]
    if isinstance(operation, Scalar):
        assert isinstance(k, Scalar)
        k = masked_where_flat(operation, k, varying)
        return {n: scalar_pullback(operation, n, k) for n in active}
    assert isinstance(k, Tensor)
    if isinstance(operation, t.Root):
        return dict(zip(active, _root_pullback(operation, active, k)))
    if isinstance(operation, t.Application) and operation.operation.pullback is None:
        return _decomposition_pullback(operation, active, k)
    return {n: tensor_pullback(operation, n, k) for n in active}


def _decomposition_pullback(term: t.Application, active: list[int], k: Tensor) -> dict[int, Scalar | Tensor]:
    """The pullback of what a row is defined as. A tensor that is passed twice gets its whole cotangent once."""
    positions = {term.args[n]: n for n in active}
    found = cotangents([(decomposed(term), k)], list(positions))
    return {n: found[argument] for argument, n in positions.items()}


def jacobian(output: Tensor, variable: Tensor) -> Tensor:
    """Returns the Jacobian of a real `output` in normal form. The output's axes come first."""
    rows = fresh_axes(output.domains)
    unit = tabulate(output.domains, lambda *axes: guard(map(equal_in, output.domains, axes, rows), t.ONE))
    row = cotangents([(output, unit)], [variable])[variable]
    columns = fresh_axes(variable.domains)
    return t.Array((*rows, *columns), row[columns])


def solve_linearised(residual: Tensor, unknown: t.Variable, right: Tensor, transposed: bool) -> Tensor:
    """J⁻¹ right or J⁻ᵀ right, for the Jacobian J of the residual. Where J is diagonal, nothing is inverted."""
    matrix, rank = simplify_tensor(jacobian(residual, unknown), as_written=True), unknown.rank
    closed = node.find([matrix], t.Array)[-2 if matrix.free_indices else -1]
    rows, columns = closed.axes[closed.rank - 2 * rank :][:rank], closed.axes[closed.rank - rank :]
    diagonal = [equal_in(i.domain, i, j) in facts.support(closed) for i, j in zip(rows, columns)]
    own = fresh_axes(unknown.domains)
    other = tuple(axis if tied else fresh_axes([axis.domain])[0] for axis, tied in zip(own, diagonal))
    if all(diagonal):
        return t.Array(own, right[own] / matrix[(*own, *own)])
    batch = [axis for axis, tied in zip(own, diagonal) if tied]
    mine, summed = ([axis for axis in axes if axis not in batch] for axes in (own, other))
    inverse = application("inv", [t.Array((*batch, *mine, *summed), matrix[(*own, *other)])], len(mine))
    element = inverse[(*batch, *summed, *mine) if transposed else (*batch, *mine, *summed)]
    return t.Array(own, contract(summed, element * right[other]))


def _root_pullback(root: t.Root, active: list[int], k: Tensor) -> list[Tensor]:
    """The implicit function theorem: the equation's own pullback, at the cotangent -J⁻ᵀ k."""
    arguments = [argument for argument in arguments_of(root) if isinstance(argument, Tensor)]
    # An enclosing root may have the same unknown, so k stays out until this one is replaced.
    incoming = placeholder("k", t.TensorType(root.domains))
    solved = solve_linearised(root.residual, root.unknown, incoming, transposed=True)
    found = cotangents([(root.residual, elementwise(Scalar.__neg__, solved))], arguments)
    return node.replace([found[arguments[n]] for n in active], {root.unknown: root, incoming: k})
