"""Runs a function on PyTorch tensors as one autograd node, whose derivatives are again such nodes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from combdiff.blaserize.libraries import torch_kernels
from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.definition import leaves
from combdiff.runtime.library_runner import LibraryRunner, namespace_of
from combdiff.runtime.probes import asymmetries, projection
from combdiff.runtime.symmetries import tolerance


def _tensor(value: Any, dtype: Any = None, device: Any = None) -> Any:
    if torch.is_tensor(value):
        return value.to(device, dtype)
    array = np.asarray(value)
    # PyTorch takes neither another byte order nor negative strides, and warns of read-only memory.
    array = np.require(array, array.dtype.newbyteorder("="), ["C", "W"])
    return torch.as_tensor(array, dtype=dtype, **({"device": device} if device else {}))


_NAMESPACE = namespace_of(torch_kernels, SimpleNamespace(**vars(torch) | {"asarray": _tensor})) | {
    "cast": _tensor
}


@dataclass(frozen=True)
class _TorchCall:
    """One call on tensors: which function it runs, in which precision and on which device."""

    function: LibraryRunner
    callables: tuple[Any, ...]
    real: Any
    device: Any
    # For each argument, the NumPy dtype at whose precision it is checked. Derivatives check nothing again.
    precisions: tuple[Any, ...] = ()
    # The arguments that are differentiated, and so are first projected onto their symmetry.
    tracked: frozenset[int] = frozenset()

    def __call__(self, *tensors: Any) -> Any:
        variables = self.function.variables
        tensors = tuple(
            x.real if x.is_complex() and not v.is_complex else x for v, x in zip(variables, tensors)
        )
        tracked = self.tracked | {
            n for n, x in enumerate(tensors) if x.requires_grad and variables[n].symmetry
        }
        return _AutogradNode.apply(replace(self, tracked=tracked), *tensors)  # type: ignore[no-untyped-call,unused-ignore]

    def derivative(self, operator: str, positions: Sequence[int]) -> _TorchCall:
        return replace(self, function=self.function.derivative(operator, positions), precisions=())

    def run(self, tensors: Sequence[Any]) -> list[Any]:
        function, tensors = self.function, list(tensors)
        key = ("torch", self.real, self.device, *((x.shape, x.dtype) for x in tensors))
        is_elsewhere = self.device != torch.get_default_device()
        with function.reporting(), self.device if is_elsewhere else nullcontext():
            kernel = function.remembered(
                key, lambda: function.kernel("torch", _NAMESPACE, tensors, self.real, self.real.to_complex())
            )
            self._verify(tensors)
            for n in self.tracked:
                (tensors[n],) = _TorchCall(
                    projection(function.variables[n].type), (), self.real, self.device
                ).run([tensors[n]])
            return kernel(tensors, self.callables)

    def _verify(self, tensors: Sequence[Any]) -> None:
        """Checks a sample of each argument on the device. NumPy has the last word on what looks wrong there."""
        function, checks = self.function, self.function.options.checks
        if self.precisions and self.device.type != "meta":
            function.verify_assumptions((x.numpy(force=True) for x in tensors), self.callables)
        for n, (variable, x, precision) in enumerate(zip(function.variables, tensors, self.precisions)):
            is_table = variable.type.values is not None
            if x.is_meta or not (is_table or (variable.type.is_restricted and checks != "none")):
                continue
            # Finite differences, as in `gradcheck`, change one entry at a time.
            precision = np.float32 if n in self.tracked else precision
            sample = asymmetries(variable.type, x.numpy(force=True) if x.is_cpu else x, False)
            if (
                is_table
                or variable.type.constraint
                or checks == "full"
                or any(error > tolerance(precision) * size for error, size in sample)
            ):
                function.verify(variable, x.numpy(force=True), function.sizes(tensors), True, precision)


def _like(value: Any, dtype: Any) -> Any:
    return (value.real if value.is_complex() and not dtype.is_complex else value).to(dtype)


class _AutogradNode(torch.autograd.Function):  # type: ignore[misc,unused-ignore]
    """Gives autograd and `torch.func` the compiled value, pullback, pushforward and batched form."""

    @staticmethod
    def forward(call: _TorchCall, *tensors: Any) -> tuple[Any, ...]:
        # A scalar may be an argument itself, and autograd would not let a view be changed in place.
        return tuple(
            (y.resolve_conj().resolve_neg() if y.ndim else y.clone()).detach() for y in call.run(tensors)
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.call, *tensors = inputs
        ctx.dtypes = [y.dtype for y in output]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        tensors, wanted = (
            ctx.saved_tensors,
            [n for n, needed in enumerate(ctx.needs_input_grad[1:]) if needed],
        )
        gradients = dict(zip(wanted, ctx.call.derivative("pullback", wanted)(*tensors, *cotangents)))
        return None, *(
            _like(gradients[n], x.dtype) if n in gradients else None for n, x in enumerate(tensors)
        )

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> tuple[Any, ...]:
        tensors, variables = ctx.saved_tensors, ctx.call.function.variables
        moving = [n for n, v in enumerate(tangents) if v is not None and variables[n].type.values is None]
        call = ctx.call.derivative("pushforward", moving)
        symmetric = {len(tensors) + place for place, n in enumerate(moving) if variables[n].symmetry}
        pushed = replace(call, tracked=call.tracked | symmetric)(*tensors, *(tangents[n] for n in moving))
        return tuple(map(_like, pushed, ctx.dtypes))

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], call: _TorchCall, *tensors: Any) -> tuple[Any, ...]:
        mapped = {n: axis for n, axis in enumerate(axes[1:]) if axis is not None}
        stacks = [x.movedim(mapped[n], 0) if n in mapped else x for n, x in enumerate(tensors)]
        outputs = replace(call, function=call.function.batched(mapped))(*stacks)
        return outputs, (0,) * len(outputs)


def call(function: LibraryRunner, values: Mapping[str, Any]) -> Any:
    arrays, callables = function.arguments(values)
    own = {variable.name: x for variable, x in zip(function.variables, arrays) if torch.is_tensor(x)}
    real, device = torch_kernels.working_dtype(*own.values()), _common_device(own)
    tensors, precisions = [], []
    for variable, array in zip(function.variables, arrays):
        x = array if torch.is_tensor(array) else _tensor(array)
        is_coarse = (x.is_floating_point() or x.is_complex()) and x.dtype.to_real() != torch.float64
        precisions.append(np.float32 if is_coarse or real != torch.float64 else np.float64)
        tensors.append(
            x.to(
                device, torch.int64 if variable.type.values else real.to_complex() if x.is_complex() else real
            )
        )
    tracked = {v for v, x in zip(function.variables, tensors) if x.requires_grad}
    if any(tracked & side.free_variables for sides in function.definition.assumptions for side in sides):
        # An optimiser's step leaves the assumption behind, and the value must still go with its gradient.
        function = function.unassumed
    unknowns = [p.name for p in function.free if isinstance(p, t.Unknown)]
    guarded = tuple(tuple(_closed(name, part) for part in parts) for name, parts in zip(unknowns, callables))
    outputs = _TorchCall(function, guarded, real, device, tuple(precisions))(*tensors)
    dtypes = {x.dtype for x in own.values() if x.ndim and (x.is_floating_point() or x.is_complex())}
    if len(dtypes) == 1 and (half := dtypes.pop()) in (torch.float16, torch.bfloat16):
        outputs = [y if y.is_complex() else y.to(half) for y in outputs]
    return function.result(outputs)


def _common_device(tensors: Mapping[str, Any]) -> Any:
    """Returns the device of the tensors. As in PyTorch, a scalar on the CPU goes with any."""
    devices = {x.device: name for name, x in tensors.items() if x.ndim or x.device.type != "cpu"}
    if len(devices) > 1:
        places = " and ".join(f"`{name}` is on {device}" for device, name in devices.items())
        raise CombdiffError(f"{places}; the arguments of one call must share a device")
    return next(iter(devices), torch.device("cpu"))


def _closed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Refuses a callable with trainable tensors of its own, which would silently get no gradient."""
    if not torch.is_grad_enabled():
        return function

    def guarded(*args: Any) -> Any:
        with torch.enable_grad():
            result = function(*(x.detach() if torch.is_tensor(x) else x for x in args))
        if any(torch.is_tensor(y) and y.requires_grad for y in leaves(result)):
            raise CombdiffError(
                f"`{name}` uses a tensor that requires a gradient, and cannot get one from here; "
                "detach it, or pass a combdiff Function with that tensor bound"
            )
        return result

    return guarded
