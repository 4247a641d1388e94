"""Kernels of elementwise primitives that NumPy lacks. Generated modules get a copy of those that they call."""

from typing import Any

import numpy as np


def logistic(x: Any) -> Any:
    """1 / (1 + exp(-x)), without overflow."""
    if not np.iscomplexobj(x):
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-x))
    negative = np.real(x) < 0
    small = np.exp(np.where(negative, x, -x))
    return np.where(negative, small, 1) / (1 + small)
