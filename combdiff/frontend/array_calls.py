"""Reads the call of an array operation, such as `softmax(A)`, `inv(A, 2)` or `irfft(y, N)`."""

from collections.abc import Callable, Sequence
from typing import Any

from combdiff.errors import CombdiffError
from combdiff.frontend.builtins import Value, array_applied
from combdiff.frontend.parser import Syntax
from combdiff.frontend.subscripts import Subscripts
from combdiff.ir.indices import condition
from combdiff.ir.operation import ArrayOperation
from combdiff.ir.terms import Application, Tensor


def array_call(
    row: ArrayOperation, written: Sequence[Any], subscripts: Subscripts, tensor: Callable[[Syntax], Tensor]
) -> Value:
    """Elaborates a call of an array operation.

    After the arrays may come the number of axes to work on, or the domain of the result's new axis.
    """
    count = len(row.inputs)
    takes_more = bool(row.new_letter) or (row.has_group and not row.is_reduction and count == 1)
    if not count <= len(written) <= count + takes_more:
        hint = f"; for two values, write `{row.folds_with}`" * (bool(row.folds_with) and len(written) == 2)
        raise CombdiffError(
            f"`{row.name}` takes {count} argument{'s' * (count > 1)}, not {len(written)}{hint}"
        )
    args, width, new = [tensor(part) for part in written[:count]], None, None
    for extra in written[count:]:
        if row.new_letter and extra.data in ("name", "number"):
            new = subscripts.domain(extra.children[0])
        elif extra.data != "number" or not (width := subscripts.declarations.whole_number(extra.children[0])):
            wanted = "the name of a domain" if row.new_letter else "a number of axes"
            raise subscripts.source.error(f"`{row.name}` takes {wanted} here", extra)
    results = array_applied(row, args, width, new)
    if row.is_thin and new is not None:
        sides = args[0].domains[-2:]
        subscripts.scope.assumed_sizes += [condition(x.size - new.size, ">=") for x in sides if new in sides]
    if new is None and isinstance(results[0], Application) and (usual := results[0].new) is not None:
        # The program may have a name of its own for that size.
        declared = (d for d in subscripts.domains.values() if d.kind == "plain" and d.has_size_of(usual))
        results = array_applied(row, args, width, next(declared, usual))
    return results if len(results) > 1 else results[0]
