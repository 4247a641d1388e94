"""Random NumPy programs at awkward inputs, and their values by NumPy, PyTorch and mpmath."""

import random
from functools import partial, reduce
from types import SimpleNamespace

import mpmath
import numpy as np

SIZE = 3
CONSTANTS = ["1", "1", "2", "3", "0.5", "0.1", "7.3", "1e-8", "1e8", "1e-20", "3e15"]
UNARY = """-{0}; xp.exp({0}); xp.log({0}); xp.sqrt({0}); xp.abs({0}); xp.tanh({0}); xp.sin({0}); xp.log1p({0});
    {0}**2; {0}**2; {0}**3; {0}**4; {0}**-2; xp.abs({0})**1.5; 1 / {0}; {c} * {0}; {0} / {c};
    {c} / {0}; {c} - {0}; {0} + {c}; {0} * {c};
    xp.clip({0}, -1.5, 2.5); xp.roll({0}, 1); {0} - xp.mean({0}); {0} / xp.sum({0}); {0} / xp.max({0});
    {0} - xp.max({0}); xp.cumsum({0}, 0); xp.concatenate([{0}[:1], {0}[1:] - {0}[:-1]]); {0}[xp.arange(3) // 2];
    1 / (1 + xp.exp(-{0})); xp.log(1 + xp.exp({0})); xp.log(xp.cosh({0})); xp.exp({0}) / xp.sum(xp.exp({0}));
    {0} - xp.log(xp.sum(xp.exp({0}))); {0} * xp.sqrt(xp.sum({0}**2))"""
BINARY = """{0} + {1}; {0} + {1}; {0} - {1}; {0} - {1}; {0} * {1}; {0} * {1}; {0} * {1}; {0} / {1}; {0} / {1};
    xp.maximum({0}, {1}); xp.minimum({0}, {1}); xp.where({0} > {1}, {0}, {1} * {c}); xp.where({0} >= 0, {1}, 0);
    {0} * ({1} > 0); xp.hypot({0}, {1}); xp.sqrt({0}**2 + {1}**2); {0} * xp.sum({1}); {0} - xp.min({1});
    xp.sum(xp.tanh({0}[:, None] - {1}[None, :]), 1)"""
UNARY, BINARY = ([" ".join(form.split()) for form in forms.split(";")] for forms in (UNARY, BINARY))


def random_program(seed):
    """Returns the text of `f(x, y)`, a vector, in which later lines read earlier ones."""
    rng, names, lines = random.Random(seed), ["x", "y"], ["def f(x, y):"]
    for n in range(rng.randint(2, 7)):
        operands = [names[-1] if n else "x", rng.choice(names)]
        rng.shuffle(operands) if rng.random() < 0.5 else None
        form = rng.choice(UNARY if rng.random() < 0.5 else BINARY)
        lines.append(f"    t{n} = {form.format(*operands, c=rng.choice(CONSTANTS))}")
        names.append(f"t{n}")
    return "\n".join([*lines, f"    return {names[-1]}"])


def awkward_inputs(rng, dtype):
    """Returns x, y and a cotangent: ordinary or of extreme size, with zeros, ties, NaN and infinities."""
    reach = rng.choice([0, 0, 2, 8, 0.45 * np.log10(np.finfo(dtype).max)])
    common = rng.uniform(-reach, reach, (2, 1) if rng.random() < 0.5 else (2, SIZE))
    values = rng.choice([-1, 1, 1, 1], (2, SIZE)) * rng.uniform(0.2, 3, (2, SIZE)) * 10.0**common
    special = [0, 1, values[0, 0], values[0, 1], *([np.nan, np.inf, -np.inf] if rng.random() < 0.3 else [])]
    values = np.where(rng.random((2, SIZE)) < rng.choice([0, 0.3]), rng.choice(special, (2, SIZE)), values)
    return *values.astype(dtype), rng.uniform(0.5, 2, SIZE).astype(dtype)


def function_in(library, text):
    names = {"xp": library}
    exec(text, names)
    return names["f"]


def by_torch(text, x, y, k):
    """Returns the pullback to x."""
    import torch

    leaf = torch.tensor(x, requires_grad=True)
    value = function_in(torch, text)(leaf, torch.tensor(y))
    if not value.requires_grad:
        return np.zeros_like(x)
    (pulled,) = torch.autograd.grad(value, leaf, torch.tensor(k), materialize_grads=True)
    return pulled.numpy()


def _real(function, *args):
    if any(abs(x) > 10**300 for x in args) and function in (mpmath.exp, mpmath.cosh):
        raise OverflowError
    if any(abs(x) > 10**400 for x in args) and function in (mpmath.sin, mpmath.tanh):
        raise OverflowError
    value = function(*args)
    if isinstance(value, mpmath.mpc) or not mpmath.isfinite(value):
        raise ValueError
    return value


_NAMES = ("exp", "log", "sqrt", "tanh", "sin", "log1p", "cosh", "hypot")
_NUMPY = ("abs", "roll", "sum", "max", "min", "cumsum", "concatenate", "arange", "where")
MPMATH = SimpleNamespace(
    **{name: np.vectorize(partial(_real, getattr(mpmath, name)), [object]) for name in _NAMES},
    **{name: getattr(np, name) for name in _NUMPY},
    mean=lambda x: reduce(np.add, x) / len(x),
    maximum=np.maximum,
    minimum=np.minimum,
    clip=lambda x, low, high: np.minimum(np.maximum(x, mpmath.mpf(low)), mpmath.mpf(high)),
)


def by_mpmath(text, x, y, k):
    """Returns the value and the pullback to x, to every digit, with NaN for what does not exist."""
    if not np.isfinite([x, y]).all():
        return np.full((2, SIZE), np.nan)
    f, results = function_in(MPMATH, text), np.full((2, SIZE), np.nan)
    with mpmath.workprec(2400):
        x, y, k = (np.array([mpmath.mpf(float(entry)) for entry in vector]) for vector in (x, y, k))
        try:
            value = f(x, y)
            results[0] = [float(entry) for entry in value]
            for n, step in enumerate(np.eye(SIZE, dtype=int).astype(object) * mpmath.ldexp(1, -1000)):
                slopes = [k @ (f(x + h, y) - value) / h[n] for h in (step, -step)]
                is_smooth = mpmath.almosteq(*slopes, 1e-30, mpmath.ldexp(1, -700))
                results[1, n] = float(slopes[0]) if is_smooth else np.nan
        except (ArithmeticError, ValueError, TypeError):
            pass
    return results
