"""Runs a function on JAX arrays as one primitive, whose derivatives and batches are again that primitive."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from combdiff.blaserize.libraries import jax_kernels
from combdiff.ir import terms as t
from combdiff.ir.indices import Domain
from combdiff.runtime.library_runner import LibraryRunner, namespace_of
from combdiff.runtime.probes import asymmetries, projection
from combdiff.runtime.sizes import evaluated
from combdiff.runtime.symmetries import tolerance

_NAMESPACE = namespace_of(jax_kernels, jnp)
_PRIMITIVE = Primitive("combdiff")
_PRIMITIVE.multiple_results = True


@dataclass(frozen=True)
class _JaxCall:
    """The parameter of the primitive: which function it runs, and in which precision."""

    function: LibraryRunner
    callables: tuple[Any, ...]
    real: Any
    # If this is a pushforward: of what, and along which arguments.
    source: tuple[LibraryRunner, tuple[int, ...]] | None = None

    def __call__(self, *arrays: Any) -> Any:
        variables = self.function.variables
        arrays = tuple(x if variable.is_complex else jnp.real(x) for variable, x in zip(variables, arrays))
        return _PRIMITIVE.bind(*arrays, call=self)

    def __repr__(self) -> str:
        return self.function.definition.name

    def of(self, function: LibraryRunner) -> _JaxCall:
        return _JaxCall(function, self.callables, self.real)

    def dtype(self, is_complex: bool) -> Any:
        return np.promote_types(self.real, np.complex64) if is_complex else self.real


def _kernel(*arrays: Any, call: _JaxCall) -> list[Any]:
    function = call.function
    with function.reporting():
        # What depends on bound arguments alone is computed now, and must not belong to a trace.
        with jax.ensure_compile_time_eval():
            kernel = function.remembered(
                ("jax", call.real, *((x.shape, x.dtype) for x in arrays)),
                lambda: function.kernel("jax", _NAMESPACE, arrays, call.real, call.dtype(True)),
            )
        return [
            y.astype(call.dtype(own.is_complex))
            for y, own in zip(kernel(arrays, call.callables), function.outputs)
        ]


def _evaluated(*arrays: Any, call: _JaxCall) -> Any:
    jitted = call.function.remembered(("jit", call), lambda: jax.jit(partial(_kernel, call=call)))
    return jitted(*arrays)


def _shapes(*arrays: Any, call: _JaxCall) -> list[Any]:
    sizes = call.function.sizes(arrays)
    return [
        jax.core.ShapedArray(tuple(sizes[domain] for domain in y.domains), call.dtype(y.is_complex))
        for y in call.function.outputs
    ]


def _like(value: Any, dtype: Any) -> Any:
    return (value if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.real(value)).astype(dtype)


def _jvp(arrays: Sequence[Any], tangents: Sequence[Any], *, call: _JaxCall) -> tuple[Any, Any]:
    function, variables = call.function, call.function.variables
    moving = tuple(
        n for n, v in enumerate(tangents) if type(v) is not ad.Zero and variables[n].type.values is None
    )
    result = function.simplified.result
    if moving and not isinstance(result, tuple) and not result.rank and not result.is_complex:
        # The gradient of a real scalar shares the value's work, and then the slope is an inner product.
        value, *gradients = call.of(function.derivative("value_and_grad", moving))(*arrays)
        slope = sum(jnp.real(jnp.sum(jnp.conj(g) * tangents[n])) for n, g in zip(moving, gradients))
        return [jnp.real(value)], [slope]
    outputs = call(*arrays)
    if not moving:
        return outputs, [jnp.zeros_like(y) for y in outputs]
    directions = [
        _JaxCall(projection(variables[n].type), (), call.real)(tangents[n])[0]
        if variables[n].symmetry
        else tangents[n]
        for n in moving
    ]
    pushforward = replace(
        call, function=function.derivative("pushforward", moving), source=(function, moving)
    )
    return outputs, [_like(v, y.dtype) for v, y in zip(pushforward(*arrays, *directions), outputs)]


def _transpose(cotangents: Sequence[Any], *arrays: Any, call: _JaxCall) -> list[Any]:
    """Pulls cotangents back. JAX's are the conjugates of ours, since it pairs without conjugation."""
    linear = [n for n, x in enumerate(arrays) if ad.is_undefined_primal(x)]
    known = [jnp.zeros(x.aval.shape, x.aval.dtype) if n in linear else x for n, x in enumerate(arrays)]
    function, positions = call.function, linear
    if call.source is not None and min(linear) >= (count := len(call.source[0].variables)):
        function, positions, known = (
            call.source[0],
            [call.source[1][n - count] for n in linear],
            known[:count],
        )
    ks = [jnp.conj(ad.instantiate_zeros(k)) for k in cotangents]
    gradients = dict(zip(linear, call.of(function.derivative("pullback", positions))(*known, *ks)))
    return [
        _like(jnp.conj(gradients[n]), x.aval.dtype) if n in linear else None for n, x in enumerate(arrays)
    ]


def _batch(arrays: Sequence[Any], axes: Sequence[int | None], *, call: _JaxCall) -> tuple[Any, Any]:
    mapped = {n: axis for n, axis in enumerate(axes) if axis is not None}
    stacks = [jnp.moveaxis(x, mapped[n], 0) if n in mapped else x for n, x in enumerate(arrays)]
    outputs = call.of(call.function.batched(mapped))(*stacks)
    dtypes = [call.dtype(y.is_complex) for y in call.function.outputs]
    return list(map(_like, outputs, dtypes)), [0] * len(outputs)


_PRIMITIVE.def_impl(_evaluated)
_PRIMITIVE.def_abstract_eval(_shapes)
mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(_kernel, multiple_results=True))
ad.primitive_jvps[_PRIMITIVE] = _jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
batching.primitive_batchers[_PRIMITIVE] = _batch


def call(function: LibraryRunner, values: Mapping[str, Any]) -> Any:
    given, callables = function.arguments(values)
    own = _JaxCall(function, callables, jax_kernels.working_dtype(*given))
    sizes, arrays, verdicts = function.sizes(given), [], []
    for variable, x in zip(function.variables, given):
        is_coarse = jnp.issubdtype(x.dtype, jnp.inexact) and jnp.finfo(x.dtype).bits < 64
        precision = np.dtype(np.float32) if is_coarse else own.real
        verdicts += _verdicts(function, variable, x, sizes, precision)
        dtype = jnp.result_type(int) if variable.type.values else own.dtype(x.dtype.kind == "c")
        arrays.append(jnp.asarray(x if isinstance(x, jax.Array) else x.astype(dtype, copy=False), dtype))
    if not any(isinstance(x, jax.core.Tracer) for x in given):
        function.verify_assumptions(map(np.asarray, given), callables)
    outputs = own(*arrays)
    if verdicts:
        # A product, so that the gradient is NaN too.
        outputs = [y * jnp.where(jnp.stack(verdicts).all(), 1, jnp.nan).astype(own.real) for y in outputs]
    dtypes = {
        x.dtype for x in given if isinstance(x, jax.Array) and x.ndim and jnp.issubdtype(x.dtype, jnp.inexact)
    }
    if len(dtypes) == 1 and (half := dtypes.pop()).itemsize < 4:
        outputs = [y if jnp.iscomplexobj(y) else y.astype(half) for y in outputs]
    return function.result(outputs)


def _verdicts(
    function: LibraryRunner, variable: t.Variable, x: Any, sizes: Mapping[Domain, int], precision: Any
) -> list[Any]:
    """Returns whether a traced argument is as declared. Any other is checked now, and may raise."""
    values, checks = variable.type.values, function.options.checks
    if values is None and (not variable.type.is_restricted or checks == "none"):
        return []
    limits = None if values is None else (evaluated(values.first, sizes), evaluated(values.last, sizes))
    if isinstance(x, jax.core.Tracer):
        verdict = _is_valid(jax.lax.stop_gradient(x), variable.type, limits, precision, checks == "full")
        return [verdict] if isinstance(verdict, jax.core.Tracer) or not verdict else []
    with jax.ensure_compile_time_eval():
        is_remote = isinstance(x, jax.Array) and any(device.platform != "cpu" for device in x.devices())
        if not (is_remote and _is_valid(x, variable.type, limits, precision, checks == "full")):
            function.verify(variable, np.asarray(x), sizes, is_remote or checks == "full", precision)
    return []


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _is_valid(
    x: Any, declared: t.TensorType, limits: tuple[int, int] | None, precision: Any, in_full: bool
) -> Any:
    if limits is not None:
        return ((limits[0] <= x) & (x <= limits[1])).all()
    x = x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(precision)
    if declared.constraint == "orthonormal":
        return (jnp.abs(x.mT.conj() @ x - jnp.eye(x.shape[-1])) <= tolerance(precision)).all()
    if declared.constraint:
        is_symmetric = _is_valid(x, declared.unconstrained(), None, precision, in_full)
        return is_symmetric & jnp.isfinite(jnp.linalg.cholesky(x)).all()
    if not (pairs := list(asymmetries(declared, x, in_full))):
        return jnp.asarray(True)
    error, size = jnp.array(pairs).max(0)
    error = error / tolerance(precision)
    # The sample may hold nothing but rounding noise, so the scale is then taken from the whole array.
    return jax.lax.cond(error > size, lambda: error <= jnp.abs(x).max(), lambda: jnp.asarray(True))
