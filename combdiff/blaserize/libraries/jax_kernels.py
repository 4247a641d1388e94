"""Run-time kernels for JAX. Generated modules get a copy of those that they call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from combdiff.blaserize.libraries.callbacks import given_callable
from combdiff.blaserize.libraries.root_search import search_root

at = np.s_


def working_dtype(*arguments: Any) -> Any:
    """Returns float64 if an array is in double precision, else float32. Scalars count only by themselves."""
    arrays = [x for x in arguments if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.inexact)]
    bits = [jnp.finfo(x.dtype).bits for x in [x for x in arrays if x.ndim] or arrays]
    return jnp.result_type(float if max(bits, default=64) > 32 else jnp.float32)


def checked(value: Any, dtype: Any, name: str) -> Any:
    array = jnp.asarray(value)
    if array.size and not np.can_cast(array.dtype, dtype, "same_kind"):
        raise TypeError(f"`{name}` holds {array.dtype}, which is not {np.dtype(dtype)}")
    return array.astype(dtype)


def cast(value: Any, dtype: Any) -> Any:
    return jnp.asarray(value, dtype)


owned = cast


def add_at(total: Any, places: Any, values: Any) -> Any:
    """Returns the total with values added at places that may repeat."""
    return total.at[places].add(values)


scatter_add = add_at


class JaxLU:
    """A stack of matrices, for its solves, inverse and determinant. XLA shares the factorisation."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def solve(self, right: Any, transposed: bool = False) -> Any:
        return jnp.linalg.solve(self.matrix.mT if transposed else self.matrix, right)

    def inverse(self) -> Any:
        return jnp.linalg.inv(self.matrix)

    def det(self) -> Any:
        return jnp.linalg.det(self.matrix)

    def slogdet(self) -> Any:
        return jnp.linalg.slogdet(self.matrix)

    def logdet(self) -> Any:
        """The principal logarithm, or for a real matrix that of the absolute value."""
        phase, logarithm = jnp.linalg.slogdet(self.matrix)
        return logarithm + 1j * jnp.angle(phase) if jnp.iscomplexobj(self.matrix) else logarithm


Factorised = JaxLU


def newton(residual: Any, step: Any, rounding: Any, traits: Any, start: Any) -> Any:
    """Returns the root near `start`, or NaN."""

    def solve(_: Any, y: Any) -> Any:
        y, is_root, _ = search_root(jnp, jax.lax.while_loop, (residual, step, rounding, traits), y)
        return jnp.where(is_root, y, jnp.nan)

    def solve_linear(linear: Any, right: Any) -> Any:
        matrix = jax.jacfwd(linear)(right).reshape(right.size, right.size)
        return jnp.linalg.solve(matrix, right.ravel()).reshape(right.shape)

    return jax.lax.custom_root(residual, start, solve, solve_linear) if start.size else start


def iterate(step: Any, counters: Any, settings: Any, *operands: Any) -> Any:
    """Returns the final states of a loop, and the histories that others read."""
    count, is_backward, kept, _, places, _ = settings

    def scanned(state: Any, now: Any) -> Any:
        new = step(now[0], *state, *now[1:])
        return new if count > 1 else (new,), {n: state[n] for n in kept}

    followed = [histories[n] for histories, n in zip(operands[count:], places)]
    final, histories = jax.lax.scan(scanned, operands[:count], (counters, *followed), reverse=is_backward)
    return (*final, histories)


def stacked_history(run: Any, position: int, shape: Any, dtype: Any) -> Any:
    return run[position]


def call_given(function: Any, name: str, pulled: Any, batch: int, shape: Any, dtype: Any, *args: Any) -> Any:
    """Calls a function parameter on JAX arrays, mapped over the batch."""
    once = given_callable(function, name, pulled)
    for _ in range(batch):
        once = jax.vmap(once)
    result = checked(once(*args), dtype, name)
    if result.shape != shape:
        raise ArithmeticError(f"`{name}` returned the shape {result.shape}, not {shape}")
    return result


def on_host(kernel: Any) -> Any:
    """Runs an elementwise NumPy kernel on JAX arrays, under `jit` too."""

    def hosted(*args: Any) -> Any:
        like = jax.ShapeDtypeStruct(jnp.broadcast_shapes(*map(jnp.shape, args)), jnp.result_type(*args))
        return jax.pure_callback(
            lambda *values: np.asarray(kernel(*map(np.asarray, values)), like.dtype),
            like,
            *jnp.broadcast_arrays(*args),
            vmap_method="broadcast_all",
        )

    return hosted


class JaxSpecial:
    """JAX's own where it has one for these arguments, and otherwise SciPy's."""

    def __getattr__(self, name: str) -> Any:
        def function(*args: Any) -> Any:
            if hasattr(jax.scipy.special, name) and not any(map(jnp.iscomplexobj, args)):
                return getattr(jax.scipy.special, name)(*args)
            import scipy.special

            return on_host(getattr(scipy.special, name))(*args)

        return function


special = JaxSpecial()
