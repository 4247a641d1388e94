"""The value and gradient of a problem by JAX, by PyTorch and by hand-written C."""

import ctypes
import shutil
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path
from types import ModuleType

import jax
import jax.scipy.special
import numpy as np
import scipy.special
import torch

jax.config.update("jax_enable_x64", True)


def _extended(library, **additions):
    module = ModuleType(library.__name__)
    module.__getattr__ = lambda name: additions[name] if name in additions else getattr(library, name)
    return module


NUMPY = _extended(np, logsumexp=scipy.special.logsumexp, softmax=scipy.special.softmax)
JAX = _extended(jax.numpy, logsumexp=jax.scipy.special.logsumexp, softmax=jax.nn.softmax)
TORCH = _extended(torch, eye=partial(torch.eye, dtype=torch.float64))


def with_jax(problem, peer):
    given = problem.peer_arguments or problem.arguments
    arguments = [jax.numpy.asarray(x) for x in given.values()]
    places = tuple(list(given).index(name) for name in problem.variables)
    value = partial(peer, JAX)
    if problem.direction is None:
        call = jax.jit(jax.value_and_grad(value, places))
    else:
        arguments.append(jax.numpy.asarray(problem.direction))
        call = jax.jit(lambda x, *rest: jax.jvp(lambda x: jax.grad(value)(x, *rest[:-1]), (x,), rest[-1:])[1])
    return lambda: jax.block_until_ready(call(*arguments))


def with_torch(problem, peer):
    given = problem.peer_arguments or problem.arguments
    tensors = {name: torch.tensor(x, requires_grad=name in problem.variables) for name, x in given.items()}
    leaves = [tensors[name] for name in problem.variables]
    direction = None if problem.direction is None else torch.tensor(problem.direction)

    def call():
        value = peer(TORCH, *tensors.values())
        gradients = torch.autograd.grad(value, leaves, create_graph=direction is not None)
        if direction is None:
            return value.detach(), gradients
        return torch.autograd.grad(gradients, leaves, direction)

    return call


@cache
def _c_library():
    if shutil.which("gcc") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        flags = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp -fPIC -c"
        source, built = Path(__file__).with_name("by_hand.c"), f"{folder}/by_hand"
        subprocess.run(["gcc", *flags.split(), source, "-o", f"{built}.o"], check=True)
        # Linking with -ffast-math would flush the subnormal numbers of the whole process to zero.
        subprocess.run(["gcc", "-shared", "-fopenmp", f"{built}.o", "-o", f"{built}.so"], check=True)
        return ctypes.CDLL(f"{built}.so")


def in_c(name):
    """The function of this name in by_hand.c, or None if there is none or no compiler."""
    function = getattr(_c_library(), name, None)
    if function is None:
        return None
    function.restype, function.argtypes = ctypes.c_double, [ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p]

    def call(x):
        gradient = np.empty_like(x)
        return function(len(x), x.ctypes.data, gradient.ctypes.data), gradient

    return call


def flattened(result):
    parts = jax.tree.leaves(result)
    return np.concatenate([np.ravel(x.resolve_conj() if torch.is_tensor(x) else x) for x in parts])
