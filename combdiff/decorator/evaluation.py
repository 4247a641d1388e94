"""Computes the values on which traced code branches: while it is traced, and again for each later call."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.tracer import Specialisation
from combdiff.functions import Function
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.runtime.libraries import library_of


def plain(name: str, value: Any) -> Any:
    """The argument for NumPy, outside the derivatives that PyTorch or JAX are taking."""
    library = library_of(value)
    if library == "torch":
        value = value.detach().cpu().resolve_conj()
    elif library == "jax":
        value = sys.modules["jax"].lax.stop_gradient(value)
    try:
        if library != "dask":
            return value if library is None else np.asarray(value)
    except (TypeError, RuntimeError):
        pass
    raise CombdiffError(
        f"the function branches on values, and those of `{name}` are not at hand, as on Dask or under `jit` or "
        "`vmap`; write the branch with `np.where`"
    )


def _computed(function: Function, values: Mapping[str, Any], sizes: Mapping[str, int]) -> Any:
    unknown = {name for name, domain in function._domain_names.items() if domain.length is None}
    told = {name: n for name, n in sizes.items() if name in unknown}
    with np.errstate(all="ignore"):
        return function(*(plain(name, values[name]) for name in function.parameters), **told)


class ValuesOfCall:
    """Computes tensors at the arguments of one call. What it has computed is not compiled again."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)
        self._known: dict[node.Node, t.Variable] = {}

    def __call__(self, tensor: t.Tensor, sizes: Mapping[str, int]) -> Any:
        parts = node.postorder([tensor], lambda part: part not in self._known)
        shared = [
            part
            for part in parts
            if isinstance(part, t.Tensor)
            and part not in self._known
            and part.children
            and not part.free_indices
            if not isinstance(part, t.Variable) and part.type.values is None
            if part.free_variables and part.free_variables <= tensor.free_variables
        ]
        outputs = node.replace([*shared, tensor], self._known)
        parameters = sorted({x for output in outputs for x in output.free_variables}, key=lambda x: x.name)
        definition = Definition("branch", tuple(parameters), tuple(outputs), as_written=True)
        function = Function(definition).options(checks="none")
        *results, result = _computed(function, self._values, sizes)
        for part, value in zip(shared, results):
            name = f"known {len(self._known)}"
            self._known[part] = t.Variable(
                name.replace(" ", "__"), t.TensorType(part.domains, part.is_complex)
            )
            self._values[self._known[part].name] = value
        return result


class OutcomeTest:
    """Tells whether a call takes the branches that a trace took."""

    def __init__(self, trace: Specialisation) -> None:
        self._expected = [outcome.value for outcome in trace.outcomes]
        tensors = tuple(outcome.tensor for outcome in trace.outcomes)
        definition = replace(trace.definition, result=tensors, assumptions=(), labels=())
        self._function = Function(definition).options(checks="none")

    def __call__(self, values: Mapping[str, Any], sizes: Mapping[str, int]) -> bool:
        values = {name: plain(name, values[name]) for name in self._function.parameters}
        try:
            found = _computed(self._function, values, sizes)
        except CombdiffError:
            # What follows a branch that this call does not take may fail.
            return False
        return all(map(np.array_equal, found, self._expected))
