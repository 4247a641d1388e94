"""Run-time kernels for PyTorch. Generated modules get a copy of those that they call."""

from typing import Any

import numpy as np
import torch

from combdiff.blaserize.libraries.callbacks import given_callable
from combdiff.blaserize.libraries.iteration import iterate as iterate
from combdiff.blaserize.libraries.root_search import newton_on_host

at = np.s_


def working_dtype(*arguments: Any) -> Any:
    """Returns float64 if a tensor is in double precision, else float32. Scalars count only by themselves."""
    tensors = [x for x in arguments if torch.is_tensor(x) and (x.is_floating_point() or x.is_complex())]
    dtypes = [x.dtype.to_real() for x in [x for x in tensors if x.ndim] or tensors]
    return torch.float64 if torch.float64 in (dtypes or [torch.get_default_dtype()]) else torch.float32


def checked(value: Any, dtype: Any, name: str) -> Any:
    tensor = value if torch.is_tensor(value) else torch.as_tensor(np.array(value))
    if tensor.numel() and not torch.can_cast(tensor.dtype, dtype):
        raise TypeError(f"`{name}` holds {tensor.dtype}, which is not {dtype}")
    return tensor.to(dtype)


def cast(value: Any, dtype: Any) -> Any:
    return value.to(dtype) if torch.is_tensor(value) else torch.tensor(value, dtype=dtype)


def owned(value: Any, dtype: Any) -> Any:
    """Returns a copy that shares no memory."""
    return cast(value, dtype).clone(memory_format=torch.contiguous_format)


def add_at(total: Any, places: Any, values: Any) -> Any:
    total[places] += values
    return total


def scatter_add(total: Any, places: Any, values: Any) -> Any:
    """Adds values to the total at places that may repeat."""
    places = torch.broadcast_tensors(*map(torch.as_tensor, places))
    values = cast(values, total.dtype).expand(places[0].shape + total.shape[len(places) :])
    return total.index_put_(places, values, accumulate=True)


class TorchLU:
    """The LU factorisation of a stack of matrices, for its solves, inverse and determinant."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.lu, self.pivots, self.zero_pivots = torch.linalg.lu_factor_ex(matrix)

    def solve(self, right: Any, transposed: bool = False) -> Any:
        if not right.is_meta and self.zero_pivots.any():
            raise np.linalg.LinAlgError("Singular matrix")
        dtype = torch.promote_types(self.lu.dtype, right.dtype)
        # PyTorch solves with the adjoint, not the transpose.
        lu = self.lu.conj() if transposed else self.lu
        return torch.linalg.lu_solve(lu.to(dtype), self.pivots, right.to(dtype), adjoint=transposed)

    def inverse(self) -> Any:
        return self.solve(torch.eye(self.lu.shape[-1], dtype=self.lu.dtype).expand(self.lu.shape))

    def det(self) -> Any:
        """Powers of two keep the running product near 1, so that it cannot overflow on the way."""
        diagonal = self.lu.diagonal(0, -2, -1)
        sizes = diagonal.detach().abs().log2().nan_to_num(0, 0, 0)
        running = torch.nn.functional.pad(sizes, (1, 0)).cumsum(-1).round()
        half = 2 ** (running[..., -1] / 2).floor()
        product = (diagonal / 2 ** running.diff()).prod(-1) * 2 ** (running[..., -1] % 2)
        return (
            self._parity() * product * torch.where(product == 0, 1, half) * torch.where(product == 0, 1, half)
        )

    def logdet(self) -> Any:
        """The principal logarithm, or for a real matrix that of the absolute value."""
        phase, logarithm = self.slogdet()
        return logarithm + 1j * phase.angle() if phase.is_complex() else logarithm

    def slogdet(self) -> Any:
        diagonal = self.lu.diagonal(0, -2, -1)
        return self._parity() * diagonal.sgn().prod(-1), diagonal.abs().log().sum(-1)

    def _parity(self) -> Any:
        swaps = (self.pivots != torch.arange(1, self.lu.shape[-1] + 1)).sum(-1)
        return 1 - 2 * (swaps % 2)


Factorised = TorchLU


def newton(residual: Any, step: Any, rounding: Any, traits: Any, start: Any) -> Any:
    """Returns the root near `start`. NumPy steers the iteration, and the equation stays on the device."""

    def steered(function: Any) -> Any:
        return lambda y: function(torch.tensor(y, dtype=start.dtype)).numpy(force=True)

    with torch.no_grad():
        found = newton_on_host(
            steered(residual), steered(step), steered(rounding), traits, start.numpy(force=True)
        )
    root = torch.tensor(found, dtype=start.dtype)
    # Two more steps leave the root where it is, and give autograd its first three derivatives.
    for _ in range(2 * (torch.is_grad_enabled() and residual(root).requires_grad)):
        root = root - step(root)
    return root


def stacked_history(run: Any, position: int, shape: Any, dtype: Any) -> Any:
    return torch.stack(run.history(position)) if shape[0] else torch.zeros(shape, dtype=dtype)


def call_given(function: Any, name: str, pulled: Any, batch: int, shape: Any, dtype: Any, *args: Any) -> Any:
    """Calls a function parameter on tensors: one of scalars on whole arrays, others on each item."""
    once = given_callable(function, name, pulled)
    if batch and (len(shape) > batch or any(arg.ndim > batch for arg in args)):
        items = [checked(once(*(arg[i] for arg in args)), dtype, name) for i in np.ndindex(*shape[:batch])]
        result = torch.stack(items).unflatten(0, shape[:batch]) if items else torch.zeros(shape)
    else:
        result = checked(once(*args), dtype, name)
        result = result.expand(shape) if batch and not result.ndim else result
    if result.shape != shape:
        raise ArithmeticError(f"`{name}` returned the shape {tuple(result.shape)}, not {shape}")
    return owned(result, dtype)


def on_host(kernel: Any) -> Any:
    """Runs an elementwise NumPy kernel on tensors."""

    def hosted(*args: Any) -> Any:
        return torch.tensor(kernel(*(torch.as_tensor(x).cpu().resolve_conj().numpy() for x in args)))

    return hosted


class TorchSpecial:
    """PyTorch's own where it has one for these arguments, and otherwise SciPy's."""

    def __getattr__(self, name: str) -> Any:
        def function(*args: Any) -> Any:
            if hasattr(torch.special, name) and not any(x.is_complex() for x in args):
                return getattr(torch.special, name)(*args)
            import scipy.special

            return on_host(getattr(scipy.special, name))(*args)

        return function


special = TorchSpecial()
