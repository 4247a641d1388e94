"""Builds `root(g, start)`: a real unknown, its equation, and the Newton step that solves it."""

from combdiff.calculus.pullback import placeholder, solve_linearised
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import elementwise, tabulate
from combdiff.ir.indices import Domain, Index, equal_in, integer
from combdiff.operations import apply
from combdiff.simplify import simplify_tensor

_PARTS = Domain("Parts", "plain", integer(2))


def root(variable: t.Variable, equation: t.Tensor, start: t.Tensor) -> t.Tensor:
    """The value of `variable` near `start` at which `equation` vanishes."""
    if not variable.is_complex:
        unknown = placeholder(variable.name, t.TensorType(variable.domains))
        return _real_root(unknown, node.replace([equation], {variable: unknown})[0], start)
    # The equation need not be holomorphic, so it is solved for real and imaginary parts.
    unknown = placeholder(variable.name, t.TensorType((*variable.domains, _PARTS)))
    (equation,) = node.replace([equation], {variable: _joined(unknown)})
    return _joined(_real_root(unknown, _parts(equation), _parts(start)))


def _real_root(unknown: t.Variable, equation: t.Tensor, start: t.Tensor) -> t.Root:
    residual = simplify_tensor(elementwise(lambda x: apply("re", x), equation), as_written=True)
    return t.Root(unknown, residual, solve_linearised(residual, unknown, residual, transposed=False), start)


def _joined(parts: t.Tensor) -> t.Tensor:
    return tabulate(parts.domains[:-1], lambda *axes: parts[(*axes, 0)] + t.IMAGINARY[()] * parts[(*axes, 1)])


def _parts(tensor: t.Tensor) -> t.Tensor:
    def part(*axes: Index) -> t.Scalar:
        real, imaginary = (
            t.Guard((equal_in(_PARTS, axes[-1], integer(n)),), apply(name, tensor[axes[:-1]]))
            for n, name in enumerate(("re", "im"))
        )
        return real + imaginary

    return tabulate((*tensor.domains, _PARTS), part)
