"""The kernel of the Boys function, which neither NumPy nor SciPy has."""

from typing import Any

import numpy as np


def boys(order: Any, x: Any) -> Any:
    """Returns the integral of t^(2 order) exp(-x t^2) over 0 < t < 1."""
    if np.ndim(order):
        order, x = np.broadcast_arrays(order, x)
        values = np.empty(x.shape, np.result_type(x, 1.0))
        for each in np.unique(order):
            values[order == each] = boys(each, x[order == each])
        return values
    if not (order >= 0 and float(order).is_integer()):
        raise ArithmeticError(f"the order of `boys` must be one of 0, 1, 2, ..., not {order}")
    n, points = int(order), np.asarray(x, float).ravel()
    density, reach, taylor, tail = boys_table(n)
    near = np.fmax(np.fmin(points, reach), 0) * density
    nodes = np.rint(near)
    step, places = nodes - near, nodes.astype(np.intp)
    values = taylor[-1].take(places)
    for row in taylor[-2::-1]:
        values *= step
        values += row.take(places)
    far = np.flatnonzero(~(points <= reach))
    distant = points[far]
    values[far] = tail * ((n + 1) / distant) ** n / np.sqrt(distant)
    if (negative := points < 0).any():
        from scipy.special import hyp1f1

        values[negative] = hyp1f1(n + 0.5, n + 1.5, -points[negative]) / (2 * n + 1)
    return values.reshape(np.shape(x)).astype(np.result_type(x, 1.0), copy=False)[()]


def boys_table(n: int) -> Any:
    """Returns Taylor coefficients on a grid, which ends where the integral may as well run to infinity."""
    tables = vars(boys_table).setdefault("tables", {})
    if n not in tables:
        density, degree = 64, 5
        reach = min(int(n + 9 * n**0.5) + 38, 700)
        x = np.arange(density * reach + 1) / density
        top = 2 * (n + degree) + 1
        term = total = np.exp(-x)
        odd = top
        while (term > 1e-18 * total).any():
            odd += 2
            term = term * (2 * x / odd)
            total = total + term
        rows = [total / top]
        for odd in range(top - 2, 2 * n, -2):
            rows.insert(0, (2 * x * rows[0] + np.exp(-x)) / odd)
        scales = np.cumprod([1.0, *(density * np.arange(1, degree + 1))])
        tail = np.sqrt(np.pi) / 2 * np.prod((np.arange(n) + 0.5) / (n + 1))
        tables[n] = density, reach, np.array(rows) / scales[:, None], tail
    return tables[n]
