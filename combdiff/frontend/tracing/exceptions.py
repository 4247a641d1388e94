"""Raises what NumPy would raise for the values of a call, where the traced code has a handler waiting."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing.arrays import Traced
from combdiff.frontend.tracing.trace import current


def raise_as_numpy_would(name: str, args: Sequence[Any], result: Any) -> None:
    """Call it after each operation that the code asks for inside a `try`."""
    trace = current()
    results = [x for x in (result if isinstance(result, tuple) else [result]) if isinstance(x, Traced)]
    if "linalg." in name and "norm" not in name:
        # Most calls succeed, so only one that has failed is traced with a look at the values.
        trace.may_catch_failures = True
        for array in results if trace.looks_for_failures and trace.evaluate else ():
            try:
                trace.evaluate(array.tensor)  # type: ignore[misc]
            except CombdiffError as error:
                _let_pass(np.linalg.LinAlgError(error.message))
    modes = {kind for kind, mode in np.geterr().items() if mode == "raise"} - {"under"}
    for array in results if modes else ():
        if array.kind != "float" or np.all(np.isfinite(array)):
            continue
        if not all(np.all(np.isfinite(x)) for x in args if isinstance(x, Traced | np.ndarray | float)):
            continue
        is_pole = name in ("divide", "reciprocal", "power", "arctanh") or name.startswith("log")
        for kind, test in (("invalid", np.isnan), ("divide" if is_pole else "over", np.isinf)):
            if kind in modes and np.any(test(array)):
                _let_pass(FloatingPointError(f"{kind} in {name}"))


def _let_pass(error: Exception) -> NoReturn:
    current().catchable = error
    raise error
